"""What a config changes in the system of the checkpoint that it goes on from.

A constructor may put an argument anywhere. So both systems are built, and their tensors compared.
"""

import math
import random
from typing import Any, NamedTuple

import numpy as np
import torch
from jsonargparse import ArgumentParser
from lightning.pytorch.utilities.seed import isolate_rng
from torch import Tensor

from dynlearn.errors import InputError
from dynlearn.systems import System
from dynlearn.systems.constraints import effective_name
from dynlearn.systems.logarithms import as_plain, stored_name
from dynlearn.training import Learner
from dynlearn.training.description import Description
from dynlearn.training.rebuilding import OF_THE_SYSTEM

_FORM = OF_THE_SYSTEM - {"dtype"}


class Changes(NamedTuple):
    """The tensors that are set anew, and the new bounds on those that the checkpoint brings."""

    overridden: tuple[str, ...]
    bounds: dict[str, tuple[float, float]]


def stated_changes(saved: Description, now: Description) -> Changes:
    """Find what the checkpoint must not undo. Refuse a change that it would have to."""
    was, model, rates = saved.model, now.model, now.ensemble.lr
    if rates and model["lr"] != was.get("lr") and rates == saved.ensemble.lr:
        raise InputError("The checkpoint's rates are in ensemble.lr; set that, not model.lr.")
    overridden = ["constraints"] if was.get("freeze_hidden") != model.get("freeze_hidden") else []
    overridden += (
        ["imperfections"] if was.get("imperfections") != model.get("imperfections") else []
    )
    if not (stated := _differences(was, model)):
        return Changes(tuple(overridden), {})
    seed, said = int(now.members[0]["seed"]), ", ".join(stated)
    new = _built(model, seed)
    try:
        old, again = _built(was, seed), _built(was, seed)
    except Exception:  # such as a file that has moved; every fixed value is then the new one
        fixed = (name for name in new.state_dict() if name not in new.tunables())
        return Changes((*overridden, *(n for n in fixed if not n.startswith("constraints."))), {})
    before, repeated, after = (_tensors(system, old, new) for system in (old, again, new))
    learned = {*map(effective_name, old.tunables())} & {*map(effective_name, new.tunables())}
    for name in (name for name in after if name in before and not _same(before[name], after[name])):
        unseeded = not _same(before[name], repeated[name])
        if name.startswith("graph.") and not after[name].is_floating_point():
            raise InputError(f"A checkpoint's network keeps its topology; drop the new {said}.")
        if before[name].shape != after[name].shape and name in learned:
            break  # loading names the shapes
        if name in learned and not unseeded:
            raise InputError(
                f"The new {said} would change where {name} starts, but {name} has been learned and "
                "comes from the checkpoint; drop that, or train anew without the checkpoint."
            )
        if unseeded and name not in learned:
            raise InputError(
                f"The system draws {name} without a seed, so the new {said} cannot be told from "
                "chance; draw it from torch's generator, or drop the change."
            )
        if name not in learned:
            overridden += [name, stored_name(new, name).removesuffix(".original")]
    bounds = {
        name: _bounds(new, name) for name in after if _bounds(new, name) != _bounds(old, name)
    }
    return Changes(tuple(overridden), bounds)


def _differences(was: dict[str, Any], now: dict[str, Any]) -> list[str]:
    """Name the settings of the system that differ. A checkpoint may be older than a setting."""
    before, after = (each["system"].get("init_args") or {} for each in (was, now))
    if was["system"]["class_path"] != now["system"]["class_path"]:
        return ["model.system"]
    names = [f"model.system.{n}" for n in after if n in before and before[n] != after[n]]
    others = sorted(_FORM - {"system"})
    return names + [f"model.{n}" for n in others if n in was and was[n] != now.get(n)]


def _built(model: dict[str, Any], seed: int) -> System:
    """Build a model's system. The names in it have passed the check for trust already."""
    parser = ArgumentParser(exit_on_error=False)
    parser.add_class_arguments(Learner, "model")
    with isolate_rng(include_cuda=False):
        values = parser.parse_object({"model": {n: model[n] for n in _FORM & model.keys()}})
        torch.manual_seed(seed)
        random.seed(seed)
        np.random.seed(seed)
        return parser.instantiate(values).model.member(0)


def _bounds(system: System, name: str) -> tuple[float, float]:
    own = system.constraints.get(name)
    return (-math.inf, math.inf) if own is None else (own.lower, own.upper)


def _tensors(system: System, *bounded: System) -> dict[str, Tensor]:
    """List a system's values, within the bounds of others: a new bound is not a new value."""
    found = as_plain(system, dict(system.state_dict()))
    for name in (name for name, value in found.items() if value.is_floating_point()):
        for other in bounded:
            found[name] = found[name].clamp(*_bounds(other, name))
    return {name: value for name, value in found.items() if "parametrizations." not in name}


def _same(a: Tensor, b: Tensor) -> bool:
    """Compare to rounding, since one of the two may have been through a logarithm."""
    return a.shape == b.shape and torch.allclose(a.double(), b.double(), 1e-13, 0, equal_nan=True)
