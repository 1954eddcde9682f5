"""An output that follows an input: before, after, and on signals that training never played."""

from matplotlib.axes import Axes

from dynlearn.analysis.figures.drawing import BLUE, INK, ORANGE, SHADE, Canvas, Course, faint, plain
from dynlearn.learning.simulate import Run
from dynlearn.signals import sample
from dynlearn.systems import System
from dynlearn.tasks import Tracking
from dynlearn.tasks.task import against_target, relative_error
from dynlearn.trial import Trial

_TITLES = {
    "new phase": "Unseen: new phase, random start",
    "triangle": "Unseen: triangle wave",
    "composite": "Unseen: three sinusoids",
}


def draw(figure: Canvas, course: Course, task: Tracking) -> str:
    network, others = course.network, dict(task.trials("test"))
    training = others.pop("training", None) or task.trial(0)
    panels = [(title, training, system) for title, system in course.ends().items()]
    stages = len(panels)
    if "reverse" in others:
        taught = "trained" if getattr(task, "train_reverse", False) else "untrained"
        panels.append(
            (f"Input and output swapped, {taught}", others.pop("reverse"), network.system)
        )
    for name, trial in others.items():
        panels.append((_TITLES.get(name, f"Unseen: {plain(name)}"), trial, network.system))
    # With an odd number of panels, the first after the training pair takes a whole row.
    cells = list(range(len(panels)))
    if len(cells) % 2:
        wide = 2 if len(cells) > 2 else 0
        cells.insert(wide, wide)
    figure.set_figheight(0.7 + 0.95 * len(cells))
    grid = figure.add_gridspec(len(cells) // 2, 2)
    for k, (title, trial, system) in enumerate(panels):
        first = cells.index(k)
        share = figure.axes[0] if 0 < k < stages else None
        axes = figure.add_subplot(grid[first : first + cells.count(k)], sharey=share)
        draw_response(axes, title, task, trial, network.run(trial, system), system)
        axes.set(ylabel="" if first % 2 else "x", xlabel="time" * (first >= len(cells) - 2))
    figure.legend_above(figure.axes)
    drive = "The input node is held at the input signal."
    if task.force is not None:
        drive = f"The input node is pushed with {task.force:g} times the input signal."
    return (
        f"The response to the training signal{', then to others' * (len(panels) > stages)}. "
        f"{drive} An error is the RMS error over the target's RMS."
    )


def draw_response(
    axes: Axes, title: str, task: Tracking, trial: Trial, run: Run, system: System
) -> None:
    """The first item of a trial: its input, target and output, over the other nodes."""
    assert trial.target is not None
    output, wanted, _ = against_target(trial, run)
    drive = trial.inputs[0]
    ends = int(drive.nodes[0, 0]), int(trial.target.nodes[0, 0])
    signal = sample(drive.signal, run.times)[:, 0, 0] / (task.force or 1.0)
    hidden = [node for node in range(system.nodes) if node not in ends]
    axes.plot(run.times, signal, color=BLUE, linewidth=1.3, label="input")
    axes.plot(run.times, output[:, 0, 0], color=ORANGE, linewidth=2.8, label="output")
    axes.plot(run.times, wanted[:, 0, 0], "--", color=INK, linewidth=1.1, label="target")
    faint(axes, run.times, run.states[:, 0, hidden], "hidden nodes")
    if trial.target.window:
        axes.axvspan(0, trial.target.window[0], color=SHADE, zorder=0, label="not scored")
    axes.set_title(title)
    axes.set_title(f"error {relative_error([(trial, run)]):.2g}", loc="right", color="#555555")
