"""The echo supervisor: played the error backward, a reciprocal system computes its own adjoint.

With masses m, such that m_a J_ab = m_b J_ba, the adjoint is m_a q_a(T - t), where q is the response
from rest to the force e(T - s) / m on the outputs. Berneman and Hexner (arXiv:2506.20402) derive
this for linear damped networks.
"""

import functools
import warnings
from collections.abc import Callable, Sequence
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
from dynlearn.learning.local_rule import local_rule
from dynlearn.learning.supervisor import Supervisor
from dynlearn.solvers import Solver
from dynlearn.solvers.flow import Flow, Series
from dynlearn.supervisors.push_size import DEFAULT_ETA, check_eta
from dynlearn.systems import System
from dynlearn.trial import Trial

_FAR_FROM_RECIPROCAL = 0.25
_Once = Callable[[Any], bool]


class EchoSupervisor(Supervisor):
    """Plays the error backward in time into a reciprocal system, with inertia or without.

    It reads and pushes only the outputs.

    Args:
        eta: The size of the push, 1e-3 by default. An ensemble may have one for each member.
        masses: Each node's mass or capacitance, up to one factor; 1 if all are equal. By default
            they are read off the model at each update, and the model may then have at most 1,000
            coordinates.
        keep_runs: Return the two trajectories.
        device: Make the runs on this device. The system is then only its model.
    """

    needs = Needs(push=True)
    per_member = ("eta",)
    runs = 3
    replayable = True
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
        self.eta, self.masses, self.keep_runs = eta, masses, keep_runs
        self.device, self.takes_ensembles = device, device is None

    def contrast(self, system: System, trial: Trial, solver: Solver) -> Contrast:
        gridded = GriddedTrial(system, trial, solver, self.needs)
        if self.device is None:
            return self._simulated(gridded, lambda other: other.contrast(system, trial, solver))
        contrast = self._measured(DeviceTrial(self.device, system, trial, solver), trial)
        return contrast if self.keep_runs else replace(contrast, free=None, clamped=None)

    def _simulated(self, gridded: GriddedTrial, again: Callable[[Any], Contrast]) -> Contrast:
        run = gridded.solve(_Listening(gridded.noisy_drive()), gridded.start)
        assert run.records is not None
        free, mean = run.records[..., 0, :, :], _settled_mean(gridded, run.records)
        both = _at_rest(gridded, mean[..., :1, :, :], runs=2)
        force = gridded.contiguous(mean[..., 1, :, :]) if gridded.drive.forces else gridded.zeros
        eta = gridded.per_member("eta", [[[each]] for each in positive_values("eta", self.eta)])
        drive = replace(gridded.noisy_drive(2), forces=[])
        masses = self._masses(gridded, both[..., 0, :, :])
        flow = _EchoFlow(drive, Series(run.records), force, masses, eta)
        echo = gridded.solve(flow, both, backward=True, name="echo")
        response, mechanical = echo.records, bool(gridded.layout.velocities)
        assert response is not None
        clamped = gridded.computed(torch.addcmul, free, eta, response) if self.keep_runs else None
        contrast = gridded.contrast(echo.update, run.cost, free, clamped, response, mechanical)
        check_eta(
            self, gridded, contrast, again, lambda: torch.stack([free, free + eta * response], -3)
        )
        return contrast if self.keep_runs else replace(contrast, free=None)

    def _measured(self, bench: DeviceTrial, trial: Trial) -> Contrast:
        gridded, (eta,) = bench.gridded, positive_values("eta", self.eta)
        free = bench.play()
        rest = _at_rest(gridded, _settled_mean(gridded, free))[0]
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
        first = gridded.drive.outputs[..., :1].reshape(count, -1, 1).numpy(force=True)
        if self.masses is None:
            model = Linearisation(gridded, rest)
            read = functools.partial(_read_masses, model, first, gridded.once)
            return gridded.computed(read, rest)
        masses = np.resize(given, layout.width)
        if small and gridded.is_first((Linearisation, *given)):
            model = Linearisation(gridded, rest)
            _warn_if_far(max(model.nonreciprocity(masses, k) for k in range(count)), gridded.once)
        return gridded.constant(_relative([masses] * count, first, rest))


def _read_masses(
    model: Linearisation, first: np.ndarray, once: _Once, like: Tensor, out: Tensor | None = None
) -> Tensor:
    if out is not None:
        model.read()
    masses, left = zip(*map(model.fit, range(len(first))), strict=True)
    _warn_if_far(max(left), once)
    return _relative(masses, first, like, out)


def _relative(
    masses: Sequence[np.ndarray], first: np.ndarray, like: Tensor, out: Tensor | None = None
) -> Tensor:
    """Each member's masses, over the one at the `first` output of each item."""
    found = torch.empty(like.shape, dtype=like.dtype) if out is None else out
    rows = found.numpy().reshape(len(first), *like.shape[-2:])
    for member, own in enumerate(masses):
        rows[member] = own / own[first[member]]
    return found if out is not None else found.to(like.device)


def _warn_if_far(nonreciprocity: float, once: _Once) -> None:
    if nonreciprocity > _FAR_FROM_RECIPROCAL and once(EchoSupervisor):
        warnings.warn(
            f"The system is far from reciprocal ({nonreciprocity:.2f}, where unrelated directions "
            "give 1), so its echo is not its adjoint; try the relay supervisor.",
            stacklevel=1,
        )


def _second_half(gridded: GriddedTrial) -> Tensor:
    """Weights that give a mean over the second half of the run."""
    halves = gridded.times.clamp(min=gridded.duration / 2).diff() / gridded.duration
    return torch.nn.functional.pad(halves, (0, 1)) + torch.nn.functional.pad(halves, (1, 0))


def _settled_mean(gridded: GriddedTrial, run: Tensor) -> Tensor:
    """To first order, the mean state is the equilibrium under the mean inputs."""
    weights = _second_half(gridded).to(run)
    half = int(weights.nonzero()[0])
    rows = run[half:].flatten(2 if gridded.members else 1)
    product = _by_member if gridded.members else torch.mm
    return gridded.computed(product, gridded.constant(weights[None, half:]), rows).view(
        run.shape[1:]
    )


def _by_member(weights: Tensor, rows: Tensor, out: Tensor | None = None) -> Tensor:
    """One at a time, so that each gets the bits that it would get alone."""
    return torch.stack([weights @ own.contiguous() for own in rows.unbind(1)], out=out)


def _at_rest(gridded: GriddedTrial, x: Tensor, runs: int = 1) -> Tensor:
    """x without its velocities, for each of some runs."""
    positions = x.new_ones(runs, 1, x.shape[-1])
    for velocity in gridded.layout.velocities.values():
        gridded.layout.variable(positions, velocity).zero_()
    return gridded.contiguous(gridded.computed(torch.mul, x, gridded.constant(positions)))


class _Listening(FreeFlow):
    """The free run. It records the state, and beside it the inputs' forces if there are any."""

    def record(self, system: System, y: Tensor) -> Tensor:
        drive = self.drive
        forces = [drive.forced(torch.zeros_like(y))] if drive.forces else []
        return torch.stack([drive.measured(drive.hold(y)), *forces])


@dataclass
class _EchoFlow(Flow):
    """Two runs from rest under a steady `force`, of which the second is also pushed.

    They are solved from the grid's end to its start, so their own time is T - t. `heard` is
    the record of the free run.
    """

    drive: Drive
    heard: Any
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
        return self.drive.rule_potential(system, self.heard[0], self.record(system, y))

    def _pushed(self, y: Tensor) -> Tensor:
        drive = self.drive
        push = -self.eta * drive.error(self.heard[0]) / drive.output(self.masses)
        return drive.add(y, drive.pushed, torch.stack([torch.zeros_like(push), push]))
