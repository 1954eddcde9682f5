"""Competing species."""

from collections.abc import Sequence

from torch import Tensor

from dynlearn.systems.draws import Initial, Uniform
from dynlearn.systems.system import Bounds, System
from dynlearn.systems.topologies import Topology


class LotkaVolterra(System):
    """dx_a/dt = (r_a / K_a) x_a (K_a - x_a - sum_b A_ab x_b) + D_a.

    A is the `weight`, kept at or above zero; r the `growth` rate, K the `capacity`, and D the
    `migration` that keeps every species from vanishing.
    """

    weight: Tensor
    growth: Tensor
    capacity: Tensor
    migration: Tensor

    def __init__(
        self,
        nodes: int,
        topology: Topology | None = None,
        weight: Initial = Uniform(0.0, 2.0),
        growth: Initial = 1.0,
        capacity: Initial = 1.0,
        migration: Initial = 1e-6,
        tunable: Sequence[str] = ("weight",),
        bounds: Bounds | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(nodes)
        self.populate(
            topology,
            on_edges={"weight": weight},
            on_nodes={"growth": growth, "capacity": capacity, "migration": migration},
            tunable=tunable,
            bounds={"weight": (0.0, None), **(bounds or {})},
            seed=seed,
        )

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        room = self.capacity - x - self.graph.matvec(self.weight, x)
        return self.growth / self.capacity * x * room + self.migration
