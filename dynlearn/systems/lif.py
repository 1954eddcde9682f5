"""Leaky integrate-and-fire neurons, in the paper's rate form."""

from collections.abc import Sequence

import torch
from torch import Tensor

from dynlearn.systems.draws import Initial, Normal, Uniform
from dynlearn.systems.system import Bounds, System
from dynlearn.systems.topologies import Topology


class LIF(System):
    """dx_a/dt = sum_b W_ab sigmoid(x_b + beta_b) - leak_a x_a, with W the `weight`.

    The leak stays at or above zero.
    """

    weight: Tensor
    beta: Tensor
    leak: Tensor

    def __init__(
        self,
        nodes: int,
        topology: Topology | None = None,
        weight: Initial = Normal(0.0, 1.0),
        beta: Initial = Normal(0.0, 1.0),
        leak: Initial = Uniform(0.0, 3.0),
        tunable: Sequence[str] = ("weight", "beta", "leak"),
        bounds: Bounds | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(nodes)
        self.populate(
            topology,
            on_edges={"weight": weight},
            on_nodes={"beta": beta, "leak": leak},
            tunable=tunable,
            bounds={"leak": (0.0, None), **(bounds or {})},
            seed=seed,
        )

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        return self.graph.matvec(self.weight, torch.sigmoid(x + self.beta)) - self.leak * x
