"""The torch calls that a function makes, by which a kernel knows that it is out of date.

A function of tensors is what it asks torch to do. However a Python value reaches it (an attribute,
a global, a file), a change shows as another call or another argument.
"""

import contextlib
import hashlib
import operator
import random
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_PLAIN = {int, bool, str, type(None), type(...), torch.dtype, torch.device, torch.Size}


class _Call(NamedTuple):
    function: Any
    args: tuple[Any, ...]
    marks: Hashable
    result: Any
    plain: bool  # nothing in it can change while staying the same object


class _Number(tuple[Any, ...]):
    """A real number or an array. It has no part in a computation's form."""

    def __repr__(self) -> str:
        return "number"


class _Changed(BaseException):
    """Not an Exception, so that it passes through the function's own handlers."""


class Calls(TorchFunctionMode):
    """Runs `function(*args)` and records it. `known` are the tensors that may change freely.

    Equal keys mean the same computation on `args` and `known`. `foreign` are the other tensors
    that it read, whose values are part of the key. `form` is the key without any real numbers.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        args: Sequence[Any],
        *known: Mapping[str, Tensor],
    ) -> None:
        self.foreign: list[Tensor] = []
        self.reads: set[Hashable] = set()
        self._names: dict[int, Hashable] = {id(arg): k for k, arg in enumerate(args)}
        self._names |= {id(w): name for tensors in known for name, w in tensors.items()}
        self._alive = [args, *[list(tensors.values()) for tensors in known]]  # so ids stay theirs
        self._calls: list[_Call] = []
        self._numbers: list[_Number] = []
        self._waiting: Iterator[_Call] | None = None
        with self:
            self.result = function(*args)
        self.functions = tuple(call.function for call in self._calls)
        self._last = self._mark(self.result)
        self.form = _short((self.functions, [call.marks for call in self._calls], self._last))
        self.key = self.form, _short([*map(tuple, self._numbers)])

    def repeats(self, function: Callable[..., Any], args: Sequence[Any]) -> bool:
        """Whether it makes the same calls now. Nothing is computed: they get their old results."""
        self._waiting = waiting = iter(self._calls)
        try:
            with self:
                result = function(*args)
        except (_Changed, Exception):  # a real fault comes up again when it is recorded anew
            return False
        return next(waiting, None) is None and self._mark(result) == self._last

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        if self._waiting is not None:
            call = next(self._waiting, None)
            if call is None or call[0] != func or len(args) != len(call[1]):
                raise _Changed
            if call[4] and not kwargs and all(map(operator.is_, args, call[1])):
                return call[3]
            if self._mark((args, kwargs or None)) != call[2]:
                raise _Changed
            return call[3]
        marks = self._mark((args, kwargs or None))
        plain = not kwargs and all(map(self._is_plain, args))
        try:
            result = func(*args, **(kwargs or {}))
        except Exception as error:
            vars(error)["in_torch"] = True  # and not raised by the function itself
            raise
        for k, part in enumerate(result if isinstance(result, tuple | list) else [result]):
            if isinstance(part, Tensor):
                self._names.setdefault(id(part), (len(self._calls), k))
        self._calls.append(_Call(func, args, marks, result, plain))
        return result

    def _is_plain(self, value: Any) -> bool:
        return type(value) in _PLAIN or type(value) is float or id(value) in self._names

    def _mark(self, value: Any) -> Hashable:
        kind: type = type(value)
        if kind in _PLAIN:
            return kind, value
        if isinstance(value, Tensor):
            if (name := self._names.get(id(value))) is not None:
                self.reads.add(name)
                return name
            if self._waiting is None:
                self.foreign.append(value)
            return self._number(digest(value))
        if isinstance(value, tuple | list):
            return tuple([self._mark(item) for item in value])
        if isinstance(value, dict):
            return tuple([(key, self._mark(item)) for key, item in value.items()])
        if kind is slice:
            return slice, self._mark((value.start, value.stop, value.step))
        if isinstance(value, np.ndarray):
            return self._number(digest(value))
        if isinstance(value, float | complex | int | np.generic):
            return self._number(repr(value))
        return kind

    def _number(self, mark: Hashable) -> _Number:
        number = _Number([mark])
        if self._waiting is None:
            self._numbers.append(number)
        return number


def _short(value: object) -> bytes:
    return hashlib.sha1(repr(value).encode()).digest()


def digest(value: Tensor | np.ndarray) -> Hashable:
    """A short stand-in for an array's values."""
    if isinstance(value, Tensor):
        try:
            value = (value.to_dense() if value.layout != torch.strided else value).numpy(force=True)
        except (RuntimeError, TypeError):  # inside a transform, say, it has no values to read
            return value.shape, value.dtype
    return value.shape, value.dtype.str, hashlib.sha1(value.tobytes()).digest()


@contextlib.contextmanager
def same_random_state() -> Iterator[None]:
    """What is drawn inside is not missed outside, from torch's, NumPy's or Python's generator."""
    states = np.random.get_state(), random.getstate()
    try:
        with torch.random.fork_rng(range(torch.cuda.device_count() * torch.cuda.is_initialized())):
            yield
    finally:
        np.random.set_state(states[0])
        random.setstate(states[1])
