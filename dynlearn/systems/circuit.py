"""A network of resistors, with a capacitor from each node to ground."""

from collections.abc import Sequence

from torch import Tensor

from dynlearn.systems.draws import Initial, Uniform
from dynlearn.systems.system import Bounds, System
from dynlearn.systems.topologies import Topology, as_topology


class RCCircuit(System):
    """C_a dv_a/dt = sum_b g_ab (v_b - v_a) - leak_a v_a.

    g is the `conductance` and `leak` a conductance to ground; both stay at or above zero. A `Hold`
    is a voltage source, and a `Force` a current divided by the `capacitance` C.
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

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        v_a, v_b = self.graph.ends(x)
        current = self.graph.sum_in(self.conductance * (v_b - v_a)) - self.leak * x
        return current / self.capacitance
