"""Kutta's 3/8 rule, of fourth order, which is torchdiffeq's rk4."""

from torch import Tensor

from dynlearn.solvers.schemes.scheme import Field, Scheme


class RK4(Scheme):
    def step(self, field: Field, y: Tensor, h: Tensor) -> Tensor:
        k1 = field(0, y)
        k2 = field(1 / 3, y + h * (1 / 3 * k1))
        k3 = field(2 / 3, y + h * (k2 - 1 / 3 * k1))
        k4 = field(1, y + h * (k1 - k2 + k3))
        return y + h * (1 / 8 * k1 + 3 / 8 * k2 + 3 / 8 * k3 + 1 / 8 * k4)
