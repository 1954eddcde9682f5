"""Keeping a system's constraints under an optimizer that knows nothing of them.

A system inside a larger model is stepped by that model's optimizer, which dynlearn never sees. So
torch's hooks for all optimizers note the values before a step, and restore the constraints after.
"""

import functools
import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import (
    Optimizer,
    register_optimizer_step_post_hook,
    register_optimizer_step_pre_hook,
)

from dynlearn.systems import System
from dynlearn.systems.constraints import enforce_through, enforced, parametrized

_SYSTEMS: "weakref.WeakValueDictionary[int, System]" = weakref.WeakValueDictionary()
_DUE: "weakref.WeakKeyDictionary[Optimizer, list[Callable[[], None]]]" = weakref.WeakKeyDictionary()


def keep_constraints(system: System) -> None:
    """From now on, restore the system's constraints after any optimizer's step on it."""
    _register_hooks()
    _SYSTEMS[id(system)] = system


@functools.cache
def _register_hooks() -> None:
    for hook in (_before_step, _after_step):
        vars(hook)["only_keeps_constraints"] = True  # which a `ContrastiveOptimizer` does itself
    register_optimizer_step_pre_hook(_before_step)
    register_optimizer_step_post_hook(_after_step)


@torch.no_grad()
def _before_step(optimizer: Optimizer, *_: Any) -> None:
    stepped = {id(w) for group in optimizer.param_groups for w in group["params"]}
    _DUE[optimizer] = due = []
    for system in list(_SYSTEMS.values()):
        own = {name: w for name, w in system.tunables().items() if id(w) in stepped}
        for name, w in own.items():
            if (constraint := system.constraints.get(name)) is not None:
                due.append(functools.partial(_enforce, w, w.clone(), constraint.limits))
        for name, function, constraint in parametrized(system) if own else ():
            due.append(functools.partial(enforce_through, name, function, constraint, function()))


@torch.no_grad()
def _after_step(optimizer: Optimizer, *_: Any) -> None:
    for restore in _DUE.pop(optimizer, ()):
        restore()


def _enforce(w: Tensor, before: Tensor, limits: Any) -> None:
    w.copy_(enforced(w, before, *limits))
