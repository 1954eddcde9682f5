"""However a run is stopped, it goes on to exactly the parameters of the unbroken run."""

import multiprocessing
import os
import random
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from commands import (  # noqa: F401
    EAGER,
    LAG,
    Child,
    config,
    eager_config,
    elsewhere,
    fit,
    needs_fork,
    newest,
    part,
    refusal,
    run,
    saved,
    tables,
    weight,
)

import dynlearn
from dynlearn.tasks import Task
from dynlearn.training import Saver

STEPS, EPOCH = 12, 5
OPTIONS = f"--config small.yaml --trainer.max_steps {STEPS}"


@pytest.fixture
def solver():
    return EAGER


@pytest.fixture
def unbroken(monkeypatch, solver):
    """A run with everything that has a state: minibatches, Adam, a schedule, noise, and epochs."""
    monkeypatch.setattr(Task, "steps_per_epoch", lambda _: EPOCH)
    eager_config(
        data=tables(batch_size=2),
        optimizer="Adam",
        scheduler="CosineAnnealingLR",
        scheduler_args={"T_max": STEPS},
        imperfections=[part(f"dynlearn.{n}Noise", size=1e-4) for n in ("Measurement", "Dynamics")],
        validate_every=4,
        solver=solver,
    )
    return saved(fit(f"{OPTIONS} --trainer.default_root_dir unbroken"))


def after_each_step(action, patch=setattr):
    original = Saver.on_train_batch_end

    def hook(saver, trainer, *rest):
        original(saver, trainer, *rest)
        action(trainer.global_step)

    patch(Saver, "on_train_batch_end", hook)


def assert_resumes(unbroken, start="runs"):
    end = saved(fit(f"--ckpt_path {start}"))
    assert end["global_step"] == STEPS
    assert end["state_dict"]["system.weight"].equal(unbroken["state_dict"]["system.weight"])
    for name, curve in unbroken["dynlearn"]["history"]["curves"].items():
        assert end["dynlearn"]["history"]["curves"][name].equal(curve)


@pytest.mark.slow
def test_the_seed_and_the_config_decide_the_run(unbroken):
    assert weight(fit(OPTIONS)).equal(unbroken["state_dict"]["system.weight"])
    first = newest()
    assert not weight(fit(f"{OPTIONS} --seed_everything 1")).equal(weight(first))


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver",
    [EAGER, pytest.param(LAG["model"]["solver"], marks=pytest.mark.slow)],
    ids=["eager", "fused"],
)
def test_every_place_in_an_epoch_resumes(unbroken, monkeypatch):
    def keep(step):
        shutil.copy(newest(), f"{step}.ckpt")
        if step == 1:
            shutil.copy(newest().with_name("previous.ckpt"), "0.ckpt")

    with monkeypatch.context() as patch:
        after_each_step(keep, patch.setattr)
        fit(f"{OPTIONS} --checkpoint_seconds 0")
    for step in (0, EPOCH - 1, EPOCH, EPOCH + 1, STEPS):
        assert saved(f"{step}.ckpt")["global_step"] == step
        assert_resumes(unbroken, f"{step}.ckpt")


@pytest.mark.slow
@needs_fork
@pytest.mark.parametrize(("number", "at"), [(signal.SIGINT, 9), (signal.SIGTERM, EPOCH - 1)])
def test_a_signal_ends_the_run_at_a_checkpoint(unbroken, number, at):
    def prepare():
        after_each_step(lambda step: step == at and os.kill(os.getpid(), number))

    code, out, err = Child(f"fit {OPTIONS} --checkpoint_seconds 0", prepare).result()
    assert (code, err) == (128 + number, "")
    assert saved(newest())["global_step"] == at + 1
    assert_resumes(unbroken, out.split("--ckpt_path ")[1])


@pytest.mark.slow
@needs_fork
def test_a_second_ctrl_c_does_not_wait(unbroken):
    def prepare():
        # As at a terminal: a shell's background job starts with SIGINT ignored.
        signal.signal(signal.SIGINT, signal.default_int_handler)
        after_each_step(lambda step: step == 9 and [*map(signal.raise_signal, [signal.SIGINT] * 2)])

    child = Child(f"fit {OPTIONS} --checkpoint_seconds 0", prepare)
    assert child.result() == (130, "", "dynlearn: interrupted.\n")
    assert_resumes(unbroken)


@pytest.mark.slow
@needs_fork
def test_a_run_killed_at_random_moments_resumes_each_time(unbroken):
    draw, reached = random.Random(0), set()
    for _ in range(8):
        near, at = multiprocessing.Event(), draw.randrange(1, STEPS - 3)

        def announce(step, near=near, at=at):
            if step == at:
                near.set()
            if step == STEPS - 1:
                time.sleep(120)  # a slow parent must still find it running

        child = Child(f"fit {OPTIONS} --checkpoint_seconds 0", lambda: after_each_step(announce))
        assert near.wait(120)
        time.sleep(draw.uniform(0, 0.03))
        child.kill()
        assert child.process.exitcode == -signal.SIGKILL
        reached.add(saved(newest())["global_step"])
        assert_resumes(unbroken)
        shutil.rmtree("runs")
    assert len(reached) > 3


@pytest.mark.slow
@needs_fork
def test_a_full_disk_ends_the_run_with_its_last_checkpoint_whole(unbroken):
    import resource

    def fill(step):
        if step == 10:  # no file may grow past this, so that writes fail part of the way through
            resource.setrlimit(resource.RLIMIT_FSIZE, (1000, resource.RLIM_INFINITY))

    line = f"fit {OPTIONS} --checkpoint_seconds 0 --trainer.log_every_n_steps 25"
    code, _, err = Child(f"{line} --model.validate_every 1", lambda: after_each_step(fill)).result()
    warning, failure = err.splitlines()
    assert code == 1
    assert "TensorBoard" in warning
    assert "Cannot write" in failure
    assert saved(newest())["global_step"] == 10
    assert not list(Path("runs").rglob("*.partial"))
    assert weight(fit("--ckpt_path runs")).equal(unbroken["state_dict"]["system.weight"])


@pytest.mark.slow
def test_an_ensemble_resumes_with_its_stopped_and_failed_members():
    name = config(goal="error < 0.7", validate_every=5)
    options = f"--config {name} --ensemble.lr [0.01,0.3,1e9] --trainer.max_steps"
    whole, half = fit(f"{options} 80"), fit(f"{options} 60")
    assert saved(half)["dynlearn"]["history"]["goal_step"][1]
    assert list(saved(half)["dynlearn"]["failed"]) == [2]
    assert weight(fit(f"--ckpt_path {half} --trainer.max_steps 80")).equal(weight(whole))


def test_a_supervisor_that_draws_from_torch_resumes():
    Path("mine.py").write_text(
        "import dynlearn, torch\n"
        "class Guess(dynlearn.Supervisor):\n"
        "    def contrast(self, system, trial, solver):\n"
        "        update = {'weight': torch.randn_like(system.weight)}\n"
        "        return dynlearn.Contrast(update, torch.zeros(()))\n"
    )
    options = f"--config {eager_config()} --supervisor mine.Guess"
    half = fit(f"{options} --trainer.max_steps 5")
    assert weight(fit(f"{options} --ckpt_path {half}")).equal(weight(fit(options)))


COUNTING = """
import dynlearn, torch
class Counting(dynlearn.Supervisor):
    count = torch.zeros(())
    def contrast(self, system, trial, solver):
        self.count = self.count + 1
        return dynlearn.Contrast({'weight': self.count.expand(4, 4).double()}, torch.zeros(()))
    def state_dict(self):
        return {'count': self.count}
    def load_state_dict(self, state):
        self.count = state['count']
class Other(Counting):
    pass
"""


def test_a_supervisors_state_comes_back_on_resuming_and_loading():
    Path("mine.py").write_text(COUNTING)
    options = f"--config {eager_config()} --supervisor mine.Counting"
    half = fit(f"{options} --trainer.max_steps 4")
    assert dynlearn.load(half, trust=True).learner.supervisor.count == 4
    step = weight(fit(f"{options} --ckpt_path {half}")) - weight(half)
    assert step[0, 1] == pytest.approx(0.03 * sum(range(5, 11)))


def test_another_kind_of_supervisor_starts_afresh():
    Path("mine.py").write_text(COUNTING)
    half = fit(f"--config {eager_config()} --supervisor mine.Counting --trainer.max_steps 4")
    end = fit(f"--config small.yaml --supervisor mine.Other --ckpt_path {half} --trust")
    assert saved(end)["dynlearn"]["supervisor"] == {"count": 6}


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        "",
        "--model.optimizer Adam",
        "--model.scheduler ExponentialLR --model.scheduler_args '{gamma: 0.9}'",
        "--model.optimizer Adam --model.scheduler CosineAnnealingWarmRestarts"
        " --model.scheduler_args '{T_0: 7}'",
        "--ensemble.size 2",
    ],
)
def test_a_new_learning_rate_wins_on_resume(options):
    start = fit(f"--config {eager_config()} {options}")
    same, tripled = (
        weight(fit(f"--ckpt_path {start} --trainer.max_steps 11 {more}")) - weight(start)
        for more in ("", "--model.lr 0.09")
    )
    assert same.abs().max() > 1e-4
    torch.testing.assert_close(tripled, 3 * same, rtol=0, atol=1e-12)


def test_a_schedule_goes_on_from_the_new_rate_with_new_arguments():
    start = fit(
        f"--config {eager_config(scheduler='ExponentialLR', scheduler_args={'gamma': 0.9})}"
    )
    more = "--model.lr 0.06 --model.scheduler_args '{gamma: 0.5}' --model.optimizer Adam"
    end = saved(fit(f"--ckpt_path {start} --trainer.max_steps 13 {more}"))
    rate = end["optimizer_states"][0]["param_groups"][0]["lr"]
    assert rate == pytest.approx(0.06 * 0.9**10 * 0.5**3)


def test_new_rates_for_the_members_win_on_resume():
    start = fit(f"--config {eager_config()} --ensemble.lr [0.01,0.02]")
    same, new = (
        weight(fit(f"--ckpt_path {start} --trainer.max_steps 11 {more}")) - weight(start)
        for more in ("", "--ensemble.lr [0.04,0.01]")
    )
    torch.testing.assert_close(new, same * torch.tensor([4, 0.5])[:, None, None])
    assert "ensemble.lr" in refusal(f"fit --ckpt_path {start} --model.lr 0.5")


def test_more_parameters_may_be_tuned_on_resume():
    start = fit(f"--config {eager_config(optimizer='Adam')}")
    end = fit(f"--ckpt_path {start} --trainer.max_steps 12 --model.system.tunable [weight,leak]")
    assert (saved(end)["state_dict"]["system.leak"] != 3).any()


def test_a_run_that_met_its_goal_goes_on_only_with_another():
    start = fit(f"--config {eager_config(goal='error < 9', validate_every=2)}")
    assert "over already" in run(f"fit --ckpt_path {start}")
    assert saved(newest())["global_step"] == 2
    assert saved(fit(f"--ckpt_path {start} --model.goal 'error < 0'"))["global_step"] == 10


def test_no_run_overwrites_another():
    first = fit(f"--config {eager_config()}")
    before = {path: path.read_bytes() for path in first.parent.iterdir()}
    others = [fit("--config small.yaml"), fit(f"--ckpt_path {first} --trainer.max_steps 12")]
    assert len({first, *others}) == 3
    assert before == {path: path.read_bytes() for path in first.parent.iterdir()}


@pytest.mark.slow
@pytest.mark.parametrize("more", ["", "--trainer.max_steps 1", "--ensemble.size 2"])
def test_divergence_says_where_and_leaves_parameters_that_run(more):
    line = refusal(f"fit --config {config(lr=1e14)} {more}")
    assert "At step" in line
    assert "free run diverged at t = " in line
    assert "smaller learning rate" in line
    good = line.split(" are in ")[1].rstrip(".\n")
    assert np.isfinite(dynlearn.load(good).score()["error"])
    end = fit(f"--ckpt_path {good} --model.lr 0.03 --trainer.max_steps 20")
    assert dynlearn.load(end).score("val")["error"] < dynlearn.load(good).score("val")["error"]


@pytest.mark.slow
def test_an_update_that_overflows_is_a_divergence_too():
    line = refusal(f"fit --config {config(lr=1e6)}")
    good = dynlearn.load(line.split(" are in ")[1].rstrip(".\n"))
    assert np.isfinite(good.score("val")["cost"])


def test_a_system_that_never_ran_is_not_called_good():
    line = refusal(f"fit --config {eager_config()} --model.system.leak 1e30")
    assert "At step 0" in line
    assert "last good" not in line


def test_a_clamped_run_that_diverges_is_named():
    line = refusal(f"fit --config {eager_config()} --model.supervisor.eta 1e308 --data.force 1e5")
    assert "clamped run diverged at t = " in line
