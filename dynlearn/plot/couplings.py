"""A system's couplings as a list of edges, however it stores them."""

import operator
from dataclasses import dataclass, replace

import numpy as np

from dynlearn.compiler.tracing.edges import Placement, couplings_in, placements
from dynlearn.plot.style import numbers
from dynlearn.systems import System
from dynlearn.systems.constraints import effective_name

Couplings = dict[str, list[str]]  # each with the names of its tensors


@dataclass(frozen=True)
class Edges:
    """One coupling: the edges from `source` to `target`, and the value on each."""

    name: str
    source: np.ndarray
    target: np.ndarray
    values: np.ndarray
    directed: bool

    def where(self, kept: np.ndarray) -> "Edges":
        ends = {"source": self.source[kept], "target": self.target[kept]}
        return replace(self, values=self.values[kept], **ends)


def value_of(system: System, name: str) -> np.ndarray:
    """A tensor by its plain name: the value itself, also if its logarithm is what learns."""
    return numbers(operator.attrgetter(name)(system))


def tunable_names(system: System) -> list[str]:
    return [*map(effective_name, system.tunables())]


def coupling_names(system: System) -> Couplings:
    """The couplings that can be drawn on edges, with those that learn first."""
    return _couplings(system, placements(system))


def edges_of(system: System, name: str | None = None, before: System | None = None) -> Edges | None:
    """The coupling `name`, by default the first; with `before`, its change. None without any.

    Several values on one edge, such as one for each inhibitor, are summed.
    """
    couplings = _couplings(system, placed := placements(system))
    if (name := name or next(iter(couplings), None)) is None:
        return None
    parts = couplings[name]
    source, target, mutual, listed = (
        np.concatenate([np.asarray(placed[part][k]) for part in parts]) for k in range(4)
    )
    both = [system] if before is None else [system, before]
    values = [np.concatenate([value_of(each, part).ravel() for part in parts]) for each in both]
    listed &= source >= 0
    declared, ends = name in system._couplings.split(), np.stack([source, target])
    if not declared:  # what is zero throughout is no edge
        listed &= np.any(values, 0)
    if directed := not (mutual | (source == target))[listed].all():
        back = listed & mutual & (source != target)
        ends, listed = np.hstack([ends, ends[::-1]]), np.concatenate([listed, back])
        values = [np.tile(each, 2) for each in values]
    else:
        ends.sort(0)
    keys, edge = np.unique((system.nodes * ends[1] + ends[0])[listed], return_inverse=True)
    target, source = np.divmod(keys, system.nodes)
    sums = np.array([np.bincount(edge, each[listed], len(keys)) for each in values])
    edges = Edges(name, source, target, sums[0] - sums[1:].sum(0), directed)
    turned = np.argsort(opposite := system.nodes * source + target)
    if not declared and (opposite[turned] == keys).all() and (sums[:, turned] == sums).all():
        return replace(edges, directed=False).where(source <= target)  # a symmetric matrix
    return edges


def _couplings(system: System, placed: dict[str, Placement]) -> Couplings:
    """Leave out single numbers, since a picture of one edge says less than one of all values."""
    found, learning = couplings_in(system, placed), tunable_names(system)
    drawn = [n for n, parts in found.items() if operator.attrgetter(parts[0])(system).ndim]
    return {n: found[n] for n in sorted(drawn, key=lambda name: found[name][0] not in learning)}
