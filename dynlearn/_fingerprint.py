"""Summaries of Python state, by which a cached kernel or table knows that it is out of date."""

import functools
import types
from collections.abc import Hashable
from typing import Any

import numpy as np
from torch import Tensor, nn

_PLAIN = frozenset({int, float, bool, str, bytes, complex, type(None)})
_LIBRARIES = ("torch.", "dynlearn.", "numpy.", "builtins.", "abc.", "typing.")
_BOOKKEEPING = frozenset(vars(nn.Module())) - {"training"}
_SMALL = 4096  # elements; larger tensors are followed by identity and version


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


def fingerprint(value: Any, depth: int = 6) -> Hashable:
    """A value that changes when `value`, or anything that its code reads by name, changes."""
    kind = type(value)
    if kind in _PLAIN:
        return value  # type: ignore[no-any-return]
    if isinstance(value, Immutable) or depth == 0:
        return _Same(value)
    if isinstance(value, Tensor):
        if value.numel() > _SMALL:
            return _Same(value), 0 if value.is_inference() else value._version
        return value.shape, value.dtype, value.numpy(force=True).tobytes()
    if isinstance(value, np.ndarray | np.generic):
        return value.shape, value.dtype.str, hash(value.tobytes())
    if isinstance(value, list | tuple | set | frozenset):
        return tuple(fingerprint(item, depth - 1) for item in value)
    if isinstance(value, dict):
        return tuple((key, fingerprint(item, depth - 1)) for key, item in value.items())
    if kind is types.FunctionType:
        return _function(value, depth - 1)
    if kind is types.MethodType:
        return fingerprint((value.__func__, value.__self__), depth - 1)
    if kind is functools.partial:
        return fingerprint((value.func, value.args, value.keywords), depth - 1)
    if isinstance(value, nn.Module):
        tensors: dict[str, Tensor] = {}
        return survey(value, tensors, depth=depth - 1), fingerprint(tensors, depth)
    if isinstance(value, type | types.ModuleType) or not hasattr(value, "__dict__"):
        return _Same(value)
    return _class(kind, depth - 1), fingerprint(vars(value), depth)


def survey(
    module: nn.Module, tensors: dict[str, Tensor], prefix: str = "", depth: int = 6
) -> Hashable:
    """Collect a module's parameters and buffers in `tensors`, and fingerprint all the rest."""
    state = vars(module)
    for group in (module._parameters, module._buffers):
        for name, tensor in group.items():
            if tensor is not None:
                tensors[prefix + name] = tensor
    marks: list[Hashable] = [_class(type(module), depth)]
    for name in sorted(state.keys() - _BOOKKEEPING):
        value = state[name]
        marks.append(value if type(value) in _PLAIN else fingerprint(value, depth))
    for name, child in module._modules.items():
        if child is not None and not isinstance(child, Unwatched):
            marks.append(survey(child, tensors, f"{prefix}{name}.", depth))
    return (*marks, *module._forward_hooks, *module._forward_pre_hooks)


def _class(kind: type, depth: int) -> Hashable:
    bases = _users_classes(kind)
    if not bases:
        return kind
    return kind, *(
        fingerprint(value, depth)
        for base in bases
        for name, value in vars(base).items()
        if name == "__call__" or not name.startswith(("__", "_abc"))
    )


@functools.cache
def _users_classes(kind: type) -> tuple[type, ...]:
    return tuple(base for base in kind.__mro__ if not f"{base.__module__}.".startswith(_LIBRARIES))


def _function(function: types.FunctionType, depth: int) -> Hashable:
    read = [cell.cell_contents for cell in function.__closure__ or ()]
    if not f"{function.__module__}.".startswith(_LIBRARIES):
        scope = function.__globals__
        read += [scope[name] for name in _names(function.__code__) if name in scope]
    read += function.__defaults__ or ()
    return function.__code__, *(fingerprint(value, depth) for value in read)


@functools.cache
def _names(code: types.CodeType) -> tuple[str, ...]:
    inner = [const for const in code.co_consts if isinstance(const, types.CodeType)]
    return code.co_names + tuple(name for child in inner for name in _names(child))
