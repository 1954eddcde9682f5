"""Delay lines against the method of steps and against a shifted sine."""

import math

import cases
import numpy as np
import pytest
import torch
from commands import config, elsewhere, fit, part  # noqa: F401

import dynlearn as dl

FUSED = dl.Solver("rk4", 0.02, fused=True)
ITSELF = dl.Dense(self_loops=True)


def method_of_steps(times):
    """dx/dt = -x(t - 1), with x = 1 before the start."""
    return np.array(
        [
            sum((-1) ** k * (t - k + 1) ** k / math.factorial(k) for k in range(int(t) + 2))
            for t in times
        ]
    )


def feedback(delay=1.0, **more):
    return dl.DelayedNetwork(1, ITSELF, -1.0, delay, leak=0.0, linear=True, **more)


@pytest.mark.parametrize(("order", "error"), [(2, 0.05), (4, 4e-3), (8, 1e-3), (16, 2e-4)])
def test_delayed_feedback_matches_the_method_of_steps(order, error):
    run = dl.simulate(feedback(line_order=order), dl.Trial(10.0, start=1.0), FUSED)
    found = np.abs(run.variable("x").flatten().numpy() - method_of_steps(run.times.tolist())).max()
    assert error / 10 < found < error


@pytest.mark.parametrize("start", [0.7, 1.3])
def test_a_delay_that_starts_30_percent_off_is_learned_by_a_local_rule(start):
    times = np.linspace(0, 10, 201)
    trial = dl.Trial(
        10.0, target=dl.Target(0, dl.Sampled(times, method_of_steps(times))), start=1.0
    )
    system = feedback(start, span=2.0, tunable=["delay"])
    optimizer = dl.ContrastiveOptimizer(system, 0.1)
    for _ in range(60):
        cases.learn(optimizer, dl.TraceSupervisor()(system, trial, FUSED), 1.0)
    assert system.line.delay.item() == pytest.approx(1, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    "topology", [dl.Masked([[0, 0, 0], [1, 0, 0], [1, 0, 0]]), dl.EdgeList([(0, 1), (0, 2)])]
)
def test_each_edge_has_its_own_delay_on_both_solvers(topology):
    delays = [0.4, 1.5] if isinstance(topology, dl.EdgeList) else [[0.0] * 3, [0.4] * 3, [1.5] * 3]
    system = dl.DelayedNetwork(
        3, topology, 1.0, delays, linear=True, tunable=["weight", "delay"], span=2.0
    )
    trial = dl.Trial(12.0, [dl.Hold(0, dl.Sine())], dl.Target([1, 2], 0.0))
    found, wanted = (
        dl.ForwardSupervisor()(system, trial, dl.Solver(dt=0.1, fused=f)) for f in (True, False)
    )
    assert found.free[-1, 0, 1:3].tolist() == pytest.approx(
        [math.sin(12 - lag - math.pi / 4) / 2**0.5 for lag in (0.4, 1.5)], abs=2e-4
    )
    assert cases.distance(found.update, wanted.update) < 1e-8 and found.update["line.delay"].any()


def test_a_line_on_a_velocity_starts_with_its_history_and_keeps_its_delay_in_range():
    class Damped(dl.System):
        order = 2

        def __init__(self):
            super().__init__(2)
            self.line = dl.DelayLine([0.1, 0.3], span=0.5, order=3, variable="v", tunable=True)

        def forward(self, t, x):
            return torch.cat([x[:, 2:4], -x[:, :2] - self.line(x), self.line.rate(x)], -1)

    system, trial = Damped(), dl.Trial(2.0, target=dl.Target([0, 1], 9.0), start={"v": [1.0, 2.0]})
    contrast = dl.GradientSupervisor()(system, trial, FUSED)
    assert contrast.free[0, 0].tolist() == [0, 0, *[1, 2] * 4]
    wanted = cases.negated(dl.exact_gradient(system, trial, dl.Solver(dt=0.05)))
    assert cases.distance(contrast.update, wanted) < 0.01
    cases.learn(dl.ContrastiveOptimizer(system, 1e3), contrast)
    assert set(system.line.delay.tolist()) <= {0.0, 0.5}
    with pytest.raises(dl.InputError, match="lengthen the span"):
        dl.DelayLine(2.0, span=1.0)


@pytest.mark.slow
def test_an_ensemble_of_delayed_networks_trains_from_a_config():
    delays = {"delay": {"low": 0.5, "high": 1.0}, "tunable": ["weight", "delay"], "line_order": 10}
    solver = {"method": "heun", "dt": 0.025, "fused": True}
    file = config(
        system=part("dynlearn.DelayedNetwork", nodes=3, **delays), lr=0.003, solver=solver
    )
    trained = dl.load(fit(f"--config {file} --ensemble.size 2"), 1)
    assert trained.system.line.delay.ne(trained.snapshot(0).line.delay).sum() == 6


class Turning(dl.System):
    def __init__(self):
        super().__init__(2)
        self.line = dl.DelayLine(1.0, order=4)

    def forward(self, t, x):
        return torch.cat([2 + 0 * self.line(x), self.line.rate(x)], -1)


@pytest.mark.parametrize(
    ("cost", "wanted"), [(dl.RelativePhaseError(), [0, 1]), (dl.FrequencyError(), [2, 2])]
)
def test_a_history_is_no_second_variable_of_a_phase(cost, wanted):
    trial = dl.Trial(1.0, target=dl.Target([0, 1], 0.0, cost=cost), start=[0.5, 1.5])
    run = dl.simulate(Turning(), trial, dl.Solver("rk4", 0.1))
    assert run.readings[-1, 0].tolist() == pytest.approx(wanted)


@pytest.mark.slow
def test_fit_chooses_a_step_that_the_line_itself_needs():
    trial = dl.Trial(100.0, dl.Force(0, dl.Sine(omega=0.2)), dl.Target(2, 0.0))
    system = dl.DelayedNetwork(3, seed=0)
    trained = dl.fit(system, trial, steps=1, supervisor="gradient", lr=1e-9, progress=False)
    fine = dl.simulate(system, trial, dl.Solver("rk4", 0.01, True)).cost
    assert trained.run(trial).cost == pytest.approx(float(fine), rel=0.02)
