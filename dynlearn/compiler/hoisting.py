"""Taking work on fixed values out of a field, so that it is done once and not at every stage.

Each rewrite changes a result by no more than the rounding of the state itself does. That could
still tip a comparison or a root, so only steps that enter the rate as a polynomial are changed.
"""

from collections.abc import Callable
from typing import Any

import torch

from dynlearn.compiler import views
from dynlearn.compiler.simplify import Graph, alike, is_quotient
from dynlearn.compiler.tracing.graph import Step, in_order

aten = torch.ops.aten
_POLYNOMIAL = {"add", "sub", "mul", "neg", "sum", "mm", "cat", "getitem", "scatter_add", "gather"}
_POLYNOMIAL |= views.OPERATORS.keys()


def hoisted(field: Step, variability: Callable[[int], int]) -> Step:
    """The field of an explicit scheme, with these two changes for a fixed c or K.

    x / c                 ->  x (1 / c)
    sum_b K_ab (x_b - x_a)  ->  sum_b K_ab x_b - x_a sum_b K_ab
    """
    graph = Graph(variability)
    sensitive = {*in_order([x for step in in_order([field]) for x in _not_polynomial(step)])}

    def is_fixed(x: Any) -> bool:
        return not isinstance(x, Step) or not graph.variability[x]

    def rule(step: Step, args: Any) -> Step | None:
        if step in sensitive or not args or is_fixed(args[0]) or not _is_real(step):
            return None
        if is_quotient(step) and is_fixed(args[1]) and alike(args[0], step, shaped=False):
            return _times_reciprocal(graph, *args)
        if step.name == "sum" and args[1:] and args[1] and args[0].name == "mul":
            for weight, other in (args[0].args, args[0].args[::-1]):
                if is_fixed(weight) and step.value.dtype == torch.float64:
                    return _distributed(graph, step, weight, other)
        return None

    return graph.rewrite([field], rule)[0]


def _times_reciprocal(graph: Graph, x: Step, divisor: Any) -> Step | None:
    if not isinstance(divisor, Step):
        return graph.make(aten.mul.Tensor, x, 1 / divisor) if 1e-30 < abs(divisor) < 1e30 else None
    if not alike(divisor, x, shaped=False):
        return None
    return graph.make(aten.mul.Tensor, x, graph.make(aten.reciprocal.default, divisor))


def _distributed(graph: Graph, total: Step, weight: Any, difference: Step) -> Step | None:
    """If one side of the difference is the same all along the one axis that is summed."""
    terms, (axis, *others) = (weight, *difference.args), total.args[1]
    if others or difference.name != "sub" or difference.kwargs:
        return None
    if not all(alike(x, total, shaped=False) for x in terms):
        return None
    rank = total.args[0].value.ndim
    axis = axis % rank - rank
    along = [x.value.ndim >= -axis and x.value.shape[axis] > 1 for x in terms]
    if not along[0] or along[1] == along[2]:
        return None

    def summed(x: Step) -> Step:
        return graph.make(aten.sum.dim_IntList, x, [axis], True)

    sides = [
        summed(graph.make(aten.mul.Tensor, weight, x))
        if varies
        else graph.make(aten.mul.Tensor, summed(weight), x)
        for x, varies in zip(terms[1:], along[1:], strict=True)
    ]
    whole = graph.make(aten.sub.Tensor, *sides)
    return graph.make(aten.view.default, whole, list(total.value.shape))


def _not_polynomial(step: Step) -> list[Step]:
    """The operands in which a step is no polynomial."""
    if is_quotient(step):
        return [x for x in step.args[1:] if isinstance(x, Step)]
    return [] if step.name in _POLYNOMIAL else step.operands()


def _is_real(step: Step) -> bool:
    return torch.is_tensor(step.value) and step.value.is_floating_point()
