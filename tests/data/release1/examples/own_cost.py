"""A cost of your own: learn from a sensor with glitches, which mislead the squared error."""

import torch
from torch import Tensor

import dynlearn as dl

SOLVER = dl.Solver("heun", dt=0.05, fused=True)


class Robust(dl.Cost):
    """c = s^2 (sqrt(1 + (x - target)^2 / s^2) - 1): quadratic within the `scale` s, then linear."""

    def __init__(self, scale: float = 0.1) -> None:
        self.scale = scale

    def __call__(self, output: Tensor, target: Tensor) -> Tensor:
        return self.scale**2 * (torch.sqrt(1 + ((output - target) / self.scale) ** 2) - 1)


def train(cost: dl.Cost) -> float:
    """The level that the output ends at. It should be 0.5, but one reading in twenty says 5."""
    times, readings = torch.linspace(0, 10, 201), torch.full((201,), 0.5)
    readings[10::20] = 5.0
    target = dl.Target(3, dl.Sampled(times, readings), window=(2, 10), cost=cost)
    trial = dl.Trial(10.0, [dl.Force(0, 3.0)], target)
    system, supervisor = dl.Linear(4, seed=0), dl.ForwardSupervisor()
    optimizer = dl.ContrastiveOptimizer(system, lr=0.2)
    for _ in range(200):
        optimizer.zero_grad()
        optimizer.accumulate(supervisor(system, trial, SOLVER))
        optimizer.step()
    return float(dl.simulate(system, trial, SOLVER).at(10.0)[0, 3])


def main() -> dict[str, float]:
    levels = {"squared": train(dl.SquaredError()), "robust": train(Robust())}
    for name, level in levels.items():
        print(f"{name:<8} settles at {level:.3f}")
    return levels


if __name__ == "__main__":
    main()
