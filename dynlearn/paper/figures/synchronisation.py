"""Oscillators falling into step, at a few stages of training."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle
from torch import Tensor

from dynlearn.paper.figures.stages import Stages, after
from dynlearn.plot.page import PageFigure
from dynlearn.plot.style import BLUE, GREEN, GREY, INK, MANY, ORANGE, faint
from dynlearn.plot.wiring import coupling_scale, draw_wiring
from dynlearn.tasks import Synchronisation
from dynlearn.tasks.synchronisation import order_parameter


def draw(figure: PageFigure, stages: Stages, task: Synchronisation) -> str:
    network, kept = stages.network, stages.kept()
    wanted = (share * stages.steps for share in (0, 1 / 16, 1 / 4, 1))
    steps = sorted({kept[int(np.abs(np.array(kept) - step).argmin())] for step in wanted})
    systems = [stages.at(step) for step in steps]
    scale, trial = coupling_scale(systems), task.trial(0)
    figure.set_figheight(7.6)
    grid = figure.subplots(4, len(steps), squeeze=False, height_ratios=[1.1, 0.85, 1.4, 1.05])
    for (top, middle, graph, circle), step, system in zip(grid.T, steps, systems, strict=True):
        run = network.run(trial, system)
        times, phases = run.times, run.states[:, 0, : system.nodes].cpu().double()
        order, psi = order_parameter(phases)
        target, turn = task.frequency * times, 2 * math.pi
        turns = phases[:, :: math.ceil(system.nodes / MANY)] / turn
        faint(top, times, turns - turns[0].round(), "oscillators")
        top.plot(times, psi / turn, color=ORANGE, linewidth=2.6, label="mean phase ψ")
        top.plot(times, target / turn, "--", color=INK, linewidth=1.1, label="target")
        top.set(ylim=(-0.7 * task.periods, 1.4 * task.periods), xticklabels=[])
        top.set_title(after(step), loc="center")
        rate = np.gradient(psi.numpy(), times.numpy()) / task.frequency
        middle.plot(times, rate, color=GREEN, linewidth=0.9, label="frequency dψ/dt (target = 1)")
        middle.plot(times, order, color=BLUE, label="order r")
        middle.axhline(1, color=INK, linestyle="--", linewidth=0.8)
        middle.set(ylim=(-0.9, 1.9), xlabel="time")
        draw_wiring(graph, system, scale, {})
        _draw_circle(circle, phases[-1], float(order[-1]), float(psi[-1]), float(target[-1]))
    for axes in grid[:2, 1:].flat:
        axes.set_yticklabels([])
    grid[0, 0].set_ylabel("phase / 2π")
    grid[1, 0].set_ylabel("r, dψ/dt")
    for axes, label in zip(grid[2:, 0], ("couplings", "phases at the end"), strict=True):
        axes.text(-0.1, 0.5, label, rotation=90, ha="right", va="center", transform=axes.transAxes)
    figure.colorbar(scale, ax=grid[2], label="K", shrink=0.85, pad=0.01)
    figure.legend_above(grid[:2, 0])
    return (
        "Each column is a stage of training. From the top: the phases (a whole turn apart is in "
        "step), with that of the order parameter r exp(iψ); r, and the frequency dψ/dt in units of "
        "the target, which swings widely while r is small; the couplings; and the phases at the "
        "end of the run, with the order parameter as a hand and the target as a cross."
    )


def _draw_circle(axes: Axes, phases: Tensor, order: float, psi: float, target: float) -> None:
    axes.add_patch(Circle((0, 0), 1, fill=False, color=GREY, linewidth=0.6))
    axes.scatter(phases.cos(), phases.sin(), 16, "#666666", alpha=0.5, linewidths=0)
    hand = [0, order * math.cos(psi)], [0, order * math.sin(psi)]
    axes.plot(*hand, "o-", color=ORANGE, linewidth=2.6, markersize=4)
    axes.plot(1.18 * math.cos(target), 1.18 * math.sin(target), "x", color=INK, markeredgewidth=2)
    axes.text(0, -0.5 if hand[1][1] > 0 else 0.5, f"r = {order:.2f}", ha="center", va="center")
    axes.set(xlim=(-1.3, 1.3), ylim=(-1.3, 1.3), aspect="equal")
    axes.set_axis_off()
