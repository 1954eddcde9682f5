"""`dynlearn.fit`: training in one call, with whatever is left unsaid chosen by trial runs."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback

from dynlearn._files import PathLike, new_version
from dynlearn.errors import DivergenceError, DynlearnError, require_count
from dynlearn.learning.supervisor import Supervisor
from dynlearn.runs import in_memory
from dynlearn.runs.attempts import ALL_DIVERGED, POOR, best_attempt
from dynlearn.runs.in_memory import Settings
from dynlearn.runs.search import Search
from dynlearn.runs.shown import Shown
from dynlearn.solvers import Solver, fused
from dynlearn.systems import System
from dynlearn.tasks import Streaming, Task
from dynlearn.tasks.given import Data, Given, as_task
from dynlearn.tasks.task import Scores
from dynlearn.training import Learner, Pictures, Progress, Saver, Trained
from dynlearn.training.board import Board
from dynlearn.training.journal import log_test_scores
from dynlearn.tuning.snapshot import unchanged

_OWN = ("steps", "dt", "validation", "test", "log_dir", "callbacks", "progress")
_SLOW = (
    "Off the fused solver, the trial runs take minutes or hours. To go without them, stop this "
    "and give a supervisor and lr."
)


def fit(
    system: System,
    data: Data,
    *,
    steps: int,
    supervisor: Supervisor | str | None = None,
    lr: float | None = None,
    solver: Solver | None = None,
    dt: float | None = None,
    validation: Given | None = None,
    test: Given | None = None,
    log_dir: PathLike | None = None,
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
        data: A `Trial`; a list of them, of which each update takes the next; or a task.
        steps: How many updates to make.
        supervisor: A `Supervisor`, or a name: "forward", "centred", "echo", "trace", "random",
            "relay", "perturbation" or "gradient". With a name, eta and the rule's other settings
            are chosen for this system.
        lr: The learning rate. It is for plain SGD, unless an `optimizer` is given too.
        solver: How runs are integrated. By default it is the fused solver, with rk4, or with ros2
            if the system is stiff.
        dt: The step of fused rk4, in place of a whole `solver`.
        validation: Trials that judge the trial runs and give the validation curves. By default
            the training trials do. A task has its own.
        test: Trials for `Trained.score()`. By default they are the validation trials.
        log_dir: Write TensorBoard's curves and checkpoints, into a new folder under this one.
            Without it, nothing is written.
        callbacks: Lightning's callbacks. They see the training, and not the trial runs.
        progress: Show the choices, a progress bar and the result.
        **settings: Further arguments of a `Learner`, such as `optimizer="Adam"`, `clip`,
            `regulariser`, `anneal` or `goal`.

    Returns:
        The trained system. Its `settings` are what was given or chosen.

    Raises:
        DivergenceError: If training diverges. With a given `lr` and supervisor, the system keeps
            its last good parameters; otherwise it is as it was before the call.
    """
    in_memory.require_system(system)
    require_count("steps", steps)
    given = in_memory.stated({**settings, "lr": lr}, _OWN)
    task = as_task(data, validation, test)
    chosen, chooses_step = in_memory.solver_for(system, task, solver, dt), not (solver or dt)
    rule = supervisor if isinstance(supervisor, Supervisor) else None
    search = Search(system, task, chosen, given, rule)
    before, at_first = search.before, _validated(search)
    known = given | {"supervisor": rule, "solver": None if chooses_step else chosen}
    shown = Shown(progress, known, validates=isinstance(data, Task) or validation is not None)

    def training(own: Settings) -> tuple[Learner, bool]:
        shown.choices(own)
        learner = in_memory.make_learner(system, in_memory.logged(system, task, steps, own))
        extra, board = [*callbacks, *[Progress()] * progress], None
        if log_dir is not None:
            folder = new_version(parent := Path(log_dir).expanduser())
            extra += [Saver(folder), Pictures(folder)]
            board = Board(folder, {"Experiment": parent.resolve().name})
        return learner, in_memory.train(learner, task, steps, extra, board or False)

    candidates = search.candidates(supervisor)
    if supervisor is not None and lr is not None:
        learner, _ = training(candidates[0].settings)
        after = search.cost(learner)
    else:
        if not chosen.fused or fused.fallback_reason(system):
            shown.say(_SLOW)
        with shown.bar() as bar:
            ranked = search.ranked(candidates, steps, bar.update)
        shown.trial_runs(ranked, search.left_out)
        if not (finite := [each for each in ranked if each.cost < math.inf]):
            raise DivergenceError(f"Every trial run {ALL_DIVERGED}")
        after, _, learner, *_ = best_attempt(
            search, finite, training, steps, chooses_step, shown.say
        )
    trained = Trained(learner)
    for name, value in at_first.items():  # so that the curves begin with the untrained system
        learner.history.curves.setdefault(f"val/{name}", []).insert(0, [0, float(value)])
    if log_dir is not None:
        _finish_logs(trained)
    shown.result(trained, before, after, poor=after > POOR * before and trained.steps == steps)
    if learner.stream is None:  # last, since it also leaves a device with the trained parameters
        _warn_of_poor_end(search, learner, after)
    return trained


def _validated(search: Search) -> Scores:
    """The task's metrics of the system as it is. A stream has none until it runs."""
    if isinstance(search.task, Streaming):
        return {}
    with unchanged(search.system), torch.no_grad():
        return search.task.score(*search.scoring({}).runner(0, search.solver), "val")


def _finish_logs(trained: Trained) -> None:
    """The kept attempt gets the test scores, and its checkpoint becomes the folder's newest."""
    try:
        log_test_scores(trained.learner, [trained.score()])
    except DynlearnError as error:
        warnings.warn(f"The test trials could not be scored: {error}", stacklevel=3)
    callbacks = trained.learner.trainer.callbacks  # type: ignore[attr-defined]
    [each for each in callbacks if isinstance(each, Saver)][-1].last.touch()


def _warn_of_poor_end(search: Search, learner: Learner, after: float) -> None:
    before, solver = search.before, learner.solver
    coarse = search.cost(search.scoring({"solver": solver, "scorer": solver}))
    if after >= before > 0:
        fault = f"Training did not lower the cost ({before:.3g} before, {after:.3g} after)"
        warnings.warn(f"{fault}; dynlearn.check(system, data) looks for the cause.", stacklevel=3)
    elif after > max(2 * coarse, 0.01 * before):
        warnings.warn(
            f"The cost is {coarse:.3g} at dt = {solver.dt:.3g}, but {after:.3g} on a finer step, "
            "so the system has learned the solver's errors; train with a smaller dt.",
            stacklevel=3,
        )
