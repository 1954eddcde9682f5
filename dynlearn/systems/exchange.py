"""Graphs and their values, to and from NetworkX and SciPy."""

import operator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dynlearn.errors import InputError
from dynlearn.systems.constraints import effective_name
from dynlearn.systems.state import Layout
from dynlearn.systems.system import System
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


def to_networkx(system: System) -> Any:
    """The system's graph for NetworkX, with its present parameters.

    The couplings become attributes of the edges, and the other values attributes of the nodes. The
    graph is undirected if the topology is reciprocal.
    """
    import networkx

    if not hasattr(system, "graph"):
        raise InputError("This system has no graph; build it with populate, from a topology.")
    graph, labels = system.graph, Layout.of(system).node_names or range(system.nodes)
    made = networkx.Graph() if graph.reciprocal else networkx.DiGraph()
    made.add_nodes_from(labels)
    source, target, place = graph.edges()
    ends = [(labels[a], labels[b]) for a, b in zip(source.tolist(), target.tolist(), strict=True)]
    made.add_edges_from(ends)
    couplings = [*map(effective_name, system.couplings())]
    for name in couplings:
        values = operator.attrgetter(name)(system).detach().flatten(0, len(graph.shape) - 1)
        networkx.set_edge_attributes(
            made, dict(zip(ends, values[place].tolist(), strict=True)), name
        )
    for name in {effective_name(name) for name in system.state_dict()} - {*couplings}:
        value = getattr(system, name, None) if "/" not in name else None
        if isinstance(value, Tensor) and value.shape[:1] == (system.nodes,):
            networkx.set_node_attributes(made, dict(zip(labels, value.tolist(), strict=True)), name)
    return made
