"""The one place where a Lightning Trainer is built and run, for the commands and for `dl.fit`."""

import contextlib
import logging
import re
import signal
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lightning.pytorch import LightningDataModule, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, ProgressBar
from lightning.pytorch.plugins.io import CheckpointIO
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException

from dynlearn.errors import InputError
from dynlearn.training.board import Board
from dynlearn.training.callbacks import Interruptible, Progress, Saver
from dynlearn.training.checkpoints import AtomicCheckpointIO
from dynlearn.training.hparams import Columns
from dynlearn.training.pictures import Pictures
from dynlearn.training.preparation import require_usable

DEFAULTS: dict[str, Any] = {
    "accelerator": "cpu",
    "devices": 1,
    "max_steps": 1000,
    "num_sanity_val_steps": 0,
    "log_every_n_steps": 25,
    "enable_model_summary": False,
    "default_root_dir": "runs",
}
_IRRELEVANT_WARNINGS = (
    ".*Checkpoint directory .* exists and is not empty.*",
    ".*GPU available but not used.*",
    ".*LeafSpec.*",
    ".*does not have many workers.*",
    ".*is smaller than the logging interval.*",
)


def build_trainer(
    folder: Path | None = None,
    *,
    pictures: bool = True,
    checkpoint_seconds: float = 30.0,
    columns: Columns | None = None,
    **settings: Any,
) -> Trainer:
    """Build a Trainer with dynlearn's defaults, progress bar and safe checkpoint files.

    Args:
        folder: Where the run's checkpoints, pictures and TensorBoard curves go. Without a folder
            the Trainer writes only what the given callbacks and loggers write.
        pictures: Draw `output.png` into the folder, and log the histograms.
        checkpoint_seconds: The time between two checkpoints.
        columns: Further cells of the run's row in TensorBoard's HParams tab.
        **settings: Arguments of Lightning's Trainer. A `logger` takes the place of TensorBoard's.
            `enable_progress_bar=False` leaves out dynlearn's bar, but not one in `callbacks`.
    """
    settings = DEFAULTS | settings
    if re.search("spawn|fork|notebook", str(settings.get("strategy"))):
        raise InputError("That strategy leaves the results in other processes; use ddp.")
    if settings.get("logger") in (None, True):
        settings["logger"] = False if folder is None else Board(folder, columns)

    callbacks = _listed(settings.get("callbacks"))
    if settings.get("enable_progress_bar") is not False and not _has(callbacks, ProgressBar):
        callbacks.append(Progress())
    if folder is not None:
        callbacks.append(Saver(folder, checkpoint_seconds))
        callbacks += [Pictures(folder)] if pictures else []
    if not _has(callbacks, Interruptible):
        callbacks.append(Interruptible())
    settings |= {"callbacks": callbacks, "enable_progress_bar": _has(callbacks, ProgressBar)}
    if settings.get("enable_checkpointing") is None:
        settings["enable_checkpointing"] = _has(callbacks, ModelCheckpoint)
    if not _has(plugins := _listed(settings.get("plugins")), CheckpointIO):
        settings["plugins"] = [*plugins, AtomicCheckpointIO()]

    try:
        with quiet():
            trainer = Trainer(**settings)
    except Exception as error:
        raise InputError(f"The trainer's settings cannot be used: {error}") from error
    require_usable(trainer)
    return trainer


def run_training(
    trainer: Trainer,
    learner: LightningModule,
    data: LightningDataModule,
    ckpt_path: Path | None = None,
) -> int | None:
    """Fit with a Trainer from `build_trainer`, and return the signal that ended it early, if any.

    Ctrl-C and SIGTERM end the training after the update that is under way. A second Ctrl-C raises
    `KeyboardInterrupt` at once.
    """
    try:
        with quiet():
            trainer.fit(learner, datamodule=data, ckpt_path=ckpt_path)
    except MisconfigurationException as error:
        raise InputError(f"The trainer's settings cannot be used: {error}") from error
    except SIGTERMException:  # it would end the process as if all were well
        return signal.SIGTERM
    except SystemExit as error:  # this is how Lightning answers a second Ctrl-C
        if not isinstance(error.__context__, KeyboardInterrupt):
            raise
        signal.signal(signal.SIGINT, signal.default_int_handler)  # Lightning leaves it ignored
        raise KeyboardInterrupt from None
    callbacks = trainer.callbacks  # type: ignore[attr-defined]
    stoppers = (each for each in callbacks if isinstance(each, Interruptible))
    return next((each.signal for each in stoppers if each.signal is not None), None)


def saver_of(trainer: Trainer) -> Saver:
    """Return the Saver of the folder that `build_trainer` was given."""
    callbacks = trainer.callbacks  # type: ignore[attr-defined]
    return [each for each in callbacks if isinstance(each, Saver)][-1]


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """Hide Lightning's notes on accelerators, seeds and its other products."""
    loggers = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        for pattern in _IRRELEVANT_WARNINGS:
            warnings.filterwarnings("ignore", pattern)
        try:
            for logger in loggers:
                logger.setLevel(logging.WARNING)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


def _listed(value: Any) -> list[Any]:
    if value is None:
        return []
    return list(value) if isinstance(value, list | tuple) else [value]


def _has(objects: list[Any], kind: type) -> bool:
    return any(isinstance(each, kind) for each in objects)
