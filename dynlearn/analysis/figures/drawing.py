"""What all figures share: their subject, their look, and how they become a PNG."""

import io
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import matplotlib.style
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from torch import Tensor, stack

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


@dataclass
class Drawing:
    """A figure and its caption. The first row of `table`, if there is one, is its header."""

    figure: Figure
    caption: str
    table: list[list[str]] = field(default_factory=list)


@dataclass(frozen=True)
class Course:
    """A network after `steps` updates, and the earlier states of it that were kept."""

    network: Trained
    steps: int

    def kept(self) -> list[int]:
        return [*(step for step in self.network.snapshot_steps() if step < self.steps), self.steps]

    def at(self, step: int) -> System:
        return self.network.system if step == self.steps else self.network.snapshot(step)

    def ends(self) -> dict[str, System]:
        """Before and after, by title. Of a large system only the second was kept."""
        return {after(step): self.at(step) for step in self.kept() if step in (0, self.steps)}


Painter = Callable[[Course], Drawing]


def render(paint: Callable[[], Drawing]) -> tuple[Drawing, bytes]:
    """Draw in our style, whatever the user's matplotlibrc says."""
    with matplotlib.style.context(["default", _STYLE]):
        drawing, file = paint(), io.BytesIO()
        drawing.figure.savefig(file, format="png", dpi=_DPI)
    return drawing, file.getvalue()


def canvas(height: float) -> Figure:
    """All figures have one width, so that their lettering has one size on the page."""
    return Figure(figsize=(_WIDTH, height), layout="constrained")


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


def legend_above(figure: Figure, panels: Iterable[Axes]) -> None:
    """One legend for the panels, outside them, where it can hide no data."""
    entries: dict[str, Artist] = {}
    for axes in panels:
        handles, labels = axes.get_legend_handles_labels()
        entries |= zip(labels, handles, strict=True)
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=min(len(entries), 6))
