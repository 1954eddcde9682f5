"""Saving, stopping on a signal, and showing progress."""

import contextlib
import os
import signal
import sys
import threading
import time
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from tqdm import tqdm

from dynlearn.errors import DivergenceError, require_positive


class Saver(Callback):
    """Keeps `last.ckpt` in `folder`, and the one before it as `previous.ckpt`.

    It saves at the start, every `seconds`, and at the end. Ctrl-C and SIGTERM end the run after the
    update that is under way; `signal` then says which it was. After a divergence, `last_good.ckpt`
    holds the last parameters that ran, if any did. After any other exception, `last.ckpt` holds
    the last whole update. A `fast_dev_run` saves nothing.
    """

    @property
    def sees_every(self) -> int:
        return 0 if self.seconds else 1

    def __init__(self, folder: str | os.PathLike[str], seconds: float = 30.0) -> None:
        require_positive("The time between checkpoints", seconds, or_zero=True)
        self.folder, self.seconds = Path(folder), seconds
        self.last = self.folder / "last.ckpt"
        self.last_good = self.folder / "last_good.ckpt"
        self.signal: int | None = None
        self._handlers: dict[int, Any] = {}
        self._due = 0.0

    def is_due(self) -> bool:
        """Whether it waits for the end of a step, to save or to stop."""
        return self.signal is not None or time.monotonic() >= self._due

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.signal = None
        if threading.current_thread() is threading.main_thread():
            self._handlers = {
                s: signal.signal(s, self._on_signal) for s in (signal.SIGINT, signal.SIGTERM)
            }
        self._save(trainer)

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        stop, due = self.signal is not None, time.monotonic() >= self._due
        if trainer.world_size > 1:  # every process must come to the same decision
            if trainer.global_step % 20:
                return
            stop, due = (
                trainer.strategy.reduce_boolean_decision(x, all=False) for x in (stop, due)
            )
        if stop:
            self.signal = self.signal or signal.SIGTERM  # it may have reached another process
            trainer.should_stop = True
        elif due:
            self._save(trainer)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._save(trainer)
        self._restore_handlers()

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._due = 0.0

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self._due:  # a run with no steps left never starts
            self._save(trainer)

    def on_exception(self, trainer: Trainer, learner: Any, exception: BaseException) -> None:
        self._restore_handlers()
        diverged = isinstance(exception, DivergenceError)
        if trainer.state.fn != "fit" or not self._due or isinstance(exception, KeyboardInterrupt):
            return
        try:
            if not diverged:
                self._save(trainer, wait=False)
                exception.add_note(f"The run up to step {trainer.global_step} is in {self.last}.")
            elif learner.failures.last_good:
                trainer.save_checkpoint(self.last_good, weights_only=False)
        except Exception as error:  # it must not hide the first one
            exception.add_note(f"No checkpoint could be saved after it: {error}")

    def _save(self, trainer: Trainer, wait: bool = True) -> None:
        if trainer.fast_dev_run:  # type: ignore[attr-defined]
            return
        # As `trainer.save_checkpoint`, which always waits, and so can hang after an exception.
        checkpoint = trainer._checkpoint_connector.dump_checkpoint(weights_only=False)
        if trainer.is_global_zero:
            # A second name, so that last.ckpt is never absent. Not every file system has links.
            with contextlib.suppress(OSError):
                spare = self.folder / ".previous.partial"
                spare.unlink(missing_ok=True)
                spare.hardlink_to(self.last)
                spare.replace(self.folder / "previous.ckpt")
                spare.unlink(missing_ok=True)  # it stays if the two were one file already
        trainer.strategy.save_checkpoint(checkpoint, self.last)
        if wait:
            trainer.strategy.barrier()
        self._due = time.monotonic() + self.seconds

    def _on_signal(self, number: int, frame: Any) -> None:
        self.signal = number
        self._restore_handlers()  # a second Ctrl-C does not wait

    def _restore_handlers(self) -> None:
        while self._handlers:
            signal.signal(*self._handlers.popitem())


class Interruptible(Callback):
    """Ctrl-C ends the run after the update that is under way; `signal` then says so.

    Lightning itself would leave the interpreter, which in a notebook loses the result.
    """

    sees_every = 0

    def __init__(self) -> None:
        self.signal: int | None = None
        self._handler: Any = None

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        def stop(number: int, frame: Any) -> None:
            self.signal, trainer.should_stop = number, True
            self.on_train_end()  # a second Ctrl-C does not wait

        if threading.current_thread() is threading.main_thread():
            self._handler = signal.signal(signal.SIGINT, stop)

    def on_train_end(self, *_: Any, **__: Any) -> None:
        handler, self._handler = self._handler, None
        if handler is not None:
            signal.signal(signal.SIGINT, handler)

    on_exception = on_train_end


def progress_bar(**settings: Any) -> tqdm:
    """It moves quickly where someone watches, and seldom in a log file."""
    notebook = "ipykernel" in sys.modules  # which shows stderr as if it were an error
    return tqdm(
        file=sys.stdout if notebook else None,
        mininterval=0.2 if notebook or sys.stderr.isatty() else 10,
        dynamic_ncols=not notebook,
        **settings,
    )


class Progress(ProgressBar):
    """A callback that shows one progress bar for the whole run, with the cost beside it."""

    sees_every = 0

    def __init__(self) -> None:
        super().__init__()
        self._bar: Any = None
        self._enabled, self._step = True, 0

    def disable(self) -> None:
        self._enabled = False

    def enable(self) -> None:
        self._enabled = True

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._step = trainer.global_step
        self._bar = progress_bar(
            total=trainer.max_steps if trainer.max_steps >= 0 else None,
            initial=trainer.global_step,
            unit=" updates",
            disable=not self._enabled,
        )

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        made, self._step = trainer.global_step - self._step, trainer.global_step
        if (self._step - 1) % trainer.log_every_n_steps < made:  # type: ignore[attr-defined]
            self._bar.set_postfix(trainer.progress_bar_metrics, refresh=False)
        self._bar.update(made)

    def on_train_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if self._bar is not None:
            self._bar.update(trainer.global_step - self._step)
            self._bar.close()

    on_exception = on_train_end
