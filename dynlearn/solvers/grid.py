"""The time grid that every run of a trial shares."""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from dynlearn._limits import MAX_STEPS, require_at_most, require_memory

_FINEST = 1e-5  # of dt: the step beside a break, where there are layers and no first_dt


class Grid:
    """Increasing times, in which each break (an impulse, a window's edge) stands twice.

    The step of length zero between the two copies is where a state may jump. A trajectory so holds
    both one-sided limits, and the plain trapezoid rule treats a jump as a jump.
    """

    def __init__(self, times: Tensor) -> None:
        self.times = times.to(torch.float64).contiguous()  # as the compiled loop reads them
        self.points = len(times)

    @classmethod
    def build(
        cls,
        duration: float,
        dt: float,
        breaks: Sequence[float] = (),
        first_dt: float | None = None,
        growth: float = 1.1,
        layers: bool = False,
    ) -> "Grid":
        """Steps of at most `dt`; with `first_dt`, they start at that and grow by `growth`.

        With `layers` they also shrink towards each break, from both sides: after an impulse, a
        stiff system or its adjoint relaxes much faster than one step.
        """
        finest = first_dt or _FINEST * dt
        # Up to where they are a whole step apart.
        rungs = math.ceil(math.log(dt / finest / (growth - 1), growth)) if layers else 0
        steps = duration / dt + _ramp(dt, first_dt, growth) + 2 * rungs * len(breaks)
        require_at_most("time steps", steps, MAX_STEPS, "raise dt or shorten the run")
        require_memory(f"A grid of {steps:.3g} steps", 100 * steps, "raise dt or shorten the run")
        graded = graded_times(dt, first_dt, growth)
        breaks = sorted({min(time, duration) for time in breaks})
        pieces = []
        for start, end in itertools.pairwise([0.0, *breaks, duration]):
            head = graded[(graded > start) & (graded < end)]
            head = torch.cat([torch.tensor([start], dtype=torch.float64), head])
            # The allowance keeps 0.7 / 0.02 from rounding up to one step more.
            count = math.ceil((end - float(head[-1])) / dt * (1 - 1e-12))
            even = torch.linspace(float(head[-1]), end, count + 1, dtype=torch.float64)
            piece = torch.cat([head, even[1:]])
            if rungs and end > start:
                near = finest * growth ** torch.arange(rungs, dtype=torch.float64)
                sides = [start + near] * (start in breaks) + [end - near] * (end in breaks)
                piece = torch.cat([piece, *sides]).clamp(start, end).unique()
            pieces.append(piece)
        return cls(torch.cat(pieces))

    @cached_property
    def weights(self) -> Tensor:
        """Each point's weight in the trapezoid rule."""
        half = torch.nn.functional.pad(self.times.diff() / 2, (1, 1))
        return half[1:] + half[:-1]

    @cached_property
    def jumps(self) -> list[int]:
        """The index of the first copy of each break."""
        return (self.times.diff() == 0).nonzero().flatten().tolist()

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


def graded_times(dt: float, first_dt: float | None, growth: float) -> Tensor:
    """The ends of the steps that grow from `first_dt` to `dt`."""
    require_at_most("time steps", ramp := _ramp(dt, first_dt, growth), MAX_STEPS, "raise growth")
    return ((first_dt or dt) * growth ** torch.arange(ramp, dtype=torch.float64)).cumsum(0)


def _ramp(dt: float, first_dt: float | None, growth: float) -> int:
    return 0 if first_dt is None else math.ceil(math.log(dt / first_dt, growth))
