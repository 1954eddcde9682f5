"""How long an epoch is: one pass over the data, wherever anything counts epochs."""

from typing import Any

LONG_EPOCH, _JOINED = 1000, 10_000  # updates
_HOOKS = "on_train_epoch_start", "on_train_epoch_end"


def epoch_length(task: Any, trainer: Any) -> int:
    """Lightning spends milliseconds on each epoch, so passes that nothing counts are joined."""
    joined = trainer is not None and trainer.state.fn == "fit" and trainer.state.status == "running"
    if joined and task.nodes and _is_ours(task.steps_per_epoch) and not _counts_epochs(trainer):
        saves = any(getattr(each, "every_n_epochs", 0) for each in trainer.callbacks)
        return LONG_EPOCH if saves else _JOINED
    return task.steps_per_epoch()


def _counts_epochs(trainer: Any) -> bool:
    if trainer.max_epochs not in (None, -1) or trainer.min_epochs:
        return True
    if isinstance(trainer.limit_train_batches, int) or trainer.limit_train_batches < 1:
        return True
    if (trainer.check_val_every_n_epoch or 1) > 1:
        return True
    if any(each.interval == "epoch" for each in trainer.lr_scheduler_configs):
        return True
    observers = trainer.lightning_module, *trainer.callbacks
    return any(
        getattr(each, "every_n_epochs", 1) > 1
        or hasattr(each, "patience")
        or not all(_is_ours(getattr(each, hook)) for hook in _HOOKS)
        for each in observers
    )


def _is_ours(method: Any) -> bool:
    return getattr(method, "__module__", "").startswith(("dynlearn.", "lightning."))
