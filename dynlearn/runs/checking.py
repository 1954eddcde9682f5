"""`dynlearn.check`: the command's findings, for a system and data that are Python objects."""

import copy
import os
from typing import Any

import torch

from dynlearn._files import PathLike
from dynlearn.errors import DivergenceError, InputError, require_count
from dynlearn.learning.supervisor import Supervisor
from dynlearn.runs import in_memory, loading
from dynlearn.runs.config import Config
from dynlearn.runs.search import Search
from dynlearn.solvers import Solver
from dynlearn.systems import System
from dynlearn.tasks.given import Data, as_task
from dynlearn.training.description import as_code
from dynlearn.tuning.checks import checks
from dynlearn.tuning.findings import Finding, Findings
from dynlearn.tuning.snapshot import unchanged


def check(
    system: System | Config | PathLike,
    data: Data | None = None,
    *,
    supervisor: Supervisor | str | None = None,
    solver: Solver | None = None,
    dt: float | None = None,
    steps: int = 1000,
    **settings: Any,
) -> Findings:
    """Look a set-up over before training it. No parameter is changed.

    It says whether the step and eta are small enough, whether the update points downhill, which
    parameters get none, which rule suits the system, and how long training will take. These are
    the findings of `dynlearn check`.

    Args:
        system: The system. Or, alone, a config: a `Config`, a file or an experiment's name.
        data: A `Trial`, a list of them, or a task. The first training trial is looked at.
        supervisor: The rule to look at, as for `fit`. By default it is the forward supervisor,
            or the next rule if that one cannot take the system.
        solver: By default, the one that `fit` would choose.
        dt: The step of fused rk4, in place of a whole `solver`.
        steps: The number of updates whose time is estimated.
        **settings: Further arguments of a `Learner`, as for `fit`.
    """
    if isinstance(system, Config | str | os.PathLike):
        if data is not None or solver or dt or settings or isinstance(supervisor, Supervisor):
            raise InputError("A config has its own data and settings; change them in a Config.")
        config = system if isinstance(system, Config) else Config(system)
        return Findings(loading.check(config.updated(Config(supervisor=supervisor))))
    in_memory.require_system(system)
    require_count("steps", steps)
    settings = in_memory.stated(settings, ("dt", "steps"))
    # A copy, since a task may keep what it learns of the first system that it meets.
    task, found = copy.copy(as_task(data)), Findings()  # type: ignore[arg-type]
    stateful = supervisor if isinstance(supervisor, Supervisor) else None
    with torch.inference_mode(False), unchanged(system, stateful):
        try:
            chosen = in_memory.solver_for(system, task, solver, dt)
            search = Search(system, task, chosen, {})
            rule = search.rule(supervisor)[1] if supervisor else search.simplest_rule()
        except DivergenceError as error:
            return Findings([Finding("FAIL", "run", str(error))])
        found.append(Finding("note", "settings", f"{as_code(rule)} on {as_code(chosen)}."))
        own = {"solver": chosen, "supervisor": rule, **settings}
        learner = in_memory.make_learner(system, in_memory.logged(system, task, steps, own))
        learner.bind(task)
        found += checks(learner, steps)
    return found
