"""Giving a species that would die out a stable population of our choosing."""

from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor

from dynlearn._functional import call_with
from dynlearn.errors import InputError, require_positive
from dynlearn.systems import System
from dynlearn.tasks.task import Runner, Scores, Task
from dynlearn.trial import Target, Trial

_EXTINCT = 1e-3


class Fixation(Task):
    """One species should settle at a given population; by default, one that dies out untrained.

    Metric: `error`, the largest absolute error over the last fifth of the run.

    The test split adds `basin_before` and `basin_after`, for the untrained and the trained system.
    Each is the share of random starts, from U(0, 1), that end within `tolerance` of the target.
    Those runs are three times as long, and must stay that near for their last `duration / 5`.

    Args:
        target: The population asked for.
        start: Every species' population at t = 0.
        duration: The length of a training run.
        output: The output species. By default the seed draws one that stays under 1e-3 through the
            second half of the untrained run.
        starts: The number of random starts.
        tolerance: How near the target a start must end.
        seed: Draws the output and the random starts.
    """

    worst: ClassVar = {"basin_after": 0.0}

    def __init__(
        self,
        target: float = 0.5,
        start: float = 0.5,
        duration: float = 500.0,
        output: int | None = None,
        starts: int = 200,
        tolerance: float = 0.05,
        seed: int | None = None,
    ) -> None:
        super().__init__(seed)
        for name, value in (("starts", starts), ("duration", duration), ("tolerance", tolerance)):
            require_positive(name, value)
        self.target, self.start, self.duration, self.output = target, start, duration, output
        self.starts, self.tolerance = starts, tolerance
        self.untrained: dict[str, Tensor] = {}

    def bind(self, system: System, run: Runner) -> None:
        super().bind(system, run)
        self.untrained = self.untrained or {
            name: w.detach().clone() for name, w in system.tunables().items()
        }
        if self.output is None:
            before = run(Trial(self.duration, start=self.start))
            peak = before.states[before.times >= self.duration / 2, 0, : self.nodes].amax(0)
            extinct = (peak < _EXTINCT).nonzero().flatten().tolist()
            if not extinct:
                raise InputError("No species dies out before training; name the output yourself.")
            self.output = int(self.random(0).choice(extinct))

    def trial(self, step: int) -> Trial:
        return self._training

    def random_starts(self) -> Tensor:
        return torch.from_numpy(self.random(1).uniform(size=(self.starts, self.last_node() + 1)))

    def score(self, system: System, run: Runner, split: str) -> Scores:
        result = run(self._training)
        late = result.states[result.times >= 0.8 * self.duration, 0, self.output]
        scores = {"error": float((late - self.target).abs().max()), "cost": float(result.cost)}
        if split == "test":
            untrained = {name: w.to(result.states) for name, w in self.untrained.items()}
            scores["basin_before"] = call_with(system, untrained, self._basin, run)
            scores["basin_after"] = self._basin(run)
        return scores

    def state_dict(self) -> dict[str, Any]:
        # A chaotic run may choose another species on another machine.
        return {"output": self.output, "untrained": self.untrained}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.output, self.untrained = state_dict["output"], state_dict["untrained"]
        vars(self).pop("_training", None)

    def _basin(self, run: Runner) -> float:
        """Measure the share of the random starts that end at the target."""
        state = self.random_starts()
        for _ in range(15):  # in stretches, of which only the last is kept
            states = run(Trial(self.duration / 5, start=state)).states
            state = states[-1]
        error = (states[:, :, self.output] - self.target).abs().amax(0)
        return float((error < self.tolerance).double().mean())

    @cached_property
    def _training(self) -> Trial:
        if self.nodes is None or self.output is None:
            raise self._unbound()
        return Trial(self.duration, target=Target(self.output, self.target), start=self.start)
