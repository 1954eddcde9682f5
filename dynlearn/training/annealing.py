"""The scheduler behind the setting `anneal`."""

from typing import Any

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from dynlearn.errors import InputError


class Annealing(LRScheduler):
    """Keeps the rate as it is, and lets it fall linearly to zero over the last `share` of a run.

    If something else sets the rate, such as a callback, it falls from there.
    """

    def __init__(self, optimizer: Optimizer, share: float) -> None:
        self.share, self.steps, self.factor = share, -1, 1.0
        self._last_lr = [optimizer.param_groups[0]["lr"]]
        super().__init__(optimizer)

    def begin(self, step: int, steps: int) -> None:
        """Go on at `step`, in a run of so many `steps`. A resumed run may be longer than it was."""
        if steps < 0:
            raise InputError("anneal needs to know the run's length; set trainer.max_steps.")
        self.steps, self.last_epoch = steps, step
        self.advance(0)

    def step(self, epoch: int | None = None) -> None:
        self.advance(1)

    def advance(self, updates: int) -> None:
        group = self.optimizer.param_groups[0]
        if group["lr"] != self._last_lr[0]:
            self.base_lrs = [group["lr"] / (self.factor or 1)]
        self.last_epoch += updates
        self.factor = self._factor(self.last_epoch)
        self._last_lr = [self.base_lrs[0] * self.factor]
        group["lr"] = self._last_lr[0]

    def rates(self, count: int) -> list[float]:
        """The rates of the next `count` updates."""
        self.advance(0)
        rate, first = float(self.base_lrs[0]), self.last_epoch
        if self._factor(first + count) == 1:
            return [rate] * count
        return [rate * self._factor(step) for step in range(first, first + count)]

    def state_dict(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in ("base_lrs", "_last_lr", "factor")}

    def _factor(self, step: int) -> float:
        if self.steps < 1:
            return 1.0
        return min(1.0, (self.steps - step) / (self.share * self.steps))
