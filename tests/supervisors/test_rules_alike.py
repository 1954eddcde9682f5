"""What every supervisor offers, for the echo, the relay and perturbations."""

import cases
import pytest
import torch
from commands import config, elsewhere, fit, part, saved  # noqa: F401

import dynlearn as dl

RULES = {
    "echo": ("EchoSupervisor", {"eta": 0.1}),
    "relay": ("RelaySupervisor", {"horizon": 0.7, "taps": 3, "every": 2}),
    "ladder": ("RelaySupervisor", {"horizon": 0.9, "taps": 3, "memory": "rc"}),
    "perturbation": ("PerturbationSupervisor", {"size": 0.05}),
}
each_rule = pytest.mark.parametrize("name", RULES)
FLAWS = [dl.Mismatch(0.1), dl.MeasurementNoise(0.01), dl.DynamicsNoise(0.01), dl.UpdateBias(0.01)]
TRIAL = dl.Trial(
    1.2,
    [dl.Hold(0, dl.Sine(1.0, 2.0)), dl.Force(1, 0.5)],
    dl.Target([[2], [3]], 0.5, window=(0.4, 1.0)),
    start=cases.uniform(2, 4),
    regulariser=dl.L2(0.01),
)
PLAIN, FUSED = dl.Solver("heun", 0.2), dl.Solver("heun", 0.2, fused=True)


def make(name):
    kind, arguments = RULES[name]
    return getattr(dl, kind)(**arguments)


def flawed(seed):
    circuit = dl.RCCircuit(
        4, conductance=dl.Uniform(0.2, 0.6), capacitance=dl.Uniform(1, 3), seed=seed
    )
    return dl.imperfect(circuit, FLAWS, seed)


@pytest.mark.slow
@each_rule
def test_both_solvers_and_an_ensemble_give_one_update_on_a_flawed_system(name):
    wanted = [make(name)(flawed(seed), TRIAL, PLAIN) for seed in range(2)]
    for solver in (PLAIN, FUSED):
        together = make(name)(dl.Ensemble([flawed(0), flawed(1)]), TRIAL, solver)
        for k, alone in enumerate(wanted):
            assert cases.distance(cases.member(together.update, k), alone.update) < 1e-9
            assert together.cost[k] == pytest.approx(float(alone.cost))
    perfect = make(name)(dl.ideal(flawed(0)), TRIAL, PLAIN)
    assert cases.distance(perfect.update, wanted[0].update) > 0.01


@each_rule
def test_a_batch_gives_the_mean_of_its_items_also_in_threads(name, monkeypatch):
    monkeypatch.setattr("dynlearn.learning.batch_parts._WORTH_DIVIDING", 0)
    system = dl.ideal(flawed(0))
    items = [cases.flat(make(name)(system, item, PLAIN).update) for item in TRIAL.split(2)]
    for solver in (PLAIN, dl.Solver("heun", 0.2, fused=True, threads=2)):
        torch.testing.assert_close(
            cases.flat(make(name)(system, TRIAL, solver).update), sum(items) / 2
        )


@each_rule
def test_a_member_that_diverges_leaves_the_other_alone(name):
    tame, wild = (dl.Linear(4, dl.Dense(reciprocal=True), leak=k, seed=0) for k in (1.0, -1e200))
    found = make(name)(dl.Ensemble([wild, tame]), TRIAL, PLAIN)
    assert list(found.failed) == [0]
    assert (
        cases.distance(cases.member(found.update, 1), make(name)(tame, TRIAL, PLAIN).update) < 1e-9
    )


@each_rule
def test_an_adaptive_method_and_a_field_that_branches_work_too(name):
    class Branching(dl.RCCircuit):
        def forward(self, t, x):
            return super().forward(t, x) if x.sum() < 1e9 else -x

    found, wanted = (
        make(name)(kind(4, conductance=0.3), TRIAL, solver).update
        for kind, solver in (
            (Branching, dl.Solver("dopri5", 0.2)),
            (dl.RCCircuit, dl.Solver("rk4", 0.2)),
        )
    )
    assert cases.distance(found, wanted) < 0.01


@pytest.mark.slow
@each_rule
def test_from_a_config_it_learns_and_resumes_to_the_same_bits(name):
    kind, arguments = RULES[name]
    file = config(
        system=part("dynlearn.Linear", nodes=4, topology=part("dynlearn.Dense", reciprocal=True)),
        supervisor=part(f"dynlearn.{kind}", **arguments),
        imperfections=[part("dynlearn.MeasurementNoise", size=1e-4)],
        lr=0.2,
    )
    whole = fit(f"--config {file} --trainer.max_steps 30")
    half = fit(f"--config {file} --trainer.max_steps 11")
    resumed = fit(f"--ckpt_path {half} --trainer.max_steps 30")
    found, wanted = (saved(path)["state_dict"] for path in (resumed, whole))
    torch.testing.assert_close(found, wanted, rtol=0, atol=0)
    assert dl.load(whole).score("val")["cost"] < dl.load(half).score("val")["cost"]


@each_rule
def test_a_trial_without_a_target_is_refused(name):
    with pytest.raises(dl.InputError, match="no target"):
        make(name)(dl.Linear(2), dl.Trial(1.0), PLAIN)
