"""Updates in compiled code, each counted as a step of Lightning's."""

from typing import Any

from dynlearn.learning.contrast import Contrast
from dynlearn.learning.optimizer import ContrastiveOptimizer
from dynlearn.learning.repeats import Repeats
from dynlearn.learning.replay import replays_of
from dynlearn.learning.supervisor import Supervisor
from dynlearn.training.lightning_steps import LightningSteps
from dynlearn.training.members import AnySystem, Failures
from dynlearn.trial import Trial, Trials


class CountedRepeats:
    """While `uncopied`, the last good parameters are the optimizer's, and not yet `failures`'."""

    def __init__(
        self, optimizer: ContrastiveOptimizer, steps: LightningSteps, failures: Failures
    ) -> None:
        self._repeats, self._steps, self._failures = Repeats(optimizer), steps, failures
        self.uncopied = False

    def make(self, *arguments: Any) -> int:
        """As `Repeats.run`."""
        try:
            return self._repeats.run(*arguments)
        finally:
            if made := self._repeats.take_count():
                self._steps.count_batches(made)
                self._steps.count_steps(made)
                self.uncopied = True

    def copy_last_good(self) -> None:
        if self.uncopied:
            self._failures.last_good, self.uncopied = self._repeats.before_last(), False

    @staticmethod
    def last_contrast(supervisor: Supervisor, system: AnySystem, trial: Trial | Trials) -> Contrast:
        """That of the last update on this trial, if the last `make` made all that it was asked."""
        replays = replays_of(supervisor, system, trial)
        assert replays is not None and replays.replay is not None
        return replays.replay.contrast()
