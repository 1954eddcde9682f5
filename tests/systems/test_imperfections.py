"""Flawed devices in simulation: the physics has the flaws, and the rule does not know them."""

import math

import pytest
import torch
from cases import BOTH, COARSE, Written, build, distance, flat, member, rate_network, trial, uniform

import dynlearn as dl

TASK = trial("lif")
FLAWS = [dl.Quantised(0.05), dl.Mismatch(0.1), dl.UpdateBias(0.01)]
FLAWS += [dl.MeasurementNoise(1e-3), dl.DynamicsNoise(0.01)]


def actual_weight(device):
    """A leakless linear device's matrix, read off one Euler step from each unit vector."""
    unit = torch.eye(device.nodes, dtype=torch.float64)
    return (dl.simulate(device, dl.Trial(1.0, start=unit), dl.Solver("euler", 1.0)).at(1) - unit).T


@BOTH
@pytest.mark.parametrize("flaw", [dl.Mismatch(0.3), dl.Quantised(0.5)], ids=["mismatch", "rounded"])
def test_the_runs_are_the_devices_and_the_derivative_is_the_models(flaw, solver):
    model = build("lif")
    device = dl.imperfect(model, [flaw], seed=0)
    actual = dl.LIF(4, dl.Dense(self_loops=True))
    for name, value in device.imperfections[0].distort(device).items():
        getattr(actual, name).data.copy_(value)
    found, known = (dl.ForwardSupervisor()(system, TASK, solver) for system in (device, actual))
    torch.testing.assert_close(found.clamped, known.clamped)
    wanted = dl.local_rule(model, TASK, known.free, known.clamped, 1e-3, COARSE).update
    assert distance(found.update, wanted) < 1e-8 and distance(found.update, known.update) > 0.01


def test_quantisation_rounds_to_the_nearest_step():
    model = dl.Linear(4, leak=0.0, seed=0)
    found = actual_weight(dl.imperfect(model, [dl.Quantised(0.125)]))
    torch.testing.assert_close(found, (model.weight.detach() * 8).round() / 8)


@pytest.mark.parametrize("reciprocal", [False, True])
def test_mismatch_has_its_size_keeps_the_topology_and_reaches_frozen_entries(reciprocal):
    model = dl.Linear(60, dl.Dense(0.5, reciprocal), weight=1.0, leak=0.0, seed=0)
    model.freeze("weight", torch.arange(60) < 30)
    found, edges = actual_weight(dl.imperfect(model, [dl.Mismatch(0.1)], seed=0)), model.graph.mask
    assert float(found[edges].std()) == pytest.approx(0.1, rel=0.08)
    assert not found[~edges].any() and found.equal(found.T) == reciprocal


@BOTH
@pytest.mark.parametrize("kind", [dl.MeasurementNoise, dl.DynamicsNoise])
def test_each_run_draws_its_own_noise_and_a_seed_repeats_it(kind, solver):
    task, model = (
        dl.Trial(1.0, [], dl.Target(3, 0.0), torch.zeros(300, 4)),
        dl.Linear(4, weight=0.0),
    )
    device, twin = (dl.imperfect(model, [kind(0.1)], seed=1) for _ in range(2))
    first, second = (dl.ForwardSupervisor()(device, task, solver) for _ in range(2))
    runs = torch.stack([run[-1].flatten() for run in (first.free, first.clamped, second.free)])
    assert (runs.corrcoef() - torch.eye(3)).abs().max() < 0.1
    torch.testing.assert_close(dl.ForwardSupervisor()(twin, task, COARSE).clamped, first.clamped)
    if kind is dl.MeasurementNoise:
        assert float(runs.std()) == pytest.approx(0.1, rel=0.05)
        assert not dl.simulate(device, task, COARSE).states.any()


@pytest.mark.parametrize("fused", [False, True])
def test_dynamics_noise_gives_the_ornstein_uhlenbeck_variance(fused):
    device = dl.imperfect(dl.Linear(4, weight=0.0, leak=2.0), [dl.DynamicsNoise(0.3)], seed=0)
    task = dl.Trial(2.0, start=torch.zeros(2000, 4))
    run = dl.simulate(device, task, dl.Solver("heun", 0.01, fused))
    for t in (0.4, 2.0):
        wanted = 0.3**2 / (2 * 2.0) * (1 - math.exp(-2 * 2.0 * t))
        assert float(run.at(t).var()) == pytest.approx(wanted, rel=0.06)


def test_noise_on_masses_pushes_only_their_velocities():
    device = dl.imperfect(dl.Springs(2), [dl.DynamicsNoise(1.0)], seed=0)
    state = dl.simulate(device, dl.Trial(0.1), dl.Solver("euler", 0.1)).at(0.1)[0]
    assert not state[:2].any() and state[2:].all()


@BOTH
def test_a_bias_is_the_same_in_every_update_and_absent_from_the_exact_gradient(solver):
    model, supervisor = build("linear"), dl.ForwardSupervisor()
    device = dl.imperfect(model, [dl.UpdateBias(0.2)], seed=0)
    first, second = (
        supervisor(device, task, solver).update["weight"]
        - supervisor(model, task, solver).update["weight"]
        for task in (TASK, TASK.replace(start=uniform(4)))
    )
    torch.testing.assert_close(first, second)
    assert not first.diagonal().any() and 0.1 < first.std() < 0.3
    assert distance(*(dl.exact_gradient(each, TASK, COARSE) for each in (device, model))) == 0


@BOTH
@pytest.mark.parametrize("supervisor", [dl.ForwardSupervisor(0.1), dl.TraceSupervisor()])
def test_all_flaws_compose_on_an_ensemble_of_a_users_systems(supervisor, solver):
    devices = [dl.imperfect(Written(rate_network, seed=k), FLAWS, seed=k) for k in range(2)]
    ensemble = dl.Ensemble(devices)
    for _ in range(2):
        together = supervisor(ensemble, TASK, solver).update
        for k, device in enumerate(devices):
            assert distance(member(together, k), supervisor(device, TASK, COARSE).update) < 1e-8


@pytest.mark.parametrize("left_out", range(len(FLAWS)))
def test_no_flaw_is_lost_among_the_others(left_out):
    slight = type(FLAWS[left_out])(1e-12)
    updates = [
        dl.ForwardSupervisor(0.1)(dl.imperfect(build("lif"), flaws, seed=0), TASK, COARSE).update
        for flaws in (FLAWS, [*FLAWS[:left_out], slight, *FLAWS[left_out + 1 :]])
    ]
    assert distance(*updates) > 1e-3


def test_noise_resumes_from_a_state_dict():
    device, resumed = (dl.imperfect(build("lif"), FLAWS, seed=seed) for seed in range(2))
    supervisor = dl.ForwardSupervisor(0.1)
    supervisor(device, TASK, COARSE)
    resumed.load_state_dict(device.state_dict())
    assert torch.equal(*(flat(supervisor(d, TASK, COARSE).update) for d in (device, resumed)))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dl.Mismatch(-0.1), "size of Mismatch"),
        (lambda: dl.imperfect(dl.LIF(3), dl.Mismatch(0.1)), "as a list"),
        (lambda: dl.imperfect(dl.LIF(3), [dl.Mismatch(0.1, "wieght")]), "Did you mean 'weight'"),
        (lambda: dl.imperfect(dl.Linear(3), [dl.UpdateBias(0.1, ["leak"])]), "tunable"),
        (lambda: dl.imperfect(dl.Ensemble([dl.LIF(3)]), []), "one system"),
    ],
)
def test_a_flaw_that_cannot_be_attached_says_why(make, message):
    with pytest.raises(dl.InputError, match=message):
        make()
