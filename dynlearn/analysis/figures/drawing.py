"""What all figures share: their subject, their look, and how they become an image.

A painter draws on the `Canvas` that it is given, sets its height, and returns its caption.
"""

import io
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from PIL import Image
from torch import Tensor, stack

from dynlearn.analysis.report import Picture
from dynlearn.errors import describe_error
from dynlearn.systems import System
from dynlearn.training.trained import Trained

# Okabe and Ito's colours, which survive colour blindness.
BLUE, ORANGE, GREEN, RED, PURPLE = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7"
INK, GREY, SHADE = "#222222", "#a8a8a8", "#f0f0f0"
MANY = 100  # background lines in one panel, at most
_WIDTH, _DPI = 10.0, 110
_STYLE: dict[str, Any] = {
    "font.size": 10,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.xmargin": 0.0,
    "xtick.labelsize": 9,
    "ytick.labelsize": 9,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "lines.linewidth": 1.6,
}


class Canvas(Figure):
    """All figures have one width, so that their lettering has one size on the page."""

    def __init__(self) -> None:
        super().__init__(figsize=(_WIDTH, 1), layout="constrained")
        self.table: list[list[str]] = []  # shown under the caption; its first row is its header
        self.frames: list[Callable[[], object]] = []  # of an animation; each sets up its picture

    def legend_above(self, panels: Iterable[Axes]) -> None:
        """One legend for the panels, outside them, where it can hide no data."""
        found: dict[str, Artist] = {}
        for axes in panels:
            handles, labels = axes.get_legend_handles_labels()
            found |= zip(labels, handles, strict=True)
        self.legend(found.values(), found, loc="outside upper center", ncols=min(len(found), 6))


@dataclass(frozen=True)
class Course:
    """A network after `steps` updates, and the earlier states of it that were kept.

    On a stream, `controls` are the networks of the experiment's other runs; None if one diverged.
    """

    network: Trained
    steps: int
    controls: Mapping[str, Trained | None] = field(default_factory=dict)

    def kept(self) -> list[int]:
        return [*(step for step in self.network.snapshot_steps() if step < self.steps), self.steps]

    def at(self, step: int) -> System:
        return self.network.system if step == self.steps else self.network.snapshot(step)

    def ends(self) -> dict[str, System]:
        """Before and after, by title. Of a large system only the second was kept."""
        return {after(step): self.at(step) for step in self.kept() if step in (0, self.steps)}


def render(name: str, painter: Callable[..., str], *subject: Any) -> Picture:
    """Draw in our style, whatever the user's matplotlibrc says. A failure becomes the caption."""
    try:
        with matplotlib.style.context(["default", _STYLE]):
            caption = painter(figure := Canvas(), *subject)
            file = io.BytesIO()
            if figure.frames:
                _animate(figure, file)
            else:
                figure.savefig(file, format="png", dpi=_DPI)
    except Exception as error:
        return Picture(name, describe_error(error))
    return Picture(name, caption, file.getvalue(), figure.table)


def _animate(figure: Canvas, file: io.BytesIO) -> None:
    canvas, images = FigureCanvasAgg(figure), []
    for frame in figure.frames:
        frame()
        canvas.draw()
        figure.set_layout_engine("none")  # so that the panels stay where they are
        images.append(Image.fromarray(np.array(canvas.buffer_rgba())[..., :3]))
    first = images[0].quantize(64)
    rest = [image.quantize(palette=first, dither=Image.Dither.NONE) for image in images[1:]]
    first.save(file, "GIF", save_all=True, append_images=rest, duration=80, loop=0)


def after(step: int) -> str:
    return f"After {step:,} update{'s' * (step != 1)}" if step else "Before training"


def plain(text: object) -> str:
    """Text that matplotlib will not take for mathematics."""
    return str(text).replace("$", r"\$")


def faint(axes: Axes, times: Tensor, states: Tensor, label: str, colour: Any = GREY) -> None:
    """Background lines, one for each column of `states`."""
    shown = states[:, :MANY].T.cpu()
    lines = stack([times.to(shown).expand_as(shown), shown], -1).numpy()
    axes.add_collection(
        LineCollection(list(lines), colors=colour, linewidths=0.6, alpha=0.6, label=label, zorder=1)
    )
    axes.autoscale_view()
