"""Signals, targets and trials, and what bad ones are told."""

import math
import pickle

import numpy as np
import pytest
import torch
from cases import BOTH, COARSE, Written, build, distance, trial, uniform
from hypothesis import given, settings, strategies as st
from scipy.signal import sawtooth

import dynlearn as dl
from dynlearn.trial import Trials

STILL = dl.Linear(2, weight=0.0, leak=0.0)
NAN = math.nan


@settings(derandomize=True, deadline=None, max_examples=20, database=None)
@given(st.integers(2, 20), st.integers(0, 1000))
def test_a_sampled_series_interpolates_as_numpy_does(count, seed):
    times, series = (0.01 + uniform(count, seed=seed)).cumsum(0), uniform(count, seed=seed + 1)
    at = torch.linspace(-1, count + 2, 50, dtype=torch.float64)
    np.testing.assert_allclose(
        dl.Sampled(times, series)(at).flatten(), np.interp(at, times, series)
    )


def test_the_triangle_wave_is_scipys():
    t = 9 * uniform(50)
    wanted = 2 * sawtooth(2 * np.pi * t.numpy() / 3 + np.pi / 2, 0.5)
    np.testing.assert_allclose(dl.Triangle(2.0, 3.0)(t), wanted, atol=1e-12)


@pytest.mark.parametrize("cost", [dl.SquaredError(), dl.PhaseError()])
def test_a_costs_slope_is_its_derivative(cost):
    x, y = 7 * uniform(3, 2), uniform(3, 2, seed=1)
    torch.testing.assert_close(cost.slope(x, y), dl.Cost.slope(cost, x, y))


@pytest.mark.parametrize(
    ("target", "cost"),
    [
        (dl.Target(0, 3.0), 2.0),
        (dl.Target(0, 3.0, window=(0.13, 0.77)), 2 * 0.64),
        (dl.Target(0, [3.0, 5.0], times=[0.13, 1.0]), 2 + 8),
        (dl.Target(0, [3.0, NAN, 5.0], times=np.array([0.0, 0.5, 0.6])), 2 + 8),
        (dl.Target([0, 1], 3.0, weight=[1.0, 0.5]), 3.0),
        (dl.Target(0, [[3.0], [5.0]]), (2 + 8) / 2),
    ],
)
def test_the_cost_of_a_state_at_rest_is_the_closed_form(target, cost):
    run = dl.simulate(STILL, dl.Trial(1.0, [], target, 1.0), COARSE)
    assert float(run.cost) == pytest.approx(cost)


@BOTH
def test_a_gap_in_a_target_is_neither_scored_nor_nudged(solver):
    times, seen = [0.0, 0.4, 0.8, 1.2, 1.6], [1.0, 1.0, 0.0, 1.0, 1.0]
    series = dl.Sampled(times, [[1.0 if s else NAN, NAN] for s in seen])
    gappy = dl.Target([2, 3], series, at_samples=False)
    weighted = dl.Target(2, 1.0, weight=dl.Sampled(times, seen))
    found, wanted = (
        dl.ForwardSupervisor()(build("lif"), dl.Trial(1.6, [], target), solver)
        for target in (gappy, weighted)
    )
    assert distance(found.update, wanted.update) < 1e-9
    torch.testing.assert_close(found.cost, wanted.cost)


def test_a_signal_changed_between_runs_is_played_anew():
    level = torch.ones(())
    task = dl.Trial(1.0, [dl.Force(0, lambda t: level + 0 * t)])
    solver = dl.Solver(dt=0.5, fused=True)
    assert float(dl.simulate(STILL, task, solver).at(1.0)[0, 0]) == pytest.approx(1)
    level += 2
    assert float(dl.simulate(STILL, task, solver).at(1.0)[0, 0]) == pytest.approx(3)


def test_trials_that_have_run_can_be_pickled():
    ensemble = dl.Ensemble([STILL, STILL])
    trials = Trials(dl.Trial(0.4, [dl.Force(0, dl.Sine(a))]) for a in (1.0, 2.0))
    before = dl.simulate(ensemble, trials, COARSE).states
    assert dl.simulate(ensemble, pickle.loads(pickle.dumps(trials)), COARSE).states.equal(before)


def supervise(*inputs, target=None, system=None, duration=1.0, start=0.0, **options):
    task = dl.Trial(duration, inputs, target or dl.Target(3, 1.0), start)
    return dl.ForwardSupervisor(**options)(system or build("linear"), task, COARSE)


def summed(output, target):
    return (output - target).sum(-1) ** 2


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: supervise(target=dl.Target(3, 1.0, times=[1.0])), "no time to act"),
        (lambda: supervise(dl.Hold([0, 3], 1.0)), "also a held input"),
        (lambda: supervise(dl.Force(4, 1.0)), "Node 4 is out of range"),
        (lambda: supervise(target=dl.Target(-1, 1.0)), "Node -1 is out of range"),
        (lambda: supervise(eta=0), "eta is 0"),
        (lambda: supervise(eta=[]), "eta is"),
        (lambda: supervise(eta="1e-3"), "text"),
        (lambda: supervise(eta=[0.1, 0.2]), "one for each member"),
        (lambda: supervise(form="clamped"), "Did you mean 'clamp'"),
        (lambda: supervise(form="clamp", system=dl.Springs(4)), "second-order"),
        (lambda: dl.Solver(dt=0), "dt is 0"),
        (lambda: supervise(duration=0), "duration is 0"),
        (lambda: supervise(target=dl.Target(3, 1.0, times=[1.5])), "run ends at 1"),
        (lambda: supervise(target=dl.Target(3, 1.0, window=(0, 2))), "run ends at 1"),
        (lambda: supervise(start=[1.0, 2.0]), "needs 4"),
        (lambda: supervise(start=NAN), "finite"),
        (lambda: supervise(start=torch.sin), "function"),
        (lambda: supervise(target=dl.Target(3, torch.log)), "target is not finite at t = 0;"),
        (lambda: supervise(dl.Force(0, [1.0, 2.0])), "2 channels"),
        (lambda: supervise(dl.Force(0, uniform(2, 1)), start=uniform(3, 4)), "batches"),
        (lambda: supervise(dl.Force(0, math.sin)), "torch functions"),
        (lambda: supervise(dl.Target(0, 1.0)), "Forces, Holds and Kicks"),
        (lambda: supervise(target=[dl.Target(0, 1.0)]), "one Target"),
        (lambda: supervise(target=dl.Target([2, 3], 1, cost=summed, weight=[1, 2])), "do not fit"),
        (lambda: supervise(system=Written(lambda s, t, x: x.sum(-1))), "shape of x"),
        (lambda: supervise(system=torch.nn.Linear(4, 4)), "not a system"),
        (lambda: dl.ForwardSupervisor()(STILL, dl.Trial(1.0)), "no target"),
        (lambda: dl.simulate(STILL, None), "dynlearn.Trial"),
        (lambda: dl.simulate(STILL, dl.Trial(1.0), "rk4"), "dynlearn.Solver"),
        (lambda: dl.local_rule(STILL, trial("lif").replace(start=0), 0, 0, 0.0), "eta is 0"),
        (lambda: dl.Force(0.5, 1.0), "whole numbers"),
        (lambda: dl.Force([[0], [1, 2]], 1.0), "whole numbers"),
        (lambda: dl.Force([1, 1], 1.0), "twice"),
        (lambda: dl.Force(0, "sine"), "constant signal"),
        (lambda: dl.Force(0, dl.Sampled([0, 1], [1, NAN])), "Only targets"),
        (lambda: dl.Target(0, 1.0, times=[NAN]), "increasing"),
        (lambda: dl.Target(0, 1.0, times=[0.5, 0.2]), "increasing"),
        (lambda: dl.Target([0, 1], [1.0, 2.0], times=[0.2, 0.5]), "each instant or for each node"),
        (lambda: dl.Target(0, 1.0, window=(0.5, 0.2)), "window"),
        (lambda: dl.Target(0, 1.0, cost=dl.PhaseError), "PhaseError\\(\\)"),
        (lambda: dl.Sampled([0, math.inf], [1, 2]), "increasing"),
        (lambda: dl.Sampled([0, 1], [1, 2, 3]), "shape"),
    ],
)
def test_bad_input_is_refused_with_its_cause(make, message):
    with pytest.raises(dl.InputError, match=message):
        make()


def test_an_array_at_instants_is_read_as_its_list_or_refused():
    def cost(nodes, values):
        own = dl.Trial(2.0, target=dl.Target(nodes, values, times=[0.4, 1.0, 1.6]))
        return float(dl.simulate(dl.Linear(2, seed=0), own, COARSE).cost)

    assert cost(1, np.array([1.0, 2.0, 3.0])) == cost(1, [1.0, 2.0, 3.0]) == 7
    assert cost([0, 1], [[1.0, 1.0]] * 3) == 3
    with pytest.raises(dl.InputError, match="could be a batch or its instants"):
        cost([0, 1], np.ones((3, 2)))
