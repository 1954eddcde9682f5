"""An output that passes through given points, and the wiring that makes it."""

from dynlearn.paper.figures.stages import Stages
from dynlearn.plot.page import PageFigure
from dynlearn.plot.runs import draw_run
from dynlearn.plot.style import BLUE, GREY, ORANGE
from dynlearn.plot.wiring import coupling_scale, draw_wiring
from dynlearn.signals import sample
from dynlearn.tasks import Waypoints


def draw(figure: PageFigure, stages: Stages, task: Waypoints) -> str:
    network, ends = stages.network, stages.ends()
    trial, (output,) = task.trial(0), task.outputs().values()
    figure.set_figheight(6.2)
    grid, scale = figure.add_gridspec(2, len(ends)), coupling_scale(ends.values())
    axes, graphs = figure.add_subplot(grid[0, :]), []
    for k, (title, system) in enumerate(ends.items()):
        run = network.run(trial, system)
        label = f"output {title.lower()}"
        if system is network.system:
            draw_run(axes, run, trial, names=[label])
        else:
            axes.plot(run.times, run.states[:, 0, output], color=GREY, linewidth=2.4, label=label)
        graphs.append(graph := figure.add_subplot(grid[1, k]))
        draw_wiring(graph, system, scale, {task.input: ("input", BLUE), output: ("output", ORANGE)})
        graph.set_title(title, loc="center")
    force = sample(task.signal, run.times)[:, 0, 0]
    peak = float(force.abs().max()) or 1.0
    axes.plot(run.times, force / peak, ":", color=BLUE, label=f"input force / {peak:.2g}")
    figure.colorbar(scale, ax=graphs, label="weight", shrink=0.8, format="{x:g}")
    figure.legend_above([axes])
    return (
        "Above, the output against the points that it should pass through. Below, the wiring: red "
        "edges excite, blue ones inhibit, and width is strength."
    )
