"""What TensorBoard shows besides curves: output against target, and the parameters' histograms.

`dynlearn.plot` is a layer above this one, so the two drawings that both need are kept here.
"""

import contextlib
import itertools
import os
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, cast

import numpy as np
from lightning.pytorch import Callback, Trainer

from dynlearn._files import atomic_write
from dynlearn.costs import CrossEntropy
from dynlearn.errors import DynlearnError
from dynlearn.learning.simulate import Run
from dynlearn.signals import sample
from dynlearn.tasks import Streaming, Task
from dynlearn.tasks.task import against_target
from dynlearn.tasks.windows import Recorded
from dynlearn.training.stream_scores import Curve
from dynlearn.trial import Trial

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Panel = Callable[["Axes"], None]
_ITEMS, _OUTPUTS = 4, 10  # drawn at most
_CYCLE = tuple(f"C{k}" for k in range(_OUTPUTS))
CURVE_POINTS = 200  # of a stream's errors; pooling hides their ripple within a signal's period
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
    handles, labels = figure.axes[0].get_legend_handles_labels()
    once = dict(zip(labels, handles, strict=True))
    figure.axes[0].legend(once.values(), once, loc="upper right")
    axes.set_xlabel("time")
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())


def draw_against_target(
    axes: "Axes",
    trial: Trial,
    run: Run,
    item: int = 0,
    names: Mapping[int, str] | None = None,
    colours: Sequence[str] = _CYCLE,
) -> None:
    """One item's outputs as lines, and their targets, where they count, dashed or as dots.

    `names` has a label for each output that is to be drawn; by default the first ten are.
    """
    from matplotlib import rcParams
    from matplotlib.colors import to_rgb

    output, wanted, weight = (part[:, item].detach() for part in against_target(trial, run))
    assert trial.target is not None
    if isinstance(trial.target.cost, CrossEntropy):  # whose targets are probabilities
        output = output.softmax(-1)
    if names is None:
        names = dict.fromkeys(range(min(output.shape[1], _OUTPUTS)), "output")
    times, scored, ink = run.times.cpu().numpy(), (weight > 0).numpy(), rcParams["text.color"]
    shown, instants = scored, trial.target.times is not None
    gaps, own = trial.target.weight, getattr(trial.target.signal, "known", None)
    if (gaps is own or isinstance(gaps, Recorded)) and callable(gaps):
        # The weight fades between two samples. The gap begins where the missing one is nearer.
        known = sample(gaps, run.times.cpu()).expand(-1, trial.batch, -1)[:, item]
        shown = scored & (known >= 0.5).numpy()
    alike = len(names) == 1 or len(colours) == 1
    dashes: dict[str, Any] = {"linestyle": "--", "linewidth": 1.1, "zorder": 3}
    dots: dict[str, Any] = {"linestyle": "", "marker": "o", "zorder": 3, "clip_on": False}
    width = 2.4 if len(names) <= _OUTPUTS else 0.8
    for (k, name), colour in zip(names.items(), itertools.cycle(colours)):
        axes.plot(times, output[:, k], color=colour, linewidth=width, label=name)
        target = np.where(shown[:, k], wanted[:, k], np.nan)
        if instants:
            axes.plot(times, target, color=ink if alike else colour, markeredgecolor=ink, **dots)
            continue
        shade = ink if alike else tuple(np.mean([to_rgb(colour), to_rgb(ink)], 0))
        axes.plot(times, target, color=shade, **dashes)
        # A sample between two gaps is too short for a dash.
        around = np.pad(shown[:, k], 1)
        if (alone := shown[:, k] & ~around[:-2] & ~around[2:]).any():
            axes.plot(times[alone], target[alone], ".", color=shade, zorder=3)
    axes.plot(
        [], [], color=ink, label="target", **({**dots, "clip_on": True} if instants else dashes)
    )
    if not instants:
        _shade(axes, times, np.asarray(~scored.any(1)), ink)
    axes.set_ylabel("x")


def _shade(axes: "Axes", times: np.ndarray, unscored: np.ndarray, colour: Any) -> None:
    from matplotlib.collections import PolyCollection

    edges = np.flatnonzero(np.diff(np.pad(unscored, 1))).reshape(-1, 2)
    spans = [
        (a, b) for a, b in zip(times[edges[:, 0]], times[edges[:, 1] - 1], strict=True) if a < b
    ]
    if boxes := [[(a, 0), (a, 1), (b, 1), (b, 0)] for a, b in spans]:
        look = {"facecolor": colour, "alpha": 0.07, "linewidth": 0, "zorder": 0}
        shade = PolyCollection(boxes, label="not scored", **look)
        shade.set_transform(axes.get_xaxis_transform())
        axes.add_collection(shade, autolim=False)


def draw_errors(
    axes: "Axes",
    task: Task | None,
    curve: Curve,
    label: str = "",
    name: str = "learning",
    colour: str = "#0072b2",
    twin: bool = True,
) -> None:
    """A stream's error against time, with the frozen twin's if it has one, and the events."""
    if twin and not np.isnan(curve.frozen_error).all():
        axes.plot(curve.times, curve.frozen_error, color="#a8a8a8", label="frozen twin")
    axes.plot(curve.times, curve.error, color=colour, label=name)
    for event in task.played.events if isinstance(task, Streaming) else ():
        if len(curve.times) and event.time <= curve.times[-1]:
            kind = type(event).__name__
            axes.axvline(event.time, color="#d55e00", linestyle=":", linewidth=1.1, label=kind)
    axes.set(ylabel=label, yscale="log" if (curve.error > 0).any() else "linear")


def _writers(trainer: Trainer) -> list[Any]:
    experiments = (getattr(logger, "experiment", None) for logger in trainer.loggers)
    return [each for each in experiments if hasattr(each, "add_histogram")]
