"""Shortening a step that nobody stated, until it resolves the trial that it is used on."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch

from dynlearn._cache import CACHE
from dynlearn._calls import same_random_state
from dynlearn.errors import DivergenceError, DynlearnError, InputError, OutOfBandError
from dynlearn.learning.batch_parts import require_room
from dynlearn.learning.delay_band import needs_shorter_step
from dynlearn.learning.free_run import Run, free_run
from dynlearn.learning.gridded import GriddedTrial
from dynlearn.learning.linearisation import Linearisation
from dynlearn.learning.members import AnyTrial, checked_trials, trial_of
from dynlearn.learning.resolution import TO_ACCEPT, TO_CHOOSE, Tolerance, halved, judge_step
from dynlearn.solvers import Solver
from dynlearn.systems import Ensemble, System
from dynlearn.systems.ensemble import members_of, unstack
from dynlearn.systems.imperfections import imperfections_of
from dynlearn.systems.masses import has_algebraic_nodes
from dynlearn.systems.system import require_system
from dynlearn.trial import KEPT, Trial

MOST_STEPS = 20_000  # in a trial; beyond, a system counts as stiff
_RESOLVED = 0.1  # rate times step; below, what a shorter step still changes is chaos, or a jump
_MOVED = 0.1  # of a tensor's size, after which the step is judged again


def refined(system: System | Ensemble, trial: AnyTrial, solver: Solver) -> Solver:
    """The solver itself if its step was stated, and otherwise one whose step resolves the trial."""
    if not solver.refine:
        return solver
    require_system(unstack(system)[0])
    trials, solver = checked_trials(trial, unstack(system)[1]), stated(solver)
    if trial_of(trials, 0).steady:  # it takes no steps
        return solver
    found = [
        _remembered(member, part, solver)
        for k, member in enumerate(members_of(system))
        for part in trial_of(trials, k).each_part
    ]
    return min(found, key=lambda each: each.dt)


def stated(solver: Solver) -> Solver:
    """The same solver, with its step taken as it is."""
    return dataclasses.replace(solver, refine=False) if solver.refine else solver


def resolves(
    system: System,
    trial: Trial,
    solver: Solver,
    play: Callable[[Trial, Solver], Run],
    tolerance: Tolerance = TO_CHOOSE,
    fastest: float = math.inf,
) -> bool:
    """Whether the step is accurate, and no mode's rate times the step is over `fastest`."""
    run, rate = play(trial, solver), 0.0
    is_long = trial.duration / solver.dt > MOST_STEPS / 10
    if not solver.implicit and not has_algebraic_nodes(system) and (fastest < math.inf or is_long):
        rate = max(_rates_times_steps(system, trial, solver, run), default=0)
    if is_long:  # a long run may drift apart from its twin on any step
        tolerance = tolerance._replace(cost=math.inf)
        if 0 < rate < _RESOLVED:
            tolerance = tolerance._replace(states=math.inf)
    return rate <= fastest and judge_step([trial], solver, play).within(tolerance)


def _remembered(system: System, trial: Trial, solver: Solver) -> Solver:
    """Judge the step once for each trial and system, and again when the system has changed."""
    first = _first_try(trial, solver)
    require_room(system, trial, first)
    field = GriddedTrial(system, trial.anonymous, first)._field
    tensors = [w.detach().clone() for w in field.tensors.values() if w.is_floating_point()]
    key = refined, solver, id(system)
    if (last := CACHE.get(trial, key)) and last[0] == (field.behaviour.key, field.shapes):
        pairs = zip(tensors, last[1], strict=True)
        if all((now - then).norm() <= _MOVED * then.norm() for now, then in pairs):
            return last[2]
    with torch.no_grad(), same_random_state(), _without_noise(system):
        found = _shortened(system, trial, first)
    kept = (field.behaviour.key, field.shapes), tensors, found
    return CACHE.put(trial, key, kept, KEPT, sum(w.nbytes for w in tensors))[2]


def _first_try(trial: Trial, solver: Solver) -> Solver:
    """The solver's own step, unless that is out of all proportion to the trial."""
    steps = trial.duration / solver.dt
    if 5 <= steps <= 100 * MOST_STEPS:
        return solver
    dt = trial.duration / (10 if steps < 5 else 1000)
    return dataclasses.replace(solver, dt=dt, first_dt=solver.first_dt and min(solver.first_dt, dt))


def _shortened(system: System, trial: Trial, solver: Solver) -> Solver:
    """A run that diverges on any step gets the solver as it was, and will then say so itself."""
    play, given = functools.cache(functools.partial(free_run, system)), solver
    shortest, diverged = min(solver.dt / 8, trial.duration / MOST_STEPS), math.inf
    while True:
        try:
            last = solver.dt / 2 < shortest
            if resolves(system, trial, solver, play, TO_ACCEPT if last else TO_CHOOSE):
                return solver
        except OutOfBandError:
            if last or not needs_shorter_step(system, solver.dt):
                return solver
        except DivergenceError as error:
            # One that diverges at the same time on a shorter step is itself unstable.
            if math.isnan(error.time) or last or 0.8 * diverged < error.time < 1.2 * diverged:
                return given
            diverged = error.time
        if last:
            raise InputError(
                f"No step down to dt = {solver.dt:.2g} resolves this run of duration "
                f"{trial.duration:g}. Give a Solver with a dt of your own, with ros2 if the system "
                "is stiff, or cut the run into shorter trials."
            )
        solver = halved(solver)


@contextlib.contextmanager
def _without_noise(system: System) -> Iterator[None]:
    """Noise does not converge as the step shrinks."""
    parts: list[Any] = [*(imperfections_of(system) or ())]
    levels = [(part, vars(part).pop("dynamics_noise")) for part in parts if part.dynamics_noise]
    try:
        yield
    finally:
        for part, level in levels:
            part.dynamics_noise = level


def _rates_times_steps(system: System, trial: Trial, solver: Solver, run: Run) -> Iterator[float]:
    """Yield the fastest mode's rate times the step, at some points of a run.

    There are none if the system is too large to linearise, or has no Jacobian.
    """
    gridded = GriddedTrial(system, trial, solver)
    count = 9 if gridded.layout.width <= 200 else 2
    if gridded._field.audit.random or gridded._field.derivatives(system).state:
        return
    with contextlib.suppress(DynlearnError):
        for k in np.linspace(0, len(run.times) - 2, count).astype(int):
            step, sizes = float(run.times[k:][:3].diff().max()), run.states[k].norm(dim=-1)
            for item in {int(sizes.argmin()), int(sizes.argmax())}:  # of a batch, the extremes
                rates = Linearisation(gridded, run.states[k].roll(-item, 0)).eigenvalues()
                yield step * float(np.abs(rates).max(initial=0))
