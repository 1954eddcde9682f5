"""A run against time: its outputs beside their targets, or its states."""

import math
import operator
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dynlearn.costs import CrossEntropy
from dynlearn.errors import InputError
from dynlearn.learning.phases import FrequencyError, RelativePhaseError
from dynlearn.learning.simulate import Run
from dynlearn.plot.arguments import layout_of, run_and_trial
from dynlearn.plot.figures import figure_of, legend, panel
from dynlearn.plot.outputs import draw_outputs
from dynlearn.plot.rest import draw_batch, draw_item
from dynlearn.plot.style import BLUE, COLOURS, MANY, ORANGE, node_label, numbers, plain
from dynlearn.signals import sample
from dynlearn.systems.state import Layout
from dynlearn.trial import Target, Trial

if TYPE_CHECKING:
    from dynlearn.training.trained import Trained

_LINES = (ORANGE, BLUE, *COLOURS[2:])  # an output is orange, as on the network
_READINGS = {RelativePhaseError: "relative phase", FrequencyError: "frequency"}


def run(
    run: "Run | Trained",
    trial: Trial | None = None,
    *,
    item: int = 0,
    nodes: int | str | Sequence[int | str] | None = None,
    variable: str | None = None,
    log_time: bool | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw a run's outputs against their targets, or without a target its states.

    Outputs are solid lines. A target is dashed, or is dots if it is set at instants. It is left
    out where it has a gap, and time in which nothing is scored is shaded. With a cost such as
    `Readout`, the lines are what that cost reads; with `CrossEntropy` they are probabilities.

    A steady state is drawn as dots. Of a batch with a target, every item's outputs are drawn
    against their targets, unless you name `nodes`.

    Args:
        run: What `simulate` returned. Or a `Trained`, which then plays `trial`, or without one
            the first test trial of its task.
        trial: The trial that was run. Without it, or if it has no target, the states are drawn.
        item: Which item of the batch to draw.
        nodes: Draw these nodes, by number or by name, whether or not they are outputs. By default
            the target's nodes, or all. Of more than 100 lines, an even selection is drawn.
        variable: Draw this variable of the nodes. By default the target's, or else the first.
        log_time: Whether time has a logarithmic axis. By default it has if the solver's steps
            grow by a factor of 1,000 or more, as they can with `first_dt`.
        ax: The matplotlib axes to draw into. By default a new figure is made.

    Returns:
        The figure.

    Raises:
        InputError: If the run is an ensemble's, or is not of this trial.

    Examples:
        >>> dl.plot.run(dl.simulate(system, trial, solver), trial)
    """
    result, trial = run_and_trial(run, trial, item, "plot.run(run, trial)")
    with panel(ax, 7.5, 3.2) as axes:
        draw_run(axes, result, trial, item, nodes, variable, log_time)
        if (batch := result.states.shape[1]) > 1 and axes.get_xlabel() != "target":
            axes.set_title(f"Item {item} of a batch of {batch}", loc="left", fontsize="medium")
        legend(axes, beside=ax is None)
    return figure_of(axes)


def draw_run(
    axes: Axes,
    run: Run,
    trial: Trial | None,
    item: int = 0,
    nodes: Any = None,
    variable: str | None = None,
    log_time: bool | None = None,
    names: Sequence[str] = (),
) -> None:
    """Draw as `run` does, without checks or a legend. `names` replace the outputs' labels."""
    layout, target = layout_of(run), None if trial is None else trial.target
    outputs = [] if target is None else places_of(layout, target, item)
    places = _chosen(layout, outputs, nodes, variable)
    used, scored = {layout.names[place // layout.nodes] for place in places}, dict[int, str]()
    quantity = ", ".join(plain(name) for name in layout.names if name in used)
    if target is not None:
        if run.readings is not None:  # they mix the nodes, whose states are drawn only on request
            scored, quantity = _readings(layout, target, item, run.readings.shape[-1])
            places = [] if nodes is None and variable is None else places
        else:
            scored = {k: _label(layout, p) for k, p in enumerate(outputs) if p in places}
            places = [place for place in places if place not in outputs]
        scored = {k: plain(names[k]) if names else scored[k] for k in _some([*scored])}
    if len(run.times) == 1:
        if trial is not None and scored and trial.batch > 1 and nodes is None:
            return draw_batch(
                axes, run, trial, scored, _LINES if len(scored) <= len(_LINES) else [ORANGE]
            )
        return draw_item(
            axes, run, trial, item, scored, {p: _label(layout, p) for p in _some(places)}
        )
    if trial is not None and target is not None and scored:
        if len(scored) > len(COLOURS):
            scored = dict.fromkeys(scored, "outputs")
        colours = _LINES if len(scored) <= len(_LINES) else [ORANGE]
        draw_outputs(axes, run, trial, item, scored, colours)
        quantity = "probability" if isinstance(target.cost, CrossEntropy) else quantity
    _draw_states(axes, run, item, _some(places), len(scored))
    axes.set(xlabel="time", ylabel=quantity)
    if is_graded(run) and _asks_early(run, trial) if log_time is None else log_time:
        axes.set_xscale("log", nonpositive="mask")
        axes.set_xlim(float(run.times[run.times > 0][0]), float(run.times[-1]))


def is_graded(run: Run) -> bool:
    """Whether the steps start small and grow, so that the early run is lost on a linear axis."""
    steps = np.diff(np.unique(numbers(run.times)))
    return len(steps) > 2 and steps[0] < steps[1] < steps[2] and steps.max() > 999 * steps[0]


def _asks_early(run: Run, trial: Trial | None) -> bool:
    """Whether the target moves in the first hundredth of the run; with none, the state may."""
    if trial is None or trial.target is None:
        return True
    wanted = numbers(sample(trial.target.signal, run.times.cpu()))
    early = wanted[numbers(run.times) <= trial.duration / 100]
    return bool((np.ptp(early, axis=0) > 0.3 * np.ptp(wanted, axis=0)).any())


def places_of(layout: Layout, port: Any, item: int) -> list[int]:
    """The coordinates of an input or a target, for one item of the batch."""
    places = layout.places(port)
    return places[item % len(places)].tolist()


def _chosen(layout: Layout, outputs: list[int], nodes: Any, variable: str | None) -> list[int]:
    """The coordinates to draw. Unless a variable is named, an output node shows its target's."""
    if nodes is None:
        nodes = dict.fromkeys(place % layout.nodes for place in outputs) or range(layout.nodes)
    try:
        given = [nodes] if isinstance(nodes, str) or not np.iterable(nodes) else nodes
        given = [node if isinstance(node, str) else operator.index(node) for node in given]
    except TypeError:
        given = []
    if not given:
        raise InputError(f"nodes is {nodes!r}; give one or more whole numbers or names.")
    plain_places = places_of(layout, Target(given, 0.0, variable=variable), 0)
    own: dict[int, list[int]] = {}
    for place in outputs if variable is None else ():
        own.setdefault(place % layout.nodes, []).append(place)
    return [each for place in plain_places for each in own.get(place, [place])]


def _some(columns: list[int]) -> list[int]:
    return columns[:: max(1, math.ceil(len(columns) / MANY))]


def _label(layout: Layout, place: int) -> str:
    index, node = divmod(place, layout.nodes)
    name = node_label(layout, node)
    name = name if layout.node_names and type(layout.node_names[node]) is str else f"node {name}"
    return name if len(layout.present) == 1 > index else f"{name}: {plain(layout.names[index])}"


def _readings(layout: Layout, target: Target, item: int, count: int) -> tuple[dict[int, str], str]:
    """A label for each channel that the cost reads, and what kind of quantity they are."""
    for kind, quantity in _READINGS.items():
        if isinstance(target.cost, kind):
            places = places_of(layout, target, item)[:count]
            return dict(enumerate(_label(layout, p).rsplit(": ", 1)[0] for p in places)), quantity
    return {k: f"readout {k}" if count > 1 else "readout" for k in range(count)}, "readout"


def _draw_states(axes: Axes, run: Run, item: int, places: list[int], first_colour: int) -> None:
    times, layout, few = numbers(run.times), layout_of(run), len(places) <= len(COLOURS)
    colours = _LINES if first_colour else COLOURS
    for k, place in enumerate(places, first_colour):
        look: dict[str, Any] = {"color": BLUE, "linewidth": 0.7, "alpha": 0.5, "label": "nodes"}
        if few:
            look = {"color": colours[k % len(colours)], "label": _label(layout, place)}
        axes.plot(times, numbers(run.states[:, item, place]), **look)
