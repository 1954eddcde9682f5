"""Heun's method of third order."""

from torch import Tensor

from dynlearn.solvers.schemes.scheme import Field, Scheme


class Heun3(Scheme):
    def step(self, field: Field, y: Tensor, h: Tensor) -> Tensor:
        k1 = field(0, y)
        k2 = field(1 / 3, y + h * (1 / 3 * k1))
        k3 = field(2 / 3, y + h * (2 / 3 * k2))
        return y + h * (1 / 4 * k1 + 3 / 4 * k3)
