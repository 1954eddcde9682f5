"""What a training run remembers of itself, for TensorBoard, reports and resuming."""

import math
import statistics
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

_POINTS = 2000  # of a curve; a longer one is thinned
_SNAPSHOT_SIZE = 20_000  # parameters of one system, beyond which none are kept


class History:
    """Curves with a value for each member, and the parameters at steps 0, 1, 2, 4, 8, ..."""

    def __init__(self, members: int) -> None:
        self.curves: dict[str, list[list[float]]] = {}
        self.snapshots: dict[int, dict[str, Tensor]] = {}
        self.sums: dict[str, list[list[float]]] = {}
        self.goal_step: list[int | None] = [None] * members
        self.members = members

    def add(self, step: int, values: Mapping[str, Sequence[float]]) -> None:
        for name, row in values.items():
            curve = self.curves.setdefault(name, [])
            curve.append([step, *row])
            if len(curve) > _POINTS:
                del curve[1:-1:2]

    def curve(self, name: str, member: int = 0) -> tuple[list[int], list[float]]:
        """The steps at which `name` was measured, and one member's values."""
        rows = [row for row in self.curves.get(name, []) if not math.isnan(row[1 + member])]
        return [int(row[0]) for row in rows], [row[1 + member] for row in rows]

    def running_mean(self, name: str, values: Sequence[float]) -> list[float]:
        """Take in one value for each member, unless it is missing, and return the means so far."""
        if (sums := self.sums.get(name)) is None:
            sums = self.sums[name] = [[0.0, 0.0] for _ in values]
        for pair, value in zip(sums, values, strict=True):
            if math.isfinite(value):
                pair[:] = pair[0] + value, pair[1] + 1
        return [total / count if count else math.nan for total, count in sums]

    def mean(self, name: str, member: int = 0) -> float:
        total, count = self.sums[name][member] if name in self.sums else (0.0, 0.0)
        return total / count if count else math.nan

    def snapshot(self, step: int, tunables: Mapping[str, Tensor]) -> None:
        if sum(w.numel() for w in tunables.values()) <= _SNAPSHOT_SIZE * self.members:
            self.snapshots[step] = {name: w.detach().cpu().clone() for name, w in tunables.items()}

    def of_member(self, index: int, stacked: bool) -> "History":
        """One member's part. An ensemble's snapshots are `stacked`."""
        own, end = History(1), self.goal_step[index]
        for name, rows in self.curves.items():
            own.curves[name] = [[row[0], row[1 + index]] for row in rows]
        own.sums, own.goal_step = {name: [sums[index]] for name, sums in self.sums.items()}, [end]
        for step, values in self.snapshots.items():
            own.snapshots[step] = {n: w[index].clone() if stacked else w for n, w in values.items()}
        return own

    def state_dict(self) -> dict[str, Any]:
        curves = {name: torch.tensor(c, dtype=torch.float64) for name, c in self.curves.items()}
        return {**vars(self), "curves": curves}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self.curves = {name: curve.tolist() for name, curve in state["curves"].items()}
        self.snapshots, self.sums = state["snapshots"], state["sums"]
        self.goal_step = state["goal_step"]


def summarise(values: Mapping[str, Sequence[float]]) -> dict[str, float]:
    """Each value itself; for an ensemble, the median and the 10% and 90% quantiles."""
    summary = {}
    for name, row in values.items():
        if len(row) == 1:
            if math.isfinite(row[0]):
                summary[name] = row[0]
        elif known := [float(value) for value in row if math.isfinite(value)]:
            deciles = (
                statistics.quantiles(known, n=10, method="inclusive") if known[1:] else known * 9
            )
            summary |= {name: deciles[4], f"{name}_q10": deciles[0], f"{name}_q90": deciles[8]}
    return summary


def by_name(rows: Sequence[Mapping[str, float]], prefix: str = "") -> dict[str, list[float]]:
    """A dict for each member, turned into a list over the members for each name."""
    names = dict.fromkeys(name for row in rows for name in row)
    return {prefix + name: [row.get(name, math.nan) for row in rows] for name in names}
