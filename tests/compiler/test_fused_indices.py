"""Many indices at once: sums over an edge list, and long lists of inputs and outputs."""

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import dynlearn as dl

NODES = 80
FUSED, REFERENCE = dl.Solver("heun", 0.1, fused=True), dl.Solver("heun", 0.1)


def oscillators(topology):
    return dl.Kuramoto(NODES, topology, omega=dl.Normal(0.0, 1.0), seed=0)


def starts(batch):
    return 6 * torch.rand(batch, NODES, generator=torch.Generator().manual_seed(1)).double()


@pytest.mark.parametrize("topology", [dl.Dense(), dl.Planar(4.5)], ids=["dense", "edges"])
def test_many_oscillators_follow_the_equation_with_a_sine_for_each_edge(topology):
    system, start = oscillators(topology), starts(1)
    source, target, place = (each.numpy() for each in system.graph.edges())
    weight, omega = system.weight.detach().numpy().ravel()[place], system.omega.numpy()

    def field(t, x):
        return omega + np.bincount(target, weight * np.sin(x[source] - x[target]), NODES)

    wanted = solve_ivp(field, (0, 0.05), start[0].numpy(), rtol=1e-11, atol=1e-11).y[:, -1]
    run = dl.simulate(system, dl.Trial(0.05, start=start), dl.Solver("rk4", 0.001))
    np.testing.assert_allclose(run.states[-1, 0], wanted, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    "supervisor", [dl.ForwardSupervisor(0.1, "clamp"), dl.TraceSupervisor()], ids=["clamp", "trace"]
)
def test_one_kernel_takes_consecutive_nodes_and_any_others(supervisor, loops):
    system, signal = oscillators(dl.Planar(4.5)), torch.linspace(0, 1, 20)
    consecutive, almost = [*range(50, 70)], [*range(50, 69), 70]
    for outputs in consecutive, almost, consecutive[::-1]:
        inputs = dl.Force([node - 45 for node in outputs], signal)
        trial = dl.Trial(0.3, inputs, dl.Target(outputs, signal), start=starts(3))
        found, wanted = (supervisor(system, trial, solver) for solver in (FUSED, REFERENCE))
        torch.testing.assert_close(found.clamped, wanted.clamped, rtol=0, atol=1e-12)
        torch.testing.assert_close(found.update, wanted.update, rtol=0, atol=1e-11)
