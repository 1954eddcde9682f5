import math

import pytest
import torch

import dynlearn as dl
from dynlearn.analysis.attractors import attractor_census

FUSED = dl.Solver("rk4", dt=0.1, fused=True)


class Field(dl.System):
    def __init__(self, nodes, function):
        super().__init__(nodes)
        self.function = function

    def forward(self, t, x):
        return self.function(t, x)


class Rotors(dl.System):
    """Planar oscillators with dr/dt = r (growth - cubic r^2), which turn at `omega`."""

    def __init__(self, omega, growth=1.0, cubic=1.0):
        super().__init__(2 * len(omega))
        for name, value in {"omega": omega, "growth": growth, "cubic": cubic}.items():
            self.register_buffer(name, torch.tensor(value, dtype=torch.float64) + torch.zeros(2))

    def forward(self, t, x):
        a, b = x[:, :2], x[:, 2:]
        gain = self.growth - self.cubic * (a**2 + b**2)
        return torch.cat([gain * a - self.omega * b, gain * b + self.omega * a], 1)


class Lorenz(dl.System):
    def forward(self, t, state):
        x, y, z = state[:, :1], state[:, 1:2], state[:, 2:]
        return torch.cat([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z], 1)


def uniform(*shape):
    return torch.rand(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def found(census):
    return [(attractor.kind, attractor.share) for attractor in census.attractors]


def test_a_bistable_system_splits_at_its_separatrix():
    starts = torch.linspace(-0.59, 1.41, 20)[:, None]
    census = attractor_census(Field(1, lambda t, x: x - x**3), starts, 100, dl.Solver(dt=0.2))
    assert found(census) == [("fixed point", 0.7), ("fixed point", 0.3)]
    assert [float(a.mean) for a in census.attractors] == pytest.approx([1, -1])
    assert census.labels.tolist() == (starts[:, 0] < 0).tolist()
    assert torch.allclose(census.finals, starts.sign().double())
    assert census.shares() == {"fixed point": 1, "periodic": 0, "quasiperiodic": 0, "other": 0}


def test_a_run_stops_once_it_has_settled():
    census = attractor_census(Field(1, lambda t, x: -x), uniform(2, 1), 1e4, dl.Solver(dt=0.2))
    assert census.attractors[0].times[-1] < 200


def test_a_limit_cycle_is_one_attractor_with_its_period():
    census = attractor_census(Rotors([1.3, 1.0], [4.0, -1.0]), uniform(11, 4), 200, FUSED)
    assert found(census) == [("periodic", 1)]
    cycle = census.attractors[0]
    assert cycle.period == pytest.approx(2 * math.pi / 1.3, rel=1e-3)
    assert cycle.mean.abs().max() < 0.01
    assert (cycle.states.norm(dim=1) - 2).abs().max() < 0.01
    assert len(cycle.times) == len(cycle.states) and cycle.times[-1] == pytest.approx(200)


def test_nested_cycles_with_one_period_and_one_mean_are_told_apart():
    def field(t, x):
        r = x.norm(dim=1, keepdim=True)
        return -(r - 1) * (r - 1.5) * (r - 2) * x + x.flip(1) * torch.tensor([-1, 1])

    starts = torch.tensor([[0.5, 0], [0, 1.3], [-1.1, 0], [1.7, 0]])
    census = attractor_census(Field(2, field), starts, 80, dl.Solver(dt=0.2))
    assert found(census) == [("periodic", 0.75), ("periodic", 0.25)]


@pytest.mark.parametrize("ratio", [math.sqrt(2), (1 + math.sqrt(5)) / 2, math.pi / 2])
def test_incommensurate_oscillators_make_one_torus(ratio):
    census = attractor_census(Rotors([1.0, ratio]), uniform(6, 4), 1000, FUSED)
    assert found(census) == [("quasiperiodic", 1)]


def test_commensurate_oscillators_are_periodic():
    census = attractor_census(Rotors([1.0, 1.5]), uniform(1, 4), 1000, FUSED)
    assert census.attractors[0].period == pytest.approx(4 * math.pi, rel=1e-4)


@pytest.mark.parametrize("growth", [[-3e-4, -1.0], [1.0, -2e-3]], ids=["to a point", "to a cycle"])
def test_a_slow_spiral_is_neither_a_cycle_nor_a_torus(growth):
    system = Rotors([1.0, math.sqrt(2)], growth, [max(g, 0) for g in growth])
    assert attractor_census(system, 1 + uniform(2, 4), 1000, FUSED).shares()["other"] == 1


def test_slowly_leaving_a_saddle_is_not_rest():
    system, start = Field(1, lambda t, x: 0.02 * x), torch.tensor([[1e-4]])
    assert found(attractor_census(system, start, 100, dl.Solver(dt=1.0))) == [("other", 1)]


def test_lorenz_chaos_is_one_attractor_of_no_regular_kind():
    solver = dl.Solver("rk4", dt=0.02, fused=True)
    census = attractor_census(Lorenz(3), 10 * uniform(8, 3), 600, solver)
    assert found(census) == [("other", 1)]
    assert census.attractors[0].mean[2] == pytest.approx(23.55, abs=0.5)


@pytest.mark.parametrize(
    "solver", [dl.Solver(dt=0.2), dl.Solver("dopri5", dt=0.2, rtol=1e-4), FUSED], ids=str
)
def test_starts_that_diverge_are_counted_and_the_rest_go_on(solver):
    starts = torch.tensor([[0.5], [-0.5], [0.1], [3.0]])
    census = attractor_census(Field(1, lambda t, x: x * (x - 1)), starts, 40, solver)
    assert found(census) == [("fixed point", 0.75), ("other", 0.25)]
    assert [a.diverged for a in census.attractors] == [False, True]
    assert census.labels.tolist() == [0, 0, 0, 1]


@pytest.mark.parametrize("fused", [False, True])
def test_inputs_and_the_systems_own_clock_run_on_across_stretches(fused):
    system, drive = Field(1, lambda t, x: torch.cos(t) - x), dl.Force(0, dl.Sine())
    solver = dl.Solver(dt=0.15, fused=fused)
    (cycle,) = attractor_census(system, uniform(2, 1), 90, solver, [drive]).attractors
    assert torch.allclose(cycle.states[:, 0], torch.sin(cycle.times), atol=1e-4)


def test_phases_a_turn_apart_are_one_state():
    starts = torch.tensor([[0.5], [7.0], [-12.0]])
    system, solver = Field(1, lambda t, x: -torch.sin(x)), dl.Solver(dt=0.5)
    assert len(attractor_census(system, starts, 50, solver).attractors) == 3
    assert found(attractor_census(system, starts, 50, solver, phases=True)) == [("fixed point", 1)]


def test_two_kuramoto_oscillators_lock_or_slip_as_adlers_equation_says():
    def only(coupling):
        system, solver = dl.Kuramoto(2, weight=coupling, omega=[1.0, 2.0]), dl.Solver(dt=0.25)
        census = attractor_census(system, 6 * uniform(4, 2), 80, solver, phases=True, relative=True)
        (attractor,) = census.attractors
        return attractor

    assert only(1.0).mean.tolist() == pytest.approx([0, math.asin(0.5)])
    assert only(0.3).period == pytest.approx(2 * math.pi / 0.8, rel=1e-3)


@pytest.mark.parametrize("starts", [torch.ones(3), torch.ones(2, 2), torch.ones(0, 3)])
def test_starts_of_the_wrong_shape_are_refused(starts):
    with pytest.raises(dl.InputError, match=r"\(count, 3\)"):
        attractor_census(Lorenz(3), starts, 1.0)
