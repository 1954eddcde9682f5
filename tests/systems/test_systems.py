"""The shipped systems, their graphs and their constraints."""

import functools
import math

import numpy as np
import pytest
import torch
from cases import BOTH, COARSE, Written, distance, flat, learn, rate_network, uniform, values
from hypothesis import given, settings, strategies as st
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from torch import nn

import dynlearn as dl

KINDS = [dl.Linear, dl.Kuramoto, dl.LIF, dl.MichaelisMenten, dl.LotkaVolterra]
KINDS += [dl.Springs, dl.RCCircuit]
TASK = dl.Trial(0.6, [dl.Force(0, 1.0)], dl.Target(3, 2.0), 0.2 + uniform(2, 4))
EDGES = [(0, 1), (1, 2), (2, 3), (3, 1), (0, 3)]
SOURCE, TARGET = torch.tensor(EDGES).T
MASK = torch.zeros(4, 4, dtype=torch.bool).index_put((TARGET, SOURCE), torch.tensor(True))
NOW = torch.zeros(())
quick = settings(derandomize=True, deadline=None, max_examples=15, database=None)


def update(system, task=TASK, solver=COARSE):
    return dl.ForwardSupervisor()(system, task, solver).update


@pytest.mark.parametrize("kind", KINDS)
def test_dense_masked_and_listed_edges_give_one_field_and_update(kind):
    masked = kind(4, dl.Masked(MASK), seed=0)

    def listed(named):
        return {n: w[TARGET, SOURCE] if w.ndim > 1 else w for n, w in named.items()}

    dense = kind(4, dl.Dense(), **values(masked))
    sparse = kind(4, dl.EdgeList(EDGES), **listed(values(masked)))
    x = uniform(3, 4 * kind.order)
    for other in (dense, sparse):
        torch.testing.assert_close(other(NOW, x), masked(NOW, x))
    found = update(masked)
    assert distance(update(sparse), listed(found)) < 1e-9
    assert distance(listed(update(dense)), listed(found)) < 1e-9
    assert not any(found[name][~MASK].any() for name in masked.couplings())


@pytest.mark.parametrize("kind", KINDS)
def test_a_reciprocal_edge_gets_the_sum_of_its_directions(kind):
    tied = kind(4, dl.Dense(reciprocal=True), seed=1)
    apart = update(kind(4, dl.Dense(), **values(tied)))
    summed = {n: u + u.transpose(0, 1) if u.ndim > 1 else u for n, u in apart.items()}
    assert distance(update(tied), summed) < 1e-9


def test_a_reciprocal_edge_list_matches_the_reciprocal_matrix():
    matrix = dl.Kuramoto(4, dl.Masked(MASK | MASK.T, reciprocal=True), seed=0)
    places = torch.cat([TARGET, SOURCE]), torch.cat([SOURCE, TARGET])
    listed = dl.Kuramoto(4, dl.EdgeList(EDGES, reciprocal=True), matrix.weight[places])
    assert distance(update(listed), {"weight": update(matrix)["weight"][places]}) < 1e-9


@pytest.mark.parametrize(
    "inner", [None, torch.optim.Adam, functools.partial(torch.optim.AdamW, weight_decay=0.5)]
)
def test_constraints_and_frozen_values_hold_after_every_step(inner):
    mask = MASK | MASK.T
    system = dl.LIF(4, dl.Masked(mask, reciprocal=True), bounds={"weight": (-0.4, 0.6)}, seed=0)
    system.freeze("beta")
    system.freeze("weight", torch.arange(16).view(4, 4) == 1)
    before, beta = values(system), system.beta.clone()
    optimizer = dl.ContrastiveOptimizer(system, 0.7, inner)
    for step in range(8):
        noise = {n: 4 * uniform(*w.shape, seed=step) - 2.5 for n, w in before.items()}
        learn(optimizer, dl.Contrast(noise, NOW))
        w = system.weight
        assert w.equal(w.T) and not w[~mask].any()
        assert w.min() >= -0.4 and w.max() <= 0.6 and system.leak.min() >= 0
        assert w[0, 1] == before["weight"][0, 1] and system.beta.equal(beta)
    assert (w == -0.4).any() and not w.equal(before["weight"])


def test_constraining_a_users_matrix_takes_effect_at_once():
    system = Written(rate_network)
    wanted = ((system.w + system.w.T) / 2).clamp(max=0.1) * (MASK | MASK.T)
    system.constrain("w", upper=0.1, mask=MASK | MASK.T, reciprocal=True)
    assert system.w.equal(wanted)


@pytest.mark.parametrize("topology", [dl.Dense(0.5), dl.Planar(3.0)])
def test_a_seed_reproduces_a_system_and_leaves_the_global_stream_alone(topology):
    state = torch.get_rng_state()
    first, again, other = (dl.LIF(12, topology, seed=s).state_dict() for s in (5, 5, 6))
    assert all(first[name].equal(again[name]) for name in first)
    assert not first["weight"].equal(other["weight"])
    assert torch.get_rng_state().equal(state)


@quick
@given(st.integers(20, 200), st.floats(2.0, 4.5), st.integers(0, 1000))
def test_a_planar_graph_is_connected_with_the_degree_asked_for(nodes, degree, seed):
    source, target, _ = dl.Linear(nodes, dl.Planar(degree), seed=seed).graph.edges()
    matrix = coo_array((np.ones(len(source)), (source.numpy(), target.numpy())), (nodes, nodes))
    assert connected_components(matrix, connection="strong")[0] == 1
    assert abs(len(source) - degree * nodes) <= 1 + 1e-9


@quick
@given(st.integers(2, 7), st.floats(0.3, 1.0), st.integers(0, 1000))
def test_reactions_without_decay_conserve_mass(nodes, density, seed):
    system = dl.MichaelisMenten(nodes, dl.Dense(density), dl.Uniform(), decay=0.0, seed=seed)
    run = dl.simulate(system, dl.Trial(0.1, start=uniform(nodes, seed=seed)), dl.Solver(dt=0.05))
    assert not run.states[-1].equal(run.states[0])
    assert float(run.states[-1].sum()) == pytest.approx(float(run.states[0].sum()), rel=1e-12)


@quick
@given(st.integers(2, 12), st.integers(0, 1000))
def test_reciprocal_oscillators_keep_their_mean_frequency(nodes, seed):
    system = dl.Kuramoto(nodes, dl.Dense(0.7, reciprocal=True), omega=dl.Normal(), seed=seed)
    velocity = system(NOW, 6 * uniform(1, nodes, seed=seed))
    torch.testing.assert_close(velocity.mean(), system.omega.mean())


def test_two_masses_ring_down_in_their_normal_modes():
    system = dl.Springs(2, stiffness=1.5, anchor=1.0, damping=0.4)
    run = dl.simulate(system, dl.Trial(2.0, start=[1.0, 0.0]), dl.Solver(dt=0.02))

    def mode(stiffness):
        omega, t = math.sqrt(stiffness - 0.2**2), run.times
        return torch.exp(-0.2 * t) * (torch.cos(omega * t) + 0.2 / omega * torch.sin(omega * t)) / 2

    wanted = torch.stack([mode(1) + mode(4), mode(1) - mode(4)], 1)
    torch.testing.assert_close(run.states[:, 0, :2], wanted, atol=1e-6, rtol=0)


def test_a_capacitor_charges_through_a_divider():
    system = dl.RCCircuit(2, conductance=3.0, leak=1.0, capacitance=2.0)
    run = dl.simulate(system, dl.Trial(1.0, [dl.Hold(0, 5.0)]), dl.Solver(dt=0.02))
    wanted = 5 * 3 / 4 * (1 - torch.exp(-4 / 2 * run.times))
    torch.testing.assert_close(run.states[:, 0, 1], wanted, atol=1e-6, rtol=0)


def test_a_users_float32_tensors_become_float64():
    system = dl.System(3)
    system.assigned = nn.Parameter(torch.ones(3))
    system.register_parameter("registered", nn.Parameter(torch.ones(3)))
    system.register_buffer("fixed", torch.ones(3))
    system.layer = nn.Linear(3, 3)
    system.add_module("added", nn.Linear(3, 3))
    assert {tensor.dtype for tensor in system.state_dict().values()} == {torch.float64}


def test_a_field_may_be_built_from_submodules():
    system, x = Written(lambda s, t, x: s.net(x)), TASK.start
    system.net = nn.Sequential(nn.Linear(4, 4, bias=False))
    weight = system.net[0].weight.detach()
    twin = dl.Linear(4, dl.Dense(self_loops=True), weight, leak=0.0)
    torch.testing.assert_close(system(NOW, x), twin(NOW, x))
    torch.testing.assert_close(update(system)["net.0.weight"], update(twin)["weight"])


@BOTH
def test_a_parameter_with_two_names_takes_one_step_with_both_derivatives(solver):
    once = Written(lambda s, t, x: torch.tanh(x) @ s.w.T + s.b - s.b * x)
    twice = Written(lambda s, t, x: torch.tanh(x) @ s.w.T + s.b - s.again * x)
    twice.again = twice.b
    for system in (once, twice):
        learn(dl.ContrastiveOptimizer(system, 0.1), dl.ForwardSupervisor()(system, TASK, solver))
    torch.testing.assert_close(flat({"w": twice.w, "b": twice.b}), flat(values(once)))


@BOTH
def test_a_layer_with_two_names_is_regularised_and_aligned_as_with_one(solver):
    once = Written(lambda s, t, x: s.first(torch.tanh(s.first(x))) - x)
    twice = Written(lambda s, t, x: s.first(torch.tanh(s.second(x))) - x)
    once.first = twice.first = twice.second = nn.Linear(4, 4)
    trial = TASK.replace(regulariser=dl.L2(0.5))
    wanted, found = (dl.ForwardSupervisor()(s, trial, solver).update for s in (once, twice))
    torch.testing.assert_close(found, wanted)
    assert dl.alignment(twice, found, wanted)["all"].cosine == pytest.approx(1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dl.LIF(0), "whole number"),
        (lambda: dl.LIF(3, tunable=["weights"]), "Did you mean 'weight'"),
        (lambda: dl.LIF(3, weight=torch.ones(2, 2)), "shape"),
        (lambda: dl.LIF(3, leak=math.nan), "not finite"),
        (lambda: dl.LIF(3, bounds={"weight": (1, 0)}), "lower first"),
        (lambda: dl.LIF(3, dl.Dense(0.0)), "density"),
        (lambda: dl.LIF(4, dl.Masked(MASK, reciprocal=True)), "symmetric"),
        (lambda: dl.LIF(3, dl.EdgeList(EDGES)), "outside"),
        (lambda: dl.LIF(3, dl.EdgeList([(0, 1), (1, 0)], reciprocal=True)), "twice"),
        (lambda: dl.LIF(9, dl.Planar(6.0)), "choose between"),
        (lambda: dl.Springs(4).constrain("stiffness", mask=MASK), "symmetric"),
        (lambda: dl.LIF(4).constrain("weight", mask=MASK, reciprocal=True), "symmetric"),
        (lambda: dl.LIF(3).constrain("beta", reciprocal=True), "square"),
        (lambda: dl.LIF(3).freeze("weight", MASK), "shape"),
    ],
)
def test_a_system_that_cannot_be_built_says_why(make, message):
    with pytest.raises(dl.InputError, match=message):
        make()


@pytest.mark.parametrize(
    "topology",
    [
        dl.EdgeList([("pump", "tank"), ("tank", "drain")]),
        dl.EdgeList({(1, 2), (0, 1)}),
        {(1, 2), (0, 1)},
        [(0, 1), (1, 2)],
        {0: [1], 1: {2}, 2: []},
        np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0]]),
        [[0, 0, 0], [1, 0, 0], [0, 1, 0]],
    ],
)
def test_a_chain_may_be_given_in_any_usual_form(topology):
    system = dl.Linear(3, topology, weight=2.0, leak=0.0)
    rate = system(0.0, torch.tensor([[1.0, 10.0, 100.0]], dtype=torch.float64))
    assert rate.tolist() == [[0, 2, 20]]


def test_named_nodes_are_kept_and_counted():
    edges = dl.EdgeList([("pump", "tank"), ("tank", "drain")])
    assert dl.Linear(3, edges).graph.names == ("pump", "tank", "drain")
    with pytest.raises(dl.InputError, match="name 3 nodes, and the system has 2"):
        dl.Linear(2, edges)


@pytest.mark.parametrize("topology", [dl.Dense(0.3), dl.Square(20, reciprocal=False)])
def test_weights_drawn_by_fan_in_give_each_node_an_input_of_the_same_size(topology):
    system = dl.Linear(400, topology, dl.FanIn(0.5), seed=0)
    assert system.graph.sum_in(system.weight.detach() ** 2).mean() == pytest.approx(0.25, rel=0.1)
    with pytest.raises(dl.InputError, match="no fan-in"):
        dl.Linear(4, leak=dl.FanIn())


def test_a_square_lattice_joins_the_nodes_that_are_one_apart():
    graph = dl.Springs(11, dl.Square(4), dl.LogNormal(0.7, 0.5), seed=0).graph
    near = (torch.cdist(graph.positions, graph.positions) - 1).abs() < 1e-9
    assert sorted(zip(*(end.tolist() for end in graph.edges()[:2]), strict=True)) == [
        *map(tuple, near.nonzero().tolist())
    ]
