"""The C of an unrolled run's time loop."""

import math
from collections.abc import Iterable, Sequence
from importlib import resources

from dynlearn.compiler import build
from dynlearn.compiler.frame import Frame
from dynlearn.compiler.unrolled import scalars as op
from dynlearn.compiler.unrolled.packing import Packing
from dynlearn.compiler.unrolled.scalars import Elements
from dynlearn.compiler.unrolled.step import TimeStep
from dynlearn.compiler.values import BYTES

_FUNCTION = """
INLINE vector f{number}(int count, {parameters}) {{
  real result[LANES] = {{0}}, given[][LANES] = {{{zeros}}};
  {copies}
  #pragma omp simd
  FOR(l, count) {{ {names} result[l] = {formula}; }}
  memcpy(&v0, result, sizeof v0);
  return v0;
}}"""
_LOOP = """
    {fixed}
    int64_t n = 0;
    {{
      /* A vector that is needed here may have other lanes, which read k or h. */
      int64_t next = backward ? points - 1 : 0, k = next;
      real h = 0;
      {first}
    }}
    for (; n < points{goes_on}; n++) {{
      int64_t k = backward ? points - 1 - n : n, next = k + (n < points - 1) * (backward ? -1 : 1);
      real h = times[next] - times[k];
      if (any({wild})) {{ {diverged} }}
      {point}
      if (times[next] != times[k]) {{
        {step}
      }} else if (next != k) {{
        {jump}
      }}
    }}
    {after}
    {results}
"""


class TimeLoop:
    """A step in one packing, with the `cycles` that it should take."""

    _GOES_ON, _DIVERGED = " && !stopped && !w->bad_index", "failed[m] = k; break;"
    _AFTER = """for (; n < points; n++) FOR(i, {record})
      ((real *)result[0])[(m * points + (backward ? points - 1 - n : n)) * {record} + i] = NAN;"""

    def __init__(
        self, frame: Frame, scalars: op.Scalars, step: TimeStep, width: int, across: bool
    ) -> None:
        self.frame, self.step = frame, step
        quick = build.vector_registers()[0] == 64
        self.packing = packing = Packing(scalars, width, across, quick)
        self.y = packing.carry(step.y)
        self.sums = [packing.carry(before) for before, _ in step.sums]
        self.kept = [k for before, _ in step.kept for k in packing.carry(before)]
        for stage in step.stages:  # first, since each step waits for them
            packing.tensor(stage)
        self.stepped = packing.tensor(step.stepped)
        self.added = [packing.tensor(after) for _, after in step.sums]
        self.record = [] if step.record is None else packing.tensor(step.record, along_rows=True)
        self.jumped = packing.tensor(step.jumped)
        self.next = [k for _, after in step.kept for k in packing.tensor(after)]
        self.point = packing.needed([*self.record, *(k for part in self.added for k in part)])
        hot = self.point | packing.needed(self.stepped + self.next)
        self.ready = max(packing.statements[k].ready for k in self.stepped)
        self.busy = sum(packing.statements[k].busy for k in hot) + len(self.y)
        self.cycles = math.hypot(max(self.ready, 0), self.busy)

    def functions(self) -> str:
        header = resources.files(__package__).joinpath("vectors.h").read_text()
        whole = f"int{8 * BYTES[self.frame.real]}_t"
        parts = [f"#define LANES {self.packing.width}\ntypedef {whole} whole;\n{header}"]
        for (formula, count), number in self.packing.scalars.functions.items():
            places = range(count)
            function = _FUNCTION.format(
                number=number,
                parameters=", ".join(f"vector v{k}" for k in places),
                zeros=", ".join(["{0}"] * count),
                copies=" ".join(f"memcpy(given[{k}], &v{k}, sizeof v0);" for k in places),
                names=" ".join(f"real x{k} = given[{k}][l];" for k in places),
                formula=formula,
            )
            parts.append(function)
        return "\n".join(parts)

    def text(self, arrays: Sequence[str]) -> str:
        """`arrays` receive the sums."""
        packing, step = self.packing, self.step
        ends = self.stepped + self.next, self.jumped + self.next
        blocks = [self.point, *map(packing.needed, ends)]
        fixed = {k for block in blocks for k in block if packing.statements[k].fixed}
        starts, results = [f"vector v{k};" for k in self.kept], []
        carried = ["w->y", *arrays], [step.y, *(x for x, _ in step.sums)], [self.y, *self.sums]
        for array, x, variables in zip(*carried, strict=True):
            for k, (start, result) in zip(variables, self._ends(array, x, variables), strict=True):
                starts.append(f"vector v{k} = {{{start}}};")
                results.append(result)
        wild = [
            f"(NONZERO(0 * v{k}) & (mask){{{', '.join(['-1'] * len(part))}}})"
            for k, part in zip(self.y, packing.parts(step.y.shape), strict=True)
        ]
        sums = [[k for part in parts for k in part] for parts in (self.sums, self.added)]
        done, line = fixed | self.point, "\n      ".join
        first, moved = packing.needed(self.next) - fixed, self.y + self.kept
        return _LOOP.format(
            fixed=line([*self._lines(fixed), *starts]),
            first=line([*self._lines(first), _assigned(self.kept, self.next)]),
            goes_on=self._GOES_ON,
            wild=" | ".join(wild),
            diverged=self._DIVERGED,
            point=line([*self._lines(self.point - fixed), *self._stores(), _assigned(*sums)]),
            step=line([*self._lines(blocks[1] - done), _assigned(moved, ends[0])]),
            jump=line([*self._lines(blocks[2] - done), _assigned(moved, ends[1])]),
            after=self._AFTER.format(record=0 if step.record is None else step.record.size),
            results=line(results),
        )

    def _ends(self, array: str, x: Elements, variables: Sequence[int]) -> list[tuple[str, str]]:
        """For each variable of a carried tensor: its first lanes, and how it goes into `array`."""
        found = []
        for k, part in zip(variables, self.packing.parts(x.shape), strict=True):
            places = [*part.tolist(), *[int(part[-1])] * (self.packing.width - len(part))]
            start = ", ".join(f"w->y[{i}]" for i in places) if x is self.step.y else "0"
            table = f"(const int[]){{{', '.join(map(str, part))}}}"
            found.append((start, f"unpack({array}, v{k}, {len(part)}, {table});"))
        return found

    def _stores(self) -> list[str]:
        if (record := self.step.record) is None:
            return []
        row = f"(real *)result[0] + (m * points + k) * {record.size}"
        return [
            f"memcpy({row} + {part[0]}, &v{k}, {len(part)} * sizeof(real));"
            for k, part in zip(self.record, self.packing.parts(record.shape, True), strict=True)
        ]

    def _lines(self, numbers: Iterable[int]) -> list[str]:
        statements = self.packing.statements
        return [
            statements[k].text.format(*(f"v{n}" for n in statements[k].operands), own=f"v{k}")
            for k in sorted(numbers)
        ]


def _assigned(variables: Sequence[int], values: Sequence[int]) -> str:
    """All at once, since a new value may be another's old one."""
    held = [f"vector new{k} = v{value};" for k, value in zip(variables, values, strict=True)]
    return " ".join([*held, *(f"v{k} = new{k};" for k in variables)])
