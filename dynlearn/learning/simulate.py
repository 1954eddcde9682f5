"""The free run: inputs only, no supervisor."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from dynlearn.errors import InputError
from dynlearn.learning.arguments import AnyTrial
from dynlearn.learning.drive import Drive, FreeFlow
from dynlearn.learning.gridded import GriddedTrial
from dynlearn.solvers import Solver
from dynlearn.solvers.flow import Flow, Series
from dynlearn.systems import Ensemble, System
from dynlearn.systems.state import Layout


@dataclass
class Run:
    """A trajectory and its cost, as `simulate` and `measure` return them.

    Attributes:
        times: The points of the time grid. The state can jump at a target's instant or at an edge
            of its window, so such a time is listed twice: just before the jump and just after it.
        states: Of shape (times, batch, nodes). An ensemble's has the members after the times.
        cost: The trial's cost; for an ensemble, one for each member.
        failed: The members of an ensemble that diverged, each with the reason.
        readings: What a `Reading` cost compared with the target. With other costs it is `None`.
    """

    times: Tensor
    states: Tensor
    cost: Tensor
    failed: dict[int, str] = field(default_factory=dict)
    layout: Layout | None = field(default=None, repr=False, kw_only=True)
    readings: Tensor | None = field(default=None, repr=False, kw_only=True)

    def at(self, time: float) -> Tensor:
        """The state at the point of the grid nearest to `time`."""
        return self.states[int(torch.argmin((self.times - time).abs()))]

    def variable(self, name: str) -> Tensor:
        """The part of `states` that is one variable of every node."""
        if self.layout is None:
            raise InputError("This run does not know its variables; make it with layout=...")
        return self.layout.variable(self.states, name)


def simulate(system: System | Ensemble, trial: AnyTrial, solver: Solver | None = None) -> Run:
    """Make the free run of a trial: with its inputs, and without a supervisor.

    The states are the true ones, without measurement noise.

    Args:
        system: A system or an ensemble.
        trial: What to play. An ensemble takes one trial, or a list with one for each member.
        solver: How the run is integrated; by default `Solver()`.
    """
    gridded = GriddedTrial(system, trial, solver)
    solution = gridded.solve(FreeFlow(gridded.noisy_drive(measured=False)), gridded.start)
    assert solution.records is not None
    states = solution.records
    extra: dict[str, Any] = {"layout": gridded.layout, "readings": readings(gridded, states)}
    return Run(gridded.times, states, solution.cost, gridded.failed, **extra)


@dataclass
class _Reading(Flow):
    drive: Drive
    states: Any

    def record(self, system: System, y: Tensor) -> Tensor:
        return self.drive.reading(self.states)


def readings(gridded: GriddedTrial, states: Tensor) -> Tensor | None:
    if not gridded.drive._reads:
        return None
    return gridded.solve(_Reading(gridded.drive, Series(states)), gridded.zeros).records
