"""A system's values by edge and by node, for other programs."""

import operator
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

from torch import Tensor

from dynlearn._functional import call_with
from dynlearn.compiler.tracing.edges import Placement, coupling_candidates, couplings_in, placements
from dynlearn.errors import InputError
from dynlearn.systems import System
from dynlearn.systems.constraints import effective_name
from dynlearn.systems.imperfections import Quantised, imperfections_of
from dynlearn.systems.logarithms import as_stored
from dynlearn.systems.state import Layout


class Entry(NamedTuple):
    """One value: on the edge from `source` to `target`, of the node `target`, or of no one node.

    `channel` numbers the values that a parameter has in one place, if there are several.
    """

    parameter: str
    source: int | None
    target: int | None
    channel: int | None
    value: float
    reciprocal: bool | None


def set_value(system: System, name: str) -> Tensor:
    """Return the value that a device is set to, which `Quantised` rounds."""
    rounded: dict[str, Tensor] = {}
    for part in imperfections_of(system) or ():
        if isinstance(part, Quantised):
            rounded |= call_with(system, as_stored(system, rounded), part.distort, system)
    return rounded.get(name, operator.attrgetter(name)(system)).detach()


def entries(system: System, placed: dict[str, Placement]) -> Iterator[Entry]:
    """Yield the parameters, and the fixed values of the graph and the nodes. No edge is twice."""
    own = [*map(effective_name, coupling_candidates(system))]
    fixed = [
        n for n, p in placed.items() if not p.on_edges and n not in own and p.target.min() >= 0
    ]
    outside = [name for name in system._plain_tunables() if name.startswith("interface.")]
    for name in dict.fromkeys([*own, *fixed, *outside]):
        values = set_value(system, name).flatten().tolist()
        rows = [(-1, -1, False, True)] * len(values)
        if name in placed:
            rows = [*zip(*(part.tolist() for part in placed[name][:4]), strict=True)]
        listed = [(*row[:3], value) for row, value in zip(rows, values, strict=True) if row[3]]
        several, seen = len({row[:2] for row in listed}) < len(listed), Counter[Any]()
        for source, target, mutual, value in listed:
            ends = [None if node < 0 else node for node in (source, target)]
            channel = seen[source, target] if several else None
            seen[source, target] += 1
            yield Entry(name, ends[0], ends[1], channel, value, None if source < 0 else mutual)


def to_networkx(system: System) -> Any:
    """The system's graph for NetworkX, with its present parameters.

    The couplings become attributes of the edges, and the nodes' own values attributes of the nodes.
    Several values in one place are a list. The graph is undirected if every edge is reciprocal.
    """
    import networkx

    placed, labels = placements(system), Layout.of(system).node_names or range(system.nodes)
    couplings = {n: key for key, names in couplings_in(system, placed).items() for n in names}
    if not couplings and not hasattr(system, "graph"):
        raise InputError("No parameter of this system joins two nodes; read system.tunables().")
    rows = [row for row in entries(system, placed) if row.target is not None]
    directed = any(row.reciprocal is False and row.source != row.target for row in rows)
    made = networkx.DiGraph() if directed else networkx.Graph()
    made.add_nodes_from(labels)
    for name, source, target, channel, value, reciprocal in rows:
        assert target is not None
        places = [made.nodes[labels[target]]]
        if source is not None:
            ends = labels[source], labels[target]
            ways = {ends, ends[::-1]} if reciprocal and directed else {ends}
            made.add_edges_from(ways)
            places = [made.edges[way] for way in ways]
        for place in places:
            key = couplings.get(name, name)
            place[key] = value if channel is None else [*place.get(key, ()), value]
    return made
