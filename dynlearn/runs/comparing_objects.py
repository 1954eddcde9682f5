"""`dynlearn.compare`: the command's comparison, for a system and data that are Python objects."""

import copy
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
from dynlearn.errors import (
    DivergenceError,
    InputError,
    TooLargeError,
    require_count,
)
from dynlearn.learning.supervisor import Supervisor
from dynlearn.runs import comparing, in_memory
from dynlearn.runs.best_rates import PLAIN, rates_around, require_share, search_rates, train_at_best
from dynlearn.runs.comparison import Comparison
from dynlearn.runs.config import Config
from dynlearn.runs.in_memory import Settings
from dynlearn.runs.jobs import member_row, supervisor_name
from dynlearn.runs.search import Search, require_supervisor
from dynlearn.solvers import Solver
from dynlearn.systems import System
from dynlearn.tasks import Streaming
from dynlearn.tasks.given import Data, Given, as_task
from dynlearn.training.callbacks import progress_bar
from dynlearn.training.conditions import Condition
from dynlearn.tuning.rules import CAUSAL
from dynlearn.tuning.snapshot import unchanged

Rule = Supervisor | str
Job = list[Callable[[], Row]]
_OWN = ("steps", "supervisors", "seeds", "bar", "search", "dt", "validation", "test", "progress")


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
        data: A `Trial`, a list of them, or a task.
        steps: How many updates each training makes.
        supervisors: Names or objects, as for `fit`; or a dict of them by label. By default they
            are the five causal rules, and the gradient as a yardstick.
        seeds: For a function or a config; by default 0 to 4. The search has a seed of its own.
        bar: What a run must reach on the test trials to pass, such as "error < 0.05". Without it,
            every run passes that does not diverge.
        search: The share of the updates for which each rate runs.
        solver: By default, the one that `fit` would choose.
        dt: The step of fused rk4, in place of a whole `solver`.
        validation: Trials that judge the rates, as for `fit`.
        test: Trials for the scores, as for `fit`.
        progress: Show a progress bar.
        **settings: Further arguments of a `Learner`, as for `fit`. With `lr`, the rates that are
            tried lie around it; without, they are those that `fit` tries.
    """
    supervisors = [supervisors] if isinstance(supervisors, Rule) else supervisors
    if isinstance(system, Config | str | os.PathLike):
        if any(x is not None for x in (data, bar, solver, dt, validation, test)) or settings:
            raise InputError("A config has its own data and settings; change them in a Config.")
        config = system if isinstance(system, Config) else Config(system)
        config = config.updated({} if steps is None else {"trainer.max_steps": steps})
        given: Any = {"supervisors": supervisors, "seeds": seeds}
        if not all(isinstance(each, str) for each in supervisors or ()):
            raise InputError("With a config, give each supervisor by its name or class path.")
        return comparing.compare([config], search=search, **{k: v for k, v in given.items() if v})
    require_count("steps", steps)  # type: ignore[arg-type]
    require_share(search, "search")
    if "supervisor" in settings:
        raise InputError("compare takes several; give them as supervisors=[...].")
    own = in_memory.stated(settings, _OWN)
    if bar is not None:
        Condition(bar)  # one that cannot be read is better found before the training
    seeds = _seeds(system, seeds)
    task = as_task(data, validation, test)  # type: ignore[arg-type]
    lr = own.pop("lr", None)

    @functools.cache
    def problem(seed: int) -> Search:
        with torch.random.fork_rng([]):
            torch.manual_seed(seed)
            built = _built(system, seed)
        fresh = copy.copy(task)  # it may keep what it learns of the first system that it meets
        return Search(built, fresh, in_memory.solver_for(built, fresh, solver, dt), own)

    shared = problem if _is_function(system) else lambda _: problem(0)
    if supervisors is None:
        streams = isinstance(task, Streaming)
        supervisors = ("forward", "trace", "relay") if streams else (*CAUSAL, "gradient")
    entries = [
        _InMemory(label, rule, shared, steps, seeds, lr, bar)  # type: ignore[arg-type]
        for label, rule in _labelled(supervisors).items()
    ]
    run = functools.partial(_run_all, show=progress)
    return train_at_best(entries, run, search_rates(entries, run, search, seeds))


def _run_all(jobs: list[Job], show: bool) -> list[list[Row]]:
    rows: list[list[Row]] = [[] for _ in jobs]
    calls = [(k, call) for k, job in enumerate(jobs) for call in job]
    for k, call in progress_bar(iterable=calls, unit=" runs", leave=False, disable=not show):
        rows[k].append(call())
    return rows


@dataclass
class _InMemory:
    """An `Entry` whose jobs are calls in this process, one for each row."""

    supervisor: str
    rule: Rule
    problem: Callable[[int], Search]
    steps: int
    seeds: Sequence[int]
    lr: float | None
    bar: str | None

    def searches(self, share: float, seed: int) -> list[tuple[str, Job]]:
        steps = math.ceil(share * self.steps)
        self.problem(seed)  # a fault in the system or the data is no fault of one rule's
        try:
            rates = [(each.get("optimizer", PLAIN), each["lr"]) for each in self._settings(seed)]
        except (InputError, TooLargeError, DivergenceError):
            rates = [(PLAIN, 1.0)]  # its row will say why
        row = functools.partial(self._row, seed, steps, "val")
        return [(name, [functools.partial(row, name, lr)]) for name, lr in rates]

    def final(self, best: Row) -> Job:
        own = self.steps, "test", best["optimizer"], best["lr"]
        return [functools.partial(self._row, seed, *own) for seed in self.seeds]

    def verdict(self, rows: list[Row]) -> Verdict:
        return Verdict(rows[0]["experiment"], rows, self.bar)

    def _settings(self, seed: int) -> list[Settings]:
        search = self.problem(seed)
        if self.lr is None:
            return [each.settings for each in search.candidates(self.rule)]
        base = {**search.given, "solver": search.solver, "supervisor": search.rule(self.rule)[1]}
        return [
            base | {"lr": lr} | ({} if name == PLAIN else {"optimizer": name})
            for name, rates in rates_around(self.lr, base.get("optimizer", PLAIN)).items()
            for lr in rates
        ]

    def _row(self, seed: int, steps: int, split: str, optimizer: str, lr: float) -> Row:
        system, task = self.problem(seed).system, self.problem(seed).task
        row: Row = {"experiment": type(system).__name__.removeprefix("Parametrized"), "seed": seed}
        failure: Row = {"lr": lr, "steps": None, "goal_step": None, "metrics": {}}
        try:
            own = next(s for s in self._settings(seed) if s.get("optimizer", PLAIN) == optimizer)
            own = own | {"lr": lr} | ({"align_every": 0} if split == "val" else {})
            with unchanged(system, own["supervisor"]), in_memory.silenced():
                learner = in_memory.make_learner(system, in_memory.logged(system, task, steps, own))
                if not in_memory.train(learner, task, steps):
                    raise KeyboardInterrupt
                row |= member_row(learner, 0, learner.score(split))
        except DivergenceError as error:
            row |= {**failure, "status": "diverged", "reason": str(error)}
        except (InputError, TooLargeError) as error:
            row |= {**failure, "status": "error", "reason": str(error)}
        return as_json(row | {"supervisor": self.supervisor})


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
    """torch has the seed too, for a class that draws its initial values from that."""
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
    in_memory.require_system(system)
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
