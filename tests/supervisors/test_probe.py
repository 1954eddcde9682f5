"""The probe learns each node's response from the runs alone, and so finds the gradient."""

import copy
import logging

import numpy as np
import pytest
from cases import cosine, distance, flat, member
from commands import config, elsewhere, fit, part  # noqa: F401
from numpy_device import Tanh, TanhDevice
from scipy.linalg import expm

import dynlearn as dl

SOLVER = dl.Solver("heun", 0.1, fused=True)
STATED = {"dither": 0.01, "horizon": 4.0, "taps": 20}


def lag(output=3, time=1.0, size=1.0, **target):
    drive = dl.Force(0, dl.Sine(size / time, 0.8 / time))
    wanted = dl.Target(output, dl.Sine(0.3 * size, 0.8 / time, -1.0), **target)
    return dl.Trial(12.0 * time, [drive], wanted)


def directed(seed=0, time=1.0):
    return dl.Linear(4, weight=dl.FanIn(0.8 / time), leak=2 / time, seed=seed)


def settled(probe, system, trial, solver=SOLVER, updates=150):
    for _ in range(updates):
        contrast = probe(system, trial, solver)
    return contrast.update


def test_the_kernels_become_the_matrix_exponential():
    probe, system, h = dl.ProbeSupervisor(**STATED), directed(), 0.2
    settled(probe, system, lag(), updates=300)
    matrix = system.weight.detach().numpy() - 2 * np.eye(4)
    wanted = np.stack([h * expm(matrix * k * h)[3] for k in range(1, 20)], 1)
    assert np.abs(probe.kernels[:, 0, 1:].numpy() - wanted).max() < 0.02 * np.abs(wanted).max()


@pytest.mark.parametrize(("learning", "least"), [("lms", 0.998), ("hebbian", 0.95)])
def test_its_update_becomes_the_gradient_of_a_directed_network(learning, least):
    found = settled(dl.ProbeSupervisor(learning=learning, **STATED), directed(), lag())
    wanted = dl.GradientSupervisor()(directed(), lag(), SOLVER).update
    assert cosine(found, wanted) > least
    assert flat(found).norm() / flat(wanted).norm() == pytest.approx(1, abs=5 * (1 - least) + 0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "trial"),
    [
        (dl.Springs(4, dl.Dense(), dl.Uniform(0.1, 0.6), seed=0), lag(window=(4.0, 12.0))),
        (directed(), lag(times=[3.0, 7.33, 12.0])),
        (directed(), lag().replace(inputs=[dl.Hold(0, dl.Sine())], regulariser=dl.L2(0.01))),
        (directed(), lag([[3], [2]])),
        (dl.RCCircuit(4, leak=1.0, capacitance=[1, 0.3, 3, 1], seed=0), lag()),
    ],
    ids=["inertia", "instants", "held input", "an output for each item", "unequal capacitances"],
)
def test_with_its_defaults_it_finds_the_gradient(system, trial):
    found = settled(dl.ProbeSupervisor(), system, trial, updates=400)
    assert distance(found, dl.GradientSupervisor()(system, trial, SOLVER).update) < 0.12


@pytest.mark.slow
def test_its_defaults_follow_the_units():
    def direction(time, size):
        solver = dl.Solver("heun", 0.1 * time, fused=True)
        found = settled(dl.ProbeSupervisor(), directed(0, time), lag(3, time, size), solver, 5)
        return flat(found) / flat(found).norm()

    assert (direction(1e-6, 1e4) - direction(1.0, 1.0)).norm() < 1e-6


class WrongJacobian(Tanh):
    """Its dF/dw is right. Its leak is not, so neither are its Jacobian and its own runs."""

    def forward(self, t, x):
        return super().forward(t, x) + 0.9 * x - 3 * x.roll(1, -1)


@pytest.mark.parametrize("settings", [STATED, {}], ids=["stated", "defaults"])
def test_it_reads_nothing_but_the_runs(settings):
    device, trial = TanhDevice(), lag()
    simulated, measured = (
        dl.ProbeSupervisor(**settings),
        dl.ProbeSupervisor(device=device, **settings),
    )
    for _ in range(4):
        found = measured(WrongJacobian(), trial, SOLVER).update
        assert distance(found, simulated(Tanh(), trial, SOLVER).update) < 1e-8
    assert device.runs == 2 * 4 + (not settings)
    wrong = dl.GradientSupervisor(device=device)(WrongJacobian(), trial, SOLVER).update
    assert cosine(wrong, dl.GradientSupervisor()(Tanh(), trial, SOLVER).update) < 0.5


@pytest.mark.parametrize("more", [{}, pytest.param({"nonlinear": True}, marks=pytest.mark.slow)])
def test_it_is_compiled_and_gives_what_torchdiffeq_gives(more, caplog):
    compiled, plain = dl.ProbeSupervisor(**STATED, **more), dl.ProbeSupervisor(**STATED, **more)
    system, trial = directed(), lag()
    with caplog.at_level(logging.DEBUG, "dynlearn"):
        found = settled(compiled, system, trial, updates=3)
    assert [text for text in caplog.messages if "eagerly" in text] == [
        "ProbeSupervisor runs eagerly, since its first update sizes the kernels."
    ]
    assert distance(found, settled(plain, system, trial, dl.Solver("heun", 0.1), 3)) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("settings", [STATED, {}], ids=["stated", "defaults"])
def test_each_member_of_an_ensemble_has_its_own_kernels(settings):
    systems = [directed(0), directed(1, time=0.3)]
    together = settled(dl.ProbeSupervisor(**settings), dl.Ensemble(systems), lag(), updates=4)
    for k, system in enumerate(systems):
        alone = settled(dl.ProbeSupervisor(**settings), system, lag(), updates=4)
        assert distance(member(together, k), alone) < 1e-9


def test_a_new_output_gets_kernels_of_its_own_and_the_others_are_kept():
    probe, system = dl.ProbeSupervisor(**STATED), directed()
    settled(probe, system, lag(3))
    probe(system, lag(2), SOLVER)
    assert probe.outputs.tolist() == [3, 2]
    wanted = dl.GradientSupervisor()(system, lag(3), SOLVER).update
    assert cosine(probe(system, lag(3), SOLVER).update, wanted) > 0.99


@pytest.mark.slow
def test_a_run_resumes_with_its_kernels_to_the_same_bits():
    file = config(supervisor=part("dynlearn.ProbeSupervisor"), optimizer="Adam")
    whole = dl.load(fit(f"--config {file} --trainer.max_steps 20"))
    resumed = dl.load(fit(f"--ckpt_path {fit(f'--config {file}')} --trainer.max_steps 20"))
    assert resumed.system.weight.equal(whole.system.weight)
    assert resumed.learner.supervisor.kernels.equal(whole.learner.supervisor.kernels)


@pytest.mark.slow
def test_a_second_kernel_follows_a_response_that_depends_on_the_state():
    system = dl.Layered([1, 3, 1], 1.5, 0.0, 3.0, 3.0, tunable=["weight"], seed=0)
    trial = lag(4).replace(inputs=[dl.Hold(0, dl.Sine(2.0, 0.8))])
    wanted = dl.GradientSupervisor()(system, trial, SOLVER).update
    probes = (dl.ProbeSupervisor(nonlinear=on, **STATED) for on in (False, True))
    plain, gated = (distance(settled(each, system, trial, updates=600), wanted) for each in probes)
    assert gated < plain / 2


def stream():
    return dl.Stream(lag().inputs, lag().target)


@pytest.mark.parametrize("stretch", [0.3, 5.0])
def test_on_a_stream_its_mean_update_is_the_gradient(stretch):
    period, system = 2 * np.pi / 0.8, directed()
    run = dl.ContinuousRun(system, stream(), dl.ProbeSupervisor(**STATED), SOLVER)
    for _ in range(40):
        run.advance(5.0)
    found = sum(run.advance(stretch).update["weight"] for _ in range(round(2 * period / stretch)))
    ends = [lag().replace(duration=200 + k * stretch) for k in (0, round(2 * period / stretch))]
    first, last = (dl.GradientSupervisor()(system, each, SOLVER).update["weight"] for each in ends)
    assert distance({"weight": found}, {"weight": last - first}) < 0.05


@pytest.mark.slow
def test_it_learns_on_a_stream_with_its_defaults_and_resumes_there():
    system, probe = directed(), dl.ProbeSupervisor()
    run, optimizer = (
        dl.ContinuousRun(system, stream(), probe, SOLVER),
        dl.ContrastiveOptimizer(system, 0.3),
    )
    costs = []
    for _ in range(400):
        optimizer.zero_grad()
        optimizer.accumulate(stretch := run.advance(1.0))
        optimizer.step()
        costs.append(float(stretch.cost))
    assert sum(costs[-16:]) < 0.02 * sum(costs[:16])
    twin = dl.ContinuousRun(copy.deepcopy(system), stream(), dl.ProbeSupervisor(), SOLVER)
    twin.load_state_dict(run.state_dict())
    assert twin.advance(1.0).update["weight"].equal(run.advance(1.0).update["weight"])


@pytest.mark.parametrize(
    "settings", [{"dither": 0}, {"horizon": -1}, {"taps": 0}, {"learning": "hebb"}, {"seed": -1}]
)
def test_a_bad_setting_is_named(settings):
    with pytest.raises(dl.InputError, match=next(iter(settings))):
        dl.ProbeSupervisor(**settings)


def test_a_horizon_that_a_short_trial_cut_off_is_measured_again_on_a_longer_one():
    probe = dl.ProbeSupervisor()
    for duration, least in ((0.3, 0.2), (12.0, 1.5)):
        probe(directed(), lag().replace(duration=duration), dl.Solver("heun", 0.1))
        assert least < probe.kernels.shape[-1] * float(probe.spacing) <= 1.01 * duration
