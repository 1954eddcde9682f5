"""Rules on a device that differs from its model, has few probes or actuators, or fails."""

import numpy as np
import pytest
import torch
from cases import cosine, distance
from commands import elsewhere  # noqa: F401
from numpy_device import Tanh, TanhDevice

import dynlearn as dl
from dynlearn.tasks import Imitation

SOLVER = dl.Solver("heun", 0.1, fused=True)
TRIAL = dl.Trial(6.0, [dl.Force(0, dl.Sine(2.0))], dl.Target(4, dl.Sine(0.3, phase=-1.0)))
WITH_MODEL = {
    "gradient": dl.GradientSupervisor,
    "trace": dl.TraceSupervisor,
    "online": lambda **device: dl.TraceSupervisor(online=True, **device),
    "relay": lambda **device: dl.RelaySupervisor(2.0, 10, **device),
    "sweep": lambda **device: dl.RelaySupervisor(2.0, 20, every=10, **device),
    "ladder": lambda **device: dl.RelaySupervisor(2.0, 10, "rc", **device),
}
QUICK = {"solver": SOLVER, "optimizer": "Adam", "lr": 0.02, "progress": False}


@pytest.mark.parametrize("probes", [{}, {"probes": [4, 1]}], ids=["all probes", "two probes"])
@pytest.mark.parametrize(
    "rule", [pytest.param(n, marks=[pytest.mark.slow] * (n != "gradient")) for n in WITH_MODEL]
)
def test_on_a_device_that_equals_its_model_a_rule_gives_its_simulated_update(rule, probes):
    device, wanted = TanhDevice(**probes), WITH_MODEL[rule]()(Tanh(), TRIAL, SOLVER)
    found = WITH_MODEL[rule](device=device)(Tanh(), TRIAL, SOLVER)
    # A trace or a ladder reads the state inside a step, where a device's is taken along a line.
    assert distance(found.update, wanted.update) < (0.02 if rule in ("online", "ladder") else 1e-9)
    assert device.runs == 1 and found.cost == pytest.approx(float(wanted.cost))


def test_the_error_and_the_probed_states_are_the_devices_and_the_rest_is_the_models():
    device = TanhDevice(0.5, probes=[4, 1])
    found = dl.GradientSupervisor(device=device)(Tanh(), TRIAL, SOLVER)
    measured, model = dl.measure(device, Tanh(), TRIAL, SOLVER), dl.simulate(Tanh(), TRIAL, SOLVER)
    assert measured.states[..., [0, 2, 3]].isnan().all()
    assert found.cost == pytest.approx(float(measured.cost)) != float(model.cost)
    assert found.free.allclose(measured.states.where(measured.states.isfinite(), model.states))


@pytest.mark.parametrize(
    ("rule", "lacks", "message"),
    [
        (dl.ForwardSupervisor, {"probes": [4]}, "no probe on nodes 0, 1, 2, 3.*forward.*weight"),
        (dl.EchoSupervisor, {"probes": [0, 1, 2, 4]}, "no probe on node 3.*echo"),
        (dl.ProbeSupervisor, {"probes": [0, 1, 2, 4]}, "no probe on node 3.*probe"),
        (dl.ProbeSupervisor, {"actuators": [0, 4]}, "no actuator on nodes 1, 2, 3"),
        (dl.ForwardSupervisor, {"actuators": [0]}, "pushes the output node 4.*no actuator"),
        (dl.GradientSupervisor, {"probes": [1]}, "cost reads node 4.*no probe"),
        (dl.PerturbationSupervisor, {"actuators": [1]}, "trial drives node 0.*no actuator"),
        (dl.GradientSupervisor, {"probes": [4, 9]}, "numbers from 0 to 4"),
    ],
)
def test_a_rule_refuses_by_name_what_the_device_lacks_before_it_runs_it(rule, lacks, message):
    device = TanhDevice(**lacks)
    with pytest.raises(dl.InputError, match=message):
        rule(device=device)(Tanh(), TRIAL, SOLVER)
    assert not device.runs


@pytest.mark.parametrize("rule", [dl.ForwardSupervisor, dl.ProbeSupervisor])
def test_a_node_that_no_free_parameter_touches_needs_no_probe_or_actuator(rule):
    system, touches = Tanh(), torch.zeros(5, 5, dtype=torch.bool)
    touches[2] = touches[:, 2] = True
    system.freeze("weight", touches)
    lacking = rule(device=TanhDevice(probes=[0, 1, 3, 4], actuators=[0, 1, 3, 4]))
    whole = rule(device=TanhDevice())
    for _ in range(1 + rule.warm_up // 2):
        found, wanted = (each(system, TRIAL, SOLVER).update for each in (lacking, whole))
    assert cosine(found, wanted) > 0.9


def test_columns_of_nan_ask_for_a_list_of_probes():
    device = TanhDevice()
    device.run = lambda times, *_: np.zeros((len(times), 5)) * [np.nan, 1, 1, 1, 1]
    with pytest.raises(dl.InputError, match="`probes`"):
        dl.measure(device, Tanh(), TRIAL, SOLVER)


@pytest.mark.slow
@pytest.mark.parametrize("probes", [{}, {"probes": [16, 17]}], ids=["all probes", "outputs alone"])
def test_it_trains_a_mismatched_device_of_300_parameters(probes):
    task = Imitation(Tanh(18, 1, 0.7), [0, 1], [16, 17], 12.8, held_out=4, seed=0)
    device = TanhDevice(0.2, 0.002, **probes)
    settings = QUICK | {"supervisor": "gradient", "anneal": 0.5, "validate_every": 300}
    trained = dl.fit(Tanh(18, 0, 0.7), task, steps=300, device=device, **settings)
    assert trained.device_runs == device.runs < 330
    assert trained.score()["error"] < 0.1


@pytest.mark.slow
def test_fit_chooses_among_the_rules_that_the_device_allows_and_says_what_it_used(capsys):
    device = TanhDevice(0.2, probes=[4], actuators=[0])
    trained = dl.fit(Tanh(), TRIAL, steps=20, solver=SOLVER, device=device)
    said = capsys.readouterr().out
    for rule in ("forward", "probe"):
        assert f"{rule} was left out" in said
    assert f"The device made {device.runs:,} runs" in said and "On hardware, the" in said
    assert trained.settings["supervisor"].device is device


@pytest.mark.parametrize("error", [TimeoutError, KeyboardInterrupt])
@pytest.mark.parametrize("rule", ["gradient", "probe", "perturbation"])
def test_a_device_that_fails_loses_no_finished_update(rule, error):
    settings = QUICK | {"supervisor": rule, "validate_every": 100, "align_every": 0}
    with pytest.raises(error) as caught:
        device = TanhDevice(0.2, fails_at=12, error=error)
        dl.fit(system := Tanh(), TRIAL, steps=30, device=device, log_dir="runs", **settings)
    steps = caught.value.trained.steps
    whole = dl.fit(Tanh(), TRIAL, steps=steps, device=TanhDevice(0.2), **settings)
    assert steps > 3 and system.weight.equal(whole.system.weight)
    assert dl.load("runs", system=Tanh()).system.weight.equal(system.weight)


@pytest.mark.slow
def test_check_compares_a_device_with_its_model_and_counts_the_runs():
    device = TanhDevice(0.2, 0.001, probes=[4], actuators=[0])
    found = dl.check(Tanh(), TRIAL, solver=SOLVER, device=device)
    text = "\n".join(map(str, found))
    assert "TraceSupervisor" in found[0].text and "differs from its model" in text
    assert "forward cannot be used" in text and "probe cannot be used" in text
    assert found.device_runs == device.runs == 3 and "made 3 runs" in text
    assert dl.check(Tanh(), TRIAL, solver=SOLVER, device=device, supervisor="echo").failed


@pytest.mark.slow
def test_compare_leaves_out_what_the_device_cannot_run_and_counts_the_runs():
    device = TanhDevice(0.2, probes=[4], actuators=[0])
    found = dl.compare(Tanh(), TRIAL, steps=8, device=device, **QUICK)
    assert [line.supervisor for line, *_ in found] == ["trace", "relay", "perturbation", "gradient"]
    assert found.left_out.keys() == {"forward", "echo", "probe"}
    assert found.device_runs == device.runs and f"made {device.runs} runs" in str(found)


def test_what_is_no_device_or_takes_none_is_refused():
    class Mine(dl.Supervisor):
        def contrast(self, system, trial, solver):
            raise AssertionError

    with pytest.raises(dl.InputError, match="GPU"):
        dl.fit(Tanh(), TRIAL, steps=1, device="cuda", **QUICK)
    with pytest.raises(dl.InputError, match="Mine takes no device"):
        dl.fit(Tanh(), TRIAL, steps=1, device=TanhDevice(), supervisor=Mine(), **QUICK)
    with pytest.raises(dl.InputError, match="one system"):
        dl.GradientSupervisor(device=TanhDevice())(dl.Ensemble([Tanh(), Tanh()]), TRIAL, SOLVER)


def test_columns_come_in_the_order_of_the_probes_even_if_those_are_all():
    found = dl.measure(TanhDevice(probes=[4, 2, 3, 0, 1]), Tanh(), TRIAL, SOLVER)
    assert found.states.allclose(dl.simulate(Tanh(), TRIAL, SOLVER).states)


def test_a_lost_reading_is_no_divergence():
    device = TanhDevice()
    device.run = lambda times, *_: np.where(times == times[3], np.nan, times)[:, None] * np.ones(5)
    with pytest.raises(dl.InputError, match=r"t = 0\.3 is not finite"):
        dl.measure(device, Tanh(), TRIAL, SOLVER)


def test_after_a_failure_the_result_is_saved_and_goes_on_with_its_kernels_on_a_new_device():
    probe, device = dl.ProbeSupervisor(), TanhDevice(0.2, fails_at=14)
    with pytest.raises(TimeoutError) as caught:
        dl.fit(Tanh(), TRIAL, steps=100, supervisor=probe, device=device, **QUICK)
    caught.value.trained.save("failed.ckpt")
    loaded = dl.load("failed.ckpt", system=Tanh())
    assert device.runs == 14 and loaded.settings["supervisor"].kernels.equal(probe.kernels)
    new = TanhDevice(0.2)
    further = dl.fit(loaded.system, TRIAL, steps=2, device=new, progress=False, **loaded.settings)
    assert further.learner.supervisor.updates == probe.updates + 2
    runs = new.runs
    dl.plot.run(further)
    assert (
        new.runs > runs
        and further.run(TRIAL).cost == dl.measure(new, further.system, TRIAL, SOLVER).cost
    )
