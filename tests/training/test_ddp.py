"""Two processes on the loopback interface train as one does."""

import functools
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from commands import Child, config, elsewhere, fit, needs_fork, newest, tables, weight  # noqa: F401
from torch.utils.data import DataLoader

import dynlearn
from dynlearn.training import Learner
from training.test_learner import SOLVER, system, trainer, trial

pytestmark = needs_fork
DDP = "--trainer.strategy ddp --trainer.devices 2"


def loopback():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = str(free.getsockname()[1])
    return {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "GLOO_SOCKET_IFNAME": "lo"}


def in_two_processes(line):
    """As a launcher such as torchrun starts them, but forked, which spares the imports."""
    shared = {**loopback(), "WORLD_SIZE": "2"}
    children = [
        Child(line, functools.partial(os.environ.update, shared, LOCAL_RANK=rank)) for rank in "01"
    ]
    try:
        return [child.result() for child in children]
    finally:
        for child in children:
            child.kill()


def assert_same(path, other):
    difference = float((weight(path) - weight(other)).abs().max())
    print(f"difference: {difference:.1e}")
    assert difference < 1e-9


@pytest.mark.slow
def test_the_command_starts_its_second_process_and_splits_a_batch_unevenly():
    name = config(data=tables(batch_size=3), optimizer="Adam", clip=0.05, align_every=5)
    alone = fit(f"--config {name} --trainer.default_root_dir alone")
    command = [sys.executable, "-m", "dynlearn", "fit", "--config", name, *DDP.split()]
    done = subprocess.run(
        command, env=os.environ | loopback(), capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Score it") == 1
    assert [path.name for path in Path("runs/small").iterdir()] == ["version_0"]
    assert_same(newest(), alone)


@pytest.mark.slow
@pytest.mark.parametrize("more", ["--data.batch_size 4", "--data.batch_size 1 --ensemble.size 2"])
def test_two_processes_resume_to_the_parameters_of_one(more):
    options = f"--config {config(data=tables())} {more}"
    half, alone = fit(f"{options} --trainer.max_steps 4"), fit(options)
    results = in_two_processes(f"fit --ckpt_path {half} --trainer.max_steps 10 {DDP}")
    assert [result.code for result in results] == [0, 0]
    assert newest() != alone
    assert_same(newest(), alone)


@pytest.mark.slow
def test_both_processes_stop_at_a_divergence():
    first, second = in_two_processes(f"fit --config {config(data=tables(), lr=1e14)} {DDP}")
    assert first.code == second.code == 1
    assert "last_good.ckpt" in first.err


def test_a_dataloaders_trials_are_dealt_out_and_averaged():
    trials = [trial(0.2), trial(0.8)]

    def train():
        learner = Learner(system(), solver=SOLVER, lr=0.1, align_every=0)
        trainer(1, strategy="ddp", devices=2).fit(learner, DataLoader(trials, batch_size=None))
        return learner.system.weight.tolist()

    updates = [dynlearn.ForwardSupervisor()(system(), t, SOLVER).update["weight"] for t in trials]
    wanted = system().weight + 0.1 * sum(updates) / 2
    for found in in_two_processes(train):
        torch.testing.assert_close(wanted.new_tensor(found), wanted, rtol=0, atol=1e-9)
