"""The start, the input's gain and a readout learn, while the couplings learn as logarithms."""

import torch

import dynlearn as dl

system = dl.RCCircuit(3, leak=1.0, seed=0)
system.learn_start()
system.learn_gains()
system.learn_readout(2, seed=0)  # from two nodes to one channel
system.learn_logarithm("conductance")
wanted = lambda t: 2 + torch.sin(t - 1) + torch.exp(-t)  # noqa: E731
trial = dl.Trial(8.0, [dl.Force(0, dl.Sine())], dl.Target([1, 2], wanted, cost=dl.Readout()))
solver, supervisor = dl.Solver("heun", 0.1, fused=True), dl.EchoSupervisor()
optimizer = dl.ContrastiveOptimizer(system, 0.05, torch.optim.Adam)

before = dl.simulate(system, trial, solver).cost
for _ in range(150):
    optimizer.zero_grad()
    optimizer.accumulate(supervisor(system, trial, solver))
    optimizer.step()
print(f"cost before: {before:.3f}\nafter: {dl.simulate(system, trial, solver).cost:.3f}")
