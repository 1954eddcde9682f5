"""Checks on the arguments that every supervisor takes."""

import math
from typing import Any

from torch import Tensor

from dynlearn.compiler.tracing.graph import is_tracing
from dynlearn.errors import InputError, require_positive
from dynlearn.solvers import Solver


def solver_or_default(solver: Solver | None) -> Solver:
    if solver is not None and not isinstance(solver, Solver):
        raise InputError(f"The solver is {solver!r}; give a dynlearn.Solver(method, dt).")
    return solver or Solver()


def positive_values(name: str, given: Any, finite: bool = True) -> tuple[float, ...]:
    """A setting that is one number, or one for each member of an ensemble."""
    if type(given) is float and 0 < given < math.inf:
        return (given,)
    given = given.tolist() if hasattr(given, "tolist") else given
    values = (given,) if isinstance(given, (float, int, str)) or given is None else tuple(given)
    if not values or None in values:
        raise InputError(f"{name} is {given!r}; give a number, or one for each member.")
    for value in values:
        if finite or value != math.inf:
            require_positive(name, value)
    return values


def one_eta(eta: Any) -> Any:
    """The size of the push for one system. In a trace it is a tensor, so that it can change."""
    if isinstance(eta, Tensor) and is_tracing():
        return eta
    if len(values := positive_values("eta", eta)) > 1:
        raise InputError("Give one eta, or one for each member of an ensemble.")
    return float(values[0])
