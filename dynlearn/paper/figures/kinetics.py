"""A stiff reaction against its true trajectory, over the decades of time."""

from dynlearn.learning.scores import against_target
from dynlearn.paper.figures.stages import Stages
from dynlearn.plot.page import PageFigure
from dynlearn.plot.style import INK
from dynlearn.tasks import Kinetics


def draw(figure: PageFigure, stages: Stages, task: Kinetics) -> str:
    trial, ends = task.trial(0), stages.ends()
    figure.set_figheight(3.2)
    panels = figure.subplots(1, len(ends), sharey=True, squeeze=False)[0]
    for axes, (title, system) in zip(panels, ends.items(), strict=True):
        run = stages.network.run(trial, system)
        found, wanted, _ = (each[1:, 0] for each in against_target(trial, run))
        peaks = wanted.amax(0)
        axes.plot(run.times[1:], found / peaks, linewidth=2.4, label=["A", "B", "C"])
        axes.plot(run.times[1:], wanted / peaks, "--", color=INK, linewidth=1, label=["true"] * 3)
        axes.set(title=title, xscale="log", xlabel="time")
    panels[0].set_ylabel("share of the true peak")
    figure.legend_above(panels)
    return "The three species, each relative to its own true peak."
