"""A classifier of signals: one example as it is heard, the accuracy, and the confusion matrix."""

import torch
from matplotlib.axes import Axes
from torch import Tensor

from dynlearn.analysis.figures.drawing import BLUE, GREY, INK, ORANGE, Canvas, Course, faint, plain
from dynlearn.signals import sample
from dynlearn.tasks import Classification


def draw(figure: Canvas, course: Course, task: Classification) -> str:
    network, trials, labels = course.network, task.trials("test").values(), task.split("test")[1]
    figure.set_figheight(3.8)
    panels = figure.subplot_mosaic("sam;pam", width_ratios=(1.1, 1, 1.2))
    run = network.run(trial := next(iter(trials)))
    panels["s"].plot(run.times, sample(trial.inputs[0].signal, run.times)[:, 0], color=BLUE)
    panels["s"].set(title=f"An example of class {plain(task.classes[labels[0]])}", ylabel="input")
    odds = run.states[:, 0, [*task.outputs().values()]].softmax(-1).cpu()
    faint(panels["p"], run.times, odds, "other classes")
    panels["p"].plot(run.times, odds[:, labels[0]], color=ORANGE, label="its class")
    panels["p"].set(xlabel="time", ylabel="probability", ylim=(0, 1))
    panels["p"].legend(loc="upper left")
    chosen = torch.cat([task.choices(network.run(each)) for each in trials])
    panels["a"].plot(*network.curve("val/accuracy"), ".-", color=ORANGE)
    panels["a"].axhline(1 / len(task.classes), color=GREY, linestyle=":")
    panels["a"].set(title="Accuracy in validation", xlabel="updates", ylim=(0, 1), xlim=(0, None))
    confusion(panels["m"], labels, chosen, [*map(plain, task.classes)])
    panels["m"].set(title=f"Accuracy {(chosen == labels).double().mean():.3f}")
    panels["m"].set(xlabel="answer", ylabel="class")
    return (
        "The first test example with the trained outputs' probabilities; the accuracy through "
        "training, with chance dotted; and the confusion matrix of the test examples."
    )


def confusion(axes: Axes, labels: Tensor, chosen: Tensor, names: list[str]) -> None:
    count = len(names)
    counts = (labels * count + chosen).bincount(minlength=count**2).view(count, -1)
    # The root, or the few mistakes would be as pale as the zeros.
    axes.imshow(counts.sqrt().numpy(), "Blues", vmin=0)
    if count > 20:  # the lettering would not fit
        return
    for true, taken in counts.nonzero().tolist():
        n = int(counts[true, taken])
        colour = "white" if n > 0.35 * counts.max() else INK
        axes.text(taken, true, str(n), ha="center", va="center", color=colour, fontsize=8)
    axes.set_xticks(range(count), names)
    axes.set_yticks(range(count), names)
