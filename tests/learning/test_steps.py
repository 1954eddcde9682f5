"""A step that nobody stated resolves every trial, and a grid has a point at each corner."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from cases import Written
from scipy.integrate import quad

import dynlearn as dl
from dynlearn.tasks import TimeSeries

DOSE = [0, 31.0, 31.001, 31.05, 31.051, 100], [0, 0, 20, 20, 0, 0]  # of area 1


class Decay(dl.System):
    def __init__(self, rate):
        super().__init__(1)
        self.rate = torch.nn.Parameter(torch.tensor(rate, dtype=torch.float64))

    def forward(self, t, x):
        return -self.rate * x


def after_dose(rate, t):
    return np.exp(-rate * (t - 31.0255)) * (t > 31.1)


@pytest.mark.slow
def test_fit_finds_a_rate_from_a_dose_that_is_far_shorter_than_its_step():
    t = np.linspace(0, 100, 11)
    target = dl.Target(0, dl.Sampled(t, after_dose(0.05, t)))
    trial = dl.Trial(100.0, dl.Force(0, dl.Sampled(*DOSE)), target)
    settings = {"supervisor": "gradient", "optimizer": "Adam", "lr": 0.003, "anneal": 0.5}
    trained = dl.fit(Decay(0.1), trial, steps=200, progress=False, **settings)
    assert trained.system.rate.item() == pytest.approx(0.05, rel=1e-3)


@pytest.mark.parametrize("method", ["rk4", "ros2", "dopri5", "radau"])
def test_no_method_steps_over_a_dose_in_a_table(method):
    table = pd.DataFrame({"time": DOSE[0], "u": DOSE[1], "y": 0.0})
    (task := TimeSeries([table, table[:-1]], {"y": 0}, {"u": 0})).bind(system := Decay(0.01), None)
    run = dl.simulate(system, task.trial(0), dl.Solver(method, 5.0))
    assert run.states[-1, 0].item() == pytest.approx(after_dose(0.01, 100), rel=0.01)


@pytest.mark.parametrize(
    "pulse",
    [
        dl.Pulse(1000.0, 4.003, 4e-4),
        lambda t: 500.0 * ((t > 4.002) & (t < 4.004)),
        lambda t: 1000 * torch.exp(-0.5 * ((t - 4.003) / 4e-4) ** 2),
    ],
)
def test_the_default_step_resolves_a_short_pulse_late_in_a_run(pulse):
    def weighted(t):
        return float(pulse(torch.tensor(t, dtype=torch.float64))) * math.exp(t - 5)

    wanted = quad(weighted, 4.0, 4.006, points=[4.002, 4.003, 4.004])[0]
    run = dl.simulate(Decay(1.0), dl.Trial(5.0, dl.Force(0, pulse)), dl.Solver(fused=True))
    assert run.states[-1].item() == pytest.approx(wanted, rel=0.01)


def test_a_trained_system_resolves_an_input_that_is_faster_than_those_it_trained_on():
    slow = dl.Trial(20.0, dl.Force(0, dl.Sine(omega=0.3)), dl.Target(0, 0.0))
    trained = dl.fit(Decay(1.0), slow, steps=1, supervisor="gradient", lr=1e-9, progress=False)
    run = trained.run(dl.Trial(20.0, dl.Force(0, dl.Sine(omega=40.0))))
    swing = run.states[run.times > 15].abs().max()
    assert swing.item() == pytest.approx(1 / math.hypot(1, 40), rel=0.03)


@pytest.mark.slow
def test_fit_takes_its_step_from_every_trial_wherever_that_stands():
    trials = [
        dl.Trial(10.0, dl.Force(0, dl.Sine(omega=omega)), dl.Target(0, 0.0))
        for omega in [0.3] * 19 + [30.0]
    ]
    steps = {
        dl.fit(Decay(1.0), each, steps=1, supervisor="gradient", lr=1e-9, progress=False)
        .settings["solver"]
        .dt
        for each in (trials, trials[::-1], trials[:9] + trials[:8:-1])
    }
    assert len(steps) == 1 and 30 * steps.pop() < 1


def test_a_long_recording_is_not_called_unresolved(recwarn):
    t = np.arange(25_000.0)
    trial = dl.Trial(t[-1], dl.Force(0, dl.Sampled(t, np.sin(t / 9))), dl.Target(0, 0.0))
    dl.fit(Decay(1.0), trial, steps=1, supervisor="gradient", lr=1e-9, progress=False)
    assert not [each for each in recwarn if "step" in str(each.message)]


@pytest.mark.parametrize("fused", [False, True])
def test_a_held_input_leaves_rk4_its_fourth_order(fused):
    def staircase(t):
        return torch.floor(t / 0.37) % 2

    trial, edges = dl.Trial(2.0, dl.Force(0, staircase)), np.minimum(0.37 * np.arange(7), 2)
    wanted = (np.diff(np.exp(edges - 2)) * (np.arange(6) % 2)).sum()
    errors = [
        abs(dl.simulate(Decay(1.0), trial, dl.Solver("rk4", dt, fused)).states[-1].item() - wanted)
        for dt in (0.0926, 0.0463)  # four and eight steps to a stair
    ]
    assert errors[0] < 1e-6 and errors[1] < errors[0] / 12


def test_a_triangle_that_is_fast_beside_the_step_is_integrated_exactly():
    trial = dl.Trial(0.75, dl.Force(0, dl.Triangle(1.0, 0.3)))
    run = dl.simulate(Decay(0.0), trial, dl.Solver("heun", 0.2))
    assert run.states[-1].item() == pytest.approx(0.075)


def test_a_stated_step_is_kept():
    assert not dl.Solver(dt=0.01).refine and dl.Solver().refine
    assert len(dl.simulate(Decay(900.0), dl.Trial(1.0), dl.Solver(dt=0.01)).times) == 101


def test_a_delay_outside_its_band_is_refused_and_right_with_a_higher_order():
    class Late(dl.System):
        def __init__(self, order):
            super().__init__(2)
            self.line = dl.DelayLine(5.0, order=order)

        def forward(self, t, x):
            past = self.line(x)[:, :1]
            return torch.cat([0 * past, past - x[:, 1:2], self.line.rate(x)], -1)

    trial, solver = dl.Trial(25.0, dl.Hold(0, dl.Sine(omega=3.0))), dl.Solver("rk4", 0.02, True)
    with pytest.raises(dl.InputError, match="Raise its order"):
        dl.simulate(Late(8), trial, solver)
    run = dl.simulate(Late(24), trial, solver)
    wanted = math.sin(3 * 20 - math.atan(3)) / math.sqrt(10)
    assert run.states[-1, 0, 1].item() == pytest.approx(wanted, abs=0.01)


def test_a_field_that_is_undefined_at_the_start_is_named():
    with pytest.raises(dl.DivergenceError, match="not finite at the starting state"):
        dl.simulate(Written(lambda s, t, x: s.b * x / torch.expm1(x)), dl.Trial(1.0))


def test_a_huge_batch_is_refused_before_it_is_audited(monkeypatch):
    monkeypatch.setattr("dynlearn.learning.gridded.traced", None)
    trial = dl.Trial(1e4, target=dl.Target(0, 1.0), start=torch.zeros(10**6, 1))
    for call in (dl.simulate, dl.GradientSupervisor(), dl.ForwardSupervisor()):
        for solver in (None, dl.Solver(dt=0.01, fused=True)):
            with pytest.raises(dl.TooLargeError, match="batch of 1,000,000"):
                call(Decay(1.0), trial, solver)
