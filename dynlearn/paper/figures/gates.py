"""A truth table: the output for each row of inputs, before and after."""

import torch

from dynlearn.paper.figures.stages import Stages
from dynlearn.plot.page import PageFigure
from dynlearn.plot.style import BLUE, INK, RED, SHADE
from dynlearn.tasks import TruthTable

_DASHES = ("-", "--", "-.", ":")


def draw(figure: PageFigure, stages: Stages, task: TruthTable) -> str:
    network, ends = stages.network, stages.ends()
    names = [" ".join(map(str, row)) for row in task.rows()]
    figure.set_figheight(max(3.1, 1.2 + 0.22 * len(names)))
    *panels, table = figure.subplots(1, len(ends) + 1)
    columns = []
    for axes, (title, system) in zip(panels, ends.items(), strict=True):
        run = network.run(task.trial(0), system)
        output = run.states[:, :, task.last_node()].cpu().double()
        columns.append(output[-1])
        axes.axvspan(0, task.settle, color=SHADE, zorder=0, label="not nudged")
        for level in task.levels:
            axes.axhline(level, color=INK, linewidth=0.6, label="false and true")
        for k, (name, bit) in enumerate(zip(names, task.table, strict=True)):
            label = f"{name} → {bit}" if len(names) <= len(_DASHES) else f"should be {bit}"
            style = _DASHES[k % len(_DASHES)]
            axes.plot(run.times, output[:, k], style, color=(BLUE, RED)[bit], label=label)
        axes.set(title=title, xlabel="time")
    panels[0].set_ylabel("output")
    if len(panels) > 1:
        panels[0].sharey(panels[1])
        panels[0].autoscale()
    cells = torch.stack([*columns, torch.tensor([task.levels[bit] for bit in task.table])], 1)
    low, high = sorted(task.levels)
    table.imshow(cells.numpy(), "coolwarm", vmin=low, vmax=high, aspect="auto", alpha=0.55)
    for row, values in enumerate(cells.tolist()):
        for column, value in enumerate(values):
            table.text(column, row, f"{value:.2f}", ha="center", va="center")
    table.set_xticks(range(len(ends) + 1), ["before", "after", "target"][-len(ends) - 1 :])
    table.set_yticks(range(len(names)), names)
    table.set(title=f"Output at t = {task.duration:g}", ylabel="inputs")
    table.spines[:].set_visible(False)
    table.tick_params(length=0)
    figure.legend_above(panels)
    return (
        "The output for each row of the truth table: red where it should be true "
        f"({task.levels[1]:g}), blue where false ({task.levels[0]:g})."
    )
