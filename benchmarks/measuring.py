"""Checking that contenders agree, and timing them in turns."""

import math
import statistics
import time
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from workloads import Arrays, Contender, Workload

from dynlearn import Trial

# Rounding, magnified by 1/eta, stays far below this; another scheme or grid lands far above it.
TOLERANCE = 1e-6
# Adam divides each entry by its own size, rounding and all. Its mean is still held to the above.
ADAM_STEP_TOLERANCE = 1e-4
TURN = 0.06  # seconds
_IN_ONE_CALL = 5
_WARM_UP, _PASSES = 24, 8  # updates, and passes through a cycle of trials
_SLOW = 0.02  # seconds for an update, beside which Python's share is nothing


class DisagreementError(RuntimeError):
    pass


class Agreement(NamedTuple):
    """The largest relative difference, and the seconds that each one's first update took."""

    difference: float
    first: dict[str, float]


def first_update(workload: Workload, contender: Contender) -> float:
    """Seconds for an update that may have to compile."""
    return _timed_update(contender, workload.trial(0))


def _timed_update(contender: Contender, trial: Trial) -> float:
    start = time.perf_counter()
    contender.update(trial)
    return time.perf_counter() - start


def require_agreement(workload: Workload, contenders: Mapping[str, Contender]) -> Agreement:
    """Compare unused contenders with the first of them, over two updates in a row."""
    outcomes, first = {}, {}
    for name, contender in contenders.items():
        outcomes[name], first[name] = _outcome(workload, contender)
    return Agreement(_difference(workload, outcomes), first)


def require_same_in_one_call(workload: Workload, contender: Contender, single: Contender) -> float:
    """Compare several updates in one call with as many calls of `single`. Both are unused."""
    trials, outcomes = [*map(workload.trial, range(_IN_ONE_CALL))], {}
    for name, each in {"a call for each update": single, "one call for all": contender}.items():
        before = each.state()
        outcomes[name] = _changes(workload, each, before, [float(each.updates(trials))])
    return _difference(workload, outcomes)


def require_same_change(workload: Workload, before: Arrays, states: Mapping[str, Arrays]) -> float:
    """Compare with the first of `states` the others, which all began at `before`."""
    return _difference(workload, {k: _changed(workload, before, s) for k, s in states.items()})


class Rounds:
    """In each round, each contender has a `turn` of that many seconds.

    Every call starts from the untrained parameters. Its trials are drawn before the clock starts;
    laying a new batch out and sampling its signals is on the clock.
    """

    def __init__(
        self,
        workload: Workload,
        contenders: Mapping[str, Contender],
        turn: float = TURN,
        clock: Callable[[], float] = time.perf_counter,
    ) -> None:
        self.workload, self.contenders, self.turn, self.clock = workload, contenders, turn, clock
        self.samples: dict[str, list[float]] = {name: [] for name in contenders}
        # In a long run the step has been compiled, and every trial of a cycle has come often.
        for name in contenders.keys() - {"torchdiffeq"}:
            quickest = math.inf
            for step in range(_WARM_UP + _PASSES * (workload.learner.tasks[0].cycle or 0)):
                quickest = min(quickest, _timed_update(contenders[name], workload.trial(step)))
                if step > 1 and quickest > _SLOW:
                    break

    def run(self, rounds: int) -> None:
        for _ in range(rounds):
            for name, contender in self.contenders.items():
                self._take_turn(contender, self.samples[name])

    def medians(self) -> dict[str, float]:
        """Seconds per update."""
        return {name: statistics.median(times) for name, times in self.samples.items()}

    def _take_turn(self, contender: Contender, samples: list[float]) -> None:
        clock, count = self.clock, contender.per_call
        now = clock()
        end = now + self.turn
        while now <= end:
            contender.reset()
            trials = [self.workload.trial(count * len(samples) + k) for k in range(count)]
            call, given = (
                (contender.update, trials[0]) if count == 1 else (contender.updates, trials)
            )
            start = clock()
            call(given)
            now = clock()
            samples.append((now - start) / count)


def medians(
    workload: Workload, contenders: Mapping[str, Contender], rounds: int, turn: float = TURN
) -> dict[str, float]:
    """Seconds per update, by the wall clock."""
    (timer := Rounds(workload, contenders, turn)).run(rounds)
    return timer.medians()


def _outcome(workload: Workload, contender: Contender) -> tuple[Arrays, float]:
    before, trial, start = contender.state(), workload.trial(0), time.perf_counter()
    cost = float(contender.update(trial))
    seconds = time.perf_counter() - start
    costs = [cost, float(contender.update(workload.trial(1)))]
    return _changes(workload, contender, before, costs), seconds


def _changes(
    workload: Workload, contender: Contender, before: Arrays, costs: list[float]
) -> Arrays:
    return {"cost": np.array(costs), **_changed(workload, before, contender.state())}


def _changed(workload: Workload, before: Arrays, state: Arrays) -> Arrays:
    outcome = dict(state)
    # The change, since the parameters themselves would hide a small step's error.
    for name in workload.learner.member(0).tunables():
        outcome[f"change of {name}"] = outcome.pop(name) - before[name]
    return outcome


def _difference(workload: Workload, outcomes: Mapping[str, Arrays]) -> float:
    (reference, wanted), *others = outcomes.items()
    worst, adam = 0.0, workload.learner.optimisation.optimizer in ("Adam", "AdamW")
    for name, found in others:
        for key, value in wanted.items():
            if not (scale := np.abs(value).max()) > 0:
                raise DisagreementError(
                    f"{workload.name}: the {key} is {scale}; it checks nothing."
                )
            difference = float(np.abs(found[key] - value).max() / scale)
            allowed = ADAM_STEP_TOLERANCE if adam and key.startswith("change") else TOLERANCE
            if not difference <= allowed:
                raise DisagreementError(
                    f"{workload.name}: {name} differs from {reference} in the {key} by "
                    f"{difference:.2g} of its size, so it is not the same update."
                )
            worst = max(worst, difference)
    return worst
