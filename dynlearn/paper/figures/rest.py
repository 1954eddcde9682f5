"""Systems at rest: a circuit that classifies, and a spring network under strain."""

import numpy as np

from dynlearn.learning.scores import relative_error
from dynlearn.paper.figures import general
from dynlearn.paper.figures.stages import Stages
from dynlearn.plot.answers import answers_of, draw_confusion
from dynlearn.plot.page import PageFigure
from dynlearn.plot.scenes import draw_springs, magnification
from dynlearn.plot.style import ORANGE
from dynlearn.systems import SpringNetwork
from dynlearn.tasks import ElasticAllostery, Static


def draw_table(figure: PageFigure, stages: Stages, task: Static) -> str:
    if not task.classes:
        return general.draw(figure, stages, task)
    figure.set_figheight(4.2)
    network, (curve, matrix) = stages.network, figure.subplots(1, 2)
    curve.plot(*network.curve("val/accuracy"), ".-", color=ORANGE)
    curve.set(title="Accuracy in validation", xlabel="updates", xlim=(0, None))
    draw_confusion(matrix, *answers_of(network, stages.tested.values(), "test"), task.classes)
    return "The accuracy through training, and the confusion matrix of the test examples."


def draw_network(figure: PageFigure, stages: Stages, task: ElasticAllostery) -> str:
    figure.set_figheight(4.6)
    runs = {
        title: (system, *stages.run("training", system)) for title, system in stages.ends().items()
    }
    panels = figure.subplots(1, len(runs), sharex=True, sharey=True, squeeze=False)[0]
    largest = max(float(run.states.abs().max()) for *_, run in runs.values())
    for axes, (title, (system, trial, run)) in zip(panels, runs.items(), strict=True):
        assert isinstance(system, SpringNetwork)
        magnify = magnification(system, largest)
        draw_springs(axes, system, run, trial, 0, np.zeros(2), magnify)(0)
        axes.set_title(f"{title}: error {relative_error([(trial, run)]):.2g}")
    figure.legend_above(panels)
    return (
        f"The network at rest with its input pair pulled apart, magnified {magnify:g} times. A "
        "spring's width shows its stiffness."
    )
