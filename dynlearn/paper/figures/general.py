"""For any task: its outputs against their targets."""

import itertools

from dynlearn.paper.figures.stages import Stages
from dynlearn.plot.page import PageFigure
from dynlearn.plot.runs import draw_run
from dynlearn.plot.style import plain
from dynlearn.tasks import Task, TimeSeries

_ROWS = 4


def draw(figure: PageFigure, stages: Stages, task: Task) -> str:
    network, ends = stages.network, stages.ends()
    trials = {name: t for name, t in task.trials("test").items() if t.target is not None}
    trials = trials or {"training": task.trial(0)}
    # One item of every trial comes before a second of any.
    items = (
        (n, k)
        for k in range(_ROWS)
        for n, trial in trials.items()
        if k < (1 if trial.steady else trial.batch)
    )
    rows = list(itertools.islice(items, _ROWS))
    names = [*task.targets] if isinstance(task, TimeSeries) else []  # its columns
    figure.set_figheight(1.0 + 1.9 * len(rows))
    grid = figure.subplots(len(rows), len(ends), sharey="row", squeeze=False)
    for column, (title, system) in zip(grid.T, ends.items(), strict=True):
        runs = {name: network.run(trials[name], system) for name in dict(rows)}
        for axes, (name, item) in zip(column, rows, strict=True):
            draw_run(axes, runs[name], trials[name], item, names=names)
            which = f", item {item}" if trials[name].batch > 1 and not trials[name].steady else ""
            label = axes.get_xlabel()
            axes.set(title=f"{title}: {plain(name[:30])}{which}", xlabel="")
        column[-1].set_xlabel(label)
    figure.legend_above(grid.flat)
    return "The outputs on the test trials, and their targets where these count."
