"""A material that turns a push to and fro into a motion on a circle."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from dynlearn.errors import require_positive
from dynlearn.signals import Sine, fixed
from dynlearn.tasks._checks import require_settled
from dynlearn.tasks.task import Task
from dynlearn.trial import Hold, Target, Trial


class Circle(Task):
    """A material should turn a push to and fro into a motion on a circle.

        x_input = amplitude sin(omega t)                           is held
        (x, y)_output = radius (sin(omega t), cos(omega t))        is wanted

    It is for a system with the variables `x` and `y`, such as `SpringNetwork`. Metric: `error`.

    Args:
        input: The mass that is driven; by default the first.
        output: The mass that should circle; by default the last.
        amplitude: The amplitude of the drive.
        radius: The radius of the circle.
        omega: The angular frequency of both.
        periods: The length of a run, in periods.
        settle: The periods before which nothing is scored.
        seed: Not used; the task draws nothing.
    """

    def __init__(
        self,
        input: int = 0,
        output: int | None = None,
        amplitude: float = 0.15,
        radius: float = 0.04,
        omega: float = 0.5,
        periods: float = 4.0,
        settle: float = 2.0,
        seed: int | None = None,
    ) -> None:
        super().__init__(seed)
        require_positive("omega", omega)
        require_settled(settle, periods)
        self.input, self.output, self.amplitude, self.radius = input, output, amplitude, radius
        self.omega, self.periods, self.settle = omega, periods, settle

    def trial(self, step: int) -> Trial:
        return self._trial

    @cached_property
    def _trial(self) -> Trial:
        output = self.last_node() if self.output is None else self.output
        period = 2 * math.pi / self.omega
        target = Target(
            [output, output],
            _PointOnCircle(self.radius, self.omega),
            window=(self.settle * period, self.periods * period),
            variable=("x", "y"),
        )
        drive = Hold(self.input, Sine(self.amplitude, self.omega), variable="x")
        return Trial(self.periods * period, [drive], target)


@fixed
@dataclass(frozen=True)
class _PointOnCircle:
    radius: float
    omega: float

    def __call__(self, t: Tensor) -> Tensor:
        return self.radius * torch.cat([torch.sin(self.omega * t), torch.cos(self.omega * t)], -1)
