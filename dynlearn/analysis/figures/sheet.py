"""A sheet of springs before and after it learns to move one mass on a circle."""

import math
from collections.abc import Callable

import torch
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from dynlearn.analysis.figures import general
from dynlearn.analysis.figures.drawing import BLUE, GREY, INK, ORANGE, Canvas, Course
from dynlearn.learning.simulate import Run
from dynlearn.systems import SpringNetwork
from dynlearn.tasks import Circle
from dynlearn.tasks.task import against_target, relative_error

_FRAMES = 24
_LARGEST = 0.45  # of a spring's length: how far the drive is shown to move


def draw(figure: Canvas, course: Course, task: Circle) -> str:
    """The last period as an animation, if the system has a shape to show."""
    if not isinstance(trained := course.network.system, SpringNetwork):
        return general.draw(figure, course, task)
    trial, ends = task.trial(0), course.ends()
    figure.set_figheight(4.0)
    movers = []
    for axes, (title, system) in zip(
        figure.subplots(1, len(ends), squeeze=False)[0], ends.items(), strict=True
    ):
        assert isinstance(system, SpringNetwork)
        run = course.network.run(trial, system)
        axes.set_title(f"{title}: error {relative_error([(trial, run)]):.2g}")
        movers.append(_sheet(axes, system, task, run))
    figure.legend_above(figure.axes)
    figure.frames = [lambda k=k: [move(k) for move in movers] for k in range(_FRAMES)]  # type: ignore[misc]
    return (
        f"The last period of the run, with displacements magnified {_magnified(trained, task):.2g} "
        "times. A spring's width shows its stiffness."
    )


def draw_paths(figure: Canvas, course: Course, task: Circle) -> str:
    trial, ends = task.trial(0), course.ends()
    figure.set_figheight(3.4)
    panels = figure.subplots(1, len(ends), sharex=True, sharey=True, squeeze=False)[0]
    for axes, (title, system) in zip(panels, ends.items(), strict=True):
        output, wanted, weight = against_target(trial, course.network.run(trial, system))
        scored = weight[:, 0, 0] > 0
        axes.plot(*output[:, 0].T, color=GREY, linewidth=0.8, label="not scored")
        axes.plot(*output[scored, 0].T, color=ORANGE, linewidth=2.8, label="output")
        axes.plot(*wanted[scored, 0].T, "--", color=INK, linewidth=1.1, label="target")
        axes.set(title=title, xlabel="x", ylabel="y", aspect="equal", xmargin=0.2, ymargin=0.1)
    figure.legend_above(panels)
    return "The path of the output mass, as a displacement from its place at rest."


def _magnified(system: SpringNetwork, task: Circle) -> float:
    source, target, _ = system.graph.edges()
    length = (system.positions[source] - system.positions[target]).norm(dim=1).median()
    return _LARGEST * float(length) / (max(abs(task.amplitude), abs(task.radius)) or 1)


def _sheet(axes: Axes, system: SpringNetwork, task: Circle, run: Run) -> Callable[[int], None]:
    """Draws one panel, and returns the function that sets it to a frame."""
    rest, scale = system.positions[:, :2].cpu(), _magnified(system, task)
    source, target, place = (each.cpu() for each in system.graph.edges())
    times = run.times[-1] - 2 * math.pi / task.omega * torch.linspace(1, 0, _FRAMES + 1)
    moved = torch.stack([run.at(float(t))[0] for t in times]).cpu()
    points = rest + scale * moved.unflatten(1, (-1, system.nodes))[:, :2].mT
    output = task.last_node() if task.output is None else task.output
    stiffness = system.stiffness.detach().flatten().cpu()[place]
    widths = (0.3 + 1.6 * stiffness / stiffness.mean()).clamp(max=7).tolist()
    springs = axes.add_collection(LineCollection([], colors=GREY, linewidths=widths, zorder=1))
    angle = torch.linspace(0, 2 * math.pi, 60)
    circle = rest[output] + scale * task.radius * torch.stack([angle.sin(), angle.cos()], 1)
    axes.plot(*points[:, output].T, color=ORANGE, linewidth=2.2, zorder=3)
    axes.plot(*circle.T, "--", color=INK, linewidth=1.1, label="target", zorder=4)
    axes.plot(*rest[system.unpinned.cpu() == 0].T, "s", color=INK, markersize=9, label="pinned")
    (masses,) = axes.plot([], [], "o", color="#666666", markersize=4)
    (driven,) = axes.plot([], [], "o", color=BLUE, markersize=10, label="driven")
    (circling,) = axes.plot([], [], "o", color=ORANGE, markersize=7, label="output", zorder=5)
    low, high, margin = rest.amin(0), rest.amax(0), 1.3 * scale * task.amplitude
    axes.set(
        xlim=(low[0] - margin, high[0] + margin), ylim=(low[1] - margin / 2, high[1] + margin / 2)
    )
    axes.set_aspect("equal")
    axes.set_axis_off()

    def move(frame: int) -> None:
        now = points[frame]
        springs.set_segments(list(torch.stack([now[source], now[target]], 1).numpy()))  # type: ignore[attr-defined]
        for marks, which in ((masses, now), (driven, now[[task.input]]), (circling, now[[output]])):
            marks.set_data(*which.T.numpy())

    return move
