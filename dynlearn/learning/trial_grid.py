"""Putting a trial on a solver's grid: its times, its start and its signals as tensors."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dynlearn._cache import CACHE
from dynlearn.compiler.products import ROWS_ALIKE
from dynlearn.learning.drive import Drive, Port
from dynlearn.learning.timing import timing
from dynlearn.readouts import Reading
from dynlearn.signals import Pulse, Sampled, SignalLike, corners, extent, is_fixed, sample, slope
from dynlearn.solvers import Solver
from dynlearn.solvers.flow import FunctionOfTime, Series
from dynlearn.solvers.grid import Grid
from dynlearn.systems import System
from dynlearn.systems.masses import has_algebraic_nodes
from dynlearn.systems.state import Layout
from dynlearn.systems.system import reference_tensor
from dynlearn.trial import KEPT, Force, Hold, Kick, Target, Trial, require_unheld, start_parts

_GRIDS = 32
_NONE: Any = None


class GriddedSignal(NamedTuple):
    """`value` is made of the signal at this `place` in `Trial.signals`; with a `step`, its rate."""

    place: int
    step: float
    value: Tensor | FunctionOfTime


class TrialGrid:
    """A trial as a `Drive` on a `Grid`. `like` has the dtype and the device to compute on.

    It refers to neither the trial nor the system, so that it can be kept for as long as they live.
    `changing` are the signals that must be sampled anew for each run, and `learning` the constants
    that autograd follows.
    """

    def __init__(
        self,
        trial: Trial,
        layout: Layout,
        like: Tensor,
        solver: Solver,
        layers: bool,
        algebraic: bool,
    ) -> None:
        self.layout, self.like, self.batch, target = layout, like, trial.batch, trial.target
        duration, breaks, turns = asked = timing(trial, solver.dt)
        window, impulsive = (target.window, bool(target.times)) if target else (None, False)
        self.layers = layers
        steps = solver.dt, np.frombuffer(breaks), solver.first_dt, solver.growth, layers
        key: Any = asked, solver.dt, solver.first_dt, solver.growth, layers, algebraic
        self.grid = CACHE.made(
            Grid, key, lambda: Grid.build(duration, *steps, np.frombuffer(turns), algebraic), _GRIDS
        )
        waits = impulsive or (window and window[0] > 0)
        self.first_scored = self.grid.jumps[0] if waits and self.grid.jumps else 0  # a point
        self._step = 1e-3 * min(solver.first_dt or solver.dt, duration or 1.0)
        self.functions: dict[str, FunctionOfTime] = {}
        self.signals: list[GriddedSignal] = []
        self.kicked: list[Tensor] = []
        self.changing: list[SignalLike] = []
        self.given_start, self.inputs = trial.start, [port.signal for port in trial.inputs]
        self.learned_start = [value for value in start_parts(trial.start) if value.requires_grad]
        self.learning = list(self.learned_start)
        self.first_values: dict[Any, Tensor] = {}  # of the tunables behind `learning`
        self.aims_at_velocity, self.outer = False, dict(trial._outer)
        self.start = self.present_start()
        self.zeros = torch.zeros_like(self.start)
        key = window, impulsive, like.dtype, like.device
        clock = CACHE.made(self.grid, key, lambda: self._clock(window, impulsive), _GRIDS)
        ports = self._inputs(trial.inputs, trial._leading)
        self.drive = Drive(layout, trial.batch, *clock, impulsive, *ports, _NONE, _NONE)  # type: ignore[call-arg]
        self.drive._steady, self.drive.algebraic = trial.steady, algebraic
        self.drive._level_from = ROWS_ALIKE if solver.fused else 0
        if target is not None:
            self._add_target(target, trial.inputs)

    @staticmethod
    def of(trial: Trial, system: System, solver: Solver, pushes: bool = False) -> "TrialGrid":
        """The trial's grid for this system and solver, which is made only once.

        `pushes` says that a run will be pushed at the target's instants, if it has any.
        """
        like, layout = reference_tensor(system), Layout.of(system)
        layers = pushes and solver.implicit and bool(trial.target and trial.target.times)
        algebraic = has_algebraic_nodes(system)
        steps = solver.dt, solver.first_dt, solver.growth, solver.fused, layers, algebraic
        key = steps, timing(trial, solver.dt), layout, like.dtype, like.device
        if (found := CACHE.get(trial, key)) is None:
            with torch.inference_mode(False), torch.no_grad():
                found = TrialGrid(trial, layout, like.new_zeros(()), solver, layers, algebraic)
            CACHE.put(trial, key, found, KEPT, found.nbytes)
        return found

    @property
    def nbytes(self) -> int:
        """Roughly its size, with a table of each signal at four stages of each step."""
        width = sum(function.form[1].numel() for function in self.functions.values())
        return 2 * self.start.nbytes + 32 * self.grid.points * (width + 1)

    @property
    def coordinates(self) -> list[Tensor]:
        """The places in the state on which the inputs and the target act."""
        drive = self.drive
        ports = [port.coordinates for port in (*drive.forces, *drive.holds)]
        return ports if drive.target is None else [*ports, drive.outputs, drive.pushed]

    def present_start(self) -> Tensor:
        whole = self.layout.start(self.given_start).expand(self.batch, -1)
        return whole.to(self.like).clone(memory_format=torch.contiguous_format)

    def _clock(self, window: tuple[float, float] | None, impulsive: bool) -> tuple[Any, ...]:
        """The time, and each point's weight in an integral, in the cost and in the window."""
        like, grid = self.like, self.grid
        weights = grid.weights, grid.cost_weights(window, impulsive)
        inside = window and Series(grid.inside(*window).to(like), True)
        time = FunctionOfTime(lambda t: t.to(like), fixed=True)
        return time, *(Series(each.to(like), True) for each in weights), inside

    def _inputs(
        self, inputs: Sequence[Force | Hold], leading: int | None
    ) -> tuple[list[Port], list[Port]]:
        forces, holds = [], []
        for k, port in enumerate(inputs):
            coordinates = self._coordinates(port)
            pushed, value = (
                self.layout.pushed(coordinates),
                self._signal(f"input{k}", k, port.signal),
            )
            if isinstance(port, Kick):
                self.kicked.append(pushed)
            if isinstance(port, Force):
                forces.append(Port(pushed, value))
                continue
            if pushed is not coordinates and not pushed.equal(coordinates):
                # First, so that a variable with no velocity, which is its own, gets its value.
                rate = self._signal(f"input{k}'s rate", k, port.signal, self._step)
                holds.append(Port(pushed, rate, implied=True))
            holds.append(Port(coordinates, value, leading=k == leading))
        return forces, holds

    def _add_target(self, target: Target, inputs: Sequence[Force | Hold]) -> None:
        drive = self.drive
        drive.outputs, drive._spacing = self._coordinates(target), target.spacing
        drive.pushed = self.layout.pushed(drive.outputs)
        if self.layout.velocities:
            variables = (drive.outputs // self.layout.nodes).flatten().tolist()
            self.aims_at_velocity = not {*variables}.isdisjoint(self.layout.velocities.values())
        named = any(port.variable or port.names for port in (target, *inputs))
        if named and not isinstance(target.cost, Reading):  # which may read an input as well
            for port in drive.holds:
                require_unheld(drive.outputs, port.coordinates)
        drive.target = self._signal("target", len(inputs), target.signal)
        if target.weight is not None:
            drive.weight = self._signal("weight", len(inputs) + 1, target.weight)

    def _signal(self, name: str, place: int, signal: Any, step: float = 0.0) -> Any:
        """A constant or a function of time; with a `step`, the signal's rate of change."""
        learns = isinstance(signal, Tensor) and signal.requires_grad
        changes = callable(signal) and not is_fixed(signal)
        self.changing += [signal] * changes
        self.learning += [signal] * learns
        if step or learns or callable(signal):
            value = self.functions[name] = FunctionOfTime(
                functools.partial(sampled, self.like, signal, step),
                fixed=not changes and not learns,
                example=self.like.expand(1, *extent(signal)),
                landmarks=functools.partial(_landmarks, signal),
            )
        else:
            value = signal.to(self.like, copy=True).contiguous()
        self.signals.append(GriddedSignal(place, step, value))
        return value

    def _coordinates(self, port: Force | Hold | Target) -> Tensor:
        return self.layout.places(port).to(self.like.device, copy=True).contiguous()


def _landmarks(signal: SignalLike) -> list[float]:
    """For an adaptive method on a stream, whose even grid lacks the corners of the inputs."""
    known = isinstance(signal, Sampled | Pulse)
    return corners(signal, math.inf, math.inf).tolist() if known else []


def sampled(like: Tensor, signal: SignalLike, step: float, t: Tensor) -> Tensor:
    """A signal at some times; with a `step`, its rate."""
    t = t.cpu().double()
    return (slope(signal, t, step) if step else sample(signal, t)).to(like)
