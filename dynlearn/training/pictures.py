"""What TensorBoard shows besides curves: output against target, and the parameters' histograms."""

import contextlib
import os
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, cast

import numpy as np
from lightning.pytorch import Callback, Trainer

from dynlearn._files import atomic_write
from dynlearn.errors import DynlearnError
from dynlearn.learning.simulate import Run
from dynlearn.tasks.task import against_target
from dynlearn.trial import Trial

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ITEMS, _OUTPUTS = 4, 10  # drawn at most
HISTOGRAM_EVERY = 1000  # updates
_PICTURE_EVERY = 60.0  # seconds


class Pictures(Callback):
    """Draws the first validation trial (of an ensemble's first member), also as `output.png`."""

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
        from matplotlib.image import imsave

        # A picture is not worth a run.
        with contextlib.suppress(DynlearnError, OSError, MemoryError, ValueError, OverflowError):
            trial = next(iter(learner.tasks[0].trials("val").values()))
            run = learner.runner(0, learner.solver)[1](trial)
            pixels = _render(trial, run, f"After {trainer.global_step:,} updates")
            for writer in _writers(trainer):
                writer.add_image(
                    "output against target", pixels[..., :3], trainer.global_step, dataformats="HWC"
                )
            with atomic_write(self.path) as file:
                imsave(cast("BinaryIO", file), pixels, format="png")


def _render(trial: Trial, run: Run, title: str) -> np.ndarray:
    """Drawn once, with fixed margins: that is most of the time of a short run."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    items = min(trial.batch, _ITEMS)
    height = 1.2 + 1.8 * items
    figure = Figure(figsize=(7, height), dpi=110)
    figure.subplots_adjust(left=0.12, right=0.98, bottom=0.5 / height, top=1 - 0.35 / height)
    for item, axes in enumerate(figure.subplots(items, sharex=True, squeeze=False)[:, 0]):
        draw_against_target(axes, trial, run, item)
    figure.axes[0].set_title(title)
    figure.axes[0].legend(loc="upper right")
    axes.set_xlabel("time")
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())


def draw_against_target(axes: "Axes", trial: Trial, run: Run, item: int = 0) -> None:
    """One item's outputs as lines, and their targets, where they count, dashed or as dots."""
    output, wanted, weight = (part[:, item, :_OUTPUTS] for part in against_target(trial, run))
    wanted = wanted.where(weight > 0, float("nan"))
    instants = trial.target is not None and trial.target.times is not None
    for k in range(output.shape[1]):
        first = k == 0
        axes.plot(run.times.cpu(), output[:, k], f"C{k}", label="output" if first else None)
        colour = f"C{k}" if output.shape[1] > 1 else "black"
        style = "o" if instants else "--"
        axes.plot(
            run.times.cpu(), wanted[:, k], style, color=colour, label="target" if first else None
        )
    axes.set_ylabel("x")


def _writers(trainer: Trainer) -> list[Any]:
    experiments = (getattr(logger, "experiment", None) for logger in trainer.loggers)
    return [each for each in experiments if hasattr(each, "add_histogram")]
