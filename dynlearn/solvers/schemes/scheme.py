"""What every scheme is."""

import abc
from collections.abc import Callable

import torch
from torch import Tensor

from dynlearn.solvers.matrices import Linear

Field = Callable[[float, Tensor], Tensor]
_INSIDE = 64 * torch.finfo(torch.float64).eps  # of the time: beyond a signal's rounding of it


class Scheme(abc.ABC):
    """The base of an integration method of your own, which `Solver` takes as its `method`.

    A subclass writes `step`. Its attributes, if it has any, must be plain numbers. One that is
    linearly `implicit` may also call `field.jacobian(y)`, at the start of the step.
    """

    implicit = False

    @abc.abstractmethod
    def step(self, field: Field, y: Tensor, h: Tensor) -> Tensor:
        """Make one step, and return y(t + h).

        It is traced like a system's `forward`, so it may not branch on the values of tensors.

        Args:
            field: `field(c, y)` is dy/dt at the time t + c h, for a plain number c.
            y: The state at the time t.
            h: The size of the step.
        """

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash(type(self))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in vars(self).items())})"


def nodes_of(scheme: Scheme, y: Tensor) -> list[float]:
    """The c of each call of the field, in a step from a state like `y`."""
    nodes: list[float] = []

    def field(c: float, y: Tensor) -> Tensor:
        nodes.append(float(c))
        return torch.zeros_like(y)

    if type(scheme).__module__.startswith("dynlearn."):  # which spares a wide dense Jacobian
        y = y[..., :1]
    blank = with_jacobian(field, lambda y: Linear(y.new_zeros(*y.shape, y.shape[-1])))
    scheme.step(blank, y, y.new_ones(()))
    return nodes


def with_jacobian(field: Field, linearised: Callable[[Tensor], Linear]) -> Field:
    """Give a field what an implicit scheme asks of it: `jacobian`, or the whole of `linearised`."""

    def jacobian(y: Tensor) -> Tensor:
        return (linear := linearised(y)).pattern.dense(linear.jacobian)

    vars(field).update(jacobian=jacobian, linearised=linearised)
    return field


def stage_times(times: Tensor, nodes: tuple[float, ...], backward: bool) -> Tensor:
    """(points, nodes): when the step that leaves each point reads its inputs.

    At its two ends, a step reads them just inside itself. It so sees its own side of a jump that
    lies on the grid, and the scheme keeps its order.
    """
    ends = torch.cat([times[:1], times[:-1]] if backward else [times[1:], times[-1:]])
    h, size = ends - times, torch.maximum(times.abs(), ends.abs())
    inward = h.sign() * torch.minimum(_INSIDE * size, h.abs() / 4)
    at: dict[float, Tensor] = {0: times + inward, 1: ends - inward}
    return torch.stack([at[c] if c in at else times + h * c for c in nodes], dim=1)
