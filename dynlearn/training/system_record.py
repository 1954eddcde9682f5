"""The record of a system that was built in Python, which its checkpoint holds in place of code.

A class that was written in a notebook cannot be imported again. So the user builds the system anew,
and the record tells whether it has the same physics, and gives it the saved constraints.
"""

import contextlib
import math
from collections.abc import Mapping, Sequence
from typing import Any, NotRequired, TypedDict

import torch
from torch import Tensor
from torch.nn.utils.parametrize import type_before_parametrizations

from dynlearn._calls import same_random_state
from dynlearn._functional import plain_attributes
from dynlearn.errors import InputError
from dynlearn.systems import System
from dynlearn.systems.constraints import effective_name
from dynlearn.systems.imperfections import imperfections_of, physical_field
from dynlearn.systems.interface import interface_of
from dynlearn.systems.records import restore_records
from dynlearn.systems.state import Layout
from dynlearn.systems.system import reference_tensor
from dynlearn.training.description import as_plain


class SystemRecord(TypedDict):
    """The facts about a system that its tensors do not give."""

    name: str
    attributes: dict[str, Any]
    field: Tensor  # dx/dt at a few fixed states
    bounds: dict[str, list[float]]
    frozen: list[str]
    node_names: list[str]
    imperfections: NotRequired[list[str]]  # each one's class, and the parameters that it acts on


# The sizes of the states at which two fields are compared, so that the units do not matter.
_SIZES = (1e-6, 1e-3, 1.0, 1e3)
_OF_CONSTRAINTS = ("constraints.", "share/")
_SAME = "build it as the saved one was built"


def record_of(system: System) -> SystemRecord:
    constraints: dict[str, Any] = dict(system.constraints.named_children())
    return {
        "name": type_before_parametrizations(system).__name__,
        "attributes": _attributes(system),
        "field": _field_values(system),
        "bounds": {name: [each.lower, each.upper] for name, each in constraints.items()},
        "frozen": [name for name, w in system.named_parameters() if not w.requires_grad],
        "node_names": [str(name) for name in getattr(system, "_node_names", ())],
        "imperfections": _imperfections(system),
    }


def is_stacked(state: Mapping[str, Tensor]) -> bool:
    """Tell whether a checkpoint's tensors are those of an ensemble."""
    return any(key.startswith("system.stacked.") for key in state)


def own_name(key: str) -> str:
    """Turn a key of a Learner's `state_dict` into the name that the system has for it."""
    return key.removeprefix("system.").removeprefix("stacked.")


def state_of(state: Mapping[str, Tensor], member: int) -> dict[str, Tensor]:
    """Pick one system's tensors from a checkpoint's, under its own names."""
    own, stacked = (key for key in state if key.startswith("system.")), is_stacked(state)
    return {own_name(key): state[key][member] if stacked else state[key] for key in own}


def is_within(name: str, parts: Sequence[str]) -> bool:
    """Tell whether a tensor is one of `parts`, or lies in a module that is."""
    return any(name == part or name.startswith(f"{part}.") for part in parts)


def present_state(system: System) -> list[Tensor]:
    """List what a score depends on: the system's tensors, and its dx/dt at a few states."""
    tensors = (w for name, w in system.state_dict().items() if name != "imperfections.clock")
    return [w.nan_to_num() for w in (*tensors, _field_values(system))]


def restore_system(
    system: System, state: Mapping[str, Tensor], record: SystemRecord | None, strict: bool
) -> None:
    """Give `system` the saved tensors and constraints. A refusal leaves it half changed."""
    _add_learned_parts(system, state)
    _require_same_tensors(system, state, record)
    tensors = {key: w for key, w in state.items() if not key.startswith(_OF_CONSTRAINTS)}
    system.load_state_dict(tensors, strict=False)
    if record is not None and strict and (fault := _physics_fault(system, record)):
        raise InputError(fault)
    for key, value in state.items():
        if key.startswith("constraints."):
            _, name, part = key.split(".")
            setattr(system.constraints.make(name), part, value.clone())
        elif key.startswith("share/"):
            system.register_buffer(key, value.clone())
    if record is None:
        return
    for name, constraint in system.constraints.named_children():  # drop those not saved
        for part in constraint._buffers:
            if f"constraints.{name}.{part}" not in state:
                setattr(constraint, part, None)
    for name in {*record["bounds"], *dict(system.constraints.named_children())}:
        own = system.constraints.make(name)
        own.lower, own.upper = record["bounds"].get(name, (-math.inf, math.inf))
    for name, w in system.named_parameters():
        w.requires_grad_(name not in record["frozen"])
    if record["node_names"]:
        system.name_nodes(record["node_names"])


def _attributes(system: System) -> dict[str, Any]:
    found = plain_attributes(system).items()
    return {name: as_plain(value) for name, value in found if not name.startswith("constraints.")}


def _imperfections(system: System) -> list[str]:
    parts = imperfections_of(system) or ()
    return [f"{type(p).__name__}({', '.join(map(str, getattr(p, 'names', ())))})" for p in parts]


def _add_learned_parts(system: System, state: Mapping[str, Tensor]) -> None:
    """Add what the saved system learned around its ODE, and change to its precision."""
    floats = [w.dtype for w in state.values() if w.is_floating_point()]
    if floats and reference_tensor(system).dtype not in floats:
        system.to(floats[0])
    has = dict(found.named_parameters()) if (found := interface_of(system)) else {}
    if "interface.start" in state and "start" not in has:
        system.learn_start()
    if "interface.gain" in state and "gain" not in has:
        system.learn_gains()
    if "interface.readout.weight" in state and "readout.weight" not in has:
        channels, outputs = state["interface.readout.weight"].shape
        system.learn_readout(outputs, channels, seed=0)
    parameters = dict(system.named_parameters())
    for key, sign in state.items():
        name = effective_name(key.removesuffix("0.sign") + "original")
        if key.endswith(".0.sign") and name in parameters and parameters[name].shape == sign.shape:
            parameters[name].requires_grad_().data.masked_fill_(parameters[name] == 0, 1.0)
            system.learn_logarithm(name)
    restore_records(system, state)


def _require_same_tensors(
    system: System, state: Mapping[str, Tensor], record: SystemRecord | None
) -> None:
    saved, own = (
        {name: tuple(w.shape) for name, w in each.items() if not name.startswith(_OF_CONSTRAINTS)}
        for each in (state, system.state_dict())
    )
    which = f"The saved {record['name'] if record else 'system'}"
    for name in {**saved, **own}:
        if saved.get(name) == own.get(name):
            continue
        if name.startswith("imperfections."):
            raise InputError(
                f"{which} and the one given differ in their imperfections; {_SAME}, with the same "
                "dynlearn.imperfect(system, parts) or without."
            )
        was, now = (
            f"{name} of shape {e[name]}" if name in e else f"no {name}" for e in (saved, own)
        )
        raise InputError(f"{which} has {was}, and the one given has {now}; {_SAME}.")


def _field_values(system: System) -> Tensor:
    """Evaluate dx/dt at a few fixed states and times. It is NaN where `forward` raises."""
    like, width = reference_tensor(system), Layout.of(system).width
    spread = 0.25 + (torch.arange(1, width + 1, dtype=torch.float64) * 0.6180339887) % 1
    values = torch.full((len(_SIZES), width), torch.nan, dtype=torch.float64)
    for row, size in zip(values, _SIZES, strict=True):
        t, x = like.new_tensor(0.37 * size), (size * spread[None]).to(like)
        with contextlib.suppress(Exception), same_random_state():  # a state outside its domain
            row.copy_(physical_field(system, t, x).detach()[0])
    return values


def _physics_fault(system: System, record: SystemRecord) -> str | None:
    """Say how a system's physics differs from the recorded one, if it does.

    Its tensors are the saved ones by now, so a difference lies in the code or in its constants.
    """
    own, saved = _attributes(system), record["attributes"]
    flaws = [n for n in own | saved if n.startswith("imperfections.") and n[-9:] != ".training"]
    other = [
        f"{n} is {own.get(n)} and was {saved.get(n)}" for n in flaws if own.get(n) != saved.get(n)
    ]
    if (kinds := _imperfections(system)) != record.get("imperfections", kinds):
        other = [f"it has {', '.join(kinds)} and had {', '.join(record['imperfections'])}"]
    if other:
        return (
            f"The system given has other noise or imperfections than the saved one ({other[0]}); "
            f"{_SAME}, or pass strict=False."
        )
    was, now = record["field"], _field_values(system)
    tolerance = torch.finfo(reference_tensor(system).dtype).eps ** 0.5
    if was.shape == now.shape:
        floor = 1e-3 * was.nan_to_num(0, 0, 0).abs().amax(1, keepdim=True)
        close = (now - was).abs() <= tolerance * (was.abs() + floor)
        if (close | (now == was) | was.isnan()).all():
            return None
    other = [f"{n} is {own[n]!r} and was {v!r}" for n, v in saved.items() if own.get(n, v) != v]
    cause = "; ".join(other[:3]) or "its forward, or a value that forward reads, has changed"
    return (
        f"With the saved parameters, the system given has another dx/dt than the saved "
        f"{record['name']} had ({cause}); {_SAME}, or pass strict=False to load them anyway."
    )
