"""Programs: compiled calls, made one after another without a return to Python."""

import array
import ctypes
import functools
import sys
from collections.abc import Sequence
from importlib import resources
from typing import Any

import numpy as np
from torch import Tensor

from dynlearn.compiler import build

ADDRESS = "Q" if sys.maxsize > 2**32 else "I"
_Function = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p)


class Instruction:
    """A C function of one record, which it keeps alive with all that the record points to.

    `function` is one of a kernel's, or the name of one in program.c or threads.c. Each field is a
    whole number, None, or something whose address is meant.
    """

    def __init__(self, function: Any, *fields: Any, alive: Any = None) -> None:
        self._alive = function, fields, alive
        self.function = _named(function) if isinstance(function, str) else _address(function)
        self.record = array.array(ADDRESS, [*map(_address, fields)])
        self.argument = self.record.buffer_info()[0]
        self._call = _Function(self.function)

    def run(self) -> int:
        """Returns 0 if it went through."""
        return self._call(self.argument)


def program(instructions: Sequence[Instruction]) -> Instruction:
    """Performs them in turn, as long as each goes through."""
    pairs = [word for each in instructions for word in (each.function, each)]
    return Instruction("perform", *pairs, None, None)


def _address(value: Any) -> int:
    if value is None or isinstance(value, int):
        return value or 0
    if isinstance(value, Tensor):
        return value.data_ptr()
    if isinstance(value, Instruction):
        return value.argument
    if isinstance(value, array.array):
        return value.buffer_info()[0]
    if isinstance(value, np.ndarray):
        return value.ctypes.data
    return ctypes.cast(value, ctypes.c_void_p).value or 0


@functools.cache
def _named(name: str) -> int:
    return _address(getattr(_library(), name))


@functools.cache
def _library() -> ctypes.CDLL:
    files = resources.files(__package__)
    return build.load("".join(files.joinpath(n).read_text() for n in ("program.c", "threads.c")))
