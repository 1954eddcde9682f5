"""Undoing changes to a system: those of a trial run, or of a load that failed."""

import contextlib
import copy
from collections.abc import Iterator
from typing import Any

import torch

from dynlearn.systems import System


class Snapshot:
    """All that training changes of a system and a supervisor, to be put back in place.

    A copy would not do: a trial or a field may read the system's own parameters by a closure.
    """

    def __init__(self, system: System, supervisor: Any = None) -> None:
        self.system, self.supervisor = system, supervisor
        self.values = [(w, w.detach().clone()) for w in (*system.parameters(), *system.buffers())]
        constraints = system.constraints.named_children()
        self.constraints = {name: (each, dict(each._buffers)) for name, each in constraints}
        self.state = supervisor and copy.deepcopy(supervisor.state_dict())
        self.random = torch.get_rng_state()

    def restore(self) -> None:
        self.system.constraints._modules.clear()
        for name, (constraint, buffers) in self.constraints.items():
            self.system.constraints._modules[name] = constraint
            constraint._buffers.update(buffers)
        for w, value in self.values:
            w.data.copy_(value)
            w.grad = None
        if self.supervisor is not None:
            self.supervisor.load_state_dict(copy.deepcopy(self.state))
        torch.set_rng_state(self.random)


@contextlib.contextmanager
def unchanged(system: System, supervisor: Any = None) -> Iterator[None]:
    snapshot = Snapshot(system, supervisor)
    try:
        yield
    finally:
        snapshot.restore()


@contextlib.contextmanager
def undone_on_error(system: System) -> Iterator[None]:
    """Unlike a `Snapshot`, it also undoes a change of form, such as a new readout or precision."""
    modules = [(module, type(module), dict(vars(module))) for module in system.modules()]
    held = (value for _, _, attributes in modules for value in attributes.values())
    containers = [(value, value.copy()) for value in held if isinstance(value, dict | set)]
    own = (*system.parameters(), *system.buffers())
    tensors = [(w, w.detach().clone(), w.requires_grad) for w in own]
    try:
        yield
    except BaseException:
        for module, kind, attributes in modules:
            module.__class__, module.__dict__ = kind, attributes
        for container, contents in containers:
            container.clear()
            container.update(contents)
        for w, value, learns in tensors:
            w.data, w.grad, w.requires_grad = value, None, learns
        raise
