"""The nodes that a parameter's entries join, as plots, exports and cuts all see them."""

import csv

import numpy as np
import pytest
import torch
from torch import nn

import dynlearn as dl
from dynlearn.analysis.outputs import export
from dynlearn.plot.couplings import edges_of
from dynlearn.systems.state import Layout

pytestmark = pytest.mark.filterwarnings("ignore:By t = ")
SOURCE, TARGET = torch.tensor([0, 1, 0]), torch.tensor([1, 2, 2])
VALUES = torch.tensor([2.0, 3.0, 4.0])
EDGES = {(0, 1): 2.0, (1, 2): 3.0, (0, 2): 4.0}
MATRIX = torch.zeros(3, 3).index_put((TARGET, SOURCE), VALUES)


class Own(dl.System):
    def __init__(self, field, w, variables=("x",)):
        super().__init__(3)
        self.variables, self.field = dl.Variables(*variables), field
        self.w, self.tau = nn.Parameter(w.clone()), nn.Parameter(torch.ones(3))

    def forward(self, t, x):
        return (self.field(self.w, x) - x) / self.tau.repeat(x.shape[-1] // 3)


class Module(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(3, 3)
        self.layer.weight.data = MATRIX.clone()

    def forward(self, t, y):
        return self.layer(y).tanh() - y


class TransposedOnGraph(dl.System):
    def __init__(self):
        super().__init__(3)
        mask = MATRIX.T != 0
        self.populate(mask, on_edges={"w": MATRIX.T}, on_nodes={}, tunable=["w"])

    def forward(self, t, x):
        return x @ self.w - x


def into(nodes, values, x):
    return torch.zeros_like(x).index_add(-1, nodes, values)


def flux(w, x):
    return into(TARGET, w * x[:, SOURCE], x) - into(SOURCE, w * x[:, SOURCE], x)


def springs(w, x):
    pull = w * (x[:, SOURCE] - x[:, TARGET])
    return into(TARGET, pull, x) - into(SOURCE, pull, x)


def branching(w, x):
    return (x @ w).tanh() if x.sum() > -1e9 else x


SYSTEMS = {
    "rows": lambda: Own(lambda w, x: (x @ w.T).tanh(), MATRIX),
    "columns": lambda: Own(lambda w, x: x.relu() @ w, MATRIX.T),
    "laplacian": lambda: Own(lambda w, x: x @ (w - w.sum(1).diag()).T, MATRIX),
    "flat": lambda: Own(lambda w, x: x @ w.view(3, 3), MATRIX.T.flatten()),
    "edge list": lambda: Own(lambda w, x: into(TARGET, w * x[:, SOURCE], x), VALUES),
    "flux": lambda: Own(flux, VALUES),
    "two variables": lambda: Own(
        lambda w, x: torch.cat([x[:, 3:], x[:, :3] @ w], -1), MATRIX.T, ("x", "y")
    ),
    "not traceable": lambda: Own(branching, MATRIX.T),
    "module": lambda: dl.Wrapped(Module(), 3),
    "transposed on a graph": TransposedOnGraph,
    "shipped": lambda: dl.Linear(3, dl.EdgeList([*EDGES]), weight=VALUES),
}


@pytest.fixture
def exported(tmp_path):
    def rows(system):
        export(system, tmp_path / "edges.csv")
        return list(csv.DictReader((tmp_path / "edges.csv").read_text().splitlines()))

    return rows


def on_edges(rows):
    kept = [row for row in rows if row["source"] and float(row["value"])]
    return {(int(row["source"]), int(row["target"])): float(row["value"]) for row in kept}


def cut(system, *edges):
    stream = dl.Stream([], dl.Target(0, 1.0), events=[dl.Cut(0.1, edges=[*edges])])
    dl.ContinuousRun(system, stream, dl.ForwardSupervisor(), dl.Solver("euler", 0.1)).advance(0.2)
    return system


@pytest.mark.parametrize("name", SYSTEMS)
def test_plots_exports_and_cuts_agree_with_the_field(name, exported):
    system = SYSTEMS[name]()
    drawn = edges_of(system)
    assert (
        dict(zip(zip(drawn.source, drawn.target, strict=True), drawn.values, strict=True)) == EDGES
    )
    assert on_edges(exported(system)) == EDGES
    graph = dl.to_networkx(system)
    assert {(a, b): w for a, b, own in graph.edges(data=True) for w in own.values() if w} == EDGES
    assert on_edges(exported(cut(system, [0, 1]))) == {(1, 2): 3.0, (0, 2): 4.0}
    x = torch.rand(1, 3 * len(Layout.of(system).names), dtype=torch.float64)
    slopes = torch.autograd.functional.jacobian(lambda x: system(x.sum() * 0, x), x)[0, :, 0]
    assert not slopes[1::3, 0::3].any() and slopes[2::3, 0::3].any()


@pytest.mark.parametrize("sizes", [[2, 2, 1], [1, 1, 1]])
def test_layers_join_the_nodes_of_trials_and_biases_belong_to_nodes(sizes, exported):
    system, (a, b, _) = dl.Layered(sizes, seed=0), sizes
    wanted = {(s, a + t): system.weight[0][t, s].item() for s in range(a) for t in range(b)}
    wanted |= {(a + s, a + b): system.weight[1][0, s].item() for s in range(b)}
    rows = exported(system)
    assert on_edges(rows) == wanted
    for name in ("bias", "rate"):
        own = {int(row["target"]): float(row["value"]) for row in rows if row["parameter"] == name}
        assert own == dict(enumerate(getattr(system, name).tolist(), a))
    assert {(s, t): w for s, t, w in dl.to_networkx(system).edges(data="weight")} == wanted
    assert cut(system, [a, a + b]).weight[1][0, 0] == 0


def test_a_spring_of_ones_own_is_one_edge_that_is_cut_from_either_end():
    system = Own(springs, VALUES)
    assert not dl.to_networkx(system).is_directed() and not edges_of(system).directed
    assert cut(system, [2, 1]).w.tolist() == [2, 0, 4]


def test_on_a_ring_the_factor_is_on_the_edges_and_the_time_constant_on_the_nodes():
    graph = dl.to_networkx(Own(lambda w, x: w * x.roll(1, -1), VALUES))
    assert {*graph.edges(data="w")} == {(2, 0, 2.0), (0, 1, 3.0), (1, 2, 4.0)}
    assert dict(graph.nodes(data="tau")) == {0: 1, 1: 1, 2: 1}


def test_a_cut_that_a_zero_would_not_make_is_refused():
    with pytest.raises(dl.InputError, match="a zero would cut none"):
        cut(Own(lambda w, x: x @ w.exp(), MATRIX), [0, 1])


def test_export_rounds_names_the_nodes_and_lists_a_reciprocal_edge_once(exported, tmp_path):
    circuit = dl.RCCircuit(3, conductance=0.6, leak=[0.1, 0.2, 0.3])
    circuit.name_nodes(["in", "=1+1", "out"])
    device = dl.imperfect(circuit, [dl.Quantised(0.25), dl.Mismatch(0.1)], seed=0)
    rows = exported(device)
    edges = [row for row in rows if row["parameter"] == "conductance"]
    assert sorted((row["source_name"], row["target_name"]) for row in edges) == [
        ("'=1+1", "out"),
        ("in", "'=1+1"),
        ("in", "out"),
    ]
    assert {(row["value"], row["reciprocal"]) for row in edges} == {("0.5", "True")}
    leaks = {row["target_name"]: row["value"] for row in rows if row["parameter"] == "leak"}
    assert leaks == {"in": "0.1", "'=1+1": "0.2", "out": "0.3"}
    export(device, tmp_path / "all.npz")
    assert np.load(tmp_path / "all.npz")["conductance"][0, 1] == 0.5


@pytest.mark.slow
def test_a_large_edge_list_of_ones_own_is_placed_exactly():
    nodes, random = 50_000, torch.Generator().manual_seed(0)
    source, target = torch.randint(nodes, (2, 4 * nodes), generator=random)

    class Large(dl.System):
        def __init__(self):
            super().__init__(nodes)
            self.w = nn.Parameter(torch.ones(len(source)))

        def forward(self, t, x):
            return into(target, self.w * (x[:, source] - x[:, target]), x)

    drawn = edges_of(Large())
    wanted = zip(source.tolist(), target.tolist(), strict=True)
    assert {*zip(drawn.source.tolist(), drawn.target.tolist(), strict=True)} == {*wanted}
