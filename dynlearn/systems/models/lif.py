"""Leaky integrate-and-fire neurons, in the paper's rate form."""

from collections.abc import Sequence

import torch
from torch import Tensor

from dynlearn.systems.draws import Initial, Normal, Uniform
from dynlearn.systems.system import Bounds, System
from dynlearn.systems.topologies import Topology


class LIF(System):
    """Leaky integrate-and-fire neurons, in the paper's rate form, which has no spikes.

        dx_a/dt = sum_b weight_ab sigmoid(x_b + beta_b) - leak_a x_a

    Args:
        nodes: The number of neurons.
        topology: Which nodes are joined; by default `Dense()`, all to all.
        weight: The strength of the synapse from b to a, for each edge.
        beta: Each neuron's bias inside the sigmoid.
        leak: The rate at which each neuron decays. It stays at or above zero.
        tunable: The names of the parameters that learn. The others are fixed buffers.
        bounds: A (lower, upper) pair by name, which replaces that parameter's default bounds.
        seed: Draws the graph and the initial values.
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
