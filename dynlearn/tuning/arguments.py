"""Checks on the arguments that `fit`, `check`, `compare` and `load` share."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

from dynlearn.errors import InputError, require_choice
from dynlearn.solvers import Solver
from dynlearn.systems import Ensemble
from dynlearn.systems.ensemble import unstack
from dynlearn.training import Learner
from dynlearn.training.preparation import require_solver

Settings = dict[str, Any]  # a Learner's arguments, but for the system
_ON_THE_SYSTEM = {
    "imperfections": "train dynlearn.imperfect(system, parts)",
    "in_situ": "train the system, and score dynlearn.imperfect(system, parts)",
    "dtype": "call system.float() or system.double()",
    "learn_start": "call system.learn_start()",
    "learn_gains": "call system.learn_gains()",
    "readout": "call system.learn_readout(outputs, channels)",
    "logarithms": "call system.learn_logarithm(name)",
}


def require_system(system: Any) -> None:
    if isinstance(system, Ensemble):
        raise InputError(
            "This takes one system; train an Ensemble with a dynlearn.training.Learner, or give "
            "dynlearn.compare a function from a seed to a system."
        )
    if isinstance(system, type):
        raise InputError(f"{system.__name__} is a class; give a system: {system.__name__}(...).")
    unstack(system)


def stated_solver(solver: Solver | None, dt: float | None) -> Solver | None:
    """Return the solver that is given, or fused rk4 with the step that is given, or None."""
    if solver is not None and dt is not None:
        raise InputError("Both solver and dt are given; put the step into the Solver.")
    require_solver(solver)
    return solver if dt is None else Solver("rk4", dt, fused=True)


def stated_settings(settings: Mapping[str, Any], own: Sequence[str]) -> Settings:
    """Check the names of a Learner's settings, and keep those that are not None.

    `own` names the caller's other arguments, which a misspelt name may have meant.
    """
    of_learner = [*inspect.signature(Learner).parameters][1:]
    choices = dict.fromkeys([*own, *(name for name in of_learner if name not in _ON_THE_SYSTEM)])
    for name in settings:
        if name in _ON_THE_SYSTEM:
            raise InputError(f"{name} is for configs; in Python, {_ON_THE_SYSTEM[name]}.")
        require_choice("argument", name, choices)
    given = {name: value for name, value in settings.items() if value is not None}
    return {"optimizer": "SGD", **given} if given.get("optimizer_args") else given
