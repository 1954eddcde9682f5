"""The sums over time, the cost and the rule, with as little as possible done at each point.

A total is a fixed linear function of its summands. Only those are added up along the run, and
the function is applied once, at its end.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence

from dynlearn.compiler import stacks, views
from dynlearn.compiler.lower import ARITHMETIC, Lowering
from dynlearn.compiler.simplify import variabilities
from dynlearn.compiler.tracing.graph import Step, in_order
from dynlearn.compiler.values import Result, Value

_LARGE = 512  # elements of a loop nest that is worth sharing among summands
_LINEAR = {"neg", "view", "_unsafe_view", "permute", "squeeze", "unsqueeze", "clone"}


class Totals:
    """`record` is computed at each point too, from the same steps."""

    def __init__(
        self,
        lowering: Lowering,
        totals: Sequence[Step],
        record: Step | None,
        variability: Callable[[int], int],
    ) -> None:
        self.lowering, self.totals, self.record = lowering, totals, record
        results = [*totals, *filter(None, [record])]
        self.varies = variabilities(results, variability)
        self.users: defaultdict[Step, list[Step | None]] = defaultdict(list)
        for step in in_order(results):
            for operand in step.operands():
                self.users[operand].append(step)
        for step in results:
            self.users[step].append(None)
        self.summands = [self._summands(total) for total in totals]
        self.sums: dict[Step, Value] = {}
        self.stacked: list[tuple[list[Step], stacks.Later]] = []

    def add_point(self) -> Value | None:
        """Write the statements that add one point to the sums or stacks. Returns the record."""
        nests: defaultdict[Hashable, list[Step]] = defaultdict(list)
        for step in dict.fromkeys(step for steps in self.summands for step in steps):
            term, axes = self._term(step)
            alone = term.value.numel() < _LARGE or self._is_thin(step)
            nests[step if alone else (term.value.shape, term.value.dtype, *axes)].append(step)
        needs = [
            steps[0].args if self._is_thin(steps[0]) else [self._term(step)[0] for step in steps]
            for steps in nests.values()
        ]
        inlined = {step for steps in nests.values() for step in self._private(steps)}
        wanted = [*(step for steps in needs for step in steps), *filter(None, [self.record])]
        code, values = self.lowering.code, iter(self.lowering.lower(wanted, inlined=inlined))
        for steps, needed in zip(nests.values(), needs, strict=True):
            found, axes = [next(values) for _ in needed], self._term(steps[0])[1]
            if self._is_thin(steps[0]):
                self.stacked.append((steps, stacks.stacked_product(code, *found)))
            elif later := stacks.stacked_sums(code, found, axes):
                self.stacked.append((steps, later))
            else:
                self.sums |= zip(steps, code.accumulate(found, axes), strict=True)
        if self.stacked:
            code.write(True, "w->held = 0;")
            code.write(False, f"if (++w->held == {stacks.POINTS}) add_held(w);")
        return next(values, None)

    def add_held(self) -> None:
        """Write the statements that add the stacks to their sums, and empty them."""
        for steps, later in self.stacked:
            self.sums |= zip(steps, later(), strict=True)
        self.lowering.code.write(False, "w->held = 0;")

    def finish(self) -> list[Value]:
        """The totals, at the end of a run."""
        code, found = self.lowering.code, list[Value]()
        if self.stacked:
            code.write(False, "add_held(w);")
        for total, steps in zip(self.totals, self.summands, strict=True):
            known = {}
            for step in steps:
                out = Result(tuple(step.value.shape), self.sums[step].ctype)
                known[step] = views.reshape(code, out, self.sums[step])
            found += self.lowering.lower([total], known)
        return found

    def _is_thin(self, step: Step) -> bool:
        own = step.name == "mm" and len(self.users[step]) == 1 and self.varies[step] > 0
        return own and stacks.is_thin(*(operand.value for operand in step.args))

    def _summands(self, step: Step) -> list[Step]:
        if len(self.users[step]) > 1 or step.value.numel() == 1 or not self.varies[step]:
            return [step]
        moving = [operand for operand in step.operands() if self.varies[operand]]
        if any(operand.value.dtype != step.value.dtype for operand in moving):
            return [step]
        if step.name in _LINEAR or (step.name == "mul" and len(moving) == 1):
            return self._summands(*moving)
        if step.name in ("add", "sub") and len(moving) == 2:
            parts = [part for operand in moving for part in self._summands(operand)]
            if all(part.name in ("sum", "mm") for part in parts):
                return parts
        return [step]

    def _term(self, step: Step) -> tuple[Step, list[int]]:
        """What is added at each point, and the axes over which it is summed on the way."""
        if step.name != "sum" or len(self.users[step]) > 1 or not self.varies[step]:
            return step, []
        term, dims = step.args[0], step.args[1:] and step.args[1]
        if term.value.dtype != step.value.dtype or not dims or not term.value.ndim:
            return step, []
        return term, sorted(axis % term.value.ndim for axis in dims)

    def _private(self, summands: Sequence[Step]) -> set[Step]:
        """The steps that only the loop nest of these summands reads, each element in one pass."""
        terms = {self._term(step)[0] for step in summands}
        inside, shape = {*summands, *terms}, self._term(summands[0])[0].value.shape
        found: set[Step] = set()
        for step in reversed(in_order([*terms])):
            if step.name in ARITHMETIC and step.value.shape == shape:
                own = step in summands and len(self.users[step]) == 1
                if own or all(user in found or user in inside - terms for user in self.users[step]):
                    found.add(step)
        return found if len(summands) > 1 else set()
