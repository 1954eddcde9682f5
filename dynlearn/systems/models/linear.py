"""Coupled linear oscillators."""

from collections.abc import Sequence

from torch import Tensor

from dynlearn.systems.draws import Initial, Normal
from dynlearn.systems.system import Bounds, System
from dynlearn.systems.topologies import Topology


class Linear(System):
    """A linear network with a leak on each node.

        dx_a/dt = sum_b weight_ab x_b - leak_a x_a

    The paper has no leak, but a linear network with nothing on its diagonal is never asymptotically
    stable. No parameter has bounds by default.

    Args:
        nodes: The number of nodes.
        topology: Which nodes are joined; by default `Dense()`, all to all.
        weight: The effect of node b on node a, for each edge.
        leak: The rate at which each node decays.
        tunable: The names of the parameters that learn. The others are fixed buffers.
        bounds: A (lower, upper) pair by name, which replaces that parameter's default bounds.
        seed: Draws the graph and the initial values.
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
