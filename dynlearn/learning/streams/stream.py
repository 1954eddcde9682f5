"""A stream: a trial without an end."""

import copy
import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dynlearn.costs import Regulariser
from dynlearn.errors import InputError, require_count
from dynlearn.learning.streams.events import Event
from dynlearn.trial import Force, Hold, Kick, Target, Trial, start_parts


@dataclass(frozen=True, eq=False)
class Stream:
    """A trial without an end: what drives a system, what is asked of it, and what happens to it.

    Args:
        inputs: The `Force`s and `Hold`s that drive the system.
        target: What the outputs should do. It is scored at all times, so it has no window or
            instants.
        start: x(0), as for a `Trial`.
        events: What happens on the way, such as a `Cut` or a `NewTarget`.
        regulariser: A cost on the parameters themselves, such as `L2`.
        seed: Draws what the events leave to chance.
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
        if any(isinstance(port, Kick) for port in trial.inputs):
            raise InputError("A stream's even grid would pass over a Kick; give a wider Force.")
        object.__setattr__(self, "inputs", trial.inputs)
        if any(value.requires_grad for value in start_parts(trial.start)):
            raise InputError("A stream starts only once, so its start cannot learn; detach it.")

    def trial(self, duration: float) -> Trial:
        """The stream's first `duration` of time as a trial, without the events."""
        target = copy.copy(self.target)
        target.at_samples = False  # a stream's grid is even, and has no instants
        return _Beginning(duration, self.inputs, target, self.start, self.regulariser)

    def replace(self, **changes: Any) -> "Stream":
        """A new stream with some arguments changed."""
        return dataclasses.replace(self, **changes)


class _Beginning(Trial):
    """The first part of a stream, on a grid that is as even as the stream's."""

    _even = True
