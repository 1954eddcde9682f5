"""One trained network, with what is needed to look at it and to keep it."""

import contextlib
import dataclasses
import functools
import itertools
import math
from pathlib import Path
from typing import Any

import torch

from dynlearn._files import PathLike
from dynlearn._functional import copied
from dynlearn.errors import DynlearnError, InputError, MissingDataError, require_choice
from dynlearn.export import Exported, write
from dynlearn.learning.members import for_member
from dynlearn.learning.refinement import refined
from dynlearn.learning.simulate import Run, simulate
from dynlearn.systems import System
from dynlearn.tasks.given import Data, as_task
from dynlearn.tasks.saved import predict_without_data
from dynlearn.tasks.task import Scores, Task
from dynlearn.training.checkpoints import AtomicCheckpointIO
from dynlearn.training.description import as_code
from dynlearn.training.learner import Learner
from dynlearn.training.preparation import finer
from dynlearn.training.resuming import require_loadable
from dynlearn.training.stream_scores import POINTS, Curve
from dynlearn.training.system_record import present_state
from dynlearn.trial import Trial

_SPLITS = ("val", "test")
_OF_THE_UPDATE = (
    *("optimizer", "optimizer_args", "scheduler", "scheduler_args", "anneal", "scales"),
    *("clip", "regulariser", "freeze_hidden", "goal"),
)
_NONE = torch.empty(0)
_NO_DATA = "The trials are not saved; give them to score(), or pass data=... to dynlearn.load."


class Trained:
    """A trained system, with its task and the history of its training.

    `dynlearn.fit` and `dynlearn.load` return one.

    Attributes:
        system: The trained system. Of an ensemble, it is one member.
        task: What it learned. It is None after `load(path, system=...)` without `data`.
        learner: The whole `Learner`.
        device_runs: How many runs a device made in the call of `fit`, for all purposes.
    """

    def __init__(self, learner: Learner, member: int = 0) -> None:
        self.learner, self.member, self.device_runs = learner, member, 0
        self.system = learner.runner(member, learner.scorer)[0]
        self.task: Task = learner.tasks[member] if learner.tasks else None  # type: ignore[assignment]
        self._device_failed = False
        self._task_without_data: dict[str, Any] | None = None  # from a checkpoint, for `predict`
        self._saved_scores: dict[str, Scores] = {}
        self._scored: list[Any] = []  # the tensors that those scores belong to

    @property
    def steps(self) -> int:
        """The number of updates that the system has had."""
        learner = self.learner
        made = learner.global_step or learner.restored.get("global_step", 0)
        return learner.history.goal_step[self.member] or made

    @property
    def settings(self) -> dict[str, Any]:
        """The solver, the supervisor, the learning rate, and whatever else shaped the training.

        They are keyword arguments of `fit`: `dl.fit(system, data, steps=..., **trained.settings)`
        trains with the same choices, and makes no trial runs.
        """
        learner = self.learner
        settings = learner.settings()
        supervisor = for_member(learner.supervisor, self.member, learner.members.count)
        own: dict[str, Any] = {"solver": learner.solver, "supervisor": supervisor}
        own["lr"] = learner.rates[self.member]
        if settings["goal"]:  # which is tested at each validation
            own["validate_every"] = learner.validate_every
        if dataclasses.replace(learner.scorer, fused=False) != finer(
            learner.solver, learner.system
        ):
            own["scorer"] = learner.scorer
        return own | {name: settings[name] for name in _OF_THE_UPDATE if settings[name]}

    def run(self, trial: Trial, system: System | None = None) -> Run:
        """Play a trial on the training solver: on the trained system or its device, or another."""
        if system is None and self.learner.supervisor.device is not None:
            return self.learner.runner(self.member, self.learner.solver)[1](trial)
        return simulate(self.system if system is None else system, trial, self.learner.solver)

    def predict(self, inputs: Any, scores: bool = False) -> Any:
        """Answer new inputs, which are given as the task's were. They are played on the scorer.

        Args:
            inputs: A DataFrame, arrays or a file, or a list of those. They need no targets.
            scores: For a classifier, return a pair: the labels, and a DataFrame with a score for
                each class.

        Returns:
            For a table, a DataFrame of the target columns at the table's own rows, and for a list
            of tables a list of those. For a classifier, the labels.
        """
        system, run = self.learner.runner(self.member, self.learner.scorer)
        with torch.no_grad():
            if self.task is not None:
                return self.task.predict(run, inputs, scores)
            return predict_without_data(self._task_without_data, system, run, inputs, scores)

    def score(self, split: str | Data = "test", system: System | None = None) -> Scores:
        """The metrics, such as `error` and `cost`. Test trials are played on the finer scorer.

        A system that was loaded without its data gives the scores that it had when it was saved.

        Args:
            split: "test" or "val"; or new data: a trial, a list of trials, or a task's test split.
            system: Another system to score in place of the trained one, such as a flawed copy.
        """
        learner = self.learner
        if isinstance(split, str) and system is None and self.task is None:
            return self._saved(split)
        if isinstance(split, str) and system is None:
            if learner.stream and learner.rescores and not learner.config:
                raise InputError(
                    "A stream is scored while it runs. Load it without data for its saved scores, "
                    "or play it anew without learning: dynlearn.fit(system, task, lr=0, ...)."
                )
            return learner.score(split, [self.member])[self.member]
        task, split = (self.task, split) if isinstance(split, str) else (as_task(split), "test")
        if task is None:
            raise InputError(_NO_DATA)
        solver = learner.scorer if split == "test" else learner.solver
        own, run = learner.runner(self.member, solver)
        if system is not None:
            own, run = system, functools.partial(simulate, system, solver=solver)
        if task is not self.task:
            (task := task._as_new_data()).bind(own, run)
        with torch.no_grad():
            return task.score(own, run, split)

    def save(self, path: PathLike) -> None:
        """Write a checkpoint, which `dynlearn.load(path, system=...)` opens.

        It holds the system's tensors and constraints, the settings, the curves, the snapshots, the
        scores and what `predict` needs. It holds no code, so neither the system's class nor the
        trials. A file of that name is replaced only once the new one is whole. A device is run for
        those scores.
        """
        if (place := Path(path).expanduser()).is_dir():
            raise InputError(f"{path} is a folder; name a file, such as trained.ckpt.")
        checkpoint, scores = self._alone().checkpoint(), {}
        checkpoint["global_step"] = self.steps
        harmless = DynlearnError if self.learner.supervisor.device is None else Exception
        for split in () if self._device_failed else _SPLITS:
            with contextlib.suppress(harmless):  # the data or the device may be gone
                scores[split] = {name: float(value) for name, value in self.score(split).items()}
        checkpoint["dynlearn"]["scores"] = scores
        checkpoint["dynlearn"]["task"] = self._task_without_data
        with contextlib.suppress(DynlearnError):  # as for a task whose trials are no tables
            if self.task is not None:
                checkpoint["dynlearn"] |= require_loadable(
                    "The task", {"task": self.task._without_data()}
                )
        AtomicCheckpointIO("free some space, or name another place").save_checkpoint(
            checkpoint, place
        )

    def export(
        self,
        path: PathLike,
        series: str | None = None,
        impedance: float = 1.0,
        trial: Trial | None = None,
        item: int = 0,
    ) -> Exported:
        """Write the system for other programs, or for the bench.

        Args:
            path: A .csv file gets a row for each edge and for each of the nodes' own values, with
                names and units. A .cir file gets a `Circuit` as a SPICE netlist. A .npz file gets
                every parameter and buffer. All have the values that `Quantised` rounds to.
            series: Round the resistors to "E6", "E12", "E24", "E48", "E96" or "E192", and score the
                rounded system in simulation. The trained system itself is not changed.
            impedance: Multiply every resistance by this, and divide every capacitance and current
                by it. No voltage changes, so a circuit can be trained in units of one ohm.
            trial: The trial whose sources and analysis a netlist gets; by default the first test
                trial.
            item: Which item of that trial's batch.

        Returns:
            What was written, with the scores after rounding.
        """
        dt = math.inf
        if Path(path).suffix.lower() == ".cir" and (trial := trial or self.example()):
            dt = refined(self.system, trial, self.learner.solver).dt
        exported = write(self.system, path, series, impedance, trial, item, dt)
        if series is None or self.task is None:
            return exported
        try:
            after, before = (self.score(system=each) for each in (exported.system, self.system))
        except MissingDataError:
            return exported
        return exported._replace(score=after, unrounded=before)

    def example(self) -> Trial | None:
        """The first test trial, or None if the task or its data are not at hand."""
        with contextlib.suppress(MissingDataError):
            if self.task is not None:
                return next(iter(self.task.trials("test").values()), None) or self.task.trial(0)
        return None

    def curve(self, name: str) -> tuple[list[int], list[float]]:
        """The steps and values of "train/cost", a validation metric or a measure of alignment.

        `name` is its tag in TensorBoard, such as "val/error" or "alignment/all". A curve is thinned
        past 2,000 points.
        """
        return self.learner.history.curve(name, self.member)

    def error_curve(self, points: int = POINTS) -> Curve:
        """On a stream: the `times`, the `error` and the `frozen_error` of the whole run.

        Neighbouring stretches are pooled, until there are at most so many `points`, by default
        1,000.
        """
        if self.learner.stream is None:
            raise InputError(
                "Only a run on a stream has errors against time; use curve(), or give "
                "dynlearn.load the stream's task as data."
            )
        return self.learner.stream.scores[self.member].curve(points)

    def snapshot_steps(self) -> list[int]:
        """The steps at which the parameters were kept: 0, 1, 2, 4, ...

        None are kept of a system with more than 20,000 parameters.
        """
        end = self.learner.history.goal_step[self.member]
        return [
            step for step in sorted(self.learner.history.snapshots) if end is None or step < end
        ]

    def snapshot(self, step: int) -> System:
        """A copy of the system as it was after `step` updates, one of `snapshot_steps()`."""
        system, values = copied(self.system), self.learner.history.snapshots[step]
        for name, value in self.learner.members.select(values, self.member).items():
            system.get_parameter(name).data.copy_(value)
        return system

    def __repr__(self) -> str:
        name = type(self.system).__name__.removeprefix("Parametrized")
        rule = as_code(self.settings["supervisor"])
        return f"<Trained {name}: {self.steps:,} updates with {rule}>"

    def _keep_scores(self, scores: dict[str, Scores]) -> None:
        self._saved_scores, self._scored = scores, present_state(self.system)

    def _saved(self, split: str) -> Scores:
        require_choice("split", split, _SPLITS)
        pairs = itertools.zip_longest(self._scored, present_state(self.system), fillvalue=_NONE)
        if split not in self._saved_scores or not all(was.equal(now) for was, now in pairs):
            raise InputError(_NO_DATA)
        return dict(self._saved_scores[split])

    def _alone(self) -> Learner:
        """Return a Learner of this member only, since a config describes the whole ensemble."""
        whole = self.learner
        if whole.system is self.system:
            return whole
        dtype: Any = str(next(self.system.parameters()).dtype).removeprefix("torch.")
        settings: dict[str, Any] = self.settings | {"scorer": whole.scorer, "dtype": dtype}
        settings |= {"validate_every": whole.validate_every, "align_every": whole.align_every}
        alone = Learner(copied(self.system), **settings)
        alone.history = whole.history.of_member(self.member, bool(whole.members.shape))
        return alone
