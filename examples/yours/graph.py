"""A bridge of resistors, given as a NetworkX graph, learns a voltage. Its nodes have names."""

import networkx as nx

import dynlearn as dl

graph = nx.Graph()
graph.add_edges_from([("source", "left"), ("left", "ground"), ("left", "right")], siemens=1.0)
graph.add_edges_from([("source", "right"), ("right", "ground")], siemens=2.0)
system = dl.RCCircuit(len(graph), graph, conductance=dl.edge_values(graph, "siemens"), leak=0.0)
inputs = [dl.Hold("source", 1.0), dl.Hold("ground", 0.0)]
trial = dl.Trial(4.0, inputs, dl.Target("right", 0.8, window=(2.0, 4.0)))
solver, supervisor = dl.Solver("heun", 0.05, fused=True), dl.EchoSupervisor()
optimizer = dl.ContrastiveOptimizer(system, lr=5.0)

before = dl.simulate(system, trial, solver).cost
for _ in range(50):
    optimizer.zero_grad()
    optimizer.accumulate(supervisor(system, trial, solver))
    optimizer.step()
trained = dl.to_networkx(system)
print(f"source to right: {trained.edges['source', 'right']['conductance']:.2f}")
print(f"cost before: {before:.5f}\nafter: {dl.simulate(system, trial, solver).cost:.5f}")
