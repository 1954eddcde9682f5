"""A user's own module, written as for torchdiffeq. own_module.yaml trains it."""

import torch
from torch import Tensor, nn


class Neurons(nn.Module):
    """FitzHugh-Nagumo units that hear each other through a tanh."""

    def __init__(self, n: int = 4) -> None:
        super().__init__()
        self.n = n
        self.coupling = nn.Parameter(0.3 * torch.randn(n, n))
        self.current = nn.Parameter(torch.zeros(n))

    def forward(self, t: Tensor, y: Tensor) -> Tensor:
        v, w = y[: self.n], y[self.n :]
        dv = v - v**3 / 3 - w + self.current + self.coupling @ torch.tanh(v)
        dw = 0.08 * (v + 0.7 - 0.8 * w)
        return torch.cat([dv, dw])
