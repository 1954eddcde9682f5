"""Things that happen to a running system at a given time."""

import warnings

import numpy as np
import torch
from torch import Tensor

from dynlearn._functional import plain_attributes
from dynlearn.compiler.tracing.edges import (
    Placement,
    couplings_in,
    may_differ_from_zero,
    placements,
)
from dynlearn.errors import InputError, require_positive
from dynlearn.signals import Signal
from dynlearn.systems import System
from dynlearn.systems.constraints import effective_name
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
            or without a graph every parameter that is a factor on edges.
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
        return [*self._candidates(system)]

    def apply(self, system: System, random: np.random.Generator) -> None:
        chosen = self._candidates(system)
        if self.share is not None:
            edges = [numbers[numbers >= 0].unique() for numbers in chosen.values()]
            sizes = [*map(len, edges)]
            drawn = torch.from_numpy(random.permutation(sum(sizes)) < self._count(sum(sizes)))
            for name, own, part in zip(chosen, edges, drawn.split(sizes), strict=True):
                chosen[name] = chosen[name].where(torch.isin(chosen[name], own[part]), -1)
        for name, numbers in chosen.items():
            _remove(system, name, numbers >= 0)

    def _candidates(self, system: System) -> dict[str, Tensor]:
        """For each entry of each parameter: its edge's number if it may be cut, and else -1."""
        placed = placements(system)
        names = [plain_name(system, n) for n in self.parameters or _strengths(system, placed)]
        for name in names:
            system._tensor(name)
            if effective_name(name) != name:
                raise InputError(f"{name} is parametrized, so a Cut cannot make it zero; omit it.")
            if name not in placed:
                raise InputError(f"{name} is no part of the field, so it has no edges; omit it.")
        if not names:
            raise InputError(
                "No parameter of the system is a factor on edges, so a zero would cut none; name "
                "the Cut's parameters, or write an Event of your own."
            )
        if self.share is None:
            return self._listed(system, {name: placed[name] for name in names})
        found = {name: _remaining(system, name, placed[name]) for name in names}
        self._count(sum(len(numbers[numbers >= 0].unique()) for numbers in found.values()))
        return found

    def _count(self, edges: int) -> int:
        assert self.share is not None
        if not (count := round(self.share * edges)):
            raise InputError(f"A share of {self.share:g} of {edges} edges is none; cut more.")
        return count

    def _listed(self, system: System, placed: dict[str, Placement]) -> dict[str, Tensor]:
        found = {name: torch.full_like(each.source, -1) for name, each in placed.items()}
        for number, edge in enumerate(self.edges or ()):
            ends = [*map(Layout.of(system).node, edge)]
            marks = {name: each.between(*ends) for name, each in placed.items()}
            if not any(map(torch.any, marks.values())):
                raise InputError(
                    f"There is no edge from {edge[0]!r} to {edge[1]!r} in {', '.join(placed)} to "
                    "cut; dynlearn.to_networkx(system).edges lists them."
                )
            for name, own in marks.items():
                found[name][own] = number
        return found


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
    same = before.keys() == after.keys() and all(before[k].equal(after[k]) for k in after)
    if not warn or not same or isinstance(event, Cut):
        return
    if any(logarithm_of(system, name) for name in after):
        raise InputError(
            f"{what} has changed none of the system's tensors; a parameter that is learned as a "
            "logarithm must be assigned, as in system.leak = 2 * system.leak."
        )
    warnings.warn(f"{what} has changed none of the system's tensors.", stacklevel=1)


def _strengths(system: System, placed: dict[str, Placement]) -> list[str]:
    """Name what a Cut makes zero by default. In a neural network, that is its weight matrices."""
    if system._couplings or not (found := couplings_in(system, placed)):
        matrices = [name for name in system.couplings() if effective_name(name) in placed]
        return matrices[: 1 if system._couplings else None]
    stored = {effective_name(name): name for name, _ in system.named_parameters()}
    return [stored.get(n, n) for names in found.values() for n in names if placed[n].factor]


def _remaining(system: System, name: str, placement: Placement) -> Tensor:
    """Number the edges that are not fixed at zero. The entries of the others get -1."""
    present = may_differ_from_zero(system, name)
    if placement.on_edges:
        present &= placement.source >= 0
    return placement.edge_numbers().where(present, -1)


def _remove(system: System, name: str, marks: Tensor) -> None:
    value, constraint = system._tensor(name).data, system.constraints.make(name)
    cut = marks.view(value.shape).to(value.device)
    if constraint.partner is not None:
        cut |= constraint.opposite(cut)
    value.masked_fill_(cut, 0.0)
    if log := logarithm_of(system, name):
        log.sign.masked_fill_(cut, 0.0)
    if constraint.mask is None:
        constraint.restrict(~cut)
    else:  # in place, since an ensemble's member shares it with the others
        constraint.mask.masked_fill_(cut, False)
