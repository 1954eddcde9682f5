"""Heun's method, of second order."""

from torch import Tensor

from dynlearn.solvers.schemes.scheme import Field, Scheme


class Heun(Scheme):
    def step(self, field: Field, y: Tensor, h: Tensor) -> Tensor:
        k1 = field(0, y)
        k2 = field(1, y + h * k1)
        return y + h * (0.5 * k1 + 0.5 * k2)
