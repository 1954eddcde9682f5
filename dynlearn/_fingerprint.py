"""Summaries of Python state, by which a cached kernel or table knows that it is out of date."""

import contextlib
import dis
import functools
import sys
import sysconfig
import types
from collections import deque
from collections.abc import Hashable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

_PLAIN = frozenset({int, float, bool, str, bytes, complex, type(None)})
_LIBRARIES = frozenset({"torch", "dynlearn", "numpy", "scipy", "pandas"})
_SERVICES = frozenset({"logging", "threading", "_io", "pathlib", "lightning", "rich", "tqdm"})
_STANDARD = sysconfig.get_path("stdlib")
_OPERATORS = frozenset({"__call__", "__getitem__", "__getattr__"})
_WRAPPERS: dict[type, tuple[str, ...]] = {
    types.MethodType: ("__func__", "__self__"),
    functools.partial: ("func", "args", "keywords"),
    functools.cached_property: ("func",),
    property: ("fget",),
    staticmethod: ("__func__",),
    classmethod: ("__func__",),
}
_BOOKKEEPING = frozenset(vars(nn.Module())) - {"training"}
_SMALL = 4096  # elements; larger tensors are followed by identity and version

# By id, the order in which each object was met, so that a cycle ends; and the object, kept alive.
_Seen = dict[Hashable, tuple[int, object]]


class Immutable:
    """Marks objects that cannot change once made, so that nothing in them needs watching."""


class Unwatched:
    """Marks modules that no field reads."""


class _Same:
    """Equal only to a wrapper of the same object, which it keeps alive so that ids stay unique."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


def fingerprint(value: Any) -> Hashable:
    """A value that changes when `value`, or anything that its code reads by name, changes."""
    kind: type = type(value)
    if kind in _PLAIN:
        return value
    if _is_our_record(kind) and not vars(value):  # as most costs are; this runs at every update
        return (kind,)
    return _mark(value, {})


def survey(module: nn.Module, tensors: dict[str, Tensor]) -> Hashable:
    """Collect a module's parameters and buffers in `tensors`, and fingerprint all the rest."""
    return _survey(module, tensors, "", {id(module): (0, module)})


def attribute_marks(module: nn.Module) -> dict[str, Hashable]:
    """The fingerprint of each plain attribute, by name."""
    return {
        f"{prefix}.{name}".lstrip("."): _mark(value, {id(module): (0, module)})
        for prefix, part in module.named_modules()
        for name, value in vars(part).items()
        if name not in _BOOKKEEPING
    }


def _survey(module: nn.Module, tensors: dict[str, Tensor], prefix: str, seen: _Seen) -> Hashable:
    state = vars(module)
    for group in (state["_parameters"], state["_buffers"]):
        for name, tensor in group.items():
            if tensor is not None:
                tensors[prefix + name] = tensor
    marks: list[Hashable] = [_class(type(module), seen)]
    for name in _attributes(tuple(state)):
        value = state[name]
        marks.append(value if type(value) in _PLAIN else _mark(value, seen))
    for name, child in state["_modules"].items():
        if child is not None and not isinstance(child, Unwatched):
            # A layer with two names has one set of tensors, and must be swapped only once.
            visit = id(child), id(tensors)
            if visit in seen:
                marks.append(seen[visit][0])
                continue
            seen[visit] = seen[id(child)] = len(seen), (child, tensors)
            marks.append(_survey(child, tensors, f"{prefix}{name}.", seen))
    for hooks in (state["_forward_hooks"], state["_forward_pre_hooks"]):
        if hooks:
            marks += [_mark(hook, seen) for hook in hooks.values()]
    return tuple(marks)


def _mark(value: Any, seen: _Seen) -> Hashable:
    kind: type = type(value)
    if kind in _PLAIN:
        return value
    if isinstance(value, Immutable):
        return _Same(value)
    if isinstance(value, Tensor):
        return _tensor(value)
    if isinstance(value, np.ndarray | np.generic):
        return value.shape, value.dtype.str, hash(value.tobytes())
    if isinstance(value, tuple | frozenset):
        return tuple([_mark(item, seen) for item in value])
    if id(value) in seen:
        return _mark, seen[id(value)][0]
    seen[id(value)] = len(seen), value
    if isinstance(value, list | set | deque):
        return tuple([_mark(item, seen) for item in value])
    if isinstance(value, dict):
        return tuple([(key, _mark(item, seen)) for key, item in value.items()])
    if kind is types.FunctionType:
        return _function(value, seen)
    if kind in _WRAPPERS:
        return tuple([_mark(getattr(value, part), seen) for part in _WRAPPERS[kind]])
    if isinstance(value, nn.Module):
        tensors: dict[str, Tensor] = {}
        return _survey(value, tensors, "", seen), *map(_tensor, tensors.values())
    if isinstance(value, type):
        return _class(value, seen)
    if isinstance(value, types.ModuleType) and not _is_library(value.__name__):
        return _Same(value), *[item for item in vars(value).values() if type(item) in _PLAIN]
    # A logger, a file or a trainer leads to the whole program, and changes all the time.
    if isinstance(value, types.ModuleType) or not _is_data(kind):
        return _Same(value)
    state = getattr(value, "__dict__", {})
    slots = [getattr(value, name, None) for name in _slots(kind)]
    return _class(kind, seen), *state, *[_mark(item, seen) for item in (*state.values(), *slots)]


def _tensor(value: Tensor) -> Hashable:
    if value.numel() > _SMALL or value.layout != torch.strided or value.dtype == torch.bfloat16:
        return _Same(value), 0 if value.is_inference() else value._version
    return value.shape, value.dtype, value.numpy(force=True).tobytes()


def _class(kind: type, seen: _Seen) -> Hashable:
    bases = _users_classes(kind)
    if not bases:
        return kind
    return kind, *[
        _mark(value, seen)
        for base in bases
        for name, value in vars(base).items()
        if name in _OPERATORS or not name.startswith(("__", "_abc"))
    ]


def _function(function: types.FunctionType, seen: _Seen) -> Hashable:
    read = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # a variable that has no value yet
            read.append(cell.cell_contents)
    if not _is_library(function.__module__):
        scope, (variables, attributes) = function.__globals__, _names(function.__code__)
        read += [scope[name] for name in variables if name in scope]
        for value in read:  # grows, to follow package.settings.gain
            if isinstance(value, types.ModuleType) and not _is_library(value.__name__):
                found = [vars(value)[name] for name in attributes if name in vars(value)]
                read += [item for item in found if not any(item is other for other in read)]
    return function.__code__, *[
        _Same(value) if isinstance(value, types.ModuleType) else _mark(value, seen)
        for value in read
    ]


@functools.lru_cache(maxsize=1024)
def _attributes(names: tuple[str, ...]) -> list[str]:
    return sorted(set(names) - _BOOKKEEPING)


@functools.cache
def _is_library(module: str | None) -> bool:
    """Whether a module's globals and classes can be taken as constant."""
    if module is None:
        return False
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    package = module.partition(".")[0]
    # A user's own module may bear the name of a standard one.
    standard = package in sys.stdlib_module_names and (not file or file.startswith(_STANDARD))
    return package in _LIBRARIES or standard


@functools.cache
def _is_data(kind: type) -> bool:
    """Whether a field might read numbers off such an object."""
    if kind.__module__.partition(".")[0] in _SERVICES:
        return False
    return kind.__dictoffset__ != 0 or bool(_slots(kind))


@functools.cache
def _is_our_record(kind: type) -> bool:
    """Whether a class of this package holds nothing but its attributes."""
    ours = all(
        base.__module__.partition(".")[0] in ("dynlearn", "abc") for base in kind.__mro__[:-1]
    )
    return ours and kind.__dictoffset__ != 0 and not issubclass(kind, Immutable)


@functools.cache
def _slots(kind: type) -> tuple[str, ...]:
    members = (item for base in _users_classes(kind) for item in vars(base).items())
    return tuple(name for name, value in members if isinstance(value, types.MemberDescriptorType))


@functools.cache
def _users_classes(kind: type) -> tuple[type, ...]:
    return tuple(base for base in kind.__mro__ if not _is_library(base.__module__))


@functools.cache
def _names(code: types.CodeType) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The globals that some code reads, and every name in it."""
    variables = [op.argval for op in dis.get_instructions(code) if op.opname == "LOAD_GLOBAL"]
    names = list(code.co_names)
    for inner in (_names(const) for const in code.co_consts if isinstance(const, types.CodeType)):
        variables += inner[0]
        names += inner[1]
    return tuple(dict.fromkeys(variables)), tuple(dict.fromkeys(names))
