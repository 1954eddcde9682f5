"""The forward supervisor and the local rule, against theory."""

import math

import pytest
import torch
from cases import (
    BOTH,
    COARSE,
    FUSED,
    Written,
    build,
    cosine,
    distance,
    flat,
    member,
    negated,
    rate_network,
    trial,
    uniform,
)

import dynlearn as dl


@pytest.mark.slow
@BOTH
@pytest.mark.parametrize(
    ("form", "nodes", "batch"), [("nudge", 5, 1), ("clamp", 13, 3), ("nudge", 131, 33)]
)
def test_without_an_error_the_update_is_exactly_zero(form, nodes, batch, solver):
    within_reach = dl.Target(1, 0.0, cost=lambda x, y: torch.relu((x - y).abs() - 100) ** 2)
    task = dl.Trial(1.0, [dl.Force(0, dl.Sine())], within_reach, uniform(batch, nodes))
    contrast = dl.ForwardSupervisor(form=form)(dl.LIF(nodes, seed=0), task, solver)
    assert not flat(contrast.update).any()


@pytest.mark.parametrize(("centred", "order"), [(False, 1), (True, 2)])
def test_the_bias_of_a_finite_eta_has_the_order_of_its_difference(centred, order):
    def update(eta, centred):
        supervisor = dl.ForwardSupervisor(eta, centred=centred)
        return supervisor(build("kuramoto"), trial("kuramoto"), COARSE).update

    limit = update(1e-5, True)
    large, small = (distance(update(eta, centred), limit) for eta in (0.04, 0.01))
    assert math.log(large / small, 4) == pytest.approx(order, abs=0.05)


@BOTH
@pytest.mark.parametrize("kind", [dl.ForwardSupervisor, dl.GradientSupervisor])
def test_dropping_the_runs_leaves_the_update_alone(kind, solver):
    kept, dropped = (kind(keep_runs=k)(build("lif"), trial("lif"), solver) for k in (True, False))
    assert dropped.free is None and dropped.clamped is None
    assert distance(dropped.update, kept.update) < 1e-10


@BOTH
@pytest.mark.parametrize(
    "supervisor",
    [dl.ForwardSupervisor(), dl.ForwardSupervisor(form="clamp"), dl.GradientSupervisor()],
)
def test_the_rule_on_the_returned_runs_gives_the_returned_update(supervisor, solver):
    system, task = build("lif"), trial("lif", times=[1.2])
    task = task if isinstance(supervisor, dl.GradientSupervisor) else trial("lif")
    contrast = supervisor(system, task, solver)
    again = dl.local_rule(system, task, contrast.free, contrast.clamped, 1e-3, solver)
    exact = not isinstance(supervisor, dl.GradientSupervisor)  # whose sum is the scheme's own
    assert distance(again.update, contrast.update) < (1e-9 if exact else 0.02)
    torch.testing.assert_close(again.cost, contrast.cost)


def test_a_clamp_holds_the_output_only_within_its_window():
    task = trial("linear", window=(0.4, 1.0))
    contrast = dl.ForwardSupervisor(0.1, "clamp")(build("linear"), task, COARSE)
    t, free, clamped = contrast.times, contrast.free[:, 0, 3], contrast.clamped[:, 0, 3]
    push, inside = 0.1 * (0.5 + 0.2 * torch.cos(2 * t) - free), (t > 0.4) & (t < 1.0)
    torch.testing.assert_close((clamped - free)[inside], push[inside])
    assert clamped[t < 0.4].equal(free[t < 0.4])
    assert clamped[t == 1.0].diff() == 0 and 0 < abs(clamped - free)[-1] < abs(push[-1]) / 2


def test_a_batch_gives_the_mean_of_its_items_also_in_threads(monkeypatch):
    monkeypatch.setattr("dynlearn.learning.batch_parts._WORTH_DIVIDING", 0)
    starts, goals, outputs = uniform(3, 4), uniform(3, 1, seed=1), torch.tensor([[1], [2], [3]])

    def update(rows, solver):
        target = dl.Target(outputs[rows], lambda t: goals[rows] * t)
        task = dl.Trial(1.0, [], target, starts[rows], dl.L2(0.1))
        return flat(dl.ForwardSupervisor()(build("lif"), task, solver).update)

    mean = sum(update([k], COARSE) for k in range(3)) / 3
    for solver in (COARSE, dl.Solver(dt=0.2, fused=True, threads=2)):
        torch.testing.assert_close(update([0, 1, 2], solver), mean)


class OutputOnly(dl.Supervisor):
    """Moves node 3 toward 1, and lets nothing respond."""

    def contrast(self, system, trial, solver):
        free = dl.simulate(system, trial, solver).states
        clamped = free.clone()
        clamped[..., 3] += 0.1 * (1 - free[..., 3])
        return dl.local_rule(system, trial, free, clamped, 0.1, solver)


def test_a_users_supervisor_gives_the_delta_rule_also_on_an_ensemble():
    systems, task = [dl.Linear(4, seed=seed) for seed in range(2)], trial("linear")
    together = OutputOnly()(dl.Ensemble(systems), task, COARSE)
    for index, system in enumerate(systems):
        contrast = OutputOnly()(system, task, COARSE)
        x, wanted = contrast.free[:, 0], torch.zeros(4, 4, dtype=torch.float64)
        wanted[3, :3] = torch.trapezoid((1 - x[:, 3:]) * x[:, :3], contrast.times, dim=0)
        torch.testing.assert_close(contrast.update["weight"], wanted)
        torch.testing.assert_close(member(together.update, index)["weight"], wanted)


def test_positions_pair_with_accelerations_in_a_reciprocal_spring_network():
    # The response G = (K - omega^2 + i gamma omega)^-1 is symmetric, so the nudge's G differs from
    # the adjoint's G* only by its phase lag, which is small well below resonance. The plain pairing
    # reads the velocity instead, a quarter of a period away.
    system, omega = dl.Springs(5, anchor=4.0, damping=0.3, seed=0), 0.5
    start = 20 * 2 * math.pi / omega

    def swell(t):  # slow beside the period, so that the nudge starts no transient
        return torch.sin(math.pi * (t / start - 1).clamp(0, 1)) ** 2

    target = dl.Target(4, dl.Sine(0.5, omega), weight=swell)
    task = dl.Trial(2 * start, [dl.Force(0, dl.Sine(1.0, omega))], target)
    solver = dl.Solver(dt=0.1, fused=True)
    descent = dl.GradientSupervisor()(system, task, solver).update
    contrast = dl.ForwardSupervisor()(system, task, solver)
    runs = contrast.free, contrast.clamped
    plain = dl.local_rule(system, task, *runs, 1e-3, solver, mechanical=False)
    assert cosine(contrast.update, descent) > 0.99
    assert cosine(plain.update, descent) < 0


def test_a_static_task_on_a_reciprocal_network_is_equilibrium_propagation():
    system, eta, drive = dl.RCCircuit(4, leak=1.0, seed=0), 1e-3, torch.eye(4).double()
    g = system.conductance.detach()
    # E = sum_(a<b) g_ab (v_a - v_b)^2 / 2 + |v|^2 / 2 - v_0, to which the nudge adds eta c.
    stiffness = torch.diag(g.sum(1) + 1) - g
    free = torch.linalg.solve(stiffness, drive[0])
    nudged = torch.linalg.solve(stiffness + eta * torch.diag(drive[3]), drive[0] + eta * drive[3])
    wanted = ((free[:, None] - free) ** 2 - (nudged[:, None] - nudged) ** 2) / (2 * eta)
    # The rule integrates the response to the end, so each unit of the window counts once.
    task = dl.Trial(30.0, [dl.Force(0, 1.0)], dl.Target(3, 1.0, window=(15.0, 16.0)))
    update = dl.ForwardSupervisor(eta)(system, task, FUSED).update
    assert distance(update, {"conductance": wanted}) < 2e-3


@BOTH
def test_l2_adds_minus_strength_times_duration_times_w(solver):
    plain, tied = Written(rate_network), Written(rate_network)
    tied.constrain("w", reciprocal=True)
    task, supervisor = trial("lif"), dl.ForwardSupervisor()
    for system in (plain, tied, dl.Ensemble([tied, tied])):
        bare = supervisor(system, task, solver).update
        both = supervisor(system, task.replace(regulariser=dl.L2(0.3)), solver).update
        for name, w in system.tunables().items():
            torch.testing.assert_close(both[name] - bare[name], -0.3 * 2.0 * w.detach())


def test_every_supervisor_adds_the_same_regulariser():
    system, task = build("lif"), trial("lif")
    penalised = task.replace(regulariser=dl.L2(0.3))
    wanted = {name: -0.6 * w.detach() for name, w in system.tunables().items()}
    for update in (
        lambda task: dl.TraceSupervisor(online=True)(system, task, COARSE).update,
        lambda task: dl.GradientSupervisor()(system, task, COARSE).update,
        lambda task: negated(dl.exact_gradient(system, task, COARSE)),
    ):
        torch.testing.assert_close(flat(update(penalised)) - flat(update(task)), flat(wanted))


@pytest.mark.parametrize("fused", [False, True])
@pytest.mark.parametrize(("start", "goal", "run"), [(2.0, 0.0, "free"), (0.0, 10.0, "clamped")])
def test_a_divergence_names_its_run_and_time(start, goal, run, fused):
    # x' = x^2 from 2 blows up at t = 0.5; x' = x^2 + 10 from 0 at pi / (2 sqrt 10) = 0.497.
    system = Written(lambda s, t, x: x**2 + 0 * s.b, nodes=1)
    task = dl.Trial(1.0, [], dl.Target(0, goal), start)
    with pytest.raises(dl.DivergenceError, match=rf"The {run} run diverged at t = 0\.5"):
        dl.ForwardSupervisor(1.0)(system, task, dl.Solver(fused=fused))


@pytest.mark.parametrize("supervisor", [dl.ForwardSupervisor(), dl.TraceSupervisor(online=True)])
def test_a_trial_first_seen_in_inference_mode_can_still_be_trained_on(supervisor):
    system, task = build("lif"), trial("lif")
    with torch.inference_mode():
        first = supervisor(system, task, COARSE).update
    assert distance(supervisor(system, task, COARSE).update, first) == 0


def test_a_small_eta_in_float32_is_warned_of():
    with pytest.warns(UserWarning, match="rounding"):
        dl.ForwardSupervisor()(build("lif").float(), trial("lif"), COARSE)


@pytest.mark.parametrize("when", [{"window": (0.6, 0.9)}, {"times": [0.5, 0.8]}])
@pytest.mark.parametrize("settings", [{}, {"form": "clamp", "centred": True}])
def test_the_clamped_run_begins_where_the_target_does_and_the_result_is_the_same(
    when, settings, monkeypatch
):
    system, rows = dl.LIF(3, seed=0), []
    system.register_forward_pre_hook(lambda _, given: rows.append(given[1].shape[0]))
    trial = dl.Trial(1.0, dl.Force(0, dl.Sine(2.0, 5.0)), dl.Target(2, 0.3, **when), start=0.2)
    rule, solver, found = dl.ForwardSupervisor(0.01, **settings), dl.Solver("heun", 0.05), []
    rule(system, trial, solver)  # which also audits the system
    for share in (0.2, 2.0):
        monkeypatch.setattr("dynlearn.learning.gridded._WORTH_SKIPPING", share)
        rows.clear()
        found.append((rule(system, trial, solver), sum(rows)))
    (short, fewer), (whole, more) = found
    assert fewer < 0.8 * more
    for name in ("update", "cost", "free", "clamped"):
        torch.testing.assert_close(getattr(short, name), getattr(whole, name), rtol=0, atol=1e-13)
