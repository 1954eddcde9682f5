"""The gradient supervisor gives the gradient of the cost as it is computed, or says why not."""

import cases
import networkx as nx
import numpy as np
import pytest
import torch
from cases import Written

import dynlearn as dl

TARGETS = {
    "run": dl.Target(3, dl.Sine()),
    "window": dl.Target(3, 0.5, window=(0.33, 1.4)),
    "samples": dl.Target(3, dl.Sampled([0.0, 0.21, 0.9, 2.0], [0.1, 0.4, np.nan, -0.2])),
}


def finite_difference(system, trial, solver, along):
    costs, tunables = [], system.tunables()
    for step in (1e-5, -2e-5, 1e-5):
        for name, w in tunables.items():
            w.data += step * along[name]
        costs.append(dl.simulate(system, trial, solver).cost.item())
    return (costs[0] - costs[1]) / 2e-5


@pytest.mark.parametrize("fused", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("method", ["euler", "heun", "midpoint", "heun3", "rk4", "ros2"])
def test_it_agrees_with_finite_differences_at_a_coarse_step(method, target, fused):
    system, solver = Written(cases.rate_network), dl.Solver(method, 0.4, fused)
    inputs = [dl.Hold(0, dl.Sine(omega=2.0)), dl.Force(1, dl.Sampled([0, 0.5, 2], [0, 1, -1]))]
    trial = dl.Trial(2.0, inputs, TARGETS[target], start=cases.uniform(2, 4))
    update = dl.GradientSupervisor()(system, trial, solver).update
    along = {name: cases.uniform(*w.shape, seed=3) for name, w in update.items()}
    found = -sum(float((update[name] * along[name]).sum()) for name in update)
    assert found == pytest.approx(finite_difference(system, trial, solver, along), rel=1e-6)


def test_a_run_across_a_jump_in_the_field_is_refused_and_one_beside_it_is_not():
    system, solver = Written(lambda s, t, x: -s.b.abs() - 1 - 0.5 * x.sign()), dl.Solver(dt=0.05)
    crossing, beside = (dl.Trial(1.0, target=dl.Target(0, 0.0), start=x) for x in (0.52, 9.0))
    for gradient in (dl.GradientSupervisor(), dl.exact_gradient):
        with pytest.raises(dl.InputError, match="crosses a jump"):
            gradient(system, crossing, solver)
    assert dl.GradientSupervisor()(system, beside, solver).update["b"].any()


def test_a_reset_in_a_scheme_is_refused():
    class Resetting(dl.Scheme):
        def step(self, field, y, h):
            y = y + h * field(0, y)
            return torch.where(y > 1, 0.0, y)

    system, trial = Written(lambda s, t, x: s.b**2 + 1 + 0 * x), dl.Trial(2.0, [], TARGETS["run"])
    with pytest.raises(dl.InputError, match="crosses a jump"):
        dl.GradientSupervisor()(system, trial, dl.Solver(Resetting(), 0.03))


def test_fit_refuses_a_switching_time_that_cannot_learn():
    system = Written(lambda s, t, x: 1.0 * (t < s.b) + x @ s.w)
    with pytest.raises(dl.InputError, match="depends on b only in jumps"):
        dl.fit(system, dl.Trial(2.0, [], TARGETS["run"]), steps=2, supervisor="gradient", lr=0.1)


def test_a_layer_in_front_of_a_run_is_not_cut_off_in_silence():
    encoded = torch.nn.Linear(2, 1).double()(torch.ones(2, dtype=torch.float64))
    for trial in (dl.Trial(1.0, dl.Force(0, encoded)), dl.Trial(1.0, start=encoded)):
        with pytest.raises(dl.InputError, match="layer in front"):
            dl.simulate(dl.Linear(1), trial)


def test_the_forward_rule_is_the_gradient_at_dc_whatever_the_capacitances():
    graph, solver = nx.cycle_graph(6), dl.Solver("ros2", 0.5, first_dt=1e-4)
    trial = dl.Trial(60.0, dl.Hold([0, 3], [1.0, 0.0]), dl.Target([1, 4], 0.9, window=(30, 60)))
    circuit = dl.RCCircuit(6, graph, leak=0.0, capacitance=[0.1, 1e-4] * 3, seed=0)
    update, descent = (
        each(circuit, trial, solver).update
        for each in (dl.ForwardSupervisor(1.0), dl.GradientSupervisor())
    )
    assert dl.alignment(circuit, update, descent)["all"].cosine > 0.999
