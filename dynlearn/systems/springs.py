"""A network of damped unit masses and springs."""

from collections.abc import Sequence

import torch
from torch import Tensor

from dynlearn.systems.draws import Initial, Uniform
from dynlearn.systems.system import Bounds, System
from dynlearn.systems.topologies import Topology, as_topology


class Springs(System):
    """d2u_a/dt2 = sum_b k_ab (u_b - u_a) - anchor_a u_a - damping_a du_a/dt.

    k is the `stiffness`, kept at or above zero, and `anchor` that of a spring to the ground. On a
    topology that is not reciprocal, k_ab and k_ba differ, as in robotic metamaterials.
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
