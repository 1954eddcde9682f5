"""Opening a checkpoint into a system that the user has built, where no config builds one."""

import warnings
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from dynlearn._files import PathLike
from dynlearn.errors import InputError
from dynlearn.runs.in_memory import make_learner, require_solver, require_system
from dynlearn.runs.saved import find_checkpoint
from dynlearn.solvers import Solver
from dynlearn.systems import System
from dynlearn.tasks.given import Data, as_task
from dynlearn.training import Trained
from dynlearn.training.checkpoints import read_checkpoint
from dynlearn.training.description import (
    UnsavedSupervisor,
    restore_system,
    solver_from,
    supervisor_from,
)
from dynlearn.training.history import History
from dynlearn.tuning.snapshot import undone_on_error

_OPTIMISATION = "optimizer", "optimizer_args", "scheduler", "scheduler_args", "anneal", "scales"


def restored(
    path: PathLike,
    member: int,
    system: System | Callable[[], System],
    data: Data | None,
    solver: Solver | None,
    strict: bool,
) -> Trained:
    require_solver(solver)
    checkpoint = read_checkpoint(find_checkpoint(path))
    saved, task = checkpoint["dynlearn"], None if data is None else as_task(data)
    history = History(count := len(saved["history"]["goal_step"]))
    history.load_state_dict(saved["history"])
    if not 0 <= member < count:
        raise InputError(f"There is no member {member}; choose 0 to {count - 1}.")
    settings, about = _settings(saved, member, solver), saved.get("description", {})
    state, stacked = _state_of(checkpoint["state_dict"], member)
    own = _built(system)
    with undone_on_error(own):
        restore_system(own, state, about.get("system"), strict)
        if strict and not about:
            warnings.warn(
                "This checkpoint has no record of its system's dx/dt, so the system given could "
                "not be compared with it. If you know that they are the same, pass strict=False.",
                stacklevel=3,
            )
        learner = make_learner(own, settings)
        learner.history = history.of_member(member, stacked)
        learner.restored = {"global_step": checkpoint.get("global_step", 0)}
        if not stacked:
            learner._resume_stream(saved.get("stream"))
        if task is not None:
            if task_state := not stacked and checkpoint.get(type(task).__qualname__):
                task.load_state_dict(task_state)
            # A task meets the untrained system, from which it may choose its nodes.
            untrained = Trained(learner).snapshot(0) if 0 in history.snapshots else own
            task.bind(untrained, lambda trial: Trained(learner).run(trial, untrained))
            learner.tasks = [task]
            learner.bind(task)
            learner.rescores = True
        trained = Trained(learner)
        trained._keep_scores(saved.get("scores", {}) if strict and solver is None else {})
    return trained


def _built(system: Any) -> System:
    if callable(system) and not isinstance(system, nn.Module):
        try:
            system = system()
        except TypeError as error:
            raise InputError(f"The system cannot be built ({error}); give a built one.") from error
    require_system(system)
    return system


def _state_of(state: dict[str, Tensor], member: int) -> tuple[dict[str, Tensor], bool]:
    """One system's tensors under its own names, and whether they were part of an ensemble."""
    stacked = all(name.startswith("system.stacked.") for name in state)
    prefix = "system.stacked." if stacked else "system."
    return {n.removeprefix(prefix): w[member] if stacked else w for n, w in state.items()}, stacked


def _settings(saved: dict[str, Any], member: int, solver: Solver | None) -> dict[str, Any]:
    """From the description, or else from the plain values of the config. No class is imported."""
    about = saved.get("description") or saved["config"].get("model", {})
    settings = {name: saved["optimisation"].get(name) for name in (*_OPTIMISATION, "lr")}
    settings |= {"solver": solver or solver_from(about.get("solver")), "clip": about.get("clip")}
    if settings["solver"] is None:
        raise InputError(
            "This checkpoint does not hold its solver, whose scheme may be your own; pass "
            "solver=... too."
        )
    if solver is None and (scorer := solver_from(about.get("scorer"))):
        settings["scorer"] = scorer
    if "description" in saved:
        settings["supervisor"] = supervisor_from(about["supervisor"])
    else:
        settings["supervisor"] = UnsavedSupervisor(saved.get("supervisor_class", "its supervisor"))
    return {name: value for name, value in settings.items() if value is not None}
