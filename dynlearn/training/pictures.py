"""What TensorBoard shows besides curves: output against target, and the parameters' histograms."""

import contextlib
import io
import os
import time
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch import Callback, Trainer
from PIL import Image

from dynlearn._files import atomic_write
from dynlearn.errors import DynlearnError

HISTOGRAM_EVERY = 1000  # updates
_PICTURE_EVERY = 60.0  # seconds


class Pictures(Callback):
    """A callback that draws the first validation trial, and logs the parameters' histograms.

    Of an ensemble it draws the first member, and on a stream the error against time.

    Args:
        folder: Where the picture is also written, as `output.png`.
    """

    sees_every = HISTOGRAM_EVERY

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.path = Path(folder) / "output.png"
        self._due = time.monotonic() + _PICTURE_EVERY

    def on_train_start(self, trainer: Trainer, learner: Any) -> None:
        self._histograms(trainer, learner)

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        learner = trainer.lightning_module
        if trainer.global_step % HISTOGRAM_EVERY == 0:
            self._histograms(trainer, learner)
        if time.monotonic() >= self._due:
            self._picture(trainer, learner)

    def on_train_end(self, trainer: Trainer, learner: Any) -> None:
        if trainer.global_step % HISTOGRAM_EVERY:
            self._histograms(trainer, learner)
        self._picture(trainer, learner)

    def _histograms(self, trainer: Trainer, learner: Any) -> None:
        for writer in _writers(trainer):
            for name, w in learner.system.tunables().items():
                with contextlib.suppress(ValueError):  # values too close, or too far apart, to bin
                    writer.add_histogram(
                        f"parameters/{name}", w.detach().cpu(), trainer.global_step, 40
                    )

    def _picture(self, trainer: Trainer, learner: Any) -> None:
        self._due = time.monotonic() + _PICTURE_EVERY
        if not trainer.is_global_zero or not learner.tasks or trainer.fast_dev_run:  # type: ignore[attr-defined]
            return
        # A picture that cannot be drawn must not end the run.
        with contextlib.suppress(DynlearnError, OSError, MemoryError, ValueError, OverflowError):
            tag, png = _draw(learner, f"After {trainer.global_step:,} updates")
            pixels = np.asarray(Image.open(io.BytesIO(png)).convert("RGB"))
            for writer in _writers(trainer):
                writer.add_image(tag, pixels, trainer.global_step, dataformats="HWC")
            with atomic_write(self.path) as file:
                file.write(png)


def _draw(learner: Any, title: str) -> tuple[str, bytes]:
    """The picture's tag in TensorBoard, and its PNG file."""
    # Imported here, so that a run without pictures does not wait for matplotlib.
    from dynlearn.plot.curves import STREAM_POINTS, events_of
    from dynlearn.plot.training import run_image, stream_image

    task = learner.tasks[0]
    if learner.stream is not None:
        curve = learner.stream.scores[0].curve(STREAM_POINTS)
        return "error against time", stream_image(curve, events_of(task), title)
    trial = next(iter(task.trials("val").values()))
    run = learner.runner(0, learner.training_solver)[1](trial)
    return "output against target", run_image(run, trial, title)


def _writers(trainer: Trainer) -> list[Any]:
    experiments = (getattr(logger, "experiment", None) for logger in trainer.loggers)
    return [each for each in experiments if hasattr(each, "add_histogram")]
