"""The equations of a steady state, `field(x) = 0`, over the coordinates that are free to move."""

import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dynlearn._cache import CACHE
from dynlearn._functional import call_with
from dynlearn.compiler.tracing.graph import is_tracing, perturbed, trace
from dynlearn.compiler.tracing.private import TRACE_LOCK, UnsupportedError
from dynlearn.compiler.tracing.slicing import sliced
from dynlearn.compiler.tracing.traced_field import KEPT, TracedField
from dynlearn.solvers.flow import Flow, Inputs, Opaque, Slots, flatten
from dynlearn.solvers.matrices import Dense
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
        """A bound on the rate of any mode, for each row of the state."""
        return largest(self.moving * self.sizes / self.mass).clamp(
            min=torch.finfo(self.mass.dtype).tiny ** 0.5
        )

    def shifted(self, pattern: Dense, shift: Tensor) -> Tensor:
        """The matrix `shift M - J`."""
        return pattern.identity(self.jacobian) * pattern.by_row(shift * self.mass) - self.jacobian


@dataclass
class Equations(Inputs):
    """A flow's field as a function of the state's coordinates from `first` on.

    Attributes:
        flow: The flow, with each of its inputs at one moment.
        first: The coordinates before this one are all held.
        moving: One on the other coordinates that are not held, and zero on those that are.
        dynamic: One on the coordinates that have dynamics, and zero on algebraic ones.
        adjoint: The flow runs backward in time.
    """

    flow: Flow
    first: int
    moving: Tensor
    dynamic: Tensor
    adjoint: bool = False
    traced: Opaque | None = None

    def __call__(self, system: System, x: Tensor) -> Tensor:
        if self.traced is None:
            rate = self._rate(system, self.flow, x)
        else:
            names, result = self.traced.value
            tensors = [_tensor(system, name) for name in names]
            rate = sliced(result, [_as_tensor(v, x) for v in (x, *_leaves(self.flow), *tensors)])
        return -rate if self.adjoint else rate

    def without_held_work(self, system: System, field: TracedField, x: Tensor) -> "Equations":
        """The same equations, traced, to leave out what only the held coordinates need."""
        found: list[Any] = []
        form = flatten(self.flow, found), *(getattr(v, "shape", None) for v in found)
        key: Any = Equations, self.first, form, x.shape, field.behaviour.key, field.shapes

        def made() -> Opaque:
            slots, names = Slots(self.flow), list(field.tensors)

            def rate(x: Tensor, *values: Tensor) -> list[Tensor]:
                flow, own = slots.fill(enumerate(values[: len(found)])), values[len(found) :]
                return [
                    call_with(
                        system, dict(zip(names, own, strict=True)), self._rate, system, flow, x
                    )
                ]

            examples = [perturbed(_as_tensor(v, x)) for v in (x, *found, *field.tensors.values())]
            try:
                with TRACE_LOCK, torch.inference_mode(False), torch.no_grad():
                    return Opaque((names, trace(rate, examples, whole_pointwise=True)[0]), key)
            except UnsupportedError:
                return Opaque(None, key)

        traced = CACHE.get(system, key) if is_tracing() else CACHE.made(system, key, made, KEPT)
        return self if traced is None or traced.value is None else replace(self, traced=traced)

    def balance(
        self,
        system: System,
        x: Tensor,
        pattern: Dense,
        jacobian: Callable[..., Tensor] | None = None,
    ) -> Balance:
        """Linearise at `x`. A coordinate whose rate is zero whatever the state is pinned."""
        rate, moving = self(system, x), self.moving
        values = (jacobian or pattern.jacobian)(functools.partial(self, system), x)
        values = values.where(pattern.by_row(moving) * pattern.by_column(moving) > 0, 0.0)
        sizes = pattern.row_sums(values.abs())
        if self.adjoint:  # whose Jacobian is the transpose
            moving = moving * (pattern.column_sums(values.abs()) != 0)
        else:
            moving = moving * ((sizes != 0) | (rate != 0))
        moving = (
            moving[:1]
            if len(values) < len(moving) and moving.equal(moving[:1].expand_as(moving))
            else moving
        )
        values = values * pattern.by_row(moving) - pattern.identity(values) * pattern.by_row(
            1 - moving
        )
        own, dynamic = pattern.diagonal(values), self.dynamic * moving
        small = own.abs() + _LEAST_MASS * largest(sizes * (moving - dynamic))
        pace = largest(sizes * dynamic)
        small = small.where(small > 0, 1.0) / (_FASTER * pace).where(pace > 0, 1.0)
        mass = torch.where(moving > dynamic, small.where(own <= 0, -small), 1.0)
        return Balance(rate.where(moving > 0, 0.0), values, sizes, moving, mass)

    def _rate(self, system: System, flow: Flow, x: Tensor) -> Tensor:
        if not self.first:
            return flow.field(system, x)
        return flow.field(system, torch.cat([x.new_zeros(len(x), self.first), x], -1))[
            :, self.first :
        ]


def largest(values: Tensor) -> Tensor:
    """The largest magnitude in each row, as a column."""
    return values.abs().amax(-1, keepdim=True)


def _leaves(flow: Flow) -> list[Any]:
    found: list[Any] = []
    flatten(flow, found)
    return found


def _tensor(system: System, name: str) -> Any:
    return operator.attrgetter(name)(system)


def _as_tensor(value: Any, like: Tensor) -> Tensor:
    return value if isinstance(value, Tensor) else like.new_full((), value)
