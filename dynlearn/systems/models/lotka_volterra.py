"""Competing species."""

from collections.abc import Sequence

from torch import Tensor

from dynlearn.systems.draws import Initial, Uniform
from dynlearn.systems.system import Bounds, System
from dynlearn.systems.topologies import Topology


class LotkaVolterra(System):
    """Competing species. The state x is their populations.

        dx_a/dt = (growth_a / capacity_a) x_a (capacity_a - x_a - sum_b weight_ab x_b)
                  + migration_a

    Args:
        nodes: The number of species.
        topology: Which nodes are joined; by default `Dense()`, all to all.
        weight: How strongly species b competes with species a. It stays at or above zero.
        growth: Each species' growth rate.
        capacity: The population that each species would reach alone.
        migration: A small inflow that keeps every species from vanishing.
        tunable: The names of the parameters that learn. The others are fixed buffers.
        bounds: A (lower, upper) pair by name, which replaces that parameter's default bounds.
        seed: Draws the graph and the initial values.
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
