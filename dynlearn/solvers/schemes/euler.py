"""Euler's method, of first order."""

from torch import Tensor

from dynlearn.solvers.schemes.scheme import Field, Scheme


class Euler(Scheme):
    def step(self, field: Field, y: Tensor, h: Tensor) -> Tensor:
        return y + h * field(0, y)
