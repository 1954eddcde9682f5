"""One pass of the time loop, as scalars."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from dynlearn.compiler.frame import SERIES
from dynlearn.compiler.lower import is_costly
from dynlearn.compiler.simplify import variabilities
from dynlearn.compiler.tracing.graph import Step
from dynlearn.compiler.tracing.private import UnsupportedError
from dynlearn.compiler.unrolled import scalars as op
from dynlearn.compiler.unrolled.elements import Unroller
from dynlearn.compiler.unrolled.scalars import Elements

_DEEPEST = 120  # operations in a row, since packing recurses along them


@dataclass
class TimeStep:
    """The scalars of one pass of the time loop. `sums` has each before it and after it.

    So has `kept`, for costly functions of the series alone: a step's end is the next one's start.
    """

    y: Elements
    stages: list[Elements]
    stepped: Elements
    jumped: Elements
    record: Elements | None
    sums: list[tuple[Elements, Elements]]
    kept: list[tuple[Elements, Elements]]

    @classmethod
    def of(
        cls,
        unroller: Unroller,
        field: Step | None,
        linear: Sequence[Step],
        jump: Step | None,
        record: Step | None,
        summands: Sequence[Step],
    ) -> "TimeStep":
        frame, scalars, stages = unroller.frame, unroller.scalars, unroller.frame.stages

        def carried(name: object, shape: Sequence[int], kind: str = op.CARRIED) -> Elements:
            return scalars.leaves(kind, [(name, k) for k in range(math.prod(shape))], shape)

        def given(node: float, state: Elements, position: int) -> Elements:
            if position == frame.last:
                return state
            x = frame.inputs[position]
            texts = [frame.in_step(position, node, k) for k in range(x.numel())]
            value, *later = (
                scalars.leaves(op.LOADED, each, x.shape) for each in zip(*texts, strict=True)
            )
            for there in later:
                change = scalars.add(there, value, op.SUBTRACT)
                value = scalars.add(value, scalars.multiply(change, scalars.constant(node)))
            return value

        def at(results: Sequence[Step], state: Elements, node: float = 0.0) -> list[Elements]:
            found = unroller(results, functools.partial(given, node, state), None if node else kept)
            depths = [max((scalars.depths[k] for k in x.flat), default=0) for x in (state, *found)]
            if max(depths) - depths[0] > _DEEPEST:
                raise UnsupportedError("it is too deep")
            return found

        varies = variabilities([field] if field else [], frame.variability.__getitem__)
        slow = [s for s, each in varies.items() if each == SERIES and is_costly(s)]
        slow *= 1 in stages.nodes
        kept = {s: carried(k, s.value.shape, op.KEPT) for k, s in enumerate(slow)}
        y = stepped = carried("y", frame.inputs[-1].shape)
        values, passed = {0: y, 1: scalars.leaves(op.LOADED, ["h"], ())}, list[Elements]()
        values |= enumerate(at(linear, y) if linear else (), 2 + len(stages.nodes))
        for k, state in enumerate(stages.states if field else ()):
            (stepped,) = unroller([state], values.__getitem__)
            if field and k < len(stages.nodes):
                (values[2 + k],) = at([field], stepped, stages.nodes[k])
                passed += stepped, values[2 + k]
        before = [carried(k, step.value.shape) for k, step in enumerate(summands)]
        sums = [(x, scalars.add(x, term)) for x, term in zip(before, at(summands, y), strict=True)]
        jumped = at([jump], y)[0] if jump else y
        recorded = at([record], y)[0] if record else None
        pairs = [*zip(kept.values(), at(slow, y, 1.0) if slow else [], strict=True)]
        return cls(y, passed, stepped, jumped, recorded, sums, pairs)

    def mapped(self, change: Callable[[Elements], Elements]) -> "TimeStep":
        def pairs(old: list[tuple[Elements, Elements]]) -> list[tuple[Elements, Elements]]:
            return [(change(before), change(after)) for before, after in old]

        states = [*map(change, self.stages)], change(self.stepped), change(self.jumped)
        record = None if self.record is None else change(self.record)
        return TimeStep(change(self.y), *states, record, pairs(self.sums), pairs(self.kept))
