"""A network of damped unit masses and springs."""

from collections.abc import Sequence

import torch
from torch import Tensor

from dynlearn.systems.draws import Initial, Uniform
from dynlearn.systems.system import Bounds, System
from dynlearn.systems.topologies import Topology, as_topology


class Springs(System):
    """Damped unit masses that move along one axis, joined by linear springs.

        d²x_a/dt² = sum_b stiffness_ab (x_b - x_a) - anchor_a x_a - damping_a dx_a/dt

    Each node has a displacement `x` and a velocity `v`. On a topology that is not reciprocal, the
    two directions of a spring have different stiffnesses, as in robotic metamaterials.

    Args:
        nodes: The number of masses.
        topology: Which nodes are joined; by default `Dense(reciprocal=True)`.
        stiffness: The stiffness of each spring. It stays at or above zero.
        anchor: The stiffness of a spring from each mass to the ground. It stays at or above zero.
        damping: The force on each mass against a unit velocity. It stays at or above zero.
        tunable: The names of the parameters that learn. The others are fixed buffers.
        bounds: A (lower, upper) pair by name, which replaces that parameter's default bounds.
        seed: Draws the graph and the initial values.
    """

    order = 2
    stiffness: Tensor
    anchor: Tensor
    damping: Tensor

    def __init__(
        self,
        nodes: int,
        topology: Topology | None = None,
        stiffness: Initial = Uniform(0.5, 1.5),
        anchor: Initial = 1.0,
        damping: Initial = 1.0,
        tunable: Sequence[str] = ("stiffness",),
        bounds: Bounds | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(nodes)
        least: Bounds = dict.fromkeys(("stiffness", "anchor", "damping"), (0.0, None))
        self.populate(
            as_topology(topology, tied=True),
            on_edges={"stiffness": stiffness},
            on_nodes={"anchor": anchor, "damping": damping},
            tunable=tunable,
            bounds={**least, **(bounds or {})},
            seed=seed,
        )

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        u, v = x.chunk(2, dim=-1)
        u_a, u_b = self.graph.ends(u)
        force = self.graph.sum_in(self.stiffness * (u_b - u_a)) - self.anchor * u - self.damping * v
        return torch.cat([v, force], dim=-1)
