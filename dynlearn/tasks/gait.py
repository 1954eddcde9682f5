"""Oscillators that learn to keep given offsets in phase, as legs do."""

import math
from collections.abc import Sequence

import torch

from dynlearn.errors import InputError, require_count, require_positive
from dynlearn.learning.phases import RelativePhaseError
from dynlearn.learning.scores import against_target
from dynlearn.systems import System
from dynlearn.tasks.task import Runner, Scores, Task
from dynlearn.trial import Target, Trial

_VALIDATION_STARTS, _TEST_STARTS, _TEST_PERIODS = 20, 50, 20
_DRAWN_TOGETHER = 100  # updates' starts


class Gait(Task):
    """From random phases, and with no input, the first nodes should settle at `offsets`.

    Metric: `phase_error`, in radians, for the worst node and start over the last period. On the
    test split that is after 20 periods, from 50 new starts.

    Args:
        offsets: Each node's phase, in turns. Only the differences count. The default is a walk.
        period: Roughly the period of the oscillators.
        periods: The length of a training run, in periods. Its second half is scored.
        batch_size: Random starts in each update.
        seed: Draws the starts.
        centre: For nodes with several variables, the point inside their cycle about which phases
            are measured. Starts lie at a distance of 1 from it.
    """

    def __init__(
        self,
        offsets: Sequence[float] = (0.0, 0.5, 0.25, 0.75),
        period: float = 2 * math.pi,
        periods: float = 3.0,
        batch_size: int = 8,
        seed: int | None = None,
        centre: tuple[float, float] = (0.0, 0.0),
    ) -> None:
        super().__init__(seed)
        require_positive("period", period)
        require_positive("periods", periods)
        require_count("batch_size", batch_size)
        if len(offsets) < 2:
            raise InputError("A gait needs the offsets of two or more nodes; give them in turns.")
        self.phases = [2 * math.pi * (offset - offsets[0]) for offset in offsets]
        self.period, self.periods, self.batch_size = period, periods, batch_size
        self.centre = centre
        self._kept: dict[tuple[object, ...], list[Trial]] = {}

    def trial(self, step: int) -> Trial:
        block, place = divmod(step, _DRAWN_TOGETHER)
        shape = _DRAWN_TOGETHER, self.batch_size
        return self._trials(self.periods, self.periods / 2, shape, 0, block)[place]

    def trials(self, split: str) -> dict[str, Trial]:
        if split == "test":
            return {"new starts": self._trials(_TEST_PERIODS, 1, (1, _TEST_STARTS), 2)[0]}
        return {"starts": self._trials(self.periods + 1, 1, (1, _VALIDATION_STARTS), 1)[0]}

    def score(self, system: System, run: Runner, split: str) -> Scores:
        (trial,) = self.trials(split).values()
        found, wanted, weight = against_target(trial, result := run(trial))
        errors = found - wanted
        return {"phase_error": float(errors[weight > 0].abs().max()), "cost": float(result.cost)}

    def _trials(
        self, periods: float, scored: float, shape: tuple[int, int], *purpose: int
    ) -> list[Trial]:
        """Make (trials, batch) runs from random phases. The last `scored` of `periods` count.

        The latest of each purpose are kept, since a trial takes longer to make than to run.
        """
        window = (periods - scored) * self.period, periods * self.period
        key = *purpose, window, shape, self._layout, self.seed, *self.phases, *self.centre
        if key not in self._kept:
            layout, size = self._bound_layout(), (math.prod(shape), self.last_node() + 1)
            phases = torch.from_numpy(self.random(*purpose).uniform(0, 2 * math.pi, size))
            first, *others = layout.present
            x, y = self.centre[0] + phases.cos(), self.centre[1] + phases.sin()
            start = layout.start({first: x, others[0]: y} if others else phases)
            legs, cost = [*range(len(self.phases))], RelativePhaseError(self.centre)
            target = Target(legs, self.phases, window=window, cost=cost)
            found = Trial(window[1], target=target)._from_each(start.unflatten(0, shape))
            self._kept = {k: v for k, v in self._kept.items() if k[0] != key[0]} | {key: found}
        return self._kept[key]
