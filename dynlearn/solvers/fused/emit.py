"""The C source of a whole run: the traced functions, and the time loop around them.

Only numbers and names made here go into the source, never text of the user's.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib import resources

from torch import Tensor

from dynlearn.solvers.fused import build
from dynlearn.solvers.fused.copies import drop_copies
from dynlearn.solvers.fused.lower import Lowering, ctypes_of, is_costly
from dynlearn.solvers.fused.scratch import declarations
from dynlearn.solvers.fused.sharing import share
from dynlearn.solvers.fused.simplify import simplify, variabilities
from dynlearn.solvers.fused.stages import Stages
from dynlearn.solvers.fused.totals import Totals
from dynlearn.solvers.fused.values import BYTES, RESULT, Value, pointer
from dynlearn.tracing.graph import Step, in_order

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
APART from_series(Work *restrict w) {{ {from_series} }}
APART from_state(Work *restrict w) {{ {from_state} }}
APART field(Work *restrict w, real *restrict out) {{ {field} }}
APART jump(Work *restrict w, real *restrict out) {{ {jump} }}
APART add_held(Work *restrict w) {{ {add_held} }}
APART at_point(Work *restrict w, real *restrict out) {{ {at_point} }}
APART finish(Work *restrict w, void **result, int64_t m, int diverged) {{ {finish} }}

/* Runs members first to last - 1, but for those marked in `failed`.
   Returns 1 without memory, and 2 for an index out of range. */
int run(void **arg, void **result, const double *times, int64_t *failed, int64_t points,
        int64_t members, int64_t first, int64_t last, int64_t backward, gemm_t **blas) {{
  void *memory = workspace(sizeof(Work) + 64);
  if (!memory) return 1;
  Work *restrict w = (Work *)(((uintptr_t)memory + 63) & ~(uintptr_t)63);
  w->bad_index = 0;
  if (blas) w->gemm_double = blas[0], w->gemm_float = blas[1];
  for (int64_t m = first; m < last && !w->bad_index; m++) {{
    {load}
    prepare(w);
    int stopped = failed[m] != 0, current = 0; /* whether the series are those of point k */
    failed[m] = -1;
    FOR(n, points) {{
      int64_t k = backward ? points - 1 - n : n, next = backward ? k - 1 : k + 1;
      real *record = (real *)result[0] + (k * members + m) * {record};
      {flag} wild = 0;
      #pragma omp simd reduction(|:wild)
      FOR(i, {size}) wild |= -!(fabs{f}({state}[i] = w->y[i]) < INFINITY);
      if (wild && failed[m] < 0) failed[m] = k;
      if (stopped || failed[m] >= 0) {{
        FOR(i, {record}) record[i] = NAN;
        continue;
      }}
      {functions}
      if (!current) {{
        {series}
        from_series(w);
      }}
      from_state(w);
      at_point(w, record);
      if (n == points - 1 || w->bad_index) break;
      if (times[next] == times[k]) {{
        {leap}
        current = 0;
        continue;
      }}
      w->h = (real)(times[next] - times[k]);
      {step}
    }}
    real *final = (real *)result[1] + m * {size};
    FOR(i, {size}) final[i] = w->y[i];
    finish(w, result, m, failed[m] >= 0);
  }}
  int status = 2 * w->bad_index;
  free(memory);
  return status;
}}
"""


@dataclass
class Source:
    """`arguments` are the positions of the inputs that `run` reads; the `baked` tensors follow."""

    text: str
    arguments: list[int]
    baked: list[Tensor]
    workspace: int
    uses_blas: bool


def emit(
    inputs: Sequence[Tensor],
    variability: Sequence[int],
    stages: Stages,
    results: tuple[Step | None, ...],
    totals: Sequence[Step],
) -> Source:
    """`results` are the field, its Jacobian, the jump and the record, as functions of `inputs`.

    The last input is the state.
    `run` fills in the records, the final state, and then each of `totals` summed over time.
    """
    steps = iter(simplify([*filter(None, results), *totals], variability.__getitem__))
    field, jacobian, jump, record = (step and next(steps) for step in results)
    return _Emitter(inputs, variability, stages).emit(field, jacobian, jump, record, list(steps))


class _Emitter:
    def __init__(
        self, inputs: Sequence[Tensor], variability: Sequence[int], stages: Stages
    ) -> None:
        self.inputs, self.variability, self.stages = inputs, variability, stages
        self.lowering = Lowering({k for k, each in enumerate(variability) if each == FIXED})
        self.code, self.last = self.lowering.code, len(inputs) - 1
        self.real, self.size = ctypes_of(inputs[-1])[1], inputs[-1].numel()
        self.state = self.code.allocate(tuple(inputs[-1].shape), self.real, False)
        self.lowering.used[self.last] = self.code.outlive(self.state)

    def emit(
        self,
        field: Step | None,
        jacobian: Step | None,
        jump: Step | None,
        record: Step | None,
        totals: Sequence[Step],
    ) -> Source:
        code = self.code
        early: list[Step] = []
        if field:
            early, rest = share(
                field, [*totals, *filter(None, [record])], self.variability.__getitem__, STAGE
            )
            record, totals = record and rest.pop(), rest
        self.lowering.foresee([*filter(None, (field, record)), *totals])
        bodies = {"from_series": code.begin_function()}
        # What the field makes of the series alone, as the adjoint does of the free run.
        slow = variabilities([field] if field else [], self.variability.__getitem__)
        self.lowering.keep([s for s, each in slow.items() if each == SERIES and is_costly(s)])
        bodies["from_state"] = code.begin_function()
        self.lowering.keep(early, settled=False)
        bodies |= {"field": self._function(field), "jump": self._function(jump)}
        sums = Totals(self.lowering, totals, record, self.variability.__getitem__)
        bodies["at_point"] = code.begin_function()
        if (recorded := sums.add_point()) is not None:
            self._return(recorded)
        bodies["add_held"] = code.begin_function()
        sums.add_held()
        bodies["finish"] = code.begin_function()
        for k, total in enumerate(sums.finish()):
            out = f"(({total.ctype} *)result[{k + 2}] + m * {total.size})"
            code.assign(pointer(out, total.shape, total.ctype), total)
            code.write(False, f"if (diverged) FOR(i, {total.size}) {out}[i] = NAN;")
        moves = (
            self.stages.lowered(self.lowering, self.state, self.last + 1, jacobian) if field else []
        )
        self.arguments = sorted(k for k in self.lowering.used if k <= self.last)
        at_points = [step for step in (field, jacobian, record, *totals) if step is not None]
        drop_copies(code)
        arrays, workspace = declarations(code)
        slopes = max(1, len(self.stages.nodes))
        text = _RUN.format(
            real=self.real,
            size=self.size,
            f="f" * (self.real == "float"),
            flag=f"int{8 * BYTES[self.real]}_t",
            stages=slopes,
            record=record.value.numel() if record else 0,
            arrays=arrays,
            prepare="\n".join(code.prologue),
            **{name: "\n".join(body) for name, body in bodies.items()},
            load=self._load(),
            state=self.state.name,
            functions=self._drives(at_points, 0.0, STAGE),
            series=self._drives(at_points, 0.0, SERIES),
            leap=f"{self._drives([jump], 0.0, STAGE, SERIES)} jump(w, w->y);" if jump else "",
            step=self._step(field, at_points, moves) if field else "",
        )
        workspace += (slopes + 1) * self.inputs[-1].nbytes
        baked = [tensor for tensor, _ in self.lowering.baked]
        return Source(preamble() + text, self.arguments, baked, workspace, code.uses_blas)

    def _function(self, result: Step | None) -> list[str]:
        body = self.code.begin_function()
        if result:
            self._return(*self.lowering.lower([result]))
        return body

    def _return(self, value: Value) -> None:
        self.code.assign(pointer(RESULT, value.shape, value.ctype), value)

    def _argument(self, position: int, row: str) -> str:
        tensor = self.inputs[position]
        pointer = f"(const {ctypes_of(tensor)[0]} *)arg[{self.arguments.index(position)}]"
        return f"({pointer})[({row}) * {tensor.numel()} + i]"

    def _load(self) -> str:
        lines = [f"FOR(i, {self.size}) w->y[i] = {self._argument(self.last, 'm')};"]
        for position, buffer in self.lowering.used.items():
            if buffer.fixed:
                value = self._argument(position, "m")
                lines.append(f"FOR(i, {buffer.size}) {buffer.name}[i] = {value};")
        for k, (tensor, buffer) in enumerate(self.lowering.baked, len(self.arguments)):
            value = f"((const {ctypes_of(tensor)[0]} *)arg[{k}])[i]"
            lines.append(f"FOR(i, {buffer.size}) {buffer.name}[i] = {value};")
        return "\n    ".join(lines)

    def _drives(self, results: Sequence[Step], node: float, *wanted: int) -> str:
        """Bring in the functions and series that `results` read, at the share `node` of a step."""
        lines, sampled = [], self.stages.sampled
        for position in (step.args[0] for step in in_order(results) if step.name == "input"):
            if position == self.last or self.variability[position] not in wanted:
                continue
            if self.variability[position] == STAGE:
                row = f"(k * {len(sampled)} + {sampled.index(node)}) * members + m"
                value = self._argument(position, row)
            else:
                here, there = (
                    self._argument(position, f"{k} * members + m") for k in ("k", "next")
                )
                blend = f"{here} + (real){min(max(node, 0.0), 1.0).hex()} * ({there} - {here})"
                value = {0.0: here, 1.0: there}.get(node, blend)
            buffer = self.lowering.used[position]
            lines.append(f"FOR(i, {buffer.size}) {buffer.name}[i] = {value};")
        return "\n      ".join(lines)

    def _step(self, field: Step, at_points: Sequence[Step], moves: list[list[str]]) -> str:
        lines, before = [], 0.0
        for stage, node in enumerate(self.stages.nodes):
            lines += moves[stage]
            if node != before:
                lines += [
                    self._drives([field], node, STAGE),
                    self._drives(at_points if node == 1 else [field], node, SERIES),
                    "from_series(w);",
                ]
            if stage or not self.stages.starts_at_y:
                lines.append("from_state(w);")
            lines.append(f"field(w, w->slope[{stage}]);")
            before = node
        return "\n      ".join([*lines, f"current = {int(before == 1)};", *moves[-1]])


def preamble() -> str:
    folder = resources.files(__package__)
    text = "".join(folder.joinpath(name).read_text() for name in ("maths.h", "elementary.h"))
    return f"#define VECTOR {build.vector_registers()[0]}\n{text}"
