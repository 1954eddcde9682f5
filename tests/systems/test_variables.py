"""Nodes with several variables: what is pushed, held, read by a cost and paired by the rule."""

import cases
import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from torch import nn

import dynlearn as dl
from dynlearn.learning.scores import relative_error

both = pytest.mark.parametrize("fused", [False, True], ids=["torchdiffeq", "fused"])


class Heated(dl.System):
    """Masses that friction warms, and whose springs soften with heat."""

    variables = dl.Variables("T", "x", "v", velocities={"x": "v"})

    def __init__(self):
        super().__init__(3)
        self.k = nn.Parameter(cases.uniform(3, 3))
        self.cooling = nn.Parameter(1 + cases.uniform(3))

    def forward(self, t, state):
        heat, x, v = state.chunk(3, -1)
        force = x @ self.k.T - 3 * x / (1 + heat) - v
        return torch.cat([v**2 - self.cooling * heat, v, force], -1)


def trial(**target):
    inputs = [
        dl.Hold(0, dl.Sine(0.5, 2.0), variable="x"),
        dl.Force([1, 1], [0.4, 0.7], variable=["T", "x"]),
    ]
    target = dl.Target(**{"nodes": [2, 2], "signal": 0.3, "variable": ["x", "T"], **target})
    return dl.Trial(1.5, inputs, target, start={"T": 0.2, "v": [0.0, 0.1, -0.3]})


@both
def test_a_run_with_named_inputs_is_scipys(fused):
    system = Heated()

    def field(t, y):
        y = y.copy()
        y[3], y[6] = 0.5 * np.sin(2 * t), np.cos(2 * t)
        rate = system(t, torch.tensor(y)[None])[0].detach().numpy()
        return rate + np.eye(9)[1] * 0.4 + np.eye(9)[7] * 0.7

    start = [0.2] * 3 + [0] * 3 + [0, 0.1, -0.3]
    wanted = solve_ivp(field, (0, 1.5), start, rtol=1e-10, atol=1e-12).y[:, -1]
    wanted[3], wanted[6] = 0.5 * np.sin(3), np.cos(3)
    run = dl.simulate(system, trial(), dl.Solver("rk4", 0.02, fused))
    assert run.states[-1, 0].numpy() == pytest.approx(wanted, abs=1e-6)
    assert run.variable("v").equal(run.states[..., 6:])


@pytest.mark.slow
@both
def test_the_adjoint_is_the_gradient_and_the_two_trace_forms_agree(fused):
    system, solver = Heated(), dl.Solver("rk4", 0.02, fused)
    descent = {name: -g for name, g in dl.exact_gradient(system, trial(), solver).items()}
    assert cases.distance(dl.GradientSupervisor()(system, trial(), solver).update, descent) < 1e-3
    traces = [dl.TraceSupervisor(online=o)(system, trial(), solver).update for o in (True, False)]
    assert cases.distance(*traces) < 1e-3


class Interleaved(dl.Springs):
    """The same springs, with all velocities before all positions."""

    variables = dl.Variables("v", "x", velocities={"x": "v"})

    def forward(self, t, x):
        return super().forward(t, x.roll(self.nodes, -1)).roll(self.nodes, -1)


@both
def test_the_rule_does_not_depend_on_the_order_of_the_variables(fused):
    inputs = [dl.Hold(0, dl.Sine(), variable="x"), dl.Force(1, 0.5, variable="x")]
    task = dl.Trial(2.0, inputs, dl.Target(2, 0.3, variable="x"), start={"x": 0.1})
    plain = dl.Trial(2.0, [dl.Hold(0, dl.Sine()), dl.Force(1, 0.5)], dl.Target(2, 0.3), start=0.1)
    solver, supervisor = dl.Solver("heun", 0.1, fused), dl.ForwardSupervisor()
    wanted = supervisor(dl.Springs(3, seed=0), plain, solver).update
    assert cases.distance(supervisor(Interleaved(3, seed=0), task, solver).update, wanted) < 1e-9


def test_a_task_scores_the_named_variable():
    task = trial(nodes=2, variable="v")
    run = dl.simulate(Heated(), task, dl.Solver("heun", 0.05))
    assert relative_error([(task, run)]) == pytest.approx((2 * float(run.cost) / 1.5) ** 0.5 / 0.3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dl.Variables("v", "v"), "name each once"),
        (lambda: dl.Variables("x", velocities={"x": "v"}), "Unknown variable 'v'"),
        (lambda: dl.Force([0, 1], 1.0, variable=["x"]), "one for each node"),
        (lambda: dl.Force([0, 0], 1.0, variable=["x", "x"]), "named twice"),
        (lambda: dl.simulate(Heated(), trial(variable=["x", "t"])), "Unknown variable 't'"),
        (lambda: dl.simulate(Heated(), trial(nodes=0, variable="v")), "also a held input"),
        (lambda: dl.simulate(Heated(), trial().replace(start={"x": [1.0, 2.0]})), "has 2 values"),
        (lambda: dl.ForwardSupervisor()(Heated(), trial(nodes=2, variable="v")), "on a velocity"),
    ],
)
def test_a_misnamed_variable_is_refused(call, message):
    with pytest.raises(dl.InputError, match=message):
        call()
