"""The echo supervisor: played the error backward, a reciprocal system computes its own adjoint.

With masses m, such that m_a J_ab = m_b J_ba, the adjoint is m_a q_a(T - t), where q is the response
from rest to the force e(T - s) / m on the outputs. Berneman and Hexner (arXiv:2506.20402) derive
this for linear damped networks.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dynlearn.errors import InputError
from dynlearn.learning.arguments import positive_values
from dynlearn.learning.contrast import Contrast
from dynlearn.learning.device import Device, DeviceTrial
from dynlearn.learning.drive import Drive, FreeFlow
from dynlearn.learning.gridded import GriddedTrial, Needs
from dynlearn.learning.linearisation import Linearisation
from dynlearn.learning.resolution import DEFAULT_ETA, check_eta
from dynlearn.learning.rule import local_rule
from dynlearn.learning.supervisors.supervisor import Supervisor
from dynlearn.solvers import Solver
from dynlearn.solvers.flow import Flow, Series
from dynlearn.systems import System
from dynlearn.trial import Trial

_FAR_FROM_RECIPROCAL = 0.25


class EchoSupervisor(Supervisor):
    """For reciprocal systems, with inertia or without. It reads and pushes the outputs alone.

    Args:
        eta: The size of the push; for an ensemble, one value or one for each member.
        masses: Each node's mass or capacitance, up to one factor; 1 if all are equal. By default
            they are read off the model at each update.
        keep_runs: Return the two trajectories.
        device: Make the runs on this device. The system is then only its model.
    """

    needs = Needs(push=True)
    per_member = ("eta",)
    runs = 3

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
        self.eta, self.masses, self.keep_runs = eta, masses, keep_runs
        self.device, self.takes_ensembles = device, device is None

    def contrast(self, system: System, trial: Trial, solver: Solver) -> Contrast:
        gridded = GriddedTrial(system, trial, solver, self.needs)
        if self.device is None:
            contrast = self._simulated(gridded)
            check_eta(self, gridded, contrast, lambda other: other.contrast(system, trial, solver))
        else:
            contrast = self._measured(DeviceTrial(self.device, system, trial, solver), trial)
        return contrast if self.keep_runs else replace(contrast, free=None, clamped=None)

    def _simulated(self, gridded: GriddedTrial) -> Contrast:
        run = gridded.solve(_Listening(gridded.noisy_drive()), gridded.start)
        assert run.records is not None
        free = run.records[..., 0, :, :]
        rest, force = _settled_mean(gridded, run.records).unbind(-3)
        rest = _at_rest(gridded, rest)
        eta = gridded.per_member("eta", [[[each]] for each in positive_values("eta", self.eta)])
        drive = replace(gridded.noisy_drive(2), forces=[])
        flow = _EchoFlow(drive, Series(free), force, self._masses(gridded, rest), eta)
        echo = gridded.solve(flow, torch.stack([rest, rest], -3), backward=True, name="echo")
        assert echo.records is not None
        clamped, mechanical = (
            torch.addcmul(free, eta, echo.records),
            bool(gridded.layout.velocities),
        )
        return gridded.contrast(echo.update, run.cost, free, clamped, echo.records, mechanical)

    def _measured(self, bench: DeviceTrial, trial: Trial) -> Contrast:
        gridded, (eta,) = bench.gridded, positive_values("eta", self.eta)
        free = bench.play()
        rest = _at_rest(gridded, _settled_mean(gridded, free))
        masses = self._masses(gridded, rest)
        push = -eta * bench.at_points(Drive.error, free) / gridded.drive.output(masses)
        if gridded.drive.impulsive:
            push = push * bench.pulses()[:, None, None]
        weights = _second_half(gridded)
        still, pushed = (bench.play_backward(rest, weights, force) for force in (None, push))
        clamped = free + masses * (pushed - still)
        mechanical = bool(gridded.layout.velocities)
        return local_rule(
            gridded.system, trial, free, clamped, eta, gridded.solver, mechanical=mechanical
        )

    def _masses(self, gridded: GriddedTrial, rest: Tensor) -> Tensor:
        """In the shape of a state, and one at the first output. It warns if they do not help."""
        layout, count = gridded.layout, gridded.members or 1
        small = layout.width <= Linearisation.MAX_WIDTH
        if self.masses is None and not small:
            raise InputError(
                f"Echo reads the masses off a model of at most {Linearisation.MAX_WIDTH:,} "
                "coordinates; give masses, which may be 1 if they are all equal."
            )
        given = np.ravel(1.0 if self.masses is None else self.masses)
        if len(given) not in (1, layout.nodes, layout.width):
            raise InputError(f"There are {len(given)} masses for {layout.nodes} nodes; match them.")
        masses = [np.resize(given, layout.width)] * count
        if self.masses is None or (small and gridded.is_first((Linearisation, *given))):
            model = Linearisation(gridded, rest)
            masses = [*map(model.masses, range(count))] if self.masses is None else masses
            worst = max(map(model.nonreciprocity, masses, range(count)))
            if worst > _FAR_FROM_RECIPROCAL and gridded.is_first(EchoSupervisor):
                warnings.warn(
                    f"The system is far from reciprocal ({worst:.2f}, where unrelated directions "
                    "give 1), so its echo is not its adjoint; try the relay supervisor.",
                    stacklevel=1,
                )
        found = rest.new_tensor(np.stack(masses)).view(*rest.shape[:-2], 1, -1).expand_as(rest)
        return found / gridded.drive.output(found)[..., :1]


def _second_half(gridded: GriddedTrial) -> Tensor:
    """Weights that give a mean over the second half of the run."""
    halves = gridded.times.clamp(min=gridded.duration / 2).diff() / gridded.duration
    return torch.nn.functional.pad(halves, (0, 1)) + torch.nn.functional.pad(halves, (1, 0))


def _settled_mean(gridded: GriddedTrial, run: Tensor) -> Tensor:
    """To first order, the mean state is the equilibrium under the mean inputs."""
    weights = _second_half(gridded).to(run)
    if gridded.members is None:
        return torch.tensordot(weights, run, 1)
    # Member by member, so that each gets the bits that it would get alone.
    return torch.stack([torch.tensordot(weights, own.contiguous(), 1) for own in run.unbind(1)])


def _at_rest(gridded: GriddedTrial, x: Tensor) -> Tensor:
    for velocity in gridded.layout.velocities.values():
        gridded.layout.variable(x, velocity).zero_()
    return x


class _Listening(FreeFlow):
    """The free run. It records the state, and beside it the inputs' forces."""

    def record(self, system: System, y: Tensor) -> Tensor:
        drive = self.drive
        return torch.stack([drive.measured(drive.hold(y)), drive.forced(torch.zeros_like(y))])


@dataclass
class _EchoFlow(Flow):
    """Two runs from rest under a steady `force`, of which the second is also pushed.

    They are solved from the grid's end to its start, so their own time is T - t.
    """

    drive: Drive
    free: Any
    force: Tensor
    masses: Tensor
    eta: Tensor

    def field(self, system: System, y: Tensor) -> Tensor:
        rate = self.drive.unheld(self.drive.rate(system, y) + self.force)
        return -(rate if self.drive.impulsive else self._pushed(rate))

    def jump(self, system: System, y: Tensor) -> Tensor:
        return self._pushed(y) if self.drive.impulsive else y

    def record(self, system: System, y: Tensor) -> Tensor:
        still, pushed = self.drive.measured(y)
        return (pushed - still) * (self.masses / self.eta)

    def rule_potential(self, system: System, y: Tensor) -> Tensor:
        return self.drive.rule_potential(system, self.free, self.record(system, y))

    def _pushed(self, y: Tensor) -> Tensor:
        drive = self.drive
        push = -self.eta * drive.error(self.free) / drive.output(self.masses)
        return drive.add(y, drive.pushed, torch.stack([torch.zeros_like(push), push]))
