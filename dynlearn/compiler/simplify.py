"""Algebra on the traced steps, before any loop is written.

Autograd's formulas repeat divisions and carry factors through sums that do not need them. Undoing
that changes the rounding, so it is done only where there are enough elements for it to matter.
"""

import functools
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch

from dynlearn.compiler.tracing.graph import Step, in_order, substitute

aten = torch.ops.aten
_LARGE = 512  # elements
_MOST_FACTORS = 8  # repeated squaring would otherwise unfold without end
_RESHAPES = {"alias", "detach", "clone", "view", "_unsafe_view", "expand", "lift_fresh_copy"}


def simplify(results: Sequence[Step], variability: Callable[[int], int]) -> list[Step]:
    """The same results, from shared steps. `variability` is how often each input changes."""
    graph = Graph(variability)
    results = graph.rewrite(results, graph.plain)
    divisors = Counter(step.args[1] for step in in_order(results) if _is_division(step))

    def divided_once(step: Step, args: Any) -> Step | None:
        if not _is_division(step) or divisors[step.args[1]] < 2:
            return None
        return graph.make(aten.mul.Tensor, args[0], graph.make(aten.reciprocal.default, args[1]))

    return graph.rewrite(graph.rewrite(results, divided_once), graph.factored)


def variabilities(results: Sequence[Step], variability: Callable[[int], int]) -> dict[Step, int]:
    """For each step that the results need, the variability of its fastest input."""
    found: dict[Step, int] = {}
    for step in in_order(results):
        own = variability(step.args[0]) if step.name == "input" else 0
        found[step] = max([own, *(found[operand] for operand in step.operands())])
    return found


class Graph:
    """Steps of which no two compute the same thing."""

    def __init__(self, variability: Callable[[int], int]) -> None:
        self.input_variability = variability
        self.steps: dict[Hashable, Step] = {}
        self.variability: dict[Step, int] = {}
        self.rank: dict[Step, int] = {}
        self.terms: dict[Step, Counter[Step]] = {}

    def rewrite(
        self, results: Sequence[Step], rule: Callable[[Step, Any], Step | None]
    ) -> list[Step]:
        new: dict[Step, Step] = {}
        for step in in_order(results):
            args, kwargs = substitute((step.args, step.kwargs), new.__getitem__)
            same = Step(step.name, step.value, args, kwargs, step.function)
            new[step] = rule(step, args) or self._shared(same)
        return [new[step] for step in results]

    def make(self, function: Any, *args: Any) -> Step:
        value = function(*substitute(args, lambda step: step.value.contiguous()))
        return self._shared(Step(function.overloadpacket.__name__, value, args, {}, function))

    def plain(self, step: Step, args: Any) -> Step | None:
        """A step that does little or nothing, without it."""
        if step.name in _RESHAPES and alike(args[0], step):
            return args[0]
        if step.name == "mul":
            for kept, other in (args, args[::-1]):
                if _is_all(other, 1) and alike(kept, step):
                    return kept
                if _is_all(other, -1) and alike(kept, step):
                    return self.make(aten.neg.default, kept)
        if step.name == "neg" and args[0].name == "neg":
            return args[0].args[0]
        if step.name == "where":
            condition, yes, no = args
            if (yes is no or _is_all(condition, True)) and alike(yes, step):
                return yes
        return None

    def factored(self, step: Step, args: Any) -> Step | None:
        """sum_j a_i b_ij as a_i sum_j b_ij."""
        if step.name != "sum" or len(args) < 2 or not args[1] or not _is_large(args[0]):
            return None
        shape = args[0].value.shape
        axes = sorted(axis % len(shape) - len(shape) for axis in args[1])
        axes = [axis for axis in axes if shape[axis] > 1]
        top, *divisors = args[0].args if _is_division(args[0]) else args[:1]
        negative, factors = _factors(top)
        whole = torch.broadcast_shapes(*(factor.value.shape for factor in (*factors, *divisors)))
        if whole != shape or not alike(args[0], step, shaped=False) or not axes:
            return None

        def lacking(axis: int) -> list[Step]:
            return [f for f in factors if f.value.ndim < -axis or f.value.shape[axis] == 1]

        if not any(map(lacking, axes)) and (divisors or len(factors) < 3):
            return None
        if divisors:  # it divides the factors that no sum leaves outside
            staying = [f for f in factors if not any(f in lacking(axis) for axis in axes)]
            quotient = (
                self.make(aten.div.Tensor, self._product(staying), *divisors)
                if staying
                else self.make(aten.reciprocal.default, *divisors)
            )
            if any(quotient.value.ndim < -axis or quotient.value.shape[axis] == 1 for axis in axes):
                return None
            factors = [*(factor for factor in factors if factor not in staying), quotient]
        while axes:
            # First the sum that leaves the fastest factors outside: it can be done least often.
            outside = max(
                map(lacking, axes), key=lambda fs: sum(4 ** self.variability[f] for f in fs)
            )
            together = [axis for axis in axes if lacking(axis) == outside]
            inside = self._term([factor for factor in factors if factor not in outside])
            factors = [*outside, self.make(aten.sum.dim_IntList, inside, together, True)]
            axes = [axis for axis in axes if axis not in together]
        total = self._product(factors)
        total = self.make(aten.neg.default, total) if negative else total
        return self.make(aten.view.default, total, list(step.value.shape))

    def _product(self, factors: Sequence[Step]) -> Step:
        """Small and slow factors first, so that their partial products are made least often."""
        ordered = sorted(
            factors, key=lambda f: (f.value.numel(), self.variability[f], self.rank[f])
        )
        return functools.reduce(functools.partial(self.make, aten.mul.Tensor), ordered)

    def _term(self, factors: Sequence[Step]) -> Step:
        """The product under a sum. It extends an earlier one if it can, as derivatives do."""
        wanted = Counter(factors)
        known = [term for term, parts in self.terms.items() if parts <= wanted]
        if start := max(known, key=lambda term: self.terms[term].total(), default=None):
            factors = [start, *(wanted - self.terms[start]).elements()]
        self.terms[term := self._product(factors)] = wanted
        return term

    def _shared(self, step: Step) -> Step:
        key: Hashable
        if step.name != "constant":
            names = substitute((step.args, step.kwargs), lambda operand: f"#{id(operand)}")
            key = repr((step.function, names))
        elif isinstance(step.value, torch.Tensor):
            raw = step.value.flatten().clone(memory_format=torch.contiguous_format)
            key = step.value.shape, raw.dtype, raw.view(torch.uint8).numpy().tobytes()
        else:
            key = step
        if key not in self.steps:
            own = self.input_variability(step.args[0]) if step.name == "input" else 0
            self.variability[step] = max(
                [own, *(self.variability[operand] for operand in step.operands())]
            )
            self.steps[key], self.rank[step] = step, len(self.rank)
        return self.steps[key]


def _factors(step: Step) -> tuple[bool, list[Step]]:
    """Whether a product is negated, and the factors that broadcast to it."""
    negative, found, waiting = False, list[Step](), [step]
    while waiting:
        part = waiting.pop()
        inner = part.args[: {"mul": 2, "neg": 1, "expand": 1}.get(part.name, 0)]
        room = len(found) + len(waiting) + len(inner) <= _MOST_FACTORS
        if inner and room and _is_large(part) and all(alike(f, part, shaped=False) for f in inner):
            negative ^= part.name == "neg"
            waiting += inner
        else:
            found.append(part)
    return negative, found


def alike(operand: Any, step: Step, shaped: bool = True) -> bool:
    if not isinstance(operand, Step) or operand.value.dtype != step.value.dtype:
        return False
    return not shaped or operand.value.shape == step.value.shape


def _is_all(operand: Any, number: float) -> bool:
    if isinstance(operand, Step):
        return operand.name == "constant" and bool((operand.value == number).all())
    return operand == number


def _is_large(step: Step) -> bool:
    return step.value.is_floating_point() and step.value.numel() >= _LARGE


def is_quotient(step: Step) -> bool:
    return step.name == "div" and step.kwargs.get("rounding_mode") is None


def _is_division(step: Step) -> bool:
    large = is_quotient(step) and _is_large(step)
    return large and all(alike(arg, step, shaped=False) for arg in step.args)
