"""Choosing a solver: the longest step that resolves a system's free runs, with room to learn."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from dynlearn.errors import DivergenceError, InputError, OutOfBandError
from dynlearn.learning.delay_band import needs_shorter_step
from dynlearn.learning.free_run import free_run
from dynlearn.learning.refinement import MOST_STEPS, resolves
from dynlearn.learning.resolution import TO_ACCEPT
from dynlearn.signals import Sampled
from dynlearn.solvers import Solver
from dynlearn.systems import System
from dynlearn.systems.imperfections import ideal, is_noisy
from dynlearn.systems.masses import has_algebraic_nodes
from dynlearn.trial import Trial

_FEWEST = 50  # steps in a trial
_MOST_LINEARISED = 8  # trials; that takes far longer than to play one
_RATE_TIMES_STEP = 0.7  # rk4 is stable up to 2.8, so the system may become four times as fast
_FIRST = 1e-8  # of dt: the first step of a stiff run


class _Refined(NamedTuple):
    """The last solver that was tried and did not diverge, or else None and the `fault`."""

    solver: Solver | None
    resolves: bool
    fault: str = ""


def choose_solver(system: System, trials: Sequence[Trial]) -> Solver:
    """Choose fused rk4 with the longest step that will do, or ros2 if that would be very short."""
    system = ideal(system) if is_noisy(system) else system  # noise does not converge
    trials = [part for trial in trials for part in trial.each_part if not trial.steady]
    if not trials:
        return Solver(dt=1.0, fused=True)
    dt = min(map(_longest_step, trials))
    # A long record has many samples, and may still need a few steps to each.
    shortest = min(dt / 8, max(trial.duration for trial in trials) / MOST_STEPS)
    algebraic = has_algebraic_nodes(system)
    solver, resolved, fault = _refined(
        system, trials, _implicit if algebraic else _explicit, dt, shortest
    )
    if (solver is None or solver.dt < shortest) and not algebraic:
        stiff = _refined(system, trials, _implicit, dt, shortest).solver
        # An implicit step is the dearer by far. One that does not converge may have stepped
        # over a singularity.
        if stiff is not None and stiff.dt >= (shortest if solver is None else 8 * solver.dt):
            return stiff
    if solver is None:
        raise DivergenceError(
            f"{fault} before any training, at every step down to {shortest:.2g}. If the signs in "
            "the equations and the initial values are right, the system is stiff and has fast "
            'jumps, which no fixed step follows: give Solver("radau", dt), or a shorter step.'
        )
    play = functools.partial(free_run, system)
    if not resolved and not all(resolves(system, t, solver, play, TO_ACCEPT) for t in trials):
        raise InputError(
            f"No step down to dt = {solver.dt:.2g} resolves this run; give a Solver with a dt of "
            "your own, or cut the run into shorter trials."
        )
    return solver


def first_solver(trial: Trial) -> Solver:
    """A solver for rough answers about a system whose inputs may be far too strong."""
    if trial.steady:
        return Solver(dt=1.0, fused=True)
    return _implicit(min(map(_longest_step, trial.each_part)) / 2)[0]


def _explicit(dt: float) -> list[Solver]:
    """List even steps, and steps that grow to `dt` for a run that is fast only at its start."""
    return [Solver("rk4", dt, True, first) for first in (None, float(f"{dt / 100:.1g}"))]


def _implicit(dt: float) -> list[Solver]:
    return [Solver("ros2", dt, True, float(f"{dt * _FIRST:.1g}"))]


def _refined(
    system: System,
    trials: Sequence[Trial],
    solvers: Callable[[float], list[Solver]],
    dt: float,
    shortest: float,
) -> _Refined:
    """Halve the step until it resolves every trial, or is below `shortest`."""
    waiting = list(trials)
    linearised = trials[:: math.ceil(len(trials) / _MOST_LINEARISED)]
    while True:
        finite, fault = None, ""
        for solver in solvers(dt):
            try:
                fails = (t for t in waiting if not _resolves(system, t, solver, t in linearised))
                failing = next(fails, None)
            except DivergenceError as error:
                coarse = isinstance(error, OutOfBandError) and needs_shorter_step(system, dt)
                if math.isnan(error.time) and not coarse:  # no step would help
                    raise
                fault = str(error).split(";")[0]
                continue
            if failing is None:
                return _Refined(solver, True)
            waiting.sort(key=lambda trial: trial is not failing)  # it is likely to fail again
            finite = finite or solver
        if dt < shortest:
            return _Refined(finite, False, fault)
        dt /= 2 if finite else 4


def _resolves(system: System, trial: Trial, solver: Solver, linearise: bool) -> bool:
    """Say whether the step is accurate and, with `linearise`, whether it leaves room to learn."""
    play = functools.cache(functools.partial(free_run, system))
    return resolves(
        system, trial, solver, play, fastest=_RATE_TIMES_STEP if linearise else math.inf
    )


def _longest_step(trial: Trial) -> float:
    """Find the step to start from. A whole number of them lie between samples."""
    dt, spacing = _round(trial.duration / _FEWEST), math.inf
    for signal in (each for each in trial.signals if isinstance(each, Sampled)):
        times = signal.times[(signal.times >= 0) & (signal.times <= trial.duration)]
        if len(times) > 1:
            spacing = min(spacing, (times[-1] - times[0]) / (len(times) - 1))
    if math.isfinite(spacing):
        return float(f"{spacing / math.ceil(spacing / dt - 1e-9):.12g}")
    return dt


def _round(value: float) -> float:
    """Round down, to 1, 2 or 5 times a power of ten."""
    power = math.floor(math.log10(value))
    return max(v for k in (0.5, 1, 2, 5) if (v := float(f"{k}e{power}")) <= value * (1 + 1e-12))
