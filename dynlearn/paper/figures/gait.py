"""Oscillators before and after they learn a gait."""

import math

from dynlearn.learning.scores import against_target
from dynlearn.paper.figures.stages import Stages
from dynlearn.plot.page import PageFigure
from dynlearn.plot.style import INK
from dynlearn.tasks import Gait


def draw(figure: PageFigure, stages: Stages, task: Gait) -> str:
    (trial,), ends = task.trials("test").values(), stages.ends()
    figure.set_figheight(4.6)
    grid = figure.subplots(2, len(ends), sharey="row", squeeze=False)
    for (waves, offsets), (title, system) in zip(grid.T, ends.items(), strict=True):
        run = stages.network.run(trial, system)
        last = run.times >= trial.duration - 2 * task.period
        turns = against_target(trial, run)[0] / (2 * math.pi) % 1
        for k, phase in enumerate(task.phases):
            waves.plot(run.times[last], run.states[last, 0, k].cpu(), f"C{k}", label=f"node {k}")
            if k:
                offsets.plot(run.times, turns[:, :10, k], f"C{k}.", markersize=0.7)
                offsets.axhline(phase / (2 * math.pi) % 1, color=INK, linestyle="--", linewidth=0.8)
        waves.set(title=title, ylabel="x")
        offsets.set(xlabel="time", ylabel="offset in turns", ylim=(0, 1))
    figure.legend_above(grid[0])
    return (
        "Above, the last two periods from one new start. Below, each node's phase relative to the "
        "first, from ten new starts; the targets are dashed."
    )
