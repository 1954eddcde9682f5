"""Learning while running: the error against time, beside the frozen twin's."""

from dynlearn.paper.figures.stages import Stages
from dynlearn.plot.curves import draw_streams
from dynlearn.plot.page import PageFigure
from dynlearn.plot.style import plain
from dynlearn.tasks import Streaming


def draw(figure: PageFigure, stages: Stages, task: Streaming) -> str:
    own = type(stages.network.learner.supervisor).__name__.removesuffix("Supervisor").lower()
    networks = {own: stages.network, **stages.controls}
    figure.set_figheight(3.2)
    panels = figure.subplots(1, len(networks), sharex=True, sharey=True, squeeze=False)[0]
    for axes, (name, network) in zip(panels, networks.items(), strict=True):
        axes.set(title=plain(name), xlabel="time")
        if network is None:
            axes.text(0.5, 0.5, "diverged", ha="center", transform=axes.transAxes)
            continue
        draw_streams(axes, {"": network})
        axes.set_ylabel("")
        failed = network.member in network.learner.failed
        result = "diverged" if failed else f"error {network.score()['error']:.2g}"
        axes.set_title(result, loc="right", color="#555555")
    panels[0].set_ylabel("error")
    figure.legend_above(panels)
    return (
        "The error before the system learns from it, pooled over neighbouring stretches: the RMS "
        "error over the target's RMS. The frozen twin is a copy that has stopped learning."
    )
