"""Adding several time points to a large sum at once.

Each point only puts the small operands on stacks, end to end along the axis that is summed. When
those are full, one long loop keeps each sum in a register, with every lane of the vectors in use.
"""

import functools
import re
from collections.abc import Callable, Sequence
from dataclasses import replace

from torch import Tensor

from dynlearn.compiler import views
from dynlearn.compiler.loops import Code
from dynlearn.compiler.nest import Nest
from dynlearn.compiler.products import TILES_FROM, tiled
from dynlearn.compiler.values import Buffer, Expression, Index, Reads, Result, Value

POINTS = 36  # not a power of two, whose rows would compete for a few sets of the cache
_LARGE = 512  # operations at each point
_DEEPEST = 8  # terms at each point; a longer sum is quick as it is
_LARGEST = 2**11  # elements that one sum may stack at each point

# Writes the statements that empty the stacks into the sums, and returns those.
Later = Callable[[], list[Buffer]]


def is_thin(a: Tensor, b: Tensor) -> bool:
    """Whether a @ b is large, and a sum of few terms, as a dense rule on a small batch is."""
    (rows, inner), columns = a.shape, b.shape[1]
    large = a.is_floating_point() and rows * columns >= _LARGE and columns >= TILES_FROM
    return large and 0 < inner <= _DEEPEST


def stacked_product(code: Code, a: Value, b: Value) -> Later:
    """For the sum over time of a thin a @ b."""
    (rows, inner), columns = a.shape, b.shape[1]
    left, right = _stack(code, a, 1, [1, 0]), _stack(code, b, 0, [0, 1])
    out = Result((rows, columns), a.ctype)
    return lambda: code.accumulate([tiled(code, out, left, right, f"w->held * {inner}")])


def stacked_sums(code: Code, values: Sequence[Value], axes: Sequence[int]) -> Later | None:
    """For the sums of `values` over time and `axes`, or None if nothing would be gained."""
    shape = (1, *values[0].shape)
    axis, *others = [axis + 1 for axis in axes if shape[axis + 1] > 1] or [0]
    if others or values[0].size < _LARGE or shape[axis] > _DEEPEST or shape[-1] >= TILES_FROM:
        return None
    nest = Nest(
        code, shape, [views.reshape(code, Result(shape, v.ctype), v) for v in values], False
    )
    if any("@" in name for read in range(len(nest.reads)) for name in nest.position(read)):
        return None  # through an index tensor
    operands = []
    for x in map(nest.operand, range(len(nest.reads))):
        own = (n if x.strides[k] or k == axis else 1 for k, n in enumerate(shape))
        operands.append(replace(x, shape=tuple(own)))
    moving = {x.place: x for x in operands if not x.fixed or x.strides[axis]}
    if not 0 < sum(x.size for x in moving.values()) <= min(_LARGEST, values[0].size // 4):
        return None
    stacks = {
        place: _stack(code, x, axis, [k for k in range(len(shape)) if k != axis] + [axis])
        for place, x in moving.items()
    }

    def term(text: str, index: Index, reads: Reads) -> str:
        def load(found: re.Match[str]) -> str:
            x = operands[int(found[1])]
            return stacks.get(x.place, x).broadcast(index, reads)

        return re.sub(r"@(\d+)@", load, text)

    longer = (*shape[:axis], POINTS * shape[axis], *shape[axis + 1 :])
    terms = [
        Expression(longer, value.ctype, False, functools.partial(term, text), 0, [])
        for value, text in zip(values, nest.texts, strict=True)
    ]
    return lambda: code.accumulate(terms, [axis], f"w->held * {shape[axis]}")


def _stack(code: Code, x: Value, axis: int, order: Sequence[int]) -> Buffer:
    shape = (*x.shape[:axis], POINTS * x.shape[axis], *x.shape[axis + 1 :])
    stack = code.outlive(code.allocate(shape, x.ctype, False, order))
    top = f"({stack.name} + w->held * {x.shape[axis] * stack.strides[axis]})"
    code.assign(replace(stack, shape=x.shape, name=top), x)
    return stack
