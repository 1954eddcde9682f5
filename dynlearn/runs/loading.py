"""Opens a run without training it."""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from lightning.pytorch.utilities.seed import isolate_rng
from torch import nn

from dynlearn._files import PathLike
from dynlearn.errors import InputError
from dynlearn.runs.building import Setup
from dynlearn.runs.config import Config
from dynlearn.solvers import Solver
from dynlearn.systems import System
from dynlearn.systems.system import reference_tensor
from dynlearn.tasks import Task
from dynlearn.tasks.given import Data, as_task
from dynlearn.training import Learner
from dynlearn.training.checkpoints import description_in, find_checkpoint, read_checkpoint
from dynlearn.training.history import History
from dynlearn.training.preparation import require_solver
from dynlearn.training.rebuilding import OF_THE_SYSTEM, rebuilt_arguments, with_unsaved
from dynlearn.training.system_record import is_stacked, restore_system, state_of
from dynlearn.training.trained import Trained
from dynlearn.tuning.arguments import require_system
from dynlearn.tuning.checks import checks
from dynlearn.tuning.findings import Finding
from dynlearn.tuning.snapshot import undone_on_error


def load(
    path: PathLike,
    member: int = 0,
    *,
    trust: bool = False,
    options: Sequence[str] = (),
    system: System | Callable[[], System] | None = None,
    data: Data | None = None,
    solver: Solver | None = None,
    strict: bool = True,
) -> Trained:
    """Open a checkpoint: one from `Trained.save`, or one that `dynlearn fit` wrote.

    A checkpoint of `dynlearn fit` has a config, from which its system and its task are built. One
    that was saved from Python holds no code, so build the system again and give it as `system`.

    Args:
        path: The checkpoint. A folder means that of the newest run under it.
        member: Which member of an ensemble.
        trust: Let the checkpoint's config import classes outside dynlearn, and so run their code.
        options: Changes to that config, as on the command line: `["--data.root", "elsewhere"]`.
        system: A system that is built as the saved one was; its initial values do not matter. It is
            changed in place: it gets the saved parameters, buffers and constraints.
        data: With `system`: a trial, a list of trials or a task, for `.task` and `.score()`.
        solver: With `system`: a solver in place of the saved one. A `Scheme` of your own is code,
            and has to be given again.
        strict: With `system`: refuse it if, with the saved parameters, its dx/dt is not the saved
            system's. That happens when its `forward`, or a constant that it reads, has changed.
    """
    if system is not None:
        if options:
            raise InputError("options change a config, which system=... replaces; give only one.")
        return _loaded_into(path, member, system, data, solver, strict)
    if data is not None or solver is not None:
        raise InputError("data and solver go with system=...; for a config, use options.")
    seeds = {name: os.environ.get(name) for name in ("PL_GLOBAL_SEED", "PL_SEED_WORKERS")}
    try:  # building the system seeds everything, and the caller's randomness is their own
        with isolate_rng(include_cuda=False):
            config = Config(checkpoint=path, trust=trust).updated(Config.parse(options))
            return trained(Setup(config, "load"), member)
    finally:
        for name, value in seeds.items():
            os.environ.pop(name, None)
            os.environ.update({} if value is None else {name: value})


def trained(setup: Setup, member: int) -> Trained:
    """Load the checkpoint that a set-up has read, and return one of its members."""
    if not setup.checkpoint:
        raise InputError(f"{setup.command} needs a trained system; give --ckpt_path FILE.")
    _require_member(member, len(setup.members))
    setup.learner.restore(setup.checkpoint)
    return Trained(setup.learner, member)


def check(config: Config) -> Iterator[Finding]:
    """Check a config, as `dynlearn check` does, and yield each finding as it is made.

    A finding has a `level` ("ok", "note", "warning" or "FAIL"), a `topic` and a `text`.
    """
    setup = Setup(config, "check")
    if setup.checkpoint:
        setup.learner.restore(setup.checkpoint)
    return checks(setup.learner)


def _loaded_into(
    path: PathLike,
    member: int,
    system: System | Callable[[], System],
    data: Data | None,
    solver: Solver | None,
    strict: bool,
) -> Trained:
    """Open one member of a checkpoint into a system that the user has built."""
    require_solver(solver)
    checkpoint = read_checkpoint(find_checkpoint(path))
    saved, task = checkpoint["dynlearn"], None if data is None else as_task(data)
    history = History(count := len(saved["history"]["goal_step"]))
    history.load_state_dict(saved["history"])
    _require_member(member, count)
    state, stacked = checkpoint["state_dict"], is_stacked(checkpoint["state_dict"])
    system = _built(system)
    with undone_on_error(system):
        for index in dict.fromkeys([0, member]):  # an ensemble's record is of its first member
            restore_system(
                system, state_of(state, index), saved.get("system"), strict and not index
            )
        if strict and "system" not in saved:
            warnings.warn(
                "This checkpoint has no record of its system's dx/dt, so the system given could "
                "not be compared with it. If you know that they are the same, pass strict=False.",
                stacklevel=3,
            )
        learner = Learner(**_arguments(checkpoint, member, system, solver))
        learner.seeds = [description_in(checkpoint).of_member(member).seed_everything]
        learner.history = history.of_member(member, stacked)
        learner.restored = {"global_step": checkpoint.get("global_step", 0)}
        if not stacked:
            learner._resume_stream(saved.get("stream"))
            learner.restore_supervisor(saved)
        if task is not None:
            if task_state := not stacked and checkpoint.get(type(task).__qualname__):
                task.load_state_dict(task_state)
            _bind(learner, task)
        result = Trained(learner)
        result._task_without_data = saved.get("task")
        result._keep_scores(saved.get("scores", {}) if strict and solver is None else {})
    return result


def _arguments(
    checkpoint: dict[str, Any], member: int, system: System, solver: Solver | None
) -> dict[str, Any]:
    """Rebuild the Learner's arguments from the checkpoint's description."""
    model = description_in(checkpoint).of_member(member).model
    dtype = str(reference_tensor(system).dtype).removeprefix("torch.")
    stated: dict[str, Any] = {"system": system, "dtype": dtype}
    if solver is not None:
        stated |= {"solver": solver, "scorer": None}
    # The system gets its form from its tensors. Flaws that only the scores see are not among them.
    scored = {"imperfections", "in_situ"} if model.get("in_situ") is False else set()
    model = {name: value for name, value in model.items() if name not in OF_THE_SYSTEM - scored}
    return rebuilt_arguments(Learner, model, with_unsaved(checkpoint, stated))


def _bind(learner: Learner, task: Task) -> None:
    """Show the task the untrained system, from which it may choose its nodes."""
    loaded = Trained(learner)
    untrained = loaded.snapshot(0) if 0 in learner.history.snapshots else loaded.system
    task.bind(untrained, lambda trial: loaded.run(trial, untrained))
    learner.tasks = [task]
    learner.bind(task)
    learner.rescores = True


def _built(system: Any) -> System:
    if callable(system) and not isinstance(system, nn.Module):
        try:
            system = system()
        except TypeError as error:
            raise InputError(f"The system cannot be built ({error}); give a built one.") from error
    require_system(system)
    return system


def _require_member(member: int, count: int) -> None:
    if not 0 <= member < count:
        raise InputError(f"There is no member {member}; choose 0 to {count - 1}.")
