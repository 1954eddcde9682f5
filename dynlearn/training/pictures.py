"""What TensorBoard shows besides curves: output against target, and the parameters' histograms."""

import contextlib
import os
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, cast

import numpy as np
from lightning.pytorch import Callback, Trainer

from dynlearn._files import atomic_write
from dynlearn.errors import DynlearnError
from dynlearn.learning.simulate import Run
from dynlearn.tasks import Streaming
from dynlearn.tasks.task import against_target
from dynlearn.training.stream_scores import Curve
from dynlearn.trial import Trial

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Panel = Callable[["Axes"], None]
_ITEMS, _OUTPUTS = 4, 10  # drawn at most
CURVE_POINTS = 200  # of a stream's errors; pooling hides their ripple within a signal's period
HISTOGRAM_EVERY = 1000  # updates
_PICTURE_EVERY = 60.0  # seconds


class Pictures(Callback):
    """Draws the first validation trial (of an ensemble's first member), also as `output.png`.

    On a stream it draws the error against time.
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
        from matplotlib.image import imsave

        # A picture is not worth a run.
        with contextlib.suppress(DynlearnError, OSError, MemoryError, ValueError, OverflowError):
            tag, panels = _panels(learner)
            pixels = _render(panels, f"After {trainer.global_step:,} updates")
            for writer in _writers(trainer):
                writer.add_image(tag, pixels[..., :3], trainer.global_step, dataformats="HWC")
            with atomic_write(self.path) as file:
                imsave(cast("BinaryIO", file), pixels, format="png")


def _panels(learner: Any) -> tuple[str, list[Panel]]:
    """The picture's tag, and what draws each of its panels."""
    task = learner.tasks[0]
    if learner.stream is not None:
        curve = learner.stream.scores[0].curve(CURVE_POINTS)
        return "error against time", [partial(draw_errors, task=task, curve=curve, label="error")]
    trial = next(iter(task.trials("val").values()))
    draw = partial(
        draw_against_target, trial=trial, run=learner.runner(0, learner.solver)[1](trial)
    )
    return "output against target", [partial(draw, item=k) for k in range(min(trial.batch, _ITEMS))]


def _render(panels: list[Panel], title: str) -> np.ndarray:
    """Drawn once, with fixed margins: that is most of the time of a short run."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    height = 1.2 + 1.8 * len(panels)
    figure = Figure(figsize=(7, height), dpi=110)
    figure.subplots_adjust(left=0.12, right=0.98, bottom=0.5 / height, top=1 - 0.35 / height)
    column = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for draw, axes in zip(panels, column, strict=True):
        draw(axes)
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


def draw_errors(axes: "Axes", task: Streaming, curve: Curve, label: str = "") -> None:
    """A stream's error against time, with the frozen twin's and the events."""
    if task.freeze_at is not None:
        axes.plot(curve.times, curve.frozen_error, color="#a8a8a8", label="frozen twin")
    axes.plot(curve.times, curve.error, color="#0072b2", label="learning")
    for event in task.played.events:
        if len(curve.times) and event.time <= curve.times[-1]:
            name = type(event).__name__
            axes.axvline(event.time, color="#d55e00", linestyle=":", linewidth=1.1, label=name)
    axes.set(ylabel=label, yscale="log" if (curve.error > 0).any() else "linear")


def _writers(trainer: Trainer) -> list[Any]:
    experiments = (getattr(logger, "experiment", None) for logger in trainer.loggers)
    return [each for each in experiments if hasattr(each, "add_histogram")]
