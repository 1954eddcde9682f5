"""A coupling as a matrix, for a network so dense that its edges would be a blot."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable

from dynlearn.plot.couplings import Edges
from dynlearn.plot.figures import legend_in_a_row
from dynlearn.plot.placement import INPUT, OUTPUT, Marks


def is_dense(nodes: int, edges: Edges) -> bool:
    """A network is dense with over 30 nodes, and over a third of all possible edges."""
    return nodes > 30 and 3 * len(edges.values) * (1 if edges.directed else 2) > nodes**2


def draw_matrix(
    axes: Axes, nodes: int, edges: Edges, marks: Marks, scale: ScalarMappable, label: str
) -> None:
    """Draw the effect of node b on node a at [a, b]. Inputs mark columns, and outputs rows."""
    matrix = np.full((nodes, nodes), np.nan)
    matrix[edges.target, edges.source] = edges.values
    if not edges.directed:
        matrix[edges.source, edges.target] = edges.values
    axes.imshow(matrix, origin="upper", interpolation="nearest").set(
        cmap=scale.cmap, norm=scale.norm
    )
    for role, marker in ((INPUT, "v"), (OUTPUT, "<")):
        if own := [node for node in marks if marks[node] == role]:
            at = (own, [-0.5] * len(own)) if role == INPUT else ([nodes - 0.5] * len(own), own)
            axes.plot(*at, marker, color=role[1], mec="white", ms=9, label=role[0], clip_on=False)
    axes.set(xlabel="from node", ylabel="to node")
    axes.grid(False)
    axes.figure.colorbar(scale, axes.inset_axes((1.05, 0, 0.04, 1)), format="{x:g}", label=label)
    legend_in_a_row(axes, above=True)
