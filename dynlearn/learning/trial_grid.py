"""Putting trials on a solver's grid: their times, their start and their signals as tensors."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dynlearn._cache import CACHE
from dynlearn.compiler.products import ROWS_ALIKE
from dynlearn.learning.arguments import timing
from dynlearn.learning.drive import Drive, Port
from dynlearn.readouts import Reading
from dynlearn.signals import SignalLike, extent, is_fixed, landmarks, sample
from dynlearn.solvers import Solver
from dynlearn.solvers.flow import FunctionOfTime, Series
from dynlearn.solvers.grid import Grid
from dynlearn.solvers.plan import Plan
from dynlearn.systems.state import Layout
from dynlearn.trial import Force, Hold, Target, Trial, require_unheld

_GRIDS = 32
_NONE: Any = None


class GriddedSignal(NamedTuple):
    """`value` is made of the signal at this `place` in a trial; with a `step`, of its rate."""

    place: int
    step: float
    value: Tensor | FunctionOfTime


class TrialGrid:
    """One trial, or one for each of `members`. `like` has the dtype and the device to compute on.

    It refers to neither the trial nor the system, so that it can be kept for as long as they live.
    `changing` are the signals that must be sampled anew for each run, and `learning` the constants
    that autograd follows.
    """

    def __init__(
        self,
        trials: Sequence[Trial],
        layout: Layout,
        members: int | None,
        like: Tensor,
        solver: Solver,
    ) -> None:
        first, self.layout, self.members, self.like = trials[0], layout, members, like
        duration, breaks = timing(first)
        layers = solver.implicit and bool(first.target and first.target.times)
        steps = duration, solver.dt, breaks, solver.first_dt, solver.growth, layers
        self.grid = CACHE.made(Grid, steps, lambda: Grid.build(*steps), _GRIDS)
        self.batch, self._step = first.batch, 1e-3 * min(solver.first_dt or solver.dt, duration)
        self.functions: dict[str, FunctionOfTime] = {}
        self.signals: list[GriddedSignal] = []
        self.changing: list[SignalLike] = []
        self.learning: list[Tensor] = []
        self.kept: dict[Any, Any] = {}  # what a GriddedTrial last made of it, by purpose
        self.plans: dict[Any, Plan] = {}
        self.aims_at_velocity = False
        self.starts = [trial.start for trial in trials]
        given = [part for start in self.starts for part in start_parts(start)]
        self.learned_start = [value for value in given if value.requires_grad]
        self.learning += self.learned_start
        self.start = self.present_start()
        self.zeros = torch.zeros_like(self.start)
        target = first.target
        window, impulsive = (target.window, bool(target.times)) if target else (None, False)
        key = window, impulsive, members, like.dtype, like.device
        t, weight, cost_weight, inside = CACHE.made(
            self.grid, key, lambda: self._clock(window, impulsive), _GRIDS
        )
        forces, holds = self._inputs([trial.inputs for trial in trials])
        self.drive = Drive(
            layout,
            first.batch,
            t,
            weight,
            cost_weight,
            inside,
            impulsive,
            forces,
            holds,
            _NONE,
            _NONE,
        )
        self.drive._level_from = ROWS_ALIKE if solver.fused else 0
        if target is not None:
            self._add_targets([trial.target for trial in trials if trial.target], first.inputs)

    @property
    def nbytes(self) -> int:
        """Roughly, with a table of each signal at four stages of each step."""
        width = sum(function.form[1].numel() for function in self.functions.values())
        return 2 * self.start.nbytes + 32 * self.grid.points * (width + 1)

    def present_start(self) -> Tensor:
        return self.laid_out(self.starts).to(self.like).clone(memory_format=torch.contiguous_format)

    def laid_out(self, starts: Sequence[Any]) -> Tensor:
        """The trials' starts as whole states."""
        return self.stacked([self.layout.start(start).expand(self.batch, -1) for start in starts])

    def stacked(self, parts: Sequence[Tensor]) -> Tensor:
        return _stack(self.members, parts, 0)

    def sampled(self, signals: Sequence[Any], step: float, times: Tensor) -> Tensor:
        return _sampled(self.members, self.like, signals, step, times)

    def _clock(self, window: tuple[float, float] | None, impulsive: bool) -> tuple[Any, ...]:
        members, like, grid = self.members, self.like, self.grid

        def shared(values: Tensor) -> Tensor:
            values = values.to(like)
            return values if members is None else values[:, None].expand(-1, members)

        weights = (
            grid.weights,
            grid.cost_weights(window, impulsive),
            window and grid.inside(*window),
        )
        series = [w if w is None else Series(shared(w).contiguous(), True) for w in weights]  # type: ignore[arg-type]
        return FunctionOfTime(shared, fixed=True), *series

    def _inputs(self, inputs: Sequence[Sequence[Force | Hold]]) -> tuple[list[Port], list[Port]]:
        forces, holds = [], []
        for k, ports in enumerate(zip(*inputs, strict=True)):
            coordinates, signals = self._coordinates(ports), [port.signal for port in ports]
            pushed, value = self.layout.pushed(coordinates), self._signal(f"input{k}", k, signals)
            if isinstance(ports[0], Force):
                forces.append(Port(pushed, value))
                continue
            if pushed is not coordinates and not pushed.equal(coordinates):
                # First, so that a variable with no velocity, which is its own, gets its value.
                rate = self._signal(f"input{k}'s rate", k, signals, self._step)
                holds.append(Port(pushed, rate, implied=True))
            holds.append(Port(coordinates, value))
        return forces, holds

    def _add_targets(self, targets: Sequence[Target], inputs: Sequence[Force | Hold]) -> None:
        drive = self.drive
        drive.outputs = self._coordinates(targets)
        drive.pushed = self.layout.pushed(drive.outputs)
        if self.layout.velocities:
            variables = (drive.outputs // self.layout.nodes).flatten().tolist()
            self.aims_at_velocity = not {*variables}.isdisjoint(self.layout.velocities.values())
        named = any(port.variable or port.names for port in (targets[0], *inputs))
        if named and not isinstance(targets[0].cost, Reading):  # which may read an input as well
            for port in drive.holds:
                require_unheld(drive.outputs.flatten(0, -2), port.coordinates.flatten(0, -2))
        drive.target = self._signal("target", len(inputs), [target.signal for target in targets])
        if weights := [target.weight for target in targets if target.weight is not None]:
            drive.weight = self._signal("weight", len(inputs) + 1, weights)

    def _signal(self, name: str, place: int, signals: Sequence[Any], step: float = 0.0) -> Any:
        """A constant or a function of time; with a `step`, the signals' rate of change."""
        learning = [s for s in signals if isinstance(s, Tensor) and s.requires_grad]
        if not step and not learning and not any(map(callable, signals)):
            constant = self.stacked(signals).to(self.like, copy=True).contiguous()
            self.signals.append(GriddedSignal(place, step, constant))
            return constant
        changing = [s for s in signals if callable(s) and not is_fixed(s)]
        self.changing += changing
        self.learning += learning
        self.functions[name] = FunctionOfTime(
            functools.partial(_sampled, self.members, self.like, signals, step),
            fixed=not changing and not learning,
            example=None if self.members else self.like.expand(1, *extent(signals[0])),
            landmarks=lambda: [t for signal in signals for t in landmarks(signal)],
        )
        self.signals.append(GriddedSignal(place, step, self.functions[name]))
        return self.functions[name]

    def _coordinates(self, ports: Sequence[Force | Hold | Target]) -> Tensor:
        places = [self.layout.places(port) for port in ports]
        return self.stacked(places).to(self.like.device, copy=True).contiguous()


def start_parts(start: Any) -> Iterable[Tensor]:
    return start.values() if isinstance(start, dict) else [start]


def _sampled(
    members: int | None, like: Tensor, signals: Sequence[Any], step: float, t: Tensor
) -> Tensor:
    t = t.cpu().double()
    parts = [_rate(s, t, step) if step else sample(s, t) for s in signals]
    return _stack(members, parts, 1).to(like)


def _stack(members: int | None, parts: Sequence[Tensor], axis: int) -> Tensor:
    """One part for each member, or one that they share."""
    if len(parts) > 1:
        return torch.stack(torch.broadcast_tensors(*parts), axis)
    if members is None:
        return parts[0]
    shape = parts[0].shape
    return parts[0].unsqueeze(axis).expand(*shape[:axis], members, *shape[axis:])


def _rate(signal: SignalLike, t: Tensor, step: float) -> Tensor:
    """A held position's velocity, by a central difference over a small share of a step."""
    return (sample(signal, t + step) - sample(signal, t - step)) / (2 * step)
