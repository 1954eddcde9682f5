"""Coupled linear oscillators."""

from collections.abc import Sequence

from torch import Tensor

from dynlearn.systems.draws import Initial, Normal
from dynlearn.systems.system import Bounds, System
from dynlearn.systems.topologies import Topology


class Linear(System):
    """dx_a/dt = sum_b A_ab x_b - leak_a x_a, with A the `weight`.

    The paper has no leak, but without a diagonal no A is asymptotically stable.
    """

    weight: Tensor
    leak: Tensor

    def __init__(
        self,
        nodes: int,
        topology: Topology | None = None,
        weight: Initial = Normal(0.0, 0.2),
        leak: Initial = 3.0,
        tunable: Sequence[str] = ("weight",),
        bounds: Bounds | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(nodes)
        self.populate(
            topology,
            on_edges={"weight": weight},
            on_nodes={"leak": leak},
            tunable=tunable,
            bounds=bounds,
            seed=seed,
        )

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        return self.graph.matvec(self.weight, x) - self.leak * x
