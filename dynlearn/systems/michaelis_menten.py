"""Enzyme reactions with competitive inhibition."""

from collections.abc import Sequence

from torch import Tensor

from dynlearn.systems.draws import Initial, Normal
from dynlearn.systems.system import Bounds, System
from dynlearn.systems.topologies import Topology


class MichaelisMenten(System):
    """dx_a/dt = sum_b (J_ab - J_ba) - decay_a x_a, where the flux from b to a is

        J_ab = sum_c V_abc x_b / (R_abc + x_b + alpha_abc x_c).

    V is the limiting `rate`, R the Michaelis `constant`, and alpha the `inhibition` by species c.
    All stay at or above zero, and R at or above 0.1, lest an empty species give 0/0.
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
