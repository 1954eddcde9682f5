"""The gradient supervisor: the clamped run that makes the local rule exact, from the adjoint."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from dynlearn.errors import require_positive
from dynlearn.learning.contrast import Contrast
from dynlearn.learning.drive import Drive, FreeFlow
from dynlearn.learning.gridded import GriddedTrial, Needs
from dynlearn.learning.supervisor import Supervisor
from dynlearn.solvers import Solver
from dynlearn.solvers.flow import Flow, Series
from dynlearn.systems import System
from dynlearn.trial import Trial


@dataclass
class AdjointFlow(Flow):
    """-dr/dt = J' r + dc/dx, from r(T) = 0, along the `free` run, with J = dF/dx: r of Eq. 13."""

    drive: Drive
    free: Any
    records: bool

    def feedback(self, system: System, r: Tensor) -> Tensor:
        """J' r."""
        return torch.func.vjp(lambda x: system(self.drive.t, x), self.free)[1](r)[0]

    def field(self, system: System, y: Tensor) -> Tensor:
        rate = self.feedback(system, y)
        return -self.drive.unheld(rate if self.drive.impulsive else self._with_error(rate))

    def jump(self, system: System, y: Tensor) -> Tensor:
        return self._with_error(y) if self.drive.impulsive else y

    def record(self, system: System, y: Tensor) -> Tensor | None:
        return y if self.records else None

    def rule_potential(self, system: System, y: Tensor) -> Tensor:
        return self.drive.rule_potential(system, self.free, -y, mechanical=False)

    def _with_error(self, r: Tensor) -> Tensor:
        return self.drive.add(r, self.drive.outputs, self.drive.error(self.free))


class GradientSupervisor(Supervisor):
    """The exact gradient, from the adjoint r: the standard by which other rules are measured.

    It clamps every node at `xF - eta r`, where xF is the free run (Eq. 14 of the paper). The local
    rule then gives `-dC/dw`, to second order in `dt`, also under rk4. It is not causal, since the
    adjoint runs backward in time.

    Args:
        eta: Scales the clamped run that is returned. The update does not depend on it.
        keep_runs: Return the two trajectories.
    """

    needs = Needs(jacobian=True)
    _part_elements = math.inf
    _biased = True
    _why_reset = "its adjoint runs backward from the end of a trial"

    def __init__(self, eta: float = 1e-3, keep_runs: bool = True) -> None:
        require_positive("eta", eta)
        self.eta, self.keep_runs = eta, keep_runs

    def contrast(self, system: System, trial: Trial, solver: Solver) -> Contrast:
        gridded = GriddedTrial(system, trial, solver, self.needs)
        run = gridded.solve(FreeFlow(gridded.noisy_drive()), gridded.start)
        outside = gridded.learns_outside_field
        assert run.records is not None
        flow = self._adjoint(gridded, Series(run.records), self.keep_runs or outside)
        adjoint = gridded.solve(flow, gridded.zeros, backward=True, name="clamped (adjoint)")
        r, free = adjoint.records, run.records
        clamped = free - self.eta * r if self.keep_runs else None  # type: ignore[operator]
        response = -r if outside else None  # type: ignore[operator]
        contrast = gridded.contrast(
            adjoint.update, run.cost, free, clamped, response, mechanical=False, biased=self._biased
        )
        contrast.free = free if self.keep_runs else None
        return contrast

    def _adjoint(self, gridded: GriddedTrial, free: Series, records: bool) -> AdjointFlow:
        return AdjointFlow(gridded.drive, free, records)


class UnbiasedGradient(GradientSupervisor):
    """-dC/dw to measure alignment against: without the bias that a device adds to its updates."""

    _part_elements = math.inf
    _biased = False
