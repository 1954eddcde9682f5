"""The same physics in other units gives the same result, or a warning that names the setting."""

import functools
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


@pytest.mark.parametrize("time", [1e-9, 1e-3, 3e4])
def test_the_default_step_follows_the_unit_of_time(time):
    wanted = dl.simulate(*rescaled(1.0), dl.Solver(dt=0.005)).cost
    assert float(dl.simulate(*rescaled(time)).cost) / time == pytest.approx(float(wanted), rel=0.01)


def test_a_default_step_that_suits_gets_no_warning():
    fine = dl.simulate(*rescaled(1.0), dl.Solver(dt=0.005)).cost
    assert dl.simulate(*rescaled(1.0)).cost == pytest.approx(float(fine), rel=1e-4)


@pytest.mark.parametrize("size", [1e-9, 1e9])
@pytest.mark.parametrize("time", [1e-12, 1e-9, 1e-3, 1.0, 1e3, 1e6])
def test_the_default_eta_learns_the_same_or_is_refused(time, size):
    def direction(time, size):
        solver = dl.Solver("heun", 0.1 * time)
        update = cases.flat(dl.ForwardSupervisor()(*rescaled(time, size), solver).update)
        return update / update.norm()

    wanted = direction(1.0, 1.0)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            error = (direction(time, size) - wanted).norm()
    except dl.InputError as refusal:
        assert ("lower" if time > 1 else "raise") in str(refusal) and not 1e-3 <= time <= 1
    else:
        assert error < (0.2 if caught else 0.03)


def test_the_eta_that_a_refusal_names_gives_the_right_update():
    def update(time, *eta):
        contrast = dl.ForwardSupervisor(*eta)(*rescaled(time), dl.Solver("heun", 0.1 * time))
        return torch.nn.functional.normalize(cases.flat(contrast.update), dim=0)

    with pytest.raises(dl.InputError, match="default eta") as refusal:
        update(1e6)
    eta = float(str(refusal.value).split("about ")[1].split(",")[0])
    assert (update(1e6, eta) - update(1.0)).norm() < 0.03


class Decay(dl.System):
    """dx/dt = -(rate / unit) x, with a second parameter in ordinary units."""

    def __init__(self, unit):
        super().__init__(1)
        self.unit, self.source = unit, torch.nn.Parameter(torch.tensor(0.1))
        self.rate = torch.nn.Parameter(torch.tensor(unit, dtype=torch.float64))

    def forward(self, t, x):
        return self.source - self.rate / self.unit * x


DECAY = dl.Trial(1.0, target=dl.Target(0, 0.2), start=1.0), dl.Solver("heun", 0.1)


@pytest.mark.parametrize("unit", [1e-9, 1e-2, 1.0, 1e15])
def test_the_default_perturbation_measures_the_gradient_in_any_units(unit):
    system = Decay(unit)
    system.freeze("source")
    found = dl.PerturbationSupervisor()(system, *DECAY).update["rate"]
    wanted = dl.exact_gradient(system, *DECAY)["rate"]
    assert float(found / wanted) == pytest.approx(-1, abs=0.01)


@pytest.mark.parametrize("optimizer", ["Adam", torch.optim.AdamW, "RMSprop"])
def test_an_adaptive_optimizer_moves_a_parameter_alike_in_any_units(optimizer):
    def moved(unit):
        own = dl.ContrastiveOptimizer(system := Decay(unit), 0.01, optimizer, {"rate": unit})
        own.param_groups[0]["weight_decay"] = 0
        cases.learn(own, dl.GradientSupervisor()(system, *DECAY))
        return system.rate.item() / unit - 1

    assert moved(1e12) == pytest.approx(moved(1.0), rel=1e-3)


def test_an_eps_that_is_stated_is_kept():
    system, trial = rescaled(1.0, 1e-9)
    optimizer = dl.ContrastiveOptimizer(system, 0.01, functools.partial(torch.optim.Adam, eps=1e-8))
    with pytest.warns(UserWarning, match="eps = 1e-08 will damp it"):
        cases.learn(optimizer, dl.ForwardSupervisor()(system, trial, dl.Solver("heun", 0.1)))
    assert optimizer.param_groups[0]["eps"] == 1e-8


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
