"""The whole training with the best candidate, and again with another if that goes badly.

A short run can mislead: it favours high rates, and learning can outgrow the solver's step.
"""

import dataclasses
import math
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

from dynlearn.errors import DivergenceError
from dynlearn.learning.resolution import StepErrors
from dynlearn.solvers import Solver
from dynlearn.training import Learner
from dynlearn.tuning.arguments import Settings
from dynlearn.tuning.choosing import Choice
from dynlearn.tuning.problem import GOOD, POOR, Problem, silenced
from dynlearn.tuning.search import Candidate
from dynlearn.tuning.snapshot import Snapshot, unchanged

_EXACT = 1e-5  # like GOOD, where what is left is the error of the step, which biases constants
_SAME = 0.02  # a relative difference between two costs that does not count
_MOST_ATTEMPTS = 4
_ALL_DIVERGED = (
    "diverged, and the system is as it was; give a smaller lr or dt, or bound the parameters with "
    "system.constrain."
)

# Trains the system with these settings. Returns the Learner, and whether Ctrl-C stopped it.
Train = Callable[[Settings], tuple[Learner, bool]]


class _Attempt(NamedTuple):
    """A training that ended without diverging, and the `state` in which it left the system."""

    number: int
    learner: Learner
    errors: StepErrors
    state: Snapshot
    held_back: list[warnings.WarningMessage]


def best_attempt(
    choice: Choice, train: Train, steps: int, say: Callable[[str], None]
) -> tuple[Learner, StepErrors]:
    """Train up to four times from the same start, and leave the system as the best attempt did.

    Returns that attempt's Learner, and the judgement of its step, which holds its costs.
    """
    problem = choice.problem
    before, solver = problem.untrained.cost, problem.solver
    made: list[_Attempt] = []
    if not (waiting := [each for each in choice.ranked if each.cost < math.inf]):
        raise DivergenceError(f"Every trial run {_ALL_DIVERGED}")
    refined = None  # the candidate that has had its second chance, on a shorter step
    for number in range(1, _MOST_ATTEMPTS + 1):
        candidate, errors = waiting[0], None
        start = Snapshot(problem.system, candidate.settings["supervisor"])
        try:
            with silenced() as held_back:
                learner, interrupted = train(candidate.settings | {"solver": solver})
            end = Snapshot(problem.system, candidate.settings["supervisor"])
            errors = problem.step_errors(learner)
            made.append(_Attempt(number, learner, errors, end, held_back))
            # Ctrl-C, a goal or a callback may have said that this is enough.
            stopped = interrupted or learner.global_step < steps or learner.history.goal_step[0]
            left = problem.mistakes_left(learner)
            if (
                stopped
                or errors.fine_cost <= (_EXACT if errors.exploited else GOOD) * before
                or (left <= POOR and not errors.exploited)
            ):
                break
        except DivergenceError:
            pass
        except BaseException:  # as from a device. It must not cost an attempt that has finished.
            if made:
                best = min(made, key=lambda each: each.errors.fine_cost)
                best.state.restore()
                problem.latest = best.learner
            raise
        cost = math.inf if errors is None else errors.fine_cost
        reason = "That diverged" if errors is None else f"That left a cost of {cost:.3g}"
        if candidate is not refined and (finer := _finer_solver(problem, solver, errors)):
            solver, refined, reason = finer, candidate, "The trained system needs a shorter step"
        elif cost > 2 * candidate.cost:  # worse than its own trial run
            waiting = _unlike(candidate, waiting, rate_share=1)
        elif (
            cost > POOR * before
            and number * steps <= choice.updates
            and not _is_floor(cost, choice.ranked)
        ):
            # A poor end is tried again only while that takes less time than the trial runs did.
            others = _unlike(candidate, waiting, rate_share=0.2)
            waiting = [each for each in others if each.cost < before / 2]
        else:
            waiting = []
        start.restore()
        if not waiting or number == _MOST_ATTEMPTS:
            break
        say(f"{reason}, so training starts again (attempt {number + 1}).")
    if not made:
        raise DivergenceError(f"Training {_ALL_DIVERGED}")
    best = min(made, key=lambda each: each.errors.fine_cost)
    best.state.restore()
    problem.latest = best.learner
    if best.number < number:
        say(f"Attempt {best.number} was the best, and is kept with its settings.")
        problem.cost(best.learner)  # a device gets the kept parameters by playing them
    for each in best.held_back:
        warnings.warn(each.message, stacklevel=1)
    return best.learner, best.errors


def _is_floor(cost: float, candidates: Sequence[Candidate]) -> bool:
    """Tell whether unlike trial runs ended at this cost already, as they do at the data's noise."""
    reached = [each for each in candidates if each.cost <= (1 + _SAME) * cost]
    lower = any(each.cost < (1 - _SAME) * cost for each in reached)
    return not lower and len({each.family for each in reached}) > 1


def _unlike(tried: Candidate, waiting: Sequence[Candidate], rate_share: float) -> list[Candidate]:
    """Keep the candidates with another rule or optimizer, or below a share of the tried rate."""
    return [c for c in waiting if c.family != tried.family or c.lr < rate_share * tried.lr]


def _finer_solver(problem: Problem, solver: Solver, errors: StepErrors | None) -> Solver | None:
    """Find the solver that the trained system needs, if the one that `fit` chose will not do.

    `errors` is None after a divergence.
    """
    if not problem.solver_is_chosen or problem.is_stream or (errors and not errors.exploited):
        return None
    try:
        with unchanged(problem.system), silenced():
            needed = problem.needed_solver()
    except DivergenceError:
        return None
    # A system that has itself become unstable asks for ever shorter steps, and none would help.
    if needed == solver or not solver.dt / 20 < needed.dt <= solver.dt:
        return needed if needed.implicit and not solver.implicit else None
    if errors is not None:
        return needed
    shorter = needed.dt / 2  # since it was on its way to being faster yet
    return dataclasses.replace(needed, dt=shorter, first_dt=needed.first_dt and needed.first_dt / 2)
