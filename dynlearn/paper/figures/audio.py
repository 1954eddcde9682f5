"""Spoken digits: what goes in, what comes out, and how accuracy grows."""

import functools
import math
from dataclasses import dataclass

import torch
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator
from torch import Tensor

from dynlearn.errors import MissingDataError
from dynlearn.paper.figures.stages import Stages
from dynlearn.plot.answers import answers_of, draw_confusion
from dynlearn.plot.page import PageFigure
from dynlearn.plot.style import BLUE, GREEN, GREY, INK, ORANGE, PURPLE, faint
from dynlearn.plot.wiring import coupling_scale, draw_wiring
from dynlearn.tasks import AudioMNISTDataModule, Bands
from dynlearn.tasks.features import FRAME_TIMES
from dynlearn.tasks.spoken_digits import Utterances

_WORDS = ("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")
_LINES = 4  # bands that can be told apart as lines
_SHOWN = 5  # utterances of each digit, when there are more than two digits


@dataclass(frozen=True)
class _TestOutputs:
    """The test set through the trained network. `outputs` is (times, utterances, digits)."""

    times: Tensor
    outputs: Tensor
    labels: Tensor
    chosen: Tensor


def draw(figure: PageFigure, stages: Stages, task: AudioMNISTDataModule) -> str:
    nodes, runs = list(task.outputs().values()), [run for _, run in stages.tested.values()]
    outputs = torch.cat([run.states[:, :, nodes].cpu() for run in runs], 1)
    digits = answers_of(stages.network, stages.tested.values(), "test")
    labels, chosen = (torch.tensor([*map(task.digits.index, each)]) for each in digits)
    tested = _TestOutputs(runs[0].times, outputs, labels, chosen)
    return (_two_digits if len(task.digits) == 2 else _many_digits)(figure, stages, task, tested)


def _two_digits(
    figure: PageFigure, stages: Stages, task: AudioMNISTDataModule, tested: _TestOutputs
) -> str:
    figure.set_figheight(5.8)
    system = stages.network.system
    (*inputs, progress), (*outputs, graph) = figure.subplots(2, 3, width_ratios=[1, 1, 1.35])
    words, colours = [f"“{_WORDS[digit]}”" for digit in task.digits], (BLUE, ORANGE)
    for first, second in (inputs, outputs):
        second.sharey(first)
    for k, (above, below) in enumerate(zip(inputs, outputs, strict=True)):
        _draw_features(above, task, k)
        above.set(title=f"Input: a spoken {words[k]}", xlabel="time (s)", xlim=(0, task.duration))
        own = tested.outputs[:, tested.labels == k]
        for node, colour in enumerate(colours):
            faint(below, tested.times, own[:, :, node], "", colour)
            below.collections[-1].set_alpha(0.22)
            mean = own[:, :, node].mean(1)
            below.plot(tested.times, mean, color=colour, linewidth=2.4, label=f"{words[node]} node")
            target = 1 if node == k else -1
            below.plot(task.read_at, target, "o", color=colour, markeredgecolor=INK, zorder=4)
        below.axvline(task.read_at, color=INK, linewidth=0.7, linestyle=":")
        right = int((tested.chosen[tested.labels == k] == k).sum())
        below.set(title=f"Test {words[k]}: {right} of {own.shape[1]} right", xlabel="time (s)")
    outputs[0].set_ylabel("output")
    figure.legend_above([*inputs, *outputs])
    _draw_accuracy(progress, stages, task, tested)
    marks = {n: (w, c) for n, w, c in zip(task.outputs().values(), words, colours, strict=True)}
    marks |= {node: (name, colour) for node, (name, colour) in enumerate(_bands(task))}
    draw_wiring(graph, system, scale := coupling_scale([system]), marks)
    bar = graph.inset_axes((0.05, -0.08, 0.9, 0.035))
    figure.colorbar(scale, bar, location="bottom", format="{x:g}")
    graph.set_title("Learned weights", loc="center")
    return (
        "Above, the first test utterance of each digit, and accuracy on the test set through "
        "training. Below, both output nodes on the test utterances (means in bold, targets as "
        f"dots): the higher one at t = {task.read_at:g} is the answer. In the wiring, red edges "
        "excite, blue ones inhibit, and width is strength."
    )


def _many_digits(
    figure: PageFigure, stages: Stages, task: AudioMNISTDataModule, tested: _TestOutputs
) -> str:
    count = len(task.digits)
    rows = math.ceil(count / 5)
    figure.set_figheight(4.4 + 1.6 * rows)
    top, bottom = figure.subfigures(2, squeeze=False, height_ratios=[0.5 + 1.6 * rows, 3.6]).flat
    grid = top.subplots(rows, min(count, 5), sharex=True, sharey=True, squeeze=False)
    for k, axes in enumerate(grid.flat):
        if k >= count:
            axes.set_axis_off()
            continue
        own = tested.outputs[:, tested.labels == k][:, :_SHOWN]
        faint(axes, tested.times, own[:, :, torch.arange(count) != k].flatten(1), "other nodes")
        for line in own[:, :, k].T:
            axes.plot(tested.times, line, color=ORANGE, linewidth=1.2, label="the digit's node")
        axes.axvline(task.read_at, color=INK, linewidth=0.7, linestyle=":", label="read-out")
        axes.set_title(f"“{_WORDS[task.digits[k]]}”")
        axes.set(xlabel="time (s)", ylabel="output")
        axes.label_outer()
    figure.legend_above(grid.flat)
    progress, matrix = bottom.subplots(1, 2, width_ratios=[1.3, 1])
    _draw_accuracy(progress, stages, task, tested)
    spoken, answered = ([task.digits[k] for k in each] for each in (tested.labels, tested.chosen))
    draw_confusion(matrix, spoken, answered, task.digits)
    matrix.set(title=f"{len(spoken):,} test utterances", ylabel="spoken")
    return (
        f"Above, the output nodes on the first {_SHOWN} test utterances of each digit: the highest "
        f"at t = {task.read_at:g} is the answer. Below, accuracy on the test set through training, "
        "and the trained network's confusion matrix."
    )


def _bands(task: AudioMNISTDataModule) -> list[tuple[str, str]]:
    """A name and a colour for each band, if they are few."""
    if not isinstance(task.features, Bands) or len(task.features.frequencies) > _LINES:
        return []
    names = (f"{frequency:.0f} Hz" for frequency in task.features.frequencies)
    return list(zip(names, (GREEN, PURPLE, "#555555", GREY), strict=False))


def _draw_features(axes: Axes, task: AudioMNISTDataModule, label: int) -> None:
    try:
        (features, labels), unit = task.splits["test"], "magnitude"
    except MissingDataError:  # the recordings have gone; the checkpoint has the network's input
        trials = [each for each in task.trials("test").values() if isinstance(each, Utterances)]
        features, labels = (torch.cat(parts) for parts in zip(*trials, strict=True))
        unit = "standardised magnitude"
    frames = features[labels == label][0]
    if bands := _bands(task):
        for (name, colour), band in zip(bands, frames.T, strict=True):
            axes.plot(FRAME_TIMES, band, color=colour, label=name)
    else:
        axes.pcolormesh(FRAME_TIMES, torch.arange(frames.shape[1]), frames.T, cmap="magma")
    if label == 0:
        axes.set_ylabel(unit if bands else "band")


def _draw_accuracy(
    axes: Axes, stages: Stages, task: AudioMNISTDataModule, tested: _TestOutputs
) -> None:
    steps, scores = stages.kept(), []
    for system in map(stages.at, steps):
        run = functools.partial(stages.network.run, system=system)
        scores.append(task.score(system, run, "test"))
    accuracy, chance = [each["accuracy"] for each in scores], 1 / len(task.digits)
    accuracy[-1] = float((tested.labels == tested.chosen).double().mean())  # as it was scored
    axes.plot(steps, accuracy, "o-", color=INK, markersize=3.5, clip_on=False, label="network")
    baseline = scores[-1]["baseline_accuracy"]
    axes.axhline(baseline, color=GREEN, linestyle="--", linewidth=1.1, label="nearest centroid")
    axes.axhline(chance, color=GREY, linestyle=":", label="chance")
    axes.set_xscale("symlog", linthresh=1, linscale=0.4)
    axes.xaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.set(xlabel="updates", ylabel="test accuracy", ylim=(0, 1.02), xlim=(0, max(steps[-1], 1)))
    axes.set_title(f"Accuracy: {accuracy[-1]:.3f} at the end")
    axes.legend(loc="lower right" if chance > 0.3 else "center right", handlelength=1.4)
