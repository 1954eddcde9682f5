"""A sheet of springs before and after it learns to move one mass on a circle."""

import math

import numpy as np

from dynlearn.learning.scores import against_target, relative_error
from dynlearn.paper.figures import general
from dynlearn.paper.figures.stages import Stages
from dynlearn.plot.frames import Frames
from dynlearn.plot.page import PageFigure
from dynlearn.plot.scenes import draw_springs, magnification
from dynlearn.plot.style import GREY, INK, ORANGE
from dynlearn.systems import SpringNetwork
from dynlearn.tasks import Circle

_FRAMES = 24


def draw(figure: PageFigure, stages: Stages, task: Circle) -> str:
    """Animate the last period, if the system has a shape to show."""
    if not isinstance(trained := stages.network.system, SpringNetwork):
        return general.draw(figure, stages, task)
    magnify = magnification(trained, max(abs(task.amplitude), abs(task.radius)))
    end, ends = task.trial(0).duration, stages.ends()
    times = np.linspace(end - 2 * math.pi / task.omega, end, _FRAMES, endpoint=False)
    figure.set_figheight(4.0)
    panels = figure.subplots(1, len(ends), sharex=True, sharey=True, squeeze=False)[0]
    for axes, (title, system) in zip(panels, ends.items(), strict=True):
        assert isinstance(system, SpringNetwork)
        trial, run = stages.run("training", system)
        axes.set_title(f"{title}: error {relative_error([(trial, run)]):.2g}")
        Frames.add(figure, draw_springs(axes, system, run, trial, 0, times, magnify), _FRAMES)
    figure.legend_above(panels)
    return (
        f"The last period of the run, with displacements magnified {magnify:g} times. A spring's "
        "width shows its stiffness."
    )


def draw_paths(figure: PageFigure, stages: Stages, task: Circle) -> str:
    trial, ends = task.trial(0), stages.ends()
    figure.set_figheight(3.4)
    panels = figure.subplots(1, len(ends), sharex=True, sharey=True, squeeze=False)[0]
    for axes, (title, system) in zip(panels, ends.items(), strict=True):
        output, wanted, weight = against_target(trial, stages.network.run(trial, system))
        scored = weight[:, 0, 0] > 0
        axes.plot(*output[:, 0].T, color=GREY, linewidth=0.8, label="not scored")
        axes.plot(*output[scored, 0].T, color=ORANGE, linewidth=2.8, label="output")
        axes.plot(*wanted[scored, 0].T, "--", color=INK, linewidth=1.1, label="target")
        axes.set(title=title, xlabel="x", ylabel="y", aspect="equal", xmargin=0.2, ymargin=0.1)
    figure.legend_above(panels)
    return "The path of the output mass, as a displacement from its place at rest."
