"""The step, eta and the scales that are chosen for a system, against closed forms."""

import math

import numpy as np
import pytest
import torch
from own_systems import SOLVER, TRIAL, Beam, Decay, network, ring_down, values

import dynlearn as dl
from dynlearn.tuning.rules import choose_eta
from dynlearn.tuning.scales import typical_sizes
from dynlearn.tuning.step_size import choose_solver


def final(system, trial):
    solver = choose_solver(system, [trial])
    run = dl.simulate(system, trial, solver)
    return solver, float(run.states[-1, 0, 0]), len(run.times)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e6])
def test_the_step_follows_the_unit_of_time(unit):
    solver, x, points = final(Decay(1 / unit), dl.Trial(3 * unit, start=1.0))
    assert (solver.method, x) == ("rk4", pytest.approx(math.exp(-3), rel=1e-4))
    assert points < 200


@pytest.mark.parametrize("as_formula", [False, True])
def test_a_narrow_pulse_between_two_coarse_steps_is_not_missed(as_formula):
    pulse = dl.Pulse(1.0, 4.317, 0.004)
    trial = dl.Trial(10.0, [dl.Force(0, (lambda t: pulse(t)) if as_formula else pulse)])
    assert final(Decay(0.0), trial)[1] == pytest.approx(0.004 * (2 * math.pi) ** 0.5, rel=0.01)


def test_a_short_dose_is_not_missed_in_one_trial_among_many():
    dose = dl.Sampled([0, 3.1, 3.101, 3.3, 3.301, 100], [0, 0, 10, 10, 0, 0])
    quiet = dl.Sampled([0, 100], [0, 0])
    trials = [dl.Trial(100.0, [dl.Force(0, dose if k == 7 else quiet)]) for k in range(20)]
    run = dl.simulate(Decay(0.0), trials[7], choose_solver(Decay(0.0), trials))
    assert float(run.states[-1]) == pytest.approx(2.0, rel=0.05)


def test_every_sample_of_a_record_is_on_the_grid():
    times = np.linspace(0, 7, 314)
    trial = dl.Trial(7.0, target=dl.Target(0, dl.Sampled(times, np.cos(times))))
    grid = dl.simulate(Decay(), trial, choose_solver(Decay(), [trial])).times.numpy()
    assert np.abs(grid[:, None] - times).min(0).max() < 1e-9


def test_a_batch_of_tables_gets_one_step_for_each_sample():
    times = np.linspace(0, 10, 501)
    task = dl.tasks.TimeSeries([{"time": times, "x": np.cos(times)}] * 2, {"x": 0})
    assert choose_solver(Decay(), [task.trial(0)]).dt == pytest.approx(0.02)


def test_a_stiff_system_gets_an_implicit_method():
    solver, x, points = final(Decay(1e7), dl.Trial(2.0, [dl.Force(0, dl.Sine(1e7))]))
    assert (solver.method, x) == ("ros2", pytest.approx(math.sin(2), rel=0.01))
    assert points < 2000


def test_a_system_at_rest_still_gets_a_step_that_is_stable_once_it_moves():
    solver = choose_solver(Decay(300.0), [dl.Trial(1.0, target=dl.Target(0, 1.0))])
    assert 0.2 < 300 * solver.dt < 1


def test_the_fastest_item_of_a_batch_sets_the_step():
    class Cubic(Decay):
        def forward(self, t, x):
            return self.rate * x**2 * (x.round() - x)  # at rest, with the decay rate x^2

    assert choose_solver(Cubic(), [dl.Trial(1.0, start=[[1.0], [20.0]])]).dt < 1 / 400


def test_a_system_that_blows_up_is_named_as_such():
    class Explodes(Decay):
        def forward(self, t, x):
            return self.rate * x * x

    with pytest.raises(dl.DivergenceError, match="before any training"):
        choose_solver(Explodes(), [dl.Trial(2.0, start=1.0)])


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e6])
def test_eta_is_small_and_not_lost_in_any_unit_of_time(unit):
    system, solver = Decay(1 / unit), dl.Solver("rk4", unit / 10, fused=True)
    trial = dl.Trial(3 * unit, target=dl.Target(0, 0.5), start=1.0)
    run = dl.ForwardSupervisor(choose_eta(system, trial, solver))(system, trial, solver)
    assert 1e-9 < (run.clamped - run.free).abs().max() < 2e-3


def test_each_parameter_is_scaled_in_its_own_units():
    sizes = typical_sizes(beam := Beam(), ring_down(), dl.Solver("rk4", 1e-5, fused=True))
    assert 6 <= sizes["stiffness"] <= 60 and 3e-4 <= sizes["damping"] <= 3e-3
    assert values(beam).equal(values(Beam()))


def test_a_parameter_at_zero_is_scaled_by_what_it_does():
    """To reach the target, the level has to become 1e5."""
    sizes = typical_sizes(Decay(), dl.Trial(20.0, target=dl.Target(0, 1e5)), SOLVER)
    assert 2e4 < sizes["level"] < 1e5


@pytest.mark.slow
def test_entries_that_are_decades_apart_get_a_scale_each():
    trial = dl.Trial(1.0, target=dl.Target(2, 0.5), start=[1.0, 0, 0])
    solver = dl.Solver("ros2", 0.1, True, first_dt=1e-6)
    ratios = typical_sizes(dl.Robertson(), trial, solver)["rate"] / dl.Robertson().rate
    assert ratios.max() < 1.1 * ratios.min()


@pytest.mark.slow
def test_scales_multiply_the_step_as_torchs_own_groups_do():
    ours, theirs = dl.LIF(3, seed=0), dl.LIF(3, seed=0)
    scales = {"weight": 0.1, "beta": [2.0, 2.0, 2.0]}
    optimizer = dl.ContrastiveOptimizer(ours, 0.01, torch.optim.Adam, scales)
    rates = {"weight": 0.001, "beta": 0.02, "leak": 0.01}
    plain = torch.optim.Adam(
        [{"params": [w], "lr": rates[n]} for n, w in theirs.named_parameters()]
    )
    for _ in range(5):
        optimizer.zero_grad()
        optimizer.accumulate(dl.TraceSupervisor()(ours, TRIAL, SOLVER))
        optimizer.step()
        for name, update in dl.TraceSupervisor()(theirs, TRIAL, SOLVER).update.items():
            theirs.get_parameter(name).grad = -update
        plain.step()
        theirs.leak.data.clamp_(min=0)
    torch.testing.assert_close(values(ours), values(theirs), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("scales", [{"wieght": 1.0}, {"weight": 0.0}, {"weight": [1.0, 2.0]}])
def test_a_scale_that_cannot_be_used_is_refused(scales):
    with pytest.raises(dl.InputError, match=r"Did you mean 'weight'|scale of weight"):
        dl.ContrastiveOptimizer(network(), 0.1, scales=scales)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("wanted", "given", "rules"),
    [([0.5], {}, 2), ([0.4, 0.6], {}, 6), ([0.4, 0.6], {"lr": 0.03, "optimizer": "Adam"}, 6)],
)
def test_further_rules_are_tried_only_while_no_result_is_good(wanted, given, rules):
    """Two targets for one input leave 4% of the cost, whatever the rule."""
    from dynlearn.tasks.given import as_task
    from dynlearn.tuning.choosing import Choice
    from dynlearn.tuning.problem import Problem

    system = dl.Linear(2, dl.Dense(reciprocal=True), leak=3.0, seed=0)
    target = dl.Target(1, torch.tensor(wanted)[:, None], window=(3.0, 4.0))
    task = as_task(dl.Trial(4.0, dl.Hold(0, 1.0), target), None, None)
    problem = Problem(system, task, None, given)
    (choice := Choice(problem, None)).make(300, after_run=lambda: None)
    assert len({each.rule for each in choice.ranked}) == rules
    relays = [each.length for each in choice.ranked if each.rule == "relay"]
    assert relays[:1] in ([], [choice.ranked[0].length])  # alone in its group, it still runs long


def test_a_long_ring_is_not_walked_to_its_end():
    from dynlearn.compiler.tracing.wiring import MOST_HOPS, hops_to_parameters

    def hops(nodes):
        ring = dl.EdgeList([(k, (k + 1) % nodes) for k in range(nodes)])
        return hops_to_parameters(dl.Linear(nodes, ring, seed=0), torch.tensor([0]))

    assert (hops(20), hops(1000)) == (19, MOST_HOPS)
