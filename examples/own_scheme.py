"""An explicit scheme of your own, which both solvers then run."""

import math
from collections.abc import Callable

from torch import Tensor

import dynlearn as dl


class SSPRK3(dl.Scheme):
    """Shu and Osher's third-order scheme: each stage is a blend of Euler steps."""

    def step(self, field: Callable[[float, Tensor], Tensor], y: Tensor, h: Tensor) -> Tensor:
        first = y + h * field(0, y)
        second = 0.75 * y + 0.25 * (first + h * field(1, first))
        return y / 3 + 2 / 3 * (second + h * field(0.5, second))


def order(fused: bool) -> float:
    """How the error falls with dt, on dx/dt = sin t - x from x(0) = 0."""
    system, trial = dl.Linear(2, weight=0.0, leak=1.0), dl.Trial(2.0, [dl.Force(0, dl.Sine())])
    exact = (math.sin(2) - math.cos(2) + math.exp(-2)) / 2
    runs = [dl.simulate(system, trial, dl.Solver(SSPRK3(), dt, fused)) for dt in (0.05, 0.025)]
    coarse, fine = (abs(float(run.states[-1, 0, 0]) - exact) for run in runs)
    return math.log2(coarse / fine)


if __name__ == "__main__":
    print(f"order on torchdiffeq: {order(fused=False):.2f}")
    print(f"order on the fused solver: {order(fused=True):.2f}")
