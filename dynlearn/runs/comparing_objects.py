"""`dynlearn.compare`, and the Python objects that it is given: their runs are made in turn."""

import functools
import inspect
import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from dynlearn._files import PathLike, as_json
from dynlearn.analysis.verdicts import Row, Verdict
from dynlearn.errors import DivergenceError, InputError, TooLargeError, require_count
from dynlearn.learning.device import Device, counting_runs
from dynlearn.learning.supervisor import Supervisor
from dynlearn.runs import comparing
from dynlearn.runs.comparison import Comparison, compare_rules, require_share
from dynlearn.runs.config import Config
from dynlearn.runs.jobs import member_row
from dynlearn.solvers import Solver
from dynlearn.systems import System
from dynlearn.tasks import Streaming
from dynlearn.tasks.given import Data, Given, as_task, spare_task
from dynlearn.training.callbacks import progress_bar
from dynlearn.training.conditions import Condition
from dynlearn.training.hparams import supervisor_name
from dynlearn.training.preparation import require_supervisor
from dynlearn.tuning.arguments import Settings, require_system, stated_settings, stated_solver
from dynlearn.tuning.device_checks import refusal
from dynlearn.tuning.problem import Problem
from dynlearn.tuning.rules import causal_rules
from dynlearn.tuning.search import Candidate, rates_around
from dynlearn.tuning.starting_rates import starting_settings

Rule = Supervisor | str
# A misspelt setting may have meant one of these.
_ARGUMENTS = (
    "steps",
    "supervisors",
    "seeds",
    "bar",
    "search",
    "dt",
    "device",
    "validation",
    "test",
    "progress",
)


def compare(
    system: System | Callable[..., System] | Config | PathLike,
    data: Data | None = None,
    *,
    steps: int | None = None,
    supervisors: Sequence[Rule] | Mapping[str, Rule] | None = None,
    seeds: Sequence[int] | None = None,
    bar: str | None = None,
    search: float = 0.25,
    solver: Solver | None = None,
    dt: float | None = None,
    device: Device | None = None,
    validation: Given | None = None,
    test: Given | None = None,
    progress: bool = True,
    **settings: Any,
) -> Comparison:
    """Train under several supervisors, each at its own best learning rate.

    Each rate runs a share of the updates, and is judged on the validation trials. The best then
    trains every seed, which is scored on the test trials. This is the method of `dynlearn compare`.

    Args:
        system: A system, which is left as it is. To see how reliable each rule is, give a function
            from a seed to a system, such as `lambda seed: dl.Linear(10, seed=seed)`. A config (a
            `Config`, a file or an experiment's name) runs the command, and writes its files.
        data: A `Trial`, a list of them, a task, or a data module of trials.
        steps: How many updates each training makes.
        supervisors: Names or objects, as for `fit`; or a dict of them by label. By default they
            are the six causal rules, and the gradient as a yardstick.
        seeds: For a function or a config; by default 0 to 4. The search has a seed of its own.
        bar: What a run must reach on the test trials to pass, such as "error < 0.05". Without it,
            every run passes that does not diverge.
        search: The share of the updates for which each rate runs.
        solver: By default, the one that `fit` would choose.
        dt: The step of fused rk4, in place of a whole `solver`.
        device: Hardware to train, of which the system is the model. By default only the rules that
            can run on it are compared. Each row then has its `device_runs`, and the result has all.
        validation: Trials that judge the rates, as for `fit`.
        test: Trials for the scores, as for `fit`.
        progress: Show a progress bar.
        **settings: Further arguments of a `Learner`, as for `fit`. With `lr`, the rates that are
            tried lie around it; without, they are searched as `fit` does.
    """
    supervisors = [supervisors] if isinstance(supervisors, Rule) else supervisors
    if isinstance(system, Config | str | os.PathLike):
        if (
            any(x is not None for x in (data, bar, solver, dt, device, validation, test))
            or settings
        ):
            raise InputError("A config has its own data and settings; change them in a Config.")
        config = system if isinstance(system, Config) else Config(system)
        config = config.updated({} if steps is None else {"trainer.max_steps": steps})
        given: Any = {"supervisors": supervisors, "seeds": seeds}
        if not all(isinstance(each, str) for each in supervisors or ()):
            raise InputError("With a config, give each supervisor by its name or class path.")
        return comparing.compare([config], search=search, **{k: v for k, v in given.items() if v})
    require_count("steps", steps)  # type: ignore[arg-type]
    require_share("search", search)
    if "supervisor" in settings:
        raise InputError("compare takes several; give them as supervisors=[...].")
    own, solver = stated_settings(settings, _ARGUMENTS), stated_solver(solver, dt)
    if bar is not None:
        Condition(bar)  # one that cannot be read is better found before the training
    seeds, task = _seeds(system, seeds), as_task(data, validation, test)  # type: ignore[arg-type]

    @functools.cache
    def problem(seed: int) -> Problem:
        if seed and not _is_function(system):
            return problem(0)
        with torch.random.fork_rng([]):  # a class may draw its initial values from torch
            torch.manual_seed(seed)
            built = _built(system, seed)
        return Problem(built, spare_task(task), solver, own, device=device)

    with counting_runs() as count:
        left_out = {}
        if supervisors is None and isinstance(task, Streaming):
            supervisors = "forward", "probe", "trace", "relay"
        elif supervisors is None:
            supervisors = (*causal_rules(problem(seeds[0]).task.trial(0)), "gradient")
            if device is not None:
                left_out = _refusals(problem(seeds[0]), supervisors)
                supervisors = [name for name in supervisors if name not in left_out]
        rules, updates = _labelled(supervisors), int(steps or 0)
        objects = _Objects(problem, rules, updates, seeds, "lr" in own, bar, progress)
        found = compare_rules(objects, search)
    found.device_runs, found.left_out = count.runs, left_out
    return found


def _refusals(problem: Problem, names: Sequence[str]) -> dict[str, str]:
    """Say why each rule that cannot run on the device cannot. If none can, that is an error."""
    found = {
        n: refusal(problem.rule(n), problem.system, problem.example, problem.solver) for n in names
    }
    if all(found.values()):
        raise InputError(f"No rule can run on this device. {found['perturbation']}")
    return {name: why for name, why in found.items() if why}


@dataclass
class _Objects:
    """The `Setups` of Python objects: a `problem` for each seed, and the `rules` by label."""

    problem: Callable[[int], Problem]
    rules: dict[str, Rule]
    steps: int
    seeds: Sequence[int]
    rate_is_stated: bool
    bar: str | None
    progress: bool

    def candidates(self, seed: int) -> list[Candidate]:
        problem, found = self.problem(seed), list[Candidate]()
        for label in self.rules:
            try:
                found += [Candidate(label, each) for each in self._settings(problem, label)]
            except (InputError, TooLargeError, DivergenceError):  # its rows will say why
                usual = {} if self.rate_is_stated else {"optimizer": "Adam", "lr": 0.01}
                found.append(Candidate(label, usual | problem.given))
        return found

    def trial_runs(self, candidates: Sequence[Candidate], seed: int) -> list[Row]:
        return [
            self._row(each, seed, math.ceil(each.length * self.steps), "val")
            for each in self._with_progress_bar(candidates)
        ]

    def train(self, best: Sequence[Candidate]) -> list[Verdict]:
        rows: dict[Candidate, list[Row]] = {each: [] for each in best}
        for each, seed in self._with_progress_bar(
            [(each, seed) for each in best for seed in self.seeds]
        ):
            rows[each].append(self._row(each, seed, self.steps, "test"))
        return [Verdict(own[0]["experiment"], own, self.bar) for own in rows.values()]

    def _with_progress_bar(self, runs: Sequence[Any]) -> Any:
        return progress_bar(iterable=runs, unit=" runs", leave=False, disable=not self.progress)

    def _settings(self, problem: Problem, label: str) -> list[Settings]:
        found = starting_settings(problem, problem.rule(self.rules[label]))
        return rates_around(found[0]) if self.rate_is_stated else found

    def _row(self, candidate: Candidate, seed: int, steps: int, split: str) -> Row:
        """Train one seed's system, and return its row.

        Only the candidate's optimizer and rate carry over, since each system has its own scales.
        """
        problem, optimizer = self.problem(seed), candidate.settings.get("optimizer")
        name = type(problem.system).__name__.removeprefix("Parametrized")
        row: Row = {"experiment": name, "seed": seed}
        failure: Row = {"lr": candidate.lr, "steps": None, "goal_step": None, "metrics": {}}
        try:
            offered = self._settings(problem, candidate.rule)
            settings = next(each for each in offered if each.get("optimizer") == optimizer)
            settings |= {"lr": candidate.lr} | ({"align_every": 0} if split == "val" else {})
            with counting_runs() as count, problem.trial_run(settings, steps) as learner:
                row |= member_row(learner, 0, learner.score(split))
            row |= {"device_runs": count.runs} if count.runs else {}
        except DivergenceError as error:
            row |= {**failure, "status": "diverged", "reason": str(error)}
        except (InputError, TooLargeError) as error:
            row |= {**failure, "status": "error", "reason": str(error)}
        return as_json(row | {"supervisor": candidate.rule})


def _is_function(system: Any) -> bool:
    return callable(system) and not isinstance(system, nn.Module)


def _seeds(system: Any, seeds: Sequence[int] | None) -> list[int]:
    if seeds is None:
        return [*range(5 if _is_function(system) else 1)]
    if isinstance(seeds, int) or not len(seeds):
        raise InputError(f"seeds is {seeds!r}; give some, such as range(5).")
    for seed in seeds:
        require_count("A seed", seed, least=0)
    if len(seeds) > 1 and not _is_function(system):
        raise InputError(
            "Every seed would train the same system; give a function that builds one, such as "
            "lambda seed: dl.Linear(10, seed=seed)."
        )
    return [*dict.fromkeys(map(int, seeds))]


def _built(system: Any, seed: int) -> System:
    """Call a function that builds a system, with the seed if it takes one."""
    if _is_function(system):
        signature = inspect.signature(system)
        try:
            if "seed" in signature.parameters:
                call = signature.bind(seed=seed)
            else:  # a class's first argument is more likely its size
                takes = signature.parameters and not isinstance(system, type | functools.partial)
                call = signature.bind(*[seed] * bool(takes))
        except TypeError as error:
            raise InputError(
                f"The system cannot be built from a seed ({error}); give a function such as "
                "lambda seed: dl.Linear(10, seed=seed)."
            ) from error
        system = system(*call.args, **call.kwargs)
    require_system(system)
    return system


def _labelled(supervisors: Sequence[Rule] | Mapping[str, Rule]) -> dict[str, Rule]:
    rules = [*(supervisors.values() if isinstance(supervisors, Mapping) else supervisors)]
    for rule in rules:
        require_supervisor(rule)
    labels = [rule if isinstance(rule, str) else supervisor_name(rule) for rule in rules]
    labels = [*map(str, supervisors)] if isinstance(supervisors, Mapping) else labels
    if not labels or len({*labels}) < len(labels):
        raise InputError("Give some supervisors; if two are of one kind, as a dict by label.")
    return dict(zip(labels, rules, strict=True))
