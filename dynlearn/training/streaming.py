"""A Learner's continuous run on streaming tasks, with each member's scores."""

import math
from collections.abc import Sequence
from typing import Any

from dynlearn.costs import Regulariser
from dynlearn.errors import InputError
from dynlearn.learning.continuous.events import Cut
from dynlearn.learning.continuous.run import ContinuousRun
from dynlearn.learning.continuous.stretch import Stretch
from dynlearn.learning.supervisors.supervisor import Supervisor
from dynlearn.solvers import Solver
from dynlearn.tasks import Streaming, Task
from dynlearn.training.members import AnySystem
from dynlearn.training.stream_scores import StreamScores


class ScoredRun:
    """A stretch counts for the scores once its update is made. Until then it can be undone."""

    def __init__(
        self,
        system: AnySystem,
        tasks: Sequence[Task],
        supervisor: Supervisor,
        solver: Solver,
        regulariser: Regulariser | None,
    ) -> None:
        own = [task for task in tasks if isinstance(task, Streaming)]
        if len(own) < len(tasks) or len({(task.stretch, task.freeze_at) for task in own}) > 1:
            raise InputError(
                "An ensemble's streams need the same stretch and freeze_at; match them."
            )
        streams = [task.played for task in own]
        if regulariser is not None:
            streams = [stream.replace(regulariser=regulariser) for stream in streams]
        self.stretch, freeze_at = own[0].stretch, own[0].freeze_at
        self.run = ContinuousRun(system, streams, supervisor, solver, freeze_at, keep_runs=False)
        cuts = [[e.time for e in stream.events if isinstance(e, Cut)] for stream in streams]
        self.scores = [
            StreamScores(task.window, freeze_at or 0.0, times, solver.dt / 2)
            for task, times in zip(own, cuts, strict=True)
        ]
        self._waiting: Stretch | None = None

    def advance(self) -> Stretch:
        self._waiting = self.run.advance(self.stretch)
        return self._waiting

    def undo(self) -> None:
        if self._waiting is not None:
            self.run.undo()
            self._waiting = None

    def confirm(self) -> bool:
        """Score the stretch that waits. Returns whether there was one."""
        if (stretch := self._waiting) is None:
            return False
        squares, costs = stretch.squares.view(-1, 4).tolist(), stretch.cost.view(-1).tolist()
        found = zip(
            self.scores, squares, costs, stretch.learning_speed.view(-1).tolist(), strict=True
        )
        for scores, *values in found:
            if not math.isnan(values[1]):  # the member ran
                scores.add(stretch.start, stretch.end, *values)
        self._waiting = None
        return True

    def state_dict(self) -> dict[str, Any]:
        return {"run": self.run.state_dict(), "scores": [each.state_dict() for each in self.scores]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.run.load_state_dict(state["run"])
        for scores, own in zip(self.scores, state["scores"], strict=True):
            scores.load_state_dict(own)
