"""The gradient supervisor: the clamped run that makes the local rule exact, from the adjoint."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from dynlearn.errors import require_positive
from dynlearn.learning.adjoint import StepAdjoint
from dynlearn.learning.contrast import Contrast
from dynlearn.learning.device import Device, observed_drive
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

    def linearised(self, system: System, y: Tensor) -> Any:
        return self.drive.linearised(system, functools.partial(self.field, system), y)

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

    It clamps every node at `xF - eta r`, where xF is the free run (Eq. 14 of the paper). Its update
    is `-dC/dw` of the cost as the solver computes it, to rounding, since r is the adjoint of the
    solver's own steps. An adaptive method has no steps of that kind. There r follows Eq. 13, and
    the update is right to second order in `dt`. On a steady trial r is that equation's own steady
    state, which is implicit differentiation.

    It is not causal, since the adjoint runs backward in time. It refuses a run that crosses a jump
    in the field, where there is no gradient to follow.

    Args:
        eta: Scales the clamped run that is returned. The update does not depend on it.
        keep_runs: Return the two trajectories.
        device: Make the free run on this device, and take the model's adjoint along it. That is
            physics-aware training (Wright et al., Nature 2022). Only the outputs need probes.
    """

    needs = Needs(jacobian=True, steps=True)
    runs = 1
    _part_elements = math.inf
    _biased = True
    _why_reset = "its adjoint runs backward from the end of a trial"

    def __init__(
        self, eta: float = 1e-3, keep_runs: bool = True, device: Device | None = None
    ) -> None:
        require_positive("eta", eta)
        self.eta, self.keep_runs, self.device = eta, keep_runs, device

    def contrast(self, system: System, trial: Trial, solver: Solver) -> Contrast:
        gridded = GriddedTrial(system, trial, solver, self.needs)
        drive = observed_drive(gridded, trial, self.device)
        run: Any = gridded.solve(FreeFlow(drive), gridded.start)
        free, records = run.records, self.keep_runs or gridded.learns_outside_field
        if self.needs.steps and not solver.adaptive and not gridded.steady:
            adjoint = StepAdjoint(gridded, free)
            (update, r), inputs = adjoint.solve(records), adjoint.through_inputs
        else:
            flow = self._adjoint(gridded, Series(free), records)
            found = gridded.solve(flow, gridded.zeros, backward=True, name="clamped (adjoint)")
            update, r, inputs = found.update, found.records, None
        clamped = free - self.eta * r if self.keep_runs else None  # type: ignore[operator]
        response = -r if gridded.learns_outside_field else None  # type: ignore[operator]
        contrast = gridded.contrast(
            update, run.cost, free, clamped, response, False, self._biased, through_inputs=inputs
        )
        contrast.free = free if self.keep_runs else None
        return contrast

    def _adjoint(self, gridded: GriddedTrial, free: Series, records: bool) -> AdjointFlow:
        return AdjointFlow(gridded.drive, free, records)


class UnbiasedGradient(GradientSupervisor):
    """-dC/dw to measure alignment against: without the bias that a device adds to its updates."""

    _part_elements = math.inf
    _biased = False
