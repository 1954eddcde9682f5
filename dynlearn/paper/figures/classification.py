"""A classifier of signals: one example, the accuracy, and the confusion matrix."""

from dynlearn.paper.figures.stages import Stages
from dynlearn.plot.answers import answers_of, draw_confusion
from dynlearn.plot.page import PageFigure
from dynlearn.plot.style import BLUE, GREY, ORANGE, faint, plain
from dynlearn.signals import sample
from dynlearn.tasks import Classification


def draw(figure: PageFigure, stages: Stages, task: Classification) -> str:
    network, tested, labels = stages.network, stages.tested.values(), task.split("test")[1]
    figure.set_figheight(3.8)
    panels = figure.subplot_mosaic("sam;pam", width_ratios=(1.1, 1, 1.2))
    trial, run = next(iter(tested))
    panels["s"].plot(run.times, sample(trial.inputs[0].signal, run.times)[:, 0], color=BLUE)
    panels["s"].set(title=f"An example of class {plain(task.classes[labels[0]])}", ylabel="input")
    odds = run.states[:, 0, [*task.outputs().values()]].softmax(-1).cpu()
    faint(panels["p"], run.times, odds, "other classes")
    panels["p"].plot(run.times, odds[:, labels[0]], color=ORANGE, label="its class")
    panels["p"].set(xlabel="time", ylabel="probability", ylim=(0, 1))
    panels["p"].legend(loc="upper left")
    panels["a"].plot(*network.curve("val/accuracy"), ".-", color=ORANGE)
    panels["a"].axhline(1 / len(task.classes), color=GREY, linestyle=":")
    panels["a"].set(title="Accuracy in validation", xlabel="updates", ylim=(0, 1), xlim=(0, None))
    draw_confusion(panels["m"], *answers_of(network, tested, "test"), task.classes)
    return (
        "The first test example with the trained outputs' probabilities; the accuracy through "
        "training, with chance dotted; and the confusion matrix of the test examples."
    )
