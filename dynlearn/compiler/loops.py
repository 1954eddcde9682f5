"""A kernel's statements and buffers, each buffer laid out for the loops that fill it."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace

from dynlearn.compiler.nest import Nest
from dynlearn.compiler.values import (
    RESULT,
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

_MANY_PLACES = 4


class Code:
    """The workspace and the statements of one kernel, as they are written."""

    def __init__(self) -> None:
        self.arrays: dict[str, Array] = {}
        self.prologue: list[str] = []
        self.functions = [self.prologue]
        self.uses_blas = False
        self.uses: list[Use] = []
        self._touched: list[tuple[str, Affine | None]] = []
        self._settled: list[Expression] = []  # in the present function
        self._copies: dict[object, Buffer] = {}
        self._consecutive: dict[str, str] = {}  # for lists of indices, whether they count up by one

    def begin_function(self) -> list[str]:
        self.functions.append([])
        self._settled = []
        self._copies = {key: copy for key, copy in self._copies.items() if copy.fixed}
        return self.functions[-1]

    def forget_function(self) -> None:
        """Let no later function read this one's buffers, since it may be called before this one."""
        for value in self._settled:
            value.stored = None

    def write(
        self,
        fixed: bool,
        statement: str,
        elementwise: Buffer | None = None,
        copied: str | None = None,
        direct: str | None = None,
    ) -> None:
        """A statement of all that was rendered since the last. A plain loop sets `elementwise`.

        `direct` does the same, in a way that suits indices which count up by one.
        """
        function = 0 if fixed else len(self.functions) - 1
        written, body = elementwise.name if elementwise else None, self.functions[function]
        self.uses.append(Use(function, self._touched, written, len(body), copied))
        body.append(statement if fixed else self._also_without_gathers(statement, direct))
        self._touched = []

    def _also_without_gathers(self, statement: str, direct: str | None) -> str:
        """Inputs and outputs are mostly consecutive nodes, which can be moved as whole vectors."""
        direct, tests = direct or statement, []
        for name, test in self._consecutive.items():
            direct, count = re.subn(rf"{name}\[(i\d+)\]", rf"({name}[0] + \1)", direct)
            tests += [test] * bool(count)
        if not tests:
            return statement
        return f"if ({' && '.join(tests)}) {{ {direct} }} else {{ {statement} }}"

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
            self._settled += [] if value.fixed else [value]
        return value

    def store(
        self,
        value: Value,
        reduce: Sequence[int] = (),
        how: str = "sum",
        *,
        along: int | None = None,
        serial: bool = False,
        later: Sequence[int] = (),
        reuse: bool = False,
    ) -> Buffer:
        """A buffer with `value`, reduced over some axes (which keep size one).

        `later` has the axes that its readers will sum over. With `reuse`, an earlier buffer serves
        if the same loops filled it: vmap repeats a formula with other axes of size one.
        """
        nest = Nest(self, value.shape, [value], value.fixed)
        reduced = [axis for axis in nest.axes if axis in reduce]
        order, vector = nest.arrange(reduced, along, later, serial)
        shape = tuple(1 if axis in reduce else n for axis, n in enumerate(value.shape))
        term = nest.render(nest.text)
        key = reuse and (value.ctype, *(shape[axis] for axis in order), _numbered(term, order))
        if key in self._copies:
            return replace(self._copies[key], shape=shape, strides=_strides(shape, order))
        out = self.allocate(shape, value.ctype, nest.fixed, order)
        if reuse:
            self._copies[key] = out
        if reduced:
            text = nest.reduction(how, order, reduced, vector, [out], [term])
        else:
            text = nest.loops(order, f"{nest.element(out)} = {term};", vector)
        self.write(nest.fixed, text, None if reduced else out)
        return out

    def accumulate(
        self, values: Sequence[Value], reduce: Sequence[int] = (), bound: str | None = None
    ) -> list[Buffer]:
        """For each of `values`, of one shape, a buffer to which every call adds its sum.

        With a `bound`, the one axis to reduce is the innermost, and only that long at run time.
        """
        nest = Nest(self, values[0].shape, values, False)
        nest.bounds = dict.fromkeys(reduce, bound) if bound else {}
        reduced = [axis for axis in nest.axes if axis in reduce]
        order, vector = nest.arrange(reduced, next(iter(nest.bounds), None))
        shape = tuple(1 if axis in reduce else n for axis, n in enumerate(nest.shape))
        outs = [self.allocate(shape, value.ctype, False, order) for value in values]
        for out in outs:
            self.write(True, f"memset({self.address(out)}, 0, sizeof {out.name});")
        terms = [*map(nest.render, nest.texts)]
        self.write(False, nest.reduction("sum", order, reduced, vector, outs, terms, True))
        return outs

    def indices(self, value: Value, size: int) -> Buffer:
        """Places in an axis of some `size`. Every use of one edge list gets the same buffer."""
        nest = Nest(self, value.shape, [value], value.fixed)
        sizes = tuple(n if nest.uses(axis) else 1 for axis, n in enumerate(value.shape))
        if (key := (nest.render(nest.text), sizes)) not in self._copies:
            self._copies[key] = places = self.store(value, serial=True)
            if value.fixed and _MANY_PLACES <= (n := math.prod(sizes)) <= size and n in sizes:
                test = f"{self.outlive(self.allocate((), 'int', True)).name}[0]"
                name = self.address(places)
                self.write(True, f"{test} = 1; FOR(i, {n}) {test} &= {name}[i] == {name}[0] + i;")
                self._consecutive[name] = test
        return replace(self._copies[key], shape=value.shape)

    def assign(self, out: Buffer, value: Value) -> None:
        """Copy `value` into a buffer whose layout is already set."""
        if not out.size:
            return
        if value.fixed and not out.fixed:
            self.settle(value)
        nest = Nest(self, out.shape, [value], out.fixed)
        place = out.load(nest.index, nest.reads)
        vector = nest.vectorise([], written=out)
        order = sorted(nest.axes, key=lambda axis: axis == vector)
        text = nest.loops(order, nest.render(f"{place} = {nest.text};"), vector)
        self.write(out.fixed, text, out, self._copied(nest, out))

    def _copied(self, nest: Nest, out: Buffer) -> str | None:
        if nest.text != "@0@" or nest.position(0) != nest.position(1) or out.offset:
            return None
        name, whole = nest.reads[0][0].name, Array(out.ctype, out.size)
        target = whole if out.name == RESULT else self.arrays.get(out.name)
        return name if self.arrays.get(name) == target == whole else None

    def scatter(
        self, out: Buffer, locate: Callable[[Index, Reads], Index], value: Value, sign: str
    ) -> None:
        """Assign with `sign` (=, += or *=) at places that may repeat, so one index at a time."""
        nest = Nest(self, value.shape, [value], out.fixed)
        place = out.load(locate(nest.index, nest.reads), nest.reads)
        indirect, at = nest.indirect(len(nest.reads) - 1), nest.position(len(nest.reads) - 1)
        rows = [k for k in nest.axes if f"i{k}" not in indirect and at.get(f"i{k}") == 1]
        vector = nest.vectorise([], written=out, among=rows) if indirect and rows else None
        order = sorted(nest.axes, key=lambda axis: (f"i{axis}" not in indirect, axis == vector))
        statement, direct = nest.render(f"{place} {sign} {nest.text};"), None
        along = [axis for axis in order if f"i{axis}" in indirect]
        if len(along) == 1 and vector is None and self._may_be_consecutive(at, nest, along[0]):
            direct = nest.loops([*order[1:], *along], statement, along[0])
        self.write(out.fixed, nest.loops(order, statement, vector), direct=direct)

    def _may_be_consecutive(self, at: Affine, nest: Nest, axis: int) -> bool:
        """Whether a place moves along an axis only by one list, which may count up by one."""
        lists = [(nest.render(name), step) for name, step in at.items() if name.startswith("@")]
        known = [[(f"{name}[i{axis}]", 1)] for name in self._consecutive]
        return lists in known and f"i{axis}" not in at

    def strided(self, value: Value) -> Buffer:
        """`value` as a plain buffer, without a copy if it is only a view of one."""
        nest = Nest(self, value.shape, [self.settle(value)], value.fixed)
        if nest.text != "@0@":
            return self.store(value)
        return nest.operand(0)

    def contiguous(self, value: Value) -> Buffer:
        if isinstance(value, Buffer | View) or not value.cost:
            buffer = self.strided(value)
            layout = zip(buffer.shape, buffer.strides, row_major(buffer.shape), strict=True)
            if all(n == 1 or stride == wanted for n, stride, wanted in layout):
                return buffer
        return self.copy(value, value.fixed)

    def copy(self, value: Value, fixed: bool, order: Sequence[int] | None = None) -> Buffer:
        out = self.allocate(value.shape, value.ctype, fixed, order)
        self.assign(out, value)
        return out

    def has_transposed(self, buffer: Buffer, axis: int) -> bool:
        return (buffer.place, axis) in self._copies

    def transposed(self, buffer: Buffer, axis: int) -> Buffer:
        key = buffer.place, axis
        if key not in self._copies:
            self._copies[key] = self.store(buffer, along=axis)
        return self._copies[key]


def _strides(shape: Shape, order: Sequence[int]) -> tuple[int, ...]:
    strides = dict(zip(order, row_major([shape[axis] for axis in order]), strict=True))
    return tuple(strides.get(axis, 0) for axis in range(len(shape)))


def _numbered(term: str, order: list[int]) -> str:
    """`term` with each loop variable named by its depth instead of its axis."""
    return re.sub(r"\bi(\d+)\b", lambda found: f"#{order.index(int(found[1]))}", term)
