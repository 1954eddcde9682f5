"""The operators that the fused solver knows. To add one, add a line or a function here.

A function gets the code being written, the result's shape and C type, and the operator's own
arguments with values in place of tensors.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from dynlearn.compiler import views
from dynlearn.compiler.loops import Code
from dynlearn.compiler.products import product
from dynlearn.compiler.quotients import sum_of_quotients
from dynlearn.compiler.tracing.private import UnsupportedError
from dynlearn.compiler.values import (
    Expression,
    Index,
    Literal,
    Reads,
    Result,
    Shape,
    Value,
    View,
    is_scalar,
)

_COSTLY = 15
_MANY = 256  # elements of a scatter
CALLED = 30  # from this cost on, a function is the C library's, and takes one element at a time

# name: (C template, cost). {f} is "f" in float32. Capitals and dl_ names are in the headers.
POINTWISE = {
    "mul": ("{0} * {1}", 1),
    "neg": ("-{0}", 1),
    "abs": ("MAX({0}, -{0})", 1),
    "sign": ("({0} > 0) - ({0} < 0)", 1),
    "relu": ("MAX({0}, 0)", 1),
    "maximum": ("MAX({0}, {1})", 1),
    "minimum": ("MIN({0}, {1})", 1),
    "reciprocal": ("1 / {0}", 5),
    "sqrt": ("sqrt{f}({0})", 8),
    "rsqrt": ("1 / sqrt{f}({0})", 13),
    "round": ("rint{f}({0})", 1),
    "remainder": ("remainder_{t}({0}, {1})", 10),
    **{name: (name + "{f}({0})", 1) for name in ("floor", "ceil", "trunc")},
    **{
        name: (f"dl_{name}{{f}}({{0}})", 20)
        for name in ("exp", "expm1", "log", "log1p", "sin", "cos", "tanh", "sigmoid")
    },
    "atan2": ("dl_atan2{f}({0}, {1})", 25),
    **{name: (name + "{f}({0}, {1})", 60) for name in ("fmod", "hypot")},
    **{
        name: (name + "{f}({0})", 60)
        for name in (
            *("log2", "log10", "exp2", "erf", "erfc", "tan", "sinh"),
            *("cosh", "asin", "acos", "atan", "asinh", "acosh", "atanh"),
        )
    },
}
# These compare their operands as they are, without a cast to the result's type.
LOGICAL = {
    "eq": "{0} == {1}",
    "ne": "{0} != {1}",
    "lt": "{0} < {1}",
    "le": "{0} <= {1}",
    "gt": "{0} > {1}",
    "ge": "{0} >= {1}",
    "isnan": "{0} != {0}",
    "isinf": "fabs({0}) == INFINITY",
    "logical_not": "{0} == 0",
    "logical_and": "({0} != 0) & ({1} != 0)",
    "logical_or": "({0} != 0) | ({1} != 0)",
    "logical_xor": "({0} != 0) ^ ({1} != 0)",
    "bitwise_and": "{0} & {1}",
    "bitwise_or": "{0} | {1}",
    "bitwise_xor": "{0} ^ {1}",
}


def literal(number: float, ctype: str, shape: Shape = ()) -> Literal:
    if isinstance(number, int):
        text = f"{int(number)}LL"
    elif math.isfinite(number):
        text = number.hex()
    else:
        text = "NAN" if math.isnan(number) else "INFINITY" if number > 0 else "-INFINITY"
    return Literal(shape, ctype, True, f"(({ctype}){text})")


def pointwise(
    code: Code, out: Result, template: str, cost: int, *args: Any, uncast: int = 0
) -> Value:
    """`template` on each element; all operands after the first `uncast` take the result's type."""
    operands = [
        arg
        if isinstance(arg, Value)
        else literal(arg, args[0].ctype if k < uncast and _is_real(args[0]) else _kind(arg))
        for k, arg in enumerate(args)
    ]
    fixed = all(value.fixed for value in operands)
    for k, value in enumerate(operands):  # few processors convert a vector of 64-bit integers
        if (
            k >= uncast
            and not fixed
            and value.fixed
            and value.size > 1
            and value.ctype != out.ctype
        ):
            operands[k] = _cast(code, Result(value.shape, out.ctype), value)
    # A gather or a call would slow the vectorised loop of a costly function.
    costly = max(cost, *(value.cost for value in operands)) >= _COSTLY
    for value in operands:
        repeated = value.size < math.prod(out.shape) or value.fixed != fixed
        if repeated or (costly and is_scalar(value)):
            code.settle(value)

    def expression(index: Index, reads: Reads) -> str:
        texts = [
            ("" if k < uncast or value.ctype == out.ctype else f"({out.ctype})")
            + value.broadcast(index, reads)
            for k, value in enumerate(operands)
        ]
        text = template.format(*texts, f="f" if out.ctype == "float" else "", t=out.ctype)
        return f"(({out.ctype})(({text}){' != 0' if out.boolean else ''}))"

    return Expression(
        out.shape, out.ctype, fixed, expression, cost, operands, cost >= CALLED, template
    )


def _is_real(arg: Any) -> bool:
    return isinstance(arg, Value) and arg.ctype in ("double", "float")


def _kind(number: Any) -> str:
    if not isinstance(number, int | float):
        raise UnsupportedError(f"it computes with a {type(number).__name__}")
    return "double" if isinstance(number, float) else "int64_t"


def _add(sign: str) -> Callable[..., Value]:
    def add(code: Code, out: Result, a: Any, b: Any, alpha: float = 1) -> Value:
        if alpha == 1:
            return pointwise(code, out, f"{{0}} {sign} {{1}}", 1, a, b)
        return pointwise(code, out, f"{{0}} {sign} {{2}} * {{1}}", 1, a, b, alpha)

    return add


def _mul(code: Code, out: Result, a: Any, b: Any) -> Value:
    """A single product is rounded as torch rounds it: a switch in time may fall on a grid point."""
    single = math.prod(out.shape) == 1 and out.ctype != "int64_t"
    return pointwise(code, out, "ROUNDED({0} * {1})" if single else "{0} * {1}", 1, a, b)


def _div(code: Code, out: Result, a: Any, b: Any, rounding_mode: str | None = None) -> Value:
    if rounding_mode is not None:
        whole = "trunc(1.0 * {0} / {1})" if out.ctype == "int64_t" else "trunc{f}({0} / {1})"
        template = "floor_divide_{t}({0}, {1})" if rounding_mode == "floor" else whole
        return pointwise(code, out, template, 30, a, b)
    return pointwise(code, out, "{0} / {1}", 5, a, b)


def _pow(code: Code, out: Result, base: Any, exponent: Any) -> Value:
    if isinstance(exponent, Value) or exponent not in (0.5, *range(-4, 9)):
        return pointwise(code, out, "pow{f}({0}, {1})", 80, base, exponent)
    if exponent == 0.5:
        return pointwise(code, out, *POINTWISE["sqrt"], base)
    if base.cost > 4:
        code.settle(base)
    power = " * ".join(["{0}"] * abs(int(exponent))) or "1"
    return pointwise(code, out, power if exponent >= 0 else f"1 / ({power})", 2, base)


def _clamp(code: Code, out: Result, x: Value, min: Any = None, max: Any = None) -> Value:
    for template, bound in (("MAX({0}, {1})", min), ("MIN({0}, {1})", max)):
        if bound is not None:
            x = pointwise(code, out, template, 1, x, bound)
    return x


def _where(code: Code, out: Result, *args: Any) -> Value:
    template = "{0} ? {1} : {2}" if out.ctype == "int64_t" else "dl_where{f}({0}, {1}, {2})"
    return pointwise(code, out, template, 1, *args, uncast=1)


def _cast(code: Code, out: Result, x: Value, *_: Any, **__: Any) -> Value:
    if (x.shape, x.ctype) == out[:2] and not out.boolean:
        return x
    return pointwise(code, out, "{0}", 0, x, uncast=1)


def _reduce(how: str, mean: bool = False) -> Callable[..., Value]:
    def reduce(
        code: Code, out: Result, x: Value, dim: Any = None, keepdim: bool = False, dtype: Any = None
    ) -> Value:
        if how != "sum" and not _is_real(x):
            raise UnsupportedError("it takes the largest or smallest of some integers")
        rank = len(x.shape)
        axes = [axis % rank for axis in dim] if dim and rank else list(range(rank))
        total = _summed(code, _cast(code, Result(x.shape, out.ctype), x), axes, how)
        total = views.reshape(code, out, total)
        count = math.prod(x.shape[axis] for axis in axes)
        return _div(code, out, total, count) if mean else total

    return reduce


def _summed(code: Code, x: Value, axes: Sequence[int], how: str = "sum") -> Value:
    if all(x.shape[axis] == 1 for axis in axes):
        return x
    return (how == "sum" and sum_of_quotients(code, x, axes)) or code.store(x, axes, how)


def _matmul(code: Code, out: Result, a: Value, b: Value) -> Value:
    """mm and bmm."""
    if (large := product(code, out, a, b)) is not None:
        return large
    inner, columns = b.shape[-2:]
    wide = (*a.shape, columns)
    a = views.reshape(code, Result((*a.shape, 1), a.ctype), a)
    b = views.reshape(code, Result((*b.shape[:-2], 1, inner, columns), b.ctype), b)
    products = pointwise(code, Result(wide, out.ctype), *POINTWISE["mul"], a, b)
    return views.reshape(code, out, _summed(code, products, [len(wide) - 2]))


def checked_index(code: Code, index: Value, size: int, wrap: bool = False) -> Value:
    """An index tensor whose every entry was seen to lie within `size` before it is used."""
    if size >= 2**31:
        raise UnsupportedError("it indexes an axis of more than 2^31 elements")
    template = f"checked({{0}}, {size}, {int(wrap)}, &w->bad_index)"
    formula = pointwise(code, Result(index.shape, "int"), template, 1, index, uncast=1)
    return code.indices(formula, size)


def _indexed(code: Code, x: Value, shape: Shape, indices: Sequence[Value], locate: Any) -> Value:
    code.settle(x)
    fixed = x.fixed and all(index.fixed for index in indices)

    def expression(index: Index, reads: Reads) -> str:
        return x.load(locate(index, reads), reads)

    return Expression(shape, x.ctype, fixed, expression, 2, [], scalar=True)


def _along(index: Value, dim: int) -> Callable[[Index, Reads], Index]:
    def locate(at: Index, reads: Reads) -> Index:
        axis = dim % len(at)
        return [*at[:axis], {index.load(at, reads): 1}, *at[axis + 1 :]]

    return locate


def _gather(code: Code, out: Result, x: Value, dim: int, index: Value, **_: Any) -> Value:
    index = checked_index(code, index, x.shape[dim])
    return _indexed(code, x, out.shape, [index], _along(index, dim))


def _advanced(code: Code, x: Value, indices: Sequence[Any], wrap: bool) -> tuple[Any, ...]:
    """For x[..., i, j, ...]: the result's shape, the checked indices, and where an element is."""
    axes = [axis for axis, index in enumerate(indices) if index is not None]
    if axes != list(range(axes[0], axes[-1] + 1)):
        raise UnsupportedError("it indexes with tensors on axes that are not adjacent")
    checked = [checked_index(code, indices[axis], x.shape[axis], wrap) for axis in axes]
    rank = max(len(index.shape) for index in checked)
    padded = [(1,) * (rank - len(index.shape)) + index.shape for index in checked]
    middle = tuple(max(sizes) for sizes in zip(*padded, strict=True))
    first, last = axes[0], axes[0] + rank

    def locate(at: Index, reads: Reads) -> Index:
        found = [{index.broadcast(at[first:last], reads): 1} for index in checked]
        return [*at[:first], *found, *at[last:]]

    return (*x.shape[:first], *middle, *x.shape[axes[-1] + 1 :]), checked, locate


def _index(code: Code, out: Result, x: Value, indices: Sequence[Any]) -> Value:
    return _indexed(code, x, *_advanced(code, x, indices, wrap=True))


def _index_select(code: Code, out: Result, x: Value, dim: int, index: Value) -> Value:
    indices = [*[None] * (dim % len(x.shape)), index]
    return views.reshape(code, out, _indexed(code, x, *_advanced(code, x, indices, wrap=False)))


def _scattered(
    code: Code, x: Value, indices: Sequence[Value], locate: Any, source: Value, add: bool
) -> Value:
    order = None
    if source.size >= max(_MANY, 2 * x.size):  # then each index moves a whole vector of rows
        place = locate([{}] * len(source.shape), [])
        order = sorted(range(len(place)), key=lambda axis: not place[axis])
    out = code.copy(x, x.fixed and source.fixed and all(index.fixed for index in indices), order)
    if source.cost >= _COSTLY or source.fixed != out.fixed:
        code.settle(source)  # in a loop of its own, it is vectorised
    code.scatter(out, locate, source, "+=" if add else "=")
    return out


def _scatter(add: bool) -> Callable[..., Value]:
    def scatter(code: Code, out: Result, x: Value, dim: int, index: Value, source: Any) -> Value:
        index = checked_index(code, index, x.shape[dim])
        if not isinstance(source, Value):
            source = literal(source, out.ctype, index.shape)
        source = View(index.shape, source.ctype, source.fixed, source, lambda at: at)
        return _scattered(code, x, [index], _along(index, dim), source, add)

    return scatter


def _index_put(
    code: Code, out: Result, x: Value, indices: Sequence[Any], source: Value, add: bool = False
) -> Value:
    shape, checked, locate = _advanced(code, x, indices, wrap=True)
    source = views.expand(code, Result(shape, source.ctype), source)
    return _scattered(code, x, checked, locate, source, add)


def _running(sign: str) -> Callable[..., Value]:
    """cumsum and cumprod: each element takes in the one before it."""

    def running(code: Code, out: Result, x: Value, dim: int, dtype: Any = None) -> Value:
        whole, axis = code.copy(_cast(code, out, x), x.fixed), dim % len(x.shape)
        shape = tuple(n - (k == axis) for k, n in enumerate(x.shape))
        later = replace(whole, shape=shape, offset=whole.strides[axis])
        code.scatter(later, lambda at, _: at, replace(whole, shape=shape), sign)
        return whole

    return running


def _cat(code: Code, out: Result, parts: Sequence[Value], dim: int = 0) -> Value:
    whole = code.allocate(out.shape, out.ctype, all(part.fixed for part in parts))
    start = 0
    for part in (part for part in parts if part.size):
        code.assign(replace(whole, shape=part.shape, offset=start * whole.strides[dim]), part)
        start += part.shape[dim]
    return whole


def _into(view: Callable[..., Value]) -> Callable[..., Value]:
    """slice_scatter and its like: a copy of x with one of its views overwritten."""

    def into(code: Code, out: Result, x: Value, part: Value, *args: Any, **named: Any) -> Value:
        whole = code.copy(x, x.fixed and part.fixed)
        window = view(code, Result(part.shape, out.ctype), whole, *args, **named)
        code.assign(code.strided(window), part)
        return whole

    return into


def _pad(code: Code, out: Result, x: Value, pad: Sequence[int], value: float = 0) -> Value:
    for k, (before, after) in enumerate(zip(pad[::2], pad[1::2], strict=True)):
        axis = len(x.shape) - 1 - k
        kept = x.shape[axis] + min(before, 0) + min(after, 0)
        shape = (*x.shape[:axis], kept, *x.shape[axis + 1 :])
        x = views.narrow(code, Result(shape, x.ctype), x, axis, max(-before, 0))
        wider = (*shape[:axis], out.shape[axis], *shape[axis + 1 :])
        blank = literal(value, out.ctype, wider)
        x = _into(views.narrow)(code, Result(wider, out.ctype), blank, x, axis, max(before, 0))
    return x


def _inverse(code: Code, out: None, x: Value, **_: Any) -> list[Value]:
    """Of each matrix in a stack. A singular one gives values that are not finite."""
    n, stack = x.shape[-1], code.copy(x, x.fixed)
    place = f"{code.address(stack)} + i * {n * n}"
    code.write(x.fixed, f"FOR(i, {x.size // n**2}) invert_{x.ctype}({place}, {n});")
    return [stack, literal(0, "int64_t", x.shape[:-2])]


def _table(template: str, cost: int, uncast: int = 0) -> Callable[..., Value]:
    return lambda code, out, *args: pointwise(code, out, template, cost, *args, uncast=uncast)


OPERATORS: dict[str, Callable[..., Any]] = {
    **{name: _table(template, cost) for name, (template, cost) in POINTWISE.items()},
    **{name: _table(template, 1, uncast=2) for name, template in LOGICAL.items()},
    **views.OPERATORS,
    "where": _where,
    "bitwise_not": lambda c, out, x: pointwise(c, out, "!{0}" if out.boolean else "~{0}", 1, x),
    "add": _add("+"),
    "sub": _add("-"),
    "mul": _mul,
    "div": _div,
    "pow": _pow,
    "clamp": _clamp,
    "_to_copy": _cast,
    "copy": lambda code, out, x, source, *_: _cast(code, out, source),
    "sum": _reduce("sum"),
    "mean": _reduce("sum", mean=True),
    "amax": _reduce("max"),
    "amin": _reduce("min"),
    "mm": _matmul,
    "bmm": _matmul,
    "linalg_inv_ex": _inverse,
    "gather": _gather,
    "index": _index,
    "index_select": _index_select,
    "scatter": _scatter(add=False),
    "scatter_add": _scatter(add=True),
    "index_put": _index_put,
    "cumsum": _running("+="),
    "cumprod": _running("*="),
    "cat": _cat,
    "slice_scatter": _into(views.narrow),
    "select_scatter": _into(views.select),
    "diagonal_scatter": _into(views.diagonal),
    "as_strided_scatter": _into(views.as_strided),
    "constant_pad_nd": _pad,
}
