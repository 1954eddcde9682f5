"""Where a trial needs a root of the field: at a steady state, and on algebraic nodes."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from dynlearn.errors import InputError
from dynlearn.learning.drive import FreeFlow
from dynlearn.solvers import Solver
from dynlearn.solvers.flow import Flow, Slots, on_grid
from dynlearn.solvers.steady import Equations, Settling, Sliced, unheld_rates
from dynlearn.systems import System
from dynlearn.systems.masses import dynamic_coordinates

Gridded = Any  # a GriddedTrial, whose module imports this one


def suited_solver(solver: Solver, steady: bool, algebraic: bool) -> Solver:
    """The solver that makes the runs. A steady trial has no steps, and only ros2 takes M = 0."""
    if steady:
        return Solver("euler", 1.0, solver.fused, threads=solver.threads)
    if not algebraic or solver.method == "ros2":
        return solver
    if solver.method != "rk4":  # which is the default
        raise InputError(
            f"The system has algebraic nodes, whose mass is zero, and {solver.method} cannot "
            'integrate those; use Solver("ros2").'
        )
    return dataclasses.replace(solver, method="ros2")


def at_rest(gridded: Gridded, flow: Flow, start: Any, backward: bool) -> tuple[Flow, Any]:
    """The flow standing still, and the state in which it has come to rest."""
    flow = at_start(gridded, flow)
    if flow.moves:
        if not isinstance(start, Tensor) or start.shape != gridded.start.shape:
            raise InputError(
                "On a SteadyTrial, a flow's state must be one state of the system for each item. "
                "Solve stacked runs in turn, or use a supervisor that does."
            )
        settling = _settling(gridded, flow, backward, only_algebraic=False)
        start = settling.from_start(start) if start is gridded.start else settling.nearby(start)
    first = gridded.drive.leading_holds if flow.learns and isinstance(start, Tensor) else 0
    return _Still(
        flow, Sliced.of(_potential, first, gridded.system, gridded._field, flow, start)
    ), start


def at_start(gridded: Gridded, flow: Flow) -> Any:
    """A copy of the flow, in which each input has its value at the grid's first time."""
    return Slots(flow).fill(
        (k, values[0]) for k, values in on_grid(flow, gridded.times[:1]).items()
    )


def consistent_start(gridded: Gridded, start: Tensor) -> Tensor:
    """The start, with each algebraic coordinate at the value that the others give it."""
    settling = _settling(
        gridded, at_start(gridded, FreeFlow(gridded.drive)), False, only_algebraic=True
    )
    return settling.from_start(start, stable=False)


def _settling(gridded: Gridded, flow: Flow, backward: bool, only_algebraic: bool) -> Settling:
    system, like = gridded.system, gridded.zeros
    drive = getattr(flow, "drive", gridded.drive)
    rows = max((len(port.coordinates) for port in drive.holds), default=1)
    moving, first = drive.unheld(torch.ones_like(like[:rows])), drive.leading_holds
    dynamic = dynamic_coordinates(system, moving[:1])
    moving = moving * (1 - dynamic) if only_algebraic else moving
    parts = (each[:, first:].contiguous() for each in (moving, dynamic))
    rates = Sliced.of(unheld_rates, first, system, gridded._field, flow, like[:, first:])
    equations = Equations(flow, rates, first, *parts, backward)  # type: ignore[call-arg, arg-type]
    return Settling(system, gridded._field, gridded.solver, equations, gridded.likely)


@dataclass
class _Still(Flow):
    """A flow without its field, for a state that has settled."""

    flow: Flow
    potential: Sliced

    @property
    def learns(self) -> bool:
        return self.flow.learns

    def record(self, system: System, y: Tensor) -> Tensor | None:
        return self.flow.record(system, y)

    def cost(self, system: System, y: Tensor) -> Tensor | None:
        return self.flow.cost(system, y)

    def rule_potential(self, system: System, y: Tensor) -> Tensor:
        return self.potential(system, self.flow, y)


def _potential(first: int, system: System, flow: Flow, y: Tensor) -> Tensor:
    return flow.rule_potential(system, y)
