"""A network with what it has learned."""

import operator
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dynlearn.errors import InputError, require_choice
from dynlearn.plot.arguments import before_and_after, is_trained, refuse
from dynlearn.plot.couplings import Couplings, coupling_names, edges_of, tunable_names, value_of
from dynlearn.plot.figures import figure_of, panel
from dynlearn.plot.matrix import draw_matrix, is_dense
from dynlearn.plot.placement import marks_of, points_of
from dynlearn.plot.style import plain
from dynlearn.plot.tunables import draw_tunables, require_alike
from dynlearn.plot.wiring import MOST_EDGES, colour_scale, draw_edges, draw_key, draw_nodes
from dynlearn.systems import Circuit, System
from dynlearn.trial import Trial

if TYPE_CHECKING:
    from dynlearn.training.trained import Trained


def network(
    system: "Trained | System",
    *,
    before: "System | int | None" = None,
    values: bool = False,
    parameter: str | None = None,
    trial: Trial | None = None,
    positions: Any = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw a network, with each edge coloured by what training did to it, or by its value.

    Red is an increase or a positive value, and blue the opposite; a wider edge is a larger one.
    An arrow leads from the node that acts to the node that feels it. A dense network of more than
    30 nodes is drawn as a matrix, and of any other only the 2,000 largest edges are.

    A system of your own needs no graph: each entry of a parameter is drawn between the nodes that
    it joins in `forward`. For a system without couplings, the picture is that of `parameters`.

    Args:
        system: A `Trained`, whose change since the start of training is drawn. Or a `System`,
            whose values are drawn unless you give `before`. A `Trained` of more than 20,000
            parameters keeps no snapshots, so it too shows its values.
        before: The system as it was, such as a `copy.deepcopy` made before training. For a
            `Trained` it may be one of its `snapshot_steps()`.
        values: Draw the present values and not the change.
        parameter: The name of what to draw; by default the first coupling that learns. A
            parameter with a value for each node, such as a leak, colours the nodes. A coupling
            with a third axis is summed over it.
        trial: A trial whose inputs and outputs are marked. A `Trained` has those of its task.
        positions: (x, y) for each node, as an array or as a dict by node. By default the nodes
            lie at the system's own positions, in its layers, spread out along its edges if it is
            sparse, or on a circle.
        ax: The matplotlib axes to draw into. By default a new figure is made.

    Returns:
        The figure.

    Raises:
        InputError: If `before` is a system of another form, or there is no such parameter.

    Examples:
        >>> dl.plot.network(trained)  # what changed
        >>> dl.plot.network(trained, values=True)  # what it is now
    """
    if values and before is not None:
        raise InputError("values=True draws no change; leave out either it or before.")
    if not isinstance(trial, Trial | None):
        refuse("trial", trial, "one Trial")
    earlier, now = before_and_after(system, before)
    earlier = None if values else earlier
    couplings = coupling_names(now)
    name = _chosen(now, couplings, parameter, earlier is not None)
    on_nodes = name is not None and _is_on_nodes(now, couplings, name)
    if not couplings or not (name in couplings or on_nodes):
        return draw_tunables(ax, earlier, now, [parameter] if parameter else tunable_names(now))
    assert name is not None
    if earlier is not None:
        require_alike(earlier, now, couplings.get(name, [name]))
    edges = edges_of(now) if on_nodes else edges_of(now, name, earlier)
    assert edges is not None
    shown = edges.values
    if on_nodes:
        shown = value_of(now, name) - (0 if earlier is None else value_of(earlier, name))
    points = points_of(now, edges, positions)
    if trial is None and is_trained(system):
        trial = getattr(system.task, "played", None) or system.example()  # a stream, or not
    marks, scale = marks_of(now, trial), colour_scale(shown, signed=earlier is not None)
    label = plain(name) if earlier is None else f"change in {plain(name)}"
    layered = isinstance(now, Circuit) and now.sizes
    if positions is None and not on_nodes and not layered and is_dense(now.nodes, edges):
        with panel(ax, 5.8, 4.8) as axes:
            draw_matrix(axes, now.nodes, edges, marks, scale, label)
        return figure_of(axes)
    with panel(ax, 5.6, 1.7 + 1.75 * float(np.ptp(points.imag))) as axes:
        draw_edges(axes, now, edges, points, None if on_nodes else scale)
        dots = draw_nodes(axes, now, points, marks, coloured=on_nodes)
        if on_nodes:
            dots.set_facecolor(scale.to_rgba(shown))  # type: ignore[arg-type]
        if not on_nodes and len(shown) > MOST_EDGES:
            label += f" (the largest {MOST_EDGES:,} of {len(shown):,} edges)"
        draw_key(axes, scale, label)
    return figure_of(axes)


def _chosen(
    system: System, couplings: Couplings, parameter: str | None, changes: bool
) -> str | None:
    """The tensor to draw. A change is of something that learns."""
    learning = tunable_names(system)
    if parameter is not None:
        fixed = (name for name, _ in system.named_buffers(recurse=False))
        known = [
            *couplings,
            *learning,
            *(name for name in fixed if _is_on_nodes(system, couplings, name)),
        ]
        require_choice("parameter", parameter, dict.fromkeys(known))
        return parameter
    learns = any(part in learning for parts in couplings.values() for part in parts)
    if changes and learning and not learns:
        return next((name for name in learning if _is_on_nodes(system, couplings, name)), None)
    return next(iter(couplings), None)


def _is_on_nodes(system: System, couplings: Couplings, name: str) -> bool:
    if name in couplings:  # a ring has as many edges as nodes
        return False
    return operator.attrgetter(name)(system).shape == (system.nodes,)
