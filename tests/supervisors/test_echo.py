"""The echo is the adjoint of a reciprocal system, and needs nothing of a device but its runs."""

import math

import cases
import numpy as np
import pytest
import torch
from cases import cosine, distance, negated, uniform
from scipy_device import ScipyDevice
from torch import nn

import dynlearn as dl

pytestmark = pytest.mark.filterwarnings("error")
FINE = dl.Solver("rk4", 0.005, fused=True)
MASSES = torch.tensor([1.0, 0.4, 2.5, 1.7], dtype=torch.float64)


class Masses(dl.System):
    """Unequal masses, joined by springs and dashpots, about an equilibrium that is not 0."""

    order = 2

    def __init__(self):
        super().__init__(4)
        self.spring, self.dashpot = (nn.Parameter(uniform(4, 4, seed=k) / k) for k in (1, 5))
        self.mass = nn.Parameter(MASSES.clone())
        for name in ("spring", "dashpot"):
            self.constrain(name, reciprocal=True)

    def forward(self, t, x):
        u, v = x.chunk(2, -1)
        pulls = [y @ w - w.sum(0) * y for y, w in ((u, self.spring), (v, self.dashpot))]
        return torch.cat([v, (sum(pulls) - 2 * (u - 1) - 0.1 * v) / self.mass], -1)


class Ladder(dl.System):
    """An RLC line, whose voltages and currents are reciprocal with opposite signs."""

    variables = dl.Variables("v", "i")

    def __init__(self):
        super().__init__(4)
        self.resistance = nn.Parameter(uniform(4))

    def forward(self, t, x):
        v, i = x.chunk(2, -1)
        drop = v.roll(1, -1) - v - self.resistance * i
        return torch.cat([(i - i.roll(-1, -1)) / MASSES, drop / MASSES.flip(0)], -1)


SYSTEMS = {
    "circuit": lambda: dl.RCCircuit(4, capacitance=MASSES, tunable=("conductance", "leak"), seed=0),
    "masses": Masses,
    "rlc": Ladder,
}
TRIALS = {
    "window": dl.Trial(
        2.0, [dl.Force(0, dl.Sine(2.0, 3.0))], dl.Target([2, 3], 0.3, window=(0.5, 1.5)), start=0.2
    ),
    "held, at instants": dl.Trial(
        2.0,
        [dl.Hold(0, dl.Sine(1.0, 2.0))],
        dl.Target([[2], [3]], dl.Sine(), times=[0.7, 2.0]),
        start=uniform(2, 4),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("trial", TRIALS.values(), ids=TRIALS)
@pytest.mark.parametrize("name", SYSTEMS)
def test_the_echo_of_a_linear_reciprocal_system_is_the_exact_gradient(name, trial):
    system = SYSTEMS[name]()
    wanted = negated(dl.exact_gradient(system, trial, dl.Solver("rk4", 0.02)))
    assert distance(dl.EchoSupervisor()(system, trial, FINE).update, wanted) < 1e-3


def test_masses_that_are_given_are_used_and_wrong_ones_are_named():
    system, trial = Masses(), TRIALS["window"]
    found, given = (dl.EchoSupervisor(masses=m)(system, trial, FINE) for m in (None, 7 * MASSES))
    assert distance(found.update, given.update) < 1e-6
    with pytest.warns(UserWarning, match="far from reciprocal"):
        assert distance(dl.EchoSupervisor(masses=1)(system, trial, FINE).update, found.update) > 0.1


def test_a_directed_network_gets_one_warning():
    system, trial = dl.Linear(6, seed=0), TRIALS["window"]
    with pytest.warns(UserWarning, match="far from reciprocal") as caught:
        for _ in range(3):
            dl.EchoSupervisor()(system, trial, cases.COARSE)
    assert len(caught) == 1


@pytest.mark.slow
def test_the_echo_starts_from_the_equilibrium_and_fails_only_at_large_amplitudes():
    """Under a steady force these pendulums rest at one radian, where they are softer than at 0."""

    class Pendulums(dl.Springs):
        def forward(self, t, x):
            u = x[:, :3]
            return super().forward(t, x) - torch.cat([0 * u, 4 * torch.sin(u)], -1)

    def error(amplitude):
        inputs = [dl.Force([0, 1, 2], 4 * math.sin(1)), dl.Force(0, dl.Sine(amplitude, 1.5))]
        trial = dl.Trial(8.0, inputs, dl.Target(2, 1.0), start=1.0)
        found, wanted = (s(system, trial, FINE).update for s in supervisors)
        return distance(found, wanted)

    system = Pendulums(3, anchor=0.0, damping=0.5, seed=0)
    supervisors = dl.EchoSupervisor(1e-6), dl.GradientSupervisor()
    assert error(0.001) < 2e-3 < 0.05 < error(1.0)


@pytest.mark.slow
def test_at_resonance_the_echo_points_downhill_where_the_forward_rule_does_not():
    system = dl.Springs(6, stiffness=dl.Uniform(0.2, 0.6), anchor=4.0, damping=0.3, seed=0)
    trial = dl.Trial(30.0, [dl.Force(0, dl.Sine(5.0, 2.0))], dl.Target(5, dl.Sine(0.4, 2.0, -1.2)))
    solver = dl.Solver("rk4", 0.05, fused=True)
    kinds = dl.EchoSupervisor, dl.ForwardSupervisor, dl.GradientSupervisor
    echo, forward, descent = (kind()(system, trial, solver).update for kind in kinds)
    assert cosine(echo, descent) > 0.9999 and cosine(forward, descent) < 0.5


def test_the_default_eta_is_named_in_units_that_it_does_not_suit():
    system = dl.Kuramoto(4, dl.Dense(reciprocal=True), dl.Uniform(5e-7, 1e-6), seed=0)
    trial = dl.Trial(1e6, [dl.Hold(0, 0.5)], dl.Target(3, 1.0))
    with pytest.raises(dl.InputError, match=r"default eta = 0.001 is not small"):
        dl.EchoSupervisor()(system, trial, dl.Solver("heun", 1e5))


def neurons():
    reciprocal = dl.Dense(reciprocal=True)
    return dl.LIF(4, reciprocal, beta=0.0, leak=2.0, seed=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "trial",
    [
        dl.Trial(2.0, [dl.Force(0, dl.Sine(2.0, 3.0))], dl.Target(3, 0.5, window=(0.3, 2.0))),
        dl.Trial(2.0, [dl.Hold(0, dl.Sine())], dl.Target([[2], [3]], 0.5, times=[0.6, 1.5])),
    ],
)
def test_a_perfect_device_gives_the_simulated_update(trial):
    system, solver = neurons(), dl.Solver("rk4", 0.02, fused=True)
    with ScipyDevice() as device:
        measured = dl.EchoSupervisor(0.01, device=device)(system, trial, solver)
    assert distance(measured.update, dl.EchoSupervisor(0.01)(system, trial, solver).update) < 0.01


@pytest.mark.parametrize("kind", [dl.EchoSupervisor, dl.PerturbationSupervisor])
def test_a_mismatched_device_in_another_process_is_trained_through_its_runs_alone(kind):
    system, solver = neurons(), dl.Solver("heun", 0.2, fused=True)
    trial = dl.Trial(2.0, [dl.Force(0, 1.0)], dl.Target(3, 0.6, window=(1.0, 2.0)))
    with ScipyDevice(mismatch=0.2) as device:
        played, run = [], device.run
        device.run = lambda *arguments: played.append(1) or run(*arguments)
        supervisor, optimizer = kind(device=device), dl.ContrastiveOptimizer(system, 1.0)
        before = dl.measure(device, system, trial, solver).cost
        for _ in range(40):
            cases.learn(optimizer, supervisor(system, trial, solver))
        assert dl.measure(device, system, trial, solver).cost < before / 20
    assert len(played) == 2 + 40 * supervisor.runs


def test_a_linearisation_finds_masses_modes_and_the_share_that_is_not_reciprocal():
    def model(system):
        gridded = dl.GriddedTrial(system, dl.Trial(1.0), cases.COARSE)
        return dl.Linearisation(gridded, gridded.start)

    masses = model(Masses()).masses()
    assert masses / masses[0] == pytest.approx(np.tile(MASSES, 2))
    rates = model(dl.Springs(1, anchor=4.0, damping=0.4)).eigenvalues()
    assert sorted(rates.imag) == pytest.approx([-(3.96**0.5), 3.96**0.5])
    chain = model(dl.Linear(2, weight=[[0.0, 1.0], [0.0, 0.0]]))
    assert chain.nonreciprocity(chain.masses()) == pytest.approx(1)
