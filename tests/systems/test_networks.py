"""Spring networks and layered networks, against their equations written out."""

import itertools

import cases
import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import dynlearn as dl

PAIRS = list(itertools.combinations(range(4), 2))
FINE = dl.Solver("rk4", 0.01, fused=True)


def network(dimensions, topology=None, **arguments):
    positions = 2 * cases.uniform(4, dimensions)
    topology = topology or dl.EdgeList(PAIRS, reciprocal=True)
    return dl.SpringNetwork(4, topology, positions, mass=[1.0, 2.0, 0.5, 3.0], seed=0, **arguments)


@pytest.mark.parametrize("dimensions", [2, 3])
def test_a_spring_network_moves_as_newtons_law_says(dimensions):
    system = network(dimensions, pins=[1], transverse=0.2)
    rest, stiffness, mass = (
        w.numpy(force=True) for w in (system.positions, system.stiffness, system.mass)
    )

    def field(t, y):
        u, v = y.reshape(2, dimensions, 4).transpose(0, 2, 1)
        force = -0.5 * v
        for (a, b), k in zip(PAIRS, stiffness, strict=False):
            line = rest[b] + u[b] - rest[a] - u[a]
            pull = k * (1 - np.linalg.norm(rest[b] - rest[a]) / np.linalg.norm(line)) * line
            pull += 0.2 * np.cross([0, 0, 1], [*pull, 0][:3])[:dimensions]
            force[a] += pull
            force[b] -= pull
        acceleration = force / mass[:, None]
        acceleration[3, 1] += np.sin(t)
        acceleration[1] = 0
        return np.concatenate([v.T.ravel(), acceleration.T.ravel()])

    run = dl.simulate(system, dl.Trial(3.0, [dl.Force(3, dl.Sine(), variable="y")]), FINE)
    wanted = solve_ivp(field, (0, 3), np.zeros(8 * dimensions), rtol=1e-10, atol=1e-12).y[:, -1]
    assert run.states[-1, 0].numpy() == pytest.approx(wanted, abs=1e-7) and abs(wanted).max() > 0.5


def test_without_drag_it_keeps_its_momentum_on_a_matrix_too():
    system = network(3, dl.Dense(reciprocal=True), drag=0.0)
    run = dl.simulate(system, dl.Trial(3.0, start={"vz": [0.3, 0, 0, 0]}), dl.Solver("rk4", 0.1))
    assert (run.variable("vz") @ system.mass).numpy() == pytest.approx(0.3)
    assert run.variable("vz")[-1, 0, 0] != pytest.approx(0.3, abs=0.01)


def test_a_tiny_stretch_keeps_its_digits():
    pair = dl.SpringNetwork(2, dl.EdgeList([(0, 1)], True), [[0, 0], [1, 0]], stiffness=2.0)
    x = torch.zeros(1, 8, dtype=torch.float64).index_fill(1, torch.tensor(1), 1e-15)
    assert pair(0.0, x)[0, 4].item() == pytest.approx(2e-15, rel=1e-9, abs=0)


def test_the_sheets_lattice_has_43_springs_of_unit_length():
    system = dl.SpringNetwork(20, dl.Triangular(5))
    source, target, _ = system.graph.edges()
    lengths = (system.positions[source] - system.positions[target]).norm(dim=1)
    assert lengths.tolist() == pytest.approx([1.0] * 86)


def test_a_layered_network_is_its_equation_and_has_only_its_real_edges():
    system = dl.Layered([2, 3, 4, 1], rate=dl.Uniform(1, 2), output_rate=0.1, seed=0)
    x = cases.uniform(5, 10)
    matrix = torch.zeros(10, 10, dtype=torch.float64)
    matrix[2:5, :2], matrix[5:9, 2:5], matrix[9:, 5:9] = system.weight
    heard = torch.cat([x[:, :2], x[:, 2:].tanh()], 1) @ matrix.T
    wanted = system.rate * (heard[:, 2:] + system.bias - x[:, 2:])
    torch.testing.assert_close(system(0.0, x), torch.cat([-x[:, :2], wanted], 1))
    assert system.rate[-1] == 0.1
    large = dl.Layered([1, 64, 64, 64, 64, 10])
    assert sum(w.numel() for w in large.parameters()) == 13_258


def test_cross_entropy_is_torchs_and_so_is_its_slope():
    output, target = 5 * cases.uniform(3, 4).requires_grad_(), cases.uniform(3, 4, seed=1)
    wanted = torch.nn.functional.cross_entropy(output, target, reduction="none")
    torch.testing.assert_close(dl.CrossEntropy()(output, target), wanted)
    slope = torch.autograd.grad(wanted.sum(), output)[0]
    torch.testing.assert_close(dl.CrossEntropy().slope(output, target), slope)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dl.SpringNetwork(4, dl.Dense()), "Give positions"),
        (lambda: dl.SpringNetwork(4, dl.Dense(), torch.zeros(4, 2)), "at one place"),
        (lambda: dl.SpringNetwork(6, dl.Triangular(3), pins=[6]), "nodes 0 to 5"),
        (lambda: dl.SpringNetwork(6, dl.Triangular(3), mass=0.0), "mass is zero"),
        (lambda: dl.Layered([3]), "each further layer"),
        (lambda: dl.Layered([3, 0, 1]), "size is 0"),
        (lambda: dl.Layered([3, 2, 1], gain=[1.0]), "1 gains for 2 weights"),
    ],
)
def test_a_network_that_cannot_be_built_says_why(make, message):
    with pytest.raises(dl.InputError, match=message):
        make()
