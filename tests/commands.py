"""Small configs, and the command line run in this process or in a fork of it."""

import contextlib
import copy
import csv
import io
import multiprocessing
import shlex
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from dynlearn.cli import main
from dynlearn.runs import Config
from dynlearn.runs.building import Setup
from dynlearn.runs.training import train

LAG = {
    "model": {
        "system": {"class_path": "dynlearn.Linear", "init_args": {"nodes": 4}},
        "supervisor": {"class_path": "dynlearn.ForwardSupervisor", "init_args": {"eta": 0.001}},
        "solver": {"method": "heun", "dt": 0.1, "fused": True},
        "lr": 0.03,
        "align_every": 0,
    },
    "data": {
        "class_path": "dynlearn.tasks.Lag",
        "init_args": {"lag": 0.5, "force": 5.0, "duration": 2.0},
    },
    "trainer": {"max_steps": 10, "enable_progress_bar": False},
}
# Ten small updates on torchdiffeq take less time than tracing one for the fused solver.
EAGER = {"method": "euler", "dt": 0.25}
# Never write this file again: it stands for the checkpoints that users already have. It holds 10
# updates of four linear nodes on a lag, with Adam, StepLR and mismatch, on torchdiffeq.
FORMAT_1 = Path(__file__).parent / "data" / "format1.ckpt"
needs_fork = pytest.mark.skipif(sys.platform != "linux", reason="forks a process that has torch")


class Result(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    """Work in an empty folder, whose name is awkward, and forget the modules found there."""
    folder = tmp_path / "mes données"
    folder.mkdir()
    monkeypatch.chdir(folder)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield folder
    for name in ("mine", "marker"):
        sys.modules.pop(name, None)


def config(name="small.yaml", data=None, **model):
    settings = copy.deepcopy(LAG)
    settings["model"] |= model
    settings["data"] = data or settings["data"]
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(yaml.safe_dump(settings))
    return name


def eager_config(name="small.yaml", data=None, **model):
    return config(name, data, **{"solver": EAGER, **model})


def part(class_path, **arguments):
    return {"class_path": class_path, "init_args": arguments}


def tables(folder="tables", count=5, column="y", **arguments):
    """Write some tables, and return the task that reads them."""
    Path(folder).mkdir(parents=True, exist_ok=True)
    t = np.linspace(0, 2, 21)
    for k in range(count):
        rows = np.stack([t, 3 * np.sin(t + k), 0.3 * np.sin(t + k - 0.5)], 1)
        np.savetxt(f"{folder}/{k}.csv", rows, delimiter=",", header=f"time,u,{column}", comments="")
    ports = {"forces": {"u": 0}, "targets": {column: 3}}
    return part("dynlearn.tasks.TimeSeries", files=folder, **ports, **arguments)


def attempt(line):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            code = main(shlex.split(line))
        except SystemExit as stop:
            code = stop.code
    return Result(code, out.getvalue(), err.getvalue())


def run(line):
    result = attempt(line)
    assert result.code == 0, result.err
    return result.out


def refusal(line):
    """The one line with which a command fails."""
    code, _, err = attempt(line)
    assert code == 1
    assert len(err.splitlines()) == 1, err
    return err


def fit(options):
    """`dynlearn fit` without the picture, which is most of a small run. Returns its checkpoint."""
    return train(Setup(Config.parse(shlex.split(options)))).checkpoint


def saved(path):
    return torch.load(path, weights_only=True)


def weight(path):
    state = saved(path)["state_dict"]
    return state["system.weight" if "system.weight" in state else "system.stacked.weight"]


def newest():
    return max(Path("runs").rglob("last.ckpt"), key=lambda p: int(p.parent.name.split("_")[1]))


def rows(path):
    with Path(path).open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def board(checkpoint):
    return EventAccumulator(str(checkpoint.parent), {"histograms": 0}).Reload()


class Child:
    """A command, or a function, in a fork of this process, after `prepare()` has run there."""

    def __init__(self, line, prepare=lambda: None):
        context = multiprocessing.get_context("fork")
        self._answer, sender = context.Pipe(duplex=False)

        def work():
            prepare()
            sender.send(line() if callable(line) else attempt(line))

        self.process = context.Process(target=work, daemon=True)
        self.process.start()
        sender.close()

    def result(self):
        try:
            assert self._answer.poll(120), "The command hangs."
            return self._answer.recv()
        finally:
            self.kill()

    def kill(self):
        self.process.kill()
        self.process.join()
