"""Two tanks, one above the other, that can both overflow."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from dynlearn.errors import require_positive
from dynlearn.systems.draws import Normal, draw, seeded
from dynlearn.systems.system import System


class CascadedTanks(System):
    """A pump fills the upper of two tanks, which drains into the lower. Both can overflow.

    The nodes are named `pump`, `upper` and `lower`. The first is held at the pump's voltage u.
    Levels are in the sensor's volts. With the level h of a tank,

        drain = root sqrt(h - floor) + linear h
        spill = overflow softplus(h - brim)
        d upper/dt = pump (u - threshold) - drain - spill
        d lower/dt = transfer drain_upper + share spill_upper - drain - spill

    The rates, and the ratios `transfer` and `share`, are learned as logarithms. The rates of
    overflow stay at or below 1.65 per second, since a step of 1 s could not follow a faster spill.

    Args:
        rate: In 1/s. The rates `pump` and `root` start near this, `linear` near a twentieth of it,
            and `overflow` near ten times it.
        spread: The SD of the initial logarithms.
        seed: Draws the initial values.
    """

    def __init__(self, rate: float = 0.05, spread: float = 0.2, seed: int | None = None) -> None:
        super().__init__(3)
        require_positive("rate", rate)
        self.name_nodes(["pump", "upper", "lower"])
        generator = seeded(seed)

        def logarithms(start: float, count: int) -> nn.Parameter:
            return nn.Parameter(draw("rate", Normal(math.log(start), spread), (count,), generator))

        self.log_pump, self.log_root = logarithms(rate, 1), logarithms(rate, 2)
        self.log_linear, self.log_overflow = logarithms(rate / 20, 2), logarithms(10 * rate, 2)
        self.log_transfer, self.log_share = logarithms(1.0, 1), logarithms(0.3, 1)
        self.threshold, self.floor = nn.Parameter(torch.zeros(1)), nn.Parameter(torch.zeros(2))
        self.brim = nn.Parameter(torch.full((2,), 10.0))
        # Faster than this, and a step of 1 s could not follow a spill.
        self.constrain("log_overflow", upper=0.5)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        u, level = x[..., :1], x[..., 1:]
        depth = softplus(level - self.floor, 4) + 1e-6
        drain = self.log_root.exp() * depth.sqrt() + self.log_linear.exp() * level
        spill = self.log_overflow.exp() * softplus(level - self.brim, 10)
        passed = self.log_transfer.exp() * drain + self.log_share.exp() * spill
        inflow = torch.cat([self.log_pump.exp() * (u - self.threshold), passed[..., :1]], -1)
        return torch.cat([torch.zeros_like(u), inflow - drain - spill], -1)
