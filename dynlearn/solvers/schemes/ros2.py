"""The two-stage Rosenbrock scheme of Verwer et al.: linearly implicit, L-stable, second order."""

from typing import Any

import torch
from torch import Tensor

from dynlearn.solvers.schemes.scheme import Scheme

_GAMMA = 1 + 0.5**0.5


class ROS2(Scheme):
    """Its order holds for any matrix in the place of J. Only its stability needs the true one."""

    implicit = True

    def step(self, field: Any, y: Tensor, h: Tensor) -> Tensor:
        identity = torch.eye(y.shape[-1], dtype=y.dtype, device=y.device)
        inverse = torch.linalg.inv_ex(identity - _GAMMA * h * field.jacobian(y))[0]
        rate = field(0, y)
        # Without this change in time, a fast variable would lag its input by several steps.
        drift = _GAMMA * (field(1, y) - rate)
        k1 = (inverse * (rate + drift).unsqueeze(-2)).sum(-1)
        k2 = (inverse * (field(1, y + h * k1) - 2 * k1 - drift).unsqueeze(-2)).sum(-1)
        return y + h * (1.5 * k1 + 0.5 * k2)
