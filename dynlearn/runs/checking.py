"""`dynlearn.check`: the command's findings, for a system and data that are Python objects."""

import os
from typing import Any

import torch

from dynlearn._files import PathLike
from dynlearn.errors import DivergenceError, InputError
from dynlearn.learning.device import Device, counting_runs
from dynlearn.learning.supervisor import Supervisor
from dynlearn.runs import loading
from dynlearn.runs.config import Config
from dynlearn.solvers import Solver
from dynlearn.systems import System
from dynlearn.tasks.given import Data, spare_task
from dynlearn.training.description import as_code
from dynlearn.training.preparation import require_supervisor
from dynlearn.tuning.arguments import require_system, stated_settings, stated_solver
from dynlearn.tuning.checks import checks
from dynlearn.tuning.device_checks import refusal
from dynlearn.tuning.findings import Finding, Findings
from dynlearn.tuning.problem import Problem, make_learner
from dynlearn.tuning.rules import causal_rules
from dynlearn.tuning.snapshot import unchanged


def check(
    system: System | Config | PathLike,
    data: Data | None = None,
    *,
    supervisor: Supervisor | str | None = None,
    solver: Solver | None = None,
    dt: float | None = None,
    device: Device | None = None,
    **settings: Any,
) -> Findings:
    """Check a set-up before training it. No parameter is changed.

    It says whether the step and eta are small enough, whether the update points downhill, which
    parameters get none, and which rule suits the system. These are the findings of
    `dynlearn check`.

    Args:
        system: The system. Or, alone, a config: a `Config`, a file or an experiment's name.
        data: Trials or a task, as for `fit`. The first training trial is looked at.
        supervisor: The rule to look at, as for `fit`. By default it is the forward supervisor,
            or the next rule if that one cannot take the system.
        solver: By default, the one that `fit` would choose.
        dt: The step of fused rk4, in place of a whole `solver`.
        device: Hardware of which the system is the model. It is run a few times, and compared with
            the model. Only rules that can run on it are considered.
        **settings: Further arguments of a `Learner`, as for `fit`.
    """
    if isinstance(system, Config | str | os.PathLike):
        objects = data is not None or device is not None or solver or dt or settings
        if objects or isinstance(supervisor, Supervisor):
            raise InputError("A config has its own data and settings; change them in a Config.")
        config = system if isinstance(system, Config) else Config(system)
        return Findings(loading.check(config.updated(Config(supervisor=supervisor))))
    require_system(system)
    if supervisor is not None:
        require_supervisor(supervisor)
    settings, solver = stated_settings(settings, ["dt", "device"]), stated_solver(solver, dt)
    task = spare_task(data)  # type: ignore[arg-type]
    stateful = supervisor if isinstance(supervisor, Supervisor) else None
    with torch.inference_mode(False), unchanged(system, stateful):
        try:
            problem = Problem(system, task, solver, settings, device=device)
            rule = _simplest_rule(problem) if supervisor is None else problem.rule(supervisor)
        except DivergenceError as error:
            return Findings([Finding("FAIL", "run", str(error))])
        learner = make_learner(system, problem.settings(rule))
        learner.bind(task)
        chosen = Finding("note", "settings", f"{as_code(rule)} on {as_code(problem.solver)}.")
        with counting_runs() as count:
            found = Findings([chosen, *checks(learner, run_device=device is not None)])
        found.device_runs = count.runs
        return found


def _simplest_rule(problem: Problem) -> Supervisor:
    """Find the first causal rule that does not refuse this system and trial."""
    *simpler, last = map(problem.rule, causal_rules(problem.task.trial(0)))
    for rule in simpler:
        if not refusal(rule, problem.system, problem.task.trial(0), problem.solver):
            return rule
    return last
