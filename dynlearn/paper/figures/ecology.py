"""Populations before and after training, and a census of where random starts end up."""

import math

import torch
from matplotlib.axes import Axes
from torch import Tensor

from dynlearn.analysis.attractors import KINDS, Attractor, Census, attractor_census
from dynlearn.paper.figures.stages import Stages
from dynlearn.plot.page import PageFigure
from dynlearn.plot.style import BLUE, RED, faint
from dynlearn.tasks import Fixation
from dynlearn.trial import Trial

_EXAMPLES, _ATTRACTORS, _STARTS = 2, 4, 200
_LONGER = 12  # than a training run: a cycle must fit several times into the census


def draw(figure: PageFigure, stages: Stages, task: Fixation) -> str:
    network, ends = stages.network, stages.ends()
    random = task.random_starts()[:_EXAMPLES]
    starts = torch.cat([torch.full_like(random[:1], task.start), random])
    names = ["training start", *(f"random start {k + 1}" for k in range(len(random)))]
    figure.set_figheight(0.9 + 2.1 * len(ends))
    grid = figure.subplots(len(ends), len(names), sharex=True, sharey=True, squeeze=False)
    for row, (title, system) in zip(grid, ends.items(), strict=True):
        for axes, name, start in zip(row, names, starts, strict=True):
            run = network.run(Trial(task.duration, start=start), system)
            _draw_populations(axes, task, run.times, run.states[:, 0])
            axes.set_title(f"{title}: {name}")
        row[0].set_ylabel("population")
    for axes in grid[-1]:
        axes.set_xlabel("time")
    figure.legend_above(grid.flat)
    return (
        f"Every population, with species {task.output} as the output: from the start that "
        "training used, and from the first of the test's random starts."
    )


def draw_census(figure: PageFigure, stages: Stages, task: Fixation) -> str:
    network, ends = stages.network, stages.ends()
    starts, duration = task.random_starts()[:_STARTS], _LONGER * task.duration
    found = {
        title: attractor_census(system, starts, duration, network.learner.solver)
        for title, system in ends.items()
    }
    columns = min(_ATTRACTORS, max(len(census.attractors) for census in found.values()))
    figure.set_figheight(0.7 + 2.3 * len(ends))
    grid = figure.subplots(len(ends), columns, sharey=True, squeeze=False)
    for row, (title, census) in zip(grid, found.items(), strict=True):
        for axes, attractor in zip(row, census.attractors, strict=False):
            kind = "diverged" if attractor.diverged else attractor.kind
            axes.set(title=f"{attractor.share:.1%}: {kind}", xlabel="time")
            if not attractor.diverged:
                _draw_populations(axes, task, attractor.times, attractor.states)
            axes.locator_params("x", nbins=3)
        for axes in row[len(census.attractors) :]:
            axes.set_axis_off()
        row[0].set_ylabel(f"{title}\npopulation")
    figure.legend_above(grid.flat)
    figure.table = [["", "attractors", *KINDS, "output on target"]]
    figure.table += [[title, *_shares(task, census)] for title, census in found.items()]
    return (
        f"Where {len(starts)} random starts have gone by t = {duration:,g}: the attractors with "
        f"the largest basins (at most {_ATTRACTORS}), each with its share of the starts. The table "
        'counts them all. "Other" is chaos, or a transient that outlasts the run.'
    )


def _shares(task: Fixation, census: Census) -> list[str]:
    def on_target(attractor: Attractor) -> bool:
        gap = (attractor.states[:, task.output] - task.target).abs()
        return not attractor.diverged and bool((gap < task.tolerance).all())

    reached = math.fsum(each.share for each in census.attractors if on_target(each))
    shares = *census.shares().values(), reached
    return [str(len(census.attractors)), *(f"{share:.1%}" for share in shares)]


def _draw_populations(axes: Axes, task: Fixation, times: Tensor, states: Tensor) -> None:
    axes.plot(times, states[:, task.output], color=BLUE, linewidth=2.4, label="output species")
    axes.axhline(task.target, color=RED, linestyle="--", linewidth=1.1, label="target")
    others = [k for k in range(task.last_node() + 1) if k != task.output]
    faint(axes, times, states[:, others], "other species", "#666666")
