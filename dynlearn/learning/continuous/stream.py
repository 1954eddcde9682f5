"""A stream: a trial without an end."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dynlearn.costs import Regulariser
from dynlearn.errors import InputError, require_count
from dynlearn.learning.continuous.events import Event
from dynlearn.learning.gridding import start_parts
from dynlearn.trial import Force, Hold, Target, Trial


@dataclass(frozen=True, eq=False)
class Stream:
    """What drives a system from t = 0 on, what is asked of it, and what happens to it.

    The parts are those of a `Trial`. `seed` draws what the events leave to chance.
    """

    inputs: Sequence[Force | Hold]
    target: Target
    start: Any = 0.0
    events: Sequence[Event] = ()
    regulariser: Regulariser | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        require_count("The stream's seed", self.seed, least=0)
        if not isinstance(self.target, Target):
            raise InputError("A stream needs a Target, or there is nothing to learn; give it one.")
        if self.target.window or self.target.times:
            raise InputError(
                "A stream is scored at all times, so its target has no window or instants; give "
                "the target a weight that is zero where it should not count."
            )
        events = [self.events] if isinstance(self.events, Event) else list(self.events)
        if not all(isinstance(event, Event) for event in events):
            raise InputError("A stream's events are such as Cut(...) and NewTarget(...).")
        object.__setattr__(self, "events", tuple(sorted(events, key=lambda event: event.time)))
        trial = self.trial(1.0)
        object.__setattr__(self, "inputs", trial.inputs)
        if any(value.requires_grad for value in start_parts(trial.start)):
            raise InputError("A stream starts only once, so its start cannot learn; detach it.")

    def trial(self, duration: float) -> Trial:
        """The stream's beginning, without its events."""
        return Trial(duration, self.inputs, self.target, self.start, self.regulariser)

    def replace(self, **changes: Any) -> "Stream":
        return dataclasses.replace(self, **changes)
