"""A task's next trials, asked for ahead of time to see for how long they stay the same."""

from collections import deque
from typing import Any

from torch import nn

from dynlearn.costs import Cost, Regulariser
from dynlearn.learning.supervisors.supervisor import Supervisor
from dynlearn.tasks import TaskEnsemble
from dynlearn.trial import Trial, Trials

_OF_TRAINING = nn.Module, Supervisor, Regulariser, Cost


class Upcoming(deque[Trial | Trials]):
    """The trials that have been drawn and not yet learned from. Each is drawn once, in order."""

    def __init__(self, source: Any, last: Any) -> None:
        super().__init__()
        self.source, self._last = source, last
        self._isolated: bool | None = None

    def alike(self, step: int, most: int) -> int:
        """How many trials from `step` on, up to `most`, are the same as the first."""
        if not self:
            self.append(self.source.trial(step))
        trial = self[0]
        if most < 2 or trial is not self._last or not self._is_isolated(trial):
            return min(most, 1)
        while len(self) < most and self[-1] is trial:
            self.append(self.source.trial(step + len(self)))
        return min(most, len(self) - (self[-1] is not trial))

    def drop(self, count: int) -> None:
        for _ in range(count):
            self._last = self.popleft()

    def _is_isolated(self, batch: Trial | Trials) -> bool:
        """A task that holds a part of the training may read or change it when it is asked."""
        if self._isolated is None:
            tasks = self.source.tasks if isinstance(self.source, TaskEnsemble) else [self.source]
            trial = batch if isinstance(batch, Trial) else batch[0]
            cost = trial.target and trial.target.cost
            settable = trial.regulariser is not None or bool(cost and vars(cost))
            self._isolated = all(
                type(task).trial.__module__.startswith("dynlearn.")
                or not (settable or any(isinstance(v, _OF_TRAINING) for v in vars(task).values()))
                for task in tasks
            )
        return self._isolated
