"""Neurons with two variables each. A current drives one, and another's recovery is the output."""

import torch
from torch import Tensor, nn

import dynlearn as dl


class Neurons(dl.System):
    """dv_a/dt = -v_a - v_a^3 - w_a + sum_b weight_ab tanh(v_b),  dw_a/dt = 2 (v_a - w_a)."""

    variables = dl.Variables("v", "w")

    def __init__(self, nodes: int) -> None:
        super().__init__(nodes)
        self.weight = nn.Parameter(0.2 * (1 - torch.eye(nodes)))

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        v, w = x.chunk(2, dim=-1)
        return torch.cat([-v - v**3 - w + torch.tanh(v) @ self.weight.T, 2 * (v - w)], dim=-1)


def train(solver: dl.Solver, steps: int = 40) -> tuple[float, float]:
    """The last neuron's recovery at the end of a run, before and after."""
    system = Neurons(3)
    target = dl.Target(2, 0.3, variable="w", window=(3.0, 5.0))
    trial = dl.Trial(5.0, [dl.Force(0, 2.0, variable="v")], target, start={"w": 0.1})
    supervisor, optimizer = dl.TraceSupervisor(), dl.ContrastiveOptimizer(system, lr=1.0)
    before = dl.simulate(system, trial, solver).variable("w")[-1, 0, 2]
    for _ in range(steps):
        optimizer.zero_grad()
        optimizer.accumulate(supervisor(system, trial, solver))
        optimizer.step()
    return float(before), float(dl.simulate(system, trial, solver).variable("w")[-1, 0, 2])


if __name__ == "__main__":
    before, after = train(dl.Solver("heun", dt=0.1, fused=True))
    print(f"w should be 0.3; before: {before:.3f}\nafter: {after:.3f}")
