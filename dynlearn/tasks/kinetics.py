"""Finding the rates of Robertson's reactions from their trajectory."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from dynlearn.errors import InputError, require_positive
from dynlearn.signals import Sampled
from dynlearn.systems import System
from dynlearn.systems.models.robertson import RATES, Robertson
from dynlearn.tasks.task import Runner, Scores, Task
from dynlearn.trial import Target, Trial

_START, _EARLIEST = [1.0, 0.0, 0.0], 1e-4


class Kinetics(Task):
    """A `Robertson` system should follow the run of the true rates, as SciPy's Radau gives it.

    Each species counts relative to its own peak, and each decade of time counts the same.
    Metrics: `error`, and `rate_error`, the largest relative error of a rate.

    Args:
        duration: The length of a run.
        seed: Not used; the task draws nothing.
    """

    def __init__(self, duration: float = 1e4, seed: int | None = None) -> None:
        super().__init__(seed)
        require_positive("duration", duration)
        self.duration = duration

    def bind(self, system: System, run: Runner) -> None:
        if not isinstance(system, Robertson):
            raise InputError(
                "Kinetics is for dynlearn.Robertson; for your own data use TimeSeries."
            )
        super().bind(system, run)

    def trial(self, step: int) -> Trial:
        return self._trial

    def score(self, system: System, run: Runner, split: str) -> Scores:
        rates: Tensor = system.rate.detach().cpu()  # type: ignore[operator]
        worst = float((rates / torch.tensor(RATES) - 1).abs().max())
        return {**super().score(system, run, split), "rate_error": worst}

    @cached_property
    def _trial(self) -> Trial:
        from scipy.integrate import solve_ivp

        def rates(t: float, x: np.ndarray) -> list[float]:
            first, second, third = np.multiply(RATES, [x[0], x[1] ** 2, x[1] * x[2]])
            return [third - first, first - second - third, second]

        times = np.append(0, np.geomspace(1e-11 * self.duration, self.duration, 2000))
        run = solve_ivp(
            rates, (0, self.duration), _START, "Radau", times, rtol=1e-8, atol=1e-14
        ).y.T
        weight = Sampled(times, 1 / (times[:, None] + _EARLIEST) / run.max(0) ** 2)
        target = Target([0, 1, 2], Sampled(times, run), weight=weight, at_samples=False)
        return Trial(self.duration, target=target, start=_START)
