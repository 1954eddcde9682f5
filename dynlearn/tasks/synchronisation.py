"""Making every oscillator of a network turn together, at a frequency of our choosing."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from dynlearn.costs import PhaseError, SquaredError
from dynlearn.errors import require_positive
from dynlearn.learning.simulate import Run
from dynlearn.signals import fixed
from dynlearn.systems import System
from dynlearn.tasks.task import Runner, Scores, Task
from dynlearn.trial import Target, Trial

_LONG = 20  # periods


class Synchronisation(Task):
    """Every phase should follow `frequency * t`, from fixed random phases.

    The metrics are taken over the last two periods. They use the order parameter r and the mean
    phase psi, from `r exp(i psi) = mean_a exp(i x_a)`.

    - `order` is the mean of r.
    - `frequency` is the slope of psi.
    - `mean_velocity` is the mean rate of the phases.
    - `mean_velocity_gap` is its distance from the mean `omega`, if the system has one.
    - `long_order` and `long_frequency`, on the test split, are the first two after 20 periods.

    Args:
        frequency: The angular frequency asked for.
        periods: The length of a run, in periods.
        wrapped: Compare phases on the circle. Otherwise a missed turn counts as an error.
        seed: Draws the starting phases.
    """

    worst: ClassVar = {"order": 0.0, "long_order": 0.0}

    def __init__(
        self,
        frequency: float = 1.0,
        periods: float = 5.0,
        wrapped: bool = True,
        seed: int | None = None,
    ) -> None:
        super().__init__(seed)
        require_positive("frequency", frequency)
        require_positive("periods", periods)
        self.frequency, self.periods, self.wrapped = frequency, periods, wrapped
        self.period = 2 * math.pi / frequency

    def trial(self, step: int) -> Trial:
        return self._training

    def trials(self, split: str) -> dict[str, Trial]:
        trials = {"training": self._training}
        if split == "test":
            trials["long"] = self._training.replace(duration=_LONG * self.period)
        return trials

    def score(self, system: System, run: Runner, split: str) -> Scores:
        runs = {name: run(trial) for name, trial in self.trials(split).items()}
        scores = {**self._ending(runs["training"]), "cost": float(runs["training"].cost)}
        if isinstance(omega := getattr(system, "omega", None), Tensor):
            scores["mean_velocity_gap"] = abs(
                scores["mean_velocity"] - float(omega.detach().mean())
            )
        if "long" in runs:
            ending = self._ending(runs["long"])
            scores |= {f"long_{name}": ending[name] for name in ("order", "frequency")}
        return scores

    def _ending(self, run: Run) -> Scores:
        """Measure the last two periods of a run."""
        late = run.times >= run.times[-1] - 2 * self.period
        times, phases = run.times[late], run.states[late, 0, : self.nodes].cpu().double()
        order, psi = order_parameter(phases)
        span = float(times[-1] - times[0])
        return {
            "order": float(order.mean()),
            "frequency": float(psi[-1] - psi[0]) / span,
            "mean_velocity": float((phases[-1] - phases[0]).mean()) / span,
        }

    @cached_property
    def _training(self) -> Trial:
        nodes, frequency = self.last_node() + 1, self.frequency
        cost = PhaseError() if self.wrapped else SquaredError()
        target = Target(torch.arange(nodes), _SteadyPhase(frequency), cost=cost)
        start = self.random(0).uniform(0, 2 * math.pi, nodes)
        return Trial(self.periods * self.period, target=target, start=start)


@fixed
@dataclass(frozen=True)
class _SteadyPhase:
    frequency: float

    def __call__(self, t: Tensor) -> Tensor:
        return self.frequency * t


def order_parameter(phases: Tensor) -> tuple[Tensor, Tensor]:
    """Return r and the unwrapped psi, for phases of shape (times, nodes)."""
    cosine, sine = phases.cos().mean(-1), phases.sin().mean(-1)
    return cosine.hypot(sine), torch.from_numpy(np.unwrap(sine.atan2(cosine).numpy()))
