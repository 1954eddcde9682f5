"""The equations of a steady state, `field(x) = 0`, over the coordinates that are free to move."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dynlearn.solvers.flow import Flow, Inputs
from dynlearn.solvers.matrices import Dense
from dynlearn.solvers.steady.held import Sliced
from dynlearn.systems import System

_FASTER = 1e3  # an algebraic coordinate is taken to be so much faster than any other
_LEAST_MASS = 1e-6  # of the largest


class Balance(NamedTuple):
    """The equations, linearised at one state. Coordinates that do not move have the row of -x.

    Attributes:
        rate: The field.
        jacobian: Its derivative, on some pattern.
        sizes: The sum of the magnitudes in each row of that.
        moving: One on the coordinates that are solved for, and zero elsewhere.
        mass: M in the dynamics `M dx/dt = rate` that lead to rest. An algebraic coordinate has no
            dynamics of its own. It gets a small mass, of the sign that makes it relax.
    """

    rate: Tensor
    jacobian: Tensor
    sizes: Tensor
    moving: Tensor
    mass: Tensor

    @property
    def fastest(self) -> Tensor:
        """A bound on the rate of any mode, for each row; 1 where the field is level."""
        bound = largest(self.moving * self.sizes / self.mass)
        return bound.where(bound > 0, 1.0)

    def shifted(self, pattern: Dense, shift: Tensor) -> Tensor:
        """The matrix `shift M - J`."""
        return pattern.identity(self.jacobian) * pattern.by_row(shift * self.mass) - self.jacobian


@dataclass
class Equations(Inputs):
    """A flow's field as a function of the state's coordinates from `first` on.

    Attributes:
        flow: The flow, with each of its inputs at one moment.
        rates: The flow's field, as `unheld_rates` gives it.
        first: The coordinates before this one are all held.
        moving: One on the other coordinates that are not held, and zero on those that are.
        dynamic: One on the coordinates that have dynamics, and zero on algebraic ones.
        adjoint: The flow runs backward in time.
    """

    flow: Flow
    rates: Sliced
    first: int
    moving: Tensor
    dynamic: Tensor
    adjoint: bool = False

    def __call__(self, system: System, x: Tensor) -> Tensor:
        rate = self.rates(system, self.flow, x)
        return -rate if self.adjoint else rate

    def balance(self, system: System, x: Tensor, pattern: Any, shared: bool = False) -> Balance:
        """Linearise at `x`. A coordinate whose rate is zero whatever the state is pinned.

        If the rows are known to have one Jacobian, it is `shared`, and found only once.
        """
        field, moving = functools.partial(self, system), self.moving
        rate, values = (
            pattern.shared_jacobian(field, x) if shared else (field(x), pattern.jacobian(field, x))
        )
        values = values.where(pattern.by_row(moving) * pattern.by_column(moving) > 0, 0.0)
        sizes = pattern.row_sums(values.abs())
        if self.adjoint:  # whose Jacobian is the transpose
            moving = moving * (pattern.column_sums(values.abs()) != 0)
        else:
            moving = moving * ((sizes != 0) | (rate != 0))
        if shared and moving.equal(moving[:1].expand_as(moving)):
            moving = moving[:1]
        values = values * pattern.by_row(moving) - pattern.identity(values) * pattern.by_row(
            1 - moving
        )
        own, dynamic = pattern.diagonal(values), self.dynamic * moving
        small = own.abs() + _LEAST_MASS * largest(sizes * (moving - dynamic))
        pace = largest(sizes * dynamic)
        small = small.where(small > 0, 1.0) / (_FASTER * pace).where(pace > 0, 1.0)
        mass = torch.where(moving > dynamic, small.where(own <= 0, -small), 1.0)
        return Balance(rate.where(moving > 0, 0.0), values, sizes, moving, mass)


def unheld_rates(first: int, system: System, flow: Flow, x: Tensor) -> Tensor:
    """The rates of the coordinates from `first` on. The flow itself sets those before."""
    if not first:
        return flow.field(system, x)
    return flow.field(system, torch.cat([x.new_zeros(len(x), first), x], -1))[:, first:]


def largest(values: Tensor) -> Tensor:
    """The largest magnitude in each row, as a column."""
    return values.abs().amax(-1, keepdim=True)


def disturbance(x: Tensor) -> Tensor:
    """A row of positive numbers without a pattern, so that every mode has a part in it."""
    return 1 + 0.5 * torch.sin(torch.arange(x.shape[-1], dtype=x.dtype, device=x.device) * 12.9898)
