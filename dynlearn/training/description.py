"""A system and its settings as plain values, for a checkpoint that has no config.

A class that was written in a notebook cannot be imported again, and a checkpoint holds no code. So
the user builds the system anew, and the description puts the trained one's state into it.
"""

import contextlib
import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.parametrize import type_before_parametrizations

import dynlearn._public as public
from dynlearn._calls import same_random_state
from dynlearn._functional import plain_attributes
from dynlearn.errors import InputError
from dynlearn.learning.contrast import Contrast
from dynlearn.learning.supervisor import Supervisor
from dynlearn.solvers import Solver
from dynlearn.systems import System
from dynlearn.systems.constraints import effective_name
from dynlearn.systems.imperfections import physical_field
from dynlearn.systems.interface import interface_of
from dynlearn.systems.state import Layout
from dynlearn.systems.system import reference_tensor
from dynlearn.trial import Trial

Description = dict[str, Any]
_SIZES = (
    1e-6,
    1e-3,
    1.0,
    1e3,
)  # of the states at which two fields are compared, whatever the units
_OF_CONSTRAINTS = ("constraints.", "share/")
_SAME = "build it as the saved one was built"


class UnsavedSupervisor(Supervisor):
    """Stands for a supervisor of the user's own, of which a checkpoint has only the name."""

    def __init__(self, name: str) -> None:
        self.name = name

    def contrast(self, system: System, trial: Trial, solver: Solver) -> Contrast:
        raise InputError(f"The code of {self.name} was not saved; give that supervisor again.")


def describe_system(system: System) -> Description:
    constraints: dict[str, Any] = dict(system.constraints.named_children())
    return {
        "class": type_before_parametrizations(system).__name__,
        "attributes": _attributes(system),
        "field": _field_values(system),
        "bounds": {name: [each.lower, each.upper] for name, each in constraints.items()},
        "frozen": [name for name, w in system.named_parameters() if not w.requires_grad],
        "node_names": [str(name) for name in getattr(system, "_node_names", ())],
    }


def present_state(system: System) -> list[Tensor]:
    """What a score depends on: the system's tensors, and its dx/dt at a few states."""
    tensors = (w for name, w in system.state_dict().items() if name != "imperfections.clock")
    return [w.nan_to_num() for w in (*tensors, _field_values(system))]


def restore_system(
    system: System, state: Mapping[str, Tensor], about: Description | None, strict: bool
) -> None:
    """Give `system` the saved tensors and constraints. A refusal leaves it half changed."""
    _equip(system, state)
    _require_same_tensors(system, state, about)
    tensors = {key: w for key, w in state.items() if not key.startswith(_OF_CONSTRAINTS)}
    system.load_state_dict(tensors, strict=False)
    if about is not None and strict and (fault := _physics_fault(system, about)):
        raise InputError(fault)
    for key, value in state.items():
        if key.startswith("constraints."):
            _, name, part = key.split(".")
            setattr(system.constraints.make(name), part, value.clone())
        elif key.startswith("share/"):
            system.register_buffer(key, value.clone())
    if about is None:
        return
    for name, constraint in system.constraints.named_children():
        for part in constraint._buffers:
            if f"constraints.{name}.{part}" not in state:
                setattr(constraint, part, None)
    for name in {*about["bounds"], *dict(system.constraints.named_children())}:
        own = system.constraints.make(name)
        own.lower, own.upper = about["bounds"].get(name, (-math.inf, math.inf))
    for name, w in system.named_parameters():
        w.requires_grad_(name not in about["frozen"])
    if about["node_names"]:
        system.name_nodes(about["node_names"])


def describe_solver(solver: Solver) -> Description:
    """A scheme of the user's own is described as None."""
    values = {field.name: getattr(solver, field.name) for field in dataclasses.fields(solver)}
    return {name: _plain(value) for name, value in values.items()}


def solver_from(about: Mapping[str, Any] | None) -> Solver | None:
    """From a description, or from a config's section. None if that does not say it all."""
    about = about and about.get("init_args", about)
    return Solver(**about) if about and isinstance(about.get("method"), str) else None


def describe_supervisor(supervisor: Supervisor) -> Description:
    """Its class, and if that is dynlearn's, the arguments that differ from the defaults."""
    kind = type(supervisor)
    if getattr(public, kind.__name__, None) is not kind:
        name = supervisor.name if isinstance(supervisor, UnsavedSupervisor) else kind.__name__
        return {"class": name, "arguments": None}
    return {"class": kind.__name__, "arguments": _plain(supervisor._arguments())}


def supervisor_from(about: Mapping[str, Any]) -> Supervisor:
    name, arguments = str(about["class"]), about["arguments"]
    kind = getattr(public, name, None)
    if arguments is None or not (isinstance(kind, type) and issubclass(kind, Supervisor)):
        return UnsavedSupervisor(name)
    return kind(**arguments)


def as_code(value: Any) -> str:
    """A setting as one would type it in Python."""
    if isinstance(value, Solver):
        defaults = describe_solver(Solver()) | {"method": 0, "dt": 0}  # those two are always shown
        own = (f"{n}={v!r}" for n, v in describe_solver(value).items() if v != defaults[n])
        return f"dl.Solver({', '.join(own)})"
    if not isinstance(value, Supervisor):
        return repr(value)
    about = describe_supervisor(value)
    if about["arguments"] is None:
        return f"{about['class']}(...)"
    listed = (f"{name}={v!r}" for name, v in about["arguments"].items() if name != "keep_runs")
    return f"dl.{about['class']}({', '.join(listed)})"


def _plain(value: Any) -> Any:
    """Numbers and texts, also in lists and dicts. Any other object, such as a device, is None."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [*map(_plain, value)]
    if isinstance(value, dict):
        return {str(name): _plain(each) for name, each in value.items()}
    return value if type(value) in (bool, int, float, str) else None


def _attributes(system: System) -> dict[str, Any]:
    found = plain_attributes(system).items()
    return {name: _plain(value) for name, value in found if not name.startswith("constraints.")}


def _equip(system: System, state: Mapping[str, Tensor]) -> None:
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


def _require_same_tensors(
    system: System, state: Mapping[str, Tensor], about: Description | None
) -> None:
    saved, own = (
        {name: tuple(w.shape) for name, w in each.items() if not name.startswith(_OF_CONSTRAINTS)}
        for each in (state, system.state_dict())
    )
    which = f"The saved {about['class'] if about else 'system'}"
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
    """dx/dt at a few fixed states and times; NaN where it cannot be had."""
    like, width = reference_tensor(system), Layout.of(system).width
    spread = 0.25 + (torch.arange(1, width + 1, dtype=torch.float64) * 0.6180339887) % 1
    values = torch.full((len(_SIZES), width), torch.nan, dtype=torch.float64)
    for row, size in zip(values, _SIZES, strict=True):
        t, x = like.new_tensor(0.37 * size), (size * spread[None]).to(like)
        with contextlib.suppress(Exception), same_random_state():  # a state outside its domain
            row.copy_(physical_field(system, t, x).detach()[0])
    return values


def _physics_fault(system: System, about: Description) -> str | None:
    """The tensors are the saved ones by now, so a difference lies in the code or its constants."""
    own, saved = _attributes(system), about["attributes"]
    flaws = [{n: v for n, v in e.items() if n.endswith("_noise")} for e in (own, saved)]
    if flaws[0] != flaws[1]:
        return (
            f"The saved system had other noise than the one given; {_SAME}, or pass strict=False."
        )
    was, now = about["field"], _field_values(system)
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
        f"{about['class']} had ({cause}); {_SAME}, or pass strict=False to load them anyway."
    )
