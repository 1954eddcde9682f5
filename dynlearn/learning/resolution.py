"""The one judgement of a solver's step: what its grid misses, and what halving it changes."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dynlearn._calls import same_random_state
from dynlearn.signals import SignalLike, corners, extent, sample
from dynlearn.solvers import Solver
from dynlearn.solvers.schemes.scheme import stage_times
from dynlearn.trial import Trial

_PROBES = 2**14  # times at which a formula is compared with its values on the grid
_PROBED_VALUES = 2**21  # at most, so that a large batch gets fewer of those times

# Makes a free run, and returns its `times`, `states`, `cost` and `layout`, as `simulate` does.
Play = Callable[[Trial, Solver], Any]


class Tolerance(NamedTuple):
    """The largest relative errors that a step may leave; see `StepErrors`."""

    signals: float
    states: float
    cost: float


TO_CHOOSE = Tolerance(signals=0.1, states=0.005, cost=0.02)  # leaves room for what is learned
TO_ACCEPT = Tolerance(signals=0.3, states=0.05, cost=0.05)  # beyond it, a step is of no use


class StepErrors(NamedTuple):
    """What `judge_step` finds of a step.

    Attributes:
        signals: The share of a signal's variation that falls between the points of the grid.
        states: The relative change of the states when the step is halved.
        coarse_cost: The mean cost on the step itself.
        fine_cost: The mean cost on half the step.
    """

    signals: float
    states: float
    coarse_cost: float
    fine_cost: float

    @property
    def cost(self) -> float:
        """The relative change of the cost when the step is halved."""
        change = abs(self.coarse_cost - self.fine_cost)
        return change / abs(self.fine_cost) if self.fine_cost else float(change > 0)

    @property
    def exploited(self) -> bool:
        """Whether the cost owes much to the step's errors, as it can after learning on them."""
        return self.fine_cost > 1.5 * self.coarse_cost

    def within(self, most: Tolerance) -> bool:
        return (
            self.signals <= most.signals and self.states <= most.states and self.cost <= most.cost
        )


def judge_step(trials: Sequence[Trial], solver: Solver, play: Play) -> StepErrors:
    """Play each trial on the solver's step and on half of it, and measure the step's errors.

    Halving alone is not enough, since both runs may step over the same short input. So each
    trial's signals are also compared with what the grid sees of them.
    """
    signals = states = coarse_cost = fine_cost = 0.0
    items, solver = sum(trial.batch for trial in trials), dataclasses.replace(solver, refine=False)
    for trial in (part for whole in trials for part in whole.each_part):
        coarse = play(trial, solver)
        grid, fine = coarse.times.cpu().double().unique(), coarse
        if not trial.steady:
            fine = play(trial, halved(solver, float(grid.diff().max())))
            signals = max([signals, *(_missed(each, grid) for each in _signals_to_follow(trial))])
            states = max(states, _change(coarse, fine))
        coarse_cost += float(coarse.cost) * trial.batch / items
        fine_cost += float(fine.cost) * trial.batch / items
    return StepErrors(signals, states, coarse_cost, fine_cost)


def halved(solver: Solver, longest: float = math.inf) -> Solver:
    """Return the same solver with every step half as long, also where the steps are graded.

    Give the `longest` step of a grid, in case a trial's samples have made that shorter than `dt`.
    """
    dt = (longest if longest < 0.7 * solver.dt else solver.dt) / 2
    first_dt = solver.first_dt and min(solver.first_dt / 2, dt)
    return dataclasses.replace(solver, dt=dt, first_dt=first_dt, growth=solver.growth**0.5)


def _signals_to_follow(trial: Trial) -> Iterator[SignalLike]:
    """Yield every input, and a target that is a formula.

    What lies between a target's samples was not measured, and a target at instants has points of
    the grid at those.
    """
    yield from (port.signal for port in trial.inputs if callable(port.signal))
    if trial.target is not None and not trial.target.times:
        yield from (s for s in trial.target.signals() if callable(s) and not hasattr(s, "known"))


def _missed(signal: SignalLike, grid: Tensor) -> float:
    """Measure the share of a signal's variation that lines through the grid's points leave out."""
    duration = float(grid[-1])
    with torch.no_grad(), same_random_state():
        count = min(_PROBES, _PROBED_VALUES // math.prod(extent(signal)) + 2)
        # They are not evenly spaced, or a fast sine could look slow.
        probes = (torch.arange(count, dtype=grid.dtype) * 0.6180339887 % 1) * duration
        turns: Any = corners(signal, duration, math.inf) if hasattr(signal, "corners") else []
        edges = torch.cat(
            [probes, grid.new_tensor(turns).clamp(0, duration), grid[[0, -1]]]
        ).unique()
        times, weights = (edges[1:] + edges[:-1]) / 2, edges.diff()[:, None, None] / duration
        wanted = sample(signal, times)
        ends = stage_times(grid, (0.0, 1.0), False)[:-1].flatten()  # as each step reads it
        seen = _along_lines(ends, sample(signal, ends).nan_to_num(0, 0, 0), times)

    def rms(values: Tensor) -> float:
        return float((weights * values**2).sum().sqrt())

    variation = rms(wanted - (weights * wanted).sum(0))
    return rms(seen - wanted) / variation if variation > 1e-9 * rms(wanted) else 0.0


def _change(coarse: Any, fine: Any) -> float:
    """Divide the RMS difference of two runs by their RMS, in the variable where that is largest."""
    states = coarse.states.detach().cpu().double()
    wanted = _along_lines(fine.times.cpu(), fine.states.detach().cpu().double(), coarse.times.cpu())
    # Even exact steps are too few to integrate a cost over, if the state moves much in them.
    difference = (states if len(states) > 4 else wanted[:1]) - wanted
    variables = 1 if fine.layout is None else fine.layout.count
    error, size = (
        each.unflatten(-1, (variables, -1)).movedim(-2, 0).flatten(1).square().mean(1).sqrt()
        for each in (difference, wanted)
    )
    return float((error / size.clamp(min=1e-9 * float(size.max()))).nan_to_num(0).max())


def _along_lines(times: Tensor, values: Tensor, at: Tensor) -> Tensor:
    """Interpolate linearly. Unlike `Sampled`, this takes repeated times and any shape or value."""
    left = (torch.searchsorted(times, at) - 1).clamp(0, len(times) - 2)
    share = ((at - times[left]) / (times[left + 1] - times[left])).nan_to_num(0).clamp(0, 1)
    return values[left].lerp(values[left + 1], share.to(values).view(-1, *[1] * (values.ndim - 1)))
