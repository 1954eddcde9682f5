"""A graph of operations on single real numbers. A tensor is an array of their numbers.

Whatever changes the rounding is decided for a whole tensor, so that all its rows are rounded alike:
a difference between the free and the clamped run would be divided by eta.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from dynlearn.compiler.operators import literal

Elements = np.ndarray[Any, np.dtype[np.int64]]

# Operations, beside the C expressions of other functions of x0, x1, ...
FIXED, LOADED, CARRIED = "fixed", "loaded", "carried"  # leaves, whose detail is their C
KEPT = "kept"  # a leaf that is carried, but does not depend on the state
ADD, SUBTRACT, MULTIPLY, DIVIDE, NEGATE = (
    "{0} + {1}",
    "{0} - {1}",
    "TIMES({0}, {1})",
    "{0} / {1}",
    "-{0}",
)
WHERE = "where"
PICK = "pick"  # the operand whose place is the detail, a fixed index in C
# The first operand, with each of the others whose index is its place. The detail has both.
SCATTER, SCATTER_ADD = "scatter", "scatter_add"
# By the operation and the place of the product in it.
FUSED = {
    (ADD, 0): "{0} * {1} + {2}",
    (ADD, 1): "{0} * {1} + {2}",
    (SUBTRACT, 0): "{0} * {1} - {2}",
    (SUBTRACT, 1): "{2} - {0} * {1}",
}


class Scalar(NamedTuple):
    operation: str
    operands: tuple[int, ...] = ()
    detail: Any = None


class Scalars:
    """No two of `nodes` are the same. `tensors` are the results in which they first came."""

    def __init__(self) -> None:
        self.nodes: list[Scalar] = []
        self.tensors: list[Elements] = []
        self.costs: dict[str, int] = {}  # of each function
        self.functions: dict[tuple[str, int], int] = {}  # numbers, by their C and operands
        self.depths: list[int] = []  # operations since a carried value, or -1 if it reads none
        self._numbers: dict[Scalar, int] = {}

    def leaves(self, kind: str, texts: Sequence[Hashable], shape: Sequence[int]) -> Elements:
        return self._added([Scalar(kind, (), text) for text in texts], shape)

    def constant(self, value: float) -> Elements:
        return self.leaves(FIXED, [literal(float(value), "real").text], ())

    def apply(self, operation: str, *operands: Elements, details: Any = None) -> Elements:
        """On each element. The operands broadcast."""
        operands = np.broadcast_arrays(*operands)
        rows = zip(*(x.ravel().tolist() for x in operands), strict=True)
        details = [None] * operands[0].size if details is None else details
        nodes = [Scalar(operation, row, detail) for row, detail in zip(rows, details, strict=True)]
        self.tensors.append(result := self._added(nodes, operands[0].shape))
        return result

    def multiply(self, a: Elements, b: Elements, operation: str = MULTIPLY) -> Elements:
        """Or divide."""
        if (b == self.constant(1)).all():
            return np.broadcast_arrays(a, b)[0]
        return self.apply(operation, a, b)

    def add(self, a: Elements, b: Elements, operation: str = ADD) -> Elements:
        """Or subtract. A product among the two is not rounded first."""
        pair, zero = np.broadcast_arrays(a, b), self.constant(0)
        if (b == zero).all():
            return pair[0]
        if operation == ADD and (a == zero).all():
            return pair[1]
        for place in (1, 0):
            if factors := self._factors(pair[place]):
                return self.apply(FUSED[operation, place], *factors, pair[1 - place])
        return self.apply(operation, a, b)

    def _factors(self, x: Elements) -> list[Elements]:
        """A product of times is rounded as torch rounds it: a switch may fall on a grid point."""
        numbers = x.ravel().tolist()
        if not numbers or any(self.nodes[k].operation != MULTIPLY for k in numbers):
            return []
        if numbers[0] == numbers[-1] and self.depths[numbers[0]] < 0:
            return []
        return [each.reshape(x.shape) for each in np.array([self.nodes[k][1] for k in numbers]).T]

    def _added(self, nodes: Sequence[Scalar], shape: Sequence[int]) -> Elements:
        numbers, depths = [], self.depths
        for node in nodes:
            numbers.append(number := self._numbers.setdefault(node, len(self.nodes)))
            if number == len(self.nodes):
                self.nodes.append(node)
                deepest = max([depths[k] for k in node.operands], default=-1)
                depths.append(deepest + (deepest >= 0 or node.operation == CARRIED))
        return np.array(numbers, np.int64).reshape(shape)
