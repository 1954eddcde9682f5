"""The implicit scheme against closed forms and SciPy's Radau, and its gradients."""

import copy
import math

import cases
import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from torch import nn

import dynlearn as dl
from dynlearn.training.preparation import finer

both = pytest.mark.parametrize("fused", [False, True], ids=["torchdiffeq", "fused"])
GRADED = {"method": "ros2", "dt": 100.0, "first_dt": 1e-6}
START = [1.0, 0.0, 0.0]


def robertson(t, y):
    first, second, third = 0.04 * y[0], 3e7 * y[1] ** 2, 1e4 * y[1] * y[2]
    return [third - first, first - second - third, second]


class VanDerPol(dl.System):
    """In Lienard's form, in which x is fast: eps dx/dt = x - x^3 / 3 - y,  dy/dt = gain x."""

    def __init__(self):
        super().__init__(2)
        self.p = nn.Parameter(torch.tensor([1.0, 1.0]))

    def forward(self, t, state):
        x, y = state.unbind(-1)
        return torch.stack([1e5 * (self.p[0] * x - x**3 / 3 - y), self.p[1] * x], -1)


@both
def test_it_has_order_two_on_an_exact_solution(fused):
    system, trial = dl.Linear(1, leak=1.0), dl.Trial(2.0, [dl.Force(0, dl.Sine())])
    exact = (math.sin(2) - math.cos(2) + math.exp(-2)) / 2
    runs = [dl.simulate(system, trial, dl.Solver("ros2", dt, fused)) for dt in (0.02, 0.01)]
    coarse, fine = (abs(float(run.states[-1, 0, 0]) - exact) for run in runs)
    assert math.log2(coarse / fine) == pytest.approx(2, abs=0.1)


def test_an_infinitely_fast_mode_is_gone_in_one_step_and_follows_its_input():
    trial = dl.Trial(1.0, [dl.Force(0, dl.Sine(1e12))], start=5.0)
    run = dl.simulate(dl.Linear(1, leak=1e12), trial, dl.Solver("ros2", 0.1))
    assert run.states[1:, 0, 0].numpy() == pytest.approx(run.times[1:].sin().numpy(), abs=1e-9)


@both
def test_robertsons_problem_takes_under_500_steps(fused):
    run = dl.simulate(dl.Robertson(), dl.Trial(1e4, start=START), dl.Solver(**GRADED, fused=fused))
    wanted = solve_ivp(robertson, (0, 1e4), START, "Radau", run.times, rtol=1e-9, atol=1e-14).y.T
    assert len(run.times) < 500 and run.states[-1, 0].numpy() == pytest.approx(wanted[-1], rel=5e-3)
    assert (np.abs(run.states[:, 0].numpy() - wanted).max(0) < 5e-3 * wanted.max(0)).all()


def test_radau_scores_a_run_that_ros2_trained():
    scorer = finer(dl.Solver("ros2", 20.0, True, first_dt=1e-3, growth=9), dl.Robertson())
    run = dl.simulate(dl.Robertson(), dl.Trial(40.0, start=START), scorer)
    wanted = solve_ivp(robertson, (0, 40), START, "Radau", rtol=1e-10, atol=1e-14).y[:, -1]
    assert scorer.method == "radau" and run.states[-1, 0].numpy() == pytest.approx(wanted, rel=1e-5)


def slopes(system, trial, solver):
    """dC/dw times w, by central differences."""
    (name,), found = system.tunables(), []
    for k in range(len(system.tunables()[name])):
        costs = []
        for factor in (1 + 1e-5, 1 - 1e-5):
            moved = copy.deepcopy(system)
            moved.tunables()[name].data[k] *= factor
            costs.append(float(dl.simulate(moved, trial, solver).cost))
        found.append((costs[0] - costs[1]) / 2e-5)
    return torch.tensor(found, dtype=torch.float64)


CASES = {
    "robertson": (
        dl.Robertson,
        dl.Trial(1e4, target=dl.Target([0, 1], 0.0, weight=[1.0, 1e10]), start=START),
        GRADED,
    ),
    "robertson at instants": (
        dl.Robertson,
        dl.Trial(1e3, target=dl.Target(1, 0.0, times=[1.0, 1e3]), start=START),
        {**GRADED, "dt": 10.0},
    ),
    "van der pol": (
        VanDerPol,
        dl.Trial(0.6, target=dl.Target(0, 1.0), start=[2.0, -2 / 3]),
        {"method": "ros2", "dt": 0.003},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_adjoint_is_stable_and_agrees_with_finite_differences(name):
    kind, trial, settings = CASES[name]
    system, solver = kind(), dl.Solver(**settings, fused=True)
    ((key, w),) = cases.values(system).items()
    found = -w * dl.GradientSupervisor()(system, trial, solver).update[key]
    torch.testing.assert_close(
        found, slopes(system, trial, solver), rtol=0.03 if "instants" in name else 0.02, atol=0
    )


@pytest.mark.parametrize("name", ["robertson", "van der pol"])
def test_the_exact_gradient_is_that_of_its_own_steps(name):
    kind, trial, settings = CASES[name]
    coarse = {**settings, "dt": 10 * settings["dt"], "growth": 1.5}
    system, solver = kind(), dl.Solver(**coarse)
    ((key, w),) = cases.values(system).items()
    found = w * dl.exact_gradient(system, trial, solver)[key]
    torch.testing.assert_close(found, slopes(system, trial, solver), rtol=1e-5, atol=0)


SUPERVISORS = {
    "forward": dl.ForwardSupervisor,
    "echo": dl.EchoSupervisor,
    "trace": dl.TraceSupervisor,
    "online": lambda: dl.TraceSupervisor(online=True),
    "relay": lambda: dl.RelaySupervisor(0.5, 100),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SUPERVISORS)
def test_each_rule_gives_on_a_stiff_circuit_what_a_tiny_explicit_step_gives(name):
    chain = dl.EdgeList([(0, 1), (1, 2), (2, 3)], reciprocal=True)
    system = dl.RCCircuit(4, chain, capacitance=[1.0, 1e-3, 1.0, 1.0], seed=0)
    trial = dl.Trial(1.0, [dl.Hold(0, dl.Sine(1.0, 3.0))], dl.Target(2, 0.5))
    supervisor = dl.RelaySupervisor(0.5, 1000, every=1) if name == "relay" else SUPERVISORS[name]()
    wanted = supervisor(system, trial, dl.Solver("heun", 5e-4, True)).update
    found = SUPERVISORS[name]()(system, trial, dl.Solver("ros2", 0.01, True)).update
    assert cases.distance(found, wanted) < 0.01


def test_both_solvers_and_an_ensemble_agree():
    systems = [dl.Robertson(3.0, seed) for seed in range(2)]
    trial = dl.Trial(1.0, target=dl.Target(0, 0.5), start=[START, [0.5, 0.0, 0.5]])
    for supervisor in (dl.ForwardSupervisor(), dl.GradientSupervisor()):
        fused, plain = (dl.Solver("ros2", 0.5, f, 1e-4, 2.0) for f in (True, False))
        together = supervisor(dl.Ensemble(systems), trial, fused).update
        assert (
            cases.distance(cases.member(together, 1), supervisor(systems[1], trial, plain).update)
            < 1e-4
        )


@both
def test_an_explicit_run_that_blows_up_from_stiffness_names_the_remedy(fused):
    solver = dl.Solver("heun", 0.1, fused)
    with pytest.raises(dl.DivergenceError, match=r'stiff, with a decay rate .* Solver\("ros2"\)'):
        dl.simulate(dl.Robertson(), dl.Trial(10.0, start=START), solver)
    explosive = cases.Written(lambda s, t, x: x**2)
    with pytest.raises(dl.DivergenceError) as caught:
        dl.simulate(explosive, dl.Trial(10.0, start=1.0), solver)
    assert "stiff" not in str(caught.value)


@pytest.mark.slow
@pytest.mark.parametrize(("fused", "nodes", "batch"), [(False, 3, 1), (True, 20, 41)])
def test_runs_that_are_solved_together_each_keep_their_own_jacobian(fused, nodes, batch):
    chain = dl.EdgeList([(k, k + 1) for k in range(nodes - 1)], reciprocal=True)
    system, solver = dl.RCCircuit(nodes, chain, leak=1.0, seed=0), dl.Solver("ros2", 0.1, fused)
    trial = dl.Trial(1.0, [dl.Force(0, torch.ones(batch, 1))], dl.Target(2, 0.3))
    echo, gradient = dl.EchoSupervisor(), cases.ContinuousAdjoint()
    found, wanted = (each(system, trial, solver).update for each in (echo, gradient))
    assert cases.distance(found, wanted) < 1e-6
