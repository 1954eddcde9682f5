"""`dynlearn.fit`: training in one call, with whatever is left unsaid chosen by trial runs.

Every training goes through `Problem.train`, which hands a `Learner` to a Lightning Trainer. With a
supervisor and a rate, `fit` calls that once. Otherwise `Choice` first ranks the rules and rates by
short trainings, and `best_attempt` then trains with the best of them.
"""

import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback
from lightning.pytorch.loggers import Logger

from dynlearn._files import PathLike, new_version
from dynlearn.errors import DivergenceError, DynlearnError, InputError, require_count
from dynlearn.learning.delay_band import delay_lines
from dynlearn.learning.device import Device, counting_runs
from dynlearn.learning.resolution import StepErrors
from dynlearn.learning.supervisor import Supervisor
from dynlearn.runs.fit_messages import Messages
from dynlearn.solvers import Solver
from dynlearn.systems import System
from dynlearn.tasks.given import Data, Given, as_task
from dynlearn.training import Learner, Trained
from dynlearn.training.metrics import log_test_scores
from dynlearn.training.preparation import require_supervisor
from dynlearn.training.trainer import saver_of
from dynlearn.tuning.arguments import Settings, require_system, stated_settings, stated_solver
from dynlearn.tuning.attempts import best_attempt
from dynlearn.tuning.choosing import Choice
from dynlearn.tuning.problem import Problem
from dynlearn.tuning.snapshot import Snapshot

# A misspelt setting may have meant one of these.
_ARGUMENTS = ["steps", "dt", "device", "validation", "test", "log_dir", "logger", "callbacks"]
_ARGUMENTS += ["progress"]


def fit(
    system: System,
    data: Data,
    *,
    steps: int,
    supervisor: Supervisor | str | None = None,
    lr: float | None = None,
    solver: Solver | None = None,
    dt: float | None = None,
    device: Device | None = None,
    validation: Given | None = None,
    test: Given | None = None,
    log_dir: PathLike | None = None,
    logger: Logger | Sequence[Logger] | None = None,
    callbacks: Sequence[Callback] = (),
    progress: bool = True,
    **settings: Any,
) -> Trained:
    """Train a system, in place, and return it with the history of its training.

    The solver's step, the supervisor and the learning rate may be left unsaid. They are then chosen
    by short trial runs, and printed. Only causal rules are tried, and they are judged by their cost
    on the validation trials. The same call makes the same choices each time.

    Ctrl-C, or a notebook's stop button, ends the training and returns what has been learned.
    During the trial runs it raises `KeyboardInterrupt`, and leaves the system untrained.

    Args:
        system: The system. Its parameters are changed, so a second call goes on from the first.
        data: A `Trial`; a list of them, of which each update takes the next; a task; or a
            `LightningDataModule` whose loaders yield trials.
        steps: How many updates to make.
        supervisor: A `Supervisor`, or a name: "forward", "centred", "echo", "probe", "trace",
            "random", "relay", "perturbation" or "gradient". With a name, eta and the rule's other
            settings are chosen for this system.
        lr: The learning rate. It is for plain SGD, unless an `optimizer` is given too.
        solver: How runs are integrated. By default it is the fused solver, with rk4, or with ros2
            if the system is stiff.
        dt: The step of fused rk4, in place of a whole `solver`.
        device: Hardware to train, of which the system is the model. It makes the trial runs, the
            updates' runs and the scored ones. Only rules that can run on it are tried. If it
            raises, the system keeps its finished updates, and the error has them as `trained`.
        validation: Trials that judge the trial runs and give the validation curves. By default
            the training trials do. A task or a data module has its own.
        test: Trials for `Trained.score()`. By default they are the validation trials.
        log_dir: Write TensorBoard's curves and checkpoints, into a new folder under this one.
            Without it, nothing is written.
        logger: Any of Lightning's loggers, or several. With a `log_dir`, it takes the place of
            TensorBoard's.
        callbacks: Lightning's callbacks. Like the logger, they see each attempt at the training,
            and not the trial runs.
        progress: Show the choices, a progress bar and the result.
        **settings: Further arguments of a `Learner`, such as `optimizer` (a name, a class or a
            partial), `clip`, `regulariser`, `anneal` or `goal`.

    Returns:
        The trained system. Its `settings` are what was given or chosen.

    Raises:
        DivergenceError: If training diverges. With a given `lr` and supervisor, the system keeps
            its last good parameters; otherwise it is as it was before the call.
    """
    require_system(system)
    require_count("steps", steps)
    if supervisor is not None:
        require_supervisor(supervisor)
    steps = int(steps)
    given = stated_settings({**settings, "lr": lr}, _ARGUMENTS)
    task, solver = as_task(data, validation, test), stated_solver(solver, dt)
    parent = None if log_dir is None else _made_folder(log_dir)

    with counting_runs() as count:
        untrained = Snapshot(system) if lr is None else None
        problem = Problem(system, task, solver, given, supervisor, device, rescale=lr is None)
        messages = Messages(problem, progress)
        try:
            trained = _trained(problem, supervisor, steps, parent, messages, logger, callbacks)
        except (Exception, KeyboardInterrupt) as error:
            if untrained and (problem.latest is None or isinstance(error, DivergenceError)):
                untrained.restore()  # its gains too
            if problem.device is not None and problem.latest is not None:
                _keep_with(error, Trained(problem.latest), count.runs)
            raise
        finally:  # on a device, a copy of the user's supervisor has made the updates
            if device is not None and problem.supervisor and problem.latest:
                problem.supervisor.load_state_dict(problem.latest.supervisor.state_dict())
    trained.device_runs = count.runs
    if problem.device is not None:
        messages.say(f"The device made {count.runs:,} runs.")
    return trained


def _keep_with(error: BaseException, trained: Trained, runs: int) -> None:
    """Hand the finished updates on with a device's error."""
    if not isinstance(error, DivergenceError):
        vars(error)["trained"], trained.device_runs = trained, runs
        trained._device_failed = True
        error.add_note(
            f"The system keeps its {trained.steps:,} finished updates, which this error has as "
            "`trained`. To go on, call fit again with **error.trained.settings, and any new device."
        )


def _trained(
    problem: Problem,
    supervisor: Supervisor | str | None,
    steps: int,
    parent: Path | None,
    messages: Messages,
    logger: Logger | Sequence[Logger] | None,
    callbacks: Sequence[Callback],
) -> Trained:
    """Choose what was left unsaid, train, and report. Each attempt gets a folder under `parent`."""
    untrained, progress = problem.untrained, messages.prints
    folders: list[Path] = []  # one for each attempt at the training

    def train(chosen: Settings) -> tuple[Learner, bool]:
        messages.choices(chosen)
        options = {"logger": logger, "callbacks": callbacks, "enable_progress_bar": progress}
        if parent is None:
            return problem.train(chosen, steps, None, **options)
        folders.append(new_version(parent))
        columns = {"Experiment": parent.resolve().name}
        return problem.train(chosen, steps, folders[-1], columns=columns, **options)

    if supervisor is not None and "lr" in problem.given:
        learner, _ = train(problem.settings(supervisor))
        errors = problem.step_errors(learner)
    else:
        choice = Choice(problem, supervisor)
        with messages.trial_runs_bar() as bar:
            choice.make(steps, after_run=bar.update)
        messages.trial_runs(choice)
        learner, errors = best_attempt(choice, train, steps, messages.say)

    for name, value in untrained.scores.items():  # the curves begin with the untrained system
        learner.history.curves.setdefault(f"val/{name}", []).insert(0, [0, float(value)])
    trained = Trained(learner)
    if folders:
        _remove_other_checkpoints(folders, kept=saver_of(learner.trainer).folder)
    if learner.trainer.loggers:
        _log_test_scores(trained)
    messages.result(trained, errors.fine_cost, ran_to_end=trained.steps == steps)
    if not problem.is_stream:
        _warn_of_poor_end(untrained.cost, errors, learner.solver)
    _warn_of_short_span(problem.system)
    return trained


def _made_folder(log_dir: PathLike) -> Path:
    """Make the folder now, so that one that cannot be used is found before the trial runs."""
    try:
        (folder := Path(log_dir).expanduser()).mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder):  # it may exist, and not be writable
            pass
    except (OSError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"log_dir cannot be used ({error}); name another folder.") from error
    return folder


def _remove_other_checkpoints(folders: Sequence[Path], kept: Path) -> None:
    """Delete the checkpoints of the attempts that were not kept, so that `load` opens the best."""
    for folder in {*folders} - {kept}:
        for checkpoint in folder.glob("*.ckpt"):
            checkpoint.unlink()


def _log_test_scores(trained: Trained) -> None:
    try:
        log_test_scores(trained.learner, [trained.score()])
    except DynlearnError as error:
        warnings.warn(f"The test trials could not be scored: {error}", stacklevel=4)


def _warn_of_poor_end(before: float, errors: StepErrors, solver: Solver) -> None:
    after = errors.coarse_cost  # on the step that `before` was taken on
    if after >= before > 0:
        fault = f"Training did not lower the cost ({before:.3g} before, {after:.3g} after)"
        warnings.warn(f"{fault}; dynlearn.check(system, data) looks for the cause.", stacklevel=4)
    elif errors.exploited and errors.fine_cost > 0.01 * before:
        warnings.warn(
            f"The cost is {after:.3g} at dt = {solver.dt:.3g}, but {errors.fine_cost:.3g} on a "
            "finer step, so the system has learned the solver's errors; train with a smaller dt.",
            stacklevel=4,
        )


def _warn_of_short_span(system: System) -> None:
    for line in delay_lines(system):
        if line.delay.requires_grad and (line.delay >= line.span).any():
            warnings.warn(
                f"Training has pushed a delay against its line's span, {line.span:g}, so that is "
                "a bound and not a fitted value; lengthen the span, and train again.",
                stacklevel=4,
            )
