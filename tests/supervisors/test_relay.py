"""The relay converges to the gradient, is causal, and remembers only its horizon."""

import cases
import numpy as np
import pytest
import torch
from cases import Written, cosine, distance, negated, uniform
from test_growth import Largest

import dynlearn as dl
from dynlearn.supervisors import relay

FINE = dl.Solver("heun", 0.01, fused=True)
TRIALS = {
    "whole run": dl.Trial(2.0, [dl.Force(0, dl.Sine(2.0, 3.0))], dl.Target(3, 0.5), start=0.3),
    "held, at instants": dl.Trial(
        2.0,
        [dl.Hold(0, dl.Sine(1.0, 2.0))],
        dl.Target([[2], [3]], dl.Sine(), times=[0.0, 0.73, 2.0]),
        start=uniform(2, 4),
    ),
}
each_trial = pytest.mark.parametrize("trial", TRIALS.values(), ids=TRIALS)


def modulated():
    return Written(lambda s, t, x: (1 + 0.5 * torch.sin(3 * t)) * cases.rate_network(s, t, x))


def descent(system, trial):
    return negated(dl.exact_gradient(system, trial, dl.Solver("rk4", 0.025)))


@each_trial
def test_the_sampled_relay_converges_as_horizon_and_taps_grow(trial):
    wanted = descent(system := modulated(), trial)
    errors = [
        distance(dl.RelaySupervisor(horizon, taps)(system, trial, FINE).update, wanted)
        for horizon, taps in ((0.5, 2), (1.0, 6), (2.0, 17), (2.0, 150))
    ]
    assert errors == sorted(errors, reverse=True) and errors[0] > 0.1 and errors[-1] < 1e-3


@pytest.mark.slow
@each_trial
def test_the_ladder_converges_on_a_linear_system(trial):
    wanted = descent(system := Written(lambda s, t, x: x @ s.w.T + s.b - x), trial)
    errors = [
        distance(dl.RelaySupervisor(0.25 * taps, taps, "rc")(system, trial, FINE).update, wanted)
        for taps in (2, 6, 24)
    ]
    assert errors == sorted(errors, reverse=True) and errors[0] > 0.1 and errors[-1] < 1e-3


def test_the_ladder_is_the_recursion_written_out():
    """At the end of a long rest every stage holds the state, so the sum is a geometric series."""
    system = dl.Linear(2, weight=[[0.0, 0.0], [0.5, 0.0]], leak=2.0)
    trial = dl.Trial(20.0, [dl.Force(0, 2.0)], dl.Target(1, 0.0, times=[20.0]), start=[1.0, 0.25])
    found = dl.RelaySupervisor(0.9, 3, "rc")(system, trial, FINE).update["weight"]
    assert float(found[1, 0]) == pytest.approx(-0.25 * 0.3 * (1 + 0.4 + 0.4**2))


@pytest.mark.slow
def test_the_first_of_five_layers_gets_its_gradient_where_traces_give_it_nothing():
    system, solver = dl.Layered([2, 5, 5, 5, 5, 1], 1.5, seed=0), dl.Solver("heun", 0.1, True)
    inputs = [dl.Hold(0, dl.Sine()), dl.Hold(1, dl.Sine(omega=0.4))]
    trial = dl.Trial(20.0, inputs, dl.Target(22, dl.Sine(0.5, phase=-2.0)))
    supervisors = dl.RelaySupervisor(10.0, 20), dl.TraceSupervisor(), dl.GradientSupervisor()
    found, traced, wanted = (
        {"w": s(system, trial, solver).update["weight.0"]} for s in supervisors
    )
    assert cosine(found, wanted) > 0.99 and not traced["w"].any()


@pytest.mark.parametrize("memory", ["sampled", "rc"])
def test_the_update_up_to_a_time_depends_on_nothing_later(memory):
    """What the second half adds is the same as an update for that half alone, and the rest is the
    update of a run that stops halfway, whatever the input and the target do afterwards."""

    def update(supervisor, duration, later=0.0, window=None):
        wave = lambda t: torch.sin(3 * t) + later * torch.relu(t - 1)  # noqa: E731
        trial = dl.Trial(duration, [dl.Force(0, wave)], dl.Target(3, wave, window=window))
        return cases.flat(supervisor(system, trial, FINE).update)

    system, supervisor = modulated(), dl.RelaySupervisor(0.63, 5, memory)
    stopped = update(supervisor, 1.0)
    for later in (0.0, 50.0):
        so_far = update(supervisor, 2.0, later) - update(supervisor, 2.0, later, (1.0, 2.0))
        torch.testing.assert_close(so_far, stopped, rtol=0, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("memory", ["sampled", "rc"])
def test_memory_does_not_grow_with_the_run(memory, monkeypatch):
    def largest(duration):
        with Largest() as seen:
            supervisor(system, trial.replace(duration=duration), solver)
        return seen.elements

    monkeypatch.setattr(relay, "_STRETCH", 2**14)
    monkeypatch.setattr(relay, "_BLOCK", 2**14)
    system, solver = dl.Linear(8, seed=0), dl.Solver("heun", 0.1, True)
    trial = dl.Trial(5.0, target=dl.Target(3, 0.5), start=uniform(32, 8))
    supervisor = dl.RelaySupervisor(1.0, 5, memory)
    largest(20.0)
    assert largest(200.0) == largest(20.0) < 200 * 32 * 8


@pytest.mark.parametrize("memory", ["sampled", "rc"])
@pytest.mark.parametrize("target", [{"window": (0.15, 1.3)}, {"times": [0.3, 1.5]}])
def test_cutting_the_run_into_stretches_changes_nothing(memory, target, monkeypatch):
    def contrast():
        noisy = dl.imperfect(modulated(), [dl.MeasurementNoise(0.01)], seed=0)
        return dl.RelaySupervisor(0.63, 5, memory, every=3)(noisy, trial, FINE)

    trial = TRIALS["whole run"].replace(target=dl.Target(3, 0.5, **target), regulariser=dl.L2(0.1))
    whole = contrast()
    monkeypatch.setattr(relay, "_STRETCH", 1)
    monkeypatch.setattr(relay, "_BLOCK", 1)
    torch.testing.assert_close(vars(contrast()), vars(whole), rtol=0, atol=1e-12)


@pytest.mark.parametrize("members", [None, 2])
def test_one_sweep_gives_the_update_of_errors_relayed_one_after_another(members, monkeypatch):
    def contrasts():
        noisy = dl.imperfect(modulated(), [dl.MeasurementNoise(0.01)], seed=0)
        system = dl.Ensemble([noisy] * members) if members else noisy
        supervisor = dl.RelaySupervisor(0.04, 4, every=2)
        return [vars(supervisor(system, trial, FINE)) for _ in range(4)]

    trial = TRIALS["held, at instants"].replace(duration=0.2, target=dl.Target([[2], [3]], 0.5))
    relayed = relay._relayed
    monkeypatch.setattr(relay, "_relayed", None)
    found = contrasts()
    monkeypatch.setattr(relay, "_relayed", relayed)
    monkeypatch.setattr(relay, "can_sweep", lambda *_: False)
    torch.testing.assert_close(found, contrasts(), rtol=0, atol=1e-15)


@pytest.mark.parametrize("threads", [1, 2])
def test_a_batch_that_is_cut_to_fit_the_cache_gives_the_whole_ones_update(threads, monkeypatch):
    monkeypatch.setattr("dynlearn.learning.batch_parts._WORTH_DIVIDING", 0)
    system, start = dl.LIF(3, seed=0), torch.linspace(-1, 1, 3 * 64).view(64, 3)
    trial, solver = dl.Trial(1.0, target=dl.Target(2, 0.5), start=start), dl.Solver("heun", 0.1)
    whole, cut = (dl.RelaySupervisor(0.4, every=3) for _ in range(2))
    batches, contrast = [], dl.RelaySupervisor.contrast
    wanted = [whole(system, trial, solver).update for _ in range(2)]
    monkeypatch.setattr(dl.RelaySupervisor, "_part_elements", 48)
    monkeypatch.setattr(
        dl.RelaySupervisor, "contrast", lambda *a: batches.append(a[2].batch) or contrast(*a)
    )
    fused = dl.Solver("heun", 0.1, True, threads=threads)
    torch.testing.assert_close([cut(system, trial, fused).update for _ in range(2)], wanted)
    assert batches == [16] * 8 and cut.state_dict() == whole.state_dict()


def test_errors_taken_at_every_few_points_are_right_on_average():
    system, trial = modulated(), TRIALS["whole run"]
    supervisor = dl.RelaySupervisor(1.0, 10, every=4)
    seen = {tuple(cases.flat(supervisor(system, trial, FINE).update).tolist()) for _ in range(30)}
    wanted = cases.flat(dl.RelaySupervisor(1.0, 10)(system, trial, FINE).update)
    assert len(seen) == 4 and np.mean([*seen], 0) == pytest.approx(wanted.numpy())


@pytest.mark.slow
def test_taps_that_a_lightly_damped_system_would_outgrow_are_refused_each_time():
    system = dl.Springs(3, anchor=4.0, damping=0.2, seed=0)
    trial = dl.Trial(10.0, [dl.Force(0, dl.Sine(1.0, 2.0))], dl.Target(2, 0.1))
    solver, ladder = dl.Solver("rk4", 0.05, True), dl.RelaySupervisor(10.0, 40, "rc")
    for _ in range(2):
        with pytest.raises(dl.InputError, match="relay is unstable"):
            ladder(system, trial, solver)
    found, wanted = (
        s(system, trial, solver) for s in (dl.RelaySupervisor(10.0, 40), dl.GradientSupervisor())
    )
    assert distance(found.update, wanted.update) < 0.05


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"horizon": 0}, "horizon is 0"),
        ({"taps": 2.5}, "taps is 2.5"),
        ({"memory": "RC"}, "Choose from"),
        ({"horizon": 1.0, "taps": 200, "memory": "rc"}, "does not resolve"),
        ({"horizon": 1.0, "taps": 10**12}, "lower taps"),
    ],
)
def test_bad_settings_are_named(arguments, message):
    with pytest.raises(dl.DynlearnError, match=message):
        dl.RelaySupervisor(**arguments)(modulated(), TRIALS["whole run"], FINE)


def long_trial(duration, instants=0):
    times = np.linspace(0, duration, instants + 1)[1:].tolist() or None
    target = dl.Target(3, dl.Sine(phase=-0.5), times=times)
    return dl.Trial(duration, [dl.Force(0, dl.Sine(5.0))], target)


@pytest.mark.parametrize(
    ("make", "density"),
    [
        (lambda duration: dl.RelaySupervisor(), 0),
        (lambda duration: dl.RelaySupervisor(), 7),
        (lambda duration: dl.RelaySupervisor(duration, every=int(duration)), 7),
    ],
    ids=["defaults", "defaults at instants", "every at instants"],
)
def test_the_steps_back_grow_as_the_run_does(make, density, monkeypatch):
    def steps(duration):
        seen.clear()
        make(duration)(dl.Linear(4, seed=0), long_trial(duration, int(density * duration)), solver)
        return sum(seen)

    seen, solver = [], dl.Solver("heun", 0.1, True)
    monkeypatch.setattr(relay, "_relayed", lambda _, taps, *__: seen.append(len(taps.z)) or {})
    assert 6 < steps(960.0) / steps(120.0) < 10


@pytest.mark.parametrize("instants", [0, 3, 150])
def test_errors_that_go_back_in_blocks_are_cut_off_just_past_the_default_horizon(
    instants, monkeypatch
):
    """In dx/dt = w, an error adds the time that it goes back to the update of w."""
    system = Written(lambda s, t, x: s.b + 0 * x)
    system.b.data.zero_()
    trial = long_trial(12.0, instants).replace(inputs=[])
    trial = trial.replace(target=dl.Target(3, 1.0, times=trial.target.times))
    found = dl.RelaySupervisor()(system, trial, FINE).update
    shortest, longest = (
        dl.RelaySupervisor(horizon)(system, trial, FINE).update["b"][3] for horizon in (3.0, 3.38)
    )
    assert 0 < shortest * (1 - 1e-9) < found["b"][3] < longest
    monkeypatch.setattr(relay, "_STRETCH", 1)
    torch.testing.assert_close(dl.RelaySupervisor()(system, trial, FINE).update, found)


@pytest.mark.parametrize("target", [{}, {"times": [0.0, *np.linspace(0.37, 60, 333).tolist()]}])
def test_the_defaults_give_the_gradient_of_a_long_run(target):
    hold, start = dl.Hold(0, dl.Sine(1.0, 2.0)), uniform(2, 4)
    trial = dl.Trial(60.0, [hold], dl.Target([[2], [3]], dl.Sine(), **target), start=start)
    system, solver = modulated(), dl.Solver("heun", 0.02, True)
    found, wanted = (
        s(system, trial, solver).update for s in (dl.RelaySupervisor(), dl.GradientSupervisor())
    )
    assert distance(found, wanted) < 2e-3


@pytest.mark.parametrize(("instants", "kinds"), [(400, 4), (20, 1)])
def test_many_instants_are_thinned_as_points_are_and_a_few_are_not(instants, kinds):
    system, trial = modulated(), long_trial(4.0, instants)
    supervisor = dl.RelaySupervisor(1.0, 10, every=4)
    seen = {tuple(cases.flat(supervisor(system, trial, FINE).update).tolist()) for _ in range(30)}
    wanted = cases.flat(dl.RelaySupervisor(1.0, 10)(system, trial, FINE).update)
    assert len(seen) == kinds and np.mean([*seen], 0) == pytest.approx(wanted.numpy())
