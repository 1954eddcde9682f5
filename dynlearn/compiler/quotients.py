"""A sum of quotients as one fraction: a/b + c/d = (a d + c b) / (b d), with a single division.

A product of denominators can overflow or underflow where no quotient does. The processor's flags
tell whether anything did, or was divided by zero, and the plain sum is then computed instead.
"""

from collections.abc import Sequence

from dynlearn.compiler.loops import Code
from dynlearn.compiler.nest import Nest
from dynlearn.compiler.values import Buffer, Expression, Value

_LARGE = 512  # quotients; with fewer, reading the flags costs more than is saved
_FEWEST, _TERMS = 4, 10  # terms: in a sum that is worth it, and in one fraction
_ROW = 16  # the most fractions that advance side by side, each hiding the others' latency
_CHEAP = 15  # beside a costlier function, such as exp, a division takes no time


def sum_of_quotients(code: Code, x: Value, axes: Sequence[int]) -> Buffer | None:
    """The sum of `x` over `axes`, or None if it is no such sum or would gain nothing."""
    reduced = [axis for axis in axes if x.shape[axis] > 1]
    # In float32 a division is quick, and the range is narrow.
    if x.ctype != "double" or x.fixed or x.size < _LARGE or x.cost > _CHEAP or len(reduced) != 1:
        return None
    (axis,), parts = reduced, _parts(x)
    if parts is None or x.shape[axis] < _FEWEST:
        return None
    nest = Nest(code, x.shape, [x, *parts], False)
    kept, vector = nest.arrange(reduced)
    out = code.allocate((*x.shape[:axis], 1, *x.shape[axis + 1 :]), x.ctype, False, kept)
    term, divisor, *factors = map(nest.render, nest.texts)
    text = nest.reduction("sum", kept, reduced, vector, [out], [term])
    if vector is not None and vector != axis:
        top = " * ".join(f"(double){factor}" for factor in factors) or "1"
        parts_at = f"double n = {top}, d = {divisor};"
        more = (x.shape[axis] - 2) // _TERMS
        head = x.shape[axis] - more * _TERMS
        quick = _fraction(nest, out, vector, f"int64_t i{axis} = j; {parts_at}", head, "=")
        if more:
            later = f"int64_t i{axis} = {head} + c * {_TERMS} + j; {parts_at}"
            quick += f" ROLLED FOR(c, {more}) {_fraction(nest, out, vector, later, _TERMS, '+=')}"
        quick = nest.rolled(kept[:-1], f"{{ {quick} }}")
        text = f"left_range(w); {quick}\nif (left_range(w)) {{ {text} }}"
    code.write(False, text)
    return out


def _fraction(nest: Nest, out: Buffer, vector: int, parts: str, count: int, sign: str) -> str:
    """The sum of `count` quotients; `parts` sets n and d for the j-th.

    The even and the odd ones make a fraction each, so that neither waits for the other.
    """
    side_by_side = nest.shape[vector] <= _ROW
    width, at = (nest.shape[vector], f"i{vector}") if side_by_side else (1, "0")
    top, bottom = f"top[j % 2][{at}]", f"bottom[j % 2][{at}]"
    term = (
        f"{{ {parts} {top} = j > 1 ? {top} * d + n * {bottom} : n; "
        f"{bottom} = j > 1 ? {bottom} * d : d; }}"
    )
    a, b, c, d = (f"{name}[{k}][{at}]" for k in (0, 1) for name in ("top", "bottom"))
    divide = f"{nest.element(out)} {sign} ({a} * {d} + {c} * {b}) / ({b} * {d});"
    if side_by_side:
        term, divide = (nest.loops([vector], each, vector) for each in (term, divide))
    arrays = f"double top[2][{width}], bottom[2][{width}];"
    text = f"{{ {arrays} UNROLLED(j, {count}) {{ {term} }} {divide} }}"
    return text if side_by_side else nest.loops([vector], text, vector)


def _parts(x: Value) -> list[Value] | None:
    """The divisor and the factors above it, if `x` is a product with a quotient in it."""
    if not isinstance(x, Expression) or x.stored or x.ctype != "double":
        return None
    if x.template in ("{0} / {1}", "1 / {0}"):
        return [*x.operands[::-1]]
    if x.template == "{0} * {1}":
        for one, other in (x.operands, x.operands[::-1]):
            if parts := _parts(one):
                return [*parts, other]
    return None
