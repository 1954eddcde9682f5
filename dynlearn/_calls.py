"""The torch calls that a function makes, by which a kernel knows that it is out of date.

A function of tensors is what it asks torch to do. However a Python value reaches it (an attribute,
a global, a file), a change shows as another call or another argument.
"""

import contextlib
import hashlib
import operator
import random
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_PLAIN = {int, bool, str, type(None), type(...), torch.dtype, torch.device, torch.Size}
_OTHER = object()
# While it is set, only the calls count, and not their results. A loop over rows may stop at one.
COMPARING = ContextVar("comparing", default=False)


class _Call(NamedTuple):
    """`args` and `kwargs` are copies, as `_kept` makes them."""

    function: Any
    args: tuple[Any, ...]
    kwargs: Any
    result: Any
    marks: Hashable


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
        self._recording = True
        self.result = _under(self, function, args)
        self.functions = tuple(call.function for call in self._calls)
        self._last = self._mark(self.result)
        self.form = _short((self.functions, [call.marks for call in self._calls], self._last))
        self.key = self.form, _short([*map(tuple, self._numbers)])
        self._recording = False

    def repeats(self, function: Callable[..., Any], args: Sequence[Any]) -> bool:
        """Whether it makes the same calls now. Nothing is computed: they get their old results."""
        waiting = iter(self._calls)
        try:
            result = _under(_Repeat(waiting, self._mark), function, args)
        except (_Changed, Exception):  # a real fault comes up again when it is recorded anew
            return False
        return next(waiting, None) is None and self._mark(result) == self._last

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        marks, kept = self._mark((args, kwargs or None)), self._kept((args, kwargs or None))
        try:
            result = func(*args, **(kwargs or {}))
        except Exception as error:
            vars(error)["in_torch"] = True  # and not raised by the function itself
            raise
        for k, part in enumerate(result if isinstance(result, tuple | list) else [result]):
            if isinstance(part, Tensor):
                self._names.setdefault(id(part), (len(self._calls), k))
        self._calls.append(_Call(func, kept[0], kept[1], result, marks))
        return result

    def _kept(self, value: Any) -> Any:
        """A copy without anything that can change while it stays the same object."""
        if type(value) in (tuple, list):
            items = [*map(self._kept, value)]
            same = type(value) is tuple and all(map(operator.is_, items, value))
            return value if same else type(value)(items)
        if type(value) is dict:
            return {key: self._kept(item) for key, item in value.items()}
        if type(value) is slice:
            whole = all(type(end) in _PLAIN for end in (value.start, value.stop, value.step))
            return value if whole else _OTHER
        plain = type(value) in _PLAIN or type(value) is float or id(value) in self._names
        return value if plain else _OTHER

    def _mark(self, value: Any) -> Hashable:
        kind: type = type(value)
        if kind in _PLAIN:
            return kind, value
        if isinstance(value, Tensor):
            if (name := self._names.get(id(value))) is not None:
                self.reads.add(name)
                return name
            if self._recording:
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
        if self._recording:
            self._numbers.append(number)
        return number


class _Repeat(TorchFunctionMode):
    """Answers each call with its recorded result. It runs before every update, so it is terse."""

    def __init__(self, waiting: Iterator[_Call], mark: Callable[[Any], Hashable]) -> None:
        self.waiting, self.mark = waiting, mark

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        for function, before, named, result, marks in self.waiting:
            if function is not func and function != func:
                break
            if _same(args, before) and (not (kwargs or named) or _equal(kwargs, named)):
                return result
            if self.mark((args, kwargs or None)) == marks:
                return result
            break
        raise _Changed


def _same(now: Sequence[Any], kept: Sequence[Any]) -> bool:
    if len(now) != len(kept):
        return False
    k = 0
    for value in now:
        if value is not kept[k] and not _equal(value, kept[k]):
            return False
        k += 1  # noqa: SIM113
    return True


def _equal(now: Any, kept: Any) -> bool:
    """True only if the two would get the same mark; it is quicker than making one."""
    kind = type(now)
    if kind is not type(kept):
        return False
    if kind is slice:
        return _same((now.start, now.stop, now.step), (kept.start, kept.stop, kept.step))
    if kind is tuple or kind is list:
        return _same(now, kept)
    if kind is dict:
        return [*now] == [*kept] and _same([*now.values()], [*kept.values()])
    return (kind in _PLAIN or (kind is float and now != 0)) and now == kept  # -0.0 equals 0.0


def _under(mode: TorchFunctionMode, function: Callable[..., Any], args: Sequence[Any]) -> Any:
    token = COMPARING.set(True)
    try:
        with mode:
            return function(*args)
    finally:
        COMPARING.reset(token)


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
        devices = torch.cuda.device_count() if torch.cuda.is_initialized() else 0
        with torch.random.fork_rng(range(devices)):
            yield
    finally:
        np.random.set_state(states[0])
        random.setstate(states[1])
