"""Making several updates in one of Lightning's steps, which costs as much as many small updates.

Lightning has no public way to, so its counters are moved here as if it had made each step itself.
"""

import math
import time
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, RichProgressBar, TQDMProgressBar
from lightning.pytorch.plugins.precision import Precision
from lightning.pytorch.profilers import PassThroughProfiler
from lightning.pytorch.strategies import SingleDeviceStrategy
from lightning.pytorch.utilities.model_helpers import is_overridden

from dynlearn.tasks.task import Steps
from dynlearn.training.callbacks import Saver
from dynlearn.training.validation_loop import is_on_request

_LONGEST = 0.1  # seconds between two of Lightning's steps, so that Ctrl-C and the bar keep up
_OF_CALLBACKS = "on_train_batch_start", "on_train_batch_end", "on_before_optimizer_step"
_OF_DATA = "on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer"
_INDIFFERENT = TQDMProgressBar, RichProgressBar  # to the steps that they miss


class LightningSteps:
    """Says how many updates may pass unseen by Lightning and its callbacks, and counts them.

    `own` is the class whose hooks are known not to mind.
    """

    def __init__(self, trainer: Trainer, module: LightningModule, own: type) -> None:
        self.trainer, self._module, self._own = trainer, module, own
        self._loop: Any = trainer.fit_loop.epoch_loop
        self._made = self._loop.manual_optimization.optim_step_progress
        self._callbacks: list[Any] | None = None
        self._periodic: list[Any] = []
        self._sees_all = True
        self._savers: list[Saver] = []
        self._last, self._until = 0, 0.0
        self.loader: Any = None
        self.processes, self.rank, self.log_every = trainer.world_size, trainer.global_rank, 0
        self.affordable = 1  # updates in one compiled call

    def begin(self) -> None:
        """Before the update that Lightning itself has asked for."""
        trainer, callbacks = self.trainer, self.trainer.callbacks  # type: ignore[attr-defined]
        if callbacks != self._callbacks or trainer.train_dataloader is not self.loader:
            self._callbacks, self.loader = list(callbacks), trainer.train_dataloader
            self._periodic = [each for each in callbacks if _is_periodic(each)]
            self._sees_all = any(map(_sees_every_step, callbacks)) or not self._is_plain()
            self._savers = [each for each in callbacks if isinstance(each, Saver)]
        self.log_every = trainer.log_every_n_steps  # type: ignore[attr-defined]
        step, loop = trainer.global_step + 1, self._loop
        # An epoch's last batch is left to Lightning, which notes that it is the last.
        left = [trainer.num_training_batches - loop.batch_idx - 2]
        left += [trainer.max_steps - step] * (trainer.max_steps >= 0)
        left += [-step % each.sees_every for each in self._periodic if each.sees_every]
        left += [0] * self._sees_all
        if trainer.enable_validation and not is_on_request(trainer):
            by_epoch = trainer.check_val_every_n_epoch is not None
            batches = 1 + (loop.batch_idx if by_epoch else loop.total_batch_idx)
            interval = trainer.val_check_batch
            left.append(-batches % interval if interval and math.isfinite(interval) else 0)
        self._last, self._until = step + int(max(0, min(left))), time.monotonic() + _LONGEST

    def room(self, step: int, drawn: int) -> int:
        """How many more updates may be made now. The trials that were `drawn` are used first."""
        trainer = self.trainer
        if trainer.should_stop:
            return 0
        signalled = trainer.received_sigterm or any(saver.signal for saver in self._savers)
        return drawn if signalled or time.monotonic() > self._until else self._last - step

    def note_time(self, seconds: float, updates: int) -> None:
        self.affordable = max(1, int(_LONGEST * updates / max(seconds, 1e-9)))

    def count_steps(self, updates: int) -> None:
        """As if the optimizer had been stepped through Lightning."""
        for made in (self._made.total, self._made.current):
            made.ready += updates
            made.completed += updates

    def count_batches(self, updates: int) -> None:
        """As if Lightning had ended its batch, and gone on until it had begun so many more."""
        loop = self._loop
        for batches in (loop.batch_progress.total, loop.batch_progress.current):
            batches.ready += updates
            batches.started += updates
            batches.processed += updates
            batches.completed += updates
        loop._batches_that_stepped += updates
        self.trainer.fit_loop._data_fetcher.fetched += updates  # type: ignore[union-attr]
        self.loader.count += updates

    def _is_plain(self) -> bool:
        """Whether nothing but callbacks could tell the difference."""
        trainer, module = self.trainer, self._module
        hooks = *_OF_CALLBACKS, *_OF_DATA, "training_step"
        data = trainer.datamodule  # type: ignore[attr-defined]
        return (
            type(self.loader) is Steps
            and self.loader.source.trainer is trainer
            and type(trainer.strategy) is SingleDeviceStrategy
            and type(trainer.profiler) is PassThroughProfiler  # type: ignore[attr-defined]
            and type(trainer.precision_plugin) is Precision
            and not any(is_overridden(hook, module, self._own) for hook in hooks)
            and not any(is_overridden(hook, data) for hook in _OF_DATA)
        )


def _is_periodic(callback: Any) -> bool:
    """Whether it need see only the multiples of its `sees_every`, or with 0 no step in particular.

    A subclass does not inherit that promise, and it does not cover a hook that was set later.
    """
    kinds = tuple(f"{kind.__qualname__}." for kind in type(callback).__mro__)
    hooks = [getattr(getattr(callback, hook), "__qualname__", "") for hook in _OF_CALLBACKS]
    return "sees_every" in vars(type(callback)) and all(hook.startswith(kinds) for hook in hooks)


def _sees_every_step(callback: Any) -> bool:
    if _is_periodic(callback) or (kind := type(callback)) in _INDIFFERENT:
        return False
    if kind is ModelCheckpoint and not callback._every_n_train_steps:
        return False
    return any(is_overridden(hook, callback) for hook in _OF_CALLBACKS)
