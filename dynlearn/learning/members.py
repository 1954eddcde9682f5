"""The member axis: running what is written for one system on each member of an ensemble."""

import contextlib
import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from dynlearn._cache import CACHE
from dynlearn._calls import Calls
from dynlearn.errors import DivergenceError, InputError
from dynlearn.learning.contrast import RUNS, Contrast
from dynlearn.readouts import Reading
from dynlearn.solvers.trees import leaves
from dynlearn.systems import Ensemble, System
from dynlearn.systems.ensemble import ENSEMBLE_SIZE
from dynlearn.systems.system import reference_tensor
from dynlearn.trial import KEPT, Target, Trial, Trials

AnyTrial = Trial | Sequence[Trial]
Memory = dict[str, Any]  # a supervisor's `state_dict`
Result = TypeVar("Result", bound=Contrast)
MEMORIES = "_memories"  # the attribute of a supervisor that has each member's, if they differ


def checked_trials(trial: AnyTrial, members: int | None) -> Trial | Trials:
    """One trial that all members share, or one for each. Those must be alike in form."""
    if isinstance(trial, Trial):
        return trial
    trials = trial if isinstance(trial, Trials) else Trials(trial)
    if len(trials) not in (1, members):
        raise InputError(f"There are {len(trials)} trials for {members or 1} systems; give 1 each.")
    if len(trials) == 1:
        return trials[0]
    if CACHE.get(trials, _outline) is None:
        first = _outline(trials[0])
        if any(_outline(other) != first for other in trials[1:]):
            raise InputError(
                "An ensemble's trials may differ in values and nodes, but not in form."
            )
        CACHE.put(trials, _outline, True, KEPT)
    return trials


def trial_of(trial: AnyTrial, index: int) -> Trial:
    """One member's trial, from one that all share or from one each."""
    return trial if isinstance(trial, Trial) else trial[index % len(trial)]


def etas_of(supervisor: Any, members: int | None) -> list[float] | None:
    """The supervisor's `eta`, if that is a list with a value for each member."""
    eta = vars(supervisor).get("eta")
    listed = isinstance(eta, list | tuple) or getattr(eta, "ndim", 0) == 1
    return [*map(float, eta)] if listed and len(eta) == members else None  # type: ignore[arg-type]


def for_member(supervisor: Any, index: int, members: int | None) -> Any:
    """The supervisor as one member has it: with that member's `eta` and memory."""
    etas, memories = etas_of(supervisor, members), vars(supervisor).get(MEMORIES)
    if etas is None and memories is None:
        return supervisor
    own = copy.copy(supervisor) if memories is None else copy.deepcopy(supervisor)
    if memories is not None:
        own.load_state_dict(copy.deepcopy(memories[index]))
    if etas is not None:
        own.eta = etas[index]
    return own


@contextlib.contextmanager
def as_member(supervisor: Any, index: int, members: int | None) -> Iterator[None]:
    """Run one member: the supervisor has that member's `eta` meanwhile."""
    etas, token = etas_of(supervisor, members), ENSEMBLE_SIZE.set(members)
    if etas is not None:
        whole, supervisor.eta = supervisor.eta, etas[index]
    try:
        yield
    finally:
        ENSEMBLE_SIZE.reset(token)
        if etas is not None:
            supervisor.eta = whole


def memories_of(supervisor: Any, members: int | None) -> list[Memory]:
    """Each member's memory. They all begin with the supervisor's own."""
    state = dict(supervisor.state_dict())
    each = state.pop("members", None) if MEMORIES in vars(supervisor) else None
    return list(each) if each and len(each) == members else [state] * (members or 1)


def keep_memories(supervisor: Any, memories: Sequence[Memory]) -> None:
    if memories[0]:
        supervisor.load_state_dict(memories[0])
        plain = not any(isinstance(value, Tensor | np.ndarray) for value in leaves(memories[0]))
        if len(memories) > 1 and not (plain and all(each == memories[0] for each in memories)):
            vars(supervisor)[MEMORIES] = list(memories)


def save_memories_too(kind: type[Any]) -> None:
    """Make a class's own `state_dict` and `load_state_dict` carry every member's memory."""
    save, load = kind.state_dict, kind.load_state_dict

    @functools.wraps(save)
    def state_dict(self: Any) -> Memory:
        memories = vars(self).get(MEMORIES)
        return save(self) if memories is None else {**save(self), "members": memories}

    @functools.wraps(load)
    def load_state_dict(self: Any, state: Memory) -> None:
        own = dict(state)
        each = own.pop("members") if isinstance(own.get("members"), list) else None
        load(self, own)
        vars(self).pop(MEMORIES, None)
        if each is not None:
            vars(self)[MEMORIES] = each

    for method in (state_dict, load_state_dict):
        if method.__name__ in vars(kind):
            setattr(kind, method.__name__, method)


def each_member(
    ensemble: Ensemble,
    function: Callable[[int, System], Result],
    known: Mapping[int, Result] | None = None,
) -> Result:
    """`function(index, member)` for the running members whose result is not yet `known`.

    A member that diverges is listed in the result's `failed`, and the others go on.
    """
    parts: list[Result | None] = [(known or {}).get(k) for k in range(len(ensemble))]
    failed = {}
    for k in range(len(ensemble)):
        if parts[k] is None and k not in ensemble.stopped_members:
            try:
                parts[k] = function(k, ensemble[k])
            except DivergenceError as error:
                failed[k] = str(error).split(";")[0]
    if not any(parts):
        lost = {name: w.detach() * math.nan for name, w in ensemble.tunables().items()}
        cost = reference_tensor(ensemble.stacked).new_full((len(ensemble),), math.nan)
        return Contrast(lost, cost, failed=failed)  # type: ignore[return-value]
    return _side_by_side(parts, failed)


def _side_by_side(parts: Sequence[Result | None], failed: dict[int, str]) -> Result:
    """The members' results as an ensemble's, with NaN for those that have none."""
    first = next(part for part in parts if part is not None)

    def stacked(values: list[Tensor | None], like: Tensor, axis: int = 0) -> Tensor:
        lost = torch.full_like(like, math.nan)
        return torch.stack(
            [v if v is not None and v.shape == like.shape else lost for v in values], axis
        )

    fields: dict[str, Any] = {
        name: stacked([getattr(part, name, None) for part in parts], like, int(name in RUNS))
        for name, like in vars(first).items()
        if isinstance(like, Tensor) and name != "times"
    }
    update = {
        name: stacked([None if part is None else part.update[name] for part in parts], like)
        for name, like in first.update.items()
    }
    return dataclasses.replace(first, update=update, failed=failed, **fields)


def row_of(result: Result, index: int) -> Result:
    """One member's part of an ensemble's result."""
    fields: dict[str, Any] = {
        name: value.select(int(name in RUNS), index)
        for name, value in vars(result).items()
        if isinstance(value, Tensor) and name != "times"
    }
    update = {name: value[index] for name, value in result.update.items()}
    return dataclasses.replace(result, update=update, failed={}, **fields)


def _outline(trial: Trial) -> object:
    """What the members' trials must have in common."""
    target = trial.target
    asked = target and (target.window, target.spacing, target.weight is None, _cost_key(target))
    ports = tuple((type(port), port.nodes.shape[1]) for port in trial.ports)
    return trial.duration, trial.breaks, trial.batch, ports, asked, _settings(trial.regulariser)


def _cost_key(target: Target) -> object:
    if not vars(target.cost):
        return type(target.cost)
    if isinstance(target.cost, Reading):
        own = {**vars(target.cost), "cost": _settings(target.cost.cost)}
        return type(target.cost), repr(own)
    args = torch.full((2, 1, target.nodes.shape[1]), 0.5, dtype=torch.float64).unbind()
    return Calls(target.cost, args).key


def _settings(part: object) -> object:
    return type(part), repr(getattr(part, "__dict__", None))
