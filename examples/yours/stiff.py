"""A circuit with one tiny capacitor is stiff. An implicit step can be far longer than its RC."""

import dynlearn as dl

chain = dl.EdgeList([(0, 1), (1, 2)], reciprocal=True)
system = dl.RCCircuit(3, chain, leak=1.0, capacitance=[1.0, 1e-6, 1.0], seed=0)
trial = dl.Trial(10.0, [dl.Hold(0, dl.Sine())], dl.Target(2, dl.Sine(0.3, phase=-0.45)))
try:
    dl.simulate(system, trial, dl.Solver("heun", 0.05))
except dl.DivergenceError as error:
    print(error)
solver, supervisor = dl.Solver("ros2", 0.05, fused=True), dl.EchoSupervisor()
optimizer = dl.ContrastiveOptimizer(system, lr=2.0)

before = dl.simulate(system, trial, solver).cost
for _ in range(100):
    optimizer.zero_grad()
    optimizer.accumulate(supervisor(system, trial, solver))
    optimizer.step()
after = dl.simulate(system, trial, dl.Solver("radau", 0.25, rtol=1e-4)).cost
print(f"cost before: {before:.4f}\nafter: {after:.4f}")
