"""An output that follows an input: before, after, and on signals that training never played."""

from matplotlib.axes import Axes

from dynlearn.learning.scores import relative_error
from dynlearn.learning.simulate import Run
from dynlearn.paper.figures.stages import Stages
from dynlearn.plot.page import PageFigure
from dynlearn.plot.runs import draw_run
from dynlearn.plot.style import BLUE, faint, plain
from dynlearn.signals import sample
from dynlearn.systems import System
from dynlearn.tasks import Tracking
from dynlearn.trial import Trial

_TITLES = {
    "new phase": "Unseen: new phase, random start",
    "triangle": "Unseen: triangle wave",
    "composite": "Unseen: three sinusoids",
}


def draw(figure: PageFigure, stages: Stages, task: Tracking) -> str:
    trained, others = stages.network.system, [name for name in stages.tested if name != "training"]
    panels = [(title, "training", system) for title, system in stages.ends().items()]
    trained_on = len(panels)
    if "reverse" in others:
        taught = "trained" if getattr(task, "train_reverse", False) else "untrained"
        panels.append((f"Input and output swapped, {taught}", "reverse", trained))
        others.remove("reverse")
    panels += [(_TITLES.get(name, f"Unseen: {plain(name)}"), name, trained) for name in others]
    # With an odd number of panels, the first after the training pair takes a whole row.
    cells = list(range(len(panels)))
    if len(cells) % 2:
        wide = 2 if len(cells) > 2 else 0
        cells.insert(wide, wide)
    figure.set_figheight(0.7 + 0.95 * len(cells))
    grid = figure.add_gridspec(len(cells) // 2, 2)
    for k, (title, name, system) in enumerate(panels):
        first = cells.index(k)
        share = figure.axes[0] if 0 < k < trained_on else None
        axes = figure.add_subplot(grid[first : first + cells.count(k)], sharey=share)
        draw_response(axes, title, task, *stages.run(name, system), system)
        axes.set(ylabel="" if first % 2 else "x", xlabel="time" * (first >= len(cells) - 2))
    figure.legend_above(figure.axes)
    drive = "The input node is held at the input signal."
    if task.force is not None:
        drive = f"The input node is pushed with {task.force:g} times the input signal."
    return (
        f"The response to the training signal{', then to others' * (len(panels) > trained_on)}. "
        f"{drive} An error is the RMS error over the target's RMS."
    )


def draw_response(
    axes: Axes, title: str, task: Tracking, trial: Trial, run: Run, system: System
) -> None:
    """Draw the input, target and output of a trial's first item, over the other nodes."""
    assert trial.target is not None
    drive = trial.inputs[0]
    ends = int(drive.nodes[0, 0]), int(trial.target.nodes[0, 0])
    signal = sample(drive.signal, run.times)[:, 0, 0] / (task.force or 1.0)
    hidden = [node for node in range(system.nodes) if node not in ends]
    axes.plot(run.times, signal, color=BLUE, linewidth=1.3, label="input")
    draw_run(axes, run, trial, log_time=False, names=["output"])
    faint(axes, run.times, run.states[:, 0, hidden], "hidden nodes")
    axes.set(xlabel="", ylabel="")
    axes.set_title(title)
    axes.set_title(f"error {relative_error([(trial, run)]):.2g}", loc="right", color="#555555")
