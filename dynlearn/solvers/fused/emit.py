"""The C source of a whole run: the traced functions, and the time loop around them.

Only numbers and names made here go into the source, never text of the user's.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib import resources

from torch import Tensor

from dynlearn.solvers.fused import build
from dynlearn.solvers.fused.lower import Lowering, ctypes_of, is_costly
from dynlearn.solvers.fused.scratch import shared
from dynlearn.solvers.fused.simplify import simplify, variabilities
from dynlearn.solvers.fused.values import Buffer, Value, row_major
from dynlearn.solvers.schemes import Scheme
from dynlearn.tracing.graph import Step, in_order

_FIXED, _SERIES, _STAGE = range(3)
_ARRAYS = "/* arrays */"
_RUN = """
typedef {real} real;
typedef struct {{
  int bad_index;
  gemm_t *gemm_double, *gemm_float;
  _Alignas(64) real y[{size}];
  _Alignas(64) real slope[{stages}][{size}];
  {arrays}
}} Work;

#define APART static __attribute__((noinline)) void
APART prepare(Work *restrict w) {{ {prepare} }}
APART follow(Work *restrict w) {{ {follow} }}
APART field(Work *restrict w, real *restrict out) {{ {field} }}
APART jump(Work *restrict w, real *restrict out) {{ {jump} }}
APART watch(Work *restrict w, real *restrict out) {{ {watch} }}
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
    int resting = failed[m] != 0, followed = 0;
    failed[m] = -1;
    FOR(n, points) {{
      int64_t k = backward ? points - 1 - n : n, next = backward ? k - 1 : k + 1;
      real *record = (real *)result[0] + (k * members + m) * {record}, zero = 0;
      #pragma omp simd reduction(+:zero)
      FOR(i, {size}) zero += 0 * w->y[i];
      if (zero != 0 && failed[m] < 0) failed[m] = k;
      if (resting || failed[m] >= 0) {{
        FOR(i, {record}) record[i] = NAN;
        continue;
      }}
      FOR(i, {size}) {state}[i] = w->y[i];
      {formulas}
      if (!followed) {{
        {series}
        follow(w);
      }}
      watch(w, record);
      if (n == points - 1 || w->bad_index) break;
      if (times[next] == times[k]) {{
        {leap}
        followed = 0;
        continue;
      }}
      real h = (real)(times[next] - times[k]);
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
class Layout:
    """The inputs of the traced functions: fixed tensors, formulas, series, and last the state."""

    inputs: Sequence[Tensor]
    fixed: int
    formulas: int

    def variability(self, position: int) -> int:
        """How often an input changes: a step's last stage has the series of the next point."""
        if position < self.fixed:
            return _FIXED
        return _SERIES if self.fixed + self.formulas <= position < len(self.inputs) - 1 else _STAGE


@dataclass
class Source:
    """`arguments` are the positions of the inputs that `run` reads; the `baked` tensors follow."""

    text: str
    arguments: list[int]
    baked: list[Tensor]
    workspace: int
    uses_blas: bool


def emit(
    layout: Layout,
    scheme: Scheme,
    field: Step | None,
    jump: Step | None,
    record: Step | None,
    totals: Sequence[Step],
) -> Source:
    """`result` holds the records, the final state, and then each of `totals` summed over time."""
    steps = iter(simplify([*filter(None, (field, jump, record)), *totals], layout.variability))
    field, jump, record = (step and next(steps) for step in (field, jump, record))
    return _Emitter(layout, scheme).emit(field, jump, record, list(steps))


class _Emitter:
    def __init__(self, layout: Layout, scheme: Scheme) -> None:
        self.layout, self.scheme = layout, scheme
        self.lowering = Lowering(layout.fixed)
        self.code = self.lowering.code
        self.last = len(layout.inputs) - 1
        start = layout.inputs[-1]
        self.real, self.size = ctypes_of(start)[1], start.numel()
        self.state = self.code.allocate(tuple(start.shape), self.real, False)
        self.lowering.used[self.last] = self.state

    def emit(
        self, field: Step | None, jump: Step | None, record: Step | None, totals: Sequence[Step]
    ) -> Source:
        code = self.code
        self.lowering.foresee([*filter(None, (field, record)), *totals])
        bodies = {"follow": code.begin_function()}
        # What the field makes of the series alone, as the adjoint does of the free run.
        slow = variabilities([field] if field else [], self.layout.variability)
        self.lowering.keep(
            [s for s, variability in slow.items() if variability == _SERIES and is_costly(s)]
        )
        bodies |= {"field": self._function(field)[0], "jump": self._function(jump)[0]}
        bodies["watch"], sums = self._function(record, totals)
        bodies["finish"] = code.begin_function()
        for k, total in enumerate(sums):
            out = f"(({total.ctype} *)result[{k + 2}] + m * {total.size})"
            code.assign(_pointer(out, total), total)
            bodies["finish"].append(f"if (diverged) FOR(i, {total.size}) {out}[i] = NAN;")
            code.prologue.append(f"memset({total.name}, 0, sizeof {total.name});")
        self.arguments = sorted(self.lowering.used)
        at_points = [step for step in (field, record, *totals) if step is not None]
        state, stages = self.state.name, len(self.scheme.nodes)
        text = _RUN.format(
            real=self.real,
            size=self.size,
            stages=stages,
            record=record.value.numel() if record else 0,
            arrays=_ARRAYS,
            prepare="\n".join(code.prologue),
            **{name: "\n".join(body) for name, body in bodies.items()},
            load=self._load(),
            state=state,
            formulas=self._drives(at_points, 0, _STAGE),
            series=self._drives(at_points, 0, _SERIES),
            leap=f"{self._drives([jump], 0, _STAGE, _SERIES)} jump(w, w->y);" if jump else "",
            step=self._step(field, at_points) if field else "",
        )
        text, arrays = shared(text, bodies.values(), code.arrays)
        declared = (f"_Alignas(64) {a.ctype} {name}[{a.size}];" for name, a in arrays.items())
        text = text.replace(_ARRAYS, "\n  ".join(declared))
        workspace = sum(array.bytes + 64 for array in arrays.values())
        workspace += (stages + 1) * self.layout.inputs[-1].nbytes
        baked = [tensor for tensor, _ in self.lowering.baked]
        return Source(_maths() + text, self.arguments, baked, workspace, code.uses_blas)

    def _function(
        self, result: Step | None, totals: Sequence[Step] = ()
    ) -> tuple[list[str], list[Buffer]]:
        body = self.code.begin_function()
        values = self.lowering.lower([*totals, result] if result else totals)
        if result:
            self.code.assign(_pointer("out", values[-1]), values.pop())
        return body, [self.code.store(value, accumulate=True) for value in values]

    def _argument(self, position: int, row: str) -> str:
        tensor = self.layout.inputs[position]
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

    def _drives(self, results: Sequence[Step], stage: int, *wanted: int) -> str:
        """Bring in the formulas and series that `results` read, at one stage of the step."""
        lines, node = [], self.scheme.nodes[stage]
        for position in (step.args[0] for step in in_order(results) if step.name == "input"):
            if position == self.last or self.layout.variability(position) not in wanted:
                continue
            if self.layout.variability(position) == _STAGE:
                row = f"(k * {len(self.scheme.nodes)} + {stage}) * members + m"
                value = self._argument(position, row)
            else:
                here, there = (
                    self._argument(position, f"{k} * members + m") for k in ("k", "next")
                )
                blend = f"{here} + (real){node.hex()} * ({there} - {here})"
                value = {0.0: here, 1.0: there}.get(node, blend)
            buffer = self.lowering.used[position]
            lines.append(f"FOR(i, {buffer.size}) {buffer.name}[i] = {value};")
        return "\n      ".join(lines)

    def _step(self, field: Step, at_points: Sequence[Step]) -> str:
        def advanced(weights: Sequence[float]) -> str:
            terms = (f"(real){a.hex()} * w->slope[{s}][i]" for s, a in enumerate(weights))
            return f"w->y[i] + h * ({' + '.join(terms)})"

        lines = []
        for stage, weights in enumerate(self.scheme.stages):
            if stage:
                lines.append(f"FOR(i, {self.size}) {self.state.name}[i] = {advanced(weights)};")
                arrives = self.scheme.nodes[stage] == 1
                lines += [
                    self._drives([field], stage, _STAGE),
                    self._drives(at_points if arrives else [field], stage, _SERIES),
                    f"follow(w), followed = {int(arrives)};",
                ]
            lines.append(f"field(w, w->slope[{stage}]);")
        lines.append(f"FOR(i, {self.size}) w->y[i] = {advanced(self.scheme.weights)};")
        return "\n      ".join(lines)


def _pointer(name: str, like: Value) -> Buffer:
    return Buffer(like.shape, like.ctype, False, name, row_major(like.shape))


def _maths() -> str:
    text = resources.files(__package__).joinpath("maths.h").read_text()
    return f"#define VECTOR {build.vector_registers()[0]}\n{text}"
