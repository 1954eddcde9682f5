"""Things that happen to a running system at a given time."""

import math
import warnings
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from dynlearn._functional import plain_attributes
from dynlearn.errors import InputError, require_positive
from dynlearn.signals import Signal
from dynlearn.systems import System
from dynlearn.systems.constraints import effective_name
from dynlearn.systems.graphs import Graph
from dynlearn.systems.logarithms import logarithm_of, plain_name
from dynlearn.systems.state import Layout
from dynlearn.trial import Target


class Event:
    """The base of the things that happen to a running system. A subclass overrides what it needs.

    Args:
        time: When it happens. The nearest point of the time grid is taken.
    """

    def __init__(self, time: float) -> None:
        require_positive("An event's time", time, or_zero=True)
        self.time = time

    def apply(self, system: System, random: np.random.Generator) -> None:
        """Change the system's tensors in place. The frozen twin follows, with the same draws."""

    def retarget(self, target: Target) -> Target:
        """Return the target from now on, given the one so far."""
        return target


class NewTarget(Event):
    """The outputs are to follow another signal.

    Args:
        time: From when.
        signal: The new target. Its time is the run's, and does not start again.
    """

    def __init__(self, time: float, signal: Signal | float | list[float]) -> None:
        super().__init__(time)
        self.signal = signal

    def retarget(self, target: Target) -> Target:
        from_gaps = target.weight is getattr(target.signal, "known", None)
        return Target(
            target.names or target.nodes,
            self.signal,
            cost=target.cost,
            weight=None if from_gaps else target.weight,
            variable=target.variable,
        )


class Cut(Event):
    """Some edges become zero, and learn no more. A reciprocal edge loses both directions.

    Args:
        time: When.
        share: The share of the remaining edges to cut, chosen at random.
        edges: In place of a share: the edges to cut, each as [source, target].
        parameters: The tensors that hold the edges. By default the strength on the system's graph,
            or without a graph all its couplings.
    """

    def __init__(
        self,
        time: float,
        share: float | None = None,
        edges: list[list[int | str]] | None = None,
        parameters: list[str] | None = None,
    ) -> None:
        super().__init__(time)
        if (share is None) == (not edges):
            raise InputError("A Cut takes a share of the edges or a list of them; give one.")
        if share is not None and not 0 < share <= 1:
            raise InputError(f"The share of a Cut is {share}; give one above 0, up to 1.")
        if not all(isinstance(edge, list | tuple) and len(edge) == 2 for edge in edges or ()):
            raise InputError(f"The edges of a Cut are {edges}; give each as [source, target].")
        self.share, self.edges = share, edges
        self.parameters = [parameters] if isinstance(parameters, str) else parameters

    def names(self, system: System) -> list[str]:
        """The parameters that it cuts. It refuses a system in which it could not."""
        default = system.couplings()[: 1 if _graph(system) else None]
        if not (names := [plain_name(system, name) for name in self.parameters or default]):
            raise InputError("The system has no couplings to cut; name the Cut's parameters.")
        for name in names:
            if effective_name(name) != name:
                raise InputError(f"{name} is parametrized, so a Cut cannot make it zero; omit it.")
            self._listed(system, name)
        if self.share is not None:
            self._count(sum(len(_remaining(system, name)) for name in names))
        return names

    def apply(self, system: System, random: np.random.Generator) -> None:
        names = self.names(system)
        chosen = [self._listed(system, name) for name in names]
        if self.share is not None:
            chosen = [_remaining(system, name) for name in names]
            sizes = [*map(len, chosen)]
            drawn = torch.from_numpy(random.permutation(sum(sizes)) < self._count(sum(sizes)))
            chosen = [own[part] for own, part in zip(chosen, drawn.split(sizes), strict=True)]
        for name, places in zip(names, chosen, strict=True):
            _remove(system, name, places)

    def _count(self, edges: int) -> int:
        assert self.share is not None
        if not (count := round(self.share * edges)):
            raise InputError(f"A share of {self.share:g} of {edges} edges is none; cut more.")
        return count

    def _listed(self, system: System, name: str) -> Tensor:
        """The places of the edges that are named."""
        shape, graph, places = _shape(system, name), _graph(system), []
        for edge in self.edges or ():
            a, b = map(Layout.of(system).node, edge)
            if graph and shape == graph.shape:
                source, target, place = graph.edges()
                found = place[(source == a) & (target == b)].tolist()
            elif shape == (system.nodes, system.nodes):
                found = [b * system.nodes + a] * (0 <= min(a, b) <= max(a, b) < system.nodes)
            else:
                raise InputError(f"{name} is no matrix over the nodes; give the Cut a share.")
            if not found:
                raise InputError(f"There is no edge from {edge[0]!r} to {edge[1]!r} to cut.")
            places += found
        return torch.tensor(places, dtype=torch.long)


def apply_checked(event: Event, system: System, random: np.random.Generator, warn: bool) -> None:
    """Only a change to the system's tensors can be taken back, and kept in a checkpoint."""
    if type(event).apply is Event.apply:
        return
    form = plain_attributes(system), [*system.tunables()]
    before = {name: value.clone() for name, value in system.state_dict().items()}
    with torch.no_grad():
        event.apply(system, random)
    what, after = f"The {type(event).__name__} at t = {event.time:g}", system.state_dict()
    if form != (plain_attributes(system), [*system.tunables()]):
        raise InputError(
            f"{what} changes a plain attribute, or what is tunable, and no checkpoint would keep "
            "that; let it change a parameter or a buffer in place."
        )
    if warn and before.keys() == after.keys() and all(before[k].equal(after[k]) for k in after):
        warnings.warn(
            f"{what} has changed none of the system's tensors. Change them in place; a parameter "
            "that is learned as a logarithm must be assigned, as in system.leak = 2 * system.leak.",
            stacklevel=1,
        )


def _graph(system: System) -> Graph | None:
    return graph if isinstance(graph := getattr(system, "graph", None), Graph) else None


def _shape(system: System, name: str) -> tuple[int, ...]:
    """The axes that number the edges. Any further ones are channels of one edge."""
    shape, graph = tuple(system._tensor(name).shape), _graph(system)
    return graph.shape if graph and shape[: len(graph.shape)] == graph.shape else shape


def _remaining(system: System, name: str) -> Tensor:
    """The places of the edges that are not fixed at zero; of a reciprocal pair, the first."""
    value, constraint = system._tensor(name).detach(), system.constraints.get(name)
    present = (log.sign if (log := logarithm_of(system, name)) else value) != 0
    present |= True if constraint is None or constraint.mask is None else constraint.mask
    if constraint is not None and constraint.partner is not None:
        order = torch.arange(value.numel(), device=value.device)
        present &= (order <= constraint.partner).view(value.shape)
    return present.reshape(math.prod(_shape(system, name)), -1).any(1).nonzero().flatten().cpu()


def _remove(system: System, name: str, places: Sequence[int] | Tensor) -> None:
    value, constraint = system._tensor(name).data, system.constraints.make(name)
    cut = torch.zeros(value.shape, dtype=torch.bool, device=value.device)
    cut.view(math.prod(_shape(system, name)), -1)[places] = True
    if constraint.partner is not None:
        cut |= constraint.opposite(cut)
    value.masked_fill_(cut, 0.0)
    if log := logarithm_of(system, name):
        log.sign.masked_fill_(cut, 0.0)
    if constraint.mask is None:
        constraint.restrict(~cut)
    else:  # in place, since an ensemble's member shares it with the others
        constraint.mask.masked_fill_(cut, False)
