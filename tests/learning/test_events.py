"""What happens to a running system: cut edges, and parameters that drift."""

import math

import cases
import numpy as np
import pytest
import torch

import dynlearn as dl

SOLVER = dl.Solver("heun", 0.1)
RING = [(k, (k + 1) % 5) for k in range(5)]


def after(system, *events, updates=2, seed=0):
    target = dl.Target(system.nodes - 1, 1.0)
    stream = dl.Stream([dl.Force(0, 1.0)], target, 0.3, events, seed=seed)
    run = dl.ContinuousRun(system, stream, dl.ForwardSupervisor(), SOLVER, freeze_at=None)
    optimizer = dl.ContrastiveOptimizer(system, 0.01, torch.optim.Adam)
    for _ in range(updates):
        cases.learn(optimizer, run.advance(0.3))
    return system


def test_a_share_counts_the_remaining_edges_and_they_stay_cut():
    once = after(dl.Linear(5, seed=0), dl.Cut(0.4, 0.2), updates=3).weight
    twice = after(dl.Linear(5, seed=0), dl.Cut(0.1, 0.5), dl.Cut(0.4, 0.2)).weight
    assert (once.count_nonzero(), twice.count_nonzero()) == (16, 8)
    other = after(dl.Linear(5, seed=0), dl.Cut(0.4, 0.2), seed=1).weight
    assert not (once == 0).equal(other == 0)


def test_an_edge_that_starts_at_zero_is_an_edge():
    system = after(dl.Linear(5, weight=0.0), dl.Cut(0.0, 0.5))
    assert system.constraints.get("weight").mask.sum() == 10


def test_a_reciprocal_edge_loses_both_directions_and_ignores_its_bound():
    system = dl.Kuramoto(5, dl.Dense(reciprocal=True), weight=1.0, seed=0)
    system.constrain("weight", lower=0.5)
    weight = after(system, dl.Cut(0.1, 0.3)).weight
    assert weight.equal(weight.T)
    assert weight.count_nonzero() == 2 * 7


def test_listed_edges_are_cut_by_name_in_an_edge_list_and_as_logarithms():
    system = dl.Linear(5, dl.EdgeList(RING), weight=0.5)
    system.name_nodes(list("abcde"))
    system.learn_logarithm("weight")
    after(system, dl.Cut(0.1, edges=[["b", "c"]]), dl.Cut(0.4, 0.25))
    assert system.weight[system.graph.source == 1] == 0
    assert system.weight.count_nonzero() == 3


def test_without_a_graph_every_coupling_matrix_is_cut():
    system = after(dl.Layered([2, 4, 1], seed=0), dl.Cut(0.1, 0.75))
    assert sum(w.count_nonzero() for w in system.weight) == 3
    own = after(cases.Written(cases.rate_network), dl.Cut(0.1, edges=[[1, 2]]))
    assert (own.w == 0).nonzero().tolist() == [[2, 1]]


@pytest.mark.parametrize(
    ("cut", "message"),
    [
        (lambda: dl.Cut(9.0), "share of the edges or a list"),
        (lambda: dl.Cut(9.0, 20), "above 0, up to 1"),
        (lambda: dl.Cut(9.0, 0.01), "of 5 edges is none"),
        (lambda: dl.Cut(9.0, edges=[[1, 0]]), "no edge from 1 to 0"),
        (lambda: dl.Cut(9.0, edges=[0, 1]), r"each as \[source, target\]"),
        (lambda: dl.Cut(9.0, 0.5, parameters=["wieght"]), "Did you mean 'weight'"),
        (lambda: dl.Cut(-1.0, 0.5), "time"),
    ],
)
def test_a_cut_that_cannot_be_made_is_refused_before_the_run(cut, message):
    with pytest.raises(dl.InputError, match=message):
        after(dl.Linear(5, dl.EdgeList(RING)), cut(), updates=0)


def test_the_traces_of_the_other_edges_go_on_through_a_cut():
    def update(*events):
        system = dl.Linear(4, seed=0)
        system.weight.data[1, 2] = 0  # so that cutting it changes no run
        stream = dl.Stream([dl.Force(0, 1.0)], dl.Target(3, 1.0), 0.3, events)
        return dl.ContinuousRun(system, stream, dl.TraceSupervisor(), SOLVER).advance(1.0).update

    cut, whole = update(dl.Cut(0.5, edges=[[2, 1]]))["weight"], update()["weight"]
    cut[1, 2] = whole[1, 2] = 0
    torch.testing.assert_close(cut, whole, rtol=1e-12, atol=0)


def test_an_event_of_ones_own_changes_the_system_and_its_twin():
    class Heat(dl.Event):
        def apply(self, system, random):
            system.leak.mul_(2 + random.uniform())

    system = dl.Linear(2, leak=1.0, seed=0)
    stream = dl.Stream([dl.Force(0, 1.0)], dl.Target(1, 1.0), events=Heat(0.5))
    stretch = dl.ContinuousRun(system, stream, dl.ForwardSupervisor(), SOLVER).advance(2.0)
    assert 2 < system.leak[0] < 3
    assert float(stretch.frozen_error) == pytest.approx(float(stretch.error), rel=1e-12)


def test_an_event_that_has_no_effect_or_none_that_could_be_saved_is_named():
    class Own(dl.Event):
        def __init__(self, change):
            super().__init__(0.1)
            self.change = change

        def apply(self, system, random):
            self.change(system)

    def logarithmic():
        system = dl.Linear(2, leak=3.0, tunable=("leak",))
        system.learn_logarithm("leak")
        return system

    with pytest.raises(dl.InputError, match="changed none of the system's tensors"):
        after(logarithmic(), Own(lambda s: s.leak.mul_(2)))
    doubled = after(logarithmic(), Own(lambda s: setattr(s, "leak", 2 * s.leak)))
    assert doubled.leak.tolist() == pytest.approx([6, 6], rel=0.05)
    for change in (lambda s: setattr(s, "k", 6.0), lambda s: s.freeze("weight")):
        with pytest.raises(dl.InputError, match="no checkpoint would keep"):
            after(dl.Linear(2), Own(change))


@pytest.mark.parametrize("course", [None, dl.Sine(2.0, 3.0)])
def test_a_drifting_leak_decays_as_its_integral_says(course):
    system = dl.Linear(2, weight=0.0, leak=1.0)
    device = dl.imperfect(system, [dl.Drift(0.3, ["leak"], course)], seed=0)
    run = dl.simulate(device, dl.Trial(1.0, start=1.0), dl.Solver(dt=0.01, fused=True))
    t = np.linspace(0, 1, 20_001)
    s = t if course is None else 2 * np.sin(3 * t)
    for x, draw in zip(run.states[-1, 0], device.imperfections[0].draws0.tolist(), strict=True):
        leak = np.exp(0.3 * draw * s)
        assert float(x) == pytest.approx(math.exp(-(leak[1:] + leak[:-1]).mean() / 2), rel=1e-6)
    assert device.leak.equal(system.leak)


@pytest.mark.slow
def test_dynamics_noise_gives_a_leaky_node_its_stationary_variance():
    system = dl.imperfect(dl.Linear(2, weight=0.0, leak=1.0), [dl.DynamicsNoise(0.2)], seed=0)
    stream = dl.Stream([], dl.Target(1, 0.0), start=torch.zeros(50, 2))
    run = dl.ContinuousRun(system, stream, dl.TraceSupervisor(), dl.Solver("heun", 0.02, True))
    run.advance(5.0)
    stretch = run.advance(100.0)
    assert float(stretch.error) ** 2 == pytest.approx(0.2**2 / 2, rel=0.08)
    assert float(stretch.frozen_error) == pytest.approx(float(stretch.error), rel=1e-9)


def test_a_run_is_not_scored_on_a_sampled_targets_last_value():
    stream = dl.Stream([], dl.Target(1, dl.Sampled([0.0, 1.0], [0.0, 1.0])))
    run = dl.ContinuousRun(dl.Linear(2), stream, dl.TraceSupervisor(), SOLVER)
    run.advance(1.0)
    with pytest.raises(dl.InputError, match="samples end at t = 1,"):
        run.advance(1.0)
    assert run.time == pytest.approx(1.0)
