"""Training a system and a task that are Python objects, where `runs.training` has a config."""

import contextlib
import inspect
import signal
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import SIGTERMException

from dynlearn.errors import DynlearnError, FallbackWarning, InputError, require_choice
from dynlearn.learning.resolution import halved
from dynlearn.learning.simulate import simulate
from dynlearn.learning.step_size import choose_solver
from dynlearn.solvers import Solver
from dynlearn.supervisors.gradient import UnbiasedGradient
from dynlearn.systems import Ensemble, System
from dynlearn.systems.ensemble import unstack
from dynlearn.systems.system import reference_tensor
from dynlearn.tasks import Task
from dynlearn.training import Learner, Saver
from dynlearn.training.callbacks import Interruptible
from dynlearn.training.checkpoints import AtomicCheckpointIO
from dynlearn.training.preparation import finer
from dynlearn.training.trainer import quiet
from dynlearn.trial import Trial
from dynlearn.tuning.snapshot import unchanged

Settings = dict[str, Any]  # a Learner's arguments, but for the system
_LOOKED_AT = 8  # training trials, to choose a step
_POINTS = 200  # of the cost's curve
_ON_THE_SYSTEM = {
    "imperfections": "train dynlearn.imperfect(system, parts)",
    "in_situ": "train the system, and score dynlearn.imperfect(system, parts)",
    "dtype": "call system.float() or system.double()",
    "learn_start": "call system.learn_start()",
    "learn_gains": "call system.learn_gains()",
    "readout": "call system.learn_readout(outputs, channels)",
    "logarithms": "call system.learn_logarithm(name)",
}


def require_system(system: Any) -> None:
    if isinstance(system, Ensemble):
        raise InputError(
            "This takes one system; train an Ensemble with a dynlearn.training.Learner, or give "
            "dynlearn.compare a function from a seed to a system."
        )
    if isinstance(system, type):
        raise InputError(f"{system.__name__} is a class; give a system: {system.__name__}(...).")
    unstack(system)


def require_solver(solver: Any) -> None:
    if not isinstance(solver, Solver | None):
        raise InputError(f'The solver is {solver!r}; give one like dl.Solver("rk4", dt=0.01).')


def stated(settings: Mapping[str, Any], own: Sequence[str]) -> Settings:
    """Those that are not None. A misspelt name may have meant one of the caller's `own`."""
    known = [*inspect.signature(Learner).parameters][1:]
    for name in settings:
        if name in _ON_THE_SYSTEM:
            raise InputError(f"{name} is for configs; in Python, {_ON_THE_SYSTEM[name]}.")
        choices = dict.fromkeys([*own, *(each for each in known if each not in _ON_THE_SYSTEM)])
        require_choice("argument", name, choices)
    given = {name: value for name, value in settings.items() if value is not None}
    return {"optimizer": "SGD", **given} if given.get("optimizer_args") else given


def solver_for(system: System, task: Task, solver: Solver | None, dt: float | None) -> Solver:
    """The one given, or fused rk4 with the step given, or else one that resolves the task."""
    if solver is not None and dt is not None:
        raise InputError("Both solver and dt are given; put the step into the Solver.")
    require_solver(solver)
    if dt is not None:
        solver = Solver("rk4", dt, fused=True)
    task.prepare_data()
    task.bind(system, lambda t: simulate(system, t, solver or choose_solver(system, [t])))
    return solver or choose_solver(system, training_trials(task))


def training_trials(task: Task) -> list[Trial]:
    """The first few, as far as they are known to differ in more than their draws."""
    count = task.cycle or 1
    steps = range(0, count, -(-count // _LOOKED_AT))
    return list(dict.fromkeys(map(task.trial, steps)))


def make_learner(system: System, settings: Settings) -> Learner:
    solver = settings["solver"]
    # torchdiffeq would take longer over one test than the fused solver does over the training.
    scorer = halved(solver) if solver.fused else finer(solver)
    dtype = "float32" if reference_tensor(system).dtype == torch.float32 else "float64"
    given: Settings = {"scorer": scorer, "dtype": dtype, **settings}
    return Learner(system, **given)


def logged(system: System, task: Task, steps: int, settings: Settings) -> Settings:
    """With enough validations and measurements of alignment for their curves."""
    steps = int(steps)
    often = {"validate_every": min(max(steps // 20, 1), 100), "align_every": max(steps // 50, 1)}
    if "align_every" in settings:
        return often | settings
    try:
        with unchanged(system):
            UnbiasedGradient(keep_runs=False)(system, task.trial(0), settings["solver"])
    except InputError:  # a black box has no gradient to compare with
        often["align_every"] = 0
    except DynlearnError:
        pass
    return often | settings


@contextlib.contextmanager
def silenced() -> Iterator[list[warnings.WarningMessage]]:
    """Holds back the warnings of settings that may not be chosen, and yields them.

    A fallback holds for any settings, and is told of only once, so that warning is passed on.
    """
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            yield caught
    finally:
        for each in [each for each in caught if each.category is FallbackWarning]:
            caught.remove(each)
            warnings.warn(each.message, stacklevel=1)


def train(
    learner: Learner,
    task: Task,
    steps: int,
    callbacks: Sequence[Callback] = (),
    logger: Any = False,
) -> bool:
    """Returns whether it ran to its end, or else was stopped by Ctrl-C."""
    stops = next((each for each in callbacks if isinstance(each, Saver)), Interruptible())
    device = reference_tensor(learner.member(0)).device
    with quiet():
        trainer = Trainer(
            max_steps=int(steps),
            accelerator=device.type,
            devices=1 if device.index is None else [device.index],
            logger=logger,
            callbacks=list(dict.fromkeys([*callbacks, stops])),
            plugins=[AtomicCheckpointIO(), LightningEnvironment()],  # a SLURM job is one process
            enable_checkpointing=any(hasattr(each, "best_model_path") for each in callbacks),
            enable_progress_bar=any(hasattr(each, "enable") for each in callbacks),
            enable_model_summary=False,
            num_sanity_val_steps=0,
            log_every_n_steps=max(int(steps) // _POINTS, 1),
        )
        try:
            trainer.fit(learner, task)
        except SIGTERMException:  # which would end the process as if all were well
            stops.signal = signal.SIGTERM
        except SystemExit as error:  # how Lightning answers a second Ctrl-C
            if not isinstance(error.__context__, KeyboardInterrupt):
                raise
            signal.signal(signal.SIGINT, signal.default_int_handler)  # it leaves Ctrl-C ignored
            raise KeyboardInterrupt from None
    if stops.signal == signal.SIGTERM:
        raise SystemExit(128 + signal.SIGTERM)
    return stops.signal is None
