"""The C source of a whole run: unrolled if it is small, and else as functions with loops."""

from collections.abc import Sequence

from torch import Tensor

from dynlearn.compiler.frame import SERIES, STAGE, Frame, Source
from dynlearn.compiler.hoisting import hoisted
from dynlearn.compiler.lower import is_costly
from dynlearn.compiler.sharing import is_worth_keeping, share
from dynlearn.compiler.simplify import simplify, variabilities
from dynlearn.compiler.stages import Parts, Stages
from dynlearn.compiler.totals import Totals
from dynlearn.compiler.tracing.graph import Step, in_order, substitute
from dynlearn.compiler.unrolled import unrolled
from dynlearn.compiler.values import BYTES, RESULT, Value, pointer

_FUNCTIONS = """
APART from_series(Work *restrict w) {{ {from_series} }}
APART from_state(Work *restrict w) {{ {from_state} }}
APART field(Work *restrict w, real *restrict out) {{ {field} }}
APART jump(Work *restrict w, real *restrict out) {{ {jump} }}
APART add_held(Work *restrict w) {{ {add_held} }}
APART at_point(Work *restrict w, real *restrict out) {{ {at_point} }}
"""
_LOOP = """
    int current = 0; /* whether the series are those of point k */
    FOR(n, points) {{
      int64_t k = backward ? points - 1 - n : n, next = backward ? k - 1 : k + 1;
      real *record = (real *)result[0] + (m * points + k) * {record};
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
        {stop}
        current = 0;
        continue;
      }}
      w->h = (real)(times[next] - times[k]);
      {step}
    }}
"""


def emit(
    inputs: Sequence[Tensor],
    variability: Sequence[int],
    stages: Stages,
    parts: Parts,
    members: int = 1,
) -> Source:
    """The source of a run whose `parts` are functions of `inputs`.

    The last input is the state. The code is made to suit so many `members`, and serves any number.
    `run` fills in the records, the final state, and then each of the totals summed over time.
    """
    if parts.field and not parts.linear:
        parts = parts._replace(field=hoisted(parts.field, variability.__getitem__))
    listed: list[Step] = []
    substitute(parts, listed.append)
    simpler = dict(zip(listed, simplify(listed, variability.__getitem__), strict=True))
    given, parts = (inputs, variability, stages), Parts(*substitute(parts, simpler.__getitem__))
    return unrolled(Frame(*given), parts, members) or _Loops(*given).emit(parts)


class _Loops(Frame):
    def emit(self, parts: Parts) -> Source:
        field, linear, jump, record, totals, repeats = parts
        code, lowering, variability = self.code, self.lowering, self.variability.__getitem__
        state = code.allocate(tuple(self.inputs[-1].shape), self.real, False)
        lowering.used[self.last] = code.outlive(state)
        early: list[Step] = []
        if field:
            early, rest = share(field, [*totals, *filter(None, [record])], variability, STAGE)
            record, totals = record and rest.pop(), rest
        lowering.foresee([*filter(None, (field, record)), *totals])
        bodies = {"from_series": code.begin_function()}
        # What the field makes of the series alone, as the adjoint does of the free run.
        slow = variabilities([field] if field else [], variability)
        of_series = (s for s, each in slow.items() if each == SERIES)
        lowering.keep([s for s in of_series if is_costly(s) or is_worth_keeping(s)])
        bodies["from_state"] = code.begin_function()
        lowering.keep(early, settled=False)
        bodies |= {"field": self._function(field), "jump": self._function(jump)}
        sums = Totals(lowering, totals, record, variability)
        bodies["at_point"] = code.begin_function()
        if (recorded := sums.add_point()) is not None:
            self._return(recorded)
        bodies["add_held"] = code.begin_function()
        sums.add_held()
        finish = self.finish(sums)
        moves = self.stages.lowered(lowering, state, self.last + 1, linear) if field else []
        at_points = [step for step in (field, *linear, record, *totals) if step is not None]
        self.close()
        loop = _LOOP.format(
            size=self.size,
            f="f" * (self.real == "float"),
            flag=f"int{8 * BYTES[self.real]}_t",
            record=record.value.numel() if record else 0,
            state=state.name,
            functions=self._drives(at_points, 0.0, STAGE),
            series=self._drives(at_points, 0.0, SERIES),
            leap=f"{self._drives([jump], 0.0, STAGE, SERIES)} jump(w, w->y);" if jump else "",
            stop=f"if (!memcmp(w->y, {state.name}, sizeof w->y)) break;" * repeats,
            step=self._step(field, at_points, moves) if field else "",
        )
        functions = _FUNCTIONS.format(**{name: "\n".join(body) for name, body in bodies.items()})
        return self.source(functions, loop, finish)

    def _function(self, result: Step | None) -> list[str]:
        body = self.code.begin_function()
        if result:
            self._return(*self.lowering.lower([result]))
        self.code.forget_function()
        return body

    def _return(self, value: Value) -> None:
        self.code.assign(pointer(RESULT, value.shape, value.ctype), value)

    def _drives(self, results: Sequence[Step], node: float, *wanted: int) -> str:
        """Bring in the functions and series that `results` read, at the share `node` of a step."""
        lines = []
        for position in (step.args[0] for step in in_order(results) if step.name == "input"):
            if position != self.last and self.variability[position] in wanted:
                value, *later = self.in_step(position, node)
                value += "".join(f" + (real){node.hex()} * ({x} - {value})" for x in later)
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
