"""A Learner's continuous run on streaming tasks, with each member's scores."""

from collections.abc import Sequence
from typing import Any

from dynlearn.costs import Regulariser
from dynlearn.errors import InputError
from dynlearn.learning.streams.events import Cut
from dynlearn.learning.streams.member import ANEW
from dynlearn.learning.streams.run import ContinuousRun
from dynlearn.learning.streams.stretch import Stretch
from dynlearn.learning.supervisor import Supervisor
from dynlearn.solvers import Solver
from dynlearn.tasks import Streaming, Task
from dynlearn.training.members import AnySystem
from dynlearn.training.stream_scores import StreamScores
from dynlearn.training.system_record import is_within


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
        self.stretch, self.episode, freeze_at = own[0].stretch, own[0].episode, own[0].freeze_at
        self.run = ContinuousRun(system, streams, supervisor, solver, freeze_at, keep_runs=False)
        cuts = [[e.time for e in stream.events if isinstance(e, Cut)] for stream in streams]
        self.scores = [
            StreamScores(task.window, freeze_at or 0.0, times, solver.dt / 2)
            for task, times in zip(own, cuts, strict=True)
        ]
        self._waiting: Stretch | None = None

    @property
    def unfinished(self) -> bool:
        """Whether the stream may have an end, which the run has not reached."""
        return not all(member.endless for member in self.run._members) and not self.run.ended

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
        speeds = stretch.learning_speed.view(-1).tolist()
        for k, member in enumerate(self.run._members):
            start, end = member.span  # one that was stopped for a while is behind the others
            if end > start:
                self.scores[k].add(start, end, squares[k], costs[k], speeds[k])
        self._waiting = None
        return True

    def state_dict(self) -> dict[str, Any]:
        scores = [each.state_dict() for each in self.scores]
        settings = {"episode": self.episode, "window": self.scores[0].window}
        return {"run": self.run.state_dict(), "scores": scores, **settings}

    def load_state_dict(self, state: dict[str, Any], overridden: Sequence[str] = ()) -> None:
        """The tensors that are `overridden` are set anew, in the twin too."""
        if state["episode"] != self.episode:
            self.run._keep_cuts(state["run"])
            return
        if state["window"] != self.scores[0].window:
            raise InputError(f"The saved run is scored over another window; keep it, or {ANEW}.")

        def kept(name: str) -> bool:
            return not is_within(name, overridden)

        members = [
            each | {"twin": each["twin"] and {n: w for n, w in each["twin"].items() if kept(n)}}
            for each in state["run"]["members"]
        ]
        self.run.load_state_dict(state["run"] | {"members": members})
        for scores, own in zip(self.scores, state["scores"], strict=True):
            scores.load_state_dict(own)
