"""Packing scalars into vectors: the statements of an unrolled run, and an estimate of their time.

A scalar is computed in the lanes in which it is first wanted, if that fills a vector, and otherwise
beside its neighbours in its tensor. The packing changes no bit of any result.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from dynlearn.compiler.operators import CALLED
from dynlearn.compiler.unrolled import scalars as op
from dynlearn.compiler.unrolled.scalars import Elements, Scalars

T = TypeVar("T")
Lanes = tuple[int | None, ...]  # a scalar for each lane that matters

# The cycles until an operation's result is there, and those for which it keeps the processor busy.
_CYCLES = {
    **dict.fromkeys((op.ADD, op.SUBTRACT, op.NEGATE), (2.0, 0.4)),
    **dict.fromkeys((op.MULTIPLY, *op.FUSED.values()), (4.0, 0.5)),
    op.DIVIDE: (13.0, 4.0),
}


class Statement(NamedTuple):
    """`text` is C, with a place for each of the `operands` and for the statement's own name."""

    text: str
    operands: tuple[int, ...]
    fixed: bool
    ready: float  # cycles after the carried values, if it reads any
    busy: float


class Packing:
    """Vectors of `width` lanes lie along a tensor's rows, or else `across` them."""

    def __init__(self, scalars: Scalars, width: int, across: bool, quick_shuffles: bool) -> None:
        self.scalars, self.width, self.across = scalars, width, across
        self.statements: list[Statement] = []
        self._shuffles = 0.6 if quick_shuffles else 1.5
        self._numbers: dict[tuple[str, tuple[int, ...]], int] = {}
        self._homes: dict[int, tuple[int, int]] = {}
        self._contents: dict[int, Lanes] = {}
        self._made: dict[Lanes, int] = {}
        self._neighbours: dict[int, tuple[int, ...]] = {}
        for tensor in scalars.tensors:
            flat = tensor.ravel()
            for places in self.parts(tensor.shape):
                new = [k for k in dict.fromkeys(flat[places].tolist()) if k not in self._neighbours]
                self._neighbours |= dict.fromkeys(new, tuple(new))

    def parts(self, shape: Sequence[int], along_rows: bool = False) -> list[Elements]:
        """For each vector of a tensor, the places of its elements."""
        columns = next((n for n in reversed(shape) if n != 1), 1)
        places = np.arange(np.prod(shape, dtype=int)).reshape(-1, columns or 1)
        places = places.T if self.across and not along_rows else places
        rows, width = max(1, self.width // max(1, places.shape[1])), self.width
        blocks = (places[k : k + rows].ravel() for k in range(0, len(places), rows))
        return [block[k : k + width] for block in blocks for k in range(0, len(block), width)]

    def carry(self, x: Elements) -> list[int]:
        """Variables for leaves that the time loop sets."""
        found = []
        for places in self.parts(x.shape):
            found.append(len(self.statements))
            self.statements.append(Statement("", (), False, 0.0, 0.0))
            self._house(x.ravel()[places].tolist(), found[-1])
        return found

    def tensor(self, x: Elements, along_rows: bool = False) -> list[int]:
        parts = self.parts(x.shape, along_rows)
        return [self.vector(tuple(x.ravel()[places].tolist())) for places in parts]

    def vector(self, lanes: Lanes) -> int:
        """The statement that has these scalars in its first lanes."""
        if lanes not in self._made:
            self._made[lanes] = self._vector(lanes)
        return self._made[lanes]

    def needed(self, results: Iterable[int]) -> set[int]:
        found = set(results)
        for k in range(max(found, default=-1), -1, -1):
            if k in found:
                found.update(self.statements[k].operands)
        return found

    def _vector(self, lanes: Lanes) -> int:
        nodes, homes = self.scalars.nodes, self._homes
        wanted = [k for k in lanes if k is not None]
        kinds = {(nodes[k].operation, len(nodes[k].operands)) for k in wanted}
        if kinds <= {(op.FIXED, 0), (op.LOADED, 0)}:
            values = ", ".join(nodes[k].detail for k in self._filled(lanes))
            fixed = (op.LOADED, 0) not in kinds
            busy = 0.5 * len({*wanted})
            return self._add(f"(vector){{{{{values}}}}}", (), 0, busy, fixed=fixed)
        new = len(kinds) == 1 and not any(k in homes for k in wanted)
        if new and 2 * len({*wanted}) > min(len(self._neighbours[k]) for k in wanted):
            return self._compute(lanes)
        for k in wanted:
            if k not in homes and nodes[k].operands:
                self._compute(tuple(n for n in self._neighbours[k] if n not in homes))
        if wanted[0] in homes:
            held = self._contents[home := homes[wanted[0]][0]]
            if all(k is None or held[lane : lane + 1] == (k,) for lane, k in enumerate(lanes)):
                return home
        loose = tuple(None if k in homes else k for k in lanes)
        loaded = self.vector(loose) if any(k is not None for k in loose) else -1
        places = [k if k is None else homes.get(k, (loaded, lane)) for lane, k in enumerate(lanes)]
        return self._shuffled(places)

    def _compute(self, lanes: Lanes) -> int:
        nodes = [None if k is None else self.scalars.nodes[k] for k in lanes]
        operation, first, _ = next(filter(None, nodes))

        def operand(place: int) -> int:
            return self.vector(tuple(node and node.operands[place] for node in nodes))

        if operation == op.PICK:
            result = self._picked(self._filled(nodes))
        elif operation in (op.SCATTER, op.SCATTER_ADD):
            result = self._scattered(self._filled(nodes), operand(0))
        elif operation == op.WHERE:
            mask = self._add("NONZERO({0})", [operand(0)], 2, 0.4, "mask")
            result = self._blend(mask, operand(1), operand(2))
        elif operation in _CYCLES:
            result = self._add(operation, [*map(operand, range(len(first)))], *_CYCLES[operation])
        else:
            cost = self.scalars.costs[operation]
            names = self.scalars.functions
            name = names.setdefault((operation, len(first)), len(names))
            count = len(lanes) if cost >= CALLED else self.width
            places = "".join(f", {{{k}}}" for k in range(len(first)))
            cycles = (cost * count,) * 2 if cost >= CALLED else (3 * cost + 1, 0.7 * cost + 0.3)
            result = self._add(
                f"f{name}({count}{places})", [*map(operand, range(len(first)))], *cycles
            )
        self._house(lanes, result)
        return result

    def _house(self, lanes: Sequence[int | None], statement: int) -> None:
        self._contents[statement] = tuple(lanes)
        for lane, k in enumerate(lanes):
            if k is not None:
                self._homes.setdefault(k, (statement, lane))

    def _filled(self, lanes: Sequence[T | None]) -> list[T]:
        """A lane that does not matter repeats another, and so holds no slow, subnormal number."""
        last = next(each for each in reversed(lanes) if each is not None)
        return [last if each is None else each for each in lanes] + [last] * (
            self.width - len(lanes)
        )

    def _shuffled(self, places: Sequence[tuple[int, int] | None]) -> int:
        """From a statement and a lane of it, for each lane."""
        sources = [*dict.fromkeys(place[0] for place in places if place)]
        if len(sources) > 2:
            half = sources[: (len(sources) + 3) // 4 * 2]
            sides = [place and place[0] in half for place in places]
            parts = [
                self._shuffled(
                    [p if side is which else None for p, side in zip(places, sides, strict=True)]
                )
                for which in (False, True)
            ]
            return self._shuffled([s if s is None else (parts[s], k) for k, s in enumerate(sides)])
        in_place = all(place[1] == lane for lane, place in enumerate(places) if place)
        if in_place and len(sources) == 1:
            return sources[0]
        index = [sources.index(source) * self.width + lane for source, lane in self._filled(places)]
        if in_place:
            index = [k - k % self.width + lane for lane, k in enumerate(index)]
        text = f"SHUFFLE({{0}}, {{1}}, ((mask){{{{{', '.join(map(str, index))}}}}}))"
        busy = 0.4 if in_place else self._shuffles if sources[1:] else 0.6
        return self._add(text, (sources[0], sources[-1]), 2 if in_place else 5, busy)

    def _choices(self, rows: Sequence[Sequence[int]]) -> tuple[list[int], list[int]]:
        """The vectors that hold some scalars, and for each row a table of its places in them."""
        wanted = [*dict.fromkeys(k for row in rows for k in row)]
        for k in wanted:
            if k not in self._homes and k in self._neighbours:
                self.vector(tuple(n for n in self._neighbours[k] if n not in self._homes))
        places = {k: self._homes[k] for k in wanted if k in self._homes}
        loose = [k for k in wanted if k not in places]
        for first in range(0, len(loose), self.width):
            part = tuple(loose[first : first + self.width])
            places |= {k: (self.vector(part), lane) for lane, k in enumerate(part)}
        sources = [*dict.fromkeys(places[k][0] for k in wanted)]
        slot = {
            k: sources.index(source) * self.width + lane for k, (source, lane) in places.items()
        }
        return sources, [self._table(str(slot[k]) for k in row) for row in rows]

    def _table(self, entries: Iterable[str]) -> int:
        text = f"const int {{own}}[] = {{{{{', '.join(entries)}}}}};"
        return self._add(text, (), 0, 0, None)

    def _picked(self, nodes: Sequence[op.Scalar]) -> int:
        sources, tables = self._choices([node.operands for node in nodes])
        slots = ", ".join(f"{{{k}}}[{node.detail}]" for k, node in enumerate(nodes))
        index = self._add(f"(mask){{{{{slots}}}}}", tables, 0, 0, "mask")
        reach, parts = 2 * self.width if self.width > 1 else 1, []
        for first in range(0, len(sources) * self.width, reach):
            pair = sources[first // self.width : (first + reach) // self.width]
            cycles = (5, self._shuffles) if self.width > 1 else (0, 0)
            parts.append(
                (first, self._add("SHUFFLE({0}, {1}, {2})", (pair[0], pair[-1], index), *cycles))
            )
        return self._chosen(index, parts)

    def _chosen(self, index: int, parts: Sequence[tuple[int, int]]) -> int:
        """`parts` are statements, each behind the first index that it serves."""
        if not (half := len(parts) // 2):
            return parts[0][1]
        beyond = self._add(f"TRUTH({{0}} >= {parts[half][0]})", [index], 0, 0, "mask")
        return self._blend(beyond, *(self._chosen(index, p) for p in (parts[half:], parts[:half])))

    def _scattered(self, nodes: Sequence[op.Scalar], x: int) -> int:
        """In rounds, of which the r-th brings each lane the r-th value that is meant for it."""
        sources, tables = self._choices([node.operands[1:] for node in nodes])
        indices = [self._table(node.detail[1]) for node in nodes]
        count, width = len(nodes[0].operands) - 1, self.width
        calls = " ".join(
            f"arrivals(&{{own}}.rounds, {{own}}.slots, {lane}, {node.detail[0]}, {count}, "
            f"{{{lane}}}, {{{width + lane}}});"
            for lane, node in enumerate(nodes)
        )
        declared = f"struct {{{{ int rounds; mask slots[{count}]; }}}} {{own}};"
        text = f"{declared} {{own}}.rounds = 0; {calls}"
        plan = self._add(text, [*indices, *tables], 0, 0, None)
        values = ", ".join(f"{{{k + 2}}}" for k in range(len(sources)))
        text = (
            f"scattered({{0}}, {int(nodes[0].operation == op.SCATTER_ADD)}, {{1}}.rounds, "
            f"{{1}}.slots, {len(sources)}, (vector[]){{{{{values}}}}})"
        )
        rounds = 1 + count // 24
        busy = rounds * (2 + len(sources) * (0.5 + self._shuffles / 2))
        return self._add(text, [x, plan, *sources], 8 + len(sources) + 2 * rounds, busy)

    def _blend(self, mask: int, yes: int, no: int) -> int:
        return self._add("BLEND({0}, {1}, {2})", (mask, yes, no), 2, 0.4 if self.width > 1 else 1)

    def _add(
        self,
        text: str,
        operands: Sequence[int],
        latency: float,
        busy: float,
        ctype: str | None = "vector",
        fixed: bool = True,
    ) -> int:
        """An expression of some `ctype`, or else a whole declaration."""
        text = f"{ctype} {{own}} = {text};" if ctype else text
        number = self._numbers.setdefault((text, tuple(operands)), len(self.statements))
        if number == len(self.statements):
            before = [self.statements[k] for k in operands]
            fixed = fixed and all(each.fixed for each in before)
            ready = max((each.ready for each in before), default=-np.inf) + latency
            self.statements.append(
                Statement(text, tuple(operands), fixed, ready, busy * (not fixed))
            )
        return number
