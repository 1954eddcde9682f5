"""The whole training with the best candidate, and again with another if that goes badly.

A short run can mislead: it favours bold rates, and learning can outgrow the solver's step.
"""

import dataclasses
import math
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

from dynlearn.errors import DivergenceError
from dynlearn.learning.step_size import choose_solver
from dynlearn.runs.in_memory import Settings, silenced, training_trials
from dynlearn.runs.search import Candidate, Search
from dynlearn.solvers import Solver
from dynlearn.tasks import Streaming
from dynlearn.training import Learner
from dynlearn.tuning.snapshot import Snapshot, unchanged

ALL_DIVERGED = (
    "diverged, and the system is as it was; give a smaller lr or dt, or bound the parameters with "
    "system.constrain."
)
_MOST = 4  # attempts
_GOOD, POOR = 1e-3, 0.05  # shares of the untrained cost

Training = Callable[[Settings], tuple[Learner, bool]]  # and whether it ran to its end


class Attempt(NamedTuple):
    cost: float
    number: int
    learner: Learner
    state: Snapshot
    notices: list[warnings.WarningMessage]


def best_attempt(
    search: Search,
    ranked: Sequence[Candidate],
    training: Training,
    steps: int,
    may_refine: bool,
    say: Callable[[str], None],
) -> Attempt:
    """It leaves the system as that attempt did. With `may_refine`, the solver may be replaced."""
    waiting, solver, made = list(ranked), search.solver, list[Attempt]()
    refined = None  # the candidate that has had its second chance, on a shorter step
    for number in range(1, _MOST + 1):
        candidate, cost = waiting[0], math.inf
        start = Snapshot(search.system, candidate.settings["supervisor"])
        try:
            with silenced() as notices:
                learner, finished = training(candidate.settings | {"solver": solver})
            state = Snapshot(search.system, candidate.settings["supervisor"])
            made.append(Attempt(cost := search.cost(learner), number, learner, state, notices))
            # Ctrl-C, a goal or a callback may have said that this is enough.
            stopped = not finished or learner.global_step < steps or learner.history.goal_step[0]
            if stopped or cost <= _GOOD * search.before:
                break
        except DivergenceError:
            pass
        # A poor end is tried again only while that costs less than the trial runs did.
        poor = cost > POOR * search.before and number * steps <= search.updates
        reason = "That diverged" if cost == math.inf else f"That left a cost of {cost:.3g}"
        if may_refine and candidate is not refined and (finer := _finer(search, solver, cost)):
            solver, refined, reason = finer, candidate, "The trained system needs a shorter step"
        elif cost == math.inf or cost > 2 * candidate.cost:
            waiting = _others(candidate, waiting, 1)
        else:
            others = _others(candidate, waiting, 0.2) if poor else []
            waiting = [each for each in others if each.cost < search.before / 2]
        start.restore()
        if not waiting or number == _MOST:
            break
        say(f"{reason}, so training starts again (attempt {number + 1}).")
    if not made:
        raise DivergenceError(f"Training {ALL_DIVERGED}")
    best = min(made, key=lambda each: each.cost)
    if best.number < number:
        say(f"Attempt {best.number} was the best, and is kept with its settings.")
    best.state.restore()
    for notice in best.notices:
        warnings.warn(notice.message, stacklevel=1)
    return best


def _others(tried: Candidate, waiting: Sequence[Candidate], share: float) -> list[Candidate]:
    """Those with another rule or optimizer, or with less than this share of the rate."""

    def kind(each: Candidate) -> tuple[str, str | None]:
        return each.rule, each.settings.get("optimizer")

    lower = share * tried.settings["lr"]
    return [c for c in waiting if kind(c) != kind(tried) or c.settings["lr"] < lower]


def _finer(search: Search, solver: Solver, cost: float) -> Solver | None:
    """The solver that the trained system needs, if `solver` has let it down.

    `cost` is on the finer scorer, and infinite after a divergence.
    """
    if isinstance(search.task, Streaming):
        return None
    try:
        with unchanged(search.system), silenced():
            coarse = search.scoring({"solver": solver, "scorer": solver})
            if cost < math.inf and cost <= 1.5 * search.cost(coarse):
                return None
            needed = choose_solver(search.system, training_trials(search.task))
    except DivergenceError:
        return None
    # A system that has itself become unstable asks for ever shorter steps, and none would help.
    if needed == solver or not solver.dt / 20 < needed.dt <= solver.dt:
        return needed if needed.implicit and not solver.implicit else None
    if cost < math.inf:
        return needed
    shorter = needed.dt / 2  # since it was on its way to being faster yet
    return dataclasses.replace(needed, dt=shorter, first_dt=needed.first_dt and needed.first_dt / 2)
