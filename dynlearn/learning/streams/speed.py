"""How fast learning is, against how fast the system answers to it.

An update reflects the parameters as they were some time ago: the system's slowest decay time tau,
and half of the stretch L. Feedback with a delay rings, and then grows, once it is too strong. So

    speed = rate (tau + L / 2),    rate = dw/dt . u / (2 c),

where u is the update per unit time and c the cost. For a quadratic cost and its true gradient, the
rate is that at which the error falls. dw is what the optimizer really did.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from dynlearn.learning.gridded import GriddedTrial
from dynlearn.learning.linearisation import slowest_decay
from dynlearn.systems import System

TOO_FAST = 1.0
_AVERAGED = 10  # delays
_MEASURE_EVERY = 1024  # stretches, and before that at 1, 2, 4, ...


class LearningSpeed(NamedTuple):
    """Running means of the two sides of the ratio, and the stretch that waits for its step."""

    gain: float = 0.0
    cost: float = 0.0
    largest_cost: float = 0.0  # per unit time
    decay_time: float = 0.0
    stretches: int = 0
    waiting: tuple[Tensor, Tensor, float, float] | None = None  # w, update, cost and length

    @property
    def value(self) -> float:
        return self.gain / (2 * self.cost) if self.cost > 0 else 0.0

    def after_step(self, system: System) -> "LearningSpeed":
        """Take in how the parameters have moved since the last stretch."""
        if self.waiting is None or self.waiting[0].shape != (now := _flat(system)).shape:
            return self
        before, update, cost, length = self.waiting
        delay = self.decay_time + length / 2
        kept = math.exp(-length / (_AVERAGED * delay))
        gain = float((now - before).dot(update)) * delay / length
        # Once the cost has all but vanished, the update is rounding and says nothing.
        cost += torch.finfo(now.dtype).eps ** 0.5 * self.largest_cost * length
        return self._replace(gain=kept * self.gain + gain, cost=kept * self.cost + cost)

    def after_stretch(
        self,
        gridded: GriddedTrial,
        x: Tensor,
        update: Mapping[str, Tensor],
        cost: float,
        length: float,
    ) -> "LearningSpeed":
        system, count = gridded.system, self.stretches + 1
        due = not count & (count - 1) or not count % _MEASURE_EVERY
        shares = torch.cat(
            [(system.share(name) * update[name]).flatten() for name in system.tunables()]
        )
        return self._replace(
            largest_cost=max(self.largest_cost, cost / length),
            decay_time=slowest_decay(gridded, x) if due else self.decay_time,
            stretches=count,
            waiting=(_flat(system), shares, cost, length),
        )


def _flat(system: System) -> Tensor:
    return torch.cat([w.detach().flatten() for w in system.tunables().values()])
