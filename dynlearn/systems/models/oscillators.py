"""Networks of oscillators that have two variables a node."""

from collections.abc import Sequence

import torch
from torch import Tensor

from dynlearn.systems.draws import Initial, Normal
from dynlearn.systems.state import Variables
from dynlearn.systems.system import Bounds, System
from dynlearn.systems.topologies import Topology


class FitzHughNagumo(System):
    """Spiking neurons, each with a voltage `v` and a recovery variable `w`.

        dv_a/dt = v_a - v_a³/3 - w_a + current_a + sum_b weight_ab (v_b - v_a)
        dw_a/dt = recovery_a (v_a + offset_a - leak_a w_a)

    With the defaults, each neuron fires by itself, about every 37 units of time.

    Args:
        nodes: The number of neurons.
        topology: Which nodes are joined; by default `Dense()`, all to all.
        weight: The coupling between the voltages, for each edge.
        current: The steady current into each neuron.
        recovery: The rate of the recovery variable. It stays at or above zero.
        offset: The offset of the voltage in the equation for w.
        leak: The decay of the recovery variable. It stays at or above zero.
        tunable: The names of the parameters that learn. The others are fixed buffers.
        bounds: A (lower, upper) pair by name, which replaces that parameter's default bounds.
        seed: Draws the graph and the initial values.
    """

    variables = Variables("v", "w")
    weight: Tensor
    current: Tensor
    recovery: Tensor
    offset: Tensor
    leak: Tensor

    def __init__(
        self,
        nodes: int,
        topology: Topology | None = None,
        weight: Initial = Normal(0.0, 0.05),
        current: Initial = 0.8,
        recovery: Initial = 0.08,
        offset: Initial = 0.7,
        leak: Initial = 0.8,
        tunable: Sequence[str] = ("weight",),
        bounds: Bounds | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(nodes)
        self.populate(
            topology,
            on_edges={"weight": weight},
            on_nodes={"current": current, "recovery": recovery, "offset": offset, "leak": leak},
            tunable=tunable,
            bounds={"recovery": (0.0, None), "leak": (0.0, None), **(bounds or {})},
            seed=seed,
        )

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        v, w = x.chunk(2, -1)
        v_a, v_b = self.graph.ends(v)
        dv = v - v**3 / 3 - w + self.current + self.graph.sum_in(self.weight * (v_b - v_a))
        return torch.cat([dv, self.recovery * (v + self.offset - self.leak * w)], -1)


class StuartLandau(System):
    """Oscillators with an amplitude and a phase. Each has the variables `x` and `y`.

        dz_a/dt = (growth_a + i omega_a - |z_a|²) z_a + sum_b (weight_ab + i quadrature_ab) z_b

    Here `z = x + i y`. Alone, a node circles at the rate `omega`, on the radius `sqrt(growth)`. No
    parameter has bounds by default.

    Args:
        nodes: The number of oscillators.
        topology: Which nodes are joined; by default `Dense()`, all to all.
        weight: The real part of each edge's coupling.
        quadrature: The imaginary part of each edge's coupling.
        omega: Each oscillator's angular frequency.
        growth: The rate at which a small oscillation grows.
        tunable: The names of the parameters that learn. The others are fixed buffers.
        bounds: A (lower, upper) pair by name, which replaces that parameter's default bounds.
        seed: Draws the graph and the initial values.
    """

    variables = Variables("x", "y")
    weight: Tensor
    quadrature: Tensor
    omega: Tensor
    growth: Tensor

    def __init__(
        self,
        nodes: int,
        topology: Topology | None = None,
        weight: Initial = Normal(0.0, 0.05),
        quadrature: Initial = 0.0,
        omega: Initial = 1.0,
        growth: Initial = 1.0,
        tunable: Sequence[str] = ("weight", "quadrature"),
        bounds: Bounds | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(nodes)
        self.populate(
            topology,
            on_edges={"weight": weight, "quadrature": quadrature},
            on_nodes={"omega": omega, "growth": growth},
            tunable=tunable,
            bounds=bounds,
            seed=seed,
        )
        if (mask := getattr(self.graph, "mask", None)) is not None:
            self.quadrature.data.masked_fill_(~mask, 0.0)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        (x, y), heard = x.chunk(2, -1), self.graph.matvec
        growth = self.growth - x**2 - y**2
        dx = growth * x - self.omega * y + heard(self.weight, x) - heard(self.quadrature, y)
        dy = growth * y + self.omega * x + heard(self.weight, y) + heard(self.quadrature, x)
        return torch.cat([dx, dy], -1)
