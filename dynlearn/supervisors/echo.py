"""The echo supervisor: played the error backward, a reciprocal system computes its own adjoint.

With masses m, such that m_a J_ab = m_b J_ba, the adjoint is m_a q_a(T - t), where q is the response
from rest to the force e(T - s) / m on the outputs. Berneman and Hexner (arXiv:2506.20402) derive
this for linear damped networks.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dynlearn.errors import InputError
from dynlearn.learning.arguments import one_eta, positive_values
from dynlearn.learning.contrast import Contrast
from dynlearn.learning.device import Device, DeviceTrial
from dynlearn.learning.drive import Drive, FreeFlow
from dynlearn.learning.gridded import GriddedTrial, Needs
from dynlearn.learning.linearisation import Linearisation
from dynlearn.learning.local_rule import local_rule
from dynlearn.learning.supervisor import Supervisor
from dynlearn.solvers import Solver
from dynlearn.solvers.flow import Flow, Series
from dynlearn.supervisors.push_size import DEFAULT_ETA, check_eta
from dynlearn.systems import System
from dynlearn.trial import Trial

_FAR_FROM_RECIPROCAL = 0.25


class EchoSupervisor(Supervisor):
    """Plays the error backward in time into a reciprocal system, with inertia or without.

    It reads and pushes only the outputs.

    Args:
        eta: The size of the push, 1e-3 by default.
        masses: Each node's mass or capacitance, up to one factor; 1 if all are equal. By default
            they are read off the model at each update, and the model may then have at most 1,000
            coordinates.
        keep_runs: Return the two trajectories.
        device: Make the runs on this device. The system is then only its model.
    """

    needs = Needs(push=True, time=True, rates=True)
    runs = 3
    _part_elements = math.inf
    _why_reset = "it plays a trial's error back from the end to the start"

    def __init__(
        self,
        eta: float | Sequence[float] = DEFAULT_ETA,
        masses: float | Sequence[float] | None = None,
        keep_runs: bool = True,
        device: Device | None = None,
    ) -> None:
        if len(positive_values("eta", eta)) > 1 and device is not None:
            raise InputError("A device is one system; give it one eta.")
        masses = None if masses is None else np.asarray(masses, float).ravel().tolist()
        if masses is not None and not (np.isfinite(masses).all() and all(masses)):
            raise InputError("A mass is zero or not finite; give one number, or one for each node.")
        self.eta, self.masses, self.keep_runs, self.device = eta, masses, keep_runs, device

    def contrast(self, system: System, trial: Trial, solver: Solver) -> Contrast:
        gridded = GriddedTrial(system, trial, solver, self.needs)
        if self.device is None:
            contrast = self._simulated(gridded)
            check_eta(self, gridded, contrast, lambda other: other.contrast(system, trial, solver))
        else:
            contrast = self._measured(DeviceTrial(self.device, system, trial, solver), trial)
        return contrast if self.keep_runs else replace(contrast, free=None, clamped=None)

    def _simulated(self, gridded: GriddedTrial) -> Contrast:
        # 1. Run free, and note the error.
        run: Any = gridded.solve(_RecordedFreeFlow(gridded.noisy_drive()), gridded.start)
        free, eta = run.records[:, 0], one_eta(self.eta)
        # 2. Bring the system to rest, under the mean of its inputs.
        mean = _settled_mean(gridded, run.records)
        rest, force = _at_rest(gridded, mean[0]), mean[1] if gridded.drive.forces else gridded.zeros
        # 3. Play the error backward. The response to it is the adjoint.
        drive, masses = replace(gridded.noisy_drive(2), forces=[]), self._masses(gridded, rest)
        flow = _EchoFlow(drive, Series(run.records), force, masses, eta)
        echo: Any = gridded.solve(flow, torch.stack([rest, rest]), backward=True, name="echo")
        clamped, mechanical = free + eta * echo.records, bool(gridded.layout.velocities)
        return gridded.contrast(echo.update, run.cost, free, clamped, echo.records, mechanical)

    def _measured(self, played: DeviceTrial, trial: Trial) -> Contrast:
        played.coverage.require_responses("echo")
        gridded, eta, free = played.gridded, one_eta(self.eta), played.filled(played.play())
        rest = _at_rest(gridded, _settled_mean(gridded, free))
        masses = self._masses(gridded, rest)
        push = -eta * played.at_points(Drive.error, free) / gridded.drive.output(masses)
        if gridded.drive.impulsive:
            push = push * played.pulses()[:, None, None]
        weights = _second_half(gridded)
        still, pushed = (played.play_backward(rest, weights, force) for force in (None, push))
        mechanical = bool(gridded.layout.velocities)
        if mechanical and (declared := gridded.drive.masses(gridded.system)) is not None:
            masses = masses / declared  # by which the rule weights the response again
        clamped = free + masses * (pushed - still).nan_to_num()
        return local_rule(
            gridded.system, trial, free, clamped, eta, gridded.solver, mechanical=mechanical
        )

    def _masses(self, gridded: GriddedTrial, rest: Tensor) -> Tensor:
        """The masses in the shape of a state, and one at the first output."""
        layout, far = gridded.layout, 0.0
        small = layout.width <= Linearisation.MAX_WIDTH
        if self.masses is not None:
            if len(self.masses) not in (1, layout.nodes, layout.width):
                count = len(self.masses)
                raise InputError(f"There are {count} masses for {layout.nodes} nodes; match them.")
            masses = np.resize(self.masses, layout.width)
            if small and gridded.is_first((Linearisation, *self.masses)):
                far = Linearisation(gridded, rest).nonreciprocity(masses)
        elif not small:
            raise InputError(
                f"Echo reads the masses off a model of at most {Linearisation.MAX_WIDTH:,} "
                "coordinates; give masses, which may be 1 if they are all equal."
            )
        elif gridded.likely(Linearisation.is_symmetric(gridded, rest)):
            return torch.ones_like(rest)
        else:
            masses, far = Linearisation(gridded, rest).fit()
        if far > _FAR_FROM_RECIPROCAL and gridded.is_first(EchoSupervisor):
            warnings.warn(
                f"The system is far from reciprocal ({far:.2f}, where unrelated directions give 1),"
                " so its echo is not its adjoint; try the relay supervisor.",
                stacklevel=1,
            )
        whole = rest.new_tensor(masses).expand_as(rest)
        return whole / gridded.drive.output(whole)[:, :1]


def _second_half(gridded: GriddedTrial) -> Tensor:
    """Weights that give a mean over the second half of the run."""
    halves = gridded.times.clamp(min=gridded.duration / 2).diff() / gridded.duration
    return torch.nn.functional.pad(halves, (0, 1)) + torch.nn.functional.pad(halves, (1, 0))


def _settled_mean(gridded: GriddedTrial, run: Tensor) -> Tensor:
    """To first order, the mean state is the equilibrium under the mean inputs."""
    first = max(0, int(gridded.times.numpy().searchsorted(gridded.duration / 2)) - 1)
    weights = _second_half(gridded)[first:, None].to(run)
    return (weights * run[first:].flatten(1)).sum(0).view(run.shape[1:])


def _at_rest(gridded: GriddedTrial, x: Tensor) -> Tensor:
    """x without its velocities."""
    layout = gridded.layout
    moving = x.new_tensor([k in layout.velocities.values() for k in range(layout.count)])
    return x * (1 - moving).repeat_interleave(layout.nodes)


class _RecordedFreeFlow(FreeFlow):
    """The free run. It records the state, and beside it the inputs' forces if there are any."""

    def record(self, system: System, y: Tensor) -> Tensor:
        drive = self.drive
        forces = [drive.forced(torch.zeros_like(y))] if drive.forces else []
        return torch.stack([drive.measured(drive.hold(y)), *forces])


@dataclass
class _EchoFlow(Flow):
    """Two runs from rest under a steady `force`, of which the second is also pushed.

    They are solved from the grid's end to its start, so their own time is T - t. `free_run`
    is the record of the free run.
    """

    drive: Drive
    free_run: Any
    force: Tensor
    masses: Tensor
    eta: Any

    def field(self, system: System, y: Tensor) -> Tensor:
        rate = self.drive.unheld(self.drive.rate(system, y) + self.force)
        return -(rate if self.drive.impulsive else self._pushed(rate))

    def jump(self, system: System, y: Tensor) -> Tensor:
        return self._pushed(y) if self.drive.impulsive else y

    def record(self, system: System, y: Tensor) -> Tensor:
        still, pushed = self.drive.measured(y)
        return (pushed - still) * (self.masses / self.eta)

    def rule_potential(self, system: System, y: Tensor) -> Tensor:
        return self.drive.rule_potential(system, self.free_run[0], self.record(system, y))

    def _pushed(self, y: Tensor) -> Tensor:
        drive = self.drive
        push = -self.eta * drive.error(self.free_run[0]) / drive.output(self.masses)
        return drive.add(y, drive.pushed, torch.stack([torch.zeros_like(push), push]))
