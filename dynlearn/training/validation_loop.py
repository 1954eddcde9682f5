"""Lightning's validation loop, where callbacks read metrics, run at the Learner's validations."""

import sys

from lightning.pytorch import Trainer
from lightning.pytorch.utilities.model_helpers import is_overridden

_ON_REQUEST = sys.maxsize  # an interval that never passes


def take_over_validation(trainer: Trainer) -> None:
    """Run the loop only on request, unless the trainer has an interval of its own."""
    interval = trainer.val_check_interval
    default = type(interval) is float and interval == trainer.check_val_every_n_epoch == 1
    # The loop costs as much as several small updates, so it runs only for a listener.
    listening = any(
        is_overridden(hook, callback)
        for hook in ("on_validation_end", "on_validation_epoch_end")
        for callback in trainer.callbacks  # type: ignore[attr-defined]
    )
    if default and listening and trainer.enable_validation:
        trainer.val_check_interval, trainer.check_val_every_n_epoch = _ON_REQUEST, None


def is_on_request(trainer: Trainer) -> bool:
    return trainer.val_check_interval == _ON_REQUEST


def request_validation(trainer: Trainer, due: bool) -> None:
    """Say whether the loop follows this update. It does at an epoch's end, as ever."""
    if is_on_request(trainer):
        trainer.val_check_batch = 1 if due or trainer.is_last_batch else _ON_REQUEST


def release_validation(trainer: Trainer) -> None:
    if is_on_request(trainer):
        trainer.val_check_interval, trainer.check_val_every_n_epoch = 1.0, 1
