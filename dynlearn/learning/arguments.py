"""Checks on the arguments that every supervisor takes."""

import math
from collections.abc import Sequence
from typing import Any

import torch

from dynlearn._calls import Calls
from dynlearn.errors import InputError, require_positive
from dynlearn.readouts import Reading
from dynlearn.solvers import Solver
from dynlearn.trial import Target, Trial, Trials

AnyTrial = Trial | Sequence[Trial]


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


def one_each(trial: AnyTrial, members: int) -> list[Trial]:
    """A trial for each member of an ensemble, from one that they share or from one each."""
    trials = [trial] if isinstance(trial, Trial) else list(Trials(trial))
    _require_count(trials, members)
    return trials * (members // len(trials))


def timing(trial: Trial) -> tuple[float, tuple[float, ...]]:
    """The duration, and the times at which the grid must break."""
    target = trial.target
    if target is not None and target.window is not None:
        return trial.duration, tuple(t for t in target.window if 0 < t < trial.duration)
    return trial.duration, (target and target.times) or ()


def _require_count(trials: Sequence[Trial], members: int | None) -> None:
    if len(trials) not in (1, members):
        raise InputError(f"There are {len(trials)} trials for {members or 1} systems; give 1 each.")


def require_alike(trials: Sequence[Trial], members: int | None) -> None:
    def form(trial: Trial) -> object:
        target = trial.target
        asked = target and (target.window, target.weight is None, _cost_key(target))
        ports = tuple((type(port), port.nodes.shape[1]) for port in trial.ports)
        return timing(trial), trial.batch, ports, asked, _settings(trial.regulariser)

    _require_count(trials, members)
    first = len(trials) > 1 and form(trials[0])
    if any(form(trial) != first for trial in trials[1:]):
        raise InputError("An ensemble's trials may differ in values and nodes, but not in form.")


def _cost_key(target: Target) -> object:
    if not vars(target.cost):
        return type(target.cost)
    if isinstance(target.cost, Reading):
        own = {**vars(target.cost), "cost": _settings(target.cost.cost)}
        return type(target.cost), repr(own)
    args = torch.full((2, 1, target.nodes.shape[1]), 0.5, dtype=torch.float64).unbind()
    return Calls(target.cost, args).key


def _settings(regulariser: object) -> object:
    return type(regulariser), repr(getattr(regulariser, "__dict__", None))
