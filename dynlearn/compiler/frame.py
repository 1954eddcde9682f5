"""What the C source of every run has around its time loop: arguments, set-up and results.

Only numbers and names made here go into the source, never text of the user's.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib import resources
from typing import NamedTuple

from torch import Tensor

from dynlearn.compiler import build
from dynlearn.compiler.copies import drop_copies
from dynlearn.compiler.lower import Lowering, ctypes_of
from dynlearn.compiler.scratch import declarations
from dynlearn.compiler.stages import Stages
from dynlearn.compiler.totals import Totals
from dynlearn.compiler.values import pointer

# How often an input changes. A step's last stage has the series of the next point.
FIXED, SERIES, STAGE = range(3)
_RUN = """
typedef {real} real;
typedef struct {{
  int bad_index;
  gemm_t *gemm_double, *gemm_float;
  real h;
  int64_t held; /* points on the stacks */
  _Alignas(64) real y[{size}];
  _Alignas(64) real slope[{stages}][{size}];
  {arrays}
}} Work;

#define APART static __attribute__((noinline)) void
APART prepare(Work *restrict w) {{ {prepare} }}
{functions}
APART finish(Work *restrict w, void **result, int64_t m, int diverged) {{ {finish} }}
{together}
/* Runs members first to last - 1, but for those marked in `failed`. `arg` has each argument's
   address and then the elements from one member's to the next, which are 0 if they share it.
   Returns 1 without memory, and 2 for an index out of range. */
int run(void **arg, void **result, const double *times, int64_t *failed, int64_t points,
        int64_t first, int64_t last, int64_t backward, gemm_t **blas) {{
  void *memory = workspace({lanes} * sizeof(Work) + 64);
  if (!memory) return 1;
  Work *restrict w = (Work *)(((uintptr_t)memory + 63) & ~(uintptr_t)63);
  w->bad_index = 0;
  if (blas) w->gemm_double = blas[0], w->gemm_float = blas[1];
  {pointers}
  {groups}
  for (int64_t m = first; m < last && !w->bad_index; m++) {{
    if (failed[m] < 0) continue; /* a group has run it */
    {load}
    prepare(w);
    int stopped = failed[m] != 0;
    failed[m] = -1;
    {loop}
    real *final = (real *)result[1] + m * {size};
    FOR(i, {size}) final[i] = w->y[i];
    finish(w, result, m, failed[m] >= 0);
  }}
  int status = 2 * w->bad_index;
  free(memory);
  return status;
}}
"""
_TOGETHER = """
/* Returns whether the members ms went through. */
static int together(Work *restrict ws, void **arg, void **result, const double *times,
                    int64_t points, const int64_t *ms, int64_t backward) {{
  {pointers}
  FOR(l, LANES) {{
    Work *w = ws + l;
    int64_t m = ms[l];
    w->bad_index = 0;
    {load}
    prepare(w);
    if (w->bad_index) return 0;
  }}
  {loop}
  FOR(l, LANES) {{
    FOR(i, {size}) ((real *)result[1])[ms[l] * {size} + i] = ws[l].y[i];
    finish(ws + l, result, ms[l], 0);
  }}
  return 1;
}}
"""
_GROUPS = """
  for (int64_t m = first, ms[LANES], count = 0; m < last; m++) {{
    if (!failed[m]) ms[count++] = m;
    if (count < (m < last - 1 ? LANES : {fewest})) continue;
    for (int64_t l = count; l < LANES; l++) ms[l] = ms[0];
    if (together(w, arg, result, times, points, ms, backward))
      FOR(l, count) failed[ms[l]] = -1;
    count = w->bad_index = 0;
  }}
"""


class Group(NamedTuple):
    """A time loop for `lanes` members at once. It is worth running for the `fewest` or more."""

    loop: str
    lanes: int
    fewest: int


@dataclass
class Source:
    """`arguments` are the positions of the inputs that `run` reads; the `baked` tensors follow."""

    text: str
    arguments: list[int]
    baked: list[Tensor]
    workspace: int
    uses_blas: bool
    lanes: int  # members that it runs at once


class Frame:
    """The last of the `inputs` is the state. A time loop finds and leaves it in w->y."""

    def __init__(
        self, inputs: Sequence[Tensor], variability: Sequence[int], stages: Stages
    ) -> None:
        self.inputs, self.variability, self.stages = inputs, variability, stages
        self.lowering = Lowering({k for k, each in enumerate(variability) if each == FIXED})
        self.code, self.last = self.lowering.code, len(inputs) - 1
        self.real, self.size = ctypes_of(inputs[-1])[1], inputs[-1].numel()
        self._read: set[int] = set()

    def element(self, position: int, row: str = "0", index: object = "i") -> str:
        """An input's element in the `row` of a time, for the member m."""
        self._read.add(position)
        size = self.inputs[position].numel()
        return f"a{position}[m * stride{position} + {row} * {size} + {index}]"

    def in_step(self, position: int, node: float, index: object = "i") -> list[str]:
        """An element at the share `node` of the step from k: itself, or the two around it."""
        if self.variability[position] == STAGE:
            sampled = self.stages.sampled
            points = [f"(k * {len(sampled)} + {sampled.index(node)})"]
        else:
            points = ["k"] * (node < 1) + ["next"] * (node > 0)
        return [self.element(position, k, index) for k in points]

    def finish(self, sums: Totals) -> list[str]:
        """The statements that give out the totals."""
        code, body = self.code, self.code.begin_function()
        for k, total in enumerate(sums.finish()):
            out = f"(({total.ctype} *)result[{k + 2}] + m * {total.size})"
            code.assign(pointer(out, total.shape, total.ctype), total)
            code.write(False, f"if (diverged) FOR(i, {total.size}) {out}[i] = NAN;")
        return body

    def close(self) -> None:
        """Call it once all statements are written, and before any function's body is read."""
        drop_copies(self.code)

    def source(
        self, functions: str, loop: str, finish: list[str], group: Group | None = None
    ) -> Source:
        lowering, slopes = self.lowering, max(1, len(self.stages.nodes))
        loads = [("w->y", self.size, self.element(self.last))]
        loads += [(x.name, x.size, self.element(k)) for k, x in lowering.used.items() if x.fixed]
        arguments = sorted(self._read)
        for k, (tensor, x) in enumerate(lowering.baked, len(arguments)):
            loads.append((x.name, x.size, f"((const {ctypes_of(tensor)[0]} *)arg[{2 * k}])[i]"))
        arrays, workspace = declarations(self.code)
        shared = {
            "size": self.size,
            "pointers": "\n  ".join(
                f"const {ctypes_of(self.inputs[position])[0]} *a{position} = arg[{2 * k}]; "
                f"const intptr_t stride{position} = (intptr_t)arg[{2 * k + 1}];"
                for k, position in enumerate(arguments)
            ),
            "load": "\n    ".join(f"FOR(i, {n}) {name}[i] = {value};" for name, n, value in loads),
        }
        lanes = group.lanes if group else 1
        text = _RUN.format(
            **shared,
            real=self.real,
            stages=slopes,
            arrays=arrays,
            prepare="\n".join(self.code.prologue),
            functions=functions,
            finish="\n".join(finish),
            loop=loop,
            lanes=lanes,
            together=_TOGETHER.format(**shared, loop=group.loop) if group else "",
            groups=_GROUPS.format(fewest=group.fewest) if group else "",
        )
        workspace += (slopes + 1) * self.inputs[-1].nbytes
        baked = [tensor for tensor, _ in lowering.baked]
        return Source(
            preamble() + text, arguments, baked, lanes * workspace, self.code.uses_blas, lanes
        )


def preamble() -> str:
    folder = resources.files(__package__)
    text = "".join(folder.joinpath(name).read_text() for name in ("maths.h", "elementary.h"))
    return f"#define VECTOR {build.vector_registers()[0]}\n{text}"
