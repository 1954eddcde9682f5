"""Draws one update of the forward supervisor, from a simulation of three linear nodes.

The manual's picture: python examples/method_diagram.py --out docs/images/method.png
"""

import argparse
from pathlib import Path
from typing import Any

import matplotlib
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import dynlearn as dl

INPUT, HIDDEN, OUTPUT = 0, 1, 2
ETA = 0.5  # far larger than in training, so that the two runs can be told apart
FREE, CLAMPED, RULE, INK, GREY = "#0072b2", "#d55e00", "#007a59", "#222222", "#999999"
STYLE: dict[Any, Any] = {
    "font.size": 12,
    "axes.titlesize": 14,
    "axes.titleweight": "bold",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.xmargin": 0.0,
    "legend.frameon": False,
    "legend.fontsize": 11,
    "legend.handlelength": 1.4,
    "legend.labelspacing": 0.25,
    "lines.linewidth": 2.0,
}
TARGET = dl.Pulse(1.0, centre=3.6, width=1.0)


def one_update() -> dl.Contrast:
    """A pulse enters a chain of three nodes, and comes out too weak."""
    chain = dl.EdgeList([(INPUT, HIDDEN), (HIDDEN, OUTPUT)], reciprocal=True)
    system = dl.Linear(3, chain, weight=0.9, leak=2.0)
    drive = dl.Force(INPUT, dl.Pulse(3.5, centre=2.0, width=0.6))
    trial = dl.Trial(8.0, [drive], dl.Target(OUTPUT, TARGET))
    return dl.ForwardSupervisor(eta=ETA)(system, trial, dl.Solver("rk4", dt=0.04))


def chain(axes: Axes, title: str, colour: str, caption: str) -> None:
    axes.set(xlim=(-0.6, 2.6), ylim=(-1.15, 1.0), title=title)
    axes.axis("off")
    axes.plot([INPUT, OUTPUT], [0, 0], color=GREY, zorder=1)
    axes.scatter(range(3), [0] * 3, 700, "white", edgecolors=colour, linewidths=2, zorder=3)
    for node, name in {INPUT: "in", HIDDEN: "$b$", OUTPUT: "$a$"}.items():
        axes.text(node, 0, name, ha="center", va="center", color=INK, zorder=4)
    axes.text(1, -0.45, caption, ha="center", va="top", color=INK, fontsize=11.5)


def arrow(axes: Axes, node: int, label: str, colour: str) -> None:
    style = {"arrowstyle": "-|>", "color": colour, "linewidth": 2, "shrinkB": 15}
    axes.annotate(label, (node, 0), (node, 0.7), ha="center", color=colour, arrowprops=style)


def draw(contrast: dl.Contrast) -> Figure:
    assert contrast.times is not None and contrast.free is not None and contrast.clamped is not None
    t, free, clamped = contrast.times, contrast.free[:, 0], contrast.clamped[:, 0]
    target, response = TARGET(t), (clamped - free) / ETA
    product = response[:, OUTPUT] * free[:, HIDDEN]

    # The edge is reciprocal, so its update is the shaded area plus the same with a and b swapped.
    both = torch.trapezoid(product + response[:, HIDDEN] * free[:, OUTPUT], t)
    assert torch.isclose(both, contrast.update["weight"][1])

    figure = Figure(figsize=(11, 5.2), layout="constrained")
    sketches, plots = figure.subplots(2, 3, height_ratios=(1, 1.55))

    chain(
        sketches[0], "1. Free run", FREE, "Only the input acts.\nThe output $a$ misses its target."
    )
    arrow(sketches[0], INPUT, "input", INK)
    plots[0].plot(t, target, "--", color=INK, linewidth=1.3, label="target")
    plots[0].plot(t, free[:, OUTPUT], color=FREE, label="output, free: $x^F_a$")
    plots[0].fill_between(t, free[:, OUTPUT], target, color=GREY, alpha=0.25, lw=0, label="error")

    chain(
        sketches[1],
        "2. Clamped run",
        CLAMPED,
        "The same again, with the output\npushed toward its target.",
    )
    arrow(sketches[1], INPUT, "input", INK)
    arrow(sketches[1], OUTPUT, r"nudge of size $\eta$", CLAMPED)
    plots[1].plot(t, target, "--", color=INK, linewidth=1.3, label="target")
    plots[1].plot(t, free[:, OUTPUT], color=FREE, label="output, free: $x^F_a$")
    plots[1].plot(t, clamped[:, OUTPUT], color=CLAMPED, label="output, clamped: $x^C_a$")
    plots[1].fill_between(t, free[:, OUTPUT], clamped[:, OUTPUT], color=CLAMPED, alpha=0.2, lw=0)

    chain(sketches[2], "3. Local rule", RULE, "Each edge changes by what\nits own two nodes did.")
    sketches[2].plot([HIDDEN, OUTPUT], [0, 0], color=RULE, linewidth=6, zorder=2)
    sketches[2].text(1.5, 0.2, "$w_{ab}$", ha="center", color=RULE, fontsize=14)
    plots[2].plot(t, free[:, HIDDEN], color=FREE, label="what $b$ did: $x^F_b$")
    moved = r"how $a$ moved: $(x^C_a - x^F_a)\,/\,\eta$"
    plots[2].plot(t, response[:, OUTPUT], color=CLAMPED, label=moved)
    area = r"their product: its area adds to $w_{ab}$"
    plots[2].fill_between(t, product, color=RULE, alpha=0.7, lw=0, label=area)

    for axes in plots:
        axes.set(xlabel="time", ylim=(-0.03, 1.55), yticks=(0, 0.5, 1))
        axes.legend(loc="upper left", borderaxespad=0.1)
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("method.png"))
    with matplotlib.rc_context(STYLE):
        draw(one_update()).savefig(parser.parse_args().out, dpi=110)
