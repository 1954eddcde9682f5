"""The one key by which a compiled update is found: all that it took for granted when it was traced.

The key is made once for each call. What is not in it is an input of the compiled function: the
system's tensors, the supervisor's memory and `eta`, and the values in the trial.
"""

import builtins
import dis
import functools
import inspect
import types
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from dynlearn._calls import digest
from dynlearn.compiler.tracing.private import TRACE_LOCK, UnsupportedError
from dynlearn.compiler.tracing.traced_field import TracedField, cached_field
from dynlearn.learning.gridded import GriddedTrial
from dynlearn.learning.members import MEMORIES, Memory, etas_of, trial_of
from dynlearn.learning.objective import Objective
from dynlearn.learning.timing import Timing, timing
from dynlearn.solvers import Solver
from dynlearn.solvers.flow import Inputs
from dynlearn.solvers.trees import leaves, mapped
from dynlearn.systems import Ensemble, System
from dynlearn.systems.constraints import constraints_of
from dynlearn.systems.ensemble import unstack
from dynlearn.systems.imperfections import Imperfection, UpdateBias, imperfections_of
from dynlearn.systems.masses import has_algebraic_nodes
from dynlearn.systems.state import Layout
from dynlearn.trial import Trial, Trials

_PLAIN = {bool, int, float, str, type(None)}
# Code from these packages computes its result from its arguments, and does nothing else.
_PURE = {"dynlearn", "torch", "numpy", "math", "builtins", "abc", "collections", "dataclasses"}
_PURE |= {"copy", "functools", "itertools", "operator", "typing"}
_IMPURE = {print, open, input, eval, exec, globals, breakpoint}


class Key(NamedTuple):
    supervisor: Hashable
    memory: Hashable
    field: TracedField  # the same object for as long as the system's `forward` is unchanged
    system: Hashable
    trial: Hashable
    timing: Timing
    objective: Hashable
    solver: Hashable


def key_of(
    supervisor: Any,
    memories: Sequence[Memory],
    system: System | Ensemble,
    trial: Trial | Trials,
    solver: Solver,
) -> Key | None:
    """The key of this update, or None if something in it could change unnoticed."""
    (module, members), first = unstack(system), trial_of(trial, 0)
    one, memory = system[0] if isinstance(system, Ensemble) else system, form_of(memories[0])
    trials = [trial] if isinstance(trial, Trial) else trial
    if any(each.parts or each.record is not None for each in trials) or trial.form is None:
        return None
    if memory and any(form_of(each) != memory for each in memories[1:]):
        return None
    times = {timing(each, solver.dt) for each in trials}
    if len(times) > 1:
        return None
    try:
        settings, parts = settings_of(supervisor, memories[0], members), _parts(module, members)
    except UnsupportedError:
        return None
    layout = Layout.of(one)
    with TRACE_LOCK:
        field = (
            cached_field(one, (first.batch, layout.width))
            or GriddedTrial(one, first, solver)._field
        )
        objective = Objective(first, one, field, layout).key
    method = solver if type(solver.method) is str else (solver, repr(solver.method))
    return Key(
        settings,
        memory,
        field,
        (layout, parts, has_algebraic_nodes(one)),
        trial.form,
        times.pop(),
        objective,
        method,
    )


def settings_of(supervisor: Any, memory: Memory, members: int | None = None) -> Hashable:
    """Stands for a supervisor's code, and for its attributes other than its memory and `eta`."""
    kind, attributes = type(supervisor), dict(vars(supervisor))
    if type(attributes.get("eta")) is float or etas_of(supervisor, members):
        del attributes["eta"]
    if memory:
        held = {
            id(value) for value in (*memory.values(), *leaves(memory)) if type(value) not in _PLAIN
        }
        attributes = {
            name: value
            for name, value in attributes.items()
            if name.lstrip("_") not in memory and name != MEMORIES and id(value) not in held
        }
    code = _value(kind, set()), _value(kind.contrast, set())
    return (
        code,
        *attributes,
        *[v if type(v) in _PLAIN else _value(v, set()) for v in attributes.values()],
    )


def form_of(memory: Memory) -> Hashable:
    """The shapes in a supervisor's memory. Its numbers are inputs, and so they do not count."""

    def form(value: Any) -> Any:
        if isinstance(value, Tensor):
            return value.shape, value.dtype, value.device
        return type(value) if type(value) in (int, float) else value

    return repr(mapped(form, memory)) if memory else None


def _parts(module: System, members: int | None) -> Hashable:
    """A system's constraints and flaws, and where an ensemble keeps its members' tensors."""
    found: list[Any] = []
    for name, own in constraints_of(module)._modules.items():
        found += name, own.lower, own.upper  # type: ignore[union-attr]
        found += [w if w is None else w.data_ptr() for w in own._buffers.values()]  # type: ignore[union-attr]
    for part in imperfections_of(module) or ():
        if type(part).bias not in (Imperfection.bias, UpdateBias.bias):
            raise UnsupportedError("its bias is made by code of the user's")
        found += part.dynamics_noise, part.measurement_noise, vars(part).get("size")
    if members:
        found += [w.data_ptr() for w in (*module.parameters(), *module.buffers())]
    return tuple(found)


def _value(value: Any, seen: set[int]) -> Hashable:
    """A key for a value that a supervisor can reach. It raises if that could change unnoticed."""
    if type(value) in _PLAIN or isinstance(value, np.generic):
        return value
    if isinstance(value, type | types.FunctionType):
        if _is_pure(value.__module__) or id(value) in seen:
            return value
        return value, *[_value(each, seen | {id(value)}) for each in _reached(value)]
    if isinstance(value, list | tuple):
        return tuple([_value(item, seen) for item in value])
    if isinstance(value, dict):
        return tuple([(name, _value(item, seen)) for name, item in value.items()])
    if isinstance(value, Tensor | np.ndarray) and not getattr(value, "requires_grad", False):
        return digest(value)
    if isinstance(value, types.ModuleType) and _is_pure(value.__name__):
        return value
    if isinstance(value, types.BuiltinFunctionType) and _is_pure(value.__module__):
        return value
    raise UnsupportedError(f"it reaches a {type(value).__name__}")


def _reached(code: Any) -> list[Any]:
    """The attributes of a class of the user's, or the outer names that a function reads."""
    if isinstance(code, type):
        if issubclass(code, Inputs):  # which may read only its own attributes
            return []
        own = (v for name, v in vars(code).items() if not name.startswith(("__", "_abc_")))
        methods = (getattr(v, "fget", None) or getattr(v, "__func__", v) for v in own)
        return [*code.__bases__, *(inspect.unwrap(v) if callable(v) else v for v in methods)]
    names = _globals(code.__code__)
    found = [code.__globals__.get(name, getattr(builtins, name, None)) for name in names]
    found += [cell.cell_contents for cell in code.__closure__ or ()]
    if any(isinstance(v, list | dict) or any(v is each for each in _IMPURE) for v in found):
        raise UnsupportedError("it may write outside itself")
    return [*found, *(code.__defaults__ or ())]


@functools.lru_cache(maxsize=1024)
def _globals(code: types.CodeType) -> tuple[str, ...]:
    names = []
    for step in dis.get_instructions(code):
        outer = step.opname == "STORE_DEREF" and step.argval in code.co_freevars
        if outer or step.opname in ("STORE_GLOBAL", "IMPORT_NAME"):
            raise UnsupportedError("it writes outside itself")
        names += [step.argval] * (step.opname == "LOAD_GLOBAL")
    inner = (each for each in code.co_consts if isinstance(each, types.CodeType))
    return (*names, *(name for each in inner for name in _globals(each)))


def _is_pure(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _PURE
