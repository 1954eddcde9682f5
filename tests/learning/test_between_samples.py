"""What lies between an input's samples, and kicks. SciPy and closed forms are the references."""

import itertools

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline, make_interp_spline
from scipy.linalg import expm

import dynlearn as dl
from dynlearn.signals import sample, slope

RANDOM = np.random.default_rng(0)
TIMES = np.array([0, 0.4, 1.2, 1.6, 2.0, 3.2, 4.0])
VALUES = RANDOM.normal(size=(7, 2, 3))
KINDS = ["linear", "cubic", "hold"]
BOTH = pytest.mark.parametrize("fused", [False, pytest.param(True, marks=pytest.mark.slow)])


def curve(kind, values):
    if kind == "cubic":
        return CubicSpline(TIMES, values)
    return make_interp_spline(TIMES, values, k=int(kind == "linear"))


class Pair(dl.System):
    """A mass that a spring and a damper join to another."""

    order = 2

    def __init__(self):
        super().__init__(2)
        self.k = torch.nn.Parameter(torch.tensor([2.0, 0.5]))

    def forward(self, t, x):
        pull = self.k[0] * (x[:, 1:2] - x[:, :1]) + self.k[1] * (x[:, 3:] - x[:, 2:3])
        return torch.cat([x[:, 2:], pull - x[:, :1] - 0.3 * x[:, 2:3], -pull - x[:, 3:]], 1)


@pytest.mark.parametrize("learns", [False, True])
def test_each_column_is_scipys_curve(learns):
    signal = dl.Sampled(TIMES, torch.tensor(VALUES, requires_grad=learns), KINDS)
    at = torch.from_numpy(np.concatenate([RANDOM.uniform(0, 4, 50), TIMES]))
    values, rates = sample(signal, at).detach(), slope(signal, at[:50], 1e-3).detach()
    for k, kind in enumerate(KINDS):
        wanted = curve(kind, VALUES[..., k])
        assert values[..., k].numpy() == pytest.approx(wanted(at), abs=1e-12)
        assert rates[..., k].numpy() == pytest.approx(wanted(at[:50], 1), abs=1e-10)


@BOTH
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("port", [dl.Force, dl.Hold])
def test_a_scheme_keeps_its_order(kind, port, fused):
    u, held = curve(kind, VALUES[:, 0, 0]), port is dl.Hold

    def field(t, y):
        y = np.array([u(t), y[1], u(t, 1), y[3]]) if held else y
        return Pair()(t, torch.tensor(y[None]))[0].detach().numpy() + np.eye(4)[2] * u(t)

    y = np.zeros(4)
    for a, b in itertools.pairwise(TIMES):
        y = solve_ivp(field, (a, b - 1e-13), y, "DOP853", rtol=1e-11, atol=1e-13).y[:, -1]
    trial = dl.Trial(4.0, [port(0, dl.Sampled(TIMES, VALUES[:, 0, 0], kind))])
    runs = [dl.simulate(Pair(), trial, dl.Solver("rk4", dt, fused)) for dt in (0.1, 0.05)]
    coarse, fine = (np.abs(run.states[-1, 0, 1::2].numpy() - y[1::2]).max() for run in runs)
    assert np.log2(coarse / fine) > 3.7


def test_a_bad_interpolation_or_kick_is_named():
    for make, said in [
        (lambda: dl.Sampled(TIMES, VALUES, "qubic"), "cubic"),
        (lambda: dl.Sampled(TIMES, VALUES, KINDS[:2]), "give one, or 3"),
        (lambda: dl.Kick(0, 1.0, times=[1, 1]), "increasing"),
        (lambda: dl.Kick(0, [1, 2, 3], times=[1, 2]), "2 kicks have sizes"),
        (lambda: dl.Stream([dl.Kick(0, 1.0, times=1)], dl.Target(1, 0.0)), "even grid"),
    ]:
        with pytest.raises(dl.InputError, match=said):
            make()
    with pytest.raises(dl.InputError, match="algebraic"):
        dl.simulate(dl.RCCircuit(2, capacitance=[0, 1]), dl.Trial(1, [dl.Kick(0, 1, times=0)]))


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e5])
@pytest.mark.parametrize("method", ["rk4", "dopri5", "ros2"])
def test_kicks_are_jumps_of_the_state(method, unit):
    system = dl.Linear(2, weight=np.array([[0, 0.3], [0.8, 0]]) / unit, leak=1 / unit)
    kick = dl.Kick(0, [[[1.0], [2.0]], [[3.0], [0.0]]], times=[0, 1.03 * unit])
    run = dl.simulate(system, dl.Trial(2 * unit, [kick]), dl.Solver(method, 0.02 * unit))
    a = np.array([[-1, 0.3], [0.8, -1]])
    first, second = expm(2 * a)[:, 0], expm(0.97 * a)[:, 0]
    wanted = np.array([first + 3 * second, 2 * first])
    assert run.states[-1].numpy() == pytest.approx(wanted, rel=1e-3 if method == "ros2" else 1e-6)


def test_a_kick_on_a_position_is_a_hammer_blow_and_a_sample_then_comes_before_it():
    solver, target = dl.Solver("rk4", 0.05), dl.Target(0, 0.0, times=[1.0], variable="v")
    hit = dl.simulate(Pair(), dl.Trial(3.0, [dl.Kick(0, 2.0, times=1.0)], target), solver)
    started = dl.simulate(Pair(), dl.Trial(2.0, start={"v": [2.0, 0]}), solver)
    assert hit.cost == 0 and torch.allclose(hit.states[-1], started.states[-1], atol=1e-7)


def cosine(a, b):
    return float(torch.cosine_similarity(a.flatten(), b.flatten(), 0, 1e-300))


@BOTH
@pytest.mark.parametrize(
    ("rule", "tolerance"),
    [
        (dl.GradientSupervisor(), 1e-5),
        (dl.EchoSupervisor(), 0.03),
        (dl.RelaySupervisor(4.0, 200), 0.1),
    ],
)
@pytest.mark.slow
def test_a_kicks_gain_and_a_moving_start_get_the_gradient(rule, tolerance, fused):
    system, solver = Pair(), dl.Solver("rk4", 0.02, fused)
    system.learn_gains({0: 1.5})
    system.learn_start()
    target = dl.Target(1, dl.Sampled(TIMES, VALUES[:, 0, 0]))
    trial = dl.Trial(4.0, [dl.Kick(0, [1.0, -2.0], times=[0, 1.6])], target)
    for name, update in rule(system, trial, solver).update.items():
        w, wanted = system.tunables()[name].data, []
        for k in range(len(w)):
            costs = []
            for change in (1e-5, -2e-5, 1e-5):
                w[k] += change
                costs.append(dl.simulate(system, trial, dl.Solver("rk4", 0.1)).cost)
            wanted.append((costs[1] - costs[0]) / 2e-5)
        assert (update - torch.stack(wanted)).norm() < (tolerance + 1e-3) * update.norm(), name


@pytest.mark.slow
def test_the_probe_learns_a_moving_start_and_the_forward_rule_says_that_it_cannot():
    system, solver, rule = Pair(), dl.Solver("rk4", 0.05, True), dl.ProbeSupervisor()
    system.learn_start()
    trial = dl.Trial(6.0, [dl.Force(0, dl.Sine())], dl.Target(1, dl.Sine(0.3, phase=1.0)))
    updates = [rule(system, trial, solver).update["interface.start"] for _ in range(200)]
    assert cosine(updates[-1], -dl.exact_gradient(system, trial, solver)["interface.start"]) > 0.8
    with pytest.raises(dl.InputError, match="through the start"):
        dl.ForwardSupervisor()(dl.imperfect(system, [dl.MeasurementNoise(0.01)]), trial, solver)
