"""What all figures share: their subject, their look, and how they become an image.

A painter draws on the `Canvas` that it is given, sets its height, and returns its caption.
"""

import io
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import matplotlib.style
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dynlearn.analysis.report import Picture
from dynlearn.errors import describe_error
from dynlearn.learning.simulate import Run
from dynlearn.plot.answers import scored_runs
from dynlearn.plot.film import Film
from dynlearn.plot.style import plain as plain
from dynlearn.systems import System
from dynlearn.training.trained import Trained
from dynlearn.trial import Trial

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

    @cached_property
    def tested(self) -> dict[str, tuple[Trial, Run]]:
        """The test trials with the very runs that were scored. A stated score comes from these."""
        names = self.network.task.trials("test")
        return dict(zip(names, scored_runs(self.network, "test"), strict=True))

    def run(self, name: str, system: System) -> tuple[Trial, Run]:
        """A test trial, by name, on the trained system or on an earlier one."""
        trial, scored = self.tested.get(name) or (self.network.task.trial(0), None)
        if system is self.network.system and scored is not None:
            return trial, scored
        return trial, self.network.run(trial, system)


def render(name: str, painter: Callable[..., str], *subject: Any) -> Picture:
    """Draw in our style, whatever the user's matplotlibrc says. A failure becomes the caption."""
    try:
        with matplotlib.style.context(["default", _STYLE]):
            caption = painter(figure := Canvas(), *subject)
            file = io.BytesIO()
            if film := Film.of(figure):
                file.write(film.gif())
            else:
                figure.savefig(file, format="png", dpi=_DPI)
    except Exception as error:
        return Picture(name, describe_error(error))
    return Picture(name, caption, file.getvalue(), figure.table)


def after(step: int) -> str:
    return f"After {step:,} update{'s' * (step != 1)}" if step else "Before training"
