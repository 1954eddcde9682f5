"""The callbacks that stop on a signal, save checkpoints and show the progress."""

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

_STEPS_BETWEEN_VOTES = 20  # of DDP's processes, on whether to stop or to save


class Interruptible(Callback):
    """Lets Ctrl-C and SIGTERM end the training after the update that is under way.

    `signal` then says which it was. A second signal does not wait. Lightning itself would leave the
    interpreter, which in a notebook loses the result.
    """

    sees_every = 0

    def __init__(self) -> None:
        self.signal: int | None = None
        self._handlers: dict[int, Any] = {}

    def is_due(self) -> bool:
        """Tell whether it waits for the end of a step, to stop."""
        return self.signal is not None

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.signal = None
        if threading.current_thread() is threading.main_thread():
            self._handlers = {
                number: signal.signal(number, self._on_signal)
                for number in (signal.SIGINT, signal.SIGTERM)
            }

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if _in_any_process(trainer, self.signal is not None):
            self.signal = self.signal or signal.SIGTERM  # it may have reached another process
            trainer.should_stop = True

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._restore_handlers()

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        self._restore_handlers()

    def _on_signal(self, number: int, frame: Any) -> None:
        self.signal = number
        self._restore_handlers()

    def _restore_handlers(self) -> None:
        while self._handlers:
            signal.signal(*self._handlers.popitem())


class Saver(Interruptible):
    """Keeps `last.ckpt` in `folder`, and the one before it as `previous.ckpt`.

    It saves at the start, every `seconds`, and at the end. Ctrl-C and SIGTERM end the run after the
    update that is under way; `signal` then says which it was. After a divergence, `last_good.ckpt`
    holds the last parameters that ran, if any did. After any other exception, `last.ckpt` holds
    the last whole update. A `fast_dev_run` saves nothing.
    """

    sees_every = 0

    def __init__(self, folder: str | os.PathLike[str], seconds: float = 30.0) -> None:
        super().__init__()
        require_positive("The time between checkpoints", seconds, or_zero=True)
        self.folder, self.seconds = Path(folder), seconds
        self.last = self.folder / "last.ckpt"
        self.last_good = self.folder / "last_good.ckpt"
        self.sees_every = 0 if seconds else 1
        self._due = 0.0  # the time of the next save; it is 0 until the first one

    def is_due(self) -> bool:
        """Tell whether it waits for the end of a step, to stop or to save."""
        return super().is_due() or time.monotonic() >= self._due

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        super().on_train_start(trainer, pl_module)
        self._save(trainer)

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        super().on_train_batch_end(trainer)
        if _in_any_process(trainer, self.signal is None and time.monotonic() >= self._due):
            self._save(trainer)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._save(trainer)
        super().on_train_end(trainer, pl_module)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._due = 0.0

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self._due:  # a run with no steps left never starts
            self._save(trainer)

    def on_exception(self, trainer: Trainer, learner: Any, exception: BaseException) -> None:
        super().on_exception(trainer, learner, exception)
        diverged = isinstance(exception, DivergenceError)
        # A second Ctrl-C asks to stop at once, unless it is for a device that has hung.
        hurried = isinstance(exception, KeyboardInterrupt) and learner.supervisor.device is None
        if trainer.state.fn != "fit" or not self._due or hurried:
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


def _in_any_process(trainer: Trainer, condition: bool) -> bool:
    """Tell whether a condition holds. Under DDP all processes get one answer, now and then."""
    if trainer.world_size == 1:
        return condition
    if trainer.global_step % _STEPS_BETWEEN_VOTES:
        return False
    return trainer.strategy.reduce_boolean_decision(condition, all=False)


def progress_bar(**settings: Any) -> tqdm:
    """Make a bar that is redrawn often where someone watches, and seldom in a log file."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    notebook = hasattr(shell, "kernel")  # which shows stderr as if it were an error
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
