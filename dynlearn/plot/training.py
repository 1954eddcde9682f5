"""The picture that a training run keeps up to date: `output.png`, and its copy in TensorBoard."""

from collections.abc import Sequence
from typing import Any

from dynlearn.learning.simulate import Run
from dynlearn.plot.curves import draw_errors
from dynlearn.plot.figures import legend
from dynlearn.plot.page import PageFigure, page_figure
from dynlearn.plot.runs import draw_run
from dynlearn.trial import Trial

_MOST_ITEMS = 4


def run_image(run: Run, trial: Trial, title: str) -> bytes:
    """Draw output against target for the first items of a batch, and return the PNG file."""
    with page_figure() as figure:
        for item, axes in enumerate(_column(figure, min(trial.batch, _MOST_ITEMS), title)):
            draw_run(axes, run, trial, item)
            axes.label_outer()
        legend(figure.axes[0], beside=True)
        return figure.image()


def stream_image(curve: Any, events: Sequence[Any], title: str) -> bytes:
    """Draw a stream's error against time, and return the PNG file."""
    with page_figure() as figure:
        (axes,) = _column(figure, 1, title)
        draw_errors(axes, curve, events)
        legend(axes, beside=True)
        return figure.image()


def _column(figure: PageFigure, rows: int, title: str) -> Any:
    """Make a column of panels. Its margins are fixed, as laying them out is slow."""
    figure.set_layout_engine(None)
    figure.set_size_inches(8, height := 1.2 + 1.8 * rows)
    figure.subplots_adjust(left=0.1, right=0.83, bottom=0.5 / height, top=1 - 0.35 / height)
    column = figure.subplots(rows, sharex=True, squeeze=False)[:, 0]
    column[0].set_title(title)
    return column
