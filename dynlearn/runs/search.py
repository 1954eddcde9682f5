"""Choosing a rule and a learning rate by short trial runs.

A run is judged by its cost on the validation trials. No gradient enters, and no test data.
"""

import contextlib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from torch import Tensor

from dynlearn.errors import DivergenceError, InputError, TooLargeError, require_choice
from dynlearn.learning.scores import mean_cost
from dynlearn.learning.supervisor import Supervisor
from dynlearn.runs.in_memory import Settings, make_learner, silenced, train
from dynlearn.runs.jobs import supervisor_name
from dynlearn.solvers import Solver
from dynlearn.supervisors import NAMED
from dynlearn.systems import System
from dynlearn.tasks import Streaming, Task
from dynlearn.training import Learner
from dynlearn.tuning.rules import CAUSAL, Character, suited_rules
from dynlearn.tuning.scales import typical_sizes
from dynlearn.tuning.snapshot import unchanged

_SHARES = (0.003, 0.01, 0.03, 0.1, 0.3)  # of a parameter's size, by which an update moves it
_SGD_SHARES = (0.003, 0.03, 0.3)
# These divide an update by its own running size, so their rate is a distance.
_NORMALISING = ("Adam", "AdamW", "Adamax", "NAdam", "RAdam", "RMSprop", "Adagrad")
_FAR_FROM_RECIPROCAL = 0.5
_RULES_KEPT = 3  # for the second round
_BEYOND = 2  # further rates, where the best is the highest or the lowest
_SOLVED = 1e-4  # of the untrained cost; below, the rule with the simpler hardware is the better


@dataclass
class Candidate:
    """A rule with a learning rate, and the validation `cost` after its latest run of `steps`."""

    rule: str
    settings: Settings
    cost: float = math.inf
    steps: int = 0


@dataclass
class Search:
    """`given` are the settings that the user stated, which every candidate keeps."""

    system: System
    task: Task
    solver: Solver
    given: Settings
    measuring: Supervisor | None = None  # whose device, if it has one, plays the scored runs
    left_out: dict[str, str] = field(default_factory=dict)  # why each rule is not tried
    updates: int = 0  # made in trial runs so far

    @cached_property
    def before(self) -> float:
        """The untrained cost; on a stream, per unit time. Bad settings are refused here."""
        with unchanged(self.system):
            cost = self.cost(self.scoring(self.given))
        return cost / self.task.trial(0).duration if isinstance(self.task, Streaming) else cost

    def scoring(self, settings: Settings) -> Learner:
        """A learner that is not for training: it scores the system as it is now."""
        own = {"solver": self.solver, "supervisor": self.measuring, **settings}
        return make_learner(self.system, own)

    def candidates(self, supervisor: Supervisor | str | None) -> list[Candidate]:
        """For one rule, or for all the causal ones that can train this system."""
        if supervisor is not None:
            name, rule = self.rule(supervisor)
            return [Candidate(name, each) for each in self._settings(rule, name == "forward")]
        rules, found = self._suited
        candidates, streams = [], isinstance(self.task, Streaming)
        for name in CAUSAL:
            if name == "echo" and found.nonreciprocity > _FAR_FROM_RECIPROCAL:
                self.left_out[name] = "The system is far from reciprocal."
                continue
            try:
                if streams:
                    rules[name].require_continuous()
                own = self._settings(rules[name], name == "forward")
            except (InputError, TooLargeError, DivergenceError) as error:
                self.left_out[name] = str(error)
                continue
            candidates += [Candidate(name, each) for each in own]
        if not candidates:
            reasons = " ".join(f"{rule}: {why}" for rule, why in self.left_out.items())
            raise InputError(f"No causal rule can train this system. {reasons}")
        return candidates

    def rule(self, supervisor: Supervisor | str) -> tuple[str, Supervisor]:
        """A supervisor and its name. One that is given by name gets settings for this system."""
        require_supervisor(supervisor)
        if isinstance(supervisor, Supervisor):
            return supervisor_name(supervisor), supervisor
        return supervisor, self._suited[0][supervisor]

    def simplest_rule(self) -> Supervisor:
        """The first causal rule that is not refused."""
        *simpler, last = (self._suited[0][name] for name in CAUSAL)
        for rule in simpler:
            with contextlib.suppress(InputError), unchanged(self.system, rule), silenced():
                rule(self.system, self.task.trial(0), self.solver)
                return rule
        return last

    def ranked(
        self, candidates: list[Candidate], steps: int, tick: Callable[[], Any]
    ) -> list[Candidate]:
        """All run briefly, and the most promising run longer. Returns them all, the best first.

        `tick` is called after each run.
        """
        first = min(max(steps // 20, 10), 50, steps)
        second = min(max(steps // 4, first), 300)

        def run(some: Sequence[Candidate], updates: int) -> None:
            for each in some:
                self._run(each, updates, {c.rule for c in candidates})
                tick()

        def rank(each: Candidate) -> tuple[Any, ...]:
            simplicity = CAUSAL.index(each.rule) if each.rule in CAUSAL else 0
            cost = max(each.cost, _SOLVED * self.before)
            return each.cost == math.inf, -each.steps, cost, simplicity, each.cost

        run(candidates, first)
        for _ in range(0 if "lr" in self.given else _BEYOND):
            run(more := _beyond(candidates), first)
            candidates = [*candidates, *more]
        finite = [each for each in sorted(candidates, key=rank) if each.cost < math.inf]
        rules = [*dict.fromkeys(each.rule for each in finite)][:_RULES_KEPT]
        kept = [each for rule in rules for each in _promising(finite, rule)]
        if second > first and len(kept) > 1:
            run(kept, second)
        return sorted(candidates, key=rank)

    def cost(self, learner: Learner) -> float:
        """Of the learner's system as it is now, on the validation trials and the finer step."""
        if learner.stream is not None and learner.global_step:
            return learner.score("val")[0]["cost"]
        trials = [t for t in self.task.trials("val").values() if t.target is not None]
        run = learner.runner(0, learner.scorer if learner.scorer.fused else learner.solver)[1]
        return mean_cost([(trial, run(trial)) for trial in trials or [self.task.trial(0)]])

    def _run(self, candidate: Candidate, steps: int, rules: set[str]) -> None:
        """A rule that is refused is left out, unless it is the last of the `rules`."""
        candidate.cost, candidate.steps = math.inf, steps
        if candidate.rule in self.left_out:
            return
        quick = {"align_every": 0, "validate_every": steps, "goal": None}
        with unchanged(self.system, candidate.settings["supervisor"]), silenced():
            learner = make_learner(self.system, candidate.settings | quick)
            self.updates += steps
            try:
                if not train(learner, self.task, steps):
                    raise KeyboardInterrupt
                candidate.cost = self.cost(learner)
            except DivergenceError:
                pass
            except (InputError, TooLargeError) as error:
                if rules <= {candidate.rule, *self.left_out}:
                    raise
                self.left_out[candidate.rule] = str(error)

    def _settings(self, rule: Supervisor, plain_too: bool) -> list[Settings]:
        """With each rate to try. A rate that is given is for plain SGD, as everywhere."""
        base = {"solver": self.solver, "supervisor": rule}
        if "lr" in self.given:
            return [base | self.given]
        with unchanged(self.system, rule), silenced():
            update = rule(self.system, self.task.trial(0), self.solver).update
        sizes = {self.system.stored_as(name)[0]: w.cpu() for name, w in update.items()}
        if not isinstance(self.task, Streaming) and "scheduler" not in self.given:
            base["anneal"] = 0.5
        optimizer, tried = self.given.get("optimizer", "Adam"), []
        if optimizer in _NORMALISING:
            tried += self._normalised(optimizer, sizes)
        if optimizer not in _NORMALISING or (plain_too and "optimizer" not in self.given):
            tried += self._plain(sizes)
        return [base | each | self.given | _merged(each, self.given) for each in tried]

    def _normalised(self, optimizer: str, update: Mapping[str, Tensor]) -> list[Settings]:
        """Its eps has the update's units, and must lie far below it."""
        largest = [float(w.abs().max()) for w in update.values() if w.any()]
        arguments: dict[str, Any] = {"eps": float(f"{1e-6 * min(largest, default=1e-12):.0e}")}
        arguments |= {"betas": [0.9, 0.99]} if "Adam" in optimizer else {}
        own = {"optimizer": optimizer, "optimizer_args": arguments}
        own["scales"] = {name: size.tolist() for name, size in self._sizes.items()}
        return [{**own, "lr": share} for share in _SHARES]

    def _plain(self, update: Mapping[str, Tensor]) -> list[Settings]:
        """Rates at which the first update moves some parameter by a given share of its size."""
        shares = (w / self._sizes[name] for name, w in update.items() if name in self._sizes)
        largest = max((float(each.abs().max()) for each in shares if each.numel()), default=0)
        return [{"lr": float(f"{share / (largest or 1):.2g}")} for share in _SGD_SHARES]

    @cached_property
    def _sizes(self) -> dict[str, Tensor]:
        return typical_sizes(self.system, self.task.trial(0), self.solver)

    @cached_property
    def _suited(self) -> tuple[dict[str, Supervisor], Character]:
        sizes = {name: float(size.min()) for name, size in self._sizes.items()}
        with unchanged(self.system):
            return suited_rules(self.system, self.task.trial(0), self.solver, sizes)


def _beyond(candidates: Sequence[Candidate]) -> list[Candidate]:
    """A further rate for each rule whose best one is its highest or its lowest."""
    more, families = [], dict[Any, list[Candidate]]()
    for each in sorted(candidates, key=lambda each: each.settings["lr"]):
        families.setdefault((each.rule, each.settings.get("optimizer")), []).append(each)
    for family in families.values():
        best = min(family, key=lambda each: each.cost)  # if all diverge, the lowest
        if best is family[0] or best is family[-1]:
            lr = best.settings["lr"] * (0.3 if best is family[0] else 3.3)
            more.append(Candidate(best.rule, best.settings | {"lr": float(f"{lr:.1g}")}))
    return more


def _promising(ranked: Sequence[Candidate], rule: str) -> list[Candidate]:
    """A rule's best rate and the two below it, since a short run favours the bold."""
    best, *others = (each for each in ranked if each.rule == rule)
    alike = (c for c in others if c.settings.get("optimizer") == best.settings.get("optimizer"))
    lower = [each for each in alike if each.settings["lr"] < best.settings["lr"]]
    lower.sort(key=lambda each: -each.settings["lr"])
    return [best, *(lower[:2] or others[:1])]


def require_supervisor(supervisor: Any) -> None:
    if isinstance(supervisor, str):
        require_choice("supervisor", supervisor, NAMED)
    elif not isinstance(supervisor, Supervisor):
        raise InputError(
            f'The supervisor is {supervisor!r}; give a name such as "trace", or an object such as '
            "dl.TraceSupervisor()."
        )


def _merged(chosen: Settings, given: Settings) -> Settings:
    """Where both are dicts, the user's entries lie over the chosen ones."""
    both = (name for name in ("optimizer_args", "scales") if chosen.get(name) and given.get(name))
    return {name: chosen[name] | given[name] for name in both}
