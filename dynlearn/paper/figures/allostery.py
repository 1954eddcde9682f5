"""A response from far away: the couplings and the motion, before and after."""

from dynlearn.paper.figures.stages import Stages
from dynlearn.paper.figures.tracking import draw_response
from dynlearn.plot.page import PageFigure
from dynlearn.plot.style import BLUE, ORANGE
from dynlearn.plot.wiring import coupling_scale, draw_wiring
from dynlearn.tasks import Allostery


def draw(figure: PageFigure, stages: Stages, task: Allostery) -> str:
    scale = coupling_scale((ends := stages.ends()).values())
    marks = dict(zip(task.ends(), [("input", BLUE), ("output", ORANGE)], strict=True))
    figure.set_figheight(5.8)
    graphs, responses = figure.subplots(2, len(ends), height_ratios=[3, 2], squeeze=False)
    for above, below, (title, system) in zip(graphs, responses, ends.items(), strict=True):
        draw_wiring(above, system, scale, marks)
        above.set_title(title, loc="center")
        draw_response(below, "Response", task, *stages.run("training", system), system)
        below.set_xlabel("time")
    responses[0].set_ylabel("x")
    figure.colorbar(scale, ax=graphs, label="coupling", shrink=0.8)
    figure.legend_above(responses)
    return (
        "Above, the couplings; on a directed graph each edge has its own arrow. Below, every "
        "node's response. An error is the RMS error over the target's RMS."
    )
