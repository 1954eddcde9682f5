"""The cascaded tanks: the measured test record against the model, before and after."""

from dynlearn.paper.figures.stages import Stages
from dynlearn.plot.page import PageFigure
from dynlearn.plot.runs import draw_run
from dynlearn.plot.style import BLUE
from dynlearn.signals import sample
from dynlearn.tasks import CascadedTanksDataModule


def draw(figure: PageFigure, stages: Stages, task: CascadedTanksDataModule) -> str:
    ends, (name,) = stages.ends(), stages.tested
    figure.set_figheight(2.0 + 1.9 * len(ends))
    ratios = [0.55] + [1] * len(ends)
    pump, *levels = figure.subplots(len(ratios), sharex=True, height_ratios=ratios)
    for axes, (title, system) in zip(levels, ends.items(), strict=True):
        trial, run = stages.run(name, system)
        draw_run(axes, run, trial, names=["model"])
        next(line for line in axes.lines if line.get_label() == "target").set_label("measured")
        axes.set(title=f"{title}: the lower tank", xlabel="", ylabel="level (V)")
        error = task.score(system, lambda _, run=run: run, "test")["rmse"]  # type: ignore[misc]
        axes.set_title(f"RMS error {error:.3g} V", loc="right", color="#555555")
    levels[-1].set_xlabel("time (s)")
    pump.plot(run.times, sample(trial.inputs[0].signal, run.times)[:, 0, 0], color=BLUE)
    pump.set(title="Cascaded tanks, on the test record: the input", ylabel="pump (V)")
    figure.align_ylabels()
    figure.legend_above(levels)
    return (
        "The test record, which training never saw: the pump's voltage, and the lower tank's level "
        "in the sensor's volts. The model is given only the pump and the first level. The error "
        "leaves out the first 50 samples, as the benchmark does."
    )
