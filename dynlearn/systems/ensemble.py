"""Many systems of one form, trained at once."""

from collections.abc import Iterator, Sequence
from contextvars import ContextVar

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import type_before_parametrizations

from dynlearn._calls import Calls, same_random_state
from dynlearn._functional import copied, plain_attributes, tensors_of
from dynlearn._limits import MAX_MEMBERS, require_at_most, require_memory
from dynlearn.errors import InputError
from dynlearn.systems.imperfections import physical_field
from dynlearn.systems.state import Layout
from dynlearn.systems.system import System, reference_tensor, require_system

# While a member is being run: the size of its ensemble.
ENSEMBLE_SIZE = ContextVar[int | None]("ensemble_size", default=None)
_MODULE_BYTES = 13_000  # the Python objects of a small system


class Ensemble(nn.Module):
    """Many systems of one form, which are run and trained at once.

    It holds copies of the systems, its members, with every parameter and buffer stacked along a new
    first axis. `ensemble[i]` is an ordinary `System` that shares the ensemble's memory. `len` and
    iteration work too.

    A supervisor is run on each member. Each gets its own copy of the supervisor's memory, and its
    own `eta` if that is a list with a value for each.

    Args:
        systems: They may differ in the values of any tensor, edge lists and masks included, but not
            in shapes or in plain attributes.
    """

    def __init__(self, systems: Sequence[System]) -> None:
        super().__init__()
        require_at_most("members", len(systems), MAX_MEMBERS, "split them over a sweep")
        if not systems or not all(isinstance(system, System) for system in systems):
            raise InputError("An ensemble is made from a list of one or more dynlearn.Systems.")
        # Each member is copied, and then stacked.
        size = 2 * sum(each.nbytes for each in _tensors(systems[0])) + _MODULE_BYTES
        require_memory(f"An ensemble of {len(systems):,}", size * len(systems), "use fewer members")
        form = _form(systems[0])
        if any(_form(system) != form for system in systems[1:]):
            raise InputError(
                "An ensemble needs systems that differ only in the values of their "
                "parameters and buffers; train systems of different forms apart, or in a sweep."
            )
        self._members = [copied(system) for system in systems]
        # Members whose results nobody will read, and which a solver may therefore skip.
        self.stopped_members: tuple[int, ...] = ()
        self.stacked = copied(systems[0])
        for stacked, *parts in zip(*map(_tensors, (self.stacked, *systems)), strict=True):
            stacked.data = torch.stack(parts).detach()

    def __len__(self) -> int:
        return len(self._members)

    def __iter__(self) -> Iterator[System]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: int) -> System:
        member, wholes = self._members[index], _tensors(self.stacked)
        parts = _tensors(member)
        if parts and parts[0].device != wholes[0].device:  # `to` reaches only the stacked module
            parts = _tensors(member.to(wholes[0].device))
        for part, stacked in zip(parts, wholes, strict=True):
            part.data, part.requires_grad = stacked.data[index], stacked.requires_grad
        return member

    def tunables(self) -> dict[str, Tensor]:
        """The tunable tensors by name, each with the members along its first axis."""
        return self.stacked.tunables()


def unstack(system: System | Ensemble) -> tuple[System, int | None]:
    """The module that holds the tensors, and how many members they hold (None for just one)."""
    if isinstance(system, Ensemble):
        return system.stacked, len(system)
    require_system(system)
    return system, None


def members_of(system: System | Ensemble) -> list[System]:
    return list(system) if isinstance(system, Ensemble) else [system]


def _tensors(system: System) -> list[Tensor]:
    return [*system.parameters(), *system.buffers()]


def _form(system: System) -> object:
    shapes = tuple((t.shape, t.dtype, t.requires_grad) for t in _tensors(system))
    x = reference_tensor(system).new_ones(1, Layout.of(system).width)
    try:
        # With autograd on, so that what a field caches here is known as the original's.
        with torch.enable_grad(), same_random_state():
            calls = Calls(physical_field, (system, x.new_ones(()), x), tensors_of(system)).key
    except Exception:  # it is reported when the ensemble is first run, at a state of the trial's
        calls = None
    kinds = [type_before_parametrizations(part) for part in system.modules()]
    return kinds, plain_attributes(system), shapes, calls
