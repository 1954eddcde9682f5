"""Robertson's three reactions, the usual test of methods for stiff systems."""

import torch
from torch import Tensor, nn

from dynlearn.errors import InputError
from dynlearn.systems.draws import Uniform, draw, seeded
from dynlearn.systems.system import System

RATES = (0.04, 3e7, 1e4)


class Robertson(System):
    """Robertson's three reactions, by mass action: the usual example of a stiff system.

        A -> B        2B -> B + C        B + C -> A + C

    The three nodes are A, B and C. The tunable `rate` has the three rate constants, which stay at
    or above zero. Their true values are 0.04, 3e7 and 1e4.

    Args:
        spread: Each rate starts off its true value by a random factor of up to this, either way.
        seed: Draws those factors.
    """

    def __init__(self, spread: float = 1.0, seed: int | None = None) -> None:
        super().__init__(3)
        if not 1 <= spread < 1e100:
            raise InputError(f"spread is {spread}; give a factor of 1 or more.")
        factors = spread ** draw("spread", Uniform(-1, 1), (3,), seeded(seed))
        self.rate = nn.Parameter(factors * factors.new_tensor(RATES))
        self.constrain("rate", lower=0.0)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        a, b, c = x.unbind(-1)
        first, second, third = (self.rate * torch.stack([a, b * b, b * c], -1)).unbind(-1)
        return torch.stack([third - first, first - second - third, second], -1)
