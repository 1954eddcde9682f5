"""Kuramoto phase oscillators."""

from collections.abc import Sequence

import torch
from torch import Tensor

from dynlearn.systems.draws import Initial, Uniform
from dynlearn.systems.system import Bounds, System
from dynlearn.systems.topologies import Topology


class Kuramoto(System):
    """Kuramoto's oscillators. The state x is their phases.

        dx_a/dt = omega_a + sum_b weight_ab sin(x_b - x_a)

    No parameter has bounds by default.

    Args:
        nodes: The number of oscillators.
        topology: Which nodes are joined; by default `Dense()`, all to all.
        weight: How strongly oscillator b pulls on oscillator a, for each edge.
        omega: Each oscillator's natural angular frequency.
        tunable: The names of the parameters that learn. The others are fixed buffers.
        bounds: A (lower, upper) pair by name, which replaces that parameter's default bounds.
        seed: Draws the graph and the initial values.
    """

    weight: Tensor
    omega: Tensor

    def __init__(
        self,
        nodes: int,
        topology: Topology | None = None,
        weight: Initial = Uniform(0.5, 1.5),
        omega: Initial = 0.0,
        tunable: Sequence[str] = ("weight",),
        bounds: Bounds | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(nodes)
        self.populate(
            topology,
            on_edges={"weight": weight},
            on_nodes={"omega": omega},
            tunable=tunable,
            bounds=bounds,
            seed=seed,
        )

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        # sin(x_b - x_a) = sin x_b cos x_a - cos x_b sin x_a needs no sine for each edge.
        sin, cos = x.sin(), x.cos()
        heard = self.graph.matvec(self.weight, torch.stack([sin, cos]).flatten(0, -2))
        sines, cosines = heard.view(2, *x.shape)
        return self.omega + cos * sines - sin * cosines
