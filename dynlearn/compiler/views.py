"""Operators that only re-index their operand, and so cost nothing."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from dynlearn.compiler.loops import Code
from dynlearn.compiler.values import Index, Result, Value, View, combine, row_major


def _view(out: Result, x: Value, locate: Callable[[Index], Index]) -> Value:
    return View(out.shape, x.ctype, x.fixed, x, locate)


def reshape(code: Code, out: Result, x: Value, *_: Any, **__: Any) -> Value:
    """Splitting axes is a matter of arithmetic; merging them needs the elements in a row."""
    if out.shape == x.shape:
        return x
    waiting = [axis for axis, n in enumerate(out.shape) if n != 1]
    groups = []
    for n in x.shape:
        group: list[int] = []
        while waiting and math.prod(out.shape[axis] for axis in group) < n:
            group.append(waiting.pop(0))
        if math.prod(out.shape[axis] for axis in group) != n:
            return replace(code.contiguous(x), shape=out.shape, strides=row_major(out.shape))
        groups.append(list(zip(row_major([out.shape[a] for a in group]), group, strict=True)))
    return _view(out, x, lambda at: [combine(*((k, at[a]) for k, a in g)) for g in groups])


def expand(code: Code, out: Result, x: Value, *_: Any, **__: Any) -> Value:
    if math.prod(out.shape) > x.size:
        code.settle(x)
    lead = len(out.shape) - len(x.shape)
    return _view(out, x, lambda at: [at[lead + k] if n > 1 else {} for k, n in enumerate(x.shape)])


def repeat(code: Code, out: Result, x: Value, repeats: Sequence[int]) -> Value:
    sizes = (1,) * (len(repeats) - len(x.shape)) + x.shape
    spaced = reshape(code, Result(tuple(k for n in sizes for k in (1, n)), x.ctype), x)
    tiled = tuple(k for pair in zip(repeats, sizes, strict=True) for k in pair)
    return reshape(code, out, expand(code, Result(tiled, x.ctype), spaced))


def permute(code: Code, out: Result, x: Value, dims: Sequence[int]) -> Value:
    order = [dim % len(dims) for dim in dims]
    return _view(out, x, lambda at: [at[order.index(axis)] for axis in range(len(order))])


def narrow(
    code: Code, out: Result, x: Value, dim: int = 0, start: Any = 0, end: Any = None, step: int = 1
) -> Value:
    axis = dim % len(x.shape)
    first = slice(start, None).indices(x.shape[axis])[0]
    return _view(
        out,
        x,
        lambda at: [*at[:axis], combine((step, at[axis]), (first, {"": 1})), *at[axis + 1 :]],
    )


def select(code: Code, out: Result, x: Value, dim: int, index: int) -> Value:
    axis = dim % len(x.shape)
    return _view(out, x, lambda at: [*at[:axis], {"": index % x.shape[axis]}, *at[axis:]])


def flip(code: Code, out: Result, x: Value, dims: Sequence[int]) -> Value:
    axes = {dim % len(x.shape) for dim in dims}
    return _view(
        out,
        x,
        lambda at: [
            combine((-1, at[k]), (n - 1, {"": 1})) if k in axes else at[k]
            for k, n in enumerate(x.shape)
        ],
    )


def diagonal(
    code: Code, out: Result, x: Value, offset: int = 0, dim1: int = 0, dim2: int = 1
) -> Value:
    rank = len(x.shape)
    shifts = {dim1 % rank: max(-offset, 0), dim2 % rank: max(offset, 0)}

    def locate(at: Index) -> Index:
        rest = iter(at)
        return [
            combine((1, at[-1]), (shifts[axis], {"": 1})) if axis in shifts else next(rest)
            for axis in range(rank)
        ]

    return _view(out, x, locate)


def as_strided(
    code: Code, out: Result, x: Value, size: Any, strides: Sequence[int], offset: int | None = None
) -> Value:
    """Autograd's way to undo a write into a slice. The trace has seen that x is contiguous."""
    whole = code.contiguous(x)
    start = whole.offset + (offset or 0)
    return replace(whole, shape=out.shape, strides=tuple(strides), offset=start)


def split(code: Code, out: None, x: Value, sizes: Sequence[int], dim: int = 0) -> list[Value]:
    axis = dim % len(x.shape)
    shapes = [(*x.shape[:axis], n, *x.shape[axis + 1 :]) for n in sizes]
    return [
        narrow(code, Result(shape, x.ctype), x, axis, sum(sizes[:k]))
        for k, shape in enumerate(shapes)
    ]


_SAME_ELEMENTS = ("view", "_unsafe_view", "squeeze", "unsqueeze", "alias", "detach", "clone")
OPERATORS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys((*_SAME_ELEMENTS, "lift_fresh_copy"), reshape),
    "expand": expand,
    "repeat": repeat,
    "permute": permute,
    "slice": narrow,
    "select": select,
    "flip": flip,
    "diagonal": diagonal,
    "as_strided": as_strided,
    "split_with_sizes": split,
    "getitem": lambda code, out, parts, index: parts[index],
}
