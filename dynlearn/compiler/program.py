"""Programs: compiled functions that are called one after another, without a return to Python."""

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
from dynlearn.compiler.tracing.private import UnsupportedError
from dynlearn.errors import InputError, TooLargeError

ADDRESS = "Q" if sys.maxsize > 2**32 else "I"
_NO_MEMORY, _BAD_INDEX = 1, 2
_Function = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p)
_loaded: list[ctypes.CDLL] = []  # the first library, whose threads serve the whole process


class Instruction:
    """A C function of one record, which it keeps alive with all that the record points to.

    `name` is a function's in program.c or threads.c, unless a `library` is set before the first
    use. Each field is a whole number, None, or something whose address is meant.
    """

    library: ctypes.CDLL | None = None

    def __init__(self, name: str, *fields: Any, alive: Any = None) -> None:
        self.name, self._alive = name, (fields, alive)
        self.record = addresses(fields)
        self.argument = self.record.buffer_info()[0]

    @functools.cached_property
    def function(self) -> Any:
        return _Function((self.name, self.library or _loaded[0]))

    def run(self) -> bool:
        """Returns whether it ran to its end, and was not stopped by a `require`."""
        status = self.function(self.argument)
        return not status or _check(status)


def load(functions: str) -> ctypes.CDLL:
    """Build the library of one traced function, together with program.c and threads.c."""
    files = resources.files(__package__)
    common = "".join(files.joinpath(name).read_text() for name in ("program.c", "threads.c"))
    library = build.load(common + functions)
    if not _loaded:
        _loaded.append(library)
    return library


def call_now(function: Any, *fields: Any) -> None:
    """Call a C function outside any program. Its arguments are like an instruction's fields."""
    _check(function(*[ctypes.c_void_p(_address(each)) for each in fields]))


def _check(status: int) -> bool:
    if status == _NO_MEMORY:
        raise TooLargeError("The run did not get its memory; shorten the run or the batch.")
    if status == _BAD_INDEX:
        raise InputError("An index is out of range; check the edge list and the nodes.")
    return not status


class MemberAxis:
    """The leading axis over which a function is run. With a `count` of None there is none.

    Attributes:
        stopped: Marks the members that need not be run.
        flagged: Marks the members whose results cannot be used. The caller clears it.
    """

    def __init__(self, count: int | None = None) -> None:
        self.count, self.shape = count or 1, (count,) if count else ()
        self.stopped, self.flagged = np.zeros((2, self.count), np.int64)


class Counter:
    """Counts the passes of a loop. Instructions read it to find this pass's row."""

    def __init__(self) -> None:
        self.passes = array.array(ADDRESS, [0, 0])  # the passes that are done, and those wanted

    @property
    def done(self) -> int:
        return self.passes[0]

    def restart(self) -> None:
        self.passes[0] = 0

    def stop_after(self, passes: int) -> None:
        self.passes[1] = passes

    def loop(self, instructions: Sequence[Instruction]) -> Instruction:
        return Instruction("loop", program(instructions), self.passes)


class Feed:
    """Before each pass of a loop, fills the `rows` of a buffer from wherever its values lie."""

    def __init__(
        self, buffer: Tensor, rows: int = 1, counter: Counter | None = None, most: int = 1
    ) -> None:
        # Each is the address of a contiguous row, or 0 to leave the row as it is.
        self.sources = array.array(ADDRESS, [0]) * (most * rows)
        index = (counter or Counter()).passes
        size = buffer.nbytes // rows
        self.instruction = Instruction("feed", buffer, size, rows, self.sources, index)


def program(instructions: Sequence[Instruction]) -> Instruction:
    """Performs the instructions in turn, until one of them stops it."""
    pairs = [word for each in instructions for word in (each.function, each)]
    return Instruction("perform", *pairs, None, None)


def copy(to: Tensor, source: Tensor) -> Instruction:
    """Copies one contiguous tensor into another."""
    return Instruction("copy", to, 0, source, 0, to.nbytes, Counter().passes)


def take(to: Tensor, rows: Tensor, counter: Counter) -> Instruction:
    """Copies this pass's row into a tensor."""
    return Instruction("copy", to, 0, rows, to.nbytes, to.nbytes, counter.passes)


def put(rows: Tensor, source: Tensor, counter: Counter) -> Instruction:
    """Copies a tensor into this pass's row."""
    return Instruction("copy", rows, source.nbytes, source, 0, source.nbytes, counter.passes)


def require(condition: Tensor, members: MemberAxis | None = None) -> Instruction:
    """Stops the program unless the condition is true and no member is flagged."""
    members = members or MemberAxis()
    return Instruction("require", condition, members.flagged, members.count)


def arguments(tensors: Sequence[Tensor], ranks: Sequence[int]) -> list[Any]:
    """Each tensor, and then its stride from member to member. `ranks` are without that axis."""
    pairs = zip(tensors, ranks, strict=True)
    return [word for x, rank in pairs for word in (x, x.stride(0) if x.ndim > rank else 0)]


def addresses(fields: Sequence[Any]) -> Any:
    return array.array(ADDRESS, [*map(_address, fields)])


def _address(value: Any) -> int:
    if isinstance(value, Tensor):
        return value.data_ptr()
    if value is None or isinstance(value, int):
        return value or 0
    if isinstance(value, Instruction):
        return value.argument
    if isinstance(value, array.array):
        return value.buffer_info()[0]
    if isinstance(value, np.ndarray):
        return value.ctypes.data
    return ctypes.cast(value, ctypes.c_void_p).value or 0


@functools.cache
def blas() -> Any:
    """dgemm and sgemm, from the function table that SciPy publishes for compiled code."""
    from scipy.linalg import cython_blas

    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    get_name = name(("PyCapsule_GetName", ctypes.pythonapi))
    get_pointer = pointer(("PyCapsule_GetPointer", ctypes.pythonapi))
    capsules = [cython_blas.__pyx_capi__[routine] for routine in ("dgemm", "sgemm")]
    if not all(get_name(c).startswith(b"void (char *, char *, int *, int *") for c in capsules):
        raise UnsupportedError("SciPy's BLAS does not take 32-bit integers (install SciPy's wheel)")
    return array.array(ADDRESS, [get_pointer(c, get_name(c)) for c in capsules])
