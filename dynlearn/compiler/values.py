"""Tensors as the emitter sees them: a shape, and a C expression for the element at an index."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

BYTES = {"double": 8, "float": 4, "int64_t": 8, "int": 4}
RESULT = "out"  # what a function calls the memory for its result

# An integer as a sum of multiples of loop variables, of loaded indices, and of "" for one.
Affine = dict[str, int]
Index = Sequence[Affine]
Shape = tuple[int, ...]
# A load appends its buffer and index here, and stands in the text as "@position@", so that the
# buffer's layout can still be chosen once the whole expression is known.
Reads = list[tuple["Buffer", Index]]


class Array(NamedTuple):
    """A member of the kernel's workspace."""

    ctype: str
    size: int

    @property
    def bytes(self) -> int:
        return self.size * BYTES[self.ctype]


class Use(NamedTuple):
    """The arrays that a statement touches, and where. Function 0 is the run's set-up."""

    function: int
    touched: list[tuple[str, Affine | None]]
    written: str | None  # if each pass of its loops sets one element of this, and does no more
    line: int = 0  # in its function
    copied: str | None = None  # if that is the same element of this array, and all of it is copied


class Result(NamedTuple):
    """What an operator returns. A boolean is stored as an integer."""

    shape: Shape
    ctype: str
    boolean: bool = False


def combine(*terms: tuple[int, Affine]) -> Affine:
    total: Affine = {}
    for factor, affine in terms:
        for name, multiple in affine.items():
            total[name] = total.get(name, 0) + factor * multiple
    return {name: multiple for name, multiple in total.items() if multiple}


def row_major(shape: Sequence[int]) -> Shape:
    return tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))


@dataclass(eq=False)
class Value:
    """`fixed` values do not change during a run, and are computed before its first step."""

    shape: Shape
    ctype: str
    fixed: bool

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def cost(self) -> int:
        """Roughly, the arithmetic that each load repeats."""
        return 0

    def load(self, index: Index, reads: Reads) -> str:
        raise NotImplementedError

    def broadcast(self, index: Index, reads: Reads) -> str:
        """`load` at an index into a larger shape."""
        own = index[len(index) - len(self.shape) :]
        return self.load(
            [at if n > 1 else {} for at, n in zip(own, self.shape, strict=True)], reads
        )


@dataclass(eq=False)
class Literal(Value):
    text: str

    def load(self, index: Index, reads: Reads) -> str:
        return self.text


@dataclass(eq=False)
class Buffer(Value):
    name: str
    strides: Shape
    offset: int = 0

    def load(self, index: Index, reads: Reads) -> str:
        reads.append((self, index))
        return f"@{len(reads) - 1}@"

    @property
    def place(self) -> Hashable:
        """Equal for buffers that are the same elements in the same arrangement."""
        return self.name, self.shape, self.strides, self.offset

    def position(self, index: Index) -> Affine:
        return combine((self.offset, {"": 1}), *zip(self.strides, index, strict=True))


@dataclass(eq=False)
class View(Value):
    """The elements of `base` at other indices."""

    base: Value
    locate: Callable[[Index], Index]

    @property
    def cost(self) -> int:
        return self.base.cost

    def load(self, index: Index, reads: Reads) -> str:
        return self.base.load(self.locate(index), reads)


@dataclass(eq=False)
class Expression(Value):
    """Written out wherever it is used, until it is given a buffer of its own."""

    expression: Callable[[Index, Reads], str]
    own_cost: int
    operands: Sequence[Value]
    scalar: bool = False
    template: str = ""  # of a pointwise operator
    stored: Buffer | None = None
    summed: Sequence[int] = ()  # an axis for each sum over it that is still to come

    @property
    def cost(self) -> int:
        return 0 if self.stored else self.own_cost + sum(value.cost for value in self.operands)

    def load(self, index: Index, reads: Reads) -> str:
        return self.stored.load(index, reads) if self.stored else self.expression(index, reads)


def pointer(name: str, shape: Shape, ctype: str) -> Buffer:
    """Memory outside the workspace's arrays, in row-major order."""
    return Buffer(shape, ctype, False, name, row_major(shape))


def is_scalar(value: Value) -> bool:
    """Whether a load of `value` goes through an index tensor or calls the C library."""
    if isinstance(value, View):
        return is_scalar(value.base)
    if isinstance(value, Expression) and not value.stored:
        return value.scalar or any(map(is_scalar, value.operands))
    return False
