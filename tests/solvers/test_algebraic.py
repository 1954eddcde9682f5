"""Algebraic nodes in time, the clamp on a stiff system, and stiff systems of any size."""

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.sparse import csc_array
from scipy.sparse.linalg import expm_multiply

import dynlearn as dl

CAPACITANCE = np.array([0, 0.5, 0, 2.0, 0, 1.0, 0, 0, 1.5])
DRIVE = dl.Sine(1.0, 2.0, phase=0.5)


def ros2(dt, fused=False):
    return dl.Solver("ros2", dt, fused)


class Reduced(dl.System):
    """The same circuit, with its algebraic nodes eliminated by hand. Node 0 is held."""

    def __init__(self, circuit):
        self.kept, self.gone = [0, 1, 3, 5, 8], [2, 4, 6, 7]
        super().__init__(5)
        self.conductance, self.graph = (
            torch.nn.Parameter(circuit.conductance.detach().clone()),
            circuit.graph,
        )
        self.register_buffer("capacitance", torch.tensor(np.r_[1, CAPACITANCE[self.kept[1:]]]))

    def whole(self, x):
        g = (
            torch.zeros(9, 9)
            .double()
            .index_put((self.graph.target, self.graph.source), self.conductance)
        )
        matrix = g - torch.diag(g.sum(1) + 0.1)
        gone = (
            -x
            @ (
                torch.linalg.inv(matrix[self.gone][:, self.gone]) @ matrix[self.gone][:, self.kept]
            ).T
        )
        return torch.cat([x, gone], -1)[..., np.argsort(self.kept + self.gone)], matrix

    def forward(self, t, x):
        v, matrix = self.whole(x)
        return (v @ matrix.T)[:, self.kept] / self.capacitance


@pytest.fixture
def circuit():
    return dl.RCCircuit(9, dl.Square(3), capacitance=CAPACITANCE.tolist(), seed=0)


def reduced_run(circuit, times):
    reduced = Reduced(circuit).requires_grad_(False)

    def held(t, x):
        return torch.tensor(np.r_[np.sin(2 * t + 0.5), x])[None]

    x = solve_ivp(
        lambda t, x: reduced(t, held(t, x))[0, 1:],
        (0, 3),
        np.zeros(4),
        t_eval=times,
        rtol=1e-10,
        atol=1e-12,
    ).y
    return reduced.whole(torch.cat([held(t, each) for t, each in zip(times, x.T, strict=True)]))[0]


@pytest.mark.parametrize("fused", [False, True])
@pytest.mark.slow
def test_algebraic_nodes_follow_the_reduced_ode_to_second_order(circuit, fused):
    errors, trial = [], dl.Trial(3.0, [dl.Hold(0, DRIVE)])
    for dt in (0.02, 0.01, 0.001)[: 2 + fused]:
        run = dl.simulate(circuit, trial, ros2(dt, fused))
        errors.append(
            float((run.states[:, 0] - reduced_run(circuit, run.times.numpy())).abs().max())
        )
    assert errors[1] < 5e-4 and errors[0] / errors[1] > 3.5 and errors[-1] < (5e-6 if fused else 1)


def test_the_default_solver_takes_a_circuit_without_any_capacitance():
    divider = dl.RCCircuit(3, [(0, 1), (1, 2)], conductance=1.0, leak=[0, 0, 1.0], capacitance=0)
    run = dl.simulate(divider, dl.Trial(1.0, [dl.Hold(0, DRIVE)]))
    assert run.states[:, 0, 2] == pytest.approx(DRIVE(run.times) / 3, abs=1e-9)
    with pytest.raises(dl.InputError, match="cannot integrate those"):
        dl.simulate(divider, dl.Trial(1.0), dl.Solver("dopri5", 0.1))


def test_robertson_with_its_conservation_law_as_an_algebraic_equation():
    def rates(t, y):
        first = -0.04 * y[..., 0] + 1e4 * y[..., 1] * y[..., 2]
        return first, -first - 3e7 * y[..., 1] ** 2, 3e7 * y[..., 1] ** 2

    class Robertson(dl.System):
        def mass_matrix(self):
            return torch.tensor([1.0, 1.0, 0.0])

        def forward(self, t, y):
            return torch.stack([*rates(t, y)[:2], y.sum(-1) - 1], -1)

    run = dl.simulate(
        Robertson(3), dl.Trial(40.0, start=[1.0, 0.0, 0.3]), dl.Solver("ros2", 0.2, first_dt=1e-6)
    )
    wanted = solve_ivp(rates, (0, 40), [1, 0, 0], "Radau", rtol=1e-9, atol=1e-13).y[:, -1]
    assert run.states[0, 0].tolist() == pytest.approx([1, 0, 0])
    assert run.states[-1, 0] == pytest.approx(wanted, rel=1e-3)


def cosine(a, b):
    return float(torch.cosine_similarity(a.flatten(), b.flatten(), 0))


@pytest.mark.parametrize("fused", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("output", [7, 8])
def test_the_gradient_with_algebraic_nodes_is_that_of_finite_differences(circuit, output, fused):
    trial, solver = dl.Trial(2.0, [dl.Hold(0, DRIVE)], dl.Target(output, 0.3)), ros2(0.1, fused)
    update = dl.GradientSupervisor()(circuit, trial, solver).update["conductance"]
    assert torch.allclose(
        update, -dl.exact_gradient(circuit, trial, solver)["conductance"], 1e-8, 1e-12
    )
    step, costs = circuit.constraints.get("conductance").project(torch.rand(24).double()), []
    for sign in (1e-6, -2e-6):
        circuit.conductance.data += sign * step
        costs.append(float(dl.simulate(circuit, trial, solver).cost))
    assert (costs[1] - costs[0]) / 2e-6 == pytest.approx(float(update @ step) / 2, rel=1e-4)


@pytest.mark.parametrize("fused", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("window", [None, (0.5, 1.5)])
@pytest.mark.parametrize("form", ["nudge", "clamp"])
@pytest.mark.parametrize("output", [7, 8])
@pytest.mark.slow
def test_the_forward_rule_on_algebraic_nodes_is_the_limit_of_small_masses(
    circuit, output, form, window, fused
):
    trial = dl.Trial(2.0, [dl.Hold(0, DRIVE)], dl.Target(output, 0.3, window=window))
    found = dl.ForwardSupervisor(1e-3, form)(circuit, trial, ros2(0.02, fused)).update[
        "conductance"
    ]
    stray = dl.RCCircuit(9, dl.Square(3), capacitance=(CAPACITANCE + 1e-3).tolist(), seed=0)
    eta = 1e-3 / (1e-3 if output == 7 and form == "nudge" else 1)  # the same current
    wanted = dl.ForwardSupervisor(eta, form)(stray, trial, dl.Solver("rk4", 2e-4, True)).update[
        "conductance"
    ]
    wanted = wanted * (1e-3 if output == 7 and form == "clamp" else 1)
    assert (found - wanted).norm() < 0.01 * wanted.norm()


@pytest.mark.parametrize("nodes", [9, 144])
def test_the_clamp_on_the_stiff_solver_is_that_on_a_fine_explicit_step(nodes):
    capacitance = np.resize([1.0, 0.002], nodes).tolist()
    system = dl.RCCircuit(nodes, dl.Square(int(nodes**0.5)), capacitance=capacitance, seed=0)
    trial, rule = (
        dl.Trial(1.0, [dl.Hold(0, dl.Sine(1.0, 2.0))], dl.Target(4, 0.0)),
        dl.ForwardSupervisor(form="clamp"),
    )
    found, wanted = (
        rule(system, trial, s).update["conductance"]
        for s in (ros2(0.02), dl.Solver("rk4", 5e-4, True))
    )
    assert (found - wanted).norm() < 0.01 * wanted.norm()


def test_a_stiff_system_of_thousands_of_nodes_is_integrated():
    system = dl.RCCircuit(
        2500, dl.Square(50), capacitance=np.resize([1.0, 1e-3, 1.0], 2500).tolist(), seed=0
    )
    start, graph = np.random.default_rng(0).normal(size=2500), system.graph
    g = csc_array(
        (system.conductance.numpy(force=True), (graph.target.numpy(), graph.source.numpy()))
    )
    g.setdiag(-g.sum(1) - 0.1)
    wanted = expm_multiply(csc_array(g / system.capacitance.numpy()[:, None]) * 0.5, start)
    run = dl.simulate(
        system, dl.Trial(0.5, start=start), dl.Solver("ros2", 0.01, True, first_dt=1e-5, growth=1.3)
    )
    assert run.states[-1, 0].numpy() == pytest.approx(wanted, abs=2e-3)


def test_the_gradient_goes_through_sparse_factors():
    system = dl.Circuit(
        dl.Square(12), nodes=144, elements=[dl.Diode([1, 12], 0.1)], capacitance=0.1, seed=0
    )
    trial, solver = (
        dl.Trial(0.3, [dl.Hold(0, [[1.0], [0.5]])], dl.Target(13, 0.3)),
        ros2(0.05, True),
    )
    update = dl.GradientSupervisor()(system, trial, solver).update["conductance"]
    assert torch.allclose(
        update, -dl.exact_gradient(system, trial, solver)["conductance"], 1e-7, 1e-14
    )
    step, costs = system.constraints.get("conductance").project(torch.rand(528).double()), []
    for sign in (1e-6, -2e-6):
        system.conductance.data += sign * step
        costs.append(float(dl.simulate(system, trial, solver).cost))
    assert (costs[1] - costs[0]) / 2e-6 == pytest.approx(float(update @ step) / 2, rel=1e-5)


def test_what_cannot_act_on_an_algebraic_node_is_refused(circuit):
    trial = dl.Trial(2.0, [dl.Hold(0, DRIVE)], dl.Target(7, 0.3))
    for rule in (dl.EchoSupervisor(), dl.TraceSupervisor(), dl.RelaySupervisor()):
        with pytest.raises(dl.InputError, match="some are algebraic"):
            rule(circuit, trial, ros2(0.1))
    with pytest.raises(dl.InputError, match="a push at an instant cannot move it"):
        dl.ForwardSupervisor()(
            circuit, trial.replace(target=dl.Target(7, 0.3, times=[1.0])), ros2(0.1)
        )
    with pytest.raises(dl.NoSteadyStateError, match="floats, at nodes 2, 3"):
        dl.simulate(dl.Circuit([(0, 1), (2, 3)]), dl.Trial(1.0, [dl.Hold(0, 1.0)]))


@pytest.mark.slow
@pytest.mark.parametrize("supervisor", [None, "probe"])
def test_fit_trains_a_circuit_with_algebraic_nodes(circuit, supervisor):
    teacher = dl.RCCircuit(9, dl.Square(3), capacitance=CAPACITANCE.tolist(), seed=1)
    run = dl.simulate(teacher, trial := dl.Trial(12.0, [dl.Hold(0, dl.Sine(1.0, 0.5))]))
    trial = trial.replace(
        target=dl.Target(7, dl.Sampled(run.times, run.states[:, 0, 7]), at_samples=False)
    )
    trained = dl.fit(circuit, trial, steps=200, supervisor=supervisor, progress=False)
    assert trained.settings["solver"].method == "ros2"
    assert trained.score()["cost"] < 0.2 * trained.curve("val/cost")[1][0]
