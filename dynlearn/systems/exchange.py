"""The values on the edges of a graph from NetworkX or SciPy."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from dynlearn.errors import InputError
from dynlearn.systems.topologies import as_topology, is_networkx, is_sparse


def edge_values(graph: Any, name: str = "weight") -> Tensor:
    """Read the values on a graph's edges, to use as the initial values of a coupling.

    Args:
        graph: A NetworkX graph, or a SciPy sparse matrix, whose entries are the values.
        name: The attribute of a NetworkX graph's edges that holds the values.

    Returns:
        The values, in the order in which a system on that graph keeps its edges.
    """
    if is_sparse(graph):
        edges: Any = vars(as_topology(graph))["edges"].numpy()
        return torch.tensor(np.asarray(graph.tocsr()[edges[:, 1], edges[:, 0]], float).ravel())
    if not is_networkx(graph):
        raise InputError("Give a NetworkX graph or a sparse matrix; a dense one is its own values.")
    listed = list(graph.edges(data=name))
    listed += [] if graph.is_directed() else [each for each in listed if each[0] != each[1]]
    for a, b, value in listed:
        if not isinstance(value, int | float | np.number):
            raise InputError(f"The edge ({a!r}, {b!r}) has {name} = {value!r}; give it a number.")
    return torch.tensor([float(value) for *_, value in listed], dtype=torch.float64)
