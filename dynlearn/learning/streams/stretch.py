"""What one stretch of a continuous run returns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from dynlearn.learning.contrast import Contrast


@dataclass
class Stretch(Contrast):
    """The `Contrast` of one stretch of a continuous run, with its scores.

    The update and the cost are integrals over the stretch, so a learning rate is per unit time. For
    an ensemble, each score has the members' axis in front.

    Attributes:
        start: The time at which the stretch begins.
        end: The time at which it ends.
        learning_speed: How fast the parameters move, compared with how fast the system answers. Too
            high a value gives a `LearningSpeedWarning`.
        squares: Four integrals that can be added up over stretches: the squared error, the frozen
            twin's squared error, the squared target, and the target's weight.
    """

    start: float = field(kw_only=True)
    end: float = field(kw_only=True)
    squares: Tensor = field(kw_only=True, repr=False)
    learning_speed: Tensor = field(kw_only=True)

    @property
    def error(self) -> Tensor:
        """RMS error over the target's RMS, before anything is learned from this stretch."""
        return self._relative(0)

    @property
    def frozen_error(self) -> Tensor:
        """`error` for the frozen twin: NaN without one, and infinite once it has diverged."""
        return self._relative(1)

    def _relative(self, which: int) -> Tensor:
        errors = [errors_of(row)[which] for row in self.squares.view(-1, 4).tolist()]
        return self.squares.new_tensor(errors).view(self.squares.shape[:-1])


def errors_of(squares: Sequence[float]) -> tuple[float, float]:
    """The error and the twin's. If the target has no size, they are plain RMS errors."""
    own, frozen, size, weight = squares[:4]
    scale = size or weight or math.nan
    return math.sqrt(own / scale), math.sqrt(frozen / scale)


def in_sequence(parts: Sequence[Stretch]) -> Stretch:
    """Consecutive stretches as one. Their common points stand once."""
    if len(parts) == 1:
        return parts[0]

    def joined(name: str) -> Tensor | None:
        runs = [getattr(part, name) for part in parts]
        return None if runs[0] is None else torch.cat([runs[0], *(run[1:] for run in runs[1:])])

    def total(values: list[Tensor]) -> Tensor:
        return torch.stack(values).sum(0)

    return Stretch(
        {name: total([part.update[name] for part in parts]) for name in parts[0].update},
        total([part.cost for part in parts]),
        joined("times"),
        joined("free"),
        joined("clamped"),
        start=parts[0].start,
        end=parts[-1].end,
        squares=total([part.squares for part in parts]),
        learning_speed=parts[-1].learning_speed,
    )
