"""Several members of an ensemble at once, each in one lane of every vector.

A group that meets anything unusual gives up, and its members then run one by one. Since a packing
changes no bit, nobody can tell which way a member went.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from dynlearn.compiler.frame import Frame
from dynlearn.compiler.unrolled.loop import TimeLoop
from dynlearn.compiler.unrolled.scalars import Elements, Scalar, Scalars
from dynlearn.compiler.unrolled.step import TimeStep


class GroupLoop(TimeLoop):
    """Lane l has the member ms[l], whose workspace is ws[l]."""

    _DIVERGED, _AFTER, _GOES_ON = "return 0;", "", ""

    def __init__(self, frame: Frame, scalars: Scalars, step: TimeStep, lanes: int) -> None:
        def wide(x: Elements) -> Elements:
            return lanes * x.reshape(-1, 1) + np.arange(lanes)

        copies = Scalars()
        copies.costs, copies.functions = scalars.costs, scalars.functions
        copies.nodes = [
            Scalar(operation, tuple(lanes * k + lane for k in operands), _in_lane(detail, lane))
            for operation, operands, detail in scalars.nodes
            for lane in range(lanes)
        ]
        computed = [k for k, node in enumerate(scalars.nodes) if node.operands]
        copies.tensors = [wide(np.array(computed, np.int64))]
        super().__init__(frame, copies, step.mapped(wide), lanes, across=False)

    def _ends(self, array: str, x: Elements, variables: Sequence[int]) -> list[tuple[str, str]]:
        lanes, member = range(self.packing.width), array.removeprefix("w->")
        return [
            (
                ", ".join(f"ws[{lane}].y[{i}]" for lane in lanes) if x is self.step.y else "0",
                f"deal(ws->{member} + {i}, v{k});",
            )
            for i, k in enumerate(variables)
        ]

    def _stores(self) -> list[str]:
        row = f"(ms[l] * points + k) * {len(self.record)}"
        return [
            f"FOR(l, LANES) ((real *)result[0])[{row} + {i}] = v{k}[l];"
            for i, k in enumerate(self.record)
        ]


def _in_lane(detail: Any, lane: int) -> Any:
    if isinstance(detail, tuple):
        return tuple(_in_lane(part, lane) for part in detail)
    if not isinstance(detail, str):
        return detail
    return re.sub(r"\bm\b", f"ms[{lane}]", detail.replace("w->", f"ws[{lane}]."))
