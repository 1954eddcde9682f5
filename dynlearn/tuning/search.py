"""The one search for a learning rate, behind `fit` and `compare`.

It knows nothing of systems or configs: the caller makes the trial runs. They are judged on
validation data, so neither a gradient nor the test data enters.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

from dynlearn.tuning.arguments import Settings

_FURTHER_RATES = 2  # beyond the highest or the lowest, where that is the best
_RULES_KEPT = 3  # for a longer round
_SGD_FACTORS = (0.03, 0.3, 1.0, 3.0)
_OTHER_FACTORS = (0.1, 0.3, 1.0, 3.0)
_ADAM_RATES = (0.001, 0.01)


@dataclass(eq=False)
class Candidate:
    """A rule with an optimizer and a learning rate, and the outcome of its latest trial run.

    Attributes:
        rule: The supervisor's name or label.
        settings: A Learner's settings, among them `lr` and any `optimizer`.
        setup: What it trains, if one search serves several set-ups.
        length: How long the run was, in the caller's unit.
        cost: The validation cost after it; infinite if it diverged or was refused.
        goal_step: The update at which it met the goal, if it did.
        refusal: Why the run could not be made at all.
    """

    rule: str
    settings: Settings
    setup: Any = None
    length: float = 0
    cost: float = math.inf
    goal_step: int | None = None
    refusal: str | None = None

    @property
    def lr(self) -> float:
        return self.settings["lr"]

    @property
    def family(self) -> Hashable:
        """A key that is equal for the candidates that differ only in their rate."""
        return self.setup, self.rule, self.settings.get("optimizer")


# Trains each candidate for its `length`, from the untrained system, and fills in its outcome.
TrialRuns = Callable[[Sequence[Candidate]], None]


def search(
    candidates: Sequence[Candidate],
    trial_runs: TrialRuns,
    lengths: Sequence[float],
    widen: bool,
    solved: float = 0.0,
    worthwhile: Callable[[Candidate], bool] | None = None,
) -> list[Candidate]:
    """Try the candidates, and return them all, the best first.

    Args:
        candidates: The rules and rates to start from, with the rules in order of preference.
        trial_runs: Makes the runs.
        lengths: The length of each round. All candidates run in the first, and only the most
            promising in the next.
        widen: Go on to further rates where a rule's best one is its highest or its lowest.
        solved: Costs below this count as equal, so that the preferred rule wins.
        worthwhile: Is asked just before each run of a later round, which are then made in turn.
    """
    tried = list(candidates)
    rules = [*dict.fromkeys(each.rule for each in tried)]

    def run(some: Sequence[Candidate], length: float) -> None:
        for each in some:
            each.length, each.cost, each.goal_step = length, math.inf, None
        trial_runs(some)

    run(tried, lengths[0])
    for _ in range(_FURTHER_RATES if widen else 0):
        run(further := _further_rates(tried), lengths[0])
        tried += further
    for length in lengths[1:]:
        promising = _promising(ranked(tried, solved, rules))
        promising.sort(key=lambda each: rules.index(each.rule))
        if worthwhile is not None:
            for each in filter(worthwhile, promising):
                run([each], length)
        elif len(promising) > 1:
            run(promising, length)
    return ranked(tried, solved, rules)


def ranked(tried: Sequence[Candidate], solved: float, rules: Sequence[str]) -> list[Candidate]:
    """Sort candidates, the best first. Below the cost `solved`, the earlier of `rules` is better.

    A longer run ranks above a shorter one. Among runs of one length, the first to meet the goal
    wins, and failing that the lowest cost. If every run diverges, the lowest rate comes first.
    """

    def rank(each: Candidate) -> tuple[Any, ...]:
        failed = each.refusal is not None, each.cost == math.inf
        result = each.goal_step or math.inf, max(each.cost, solved)
        place = rules.index(each.rule) if each.rule in rules else len(rules)
        return *failed, -each.length, *result, place, each.cost, each.lr

    return sorted(tried, key=rank)


def rates_around(settings: Settings) -> list[Settings]:
    """Repeat the settings with rates around their `lr`. Beside plain SGD, Adam is tried too."""
    plain = settings.get("optimizer") is None
    factors = _SGD_FACTORS if plain else _OTHER_FACTORS
    around = [settings | {"lr": float(f"{settings['lr'] * factor:.3g}")} for factor in factors]
    return around + [settings | {"optimizer": "Adam", "lr": lr} for lr in _ADAM_RATES if plain]


def optimizer_name(optimizer: Any) -> str:
    """Name an optimizer that is given as a name, a class or a partial. None is plain SGD."""
    while isinstance(optimizer, functools.partial):
        optimizer = optimizer.func
    return getattr(optimizer, "__name__", None) or str(optimizer or "SGD").rpartition(".")[2]


def _further_rates(tried: Sequence[Candidate]) -> list[Candidate]:
    """Add a further rate for each family whose best rate is its highest or its lowest."""
    families: dict[Hashable, list[Candidate]] = {}
    for each in sorted(tried, key=lambda each: each.lr):
        families.setdefault(each.family, []).append(each)
    further = []
    for family in families.values():
        best = min(family, key=lambda each: each.cost)  # if all diverge, the lowest
        if best.refusal is None and best in (family[0], family[-1]):
            lr = float(f"{best.lr * (0.3 if best is family[0] else 3.3):.1g}")
            further.append(dataclasses.replace(best, settings=best.settings | {"lr": lr}))
    return further


def _promising(ranked: Sequence[Candidate]) -> list[Candidate]:
    """Pick the best rules' best rates, and the two below each: a short run favours high rates."""
    finite = [each for each in ranked if each.cost < math.inf]
    promising = []
    for rule in [*dict.fromkeys(each.rule for each in finite)][:_RULES_KEPT]:
        best, *others = (each for each in finite if each.rule == rule)
        lower = [each for each in others if each.family == best.family and each.lr < best.lr]
        lower.sort(key=lambda each: -each.lr)
        promising += [*lower[:1], best, *(lower[1:2] if lower else others[:1])]
    return promising
