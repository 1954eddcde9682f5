"""Streams from `fit`: its scores, its checkpoints, and what it refuses."""

import json
import math
import os
import signal
from pathlib import Path

import cases
import numpy as np
import pytest
import torch
from commands import (  # noqa: F401
    Child,
    board,
    config,
    elsewhere,
    fit,
    needs_fork,
    newest,
    part,
    refusal,
    rows,
    run,
    saved,
    weight,
)
from lightning.pytorch import Trainer

import dynlearn as dl
from dynlearn.datasets import pieces
from dynlearn.solvers.trees import leaves
from dynlearn.training import Learner, stream_scores
from training.test_resume import after_each_step

STEPS = 24
OPTIONS = f"--config small.yaml --trainer.max_steps {STEPS}"
RULES = {
    "forward": part("dynlearn.ForwardSupervisor"),
    "trace": part("dynlearn.TraceSupervisor"),
    "relay": part("dynlearn.RelaySupervisor", horizon=1.0),
}
EVENTS = [
    part("dynlearn.Cut", time=5.2, share=0.25),
    part("dynlearn.NewTarget", time=9.0, signal=part("dynlearn.Sine", phase=-0.8)),
]
QUIET = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}


def tracking(**more):
    own = {"lag": 0.5, "force": 5.0, "stretch": 0.5, "freeze_at": 2.0, "events": EVENTS}
    return part("dynlearn.tasks.TrackingStream", **own | more)


def table(count=120):
    t = 100 + np.arange(count) / 10
    values = np.stack([t, 3 * np.sin(t), 0.3 * np.sin(t - 0.5)], 1)
    np.savetxt("long.csv", values, delimiter=",", header="time,u,y", comments="")
    ports = {"forces": {"u": 0}, "targets": {"y": 3}}
    return part("dynlearn.tasks.TableStream", file="long.csv", stretch=0.5, **ports)


def assert_same(first, second):
    found = [leaves([c["state_dict"], c["dynlearn"]["stream"]]) for c in (first, second)]
    for one, other in zip(*found, strict=True):
        assert one.equal(other) if isinstance(one, torch.Tensor) else one == other


def test_fit_is_the_plain_loop_and_scores_each_stretch_before_learning_from_it():
    config(data=tracking(window=1.5), supervisor=RULES["relay"], lr=0.2)
    path = fit(f"{OPTIONS} --trainer.log_every_n_steps 1")
    network = dl.load(path)
    system, stretches = network.snapshot(0), []
    system.constraints.get("weight").mask.copy_(~torch.eye(4, dtype=torch.bool))
    own = dl.ContinuousRun(
        system, network.task.played, dl.RelaySupervisor(1.0), network.learner.solver, 2.0
    )
    optimizer = dl.ContrastiveOptimizer(system, 0.2)
    for _ in range(STEPS):
        stretches.append(own.advance(0.5))
        cases.learn(optimizer, stretches[-1])
    assert weight(path).equal(system.weight)

    def pooled(part, which):
        return math.sqrt(sum(s.squares[which] for s in part) / sum(s.squares[2] for s in part))

    assert network.score() == pytest.approx(
        {
            "error": pooled(stretches[-3:], 0),
            "frozen_error": pooled(stretches[-3:], 1),
            "damaged_error": pooled(stretches[11:14], 0),
            "cost": float(sum(s.cost for s in stretches[-3:])) / 1.5,
            "learning_speed": float(max(s.learning_speed for s in stretches)),
        }
    )
    errors = [float(s.error) for s in stretches]
    assert [e.value for e in board(path).Scalars("stream/error")] == pytest.approx(errors)
    assert network.error_curve().error == pytest.approx(errors)
    assert network.error_curve().times == pytest.approx(np.arange(STEPS) / 2 + 0.25)


def test_scores_count_from_the_freeze_and_a_long_curve_is_pooled(monkeypatch):
    monkeypatch.setattr(stream_scores, "POINTS", 8)
    scores = stream_scores.StreamScores(None, 90.0, [], 0.01)
    for k in range(100):
        scores.add(k, k + 1, [k, 4 * k, 1, 1], 2.0, 0.0)
    assert scores.scores()["error"] == pytest.approx(94.5**0.5)
    assert scores.scores()["frozen_error"] == pytest.approx(2 * 94.5**0.5)
    curve = scores.curve()
    assert curve.times.tolist() == [8, 24, 40, 56, 72, 88, 98]
    assert curve.error**2 == pytest.approx(curve.times - 0.5)


@pytest.mark.slow
@needs_fork
@pytest.mark.parametrize(("rule", "at"), [("forward", 3), ("trace", 11), ("relay", 19)])
def test_a_killed_run_resumes_to_the_same_bits(rule, at):
    flaws = [part("dynlearn.DynamicsNoise", size=1e-5), part("dynlearn.Drift", size=0.02)]
    config(
        data=tracking(window=1.5),
        supervisor=RULES[rule],
        imperfections=flaws,
        optimizer="Adam",
        lr=0.01,
    )
    unbroken = saved(fit(f"{OPTIONS} --trainer.default_root_dir unbroken"))

    def prepare():
        after_each_step(lambda step: step == at and os.kill(os.getpid(), signal.SIGKILL))

    child = Child(f"fit {OPTIONS} --checkpoint_seconds 0", prepare)
    child.process.join(120)
    assert child.process.exitcode == -signal.SIGKILL
    assert saved(newest())["global_step"] == at
    assert_same(saved(fit("--ckpt_path runs")), unbroken)


def test_an_exception_between_a_stretch_and_its_step_loses_nothing(monkeypatch):
    config(data=tracking(), supervisor=RULES["trace"])
    unbroken, count = saved(fit(f"{OPTIONS} --trainer.default_root_dir unbroken")), iter(range(99))
    original = dl.ContrastiveOptimizer.updates_in

    def failing(optimizer, contrast):
        if next(count) == 10:  # the stretch with the cut
            raise OSError
        return original(optimizer, contrast)

    monkeypatch.setattr(dl.ContrastiveOptimizer, "updates_in", failing)
    with pytest.raises(OSError):
        fit(OPTIONS)
    assert weight(newest()).count_nonzero() == 12
    assert_same(saved(fit("--ckpt_path runs")), unbroken)


def test_an_ensembles_members_are_the_single_runs_also_when_resumed():
    config(data=tracking())
    fit("--config small.yaml --trainer.max_steps 13 --ensemble.size 2")
    both = dl.load(fit(f"--ckpt_path runs --trainer.max_steps {STEPS}"), 1)
    alone = dl.load(fit(f"{OPTIONS} --seed_everything 1"))
    torch.testing.assert_close(both.system.weight, alone.system.weight, rtol=0, atol=1e-9)
    assert both.score() == pytest.approx(alone.score())


def test_at_a_rate_of_zero_the_system_is_its_twin():
    config(data=tracking(), lr=0.0)
    scores = dl.load(fit(OPTIONS)).score()
    assert scores["error"] == pytest.approx(scores["frozen_error"], rel=1e-12)
    assert "learning rate is 0" in refusal(f"fit --config {config('trials.yaml', lr=0.0)}")


@pytest.mark.slow
def test_a_table_is_learned_to_its_end_and_further_once_it_has_grown(monkeypatch):
    monkeypatch.setattr(pieces, "WHOLE_BYTES", 0)
    monkeypatch.setattr(pieces, "LINES", 25)
    config(data=table(121))
    unbroken = saved(fit("--config small.yaml --trainer.max_steps 1000"))
    assert unbroken["global_step"] == 24
    table(61)
    assert "goes on after t = 2;" in run("fit --config small.yaml --trainer.max_steps 4")
    assert "ended, at t = 6." in run("fit --ckpt_path runs --trainer.max_steps 1000")
    assert newest().with_name("output.png").exists()
    assert saved(fit("--ckpt_path runs"))["global_step"] == 12
    table(121)
    assert_same(saved(fit("--ckpt_path runs")), unbroken)
    run("predict --ckpt_path runs --input long.csv --output out.csv")
    assert "y" in rows("out.csv")[0]
    Path("long.csv").unlink()
    assert f"{dl.load(newest()).score()['error']:.4g}" in run("test --ckpt_path runs")
    assert "no such file" in refusal("fit --ckpt_path runs")


@pytest.mark.parametrize(("count", "message"), [(30, "ends before that"), (200, "other values")])
def test_another_table_needs_a_new_episode_which_plays_it_from_its_start(count, message):
    config(data=table(61))
    trained = dl.load(fit(OPTIONS)).system
    t = np.arange(count) / 10
    values = np.stack([t, np.cos(t), np.sin(t)], 1)
    np.savetxt("new.csv", values, delimiter=",", header="time,u,y", comments="")
    options = f"--ckpt_path {newest()} --data.file new.csv --model.lr 0 --trainer.max_steps 99"
    assert message in refusal(f"fit {options}")
    score = dl.load(fit(f"{options} --data.episode 1")).score()["error"]
    trial = dl.Trial(t[-1], [dl.Force(0, dl.Sampled(t, np.cos(t)))])
    error = dl.simulate(trained, trial, dl.Solver("heun", 0.1)).states[:, 0, 3].numpy() - np.sin(t)
    weight = np.r_[0.5, np.ones(count - 2), 0.5]
    assert score**2 == pytest.approx(weight @ error**2 / (weight @ np.sin(t) ** 2))


@pytest.mark.parametrize(
    "change",
    ["--data.freeze_at 12", "--data.freeze_at null", "--data.events []", "--data.window 2"],
)
def test_a_resumed_runs_past_cannot_change(change):
    config(data=tracking())
    fit(OPTIONS)
    assert "data.episode" in refusal(f"fit --ckpt_path runs --trainer.max_steps 30 {change}")


@pytest.mark.slow
def test_a_new_episode_keeps_the_cuts_and_a_new_leak_reaches_the_twin():
    ring = part("dynlearn.EdgeList", edges=[[0, 1], [1, 2], [2, 3], [3, 0]], reciprocal=True)
    config(
        data=tracking(freeze_at=0.0), system=part("dynlearn.Linear", nodes=4, topology=ring), lr=0.0
    )
    first = fit(OPTIONS)
    more = f"--ckpt_path {first} --trainer.max_steps 40"
    scores = dl.load(fit(f"{more} --model.system.leak 1.0")).score()
    assert scores["error"] == pytest.approx(scores["frozen_error"], rel=1e-12)
    again = fit(f"{more} --data.episode 1 --data.events [] --model.lr 0.1")
    assert (weight(again) == 0).equal(weight(first) == 0) and (weight(first) == 0).sum() == 2
    assert not weight(again).equal(weight(first))


def test_a_member_that_was_stopped_for_a_while_keeps_its_own_time():
    config(data=tracking(events=[]), validate_every=2)
    first = saved(fit(f"{OPTIONS} --ensemble.size 2 --model.goal 'error < 99'"))
    first["dynlearn"]["history"]["goal_step"][1] = None
    torch.save(first, "edited.ckpt")
    fit("--ckpt_path edited.ckpt --model.validate_every 99")
    path = fit("--ckpt_path runs --model.goal null --trainer.max_steps 30")
    for member, count in enumerate((8, 30)):
        assert dl.load(path, member).error_curve().times == pytest.approx(
            np.arange(count) / 2 + 0.25
        )


def test_a_system_that_was_trained_on_trials_goes_on_to_a_stream():
    trained = weight(fit(f"--config {config('trials.yaml')}"))
    config(data=tracking(events=[], freeze_at=0.0))
    state = saved(fit(f"{OPTIONS} --ckpt_path {newest()}"))["dynlearn"]["stream"]["run"]
    assert state["members"][0]["twin"]["weight"].equal(trained)
    assert state["members"][0]["time"] == pytest.approx(0.5 * (STEPS - 10))


def test_from_python_a_generator_is_a_task_and_a_checkpoint_keeps_its_cut():
    class Live(dl.tasks.Streaming):
        def stream(self):
            u = dl.Streamed((k / 10, math.sin(k / 10)) for k in range(101))
            return dl.Stream([dl.Force(0, u)], dl.Target(3, lambda t: 0.2 * u(t - 0.5)))

    def made():
        return {"system": dl.Linear(4, seed=0), "solver": dl.Solver("heun", 0.1, True)}

    learner, trainer = Learner(**made()), Trainer(max_steps=100, **QUIET)
    trainer.fit(learner, Live(events=[dl.Cut(3.0, 0.5)], seed=0))
    assert trainer.global_step == 10
    trainer.save_checkpoint("own.ckpt", weights_only=False)
    again = Learner.load_from_checkpoint("own.ckpt", **made())
    again.bind(Live(events=[dl.Cut(3.0, 0.5)], seed=0))
    assert again.score("test") == learner.score("test")
    assert again.system.constraints.get("weight").mask.sum() == 6


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"supervisor": part("dynlearn.GradientSupervisor")}, "needs a reset"),
        ({"imperfections": [part("dynlearn.Mismatch", size=0.1)], "in_situ": False}, "in_situ"),
        ({"learn_start": True}, "start cannot learn"),
        ({"solver": {"dt": 1.0}}, "less than one step"),
    ],
)
def test_what_does_not_suit_a_stream_is_refused(model, message):
    assert message in refusal(f"fit --config {config(data=tracking(), **model)}")


def test_a_drift_is_refused_on_trials():
    flaws = [part("dynlearn.Drift", size=0.1)]
    assert "streaming task" in refusal(f"fit --config {config(imperfections=flaws)}")


def test_stored_scores_do_not_pass_for_those_of_other_settings():
    config(data=tracking())
    error = dl.load(fit(OPTIONS)).score()["error"]
    assert f"{error:.4g}" in run("test --ckpt_path runs")
    assert "cannot be taken again" in refusal("test --ckpt_path runs --data.lag 0.7")
    with pytest.raises(dl.InputError, match="cannot be taken again"):
        dl.load(newest(), options=["--data.lag", "0.7"]).score()


def test_check_tries_only_rules_that_need_no_reset():
    out = run(f"check --config {config(data=tracking())}")
    assert "relay, 1 run" in out
    assert "echo" not in out and "perturbation" not in out


def test_the_report_draws_every_rule_of_an_experiment():
    shorter = "--trainer.max_steps 20 --model.system.nodes 4"
    run(f"reproduce self_repair --workers 1 --out out {shorter}")
    (row,) = json.loads(Path("out/results.json").read_text())
    assert {"trace_error", "forward_error"} <= row["metrics"].keys()
    assert (
        type(dl.load(Path("out", row["controls"]["trace"])).learner.supervisor)
        is dl.TraceSupervisor
    )
    assert Path("out/figures/self_repair.png").stat().st_size > 10_000
