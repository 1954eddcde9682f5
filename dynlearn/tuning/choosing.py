"""How `fit` chooses a rule and a rate: which rules it tries, and for how long."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from dynlearn.errors import DivergenceError, InputError, TooLargeError
from dynlearn.learning.supervisor import Supervisor
from dynlearn.training.hparams import supervisor_name
from dynlearn.tuning.problem import Problem
from dynlearn.tuning.search import Candidate, search
from dynlearn.tuning.starting_rates import starting_settings

_FAR_FROM_RECIPROCAL = 0.5
_SOLVED = 1e-4  # of the untrained cost; below, the rule with the simpler hardware is the better


class Choice:
    """The search among one supervisor's rates, or with None among those of every causal rule.

    Attributes:
        ranked: The candidates; after `make`, with the best first.
        left_out: Why each rule that cannot train this system was left out.
        updates: How many updates the trial runs have made.
    """

    def __init__(self, problem: Problem, supervisor: Supervisor | str | None) -> None:
        self.problem, self.left_out, self.updates = problem, dict[str, str](), 0
        if supervisor is None:
            self.ranked = [
                each for name in problem.candidates for each in self._causal_candidates(name)
            ]
        else:
            self.ranked = self._candidates(problem.rule(supervisor))
        if not self.ranked:
            reasons = " ".join(f"{rule}: {why}" for rule, why in self.left_out.items())
            raise InputError(f"No causal rule can train this system. {reasons}")

    def make(self, steps: int, after_run: Callable[[], Any]) -> None:
        """Make the trial runs for a training of `steps` updates."""
        short = min(max(steps // 20, 10), 50, steps)
        long = min(max(steps // 4, short), 300)

        def trial_runs(candidates: Sequence[Candidate]) -> None:
            for each in candidates:
                if each.rule not in self.left_out:
                    self._run(each)
                each.refusal = self.left_out.get(each.rule)
                after_run()

        self.ranked = search(
            self.ranked,
            trial_runs,
            lengths=[short, long] if long > short else [short],
            widen="lr" not in self.problem.given,
            solved=_SOLVED * self.problem.untrained.cost,
        )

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
        """Make one trial run. A rule that is refused is left out, unless it is the last one."""
        steps = int(candidate.length)
        quick = {"align_every": 0, "validate_every": steps, "goal": None}
        self.updates += steps
        try:
            with self.problem.trial_run(candidate.settings | quick, steps) as learner:
                candidate.cost = self.problem.cost(learner)
        except DivergenceError:
            candidate.cost = math.inf
        except (InputError, TooLargeError) as error:
            self.left_out[candidate.rule] = str(error)
            if all(each.rule in self.left_out for each in self.ranked):
                raise
