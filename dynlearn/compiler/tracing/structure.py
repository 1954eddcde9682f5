"""A stand-in for the field in which no dependence can hide.

A rectifier, a saturated tanh or a switch in time has a zero derivative at most states, so probing
the field itself would miss edges. Here the traced field keeps its wiring, and each nonlinearity
becomes a sum of positive numbers. Only a fixed zero, such as an absent edge, still cuts a path.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from dynlearn._functional import call_with
from dynlearn.compiler.tracing.graph import Step, in_order, is_pointwise, substitute, trace
from dynlearn.compiler.tracing.private import UnsupportedError
from dynlearn.systems import System

# Each element of the result is a copy of one element of the first operand.
COPIES = {"view", "_unsafe_view", "squeeze", "unsqueeze", "alias", "detach", "clone", "permute"}
COPIES |= {"slice", "select", "flip", "diagonal", "split_with_sizes", "getitem", "cat"}
FANS_OUT = {"expand", "repeat", "gather", "index", "index_select"}
# Each element of an operand is added, or copied, into one element of the result.
FANS_IN = {"sum", "scatter_add", "scatter", "index_put", "slice_scatter", "select_scatter"}
WIRES = COPIES | FANS_OUT | FANS_IN | {"mm", "bmm", "mean", "cumsum", "constant_pad_nd"}
WIRES |= {"convolution"}


def traced_field(system: System, tensors: dict[str, Tensor], t: Tensor, x: Tensor) -> Step:
    """The step that gives dx/dt. Its inputs are t, x and then `tensors`."""

    def field(t: Tensor, x: Tensor, *values: Tensor) -> list[Tensor]:
        return [call_with(system, dict(zip(tensors, values, strict=True)), system, t, x)]

    return trace(field, [t, x, *tensors.values()], whole_pointwise=True)[0]


def transparent(result: Step, inputs: Sequence[Tensor], changing: set[int]) -> Tensor:
    """`result` with its nonlinearities opened. `changing` are the inputs that are not fixed."""
    values: dict[Step, Any] = {}
    live: set[Step] = set()

    def size(step: Step) -> Any:
        """Fixed reals count as present or absent, so that no two paths cancel."""
        value = values[step]
        if step in live or not value.is_floating_point():
            return value
        return (value != 0).to(value)

    for step in in_order([result]):
        operands = step.operands()
        if step.name == "input":
            values[step] = inputs[step.args[0]]
            live.update([step] if step.args[0] in changing else [])
        elif step.name == "constant":
            values[step] = step.value
        elif live.isdisjoint(operands):
            values[step] = apply(step, values.__getitem__)
        else:
            if step.name == "mul":  # without its plain numbers, which may be negative
                values[step] = math.prod(map(size, operands))
            elif step.name in WIRES and all(_is_real(s) for s in operands if s in live):
                values[step] = apply(step, size)
            elif is_pointwise(step):
                total = inputs[1].new_ones(step.value.shape)
                values[step] = sum((values[s] for s in operands if s in live), total)
            elif step.name in COPIES | FANS_OUT and live.isdisjoint(operands[1:]):
                values[step] = apply(step, size)
            else:
                raise UnsupportedError(f"what {step.name} reads may depend on the state")
            live.add(step)
    return values[result]


def apply(step: Step, operand: Callable[[Step], Any]) -> Any:
    args, kwargs = substitute((step.args, step.kwargs), operand)
    return step.function(*args, **kwargs)


def _is_real(step: Step) -> bool:
    return not isinstance(step.value, Tensor) or step.value.is_floating_point()
