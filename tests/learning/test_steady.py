"""Steady states and their updates, against SciPy and closed forms."""

import networkx as nx
import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve
from scipy.sparse.linalg import spsolve

import dynlearn as dl
from dynlearn.learning.executors import compiled_for

EAGER, FUSED = dl.Solver(), dl.Solver(dt=1.0, fused=True)
BOTH = pytest.mark.parametrize("solver", [EAGER, pytest.param(FUSED, marks=pytest.mark.slow)])
INPUTS, WANTED = np.array([[1.5, -1.0], [0.3, 2.0]]), np.array([[0.2, 0.1], [0.0, 0.5]])
THRESHOLD, RESISTANCE, WIDTH = 0.1, 0.05, 0.04


class Network:
    """A circuit's equations, written again with SciPy. Nodes 0 and 1 are held."""

    def __init__(self, circuit, diodes=()):
        self.n, self.diodes = circuit.nodes, np.array(diodes, int)
        self.a, self.b = circuit.pairs().numpy()
        self.g = self.by_edge(circuit, dict(circuit.tunables()))
        matrix = sparse.coo_array((self.g, (self.a, self.b)), (self.n, self.n))
        self.laplacian = sparse.csgraph.laplacian((matrix + matrix.T).tocsr()).tocsr()
        self.laplacian = self.laplacian + sparse.diags(circuit.leak.numpy())
        self.outputs = [self.n - 1, self.n - 2]

    @staticmethod
    def by_edge(circuit, values):
        if circuit.sizes:
            return np.concatenate([w.detach().numpy().ravel() for w in values.values()])
        source, target, place = circuit.graph.edges()
        return values["conductance"].detach().flatten()[place[source < target]].numpy()

    def currents(self, v):
        """The current out of each node, and its Jacobian."""
        z, through, slope = (v[self.diodes] - THRESHOLD) / WIDTH, 0 * v, 0 * v
        through[self.diodes] = WIDTH / RESISTANCE * np.logaddexp(0, z)
        slope[self.diodes] = 0.5 * (1 + np.tanh(z / 2)) / RESISTANCE
        return self.laplacian @ v + through, (self.laplacian + sparse.diags(slope)).tocsr()

    def settle(self, held, pushed=0.0):
        v, free = np.zeros(self.n), np.setdiff1d(range(self.n), [*held])
        v[[*held]] = [*held.values()]
        for _ in range(60):
            current, jacobian = self.currents(v)
            v[free] -= spsolve(jacobian[free][:, free], (current - pushed)[free])
        return v

    def updates(self, inputs, wanted, eta):
        """The free state, and each rule's update for each edge."""
        held = dict(enumerate(inputs))
        free, error = self.settle(held), np.zeros(self.n)
        error[self.outputs] = free[self.outputs] - wanted
        adjoint = np.r_[0, 0, spsolve(self.currents(free)[1][2:, 2:].T.tocsr(), error[2:])]
        clamp = {k: free[k] - eta * error[k] for k in self.outputs}
        responses = {
            "gradient": -adjoint,
            "nudge": (self.settle(held, -eta * error) - free) / eta,
            "centred": (self.settle(held, -eta * error) - self.settle(held, eta * error))
            / (2 * eta),
            "clamp": (self.settle(held | clamp) - free) / eta,
        }
        drop = free[self.a] - free[self.b]
        return free, {name: -(r[self.a] - r[self.b]) * drop for name, r in responses.items()}


def circuit_of(shape, nonlinear, capacitance=0.0):
    nodes = {"small": 16, "sparse": 144, "layered": 40}[shape]
    diodes = [*range(3, nodes - 2, 3)] if nonlinear else []
    elements = [dl.Diode(diodes, THRESHOLD, RESISTANCE, WIDTH)] if nonlinear else []
    form = {"layers": [2, 34, 4], "conductance": dl.Uniform(0.1, 1.0)}
    if shape != "layered":
        form = {"topology": dl.Square(int(nodes**0.5)), "nodes": nodes}
    capacitance = np.resize(capacitance, nodes).tolist()
    return dl.Circuit(**form, elements=elements, leak=0.02, capacitance=capacitance, seed=3), diodes


def trial_for(circuit):
    outputs = [circuit.nodes - 1, circuit.nodes - 2]
    return dl.SteadyTrial([dl.Hold([0, 1], INPUTS)], dl.Target(outputs, WANTED))


def distance(found, wanted):
    return np.abs(np.asarray(found) - wanted).max() / np.abs(wanted).max()


@BOTH
@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize("shape", ["small", "sparse", "layered"])
def test_states_and_updates_are_those_of_scipy(shape, nonlinear, solver):
    circuit, diodes = circuit_of(shape, nonlinear)
    network, trial, eta = Network(circuit, diodes), trial_for(circuit), 0.01
    states, updates = zip(*map(network.updates, INPUTS, WANTED, [eta] * 2), strict=True)
    run = dl.simulate(circuit, trial, solver)
    assert run.times.tolist() == [0.0] and distance(run.states[0], np.array(states)) < 1e-9
    assert float(run.cost) == pytest.approx(
        ((np.array(states)[:, network.outputs] - WANTED) ** 2).sum() / 4
    )
    rules = {
        "gradient": dl.GradientSupervisor(),
        "nudge": dl.ForwardSupervisor(eta),
        "centred": dl.ForwardSupervisor(eta, centred=True),
        "clamp": dl.ForwardSupervisor(eta, form="clamp"),
    }
    for name, rule in rules.items():
        wanted = np.mean([each[name] for each in updates], 0)
        assert (
            distance(network.by_edge(circuit, rule(circuit, trial, solver).update), wanted) < 1e-7
        ), name
        compiles = compiled_for(rule, [{}], circuit, trial, solver) if solver.fused else None
        assert bool(compiles) == (solver.fused and shape != "sparse")
    exact = network.by_edge(circuit, dl.exact_gradient(circuit, trial))
    assert distance(-exact, np.mean([each["gradient"] for each in updates], 0)) < 1e-7


@pytest.mark.parametrize("capacitance", [1.0, [0, 1e-9], [1.0, 1e-3, 0]])
@pytest.mark.parametrize("shape", ["small", "sparse"])
@pytest.mark.slow
def test_capacitances_change_nothing_at_rest(shape, capacitance):
    plain, stray = (circuit_of(shape, True, each)[0] for each in (0.0, capacitance))
    for form in ("nudge", "clamp"):
        rule = dl.ForwardSupervisor(0.01, form)
        wanted, found = (
            rule(each, trial_for(plain)).update["conductance"] for each in (plain, stray)
        )
        assert distance(found, wanted.numpy()) < 1e-7


class Field(dl.System):
    """Any function of x, with one parameter that scales it."""

    def __init__(self, nodes, function, mass=None):
        super().__init__(nodes)
        self.function, self.mass, self.w = function, mass, torch.nn.Parameter(torch.ones(()))

    def mass_matrix(self):
        return None if self.mass is None else torch.tensor(self.mass, dtype=torch.float64)

    def forward(self, t, x):
        return self.w * self.function(x)


def settled(system, start, solver=EAGER, inputs=()):
    return dl.simulate(system, dl.SteadyTrial(inputs, start=start), solver).states[0].numpy()


def toggle(x):
    return 4 / (1 + x.flip(-1) ** 2) - x


@BOTH
def test_a_system_with_several_states_settles_where_its_dynamics_lead(solver):
    starts = np.array([[0.01], [-0.3], [0.57], [0.6], [-5.0]])
    assert settled(Field(1, lambda x: x - x**3), starts, solver) == pytest.approx(np.sign(starts))
    assert settled(Field(1, lambda x: 8 - x**3), [[0.0], [1e-12]], solver) == pytest.approx(2)
    starts = np.linspace(-9, 9, 40)[:, None]
    wanted = 2 * np.pi * np.round(starts / (2 * np.pi))
    assert settled(Field(1, lambda x: -x.sin()), starts, solver) == pytest.approx(wanted, abs=1e-9)
    starts = np.r_[np.random.default_rng(0).uniform(0, 4, (20, 2)), [[1.0, 1.001], [3.001, 3.0]]]
    found = settled(Field(2, toggle), starts, solver)
    assert ((found[:, 0] > found[:, 1]) == (starts[:, 0] > starts[:, 1])).all()
    assert np.sort(found) == pytest.approx(np.tile([2 - 3**0.5, 2 + 3**0.5], (22, 1)))


@pytest.mark.parametrize("seed", range(3))
def test_a_recurrent_network_settles_where_scipy_integrates_it_to(seed):
    random = np.random.default_rng(seed)
    weight = random.normal(size=(8, 8))
    weight, starts = (weight + weight.T) / 3, random.normal(size=(6, 8))
    system = Field(8, lambda x: x.tanh() @ torch.tensor(weight) - x)
    wanted = [
        solve_ivp(
            lambda t, x: weight @ np.tanh(x) - x, (0, 2000), x, "LSODA", rtol=1e-10, atol=1e-12
        ).y[:, -1]
        for x in starts
    ]
    assert settled(system, starts) == pytest.approx(np.array(wanted), abs=1e-6)


def van_der_pol(x):
    return torch.stack([x[:, 1], (1 - x[:, 0] ** 2) * x[:, 1] - x[:, 0]], 1)


@BOTH
@pytest.mark.parametrize(
    ("function", "start", "said"),
    [
        (lambda x: x - x**3, [0.0], "unstable"),
        (lambda x: x - 1, [0.0], "unstable"),
        (lambda x: torch.stack([x[:, 1], -x[:, 0]], 1), [1.0, 0.0], "undamped|oscillate"),
        (van_der_pol, [0.01, 0.0], "unstable"),
        (lambda x: 1 + x**2, [0.0], "no steady state"),
        (lambda x: 1 + 0 * x, [0.0], "floats|no steady state"),
        (lambda x: x.flip(-1) - x, [1.0, 0.0], "floats, at nodes 0, 1"),
        (lambda x: -x.log(), [0.0], "not finite at node 0"),
    ],
)
@pytest.mark.slow
def test_a_system_that_does_not_settle_is_refused(function, start, said, solver):
    with pytest.raises(dl.NoSteadyStateError, match=said):
        settled(Field(len(start), function), start, solver)


@BOTH
@pytest.mark.parametrize("capacitance", [0.0, 1.0])
@pytest.mark.parametrize("side", [3, 12])
def test_a_part_that_floats_is_named(side, capacitance, solver):
    graph = nx.relabel_nodes(nx.grid_2d_graph(side, side), str)
    graph.add_edge("left", "right")
    circuit = dl.Circuit(graph, capacitance=capacitance, seed=0)
    for inputs in ([dl.Hold(0, 1.0)], [dl.Hold(0, 1.0), dl.Force("left", 1.0)]):
        with pytest.raises(dl.NoSteadyStateError, match="floats, at nodes left, right"):
            settled(circuit, 0.0, solver, inputs)
    assert settled(circuit, 0.0, solver, [dl.Hold([0, "left"], [1.0, 2.0])])[
        0, -1
    ] == pytest.approx(2)


@BOTH
def test_a_loose_node_of_a_layered_circuit_is_named(solver):
    circuit = dl.Circuit(layers=[8, 30, 4], conductance=1.0)
    circuit.conductance[0].data[3], circuit.conductance[1].data[:, 3] = 0, 0
    with pytest.raises(dl.NoSteadyStateError, match="floats, at node 11"):
        settled(circuit, 0.0, solver, [dl.Hold(range(8), 1.0)])


def test_an_algebraic_equation_may_have_either_sign():
    def field(x):
        return torch.stack([1 - x[:, 0] - x[:, 1], x[:, 1] - x[:, 0] ** 2], 1)

    root = fsolve(lambda x: 1 - x - x**2, 1.0)[0]
    assert settled(Field(2, field, [1, 0]), 0.5)[0] == pytest.approx([root, root**2])


def test_a_pinned_spring_network_rests_where_its_forces_balance():
    sheet = dl.SpringNetwork(49, dl.Triangular(7), pins=[0, 6], drag=0.01, seed=0)
    trial = dl.SteadyTrial([dl.Force(45, 0.02, variable="y")], dl.Target(48, 0.1, variable="x"))
    x = dl.simulate(sheet, trial).states[0]
    rates = sheet(torch.zeros(()), x).detach()
    assert rates.abs().sum() == pytest.approx(0.02) and not x[0, [0, 6]].any()
    exact = -dl.exact_gradient(sheet, trial)["stiffness"].numpy()
    assert distance(dl.GradientSupervisor()(sheet, trial).update["stiffness"], exact) < 1e-8
    assert (
        distance(dl.ForwardSupervisor(1e-4, centred=True)(sheet, trial).update["stiffness"], exact)
        < 1e-5
    )
    step, cost = torch.zeros_like(sheet.stiffness), []
    step[[5, int(sheet.graph.reverse()[5])]] = 1e-5
    for sign in (1, -2):
        sheet.stiffness.data += sign * step
        cost.append(float(dl.simulate(sheet, trial).cost))
    assert (cost[1] - cost[0]) / 2e-5 == pytest.approx(exact[5], rel=1e-5)


def test_a_large_directed_network_is_judged_without_its_eigenvalues():
    ring = dl.EdgeList([(k, (k + 1) % 2000) for k in range(2000)])
    trial = dl.SteadyTrial([dl.Force(0, 1.0)])
    x = dl.simulate(dl.Linear(2000, ring, weight=-0.5, leak=1.0), trial).states[0, 0]
    assert x[:3].tolist() == pytest.approx([1, -0.5, 0.25])
    with pytest.raises(dl.NoSteadyStateError, match="unstable"):
        dl.simulate(dl.Linear(2000, ring, weight=-1.2, leak=1.0), trial)


@pytest.mark.slow
def test_perturbation_is_right_on_average():
    circuit = dl.Circuit(nx.cycle_graph(5), seed=0)
    trial, rule = trial_for(circuit), dl.PerturbationSupervisor(1e-4)
    mean = sum(rule(circuit, trial).update["conductance"] for _ in range(150)) / 150
    assert torch.cosine_similarity(mean, -dl.exact_gradient(circuit, trial)["conductance"], 0) > 0.9


@BOTH
def test_an_ensemble_is_its_members(solver):
    members = [
        dl.Circuit(dl.Square(3), nodes=9, elements=[dl.Diode([4])], seed=k) for k in range(3)
    ]
    trial, rule = trial_for(members[0]), dl.ForwardSupervisor()
    together = rule(dl.Ensemble(members), trial, solver).update["conductance"]
    for row, member in zip(together, members, strict=True):
        assert distance(row, rule(member, trial).update["conductance"].numpy()) < 1e-8


@BOTH
def test_imperfections_act_at_rest(solver):
    circuit = circuit_of("small", False)[0]
    flawed, trial = dl.imperfect(circuit, [dl.Quantised(0.5)]), trial_for(circuit)
    circuit.conductance.data = (2 * circuit.conductance.data).round() / 2
    assert settled(flawed, 0.0, solver, trial.inputs) == pytest.approx(
        settled(circuit, 0.0, EAGER, trial.inputs)
    )
    clean, rule = (
        dl.ForwardSupervisor(0.1)(circuit, trial).update["conductance"],
        dl.ForwardSupervisor(0.1),
    )
    for part in (dl.MeasurementNoise(1e-4), dl.DynamicsNoise(1e-4)):
        noisy = dl.imperfect(circuit, [part], seed=0)
        first, second = (rule(noisy, trial, solver).update["conductance"] for _ in range(2))
        assert 0 < distance(first, second.numpy()) < 0.2 and distance(first, clean.numpy()) < 0.2


class Bench:
    """A device that solves the circuit with SciPy."""

    can_hold = True

    def __init__(self, circuit, diodes):
        self.circuit, self.diodes = circuit, diodes

    def set_parameters(self, parameters):
        self.network = Network(self.circuit, self.diodes)

    def run(self, times, start, forces, holds):
        assert times.tolist() == [0.0]
        pushed = np.zeros(len(start))
        pushed[[*forces]] = [each[0] for each in forces.values()]
        return self.network.settle({k: each[0] for k, each in holds.items()}, pushed)[None]


@pytest.mark.parametrize(
    "rule",
    [
        lambda **device: dl.ForwardSupervisor(0.01, **device),
        lambda **device: dl.ForwardSupervisor(0.01, "clamp", True, **device),
        lambda **device: dl.GradientSupervisor(**device),
        lambda **device: dl.PerturbationSupervisor(**device),
    ],
)
def test_a_device_at_rest_gives_the_simulated_update(rule):
    circuit, diodes = circuit_of("small", True)
    wanted = rule()(circuit, trial_for(circuit)).update["conductance"].numpy()
    found = rule(device=Bench(circuit, diodes))(circuit, trial_for(circuit)).update["conductance"]
    assert distance(found, wanted) < 1e-7


def test_a_device_that_returns_its_start_is_refused():
    circuit = circuit_of("small", False)[0]
    device = Bench(circuit, [])
    device.run = lambda times, start, *_: start[None]
    with pytest.raises(dl.InputError, match="must let the device settle"):
        dl.measure(device, circuit, trial_for(circuit))


def test_a_gain_and_a_regulariser_learn_at_rest():
    circuit = circuit_of("small", True)[0]
    circuit.learn_gains()
    trial = trial_for(circuit).replace(regulariser=dl.L2(0.1))
    exact = dl.exact_gradient(circuit, trial)
    for rule in (dl.GradientSupervisor(), dl.ForwardSupervisor(1e-4, centred=True)):
        for name, found in rule(circuit, trial).update.items():
            assert distance(found, -exact[name].numpy()) < 1e-6


@pytest.mark.parametrize(
    "rule", [dl.EchoSupervisor, dl.TraceSupervisor, dl.RelaySupervisor, dl.ProbeSupervisor]
)
def test_rules_that_need_time_say_so(rule):
    circuit = circuit_of("small", False, 1.0)[0]
    with pytest.raises(dl.InputError, match="a SteadyTrial has none"):
        rule()(circuit, trial_for(circuit))


@pytest.mark.parametrize(
    "arguments",
    [
        ([dl.Hold(0, dl.Sine())],),
        ([], dl.Target(1, 0.0, window=(0, 1))),
        ([], dl.Target(1, dl.Sampled([0, 1], [0, 1]))),
        (1.0, [dl.Hold(0, 1.0)]),
    ],
)
def test_a_steady_trial_takes_nothing_that_has_a_time(arguments):
    with pytest.raises(dl.InputError, match="A SteadyTrial has no"):
        dl.SteadyTrial(*arguments)


@pytest.mark.slow
def test_fit_check_and_the_plots_take_a_steady_trial():
    circuit = dl.Circuit(dl.Square(4), nodes=16, seed=0)
    trial = dl.SteadyTrial([dl.Hold([0, 3], INPUTS)], dl.Target(15, INPUTS @ [[0.7], [0.3]]))
    findings = dl.check(circuit, trial)
    assert {each.level for each in findings} <= {"ok", "note"}
    trained = dl.fit(circuit, trial, steps=300, progress=False)
    assert isinstance(trained.settings["supervisor"], dl.ForwardSupervisor)
    assert trained.score()["error"] < 0.01
    for draw in (
        dl.plot.run,
        dl.plot.network,
        dl.plot.learning,
        dl.plot.alignment,
        dl.plot.animation,
    ):
        assert draw(trained).axes
    assert dl.plot.run(trained, nodes=[1, 15]).axes[0].get_ylabel() == "value at rest"
