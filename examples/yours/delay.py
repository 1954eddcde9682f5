"""dx/dt = -x(t - delay). A delay that starts 30% off is learned from a run of the true one."""

import torch
from torch import Tensor

import dynlearn as dl


class Feedback(dl.System):
    def __init__(self, delay: float) -> None:
        super().__init__(1)
        self.line = dl.DelayLine(delay, span=1.6, tunable=True)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.cat([-self.line(x), self.line.rate(x)], dim=-1)


solver, system = dl.Solver("rk4", 0.05, fused=True), Feedback(1.3)
run = dl.simulate(Feedback(1.0), dl.Trial(10.0, start=1.0), solver)
trial = dl.Trial(10.0, target=dl.Target(0, dl.Sampled(run.times, run.variable("x"))), start=1.0)
supervisor, optimizer = dl.TraceSupervisor(), dl.ContrastiveOptimizer(system, lr=0.03)

before = dl.simulate(system, trial, solver).cost
for _ in range(100):
    optimizer.zero_grad()
    optimizer.accumulate(supervisor(system, trial, solver))
    optimizer.step()
print(f"delay: {system.line.delay.item():.3f}")
print(f"cost before: {before:.4f}\nafter: {dl.simulate(system, trial, solver).cost:.4f}")
