"""Undoing the changes to a system: those of a trial run, or of a load that failed."""

import contextlib
import copy
from collections.abc import Iterator

import torch

from dynlearn.learning.supervisor import Supervisor
from dynlearn.systems import System


class Snapshot:
    """A record of a system, a supervisor's memory and torch's random state, to put back in place.

    It covers the system's form too, such as its constraints, its precision or a new readout. A copy
    of the system would not do, since a trial may read the system's own parameters by a closure.
    """

    def __init__(self, system: System, supervisor: Supervisor | None = None) -> None:
        self._modules = [(module, type(module), dict(vars(module))) for module in system.modules()]
        # A module keeps its parameters, buffers and children in dicts, which change in place.
        held = (value for _, _, attributes in self._modules for value in attributes.values())
        self._containers = [(each, each.copy()) for each in held if isinstance(each, dict | set)]
        tensors = (*system.parameters(), *system.buffers())
        self._tensors = [(w, w.data, w.detach().clone(), w.requires_grad) for w in tensors]
        self._supervisor = supervisor
        self._memory = {} if supervisor is None else copy.deepcopy(supervisor.state_dict())
        self._random_state = torch.get_rng_state()

    def restore(self) -> None:
        for module, kind, attributes in self._modules:
            module.__class__, module.__dict__ = kind, dict(attributes)
        for container, contents in self._containers:
            container.clear()
            container.update(contents)
        for w, storage, value, learns in self._tensors:
            w.data, w.grad, w.requires_grad = storage.copy_(value), None, learns
        if self._supervisor is not None:
            self._supervisor.load_state_dict(copy.deepcopy(self._memory))
        torch.set_rng_state(self._random_state)


@contextlib.contextmanager
def unchanged(system: System, supervisor: Supervisor | None = None) -> Iterator[None]:
    """Undo whatever the block does to the system and the supervisor."""
    snapshot = Snapshot(system, supervisor)
    try:
        yield
    finally:
        snapshot.restore()


@contextlib.contextmanager
def undone_on_error(system: System) -> Iterator[None]:
    """Undo what the block does to the system, if it raises."""
    snapshot = Snapshot(system)
    try:
        yield
    except BaseException:
        snapshot.restore()
        raise
