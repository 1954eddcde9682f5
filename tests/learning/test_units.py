"""The same physics in other units gives the same result, or a warning that names the setting."""

import math
import warnings

import cases
import pytest
import torch
from cases import Written, rate_network

import dynlearn as dl

pytestmark = pytest.mark.filterwarnings("error")


def rescaled(time, size=1.0):
    system = Written(lambda s, t, x: size / time * rate_network(s, t, x / size))
    inputs = [dl.Hold(0, dl.Sine(size, 2 / time))]
    return system, dl.Trial(time, inputs, dl.Target(3, 0.5 * size))


@pytest.mark.parametrize("time", [1e-9, 1e-3])
def test_a_default_step_that_is_too_long_is_named(time):
    with pytest.warns(UserWarning, match="default dt = 0.01 does not resolve"):
        dl.simulate(*rescaled(time))


def test_a_default_step_that_is_far_too_short_is_named():
    with pytest.raises(UserWarning, match="give a Solver with a larger dt"):
        dl.simulate(*rescaled(3e4))


def test_a_default_step_that_suits_gets_no_warning():
    fine = dl.simulate(*rescaled(1.0), dl.Solver(dt=0.005)).cost
    assert dl.simulate(*rescaled(1.0)).cost == pytest.approx(float(fine), rel=1e-4)


@pytest.mark.parametrize("size", [1e-9, 1e9])
@pytest.mark.parametrize("time", [1e-12, 1e-9, 1e-3, 1.0, 1e3, 1e6])
def test_the_default_eta_learns_the_same_or_is_named(time, size):
    def direction(time, size):
        solver = dl.Solver("heun", 0.1 * time)
        update = cases.flat(dl.ForwardSupervisor()(*rescaled(time, size), solver).update)
        return update / update.norm()

    wanted = direction(1.0, 1.0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        same = (direction(time, size) - wanted).norm() < 0.03
    named = [str(each.message) for each in caught if "default eta" in str(each.message)]
    assert same or ("lower" if time > 1 else "raise") in named[0]
    assert not (named and 1e-3 <= time <= 1)


def test_adams_eps_is_named_where_it_would_swallow_the_update():
    system, trial = rescaled(1.0, 1e-9)
    contrast = dl.ForwardSupervisor()(system, trial, dl.Solver("heun", 0.1))
    with pytest.warns(UserWarning, match="eps = 1e-08 will damp it"):
        cases.learn(dl.ContrastiveOptimizer(system, 0.01, torch.optim.Adam), contrast)


@pytest.mark.parametrize("period", [1e-9, 2e-5, 1.0, 1e6])
def test_a_held_position_has_its_velocity(period):
    omega, system = 2 * math.pi / period, dl.Springs(2, stiffness=0.0, anchor=0.0, damping=0.0)
    trial = dl.Trial(period, [dl.Hold(0, dl.Sine(1.0, omega))])
    run = dl.simulate(system, trial, dl.Solver("heun", period / 20))
    found = run.variable("v")[:, 0, 0] / omega
    torch.testing.assert_close(found, torch.cos(omega * run.times), rtol=0, atol=1e-6)


@pytest.mark.parametrize(("time", "size"), [(1e-9, 1e-9), (1.0, 1e-9), (1e6, 1e9)])
def test_an_adaptive_method_meets_its_tolerance_at_any_scale(time, size):
    system = dl.Linear(1, weight=0.0, leak=5 / time)
    trial = dl.Trial(2 * time, [dl.Force(0, 5 * size / time)])
    run = dl.simulate(system, trial, dl.Solver("dopri5", time))
    wanted = 1 - torch.exp(-5 * run.times / time)
    torch.testing.assert_close(run.states.flatten() / size, wanted, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("signal", "area"),
    [
        (dl.Pulse(1.0, 5.3, 0.01), 0.01 * math.sqrt(2 * math.pi)),
        (dl.Sampled([0, 5.3, 5.31, 5.32], [0, 0, 1, 0]), 0.01),
        (lambda t: torch.exp(-((t - 5.3) ** 2)), math.sqrt(math.pi)),
    ],
)
def test_an_adaptive_method_sees_a_late_input_and_stays_inside_the_trial(signal, area):
    def inside(self, t, x):
        assert 0 <= t <= 12
        return 0 * x

    trial = dl.Trial(12.0, [dl.Force(0, signal)])
    run = dl.simulate(Written(inside), trial, dl.Solver("dopri5", 2.0))
    assert float(run.states[-1, 0, 0]) == pytest.approx(area, rel=1e-5)


def test_an_adaptive_method_passes_on_the_users_assertion():
    def checked(self, t, x):
        assert t < 0.9, "my own check"
        return -x

    with pytest.raises(AssertionError, match="my own check"):
        dl.simulate(Written(checked), dl.Trial(1.0, start=1.0), dl.Solver("dopri5", 0.5))
