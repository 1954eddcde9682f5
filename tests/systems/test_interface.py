"""A learned start, gains, readouts and logarithms; and costs on phases and frequencies."""

import copy
import math

import cases
import numpy as np
import pytest
import torch
from commands import config, elsewhere, fit, part, rows, run, saved, tables  # noqa: F401
from scipy.integrate import solve_ivp

import dynlearn as dl

PLAIN, FINE = dl.Solver("rk4", 0.05), dl.Solver("rk4", 0.005, fused=True)
TRIAL = dl.Trial(
    1.0,
    [dl.Hold(0, dl.Sine(1.0, 2.0)), dl.Force(1, 0.7)],
    dl.Target([2, 3], [0.5, -0.2, 0.1], cost=dl.Readout(), weight=[1.0, 2.0, 0.0]),
    start=cases.uniform(2, 4),
)


def equipped(seed=0, start=True, gains=True):
    system = dl.RCCircuit(
        4, conductance=dl.Uniform(0.2, 0.6), capacitance=dl.Uniform(1, 2), seed=seed
    )
    if start:
        system.learn_start()
    if gains:
        system.learn_gains()
    system.learn_readout(2, 3, seed)
    system.learn_logarithm("conductance")
    return system


def along(system, trial, solver, name):
    """A direction of one parameter, and the cost's slope along it by central differences."""
    direction = cases.uniform(*system.tunables()[name].shape, seed=3)
    costs = []
    for step in (1e-5, -1e-5):
        (moved := copy.deepcopy(system)).tunables()[name].data += step * direction
        costs.append(float(dl.simulate(moved, trial, solver).cost))
    return direction, (costs[0] - costs[1]) / 2e-5


@pytest.mark.slow
def test_a_start_a_gain_and_a_readout_each_agree_with_finite_differences():
    system = equipped()
    found = [
        cases.negated(dl.exact_gradient(system, TRIAL, PLAIN)),
        *(s(system, TRIAL, FINE).update for s in (dl.GradientSupervisor(), dl.EchoSupervisor())),
    ]
    for name in ("start", "gain", "readout.weight", "readout.bias"):
        direction, slope = along(system, TRIAL, FINE, name := f"interface.{name}")
        assert abs(slope) > 1e-3
        for update in found:
            assert -(update[name] * direction).sum().item() == pytest.approx(
                slope, rel=2e-3, abs=2e-5
            ), name
    assert cases.distance(found[1], found[0]) < 2e-3 > cases.distance(found[2], found[0])


@pytest.mark.parametrize(
    "supervisor",
    [dl.ForwardSupervisor(), dl.TraceSupervisor(online=True), dl.RelaySupervisor()],
    ids=["forward", "online", "relay"],
)
def test_every_rule_trains_a_readout(supervisor):
    system = equipped(start=False, gains=False)
    found, wanted = supervisor(system, TRIAL, PLAIN).update, dl.exact_gradient(system, TRIAL, PLAIN)
    torch.testing.assert_close(
        found["interface.readout.weight"], -wanted["interface.readout.weight"]
    )


@pytest.mark.slow
def test_the_relay_and_online_traces_train_a_start_and_gains_too():
    system, solver = equipped(), dl.Solver("rk4", 0.01, fused=True)
    pairs = [(dl.RelaySupervisor(1.0, 100), dl.GradientSupervisor())]
    pairs += [(dl.TraceSupervisor(online=True), dl.TraceSupervisor())]
    for pair in pairs:
        found, wanted = (rule(system, TRIAL, solver).update for rule in pair)
        for name in ("interface.start", "interface.gain"):
            assert (found[name] - wanted[name]).norm() < 0.02 * wanted[name].norm()


@pytest.mark.slow
@pytest.mark.parametrize("make", [dl.TraceSupervisor, dl.PerturbationSupervisor, dl.EchoSupervisor])
def test_an_ensembles_members_get_what_they_get_alone(make):
    systems, fused = [equipped(seed) for seed in range(2)], dl.Solver("rk4", 0.05, True)
    systems[1].interface.gain.data *= 2
    systems[1].interface.start.data += 0.3
    ensemble, together, alone = dl.Ensemble(systems), make(), make()
    for _ in range(2):
        found, wanted = together(ensemble, TRIAL, fused), alone(systems[1], TRIAL, PLAIN)
        assert cases.distance(cases.member(found.update, 1), wanted.update) < 1e-8
    stacked, single = dl.simulate(ensemble, TRIAL, fused), dl.simulate(systems[1], TRIAL, PLAIN)
    torch.testing.assert_close(stacked.readings[:, 1], single.readings)
    torch.testing.assert_close(
        single.readings, systems[1].interface.readout(single.states[..., 2:])
    )


def test_a_logarithm_moves_by_factors_within_its_bounds_mask_and_ties():
    edges = dl.Dense(0.7, reciprocal=True)
    system = dl.RCCircuit(4, edges, bounds={"conductance": (0.4, 1.6)}, seed=0)
    present = system.conductance != 0
    system.learn_logarithm("conductance")
    trial = dl.Trial(2.0, [dl.Hold(0, 1.0)], dl.Target([2, 3], [1.0, 0.0]))
    optimizer = dl.ContrastiveOptimizer(system, 0.2, torch.optim.AdamW)
    for _ in range(20):
        cases.learn(optimizer, dl.EchoSupervisor()(system, trial, dl.Solver("heun", 0.1, True)))
    value = system.conductance.detach()
    assert value.equal(value.T) and (value != 0).equal(present)
    assert [value[present].min().item(), value.max().item()] == pytest.approx([0.4, 1.6])
    with pytest.raises(dl.InputError, match="has a zero"):
        dl.Linear(2, weight=0.0).learn_logarithm("weight")


@pytest.mark.slow
def test_all_of_them_train_resume_predict_and_export_from_a_config():
    data = tables()
    data["init_args"] |= {"targets": {"y": 0}, "reads": [2, 3]}
    more = {"learn_start": [1], "learn_gains": True, "readout": [2, 1], "logarithms": ["weight"]}
    file = config(data=data, supervisor=part("dynlearn.TraceSupervisor"), **more)
    whole, half = (fit(f"--config {file} --trainer.max_steps {steps}") for steps in (6, 3))
    resumed = fit(f"--ckpt_path {half} --trainer.max_steps 6")
    torch.testing.assert_close(*(saved(p)["state_dict"] for p in (resumed, whole)), rtol=0, atol=0)
    trained = dl.load(whole)
    assert (trained.system.interface.start != 0).tolist() == [False, True, False, False]
    assert (trained.system.interface.gain != 1).sum() == 1
    run(f"predict --ckpt_path {whole} --input tables/0.csv --output p.csv")
    bias = trained.system.interface.readout.bias.item()
    assert float(rows("p.csv")[0]["y"]) == pytest.approx(bias) and bias != 0
    run(f"export --ckpt_path {whole} --output w.npz")
    assert np.load("w.npz")["weight"] == pytest.approx(trained.system.weight.detach().numpy())
    assert "FAIL" not in run(f"check --config {file} --model.solver.fused false")


def test_the_oscillators_follow_their_equations():
    start, trial = cases.uniform(6), dl.Trial(3.0, start=cases.uniform(6))
    landau = dl.StuartLandau(3, quadrature=dl.Normal(0, 0.2), omega=[1.0, 2.0, 3.0], seed=0)
    coupling = (landau.weight + 1j * landau.quadrature).detach().numpy()
    field = lambda t, z: (1 + 1j * np.arange(1, 4) - abs(z) ** 2) * z + coupling @ z  # noqa: E731
    z = solve_ivp(field, (0, 3), (start[:3] + 1j * start[3:]).numpy(), rtol=1e-9, atol=1e-12).y[
        :, -1
    ]
    assert dl.simulate(landau, trial, FINE).states[-1, 0].tolist() == pytest.approx(
        [*z.real, *z.imag]
    )
    neurons = dl.FitzHughNagumo(3, seed=0)
    k = neurons.weight.detach().numpy()

    def firing(t, y):
        v, w = y[:3], y[3:]
        return [*(v - v**3 / 3 - w + 0.8 + k @ v - k.sum(1) * v), *(0.08 * (v + 0.7 - 0.8 * w))]

    wanted = solve_ivp(firing, (0, 3), start, rtol=1e-9, atol=1e-12).y[:, -1]
    assert dl.simulate(neurons, trial, FINE).states[-1, 0].tolist() == pytest.approx(wanted)


@pytest.mark.slow
@pytest.mark.parametrize("planar", [False, True])
def test_phases_and_frequencies_are_read_and_differentiated(planar):
    omega, phases = [1.0, 1.5, 3.0], torch.tensor([0.3, 1.0, 2.0], dtype=torch.float64)
    kind = dl.StuartLandau if planar else dl.Kuramoto
    system = kind(3, weight=0.0, omega=omega, tunable=("weight", "omega"))
    start = torch.cat([phases.cos(), phases.sin()]) if planar else phases
    costs = {
        dl.RelativePhaseError(): 3
        - 1
        - (math.sin(1.2) - math.sin(0.7)) / 0.5
        - (math.sin(3.7) - math.sin(1.7)) / 2,
        dl.FrequencyError(): sum(w**2 for w in omega) / 2,
    }
    for cost, wanted in costs.items():
        trial = dl.Trial(1.0, target=dl.Target([0, 1, 2], 0.0, cost=cost), start=start)
        contrast = dl.GradientSupervisor()(system, trial, FINE)
        assert contrast.cost.item() == pytest.approx(wanted, rel=1e-4)
        direction, slope = along(system, trial, FINE, "omega")
        assert -(contrast.update["omega"] * direction).sum().item() == pytest.approx(
            slope, rel=1e-3
        )


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (dl.Target([1, 2], 1.0, cost=dl.FrequencyError()), "give the target every node"),
        (dl.Target([1, 2, 3], 1.0, cost=dl.Readout()), "as many nodes as the readout takes"),
        (dl.Target([1, 2], [1.0, 2.0], cost=dl.Readout()), "reads 3 values"),
        (dl.Target([1, 2], 1.0, cost=dl.Readout("sensor")), "no readout named sensor"),
    ],
)
def test_a_reading_that_does_not_fit_is_named(target, message):
    with pytest.raises(dl.InputError, match=message):
        dl.simulate(equipped(), dl.Trial(1.0, target=target), PLAIN)


def test_the_relay_gives_nothing_to_the_edges_into_a_held_node_that_is_read():
    system = dl.Linear(3, weight=dl.Normal(0, 1.0), leak=1.0, seed=0)
    system.learn_readout(3, 1, seed=0)
    target = dl.Target([0, 1, 2], 0.5, cost=dl.Readout())
    trial = dl.Trial(1.0, [dl.Hold(0, dl.Sine())], target, start=0.5)
    found = dl.RelaySupervisor(1.0)(system, trial, PLAIN).update["weight"]
    wanted = -dl.exact_gradient(system, trial, PLAIN)["weight"]
    assert not found[0].any() and (found - wanted).norm() < 0.05 * wanted.norm()


def circuit(logarithm, conductance=0.4):
    system = dl.RCCircuit(3, conductance=conductance, bounds={"conductance": (0.1, 2.0)}, seed=0)
    if logarithm:
        system.learn_logarithm("conductance")
    return system


DRIVEN = dl.Trial(0.5, [dl.Force(0, 1.0)], dl.Target(2, 0.3))


@pytest.mark.parametrize("fused", [False, True])
def test_a_logarithm_leaves_a_flawed_device_as_it_was(fused):
    parts = [dl.Quantised(0.3, ["conductance"]), dl.Mismatch(1.5)]
    plain, before, after = (dl.imperfect(circuit(k == 1), parts, 0) for k in range(3))
    after.learn_logarithm("conductance")
    solver = dl.Solver("rk4", 0.05, fused)
    wanted = dl.simulate(plain, DRIVEN, solver).states
    assert not wanted.allclose(dl.simulate(circuit(False), DRIVEN, solver).states)
    for system in (before, after):
        torch.testing.assert_close(dl.simulate(system, DRIVEN, solver).states, wanted)


def test_a_bias_goes_on_after_a_logarithm_is_set():
    biased = dl.imperfect(circuit(False), [dl.UpdateBias(0.1)], 0)
    biased.learn_logarithm("conductance")
    (found,), (plain,) = (
        dl.EchoSupervisor()(system, DRIVEN, PLAIN).update.values()
        for system in (biased, circuit(True))
    )
    torch.testing.assert_close(found - plain, biased.imperfections[0].bias()["conductance"])


def test_the_regulariser_is_on_the_value_and_not_on_its_logarithm():
    plain, logarithm = (dl.L2(1.0)(circuit(k), torch.zeros(1, 3)) for k in (False, True))
    assert float(plain.detach()) == pytest.approx(3 * 0.4**2 / 2) == float(logarithm.detach())


def test_a_device_gets_plain_values_within_their_bounds():
    seen = []

    class Bench:
        can_hold = True

        def set_parameters(self, parameters):
            seen.append(parameters["conductance"][0, 1])

        def run(self, times, start, forces, holds):
            return np.zeros((len(times), 3))

    supervisor = dl.PerturbationSupervisor({"conductance": 0.1}, device=Bench())
    supervisor(circuit(True, 2.0), DRIVEN, PLAIN)
    assert sorted(seen) == pytest.approx([2 * math.exp(-0.1), 2.0])


def test_a_logarithm_is_frozen_by_its_plain_name_and_bounded_beforehand():
    (system := circuit(True)).freeze("conductance", torch.eye(3).roll(1, 0) * torch.eye(3)[0])
    (update,) = dl.EchoSupervisor()(system, DRIVEN, PLAIN).update.values()
    assert update[1, 0] == update[0, 1] == 0 and update[0, 2] != 0
    with pytest.raises(dl.InputError, match="constrain it before"):
        system.constrain("conductance", upper=1.0)


def test_the_interface_is_not_distorted():
    assert dl.imperfect(equipped(), [dl.Mismatch(0.1)]).imperfections[0].names == ("conductance",)
    with pytest.raises(dl.InputError, match="outside the ODE"):
        dl.imperfect(equipped(), [dl.Quantised(0.1, ["interface.gain"])])


def test_a_frequency_is_read_from_the_flawed_device():
    system = dl.imperfect(dl.StuartLandau(2, weight=0.0, tunable=["omega"]), [dl.Mismatch(0.2)], 0)
    target = dl.Target([0, 1], 1.0, cost=dl.FrequencyError())
    run = dl.simulate(system, dl.Trial(1.0, target=target, start={"x": 1.0, "y": 0.0}), PLAIN)
    turned = torch.atan2(run.variable("y")[-1], run.variable("x")[-1])
    assert (turned - 1).abs().min() > 0.05
    torch.testing.assert_close(run.readings[-1], turned, atol=1e-5, rtol=0)


def test_a_gait_turns_about_its_centre():
    task = dl.tasks.Gait(centre=(0.5, 2.0), seed=0)
    task.bind(dl.FitzHughNagumo(4), None)
    trial = task.trial(0)
    assert trial.target.cost.centre == (0.5, 2.0)
    v, w = trial.start.chunk(2, -1)
    assert torch.hypot(v - 0.5, w - 2).sub(1).abs().max() < 1e-12


def test_a_gaits_starts_depend_on_the_step_alone_though_many_are_drawn_at_once():
    tasks, steps = [dl.tasks.Gait(seed=0) for _ in range(2)], [0, 1, 99, 100, 250]
    for task in tasks:
        task.bind(dl.StuartLandau(4), None)
    forth = [tasks[0].trial(step).start for step in steps]
    back = [tasks[1].trial(step).start for step in reversed(steps)]
    assert all(map(torch.equal, forth, reversed(back)))
    assert len({start.numpy().tobytes() for start in forth}) == len(steps)
