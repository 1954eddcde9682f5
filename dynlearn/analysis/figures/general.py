"""For any task: its outputs against their targets."""

import itertools

from dynlearn.analysis.figures.drawing import Course, Drawing, canvas, legend_above, plain
from dynlearn.training.pictures import draw_against_target

_ROWS = 4


def draw(course: Course) -> Drawing:
    network, ends = course.network, course.ends()
    trials = {name: t for name, t in network.task.trials("test").items() if t.target is not None}
    trials = trials or {"training": network.task.trial(0)}
    # One item of every trial comes before a second of any.
    items = ((n, k) for k in range(_ROWS) for n, trial in trials.items() if k < trial.batch)
    rows = list(itertools.islice(items, _ROWS))
    figure = canvas(1.0 + 1.9 * len(rows))
    grid = figure.subplots(len(rows), len(ends), sharey="row", squeeze=False)
    for column, (title, system) in zip(grid.T, ends.items(), strict=True):
        runs = {name: network.run(trials[name], system) for name in dict(rows)}
        for axes, (name, item) in zip(column, rows, strict=True):
            draw_against_target(axes, trials[name], runs[name], item)
            which = f", item {item}" if trials[name].batch > 1 else ""
            axes.set_title(f"{title}: {plain(name)[:30]}{which}")
        column[-1].set_xlabel("time")
    legend_above(figure, grid.flat)
    return Drawing(figure, "The outputs on the test trials, and their targets where these count.")
