"""What holds on both solvers: orders, grids, and failures."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy.linalg import expm

import dynlearn as dl
from dynlearn import _limits
from dynlearn.errors import TooLargeError
from dynlearn.solvers import reference
from dynlearn.solvers.grid import Grid

both = pytest.mark.parametrize("fused", [False, True], ids=["torchdiffeq", "fused"])
START = [1.0, -0.5, 0.25]


def linear():
    return dl.Linear(3, weight=dl.Normal(0, 1), leak=1.0, seed=0)


def exact(system, t):
    """Under a force sin t on node 0, which two more linear equations generate."""
    matrix = np.zeros((5, 5))
    matrix[:3, :3] = (system.weight - system.leak.diag()).detach()
    matrix[0, 3], matrix[3, 4], matrix[4, 3] = 1, 1, -1
    return torch.tensor(expm(matrix * t) @ [*START, 0, 1])[:3]


def error(solver):
    system = linear()
    run = dl.simulate(system, dl.Trial(1.0, dl.Force(0, dl.Sine()), start=START), solver)
    return float((run.states[-1, 0] - exact(system, 1.0)).norm())


@pytest.mark.parametrize(
    ("method", "order", "fused"),
    [
        *[(*case, f) for case in [("euler", 1), ("heun", 2), ("rk4", 4)] for f in (False, True)],
        ("midpoint", 2, False),
        ("heun3", 3, False),
    ],
)
def test_each_scheme_converges_at_its_order(method, order, fused):
    coarse, fine = (error(dl.Solver(method, dt, fused)) for dt in (0.02, 0.01))
    assert math.log2(coarse / fine) == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize("method", reference.ADAPTIVE)
def test_an_adaptive_method_is_accurate_however_rarely_it_is_sampled(method):
    assert error(dl.Solver(method, 1.0, rtol=1e-6, atol=1e-8)) < 1e-3 < error(dl.Solver(dt=1.0))


def test_a_tighter_tolerance_gives_a_smaller_error():
    assert error(dl.Solver("dopri5", 1.0, rtol=1e-11, atol=1e-13)) < 1e-10
    assert error(dl.Solver("dopri5", 1.0, rtol=1e-3, atol=1e-3)) > 1e-8


def test_a_graded_grid_grows_geometrically_to_dt():
    steps = Grid.build(50.0, 0.5, first_dt=0.005).times.diff()
    assert steps[:40].tolist() == pytest.approx([0.005 * 1.1**k for k in range(40)])
    assert 0.49 < steps.max() <= 0.5
    assert steps.sum() == pytest.approx(50)


@both
def test_a_graded_grid_resolves_a_fast_start(fused):
    system = dl.Linear(3, weight=0.0, leak=5.0)
    trial = dl.Trial(2.0, dl.Force(0, dl.Sine(0.0)), start=1.0)
    runs = [dl.simulate(system, trial, dl.Solver("rk4", 0.4, fused, f)) for f in (0.005, None)]
    graded, even = ((r.states[:, 0, 0] - torch.exp(-5 * r.times)).abs().max() for r in runs)
    assert graded < 1e-3 < 0.1 < even


def test_rounding_adds_no_step():
    assert Grid.build(0.7, 0.02).points == 36


@pytest.mark.parametrize("breaks", [(0.0,), (1.0,), (0.0, 0.333, 1.0), (0.001, 0.5)])
@pytest.mark.parametrize("first_dt", [None, 0.002])
def test_every_break_stands_twice_on_the_grid(breaks, first_dt):
    grid = Grid.build(1.0, 0.1, breaks, first_dt)
    assert grid.times[grid.jumps].tolist() == list(breaks)
    assert 0 <= grid.times.diff().min() <= grid.times.diff().max() <= 0.1 + 1e-12
    assert (grid.weights * grid.times).sum() == pytest.approx(0.5)


def decaying(fused, **when):
    """x = exp(-leak t) against a target of zero, at leak = 1: the cost, and -dC/dleak."""
    system = dl.Linear(2, weight=0.0, leak=1.0, tunable=["leak"])
    trial = dl.Trial(1.0, target=dl.Target(0, 0.0, **when), start=1.0)
    contrast = dl.GradientSupervisor()(system, trial, dl.Solver("rk4", 0.004, fused))
    return float(contrast.cost), float(contrast.update["leak"][0])


@both
@pytest.mark.parametrize("window", [(0, 0.437), (0.437, 1), (0.211, 0.777)])
def test_a_window_is_integrated_from_edge_to_edge(window, fused):
    a, b = (np.exp(-2 * t) / 4 * np.array([1, 2 * t + 1]) for t in window)
    assert decaying(fused, window=window) == pytest.approx(a - b, rel=1e-4)


@both
@pytest.mark.parametrize("times", [(0.0,), (1.0,), (0.0, 0.437, 1.0)])
def test_each_instant_counts_once(times, fused):
    wanted = sum(np.exp(-2 * t) * np.array([0.5, t]) for t in times)
    assert decaying(fused, times=times) == pytest.approx(wanted, rel=1e-5)


def test_cutting_a_run_into_pieces_changes_nothing(monkeypatch):
    trial = dl.Trial(1.0, target=dl.Target(0, 1.0, times=[0.3, 0.8]), start=START)
    for supervisor in (dl.ForwardSupervisor(), dl.GradientSupervisor()):
        found = []
        for piece in (2**22, 50):
            monkeypatch.setattr(reference, "_PIECE", piece)
            found.append(vars(supervisor(linear(), trial, dl.Solver(dt=0.05))))
        torch.testing.assert_close(*found, rtol=0, atol=1e-12)


class Explosive(dl.System):
    """x = 1 / (1 - rate t), from x(0) = 1."""

    def __init__(self, rate=1.0):
        super().__init__(2)
        self.rate = torch.nn.Parameter(torch.tensor(rate))

    def forward(self, t, x):
        return self.rate * x**2


@pytest.mark.parametrize(("method", "fused"), [("rk4", False), ("rk4", True), ("dopri5", False)])
def test_a_run_that_blows_up_says_when(method, fused):
    with pytest.raises(dl.DivergenceError, match=r"diverged at t = 1\b"):
        dl.simulate(Explosive(), dl.Trial(2.0, start=1.0), dl.Solver(method, 0.02, fused))


@both
@pytest.mark.parametrize("rate", [math.nan, math.inf])
def test_a_parameter_that_is_not_finite_is_caught(rate, fused):
    with pytest.raises(dl.DivergenceError):
        dl.simulate(Explosive(rate), dl.Trial(2.0, start=1.0), dl.Solver("rk4", 0.02, fused))


@both
def test_a_member_that_diverges_leaves_the_others_alone(fused):
    ensemble = dl.Ensemble([Explosive(rate) for rate in (-1.0, 1.0, 0.25)])
    run = dl.simulate(ensemble, dl.Trial(2.0, start=1.0), dl.Solver("rk4", 0.02, fused))
    assert list(run.failed) == [1]
    assert run.states[-1, :, 0, 0].tolist() == pytest.approx([1 / 3, math.nan, 2], nan_ok=True)


@pytest.mark.slow
@both
def test_a_run_that_cannot_fit_is_refused_with_its_size(fused, monkeypatch):
    monkeypatch.setattr(_limits, "_available", lambda: 10**8)
    trial = dl.Trial(1e5, start=torch.ones(1000, 2))
    with pytest.raises(TooLargeError, match=r"needs about (1\.6|3\.2) GB and 0\.1 GB is free"):
        dl.simulate(Explosive(), trial, dl.Solver("euler", 1.0, fused))


def test_too_many_steps_are_refused():
    with pytest.raises(TooLargeError, match="raise dt"):
        dl.simulate(linear(), dl.Trial(1e6), dl.Solver(dt=1e-9))


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "rk5"},
        {"method": "dopri5", "fused": True},
        {"first_dt": 1.0},
        {"first_dt": 0.001, "growth": 1.0},
        {"threads": 1.5},
        *({k: v} for k, v in itertools.product(["dt", "threads"], [0, math.nan, "1e-3"])),
    ],
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(dl.InputError):
        dl.Solver(**settings)
