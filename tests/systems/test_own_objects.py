"""Graphs from other libraries, nodes by name, and modules that were written for torchdiffeq."""

import cases
import networkx as nx
import numpy as np
import pytest
import torch
from commands import config, elsewhere, fit, part  # noqa: F401
from scipy import sparse
from torch import nn
from torchdiffeq import odeint

import dynlearn as dl

SOLVER = dl.Solver("rk4", 0.1)
MATRIX = np.array([[0, 0, 0.5], [2.0, 0, 0], [0, -1.0, 0]])  # [a, b] is the effect of b on a


@pytest.mark.parametrize(
    "graph",
    [
        sparse.coo_array(MATRIX),
        sparse.csc_matrix(MATRIX),
        nx.from_numpy_array(MATRIX.T, create_using=nx.DiGraph),
    ],
)
def test_a_graph_with_its_values_is_its_matrix_and_comes_back_as_it_went(graph):
    system, x = (
        dl.Linear(3, graph, dl.edge_values(graph), leak=[1.0, 2.0, 3.0]),
        cases.uniform(2, 3),
    )
    torch.testing.assert_close(system(0.0, x), x @ torch.tensor(MATRIX - np.diag([1, 2, 3])).T)
    back = dl.to_networkx(system)
    assert (nx.to_numpy_array(back).T == MATRIX).all() and back.nodes[2] == {"leak": 3.0}


def test_an_undirected_graph_is_reciprocal_and_keeps_its_names_and_lone_nodes():
    graph = nx.Graph([("b", "a", {"weight": 2.0}), ("a", "c", {"weight": 3.0})])
    graph.add_node("alone")
    system = dl.Kuramoto(4, graph, dl.edge_values(graph))
    system.learn_logarithm("weight")
    trial = dl.Trial(1.0, [dl.Hold("b", 1.0)], dl.Target(["c", 3], 0.2))
    cases.learn(dl.ContrastiveOptimizer(system, 1.0), dl.ForwardSupervisor()(system, trial, SOLVER))
    back = dl.to_networkx(system)
    assert not back.is_directed() and list(back) == ["b", "a", "c", "alone"]
    assert (
        torch.equal(*system.weight.chunk(2))
        and back.edges["c", "a"]["weight"] == system.weight[1] != 3
    )


@pytest.mark.parametrize(
    "chain",
    [
        [(0, 1), (1, 2)],
        {0: [1], 1: [0, 2], 2: [1]},
        np.eye(3, k=1) + np.eye(3, k=-1),
        sparse.eye_array(3, k=1) + sparse.eye_array(3, k=-1),
    ],
)
def test_a_circuit_is_reciprocal_in_whatever_form_its_graph_comes(chain):
    circuit = dl.RCCircuit(3, chain, leak=0.0, seed=0)
    assert circuit.graph.reciprocal and len(circuit.graph.edges()[0]) == 4
    assert circuit(0.0, cases.uniform(1, 3)).sum().item() == pytest.approx(0, abs=1e-12)


def test_names_give_what_numbers_give_in_a_batch_and_in_a_config():
    edges = [["pump", "tank"], ["tank", "drain"], ["drain", "pump"]]
    system = dl.Linear(3, dl.EdgeList(edges), seed=0)
    named, numbered = (
        dl.ForwardSupervisor()(system, dl.Trial(1.0, [dl.Hold(a, 1.0)], dl.Target(b, 0.5)), SOLVER)
        for a, b in (("pump", [["drain"], ["tank"]]), (0, [[2], [1]]))
    )
    assert cases.distance(named.update, numbered.update) == 0
    file = config(
        system=part("dynlearn.Linear", nodes=3, topology=part("dynlearn.EdgeList", edges=edges)),
        data=part("dynlearn.tasks.Tracking", input="tank", output="pump", duration=1.0),
    )
    assert dl.load(fit(f"--config {file} --model.align_every 5")).task.ends() == (1, 0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda s: dl.simulate(s, dl.Trial(1.0, [dl.Force("tnak", 1.0)])), "Did you mean 'tank'"),
        (lambda s: dl.simulate(dl.Linear(2), dl.Trial(1.0, [dl.Force("a", 1.0)])), "have no names"),
        (
            lambda s: dl.simulate(s, dl.Trial(1.0, [dl.Hold("tank", 1.0)], dl.Target(1, 0.0))),
            "also a held",
        ),
        (lambda s: dl.Force(["pump", "pump"], 1.0), "named twice"),
        (lambda s: dl.Linear(2, nx.Graph([(1, 2)])), "relabel_nodes"),
        (lambda s: dl.Linear(3, nx.path_graph(2)), "graph has 2 nodes"),
        (lambda s: dl.Linear(2, nx.MultiGraph([(0, 1)])), "parallel edges"),
        (lambda s: dl.edge_values(nx.path_graph(2)), "give it a number"),
        (lambda s: dl.Wrapped(Spiral(), 3), "give the length of y"),
    ],
)
def test_what_cannot_be_meant_is_named(make, message):
    with pytest.raises(dl.InputError, match=message):
        make(dl.Linear(2, dl.EdgeList([("pump", "tank")])))


class Spiral(nn.Module):
    """For a batch, with a float32 constant and a count of its calls, as in torchdiffeq's demos."""

    def __init__(self):
        super().__init__()
        self.a, self.calls = torch.tensor([[-0.1, 2.0], [-2.0, -0.1]]), 0
        self.k = nn.Parameter(torch.tensor([1.0, 0.5]))

    def forward(self, t, y):
        self.calls += 1
        return self.k * torch.mm(y**3, self.a)


class Indexed(Spiral):
    def forward(self, t, y):
        return torch.stack([y[1], -self.k[0] * y[0] - self.k[1] * y[1]])


class Filled(Spiral):
    def forward(self, t, y):
        dy = torch.zeros(2, dtype=y.dtype)
        dy[0], dy[1] = y[1], -self.k @ y
        return dy


class Summed(Spiral):
    """It takes a batch without complaint, and would mix its rows."""

    def forward(self, t, y):
        return self.k * y * (1 - y.sum())


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Spiral, Indexed, Filled, Summed])
def test_a_wrapped_module_runs_as_in_torchdiffeq_and_is_itself_trained(kind):
    system, starts = dl.Wrapped(module := kind(), 2), cases.uniform(2, 2)
    trial = dl.Trial(1.0, target=dl.Target(0, 0.3), start=starts)
    times, shape = torch.linspace(0, 1, 11, dtype=torch.float64), (1, 2) if kind is Spiral else (2,)
    alone = [odeint(module, y.view(shape), times, method="rk4").view(11, 2) for y in starts]
    wanted = torch.trapezoid((torch.stack(alone, 1)[..., 0] - 0.3) ** 2 / 2, times, dim=0).mean()
    contrast = dl.GradientSupervisor()(system, trial, dl.Solver("rk4", 0.1, fused=True))
    assert contrast.cost.item() == pytest.approx(wanted.item())
    slope, before = torch.autograd.grad(wanted, module.k)[0], module.k.detach().clone()
    cases.learn(dl.ContrastiveOptimizer(system, 1.0), contrast)
    assert (before - module.k - slope).norm() < 0.03 * slope.norm()


def test_a_module_for_one_state_never_sees_a_batch():
    class Saturating(nn.Module):
        def forward(self, t, y):
            return y / (y.norm() / 5).clamp(min=1)

    system, starts = dl.Wrapped(Saturating(), 2), [[1.0, 1.0], [3.0, 3.0]]
    both, alone = (dl.simulate(system, dl.Trial(2.0, start=s), SOLVER) for s in (starts, starts[0]))
    torch.testing.assert_close(both.states[:, :1], alone.states)
