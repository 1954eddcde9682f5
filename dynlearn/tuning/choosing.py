"""How `fit` chooses a rule and a rate: which rules it tries, and for how long."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from dynlearn.errors import DivergenceError, InputError, TooLargeError
from dynlearn.learning.supervisor import Supervisor
from dynlearn.training.hparams import supervisor_name
from dynlearn.tuning.problem import GOOD, POOR, Problem
from dynlearn.tuning.search import Candidate, ranked, search
from dynlearn.tuning.starting_rates import starting_settings

_FAR_FROM_RECIPROCAL = 0.5
_SOLVED = 1e-4  # of the untrained cost; below, the rule with the simpler hardware is the better
_NEAR_NOISE = 1e-2  # likewise; see `Choice._is_good`
_FEW_MISTAKES = 0.2  # of an untrained classifier's
_SAME = 0.05  # a relative difference between two costs that does not count
# The rules, in the order in which they are tried. Those that seldom win come last.
_GROUPS = ("forward", "trace"), ("relay",), ("echo", "probe", "perturbation", "gradient")


class Choice:
    """The search among one supervisor's rates, or with None among those of the causal rules.

    Attributes:
        ranked: The candidates that `make` has tried, the best first.
        left_out: Why each rule that cannot train this system was left out.
        updates: How many updates the trial runs have made.
    """

    def __init__(self, problem: Problem, supervisor: Supervisor | str | None) -> None:
        self.problem, self.supervisor = problem, supervisor
        self.ranked, self.left_out, self.updates = list[Candidate](), dict[str, str](), 0
        self._mistakes: dict[Candidate, float] = {}  # the share that each one's last run left

    def make(self, steps: int, after_run: Callable[[], Any]) -> None:
        """Make the trial runs for a training of `steps` updates."""
        short = min(max(steps // 20, 10), 50, steps)
        long = min(max(steps // 4, short), 300)
        before, tried = self.problem.untrained.cost, set[Candidate]()

        def trial_runs(candidates: Sequence[Candidate]) -> None:
            tried.update(candidates)
            for each in candidates:
                if each.rule not in self.left_out:
                    self._run(each)
                each.refusal = self.left_out.get(each.rule)
                after_run()

        def worthwhile(each: Candidate) -> bool:
            """A rule that has not learned is no rival to those that are still to come."""
            learns = any(c.cost < (1 - _SAME) * before for c in tried if c.rule == each.rule)
            return (learns or self.supervisor is not None) and not self._is_good(tried, long)

        lengths, widen = [short, long] if long > short else [short], "lr" not in self.problem.given
        for candidates in self._groups():
            found = search(candidates, trial_runs, lengths, widen, _SOLVED * before, worthwhile)
            self.ranked = ranked(self.ranked + found, _SOLVED * before, self.problem.candidates)
            if self._is_good(tried, long, after_relay=any(c.rule == "relay" for c in tried)):
                break
        if all(each.refusal for each in self.ranked):
            reasons = " ".join(f"{rule}: {why}" for rule, why in self.left_out.items())
            raise InputError(f"No causal rule can train this system. {reasons}")

    def _is_good(self, tried: Iterable[Candidate], length: int, after_relay: bool = False) -> bool:
        """Whether a run of this length has done so well that no further one is needed.

        The cost may end at the data's noise, whose size is not known. That is taken to be reached
        if two runs end alike, or if the relay has been tried, which is close to the gradient.
        """
        ended = [each for each in tried if each.length == length]
        best, second = sorted([math.inf, math.inf, *(each.cost for each in ended)])[:2]
        at_noise = after_relay or second <= (1 + _SAME) * best
        enough = (_NEAR_NOISE if at_noise else GOOD) * self.problem.untrained.cost
        mistakes = min((self._mistakes.get(each, 1.0) for each in ended), default=1.0)
        return best <= enough or mistakes <= (_FEW_MISTAKES if after_relay else POOR)

    def _groups(self) -> Iterator[list[Candidate]]:
        """Each is made only if it is needed, since that compiles its rules."""
        if self.supervisor is not None:
            yield self._candidates(self.problem.rule(self.supervisor))
            return
        for names in _GROUPS:
            suited = [name for name in names if name in self.problem.candidates]
            yield [each for name in suited for each in self._causal_candidates(name)]

    def _candidates(self, rule: Supervisor) -> list[Candidate]:
        settings = starting_settings(self.problem, rule)
        return [Candidate(supervisor_name(rule), each) for each in settings]

    def _causal_candidates(self, name: str) -> list[Candidate]:
        rules, character = self.problem.suited
        if name == "echo" and character.nonreciprocity > _FAR_FROM_RECIPROCAL:
            self.left_out[name] = "The system is far from reciprocal."
            return []
        try:
            if self.problem.is_stream:
                rules[name].require_continuous()
            return self._candidates(self.problem.rule(name))
        except (InputError, TooLargeError, DivergenceError) as error:
            self.left_out[name] = str(error)
            return []

    def _run(self, candidate: Candidate) -> None:
        """Make one trial run. A rule that is refused is left out, unless it was stated."""
        steps = int(candidate.length)
        quick = {"align_every": 0, "validate_every": steps, "goal": None}
        self.updates += steps
        self._mistakes[candidate] = 1.0
        try:
            with self.problem.trial_run(candidate.settings | quick, steps) as learner:
                candidate.cost = self.problem.cost(learner)
                self._mistakes[candidate] = self.problem.mistakes_left(learner)
        except DivergenceError:
            candidate.cost = math.inf
        except (InputError, TooLargeError) as error:
            self.left_out[candidate.rule] = str(error)
            if self.supervisor is not None:
                raise
