"""Choosing a solver: the longest step that resolves a system's free runs, with room to learn."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch

from dynlearn.errors import DivergenceError, DynlearnError
from dynlearn.learning.gridded import GriddedTrial
from dynlearn.learning.linearisation import Linearisation
from dynlearn.learning.simulate import Run, simulate
from dynlearn.signals import Pulse, Sampled, SignalLike, landmarks, sample
from dynlearn.solvers import Solver
from dynlearn.systems import System
from dynlearn.systems.imperfections import ideal, is_noisy
from dynlearn.systems.state import Layout
from dynlearn.training.preparation import halved
from dynlearn.trial import Trial

_FEWEST, _MOST = 50, 20_000  # steps in a trial; beyond, a system counts as stiff
_MOST_IMPLICIT = 500  # coordinates
_CLOSE = 0.005  # the relative change of a run when its step is halved
_RATE_TIMES_STEP = 0.7  # rk4 is stable up to 2.8, so the system may become four times as fast
_RESOLVED = 0.1  # below this, what a shorter step still changes is chaos, or a jump
_FIRST = 1e-8  # of dt: the first step of a stiff run
_FINE = 2**14  # points at which a formula is looked at


def choose_solver(system: System, trials: Sequence[Trial]) -> Solver:
    """Fused rk4 with the longest step that will do, or ros2 if that step would be very short."""
    system = ideal(system) if is_noisy(system) else system  # noise does not converge
    dt = min(map(_step_of_signals, trials))
    shortest = min(dt, max(trial.duration for trial in trials) / _MOST)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The default dt")  # which is passed on the way
        solver, fault = _refined(system, trials, _explicit, dt, shortest)
        if (solver is None or solver.dt < shortest) and Layout.of(system).width <= _MOST_IMPLICIT:
            stiff, _ = _refined(system, trials, _implicit, dt, shortest)
            # An implicit step is the dearer by far. One that does not converge may have stepped
            # over a singularity.
            if stiff is not None and stiff.dt >= (shortest if solver is None else 8 * solver.dt):
                solver = stiff
    if solver is None:
        raise DivergenceError(
            f"{fault} before any training, at every step down to {shortest:.2g}; look at the signs "
            "in the equations and at the initial values, or give a Solver with a shorter step."
        )
    if solver.dt < shortest:
        warnings.warn(
            f"No step down to dt = {solver.dt:.2g} resolves this run, and that one is used; give a "
            "Solver with a shorter step, or cut the run into shorter trials.",
            stacklevel=1,
        )
    return solver


def _explicit(dt: float) -> list[Solver]:
    """Even steps; or, for a run that is fast only at its start, steps that grow to `dt`."""
    return [Solver("rk4", dt, True, first) for first in (None, float(f"{dt / 100:.1g}"))]


def _implicit(dt: float) -> list[Solver]:
    return [Solver("ros2", dt, True, float(f"{dt * _FIRST:.1g}"))]


def _refined(
    system: System,
    trials: Sequence[Trial],
    solvers: Callable[[float], list[Solver]],
    dt: float,
    shortest: float,
) -> tuple[Solver | None, str]:
    """Halves the step until it will do, or is below `shortest`. If that diverges: None, and how."""
    while True:
        finite, fault = None, ""
        for solver in solvers(dt):
            try:
                if all(_resolves(system, trial, solver) for trial in trials):
                    return solver, ""
                finite = finite or solver
            except DivergenceError as error:
                fault = str(error).split(";")[0]
        if dt < shortest:
            return finite, fault
        dt /= 2 if finite else 4


def _resolves(system: System, trial: Trial, solver: Solver) -> bool:
    coarse, fine = (simulate(system, trial, each) for each in (solver, halved(solver)))
    long = len(coarse.times) > _MOST / 10
    if not solver.implicit:
        fastest = max(_rates_times_steps(system, trial, solver, coarse), default=0)
        if fastest > _RATE_TIMES_STEP:
            return False
        if 0 < fastest < _RESOLVED and long:
            return True
    costs = abs(float(coarse.cost - fine.cost)) <= 4 * _CLOSE * abs(float(fine.cost))
    return (costs or long) and _change(coarse, fine) <= _CLOSE


def _change(coarse: Run, fine: Run) -> float:
    """The RMS difference over the RMS, in the variable where that is largest."""
    assert fine.layout is not None
    times, last = np.unique(fine.times.cpu().numpy(), return_index=True)
    wanted = sample(Sampled(times, fine.states[last]), coarse.times.cpu())
    error, size = (
        each.unflatten(-1, (fine.layout.count, -1)).square().mean((0, 1, 3)).sqrt()
        for each in (coarse.states.cpu() - wanted, wanted)
    )
    return float((error / size.clamp(min=1e-9 * float(size.max()))).nan_to_num(0).max())


def _rates_times_steps(system: System, trial: Trial, solver: Solver, run: Run) -> Iterator[float]:
    """The fastest mode's rate times the step, at some points of a run.

    There are none if the system is too large to linearise, or has no Jacobian.
    """
    gridded = GriddedTrial(system, trial, solver)
    count = 9 if gridded.layout.width <= 200 else 2
    with contextlib.suppress(DynlearnError, RuntimeError):
        for k in np.linspace(0, len(run.times) - 2, count).astype(int):
            step, sizes = float(run.times[k:][:3].diff().max()), run.states[k].norm(dim=-1)
            for item in {int(sizes.argmin()), int(sizes.argmax())}:  # of a batch, the extremes
                state = run.states[k].roll(-item, 0)
                yield step * float(
                    np.abs(Linearisation(gridded, state).eigenvalues()).max(initial=0)
                )


def _step_of_signals(trial: Trial) -> float:
    """A step that misses no sample and no feature of the inputs and the target."""
    dt, spacing, formulas = _round(trial.duration / _FEWEST), math.inf, list[Any]()
    for port in trial.ports:
        if getattr(port, "times", None):  # its instants are points of the grid
            continue
        # A batch of tables is made of a series for each.
        parts = (each for whole in port.signals() for each in getattr(whole, "series", [whole]))
        for signal in filter(callable, parts):
            if isinstance(signal, Sampled):
                times = [t for t in landmarks(signal) if 0 <= t <= trial.duration]
                if len(times) > 1:
                    spacing = min(spacing, (times[-1] - times[0]) / (len(times) - 1))
            elif isinstance(signal, Pulse) and isinstance(signal.width, int | float):
                dt = min(dt, _round(signal.width / 2))
            else:
                formulas.append(signal)
    if math.isfinite(spacing):  # a whole number of steps from one sample to the next
        dt = float(f"{spacing / math.ceil(spacing / dt - 1e-9):.12g}")
    for signal in formulas:
        while dt > trial.duration / _FINE and _missed(signal, trial.duration, dt) > 0.1:
            dt /= 2
    return dt


def _missed(signal: SignalLike, duration: float, dt: float) -> float:
    """The share of a formula's variation that straight lines over steps of `dt` leave out."""
    # Not evenly spaced, or a fast sine could look slow.
    times = (torch.arange(_FINE, dtype=torch.float64) * 0.6180339887 % 1) * duration
    grid = torch.linspace(0, duration, math.ceil(duration / dt) + 1, dtype=torch.float64)
    with torch.no_grad():
        wanted = sample(signal, times)
        lines = sample(Sampled(grid, sample(signal, grid).nan_to_num(0, 0, 0)), times)
    variation = float((wanted - wanted.mean(0)).norm())
    return float((lines - wanted).norm()) / variation if variation > 1e-9 * wanted.norm() else 0.0


def _round(value: float) -> float:
    """Down, to 1, 2 or 5 times a power of ten."""
    power = math.floor(math.log10(value))
    return max(v for k in (0.5, 1, 2, 5) if (v := float(f"{k}e{power}")) <= value * (1 + 1e-12))
