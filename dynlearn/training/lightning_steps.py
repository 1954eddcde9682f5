"""Which updates Lightning and its callbacks must see, and how the others are counted.

Lightning has no public way to count steps that it did not make. Its private counters are named in
`_counters` alone, and if they are gone, Lightning makes every update itself.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, RichProgressBar, TQDMProgressBar
from lightning.pytorch.plugins.precision import DoublePrecision, Precision
from lightning.pytorch.profilers import PassThroughProfiler
from lightning.pytorch.strategies import SingleDeviceStrategy
from lightning.pytorch.utilities.model_helpers import is_overridden

from dynlearn.tasks.task import Steps
from dynlearn.training.callbacks import Interruptible
from dynlearn.training.validation_loop import is_on_request

_WITHIN_STEP = (
    "on_train_batch_start",
    "on_before_zero_grad",
    "on_before_backward",
    "on_after_backward",
    "on_before_optimizer_step",
)
_OF_CALLBACKS = *_WITHIN_STEP, "on_train_batch_end"
_OF_DATA = "on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer"
_OF_OPTIMIZING = "training_step", "backward", "optimizer_step", "optimizer_zero_grad"
_OF_RATES = "configure_gradient_clipping", "lr_scheduler_step"
_OF_MODULES = *_OF_OPTIMIZING, *_OF_RATES, *_OF_CALLBACKS, *_OF_DATA


class LightningSteps:
    """Says how many updates may pass without Lightning, and counts them as if it had made them.

    A module that overrides one of `base`'s hooks for a step gets every step from Lightning.
    """

    def __init__(self, trainer: Trainer, module: LightningModule, base: type) -> None:
        self.trainer: Any = trainer
        self._module, self._base = module, base
        self._known: list[Any] = []  # the loader and the callbacks that the next three hold for
        self._plain = False
        self._periodic: list[tuple[Any, bool]] = []
        self._savers: list[Interruptible] = []

    def skippable(self) -> int:
        """How many updates may follow the step that Lightning has just made, before its next."""
        trainer = self.trainer
        if (now := [trainer.train_dataloader, *trainer.callbacks]) != self._known:
            self._known = now
            self._look_at_callbacks()
        if not self._plain or trainer.accumulate_grad_batches != 1:
            return 0
        step, batches = trainer.global_step, trainer.fit_loop.batch_idx + 1
        # Lightning makes the last update of an epoch and of the run, and notes that it is the last.
        limits = [trainer.num_training_batches - batches - 1]
        if trainer.max_steps >= 0:
            limits.append(trainer.max_steps - step - 1)
        for callback, within_step in self._periodic:
            if every := _interval(callback):
                limits.append((-step - 1) % every)
                if within_step:  # it also sees the step that follows each multiple
                    limits.append(-step % every)
        if trainer.enable_validation and not is_on_request(trainer):
            if trainer.check_val_every_n_epoch is None:
                batches = trainer.fit_loop.total_batch_idx + 1
            interval = trainer.val_check_batch
            limits.append(-batches % interval if interval and math.isfinite(interval) else 0)
        return int(max(0, min(limits)))

    def is_wanted(self) -> bool:
        """Whether a signal has come, or a checkpoint is due, so that Lightning should go on."""
        return self.trainer.received_sigterm or any([saver.is_due() for saver in self._savers])  # noqa: C419

    def count(self, updates: int) -> None:
        counters = _counters(self.trainer)
        assert counters is not None
        for owner, name in counters.of_updates:
            owner[name] += updates

    def _look_at_callbacks(self) -> None:
        trainer: Any = self.trainer
        callbacks, loader, data = trainer.callbacks, trainer.train_dataloader, trainer.datamodule
        self._savers = [each for each in callbacks if isinstance(each, Interruptible)]
        self._periodic = [
            (each, any(is_overridden(hook, each) for hook in _WITHIN_STEP)) for each in callbacks
        ]
        self._plain = (
            type(loader) is Steps
            and loader.source.trainer is self.trainer
            and type(trainer.strategy) is SingleDeviceStrategy
            and type(trainer.profiler) is PassThroughProfiler
            and type(trainer.precision_plugin) in (Precision, DoublePrecision)
            and not any(is_overridden(hook, self._module, self._base) for hook in _OF_MODULES)
            and not any(is_overridden(hook, data) for hook in _OF_DATA)
            and not any(map(_needs_every_step, callbacks))
            and _counters(trainer) is not None
        )


@contextlib.contextmanager
def step_counted(trainer: Trainer) -> Iterator[None]:
    """At the end of `optimizer_step`, let `global_step` count that step already.

    After an exception it stays counted, as it should, since the update was made.
    """
    counters = _counters(trainer)
    steps = counters.steps if counters else {"completed": 0}
    steps["completed"] += 1
    yield
    steps["completed"] -= 1


def count_as_automatic(checkpoint: dict[str, Any]) -> None:
    """Format 1 counted its updates as steps of manual optimization. Move that count."""
    loop = checkpoint.get("loops", {}).get("fit_loop", {})
    manual = loop.get("epoch_loop.manual_optimization.optim_step_progress")
    if manual and manual["total"]["completed"]:
        automatic = loop["epoch_loop.automatic_optimization.optim_progress"]["optimizer"]
        loop["epoch_loop.manual_optimization.optim_step_progress"] = automatic["step"]
        automatic["step"] = manual


def is_finding_rate(trainer: Trainer) -> bool:
    """Whether `lr_find` is under way. It raises the rate until the training diverges."""
    modules = (type(each.scheduler).__module__ for each in trainer.lr_scheduler_configs)
    return any(module.endswith("tuner.lr_finder") for module in modules)


class _Counters(NamedTuple):
    steps: dict[str, int]  # its "completed" is `global_step`
    of_updates: list[tuple[dict[str, Any], str]]  # each goes up by one with every update


def _counters(trainer: Any) -> _Counters | None:
    try:
        loop = trainer.fit_loop.epoch_loop
        optimizer = loop.automatic_optimization.optim_progress.optimizer
        progress = [loop.batch_progress, optimizer.step, optimizer.zero_grad]
        if any(each.interval == "step" for each in trainer.lr_scheduler_configs):
            progress.append(loop.scheduler_progress)
        trackers = [vars(part) for each in progress for part in (each.total, each.current)]
        found = [(tracker, name) for tracker in trackers for name in tracker]
        found += [(vars(loop), "_batches_that_stepped")]
        found += [(vars(trainer.fit_loop._data_fetcher), "fetched")]
    except AttributeError:
        return None
    known = all(name in owner for owner, name in found)
    return _Counters(vars(optimizer.step.total), found) if known else None


def _interval(callback: Any) -> int:
    """The callback must see the multiples of this step. With 0 it needs no step in particular."""
    if type(callback) is ModelCheckpoint:
        return callback._every_n_train_steps
    return callback.sees_every if "sees_every" in vars(type(callback)) else 0


def _needs_every_step(callback: Any) -> bool:
    """Whether the callback must run at every update.

    A class's `sees_every` holds neither for its subclasses, nor for a hook that was set later.
    """
    kind = type(callback)
    if "sees_every" in vars(kind) or kind in (ModelCheckpoint, TQDMProgressBar, RichProgressBar):
        return not vars(callback).keys().isdisjoint(_OF_CALLBACKS)
    return any(is_overridden(hook, callback) for hook in _OF_CALLBACKS)
