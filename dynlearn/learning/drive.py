"""How a trial acts on a state at one time: its holds, its forces, its cost and the local rule."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from dynlearn.errors import InputError
from dynlearn.rule import rule_potential
from dynlearn.solvers.flow import Flow, Inputs, Opaque
from dynlearn.solvers.matrices import DENSE, Linear
from dynlearn.systems import System
from dynlearn.systems.imperfections import physical_field
from dynlearn.systems.masses import dynamic_coordinates, masses_of
from dynlearn.systems.state import Layout


@dataclass
class Port(Inputs):
    """An input: its coordinates in x, and its values. A held position's rate is `implied`.

    A `leading` hold is known to lie on the first coordinates, in their order.
    """

    coordinates: Tensor
    value: Tensor
    implied: bool = False
    gain: Tensor | None = None
    leading: bool = False

    @property
    def played(self) -> Tensor:
        return self.value if self.gain is None else self.gain * self.value


@dataclass
class Drive(Inputs):
    """How a trial acts on a state at the present time: its inputs, its cost and the local rule.

    Get one from a `GriddedTrial`, and keep it in a flow. Inside the flow's methods, each of its
    tensors has its present value. A state `x` has the shape (batch, coordinates), or (runs, batch,
    coordinates).

    Attributes:
        t: The time.
        batch: The number of items in the batch.
        layout: The system's `Layout`.
        quadrature_weight: This point's weight in an integral over the run.
        cost_weight: Its weight in the cost, which may be taken over a window or at instants.
        in_window: One inside the target's window and zero outside; `None` without a window.
        impulsive: Whether the target is at instants. A nudge then belongs in the flow's `jump`.
        algebraic: Whether any node is algebraic.
        outputs: The coordinates that the cost reads, if the trial has a target.
        pushed: The coordinates on which a nudge acts.
    """

    layout: Layout
    batch: int
    t: Tensor
    quadrature_weight: Tensor
    cost_weight: Tensor
    in_window: Tensor | None
    impulsive: bool
    forces: list[Port]
    holds: list[Port]
    outputs: Tensor
    pushed: Tensor
    target: Tensor | None = None
    weight: Tensor | None = None
    dynamics_noise: Tensor | None = None
    measurement_noise: Tensor | None = None
    readings: Tensor | None = None  # of a device, beside which the system runs as its model
    probed: Tensor | None = None  # where those hold, if not everywhere
    _cost: Opaque | None = None
    _reads: bool = False
    _regulariser: Opaque | None = None
    _strength: Tensor | float = 1.0
    _stacking: str | None = None
    _level_from: int = 0
    _steady: bool = False
    algebraic: bool = False
    _pattern: Opaque | None = None  # of dF/dx, for an implicit scheme on a wide system
    _spacing: Tensor | float | None = None  # the weight of each instant, where those are samples

    @property
    def regularised(self) -> bool:
        return self._regulariser is not None

    @property
    def leading_holds(self) -> int:
        """How many of the first coordinates are known to be held."""
        return sum(port.coordinates.shape[-1] for port in self.holds if port.leading)

    def hold(self, x: Tensor) -> Tensor:
        """x with the held coordinates at their prescribed values."""
        return self._on_holds(x, lambda port: port.played)

    def unheld(self, x: Tensor) -> Tensor:
        """x with zero on the held coordinates, which feel no supervisor."""
        return self._on_holds(x, lambda _: x.new_zeros(()))

    def _on_holds(self, x: Tensor, values: Callable[[Port], Tensor]) -> Tensor:
        for port in sorted(self.holds, key=lambda port: port.leading):
            if port.leading:  # a trace then shows which part of the state is constant
                count = port.coordinates.shape[-1]
                x = torch.cat([values(port).expand(*x.shape[:-1], count), x[..., count:]], -1)
            else:
                x = self.put(x, port.coordinates, values(port))
        return x

    def rate(self, system: System, x: Tensor) -> Tensor:
        """dx/dt with the inputs' forces and any imperfections, at a state whose holds are set."""
        if self.readings is not None and self.probed is None:  # no state of the model is needed
            return -x if self._steady or self.algebraic else 0 * x
        if x.ndim > 2 and self._stacking:
            raise InputError(self._stacking + ".")
        dx = self.forced(physical_field(system, self.t, x.flatten(0, -2)).reshape(x.shape))
        if self.dynamics_noise is not None:
            return dx + self.dynamics_noise
        if x.ndim > 2 and x.numel() * x.shape[-1] >= self._level_from:
            # Equal runs get equal rates, or a difference in rounding would be divided by eta.
            level = torch.where((x - x[0]).abs().sum(-1, keepdim=True) == 0, dx[0], dx)
            # An implicit scheme differentiates this, and each run must keep its own Jacobian.
            return level.detach() + (dx - dx.detach()) if dx.requires_grad else level
        return dx

    def forced(self, dx: Tensor) -> Tensor:
        """dx/dt with the inputs' forces added."""
        for port in self.forces:
            dx = self.add(dx, port.coordinates, port.played)
        return dx

    def measured(self, x: Tensor) -> Tensor:
        """x as a supervisor reads it: with its measurement noise, or as a device had it."""
        if self.readings is not None:
            return self.readings if self.probed is None else self.readings.where(self.probed, x)
        return x if self.measurement_noise is None else x + self.measurement_noise

    def output(self, x: Tensor) -> Tensor:
        """The outputs' part of x."""
        return x.gather(-1, self.outputs.expand(*x.shape[:-1], -1))

    def reading(self, x: Tensor) -> Tensor:
        """What is compared with the target: the outputs, or what the cost reads from them."""
        return self._read(self.output(x))

    def _read(self, output: Tensor) -> Tensor:
        if self._cost is None or self.target is None or not self._reads:
            return output
        reading = self._cost.value.read(self.t, output)
        if self.target.shape[-1] not in (1, reading.shape[-1]):
            raise InputError(
                f"The cost reads {reading.shape[-1]} values, and the target has "
                f"{self.target.shape[-1]} channels; make them agree."
            )
        return reading

    def on_output_nodes(self, x: Tensor) -> Tensor:
        """One on every coordinate of a node that has an output, and zero elsewhere."""
        nodes, count = self.layout.nodes, self.layout.count
        outputs = self.outputs if count == 1 else self.outputs % nodes
        return self.put(x.new_zeros(len(x), nodes), outputs, x.new_ones(())).repeat(1, count)

    def cost(self, x: Tensor) -> Tensor:
        """This point's share of the trial's cost C (Eq. 2)."""
        if self._cost is None or self.target is None:
            return x.new_zeros(())
        output = self.reading(x)
        cost = self._cost.value(output, self.target.expand_as(output))
        if self.weight is not None:
            if cost.shape != output.shape and (len(cost.shape) != 1 or self.weight.shape[-1] > 1):
                raise InputError(
                    f"The cost has shape {tuple(cost.shape)}, which its weights or gaps do not "
                    "fit; return one value for each item and output, (batch, outputs)."
                )
            cost = cost.reshape(len(output), -1) * self.weight
        weight = self.cost_weight if self._spacing is None else self.cost_weight * self._spacing
        return cost.sum() * weight / self.batch

    def error(self, x: Tensor) -> Tensor:
        """dc/dx on the outputs; zero outside the target's window."""
        assert self._cost is not None and self.target is not None
        output, pull = self.output(x), None
        if self._reads:
            output, pull, *_ = torch.func.vjp(self._read, output)
        error = self._cost.value.slope(output, self.target.expand_as(output))
        if self.weight is not None:
            error = error * self.weight
        error = error if pull is None else pull(error)[0]
        error = error if self._spacing is None else error * self._spacing
        return error if self.in_window is None else error * self.in_window

    def masses(self, system: System) -> Tensor | None:
        """What turns each coordinate's rate into a force or a current; None without a mass matrix.

        A push is divided by it, and the response is multiplied by it. The rule so pairs the
        response with forces or currents, and not with their effects on light and heavy nodes. In
        time, it is relative to the lightest output's mass. An algebraic node's rate is a force
        already, and at rest masses do not count, so in those cases a push is a force as it stands.
        """
        if (mass := masses_of(system)) is None:
            return None
        whole = mass.expand(len(self.outputs), -1)
        if self._steady:
            return whole.where(whole != 0, 1.0)
        lightest = self.output(whole).amin(-1, keepdim=True)
        if not self.algebraic:
            return whole / lightest
        return whole.where(whole != 0, 1.0) / lightest.where(lightest != 0, 1.0)

    def linearised(self, system: System, field: Callable[[Tensor], Tensor], y: Tensor) -> Linear:
        """For an implicit step of a field that has the system's own wiring and masses."""
        pattern, mass = DENSE if self._pattern is None else self._pattern.value, None
        if self.algebraic:  # what stands for a held coordinate in y is a dummy
            mass = 1 - self.unheld(1 - dynamic_coordinates(system, y))
        return Linear(pattern.jacobian(field, y), mass, None, pattern)

    def rule_potential(
        self, system: System, free: Tensor, response: Tensor, mechanical: bool = True
    ) -> Tensor:
        """This point's share of the rule (Eq. 12) and the regulariser, for `Flow.rule_potential`.

        Args:
            system: The system. Its ideal model is what is differentiated.
            free: The free run's state xF.
            response: `(xC - xF) / eta`, with xC the clamped run's state.
            mechanical: The response came from a force on the velocities, so its positions are
                paired with the accelerations.
        """
        response = self.unheld(response) * (self.quadrature_weight / self.batch)
        layout = self.layout if mechanical else None
        return rule_potential(
            system, self.t, free, response, layout, self.leading_holds
        ) - self.penalty(system, free)

    def penalty(self, system: System, free: Tensor) -> Tensor | float:
        """This point's share of the regulariser's integral alone."""
        if self._regulariser is None:
            return 0.0
        return (
            self.quadrature_weight * self._strength * self._regulariser.value(system, free).mean()
        )

    @staticmethod
    def put(x: Tensor, coordinates: Tensor, values: Tensor) -> Tensor:
        """x with `values` at some coordinates."""
        shape = (*x.shape[:-1], coordinates.shape[-1])
        return x.scatter(-1, coordinates.expand(shape), values.expand(shape))

    @staticmethod
    def add(x: Tensor, coordinates: Tensor, values: Tensor) -> Tensor:
        """x with `values` added at some coordinates."""
        shape = (*x.shape[:-1], coordinates.shape[-1])
        return x.scatter_add(-1, coordinates.expand(shape), values.expand(shape))


@dataclass
class FreeFlow(Flow):
    """The flow of the free run. Its records are the states, as the drive measures them.

    Args:
        drive: The trial, from a `GriddedTrial`.
    """

    drive: Drive

    def field(self, system: System, y: Tensor) -> Tensor:
        return self.drive.rate(system, self.drive.hold(y))

    def linearised(self, system: System, y: Tensor) -> Linear:
        if (type(self).field, type(self).jacobian) == (FreeFlow.field, Flow.jacobian):
            return self.drive.linearised(system, functools.partial(self.field, system), y)
        own = self.drive.linearised(system, lambda y: y, y)  # a subclass may have other wiring
        return Linear(self.jacobian(system, y), own.mass)

    def record(self, system: System, y: Tensor) -> Tensor | None:
        return self.drive.measured(self.drive.hold(y))

    def cost(self, system: System, y: Tensor) -> Tensor:
        return self.drive.cost(self.drive.measured(self.drive.hold(y)))


class ScoredFlow(FreeFlow):
    """The free run without records. Its update is the regulariser's, if there is one."""

    @property
    def learns(self) -> bool:
        return self.drive.regularised

    def record(self, system: System, y: Tensor) -> Tensor | None:
        return None

    def rule_potential(self, system: System, y: Tensor) -> Any:
        return -self.drive.penalty(system, self.drive.measured(self.drive.hold(y)))


@dataclass
class AlongFlow(Flow):
    """Records a `method` of the drive, such as `Drive.error`, at each of some stored `states`."""

    drive: Drive
    method: Callable[[Drive, Tensor], Tensor]
    states: Any

    def record(self, system: System, y: Tensor) -> Tensor:
        return self.method(self.drive, self.states)
