"""Hardware in the loop: playing a trial on a device that stays a black box."""

import contextlib
import copy
import inspect
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from dynlearn.errors import REMEDY, DivergenceError, InputError
from dynlearn.learning.arguments import solver_or_default
from dynlearn.learning.coverage import Coverage
from dynlearn.learning.drive import Drive, FreeFlow
from dynlearn.learning.free_run import Run, readings
from dynlearn.learning.gridded import GriddedTrial
from dynlearn.learning.parts import as_record
from dynlearn.learning.refinement import refined
from dynlearn.solvers import Solver
from dynlearn.solvers.flow import Series, Slots, on_grid
from dynlearn.solvers.reference import over_time
from dynlearn.systems import Ensemble, System
from dynlearn.systems.ensemble import ENSEMBLE_SIZE
from dynlearn.trial import Hold, Trial

Rule = TypeVar("Rule")


@runtime_checkable
class Device(Protocol):
    """A physical system on the bench: any object with these three members.

    Give it to `fit`, to `measure`, or to a supervisor. Its nodes are numbered, and its parameters
    named, as in the system that is its model.

    A device that cannot read every node lists those that it can in an attribute `probes`. One that
    cannot push every node lists those in `actuators`. Each entry is a node's number or name, or for
    a further variable its place in the state.

    For each item of the batch, an update takes the supervisor's `runs`. The clamp form's target
    must last to the end of the run. An echo's runs have their own `start`, which is the system's
    state of rest.

    Attributes:
        can_hold: Whether it can prescribe a node's value, as a `Hold` and the clamp form need.
    """

    can_hold: bool

    def set_parameters(self, parameters: dict[str, np.ndarray]) -> None:
        """Take on the model's tunable parameters, which come as NumPy arrays by name."""

    def run(
        self,
        times: np.ndarray,
        start: np.ndarray,
        forces: dict[int, np.ndarray],
        holds: dict[int, np.ndarray],
    ) -> np.ndarray:
        """Run one item of a batch.

        Args:
            times: The times at which to measure. A `SteadyTrial` has one: apply the inputs, wait
                until the device has settled, and return one row.
            start: The state in which to start.
            forces: By node, the force to add at each of `times`. For a variable other than a node's
                first, the key is that variable's place in the state.
            holds: By node, the value to hold at each of `times`. The keys are as for `forces`.

        Returns:
            The measured states, of shape (times, len(start)). With `probes`, there may instead be a
            column for each of those, in their order.
        """


class StandIn:
    """The base of what takes a device's place for a while, with the same nodes to read and push."""

    def __init__(self, device: Device) -> None:
        self.can_hold = device.can_hold
        self.probes, self.actuators = (getattr(device, n, None) for n in ("probes", "actuators"))


@dataclass
class RunCount:
    """How many `runs` devices have made."""

    runs: int = 0


_COUNTS: ContextVar[tuple[RunCount, ...]] = ContextVar("counts of runs", default=())


@contextlib.contextmanager
def counting_runs() -> Iterator[RunCount]:
    """Count the runs that devices make in this block."""
    token = _COUNTS.set((*_COUNTS.get(), count := RunCount()))
    try:
        yield count
    finally:
        _COUNTS.reset(token)


def require_device(device: Any) -> None:
    if lacking := [n for n in ("set_parameters", "run", "can_hold") if not hasattr(device, n)]:
        raise InputError(
            f"The device is {device!r}, which has no {' or '.join(lacking)}; give an object like "
            "dynlearn.Device, that stands for your hardware. To train on a GPU, move the system."
        )


def on_device(supervisor: Rule, device: Device) -> Rule:
    """A copy of the supervisor that makes its runs on the device, unless it does so already."""
    require_device(device)
    name = type(supervisor).__name__
    if getattr(supervisor, "device", None) is device:
        return supervisor
    if "device" not in {*inspect.signature(type(supervisor)).parameters, *vars(supervisor)}:
        raise InputError(f"{name} takes no device, so it cannot run on one; use another rule.")
    vars(supervisor := copy.copy(supervisor))["device"] = device
    return supervisor


def observed_drive(gridded: GriddedTrial, trial: Trial, device: Device | None) -> Drive:
    """The drive for a free run: with the system's own noise, or along a run of the device.

    In the second case a flow runs the model beside the device. `Drive.measured` then gives what the
    device read, and the model's own state where it has no probe.
    """
    if device is None:
        return gridded.noisy_drive()
    played = DeviceTrial(device, gridded.system, trial, gridded.solver, gridded)
    readings, probed = played.play().nan_to_num(), played.coverage.probed
    own: Any = {"readings": Series(readings), "probed": None if probed.all() else probed}
    return replace(gridded.drive, **own)


def measure(device: Device, system: System, trial: Trial, solver: Solver | None = None) -> Run:
    """Make the free run of a trial on a device, as `simulate` does on a model.

    The states are NaN where the device has no probe.

    Args:
        device: The device.
        system: Its model, whose parameters the device is given.
        trial: What to play.
        solver: Its grid gives the times of the measurements; by default `Solver()`.
    """
    with as_record(system, getattr(trial, "record", None)):
        played = DeviceTrial(device, system, getattr(trial, "anonymous", trial), solver)
        states, gridded = played.play(), played.gridded
        cost, read = played.at_points(Drive.cost, states).sum(), readings(gridded, states)
    return Run(gridded.times, states, cost, layout=gridded.layout, readings=read)


class DeviceTrial:
    """Gives a device the system's parameters, and plays a trial on it, an item at a time.

    Args:
        device: The device.
        system: Its model.
        trial: What to play.
        solver: Its grid gives the times of the measurements; by default `Solver()`.
        gridded: The trial on its grid, if the caller has made that already.
    """

    def __init__(
        self,
        device: Device,
        system: System,
        trial: Trial,
        solver: Solver | None = None,
        gridded: GriddedTrial | None = None,
    ) -> None:
        if isinstance(system, Ensemble) or ENSEMBLE_SIZE.get() is not None:
            raise InputError("A device is one system; train an ensemble in simulation.")
        require_device(device)
        if gridded is None:
            gridded = GriddedTrial(system, trial, refined(system, trial, solver_or_default(solver)))
        self.device, self.gridded, self.coverage = device, gridded, Coverage(device, gridded)
        self._grid, drive = self.gridded._trial_grid.grid, self.gridded.drive
        if drive.holds and not device.can_hold:
            raise InputError("This device cannot hold a node; drive its inputs with a Force.")
        self._times, self._copies = self._grid.times.unique_consecutive(return_inverse=True)
        with torch.no_grad():
            self._slots, self._varying = Slots(drive), on_grid(drive, self._grid.times)
        layout = self.gridded.layout
        self._ports: dict[str, list[tuple[Tensor, Tensor]]] = {"force": [], "hold": []}
        whole = Slots(drive).fill(self._varying.items())
        holds = iter(port for port in whole.holds if not port.implied)
        forces = iter(whole.forces)
        for port in trial.inputs:
            kind, values = ("hold", holds) if isinstance(port, Hold) else ("force", forces)
            places = layout.places(port)
            self._ports[kind].append((places, next(values).played))
            self.coverage.require_actuators(places, "The trial drives")
        if drive.target is not None:
            self.coverage.require_probes(drive.outputs, "The cost reads")
        tunables = system._plain_tunables()
        device.set_parameters({n: w.numpy(force=True).copy() for n, w in tunables.items()})

    def at_points(self, method: Callable[[Drive, Tensor], Tensor], states: Tensor) -> Tensor:
        """Apply a method of the drive, such as `Drive.error`, at each point of a run."""

        def one(x: Tensor, now: dict[int, Tensor]) -> tuple[Tensor]:
            return (method(self._slots.fill(now.items()), x),)

        with torch.no_grad():
            return over_time(one, states, self._varying)[0]

    def pulses(self) -> Tensor:
        """A unit area at each instant, on both of its copies: at t = 0 one has no width."""
        area = torch.zeros_like(self._times).index_add(0, self._copies, self._grid.weights)
        marks = torch.zeros_like(area).index_fill(0, self._copies[self._grid.jumps], 1.0)
        return (marks / area)[self._copies].to(self.gridded.start)

    def play(
        self, force: Tensor | None = None, hold: Tensor | None = None, at: Tensor | None = None
    ) -> Tensor:
        """Make a run, and return the measured states, with NaN where there is no probe.

        Args:
            force: A further force on the outputs, of shape (times, batch, outputs).
            hold: Values at which to hold the outputs, in the same shape.
            at: Other places than the outputs for these two, of shape (batch or 1, places).
        """
        name = "free" if force is None and hold is None else "clamped"
        states = self._run(name, self.gridded.start, self._ports, force, hold, at=at)
        if self.gridded.steady and name == "free":
            self._require_settled(states[0])
        return states

    def _require_settled(self, x: Tensor) -> None:
        """A device that is written for runs in time would return its start, as the state at 0."""
        gridded = self.gridded
        read = (gridded.drive.unheld(torch.ones_like(x)) > 0) & self.coverage.probed
        if read.any() and x[read].equal(gridded.start[read]):
            model = gridded.solve(FreeFlow(gridded.drive), gridded.start).final
            if not model[read].allclose(x[read], 1e-3, 1e-9):
                raise InputError(
                    "The device returned its start as the steady state. When `times` has one "
                    "entry, its run() must let the device settle, and return the state at rest."
                )

    def filled(self, states: Tensor) -> Tensor:
        """A run whose unread coordinates are held or at their start, for a rule that needs none."""
        if self.coverage.probed.all():
            return states
        return self.at_points(Drive.hold, states.where(self.coverage.probed, self.gridded.start))

    def play_backward(self, start: Tensor, weights: Tensor, force: Tensor | None = None) -> Tensor:
        """Make an echo's run: `force` is played from its end, and the result is reversed again.

        Args:
            start: The state in which the run starts.
            weights: A weight for each point of the grid. Each input stays at its mean by these.
            force: The force on the outputs, of shape (times, batch, outputs).
        """

        def mean(values: Tensor) -> Tensor:
            return torch.tensordot(weights.to(values), values, 1) if values.ndim > 2 else values

        steady = {k: [(p, mean(values)) for p, values in own] for k, own in self._ports.items()}
        return self._run("echo", start, steady, force, backward=True)

    def _run(
        self,
        name: str,
        starts: Tensor,
        ports: dict[str, list[tuple[Tensor, Tensor]]],
        force: Tensor | None,
        hold: Tensor | None = None,
        backward: bool = False,
        at: Tensor | None = None,
    ) -> Tensor:
        outputs = self.gridded.drive.outputs if at is None else at
        runs, order = [], -1 if backward else 1
        forces = ports["force"] + ([] if force is None else [(outputs, force)])
        holds = ports["hold"] + ([] if hold is None else [(outputs, hold)])
        times = (self._times[-1] - self._times.flip(0) if backward else self._times).numpy()
        for item, start in enumerate(starts.numpy(force=True)):
            played = [
                {
                    place: series[::order].copy()
                    for place, series in self._by_place(own, item).items()
                }
                for own in (forces, holds)
            ]
            reading = self.device.run(times.copy(), start.copy(), *played)
            for count in _COUNTS.get():
                count.runs += 1
            states = np.full((len(times), len(start)), np.nan)
            states[:, self.coverage.probes] = found = _read(reading, states, self.coverage.probes)
            if (never := np.isnan(found).all(0)).any() and not never.all():
                raise InputError(
                    f"The device returned only NaN in column {never.argmax()}. If it has no probe "
                    "there, list the nodes that it reads in its attribute `probes`."
                )
            if (lost := ~np.isfinite(found).all(1)).any():
                time = times[int(lost.argmax())]
                if not lost[-1]:  # a run that diverges does not come back
                    raise InputError(
                        f"The device's reading at t = {time:.4g} is not finite, though later ones "
                        "are; have run() fill in a lost sample, or play the run again."
                    )
                raise DivergenceError(
                    f"The device's {name} run diverged at t = {time:.4g}; {REMEDY}."
                )
            runs.append(torch.from_numpy(states[::order].copy())[self._copies])
        return torch.stack(runs, dim=1).to(self.gridded.start)

    def _by_place(self, ports: list[tuple[Tensor, Tensor]], item: int) -> dict[int, np.ndarray]:
        """A device gets each time once: at a break, the mean that keeps the signal's area."""
        batch, weights = self.gridded.drive.batch, self._grid.weights
        total = torch.zeros_like(self._times).index_add(0, self._copies, weights)
        series: dict[int, np.ndarray] = {}
        for places, values in ports:
            places = places.expand(batch, -1)[item]
            values = values.expand(len(weights), batch, len(places))[:, item].cpu()
            for place, column in zip(places.tolist(), values.T, strict=True):
                mean = torch.zeros_like(total).index_add(0, self._copies, weights * column) / total
                series[place] = series.get(place, 0) + mean.numpy()
        return series


def _read(reading: Any, whole: np.ndarray, probes: list[int]) -> np.ndarray:
    """What a device returned at its probes, as plain real numbers."""
    shapes = [*dict.fromkeys([whole.shape, (len(whole), len(probes))])]
    wanted = "run() must return real numbers of shape (times, nodes) = "
    wanted += " or ".join(map(str, shapes))
    try:
        states = np.ma.array(reading.numpy(force=True) if isinstance(reading, Tensor) else reading)
    except (ValueError, TypeError) as error:
        raise InputError(f"The device returned rows of unequal length; {wanted}.") from error
    if states.shape not in shapes:
        raise InputError(f"The device returned shape {states.shape}; {wanted}.")
    if states.dtype.kind not in "fiub":
        raise InputError(f"The device returned values of type {states.dtype}; {wanted}.")
    states = states if states.shape[1] == len(probes) else states[:, probes]
    if np.ma.is_masked(states):
        raise InputError("Some of the device's readings are masked; fill them in, or run again.")
    return states.data.astype(np.float64)
