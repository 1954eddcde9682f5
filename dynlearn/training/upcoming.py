"""A task's next trials, asked for ahead of time to see for how long they stay the same."""

from collections import deque
from functools import cached_property
from typing import Any

from torch import nn

from dynlearn.costs import Cost, Regulariser
from dynlearn.learning.supervisor import Supervisor
from dynlearn.tasks import TaskEnsemble
from dynlearn.trial import Trial, Trials

_OF_TRAINING = nn.Module, Supervisor, Regulariser, Cost


class Upcoming(deque[Trial | Trials]):
    """The trials that have been drawn and not yet learned from. Each is drawn once, in order."""

    def __init__(self, source: Any, last: Any) -> None:
        super().__init__()
        self.source, self._last = source, last

    def alike(self, step: int, most: int) -> int:
        """How many trials from `step` on, up to `most`, are the same as the first."""
        if not self:
            self.append(self.source.trial(step))
        trial = self[0]
        if most < 2 or trial is not self._last or not self.isolated:
            return min(most, 1)
        while len(self) < most and self[-1] is trial:
            self.append(self.source.trial(step + len(self)))
        return min(most, len(self) - (self[-1] is not trial))

    def drop(self, count: int) -> None:
        for _ in range(count):
            self._last = self.popleft()

    @cached_property
    def isolated(self) -> bool:
        """A task that holds a part of the training may read or change it when it is asked."""
        tasks = self.source.tasks if isinstance(self.source, TaskEnsemble) else [self.source]
        trial = self._last if isinstance(self._last, Trial) else self._last[0]
        cost = trial.target and trial.target.cost
        settable = trial.regulariser is not None or bool(cost and vars(cost))
        return all(
            type(task).trial.__module__.startswith("dynlearn.")
            or not (settable or any(isinstance(v, _OF_TRAINING) for v in vars(task).values()))
            for task in tasks
        )
