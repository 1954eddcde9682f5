"""Loop nests of static shape: which axis is vectorised, and how buffers are laid out for it."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace

from dynlearn.solvers.fused.values import (
    BYTES,
    Affine,
    Array,
    Buffer,
    Expression,
    Index,
    Reads,
    Shape,
    Use,
    Value,
    View,
    row_major,
)

_REGISTERS = 64  # the longest row of partial sums that is kept on the stack
_UNROLLED = 64  # unrolling a larger nest can take the compiler seconds, and gains nothing
_REDUCTIONS = {
    "sum": ("0", "{0} += {1};"),
    "max": ("-INFINITY", "{0} = MAX({0}, {1});"),
    "min": ("INFINITY", "{0} = MIN({0}, {1});"),
}


class Code:
    """The workspace and the statements of one kernel, as they are written."""

    def __init__(self) -> None:
        self.arrays: dict[str, Array] = {}
        self.prologue: list[str] = []
        self.body: list[str] = []
        self.uses_blas = False
        self.uses: list[Use] = []
        self._touched: list[tuple[str, Affine | None]] = []
        self._functions = 0
        self._copies: dict[object, Buffer] = {}

    def begin_function(self) -> list[str]:
        self.body = []
        self._functions += 1
        self._copies = {key: copy for key, copy in self._copies.items() if copy.fixed}
        return self.body

    def write(self, fixed: bool, statement: str, elementwise: Buffer | None = None) -> None:
        """A statement of all that was rendered since the last. A plain loop sets `elementwise`."""
        (self.prologue if fixed else self.body).append(statement)
        written = elementwise.name if elementwise else None
        self.uses.append(Use(0 if fixed else self._functions, self._touched, written))
        self._touched = []

    def address(self, buffer: Buffer, position: Affine | None = None) -> str:
        """The name of a buffer, noted as part of the next statement."""
        self._touched.append((buffer.name, position))
        return buffer.name

    def outlive(self, buffer: Buffer) -> Buffer:
        """Note that the time loop itself reads or writes a buffer."""
        self.uses.append(Use(0, [(buffer.name, None)], None))
        return buffer

    def allocate(
        self, shape: Shape, ctype: str, fixed: bool, order: Sequence[int] | None = None
    ) -> Buffer:
        """A new buffer whose axes lie in `order`, the last fastest; it is constant along others."""
        order = range(len(shape)) if order is None else order
        name = f"w->b{len(self.arrays)}"
        self.arrays[name] = Array(ctype, max(1, math.prod(shape[axis] for axis in order)))
        return Buffer(shape, ctype, fixed, name, _strides(shape, order))

    def settle(self, value: Value) -> Value:
        """Compute `value` now, so that later loads of it cost nothing."""
        if isinstance(value, View):
            self.settle(value.base)
        elif isinstance(value, Expression) and not value.stored:
            value.stored = self.store(value, later=value.summed, reuse=True)
        return value

    def store(
        self,
        value: Value,
        reduce: Sequence[int] = (),
        how: str = "sum",
        *,
        along: int | None = None,
        serial: bool = False,
        accumulate: bool = False,
        later: Sequence[int] = (),
        reuse: bool = False,
    ) -> Buffer:
        """A buffer with `value`, reduced over some axes (which keep size one).

        `later` has the axes that its readers will sum over. With `reuse`, an earlier buffer serves
        if the same loops filled it: vmap repeats a formula with other axes of size one.
        """
        nest = _Nest(self, value.shape, value.load, value.fixed and not accumulate)
        reduced = [axis for axis in nest.axes if axis in reduce]
        kept = [axis for axis in nest.axes if axis not in reduce and nest.uses(axis)]
        nest.axes = kept + reduced
        vector = None if serial else nest.vectorise(value, reduced, along, later=later)
        outer = [axis for axis in kept if axis != vector]
        shape = tuple(1 if axis in reduce else n for axis, n in enumerate(value.shape))
        order = outer + [axis for axis in kept if axis == vector]
        term = nest.render(nest.text)
        key = reuse and (value.ctype, *(shape[axis] for axis in order), _numbered(term, order))
        if key in self._copies:
            return replace(self._copies[key], shape=shape, strides=_strides(shape, order))
        out = self.allocate(shape, value.ctype, nest.fixed, order)
        if reuse:
            self._copies[key] = out
        place = nest.render(out.load(nest.index, nest.reads))
        sign = "+=" if accumulate else "="
        if not reduced:
            text = nest.loops(order, f"{place} {sign} {term};", vector)
        else:
            text = nest.reduction(value.ctype, how, reduced, vector, place, term)
            text = nest.loops(outer, text, count=_UNROLLED)
        self.write(nest.fixed, text, None if reduced or accumulate else out)
        return out

    def indices(self, value: Value) -> Buffer:
        """`value` stored one element at a time. Every use of one edge list gets the same buffer."""
        nest = _Nest(self, value.shape, value.load, value.fixed)
        sizes = tuple(n if nest.uses(axis) else 1 for axis, n in enumerate(value.shape))
        if (key := (nest.render(nest.text), sizes)) not in self._copies:
            self._copies[key] = self.store(value, serial=True)
        return replace(self._copies[key], shape=value.shape)

    def assign(self, out: Buffer, value: Value) -> None:
        """Copy `value` into a buffer whose layout is already set."""
        if not out.size:
            return
        if value.fixed and not out.fixed:
            self.settle(value)
        nest = _Nest(self, out.shape, value.broadcast, out.fixed)
        place = out.load(nest.index, nest.reads)
        vector = nest.vectorise(value, [], None, written=out)
        order = sorted(nest.axes, key=lambda axis: axis == vector)
        text = nest.loops(order, nest.render(f"{place} = {nest.text};"), vector)
        self.write(out.fixed, text, out)

    def scatter(
        self, out: Buffer, locate: Callable[[Index, Reads], Index], value: Value, sign: str
    ) -> None:
        """Assign with `sign` (=, += or *=) at places that may repeat, so one element at a time."""
        nest = _Nest(self, value.shape, value.load, out.fixed)
        place = out.load(locate(nest.index, nest.reads), nest.reads)
        indirect = nest.indirect(len(nest.reads) - 1)
        order = sorted(nest.axes, key=lambda axis: f"i{axis}" not in indirect)
        statement = nest.render(f"{place} {sign} {nest.text};")
        self.write(out.fixed, nest.loops(order, statement))

    def strided(self, value: Value) -> Buffer:
        """`value` as a plain buffer, without a copy if it is only a view of one."""
        nest = _Nest(self, value.shape, self.settle(value).load, value.fixed)
        if nest.text != "@0@":
            return self.store(value)
        buffer, index = nest.reads[0]
        position = buffer.position(index)
        strides = tuple(position.get(f"i{axis}", 0) for axis in range(len(value.shape)))
        return replace(buffer, shape=value.shape, strides=strides, offset=position.get("", 0))

    def contiguous(self, value: Value) -> Buffer:
        if isinstance(value, Buffer | View) or not value.cost:
            buffer = self.strided(value)
            layout = zip(buffer.shape, buffer.strides, row_major(buffer.shape), strict=True)
            if all(n == 1 or stride == wanted for n, stride, wanted in layout):
                return buffer
        return self.copy(value, value.fixed)

    def copy(self, value: Value, fixed: bool) -> Buffer:
        out = self.allocate(value.shape, value.ctype, fixed)
        self.assign(out, value)
        return out

    def has_transposed(self, buffer: Buffer, axis: int) -> bool:
        return (_identity(buffer), axis) in self._copies

    def transposed(self, buffer: Buffer, axis: int) -> Buffer:
        key = _identity(buffer), axis
        if key not in self._copies:
            self._copies[key] = self.store(buffer, along=axis)
        return self._copies[key]


def _strides(shape: Shape, order: Sequence[int]) -> tuple[int, ...]:
    strides = dict(zip(order, row_major([shape[axis] for axis in order]), strict=True))
    return tuple(strides.get(axis, 0) for axis in range(len(shape)))


def _numbered(term: str, order: list[int]) -> str:
    """`term` with each loop variable named by its depth instead of its axis."""
    return re.sub(r"\bi(\d+)\b", lambda found: f"#{order.index(int(found[1]))}", term)


def _identity(buffer: Buffer) -> object:
    return buffer.name, buffer.shape, buffer.strides, buffer.offset


class _Nest:
    def __init__(
        self, code: Code, shape: Shape, expression: Callable[[Index, Reads], str], fixed: bool
    ) -> None:
        self.code, self.shape, self.fixed = code, shape, fixed
        self.axes = [axis for axis, n in enumerate(shape) if n != 1]
        self.index = [{f"i{axis}": 1} if n != 1 else {} for axis, n in enumerate(shape)]
        self.reads: Reads = []
        self.text = expression(self.index, self.reads)

    def position(self, read: int) -> Affine:
        buffer, index = self.reads[read]
        return buffer.position(index)

    def indirect(self, read: int) -> set[str]:
        """The loop variables that reach a read through an index tensor."""
        inner = [int(name[1:-1]) for name in self.position(read) if name.startswith("@")]
        return {name for k in inner for name in (*self.position(k), *self.indirect(k))}

    def uses(self, axis: int) -> bool:
        return any(f"i{axis}" in self.position(read) for read in range(len(self.reads)))

    def vectorise(
        self,
        value: Value,
        reduced: list[int],
        along: int | None,
        written: Buffer | None = None,
        later: Sequence[int] = (),
    ) -> int | None:
        """Choose the innermost axis, and turn the small or fixed operands to lie along it.

        The choice rests on a count of operations, never on a timing: the order of a sum decides
        its last bits, and the same run must give the same bits.
        """
        if along is not None or not self.axes:
            return along
        total = math.prod(self.shape[axis] for axis in self.axes)
        lanes = 32 // BYTES[value.ctype]

        def plan(axis: int) -> tuple[float, dict[int, int]]:
            name, n = f"i{axis}", self.shape[axis]
            each = value.cost + 1.0 + lanes * later.count(axis)
            once = 2.0 * total / max(n, 1)
            turns: dict[int, int] = {}
            for read, (buffer, index) in enumerate(self.reads):
                moving = [k for k, at in enumerate(index) if name in at]
                held = math.prod(m for m, s in zip(buffer.shape, buffer.strides, strict=True) if s)
                if name in self.indirect(read):
                    each += lanes
                elif self.position(read).get(name, 0) in (0, 1):
                    each += 0.5
                elif (
                    buffer is not written
                    and len(moving) == 1
                    and index[moving[0]][name] == 1
                    and ((buffer.fixed and not self.fixed) or reduced or 4 * held <= total)
                ):
                    free = buffer.fixed or self.code.has_transposed(buffer, moving[0])
                    free |= any(self.reads[other][0] is buffer for other in turns)
                    each, once = each + 0.5, once + (0 if free else held)
                    turns[read] = moving[0]
                else:
                    each += lanes
            if axis in reduced:
                each += 2
                once += 8 * total / max(1, math.prod(self.shape[a] for a in reduced))
            return total / max(n, 1) * (n // lanes + (n % lanes).bit_count()) * each + once, turns

        vector = min(sorted(self.axes, reverse=True), key=lambda axis: plan(axis)[0])
        for read, turn in plan(vector)[1].items():
            buffer, index = self.reads[read]
            self.reads[read] = self.code.transposed(buffer, turn), index
        return vector

    def reduction(
        self, ctype: str, how: str, reduced: list[int], vector: int | None, place: str, term: str
    ) -> str:
        empty, fold = _REDUCTIONS[how]
        if vector is None or vector in reduced:
            order = sorted(reduced, key=lambda axis: axis == vector)
            simd = vector if how == "sum" else None
            inner = self.loops(order, fold.format("s", term), simd, " reduction(+:s)")
            return f"{{ {ctype} s = {empty}; {inner} {place} = s; }}"
        n = self.shape[vector]
        row = f"s[i{vector}]" if n <= _REGISTERS else place
        text = self.loops([vector], f"{row} = {empty};")
        text += self.loops([*reduced, vector], fold.format(row, term), vector)
        if n <= _REGISTERS:
            text = f"{ctype} s[{n}]; {text} {self.loops([vector], f'{place} = {row};')}"
        return f"{{ {text} }}"

    def loops(
        self,
        axes: Sequence[int],
        statement: str,
        vector: int | None = None,
        clause: str = "",
        count: int = 1,
    ) -> str:
        for axis in reversed(axes):
            count *= self.shape[axis]
            statement = f"FOR(i{axis}, {self.shape[axis]}) {statement}"
            if axis == vector:
                statement = f"\n#pragma omp simd{clause}\n{statement}"
            elif count > _UNROLLED and count > self.shape[axis]:
                statement = f"ROLLED {statement}"
        return statement

    def render(self, text: str) -> str:
        def access(match: re.Match[str]) -> str:
            read = int(match[1])
            terms = [
                str(k) if not name else name if k == 1 else f"{k}L*{name}"
                for name, k in self.position(read).items()
            ]
            name = self.code.address(self.reads[read][0], self.position(read))
            return f"{name}[{self.render(' + '.join(terms)) or 0}]"

        return re.sub(r"@(\d+)@", access, text)
