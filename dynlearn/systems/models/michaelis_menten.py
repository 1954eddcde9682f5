"""Enzyme reactions with competitive inhibition."""

from collections.abc import Sequence

from torch import Tensor

from dynlearn.systems.draws import Initial, Normal
from dynlearn.systems.system import Bounds, System
from dynlearn.systems.topologies import Topology


class MichaelisMenten(System):
    """Enzyme reactions with competitive inhibition. The state x is the concentrations.

        dx_a/dt = sum_b (J_ab - J_ba) - decay_a x_a
        J_ab = sum_c rate_abc x_b / (constant_abc + x_b + inhibition_abc x_c)

    `J_ab` is the flux from species b to species a. Any species c can inhibit it, so the three
    couplings have one more axis than the topology gives, of length `nodes`.

    Args:
        nodes: The number of species.
        topology: Which nodes are joined; by default `Dense()`, all to all.
        rate: The limiting rate of each reaction. It stays at or above zero.
        constant: The Michaelis constant. It stays at or above 0.1, so that an empty species does
            not give 0/0.
        inhibition: How strongly species c inhibits the reaction. It stays at or above zero.
        decay: The rate at which each species decays.
        tunable: The names of the parameters that learn. The others are fixed buffers.
        bounds: A (lower, upper) pair by name, which replaces that parameter's default bounds.
        seed: Draws the graph and the initial values.
    """

    rate: Tensor
    constant: Tensor
    inhibition: Tensor
    decay: Tensor

    def __init__(
        self,
        nodes: int,
        topology: Topology | None = None,
        rate: Initial = Normal(0.0, 0.1),
        constant: Initial = Normal(1.0, 0.1),
        inhibition: Initial = Normal(1.0, 0.1),
        decay: Initial = 1.0,
        tunable: Sequence[str] = ("rate", "constant", "inhibition"),
        bounds: Bounds | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(nodes)
        least: Bounds = {"rate": (0.0, None), "constant": (0.1, None), "inhibition": (0.0, None)}
        self.populate(
            topology,
            on_edges={"rate": rate, "constant": constant, "inhibition": inhibition},
            on_nodes={"decay": decay},
            channels=(nodes,),
            tunable=tunable,
            bounds={**least, **(bounds or {})},
            seed=seed,
        )

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        x_b, x_c = self.graph.ends(x)[1].unsqueeze(-1), self.graph.everywhere(x)
        flux = (self.rate * x_b / (self.constant + x_b + self.inhibition * x_c)).sum(-1)
        return self.graph.sum_in(flux) - self.graph.sum_out(flux) - self.decay * x
