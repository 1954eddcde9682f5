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
    """`states` has shape (times, batch, nodes); an ensemble's has the members after the times.

    A time at which the state may jump stands twice. `failed` says why any members diverged.
    `readings` are what the target is compared with, if its cost reads a function of the outputs.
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
    """Run a trial without a supervisor. The states are the true ones, free of measurement noise."""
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
