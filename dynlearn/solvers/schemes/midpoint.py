"""The explicit midpoint method, of second order."""

from torch import Tensor

from dynlearn.solvers.schemes.scheme import Field, Scheme


class Midpoint(Scheme):
    def step(self, field: Field, y: Tensor, h: Tensor) -> Tensor:
        return y + h * field(0.5, y + h * (0.5 * field(0, y)))
