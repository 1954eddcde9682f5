"""The relay in one sweep back along the free run, for taps that are the grid's own points.

The few errors that are under way at a point then share its state, and the rule meets their sum.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dynlearn.learning.drive import Drive
from dynlearn.learning.gridded import GriddedTrial
from dynlearn.solvers.flow import Flow, Series, Solution
from dynlearn.solvers.plan import Plan
from dynlearn.supervisors.memories import Samples
from dynlearn.systems import System

_MOST_UNDER_WAY = 4  # each number of them is a kernel of its own


def can_sweep(gridded: GriddedTrial, memory: Samples, every: int) -> bool:
    """Whether each error reaches its last tap just as a later one starts."""
    solver, (under_way, rest) = gridded.solver, divmod(memory.count, every)
    if rest or under_way > _MOST_UNDER_WAY or solver.implicit or memory.method != solver.method:
        return False
    steps = np.diff(gridded.times.numpy()) * (memory.count / memory.horizon)
    return 1 < every <= len(steps) and np.abs(steps - 1).max() < 1e-11


def sensed(gridded: GriddedTrial, drive: Drive, memory: Samples, points: np.ndarray) -> Solution:
    """The free run at these `points` of the grid. One that stands twice counts once."""
    places = torch.from_numpy(points)
    series = {name: value for name, value in vars(drive).items() if isinstance(value, Series)}
    own = {name: Series(each.values[places], each.at_points) for name, each in series.items()}
    for name in ("quadrature_weight", "cost_weight"):
        own[name].values[1:][places.diff() == 0] = 0
    plan, flow = Plan(gridded.times[places], gridded.solver), memory.flow(replace(drive, **own))  # type: ignore[arg-type]
    run = gridded.solve(flow, gridded.start, plan=plan)
    memory.take(plan.times.numpy(), run.records)
    return run


def swept(
    gridded: GriddedTrial, memory: Samples, points: np.ndarray, every: int
) -> dict[str, Tensor]:
    """The update from the errors at the `points` that stand twice."""
    like, drive = gridded.start, gridded.drive
    places = torch.from_numpy(points[: np.flatnonzero(np.diff(points) == 0)[-1] + 2])
    plan = Plan(gridded.times[places], gridded.solver, backward=True)
    shares = Series(drive.cost_weight.values[places] * (every / drive.batch), True)  # type: ignore[index]
    flow = _SweepFlow(
        drive.unheld(torch.ones_like(like)),
        drive.outputs,
        Series(memory.records[: len(places)]),
        Series(plan.times.to(like)),
        shares,
        Series(plan.grid.weights.to(like), True),
    )
    start = torch.stack([gridded.zeros] * (memory.count // every), -3)
    return gridded.solve(flow, start, name="relay's", plan=plan).update


@dataclass
class _SweepFlow(Flow):
    """-dm/dt = J(x)' m for each error under way. At a jump, a new one displaces the oldest.

    `sensed` has the state and then the error, and `share` is that error's weight.
    """

    unheld: Tensor
    outputs: Tensor
    sensed: Any
    t: Any
    share: Any
    weight: Any

    def field(self, system: System, y: Tensor) -> Tensor:
        pull = torch.func.vjp(lambda x: system(self.t, x), self.sensed[:, : y.shape[-1]])[1]
        return -self.unheld * torch.stack([pull(m)[0] for m in y])

    def jump(self, system: System, y: Tensor) -> Tensor:
        error = self.share * self.sensed[:, y.shape[-1] :]
        new = self.unheld * Drive.put(torch.zeros_like(y[0]), self.outputs, error)
        return torch.stack([new, *y[:-1]])

    def rule_potential(self, system: System, y: Tensor) -> Tensor:
        return -(
            self.weight * sum(y[1:], y[0]) * system(self.t, self.sensed[:, : y.shape[-1]])
        ).sum()
