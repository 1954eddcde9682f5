"""Figures that go straight to an image file: the report's, a run's and a comparison's."""

import contextlib
import io
from collections.abc import Iterable, Iterator
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dynlearn.plot.figures import legend_entries
from dynlearn.plot.frames import Frames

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


class PageFigure(Figure):
    """A figure of a standard width, so that all on a page have lettering of one size.

    Whatever draws on it sets its height.
    """

    def __init__(self) -> None:
        super().__init__(figsize=(_WIDTH, 1), layout="constrained")
        self.table: list[list[str]] = []  # shown under the caption; its first row is its header

    def legend_above(self, panels: Iterable[Axes]) -> None:
        """Add one legend for the panels, outside them, where it can hide no data."""
        found = legend_entries(*panels)
        self.legend(found.values(), found, loc="outside upper center", ncols=min(len(found), 6))

    def image(self) -> bytes:
        """The figure as a PNG file, or as a GIF if it moves."""
        if frames := Frames.of(self):
            return frames.gif()
        self.savefig(file := io.BytesIO(), format="png", dpi=_DPI)
        return file.getvalue()


@contextlib.contextmanager
def page_figure() -> Iterator[PageFigure]:
    """Yield a new figure. Within the block our style holds, whatever the matplotlibrc says."""
    with matplotlib.style.context(["default", _STYLE]):
        yield PageFigure()
