"""The fixed-step schemes that both solvers share, as Butcher tableaus."""

from typing import NamedTuple

import torch
from torch import Tensor


class Scheme(NamedTuple):
    torchdiffeq: str
    nodes: tuple[float, ...]
    stages: tuple[tuple[float, ...], ...]
    weights: tuple[float, ...]

    def stage_times(self, times: Tensor, backward: bool) -> Tensor:
        """(points, stages): when the step that leaves each point evaluates the field.

        The arithmetic is torchdiffeq's to the last bit, so a signal with an edge at a stage time
        falls on the same side in both solvers.
        """
        ends = torch.cat([times[:1], times[:-1]] if backward else [times[1:], times[-1:]])
        columns = [times + (ends - times) * node for node in self.nodes]
        if self.torchdiffeq == "rk4":
            columns[-1] = ends
        return torch.stack(columns, dim=1)


SCHEMES = {
    "euler": Scheme("euler", (0.0,), ((),), (1.0,)),
    "heun": Scheme("heun2", (0.0, 1.0), ((), (1.0,)), (0.5, 0.5)),
    # torchdiffeq's rk4 is the 3/8 rule.
    "rk4": Scheme(
        "rk4",
        (0.0, 1 / 3, 2 / 3, 1.0),
        ((), (1 / 3,), (-1 / 3, 1.0), (1.0, -1.0, 1.0)),
        (1 / 8, 3 / 8, 3 / 8, 1 / 8),
    ),
}
