"""`dynlearn.fit`: training in one call, with whatever is left unsaid chosen by trial runs."""

import math
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback

from dynlearn._files import PathLike, new_version
from dynlearn.analysis.tabular import as_text
from dynlearn.errors import DivergenceError, require_count
from dynlearn.learning.supervisors.gradient import GradientSupervisor
from dynlearn.learning.supervisors.supervisor import Supervisor
from dynlearn.runs import in_memory
from dynlearn.runs.attempts import ALL_DIVERGED, POOR, best_attempt
from dynlearn.runs.in_memory import Settings
from dynlearn.runs.search import Candidate, Search
from dynlearn.runs.snapshot import unchanged
from dynlearn.solvers import Solver
from dynlearn.systems import System
from dynlearn.tasks import Task
from dynlearn.tasks.given import Data, Given, as_task
from dynlearn.training import Learner, Pictures, Progress, Saver, Trained
from dynlearn.training.board import Board
from dynlearn.training.callbacks import progress_bar
from dynlearn.training.description import as_code
from dynlearn.training.journal import log_test_scores

_OWN = ("steps", "dt", "validation", "test", "log_dir", "callbacks", "progress")
_ORDER = ("solver", "supervisor", "lr", "optimizer", "optimizer_args", "scales", "anneal")
_LONG = 300  # characters, beyond which a setting is not printed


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
    in_memory.require_settings(settings, _OWN)
    task, shown = as_task(data, validation, test), _Shown(progress)
    if isinstance(data, Task) or validation is not None:
        shown.cost = "validation cost"
    given = {name: value for name, value in {**settings, "lr": lr}.items() if value is not None}
    search = Search(system, task, in_memory.solver_for(system, task, solver, dt), given)
    before, chooses_step = search.before, solver is None and dt is None
    shown.known = given | {
        "supervisor": supervisor,
        "solver": None if chooses_step else search.solver,
    }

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
        with progress_bar(
            desc="Trial runs", unit=" runs", leave=False, disable=not progress
        ) as bar:
            ranked = search.ranked(candidates, steps, bar.update)
        shown.trial_runs(ranked, search.left_out)
        if not (finite := [each for each in ranked if each.cost < math.inf]):
            raise DivergenceError(f"Every trial run {ALL_DIVERGED}")
        after, _, learner, *_ = best_attempt(
            search, finite, training, steps, chooses_step, shown.say
        )
    trained = Trained(learner)
    if learner.stream is None and 0 in trained.snapshot_steps():
        _score_the_start(trained)
    if log_dir is not None:
        log_test_scores(learner, [trained.score()])
    shown.result(trained, before, after)
    if learner.stream is None:
        _warn_of_poor_end(search, learner, after)
    return trained


def _score_the_start(trained: Trained) -> None:
    """So that the validation curves begin with the untrained system."""
    history = trained.learner.history
    with unchanged(trained.system):
        trained.learner.members.restore(history.snapshots[0], 0)
        scores = trained.score("val")
    for name, value in scores.items():
        history.curves.setdefault(f"val/{name}", []).insert(0, [0, float(value)])


def _warn_of_poor_end(search: Search, learner: Learner, after: float) -> None:
    before, solver = search.before, learner.solver
    coarse = search.cost(
        in_memory.make_learner(search.system, {"solver": solver, "scorer": solver})
    )
    if after >= before > 0:
        fault = f"Training did not lower the cost ({before:.3g} before, {after:.3g} after)"
        warnings.warn(f"{fault}; dynlearn.check(system, data) looks for the cause.", stacklevel=3)
    elif after > max(2 * coarse, 0.01 * before):
        warnings.warn(
            f"The cost is {coarse:.3g} at dt = {solver.dt:.3g}, but {after:.3g} on a finer step, "
            "so the system has learned the solver's errors; train with a smaller dt.",
            stacklevel=3,
        )


class _Shown:
    """What `fit` prints. `known` are the settings that the user has stated, or has been told."""

    def __init__(self, prints: bool) -> None:
        self.prints, self.known, self.cost = prints, dict[str, Any](), "cost"

    def say(self, text: str) -> None:
        if self.prints:
            print(text, flush=True)

    def trial_runs(self, ranked: Sequence[Candidate], left_out: Mapping[str, str]) -> None:
        rows: dict[str, list[str]] = {}
        for each in (each for each in ranked if each.rule not in left_out):
            rate = f"{each.settings.get('optimizer', 'SGD')} {each.settings['lr']:g}"
            cost = f"{each.cost:.3g}" if each.cost < math.inf else "diverged"
            rows.setdefault(each.rule, [each.rule, rate, str(each.steps), cost])
        self.say(as_text(["rule", "best rate", "updates", self.cost], rows.values()))
        for rule, reason in left_out.items():
            self.say(f" {rule} was left out. {reason}")

    def choices(self, settings: Settings) -> None:
        lines = []
        for name in (name for name in _ORDER if name in settings):
            if name not in self.known or self.known[name] != settings[name]:
                code = as_code(settings[name])
                lines += [f"{name}={code if len(code) < _LONG else f'trained.settings[{name!r}]'}"]
        if "optimizer" in self.known and "optimizer" not in settings:
            lines += ["with plain SGD"]
        if lines:
            self.say("Chose " + ",\n      ".join(lines))
        self.known = settings

    def result(self, trained: Trained, before: float, after: float) -> None:
        made = f"{trained.steps:,} update{'s' * (trained.steps != 1)}"
        if trained.learner.stream is None:
            self.say(f"In {made}, the {self.cost} went from {before:.3g} to {after:.3g}.")
            if after > POOR * before and type(trained.learner.supervisor) is not GradientSupervisor:
                self.say(
                    "If that is more than the noise of the data, try more steps. The supervisor "
                    '"gradient", which is not causal, shows what the system itself can reach.'
                )
        else:
            scores = ", ".join(f"{name} {value:.3g}" for name, value in trained.score().items())
            self.say(f"After {made}: {scores}.")
