"""Choosing a solver: the longest step that resolves a system's free runs, with room to learn."""

import contextlib
import functools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dynlearn.errors import DivergenceError, DynlearnError
from dynlearn.learning.gridded import GriddedTrial
from dynlearn.learning.linearisation import Linearisation
from dynlearn.learning.resolution import TO_CHOOSE, judge_step, series_in
from dynlearn.learning.simulate import Run, simulate
from dynlearn.signals import Pulse, Sampled, landmarks
from dynlearn.solvers import Solver
from dynlearn.systems import System
from dynlearn.systems.imperfections import ideal, is_noisy
from dynlearn.systems.state import Layout
from dynlearn.trial import Trial

_FEWEST, _MOST = 50, 20_000  # steps in a trial; beyond, a system counts as stiff
_MOST_LINEARISED = 8  # trials; that takes far longer than to play one
_MOST_IMPLICIT = 500  # coordinates
_RATE_TIMES_STEP = 0.7  # rk4 is stable up to 2.8, so the system may become four times as fast
_RESOLVED = 0.1  # below this, what a shorter step still changes is chaos, or a jump
_FIRST = 1e-8  # of dt: the first step of a stiff run


class _Refined(NamedTuple):
    """The last solver that was tried and did not diverge, or else None and the `fault`."""

    solver: Solver | None
    resolves: bool
    fault: str = ""


def choose_solver(system: System, trials: Sequence[Trial]) -> Solver:
    """Choose fused rk4 with the longest step that will do, or ros2 if that would be very short."""
    system = ideal(system) if is_noisy(system) else system  # noise does not converge
    dt = min(map(_longest_step, trials))
    # A long record has many samples, and may still need a few steps to each.
    shortest = min(dt / 8, max(trial.duration for trial in trials) / _MOST)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The default dt")  # which is passed on the way
        solver, resolves, fault = _refined(system, trials, _explicit, dt, shortest)
        if (solver is None or solver.dt < shortest) and Layout.of(system).width <= _MOST_IMPLICIT:
            stiff = _refined(system, trials, _implicit, dt, shortest).solver
            # An implicit step is the dearer by far. One that does not converge may have stepped
            # over a singularity.
            if stiff is not None and stiff.dt >= (shortest if solver is None else 8 * solver.dt):
                return stiff
    if solver is None:
        raise DivergenceError(
            f"{fault} before any training, at every step down to {shortest:.2g}; look at the signs "
            "in the equations and at the initial values. If those are right, the run may have "
            'jumps that no fixed step follows: give Solver("radau", dt), or a shorter step.'
        )
    if not resolves:
        warnings.warn(
            f"No step down to dt = {solver.dt:.2g} resolves this run, and that one is used; give a "
            "Solver with a shorter step, or cut the run into shorter trials.",
            stacklevel=1,
        )
    return solver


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
    play = functools.cache(functools.partial(simulate, system))
    errors, run = judge_step([trial], solver, play), play(trial, solver)
    fastest, is_long = 0.0, len(run.times) > _MOST / 10
    if not solver.implicit and (linearise or is_long):
        fastest = max(_rates_times_steps(system, trial, solver, run), default=0)
    tolerance = TO_CHOOSE
    if is_long:  # a long run may drift apart from its twin on any step
        tolerance = tolerance._replace(cost=math.inf)
        if 0 < fastest < _RESOLVED:
            tolerance = tolerance._replace(states=math.inf)
    return fastest <= _RATE_TIMES_STEP and errors.within(tolerance)


def _rates_times_steps(system: System, trial: Trial, solver: Solver, run: Run) -> Iterator[float]:
    """Yield the fastest mode's rate times the step, at some points of a run.

    There are none if the system is too large to linearise, or has no Jacobian.
    """
    gridded = GriddedTrial(system, trial, solver)
    count = 9 if gridded.layout.width <= 200 else 2
    with contextlib.suppress(DynlearnError, RuntimeError):
        for k in np.linspace(0, len(run.times) - 2, count).astype(int):
            step, sizes = float(run.times[k:][:3].diff().max()), run.states[k].norm(dim=-1)
            for item in {int(sizes.argmin()), int(sizes.argmax())}:  # of a batch, the extremes
                rates = Linearisation(gridded, run.states[k].roll(-item, 0)).eigenvalues()
                yield step * float(np.abs(rates).max(initial=0))


def _longest_step(trial: Trial) -> float:
    """Find the step to start from: a few to each pulse, and a whole number between samples."""
    dt, spacing = _round(trial.duration / _FEWEST), math.inf
    # A target's instants are points of the grid in any case.
    ports = (port for port in trial.ports if not getattr(port, "times", None))
    for signal in (each for port in ports for whole in port.signals() for each in series_in(whole)):
        if isinstance(signal, Sampled):
            times = [t for t in landmarks(signal) if 0 <= t <= trial.duration]
            if len(times) > 1:
                spacing = min(spacing, (times[-1] - times[0]) / (len(times) - 1))
        elif isinstance(signal, Pulse) and isinstance(signal.width, int | float):
            dt = min(dt, _round(signal.width / 2))
    if math.isfinite(spacing):
        return float(f"{spacing / math.ceil(spacing / dt - 1e-9):.12g}")
    return dt


def _round(value: float) -> float:
    """Round down, to 1, 2 or 5 times a power of ten."""
    power = math.floor(math.log10(value))
    return max(v for k in (0.5, 1, 2, 5) if (v := float(f"{k}e{power}")) <= value * (1 + 1e-12))
