"""The half of the Learner that changes no parameter: it validates, tests and predicts."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from lightning.pytorch import LightningModule

from dynlearn.costs import Regulariser
from dynlearn.errors import DivergenceError, InputError
from dynlearn.learning.device import measure
from dynlearn.learning.free_run import free_run
from dynlearn.learning.members import trial_of
from dynlearn.learning.refinement import refined
from dynlearn.learning.simulate import Run, simulate
from dynlearn.learning.supervisor import Supervisor
from dynlearn.solvers import Solver
from dynlearn.systems import System
from dynlearn.systems.imperfections import Imperfection, imperfect, imperfections_of
from dynlearn.tasks import Streaming
from dynlearn.tasks.task import Runner, Scores, Task
from dynlearn.training.description import Description
from dynlearn.training.history import History, by_name, summarise
from dynlearn.training.loaders import Minibatch, attach, trials_in
from dynlearn.training.members import AnySystem, Failures, Members
from dynlearn.training.preparation import require_usable
from dynlearn.training.streaming import ScoredRun

_SCORING_CLOCK = 2**60


class Evaluator(LightningModule):
    """Scores a system on a task, or on a loader of trials. A subclass sets these attributes."""

    system: AnySystem
    supervisor: Supervisor
    solver: Solver
    scorer: Solver
    scoring_imperfections: list[Imperfection]
    overridden: tuple[str, ...]
    regulariser: Regulariser | None
    seeds: list[int]
    history: History
    validate_every: int
    align_every: int
    config: Description | None = None  # set if a config has built it

    def __init__(self) -> None:
        super().__init__()
        self.tasks: list[Task] = []
        self.scores: list[Scores] = []
        self.failures = Failures()
        self.stream: ScoredRun | None = None  # if the tasks are streams
        self._saved_stream: dict[str, Any] | None = None  # from a checkpoint, until they are bound
        self.rescores = False  # a checkpoint is to be scored under settings other than its own
        self._from_task: set[str] = set()  # the splits of this call that `tasks` supply
        self._refined: dict[Solver, Solver] = {}
        self._validated: dict[int, tuple[int, Scores]] = {}  # each member's last step and scores

    @property
    def members(self) -> Members:
        return Members(self.system)

    @property
    def failed(self) -> dict[int, str]:
        """The members of an ensemble that have failed, each with the reason."""
        return self.failures.reasons

    @property
    def trains_on_task(self) -> bool:
        return "train" in self._from_task

    def validation(self) -> list[Scores]:
        """The validation scores of the run under way, without scoring a member twice."""
        steps = [reached or self.global_step for reached in self.history.goal_step]
        known = self._validated
        stale = [k for k in self._surviving() if k not in known or known[k][0] != steps[k]]
        scores = self.score("val", stale)
        known |= {k: (steps[k], scores[k]) for k in stale}
        return [{} if k in self.failed else known[k][1] for k in range(len(self.tasks))]

    @property
    def training_solver(self) -> Solver:
        """The solver, with a step that resolves the tasks' trials if none was stated."""
        return self._refined.get(self.solver, self.solver) if self.solver.refine else self.solver

    def settle_step(self, tried: Solver | None = None) -> None:
        """Try a step that was not stated on the tasks' trials, once, and not at each update.

        A caller who has done that already gives the result as `tried`.
        """
        if tried is not None:
            self._refined = {self.solver: tried}
        elif self.solver.refine and self.tasks and self.solver not in self._refined:
            found = [
                refined(self.member(k), trial, self.solver)
                for k, task in enumerate(self.tasks)
                for trial in task.typical_trials()
            ]
            self._refined = {self.solver: min(found, key=lambda each: each.dt)}

    def member(self, index: int) -> System:
        return self.members[index]

    def bind(self, data: Any) -> None:
        """Introduce the task, or each member's, to the untrained system."""
        if (tasks := self.members.tasks(data)) and tasks != self.tasks:
            if self.members.shape and getattr(tasks[0], "per_record", None):
                raise InputError(
                    "An ensemble has no values for each record; train seeds one by one."
                )
            for index, task in enumerate(dict.fromkeys(tasks)):
                task.bind(*self.runner(index, self.solver))
            self._refined = {} if self.tasks else self._refined
            self.tasks, self.stream = tasks, None
        if self.stream is None and any(isinstance(task, Streaming) for task in tasks):
            self.settle_step()
            self.solver = solver = self.training_solver  # a run keeps its step, also when resumed
            if self.config:
                step = {"dt": solver.dt, "first_dt": solver.first_dt, "growth": solver.growth}
                self.config.model["solver"] |= step | {"refine": False}
            rule = self.supervisor, solver, self.regulariser
            self.stream = ScoredRun(self.system, tasks, *rule)
            self._resume_stream(self._saved_stream)

    def runner(self, index: int, solver: Solver, repeated: bool = False) -> tuple[System, Runner]:
        """One member as it is scored, and a function that plays a trial on it or on its device."""
        system = self.member(index)
        if self.scoring_imperfections:
            system = imperfect(system, self.scoring_imperfections, self.seeds[index])
        set_noise_clock(system, _SCORING_CLOCK)
        if (device := self.supervisor.device) is not None:
            return system, functools.partial(measure, device, system, solver=self.solver)
        play: Any = functools.partial(free_run, repeated=True) if repeated else simulate
        return system, functools.partial(play, system, solver=solver)

    def score(self, split: str, members: Sequence[int] | None = None) -> list[Scores]:
        """The task's metrics, as a list with a dict for each member.

        The dict of a member that diverges is empty.

        Args:
            split: "val", or "test", whose runs are integrated by the `scorer`.
            members: The numbers of the members to score; by default all.
        """
        scores: list[Scores] = [{} for _ in self.tasks]
        for index in range(len(self.tasks)) if members is None else members:
            if self.stream is not None and self.stream.scores[index].count:
                if self.rescores:
                    raise InputError(
                        "A stream is scored while it runs, so its scores cannot be taken again "
                        "with other settings; drop them, or play it anew without learning: "
                        "dynlearn fit --ckpt_path FILE --model.lr 0 --data.episode 1."
                    )
                scores[index] = self.stream.scores[index].scores()
                continue
            try:
                with torch.inference_mode(False), torch.no_grad():
                    scores[index] = self.tasks[index].score(*self._runner(index, split), split)
            except DivergenceError as error:
                self.failed.setdefault(index, self.members.reason(error))
        return scores

    def setup(self, stage: str) -> None:
        require_usable(self.trainer)
        self._from_task = set()
        for split, data in attach(self.trainer).items():
            self.bind(data)
            if getattr(data, "split", None) == split:  # a task's own loader stands for the task
                data = getattr(data, "source", None)
            if self.tasks and self.members.tasks(data) == self.tasks:
                self._from_task.add(split)

    def validation_step(self, batch: Any, *_: Any) -> None:
        self._log_costs("val", batch)

    def test_step(self, batch: Any, *_: Any) -> None:
        self._log_costs("test", batch)

    def predict_step(self, batch: Any, *_: Any) -> Run | list[Run]:
        run = self._runner(0, "test")[1]
        return [run(each) for each in batch.trials] if isinstance(batch, Minibatch) else run(batch)

    def on_validation_epoch_end(self) -> None:
        if "val" in self._from_task:
            self._log_scores("val", self.score("val", self._surviving()))

    def on_test_epoch_end(self) -> None:
        if "test" in self._from_task:
            self._log_scores("test", self.score("test", self._surviving()))

    def _resume_stream(self, state: dict[str, Any] | None) -> None:
        self._saved_stream = None if self.tasks else state
        if self.stream is not None and state is not None:
            self.stream.load_state_dict(state, self.overridden)

    def _runner(self, index: int, split: str) -> tuple[System, Runner]:
        if split == "test":
            return self.runner(index, self.scorer)
        fitting = self._trainer is not None and self._trainer.state.fn == "fit"
        # Each member, and each flawed copy that is made for scoring, would be traced on its own.
        one = self.members.count == 1 and not self.scoring_imperfections
        solver = self.training_solver if fitting else self.solver
        return self.runner(index, solver, repeated=fitting and one and not solver.refine)

    def _surviving(self) -> list[int]:
        return [k for k in range(self.members.count) if k not in self.failed]

    def _log_costs(self, split: str, batch: Any) -> None:
        if split in self._from_task:  # a task is scored as a whole, at the epoch's end
            return
        for trial in trials_in(batch):
            costs = [math.nan] * self.members.count
            for k in self._surviving():
                try:
                    costs[k] = float(self._runner(k, split)[1](trial_of(trial, k)).cost)
                except DivergenceError as error:
                    self.failed.setdefault(k, self.members.reason(error))
            size = trial_of(trial, 0).batch
            self.log_dict(summarise({f"{split}/cost": costs}), batch_size=size, sync_dist=True)

    def _log_scores(self, split: str, scores: list[Scores]) -> None:
        self.scores, summary = scores, summarise(by_name(scores, f"{split}/"))
        # While fitting, the loggers have these already; callbacks do not.
        logger = False if self.trainer.state.fn == "fit" else None
        self.log_dict(summary, logger=logger, batch_size=1, sync_dist=True)


def set_noise_clock(system: System, time: int) -> None:
    """Make the noise a function of the step, so that a resumed run draws the same."""
    if (imperfections := imperfections_of(system)) is not None:
        imperfections.clock.fill_(time)
