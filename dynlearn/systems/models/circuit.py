"""A network of resistors, with a capacitor from each node to ground."""

from collections.abc import Sequence

from torch import Tensor

from dynlearn.systems.draws import Initial, Uniform
from dynlearn.systems.system import Bounds, System
from dynlearn.systems.topologies import Topology, as_topology


class RCCircuit(System):
    """A network of resistors, with a capacitor from each node to ground. x is the voltages.

        capacitance_a dx_a/dt = sum_b conductance_ab (x_b - x_a) - leak_a x_a

    A `Hold` is a voltage source, and a `Force` is a current divided by the capacitance.

    Args:
        nodes: The number of nodes.
        topology: Which nodes are joined; by default `Dense(reciprocal=True)`.
        conductance: The conductance of each edge. It stays at or above zero.
        leak: Each node's conductance to ground. It stays at or above zero.
        capacitance: Each node's capacitance to ground.
        tunable: The names of the parameters that learn. The others are fixed buffers.
        bounds: A (lower, upper) pair by name, which replaces that parameter's default bounds.
        seed: Draws the graph and the initial values.
    """

    conductance: Tensor
    leak: Tensor
    capacitance: Tensor

    def __init__(
        self,
        nodes: int,
        topology: Topology | None = None,
        conductance: Initial = Uniform(0.5, 1.5),
        leak: Initial = 0.1,
        capacitance: Initial = 1.0,
        tunable: Sequence[str] = ("conductance",),
        bounds: Bounds | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(nodes)
        self.populate(
            as_topology(topology, tied=True),
            on_edges={"conductance": conductance},
            on_nodes={"leak": leak, "capacitance": capacitance},
            tunable=tunable,
            bounds={"conductance": (0.0, None), "leak": (0.0, None), **(bounds or {})},
            seed=seed,
        )

    def mass_matrix(self) -> Tensor:
        """The capacitances."""
        return self.capacitance

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        v_a, v_b = self.graph.ends(x)
        current = self.graph.sum_in(self.conductance * (v_b - v_a)) - self.leak * x
        return current / self.capacitance
