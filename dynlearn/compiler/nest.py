"""One loop nest of static shape: which axis is vectorised, and the text of its loops."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

from dynlearn.compiler.values import BYTES, Affine, Buffer, Reads, Shape, Value

SHORT = 12  # the most terms of a sum that are written out, as UNROLLED in maths.h does
_REGISTERS = 64  # the longest row of partial sums that is kept on the stack
_ROW = 16  # a longer row takes its short sums one element at a time, in a register
_UNROLLED = 64  # unrolling a larger nest can take the compiler seconds, and gains nothing
_LARGE = 2**14  # elements, from which the set-up of a run counts too
_REDUCTIONS = {
    "sum": ("0", "{0} += {1};"),
    "max": ("-INFINITY", "{0} = MAX({0}, {1});"),
    "min": ("INFINITY", "{0} = MIN({0}, {1});"),
}


class Workspace(Protocol):
    """What a nest needs of the code that it is part of."""

    def address(self, buffer: Buffer, position: Affine | None = None) -> str: ...
    def has_transposed(self, buffer: Buffer, axis: int) -> bool: ...
    def transposed(self, buffer: Buffer, axis: int) -> Buffer: ...


class Nest:
    """Loops over `shape`. `texts` has the element of each of `values`, before it is rendered."""

    def __init__(self, code: Workspace, shape: Shape, values: Sequence[Value], fixed: bool) -> None:
        self.code, self.shape, self.values, self.fixed = code, shape, values, fixed
        self.axes = [axis for axis, n in enumerate(shape) if n != 1]
        self.index = [{f"i{axis}": 1} if n != 1 else {} for axis, n in enumerate(shape)]
        self.reads: Reads = []
        self.texts = [value.broadcast(self.index, self.reads) for value in values]
        self.text = self.texts[0]
        self.bounds: dict[int, str] = {}  # of loops that may stop early

    def position(self, read: int) -> Affine:
        buffer, index = self.reads[read]
        return buffer.position(index)

    def operand(self, read: int) -> Buffer:
        """A read that goes through no index tensor, as a buffer of the nest's shape."""
        at = self.position(read)
        strides = tuple(at.get(f"i{axis}", 0) for axis in range(len(self.shape)))
        return replace(self.reads[read][0], shape=self.shape, strides=strides, offset=at.get("", 0))

    def indirect(self, read: int) -> set[str]:
        """The loop variables that reach a read through an index tensor."""
        inner = [int(name[1:-1]) for name in self.position(read) if name.startswith("@")]
        return {name for k in inner for name in (*self.position(k), *self.indirect(k))}

    def uses(self, axis: int) -> bool:
        return any(f"i{axis}" in self.position(read) for read in range(len(self.reads)))

    def arrange(
        self,
        reduced: list[int],
        along: int | None = None,
        later: Sequence[int] = (),
        serial: bool = False,
    ) -> tuple[list[int], int | None]:
        """The axes along which the result varies, in the order of its layout; and the innermost."""
        kept = [axis for axis in self.axes if axis not in reduced and self.uses(axis)]
        self.axes = kept + reduced
        vector = None if serial else self.vectorise(reduced, along, later=later)
        return sorted(kept, key=lambda axis: axis == vector), vector

    def vectorise(
        self,
        reduced: list[int],
        along: int | None = None,
        written: Buffer | None = None,
        later: Sequence[int] = (),
        among: Sequence[int] = (),
    ) -> int | None:
        """Choose the innermost axis, and turn the small or fixed operands to lie along it.

        The choice rests on a count of operations, never on a timing: the order of a sum decides
        its last bits, and the same run must give the same bits.
        """
        if along is not None or not self.axes:
            return along
        total = math.prod(self.shape[axis] for axis in self.axes)
        lanes = 32 // BYTES[self.values[0].ctype]

        def plan(axis: int) -> tuple[float, dict[int, int]]:
            name, n = f"i{axis}", self.shape[axis]
            each = max(value.cost for value in self.values) + 1.0 + lanes * later.count(axis)
            once = 2.0 * total / max(n, 1)
            turns: dict[int, int] = {}
            for read, (buffer, index) in enumerate(self.reads):
                if (first := self.reads.index((buffer, index))) < read and self.values[1:]:
                    turns |= {read: turns[first]} if first in turns else {}
                    continue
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
                    free = buffer.fixed and not (self.fixed and held >= _LARGE)
                    free |= self.code.has_transposed(buffer, moving[0])
                    free |= any(self.reads[other][0] is buffer for other in turns)
                    each, once = each + 0.5, once + (0 if free else held)
                    turns[read] = moving[0]
                else:
                    each += lanes
            if axis in reduced:
                each += 2
                once += (
                    8 * len(self.values) * total / max(1, math.prod(self.shape[a] for a in reduced))
                )
            return total / max(n, 1) * (n // lanes + (n % lanes).bit_count()) * each + once, turns

        vector = min(sorted(among or self.axes, reverse=True), key=lambda axis: plan(axis)[0])
        for read, turn in plan(vector)[1].items():
            buffer, index = self.reads[read]
            self.reads[read] = self.code.transposed(buffer, turn), index
        return vector

    def reduction(
        self,
        how: str,
        kept: list[int],
        reduced: list[int],
        vector: int | None,
        outs: Sequence[Buffer],
        terms: Sequence[str],
        accumulate: bool = False,
    ) -> str:
        """The loops that fold each of `terms` over the `reduced` axes into one of `outs`."""
        (empty, fold), ctype = _REDUCTIONS[how], outs[0].ctype
        outer = [axis for axis in kept if axis != vector]
        places, names = [*map(self.element, outs)], [f"s{k}" for k in range(len(outs))]

        def each(template: str, *columns: Sequence[object]) -> str:
            return " ".join(template.format(*row) for row in zip(*columns, strict=True))

        def folded(sums: Sequence[str]) -> str:
            # All terms come before any store, so that the compiler shares what they have in common.
            values = [f"t{k}" for k in range(len(terms))]
            return f"{{ {each(ctype + ' {} = {};', values, terms)} {each(fold, sums, values)} }}"

        if not reduced:
            return self.loops(kept, folded(places), vector)
        start = each(f"{ctype} {{}} = {empty};", names)
        store = "{} += {};" if accumulate else "{} = {};"
        if vector is None or vector in reduced:
            order = sorted(reduced, key=lambda axis: axis == vector)
            if how != "sum":  # a vector of extremes would lose a NaN, so those are counted apart
                better = f"s0 = t0 {'>' if how == 'max' else '<'} s0 ? t0 : s0;"
                body = f"{{ {ctype} t0 = {terms[0]}; {better} lost += t0 != t0; }}"
                inner = self.loops(order, body, vector, f" reduction({how}:s0) reduction(+:lost)")
                return self.rolled(
                    outer, f"{{ {start} int lost = 0; {inner} {places[0]} = lost ? NAN : s0; }}"
                )
            inner = self.loops(order, folded(names), vector, f" reduction(+:{', '.join(names)})")
            return self.rolled(outer, f"{{ {start} {inner} {each(store, places, names)} }}")
        if math.prod(self.shape[axis] for axis in reduced) <= SHORT and self.shape[vector] > _ROW:
            inner = "".join(f"UNROLLED(i{axis}, {self.shape[axis]}) " for axis in reduced)
            inner = f"{{ {start} {inner}{folded(names)} {each(store, places, names)} }}"
            return self.rolled(outer, self.loops([vector], inner, vector))
        n = self.shape[vector]
        rows = [f"{name}[i{vector}]" for name in names] if n <= _REGISTERS else places
        text = self.loops([*reduced, vector], folded(rows), vector)
        if n <= _REGISTERS or not accumulate:
            text = self.loops([vector], f"{{ {each(f'{{}} = {empty};', rows)} }}") + text
        if n <= _REGISTERS:
            text = f"{each(f'{ctype} {{}}[{n}];', names)} {text} "
            text += self.loops([vector], f"{{ {each(store, places, rows)} }}")
        return self.rolled(outer, f"{{ {text} }}")

    def rolled(self, axes: Sequence[int], statement: str) -> str:
        """Loops around a statement that has loops of its own."""
        return self.loops(axes, statement, count=_UNROLLED)

    def element(self, buffer: Buffer) -> str:
        return self.render(buffer.load(self.index, self.reads))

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
            statement = f"FOR(i{axis}, {self.bounds.get(axis, self.shape[axis])}) {statement}"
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
