"""Four firing neurons learn to take turns in pairs, from a cost on their relative phases."""

import math

import torch

import dynlearn as dl

system = dl.FitzHughNagumo(4, weight=dl.Normal(0, 0.01), recovery=0.3, current=0.875, seed=0)
cost = dl.RelativePhaseError(centre=(0.0, 0.875))  # the middle of a neuron's cycle
turns = dl.Target([0, 1, 2, 3], [0, math.pi, math.pi, 0], window=(40, 80), cost=cost)
trial = dl.Trial(80.0, target=turns, start={"v": [1, 0.5, -1, -0.5], "w": [0.5, 1.5, 1, 0]})
solver, supervisor = dl.Solver("heun", 0.2, fused=True), dl.TraceSupervisor()
optimizer = dl.ContrastiveOptimizer(system, 0.001, torch.optim.Adam)

before = dl.simulate(system, trial, solver).cost
for _ in range(150):
    optimizer.zero_grad()
    optimizer.accumulate(supervisor(system, trial, solver))
    optimizer.step()
print(f"cost before: {before:.3f}\nafter: {dl.simulate(system, trial, solver).cost:.3f}")
