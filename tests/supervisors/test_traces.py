"""The trace supervisor: its two forms, its truncation, and the Jacobian's diagonal."""

import gc
import weakref

import pytest
import torch
from cases import (
    COARSE,
    FUSED,
    NAMES,
    PLAIN,
    Written,
    build,
    distance,
    negated,
    rate_network,
    trial,
    uniform,
)

import dynlearn as dl

SHORT = dl.Trial(0.4, [dl.Force(0, 1.0)], dl.Target(3, 2.0), uniform(4))


def both_forms(system, task, solver, **options):
    supervisors = (dl.TraceSupervisor(online=online, **options) for online in (True, False))
    return [supervisor(system, task, solver).update for supervisor in supervisors]


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_the_online_form_gives_the_backward_forms_update(name):
    assert distance(*both_forms(build(name), trial(name), FUSED)) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("random_feedback", [False, True])
@pytest.mark.parametrize("kind", [dl.LIF, dl.Springs])
def test_the_forms_agree_with_held_nodes_instants_several_outputs_and_a_batch(
    kind, random_feedback
):
    target = dl.Target([[2, 3], [4, 1]], [1.0, -1.0], times=[0.11, 0.2, 0.3])
    task = dl.Trial(0.3, [dl.Hold(0, dl.Sine(1.0, 3.0))], target, uniform(2, 5))
    system = kind(5, dl.Dense(0.7, reciprocal=True), seed=0)
    solver = dl.Solver(fused=not random_feedback)
    assert distance(*both_forms(system, task, solver, random_feedback=random_feedback)) < 1e-3


def test_online_traces_pass_over_a_parameter_that_the_field_does_not_read():
    online, backward = both_forms(Written(lambda s, t, x: x @ s.w.T), SHORT, FUSED)
    assert distance(online, backward) < 1e-3 and not online["b"].any()


@pytest.mark.slow
def test_online_traces_reach_parameters_behind_a_threshold():
    system = Written(lambda s, t, x: torch.relu(x - 5) @ s.w.T + s.b * torch.relu(t - 0.9) - x)
    online, backward = both_forms(system, SHORT.replace(duration=1.2, start=20.0), PLAIN)
    for name in ("w", "b"):
        assert distance({name: online[name]}, {name: backward[name]}) < 5e-3


@pytest.mark.parametrize("kind", [dl.LIF, dl.Kuramoto, dl.LotkaVolterra, dl.Springs])
def test_it_is_the_exact_gradient_when_every_edge_ends_on_an_output(kind):
    system = kind(4, dl.EdgeList([(0, 2), (1, 2), (0, 3), (1, 3)]), seed=0)
    task, solver = SHORT.replace(target=dl.Target([2, 3], [1.0, -1.0])), dl.Solver(dt=0.01)
    descent = negated(dl.exact_gradient(system, task, solver))
    assert distance(dl.TraceSupervisor()(system, task, solver).update, descent) < 1e-3


def test_it_is_not_the_gradient_when_all_nodes_are_coupled_outputs():
    system, task = build("kuramoto"), trial("kuramoto").replace(target=dl.Target(range(4), 1.0))
    descent = dl.GradientSupervisor()(system, task, COARSE).update
    assert distance(dl.TraceSupervisor()(system, task, COARSE).update, descent) > 0.05


def decay_and_diagonal(system, x):
    near = dl.LocalJacobian.of(dl.GriddedTrial(system, dl.Trial(1.0, start=x)))
    t = torch.tensor(2.0, dtype=torch.float64)
    found = near.decay(system, t, x)
    jacobian = torch.autograd.functional.jacobian(lambda x: system(t, x).sum(0), x).movedim(1, 0)
    blocks = jacobian.reshape(len(x), system.order, system.nodes, system.order, system.nodes)
    torch.testing.assert_close(found, blocks.diagonal(dim1=2, dim2=4))
    return near


@pytest.mark.parametrize("topology", [dl.Dense(self_loops=True), dl.Planar(3.0)])
@pytest.mark.parametrize(
    "kind",
    [
        dl.Linear,
        dl.Kuramoto,
        dl.LIF,
        dl.MichaelisMenten,
        dl.LotkaVolterra,
        dl.Springs,
        dl.RCCircuit,
    ],
)
def test_a_shipped_systems_decay_comes_from_its_traced_graph(kind, topology):
    near = decay_and_diagonal(kind(6, topology, seed=0), uniform(2, 6 * kind.order))
    assert near._colours is None


def in_place(self, t, x):
    dx = -x * self.b
    dx[:, 1:] += torch.sin(x[:, :-1] * x[:, 1:])
    dx[:, 0] = x[:, 0] * x[:, 3]
    return dx


def deep(self, t, x):
    h = x @ self.w.T
    for _ in range(40):
        h = h + 0.01 * torch.sin(h)
    return h


AWKWARD = {
    "mlp": lambda s, t, x: torch.tanh(x @ s.w.T + s.b) @ s.w,
    "mean field": lambda s, t, x: x * x.mean(-1, keepdim=True) - s.b * x,
    "roll": lambda s, t, x: (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1) - s.b * x**2,
    "einsum": lambda s, t, x: torch.einsum("ab,nb,na->na", s.w, x, x),
    "softmax": lambda s, t, x: torch.softmax(x * s.b, -1),
    "sort": lambda s, t, x: x.sort(-1).values * x,
    "winner": lambda s, t, x: (x * s.b).scatter(-1, x.argmax(-1, keepdim=True), 0.0),
    "in place": in_place,
    "deep": deep,
    "branch": lambda s, t, x: x @ s.w.T if x.max() > 5 else -s.b * x,
    "threshold": lambda s, t, x: torch.relu(x @ s.w.T.abs() - 9) @ s.w - x,
    "saturated": lambda s, t, x: torch.tanh(x.sum(-1, keepdim=True) - 36) * s.b - x,
    "switched on": lambda s, t, x: (t > 1) * (x @ s.w @ s.w) - x,
}


@pytest.mark.parametrize("name", AWKWARD)
def test_an_awkward_fields_decay_is_right_far_from_where_it_was_probed(name):
    for shift in (0.0, 8.5):
        decay_and_diagonal(Written(AWKWARD[name]), shift + uniform(2, 4))


def two_hops(self, t, x):
    spread = self.graph.matvec(self.weight, x)
    return self.graph.matvec(self.weight, torch.tanh(spread)) - x


class TwoHops(dl.Linear):
    forward = two_hops


def test_a_sparse_field_that_cannot_be_taken_apart_needs_few_colours():
    ring = dl.EdgeList([(k, (k + 1) % 30) for k in range(30)], reciprocal=True)
    near = decay_and_diagonal(TwoHops(30, ring, seed=0), uniform(2, 30))
    assert len(near._colours) <= 3


def test_a_field_that_branches_learns_backward_and_is_refused_online():
    branching = Written(lambda s, t, x: rate_network(s, t, x) if x.max() < 50 else -x)
    wanted = dl.TraceSupervisor()(Written(rate_network), SHORT, COARSE).update
    assert distance(dl.TraceSupervisor()(branching, SHORT, COARSE).update, wanted) < 1e-10
    with pytest.raises(dl.InputError, match="online=False"):
        dl.TraceSupervisor(online=True)(branching, SHORT, COARSE)


@pytest.mark.parametrize("random_feedback", [False, True])
def test_only_true_feedback_reads_the_couplings_into_the_outputs(random_feedback):
    # Nothing leaves the output, and the cost is linear, so only the hop can see those couplings.
    system = dl.LIF(4, dl.Masked(torch.ones(4, 4).tril(-1)), seed=0)
    task = SHORT.replace(target=dl.Target(3, 0.0, cost=lambda x, y: x))
    supervisor = dl.TraceSupervisor(random_feedback)
    before = supervisor(system, task, COARSE).update["weight"][:3]
    system.weight.data[3] *= -2
    after = supervisor(system, task, COARSE).update["weight"][:3]
    assert before.any() and torch.allclose(after, before) == random_feedback


@pytest.mark.parametrize(
    ("kind", "topologies", "options"),
    [
        (dl.LIF, [dl.EdgeList([(0, 1), (1, 3)]), dl.EdgeList([(0, 2), (2, 3)])], {"online": True}),
        (dl.LIF, [dl.Dense(0.3), dl.Dense(0.9)], {"random_feedback": True}),
        (TwoHops, [dl.EdgeList([(0, 1), (2, 3)]), dl.EdgeList([(1, 2), (2, 3)])], {"online": True}),
    ],
)
def test_loading_another_graph_renews_what_was_worked_out_for_the_old(kind, topologies, options):
    old, new = (kind(4, topology, seed=0) for topology in topologies)
    supervisor = dl.TraceSupervisor(**options)
    supervisor(old, SHORT, COARSE)
    old.load_state_dict(new.state_dict())
    found, wanted = (supervisor(system, SHORT, COARSE).update for system in (old, new))
    assert distance(found, wanted) < 1e-12


def test_a_changed_attribute_renews_the_decay():
    system, other = Written(rate_network), Written(AWKWARD["einsum"])
    dl.TraceSupervisor()(system, SHORT, COARSE)
    system.function = other.function
    found, wanted = (dl.TraceSupervisor()(each, SHORT, COARSE).update for each in (system, other))
    assert distance(found, wanted) < 1e-12


@pytest.mark.parametrize("online", [False, True])
def test_a_supervised_system_can_be_collected(online):
    system, supervisor, task = build("lif"), dl.TraceSupervisor(online=online), trial("lif")
    supervisor(system, task, FUSED)
    alive = weakref.ref(system)
    del system
    gc.collect()
    assert alive() is None
