"""The free run: inputs only, no supervisor."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from dynlearn.errors import InputError
from dynlearn.learning.arguments import AnyTrial
from dynlearn.learning.drive import FreeFlow
from dynlearn.learning.gridded import GriddedTrial
from dynlearn.solvers import Solver
from dynlearn.systems import Ensemble, System
from dynlearn.systems.state import Layout


@dataclass
class Run:
    """`states` has shape (times, batch, nodes); an ensemble's has the members after the times.

    A time at which the state may jump stands twice. `failed` says why any members diverged.
    """

    times: Tensor
    states: Tensor
    cost: Tensor
    failed: dict[int, str] = field(default_factory=dict)
    layout: Layout | None = field(default=None, repr=False, kw_only=True)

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
    return Run(
        gridded.times, solution.records, solution.cost, gridded.failed, layout=gridded.layout
    )
