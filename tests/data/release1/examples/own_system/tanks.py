import torch
from torch import Tensor, nn

import dynlearn


class Tanks(dynlearn.System):
    """A row of tanks: dh_a/dt = sum_b pipe_ab tanh(h_b - h_a) - drain_a h_a."""

    def __init__(self, nodes: int, drain: float = 0.5) -> None:
        super().__init__(nodes)
        self.pipe = nn.Parameter(torch.full((nodes, nodes), 0.2))  # tunable
        self.register_buffer("drain", torch.full((nodes,), drain))  # fixed
        neighbours = (torch.arange(nodes)[:, None] - torch.arange(nodes)).abs() == 1
        self.constrain("pipe", lower=0.0, mask=neighbours, reciprocal=True)

    def forward(self, t: Tensor, h: Tensor) -> Tensor:
        head = h[:, None, :] - h[:, :, None]  # (batch, a, b)
        return (self.pipe * torch.tanh(head)).sum(-1) - self.drain * h
