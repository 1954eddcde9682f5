"""The time grid that every run of a trial shares."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from dynlearn._limits import MAX_STEPS, require_at_most, require_memory

_FINEST = 1e-5  # of dt: the step beside a break, where there are layers and no first_dt
_LAYER_POINTS = 20_000
_BRIEF = 1e-4  # of dt: the step in which algebraic nodes catch up
_ROUNDING = 32 * np.finfo(float).eps


class Grid:
    """Increasing times, in which each break (an impulse, a window's edge) stands twice.

    The step of length zero between the two copies is where a state may jump. A trajectory so holds
    both one-sided limits, and the plain trapezoid rule treats a jump as a jump.

    On a `part` of a grid, a flow may have its series on the `whole`, and shares its tables.
    """

    whole: "tuple[Grid, slice] | None" = None

    def __init__(self, times: Tensor) -> None:
        self.times = times.to(torch.float64).contiguous()  # as the compiled loop reads them
        self.points = len(times)

    @classmethod
    def build(
        cls,
        duration: float,
        dt: float,
        breaks: Sequence[float] | np.ndarray = (),
        first_dt: float | None = None,
        growth: float = 1.1,
        layers: bool = False,
        corners: Sequence[float] | np.ndarray = (),
        algebraic: bool = False,
    ) -> "Grid":
        """Steps of at most `dt`, which end at each of the `corners`.

        With `first_dt`, they start at that and grow by `growth`. With `layers` they also shrink
        towards each break, from both sides: after an impulse, a stiff system or its adjoint relaxes
        much faster than one step. An `algebraic` node follows a jump of its input at once, so it
        gets one brief step wherever there may be one. A run of no duration has one point.
        """
        if not duration:
            return cls(torch.zeros(1))
        twice = np.unique(np.minimum(breaks, duration))
        near = _layer(dt, first_dt or _FINEST * dt, growth, len(twice)) if layers else np.empty(0)
        steps = duration / dt + _ramp(dt, first_dt, growth) + 2 * len(near) * len(twice)
        require_at_most("time steps", steps, MAX_STEPS, "raise dt or shorten the run")
        require_memory(f"A grid of {steps:.3g} steps", 100 * steps, "raise dt or shorten the run")
        fixed = np.union1d([0.0, duration], twice)
        others = np.union1d(graded_times(dt, first_dt, growth).numpy(), corners)
        times = _evenly_between(_joined(fixed, others), dt)
        for side in (1, -1) if len(near) else ():
            beside = np.searchsorted(fixed, twice) + side
            room = np.abs(fixed[beside.clip(0, len(fixed) - 1)] - twice)
            times = _joined(times, np.unique((twice[:, None] + side * near)[near < room[:, None]]))
        if algebraic:
            times = _joined(times, np.union1d(fixed, corners) + _BRIEF * dt)
        return cls(torch.from_numpy(np.sort(np.concatenate([times, twice]))))

    @cached_property
    def weights(self) -> Tensor:
        """Each point's weight in the trapezoid rule. A lone point counts for a unit of time."""
        if self.points == 1:
            return torch.ones_like(self.times)
        half = np.concatenate([[0.0], self._steps / 2, [0.0]])
        return torch.from_numpy(half[1:] + half[:-1])

    @cached_property
    def jumps(self) -> list[int]:
        """The index of the first copy of each break."""
        return (self._steps == 0).nonzero()[0].tolist()

    @cached_property
    def _steps(self) -> np.ndarray:
        """In NumPy, whose calls cost a tenth of torch's: a stream has a grid for each stretch."""
        times = self.times.numpy()
        return times[1:] - times[:-1]

    def part(self, points: slice) -> "Grid":
        part = Grid(self.times[points])
        part.whole = self, points
        return part

    def inside(self, start: float, end: float) -> Tensor:
        """One within a window and zero outside; at its edges, each copy takes its own side."""
        gate = (self.times >= start) & (self.times <= end)
        for index in self.jumps:
            gate[index] &= self.times[index] > start
            gate[index + 1] &= self.times[index] < end
        return gate.to(self.times)

    def cost_weights(self, window: tuple[float, float] | None, impulsive: bool) -> Tensor:
        """Each point's weight in a cost: over the run, over a window, or once at each break."""
        if impulsive:
            return torch.zeros_like(self.times).index_fill(0, torch.tensor(self.jumps), 1)
        return self.weights if window is None else self.weights * self.inside(*window)


def _joined(fixed: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Add the `others` that lie among the fixed times, unless rounding is all that parts them."""
    others = others[(others > fixed[0]) & (others < fixed[-1])]
    after = np.searchsorted(fixed, others)
    gaps = np.diff(others, prepend=0), others - fixed[after - 1], fixed[after] - others
    return np.union1d(fixed, others[np.minimum.reduce(gaps) > _ROUNDING * others])


def _evenly_between(knots: np.ndarray, dt: float) -> np.ndarray:
    """The knots, with the fewest even steps of at most `dt` from each to the next."""
    # The allowance keeps 0.7 / 0.02 from rounding up to one step more.
    counts = np.ceil(np.diff(knots) / dt - 1e-6).clip(min=1).astype(int)
    piece = np.repeat(np.arange(len(counts)), counts)
    k = np.arange(len(piece)) - (counts.cumsum() - counts)[piece]
    return np.append(knots[piece] + k * (np.diff(knots) / counts)[piece], knots[-1])


def _layer(dt: float, finest: float, growth: float, breaks: int) -> np.ndarray:
    """Distances from a break, up to where they are a step apart. Many breaks get fewer each."""
    span = math.log(dt / finest / (growth - 1))
    growth = max(growth, math.exp(min(2 * span * breaks / _LAYER_POINTS, math.log(1.5))))
    return finest * growth ** np.arange(math.ceil(math.log(dt / finest / (growth - 1), growth)))


def graded_times(dt: float, first_dt: float | None, growth: float) -> Tensor:
    """The ends of the steps that grow from `first_dt` to `dt`."""
    require_at_most("time steps", ramp := _ramp(dt, first_dt, growth), MAX_STEPS, "raise growth")
    return ((first_dt or dt) * growth ** torch.arange(ramp, dtype=torch.float64)).cumsum(0)


def _ramp(dt: float, first_dt: float | None, growth: float) -> int:
    return 0 if first_dt is None else math.ceil(math.log(dt / first_dt, growth))
