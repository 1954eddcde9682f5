"""A quick experiment for the commands that make many runs, and a user's classes to go with it."""

import json
from pathlib import Path

import yaml
from commands import EAGER, config, part, tables

MINE = """
import os
import signal
from pathlib import Path

import torch

import dynlearn
from dynlearn.tasks import TimeSeries


class Leaky(dynlearn.System):
    def __init__(self, unstable: int = -1, broken: int = -1, fatal: int = -1):
        super().__init__(4)
        seed = torch.initial_seed()
        if seed == broken:
            raise RuntimeError("a loose wire")
        if seed == fatal:
            os.kill(os.getpid(), signal.SIGKILL)
        self.weight = torch.nn.Parameter(0.3 * torch.randn(4, 4))
        self.register_buffer("leak", torch.tensor(-1e30 if seed == unstable else 2.0))

    def forward(self, t, x):
        return x @ self.weight.T - self.leak * x


class Interrupted(TimeSeries):
    '''The first process to come halfway through seed 1, once told to, is killed.'''

    def trial(self, step):
        if step == 2 and self.seed == 1 and Path("stop").exists():
            Path("stop").rename(f"stopped {os.getpid()}")
            os.kill(os.getpid(), signal.SIGKILL)
        return super().trial(step)


class Uphill(dynlearn.Supervisor):
    def contrast(self, system, trial, solver):
        found = dynlearn.GradientSupervisor()(system, trial, solver)
        return dynlearn.Contrast({name: -dw for name, dw in found.update.items()}, found.cost)
"""


def experiment(name="small.yaml", about=None, data=None, **model):
    """Four updates on two tables. The test tables are others."""
    folder = Path(name).parent
    data = data or tables(str(folder / "tables"), 2, test_files="held out")
    if data["init_args"].get("test_files") == "held out":
        data["init_args"]["files"] = "tables"
        tables(str(folder / "held out"), 3)
    settings = yaml.safe_load(Path(config(name, data, **model)).read_text())
    settings |= {"experiment": about or {}, "trainer": {"max_steps": 4}}
    Path(name).write_text(yaml.safe_dump(settings))
    return name


def eager_experiment(name="small.yaml", about=None, data=None, **model):
    return experiment(name, about, data, solver=EAGER, **model)


def own_experiment(name="own.yaml", about=None, source=MINE, **arguments):
    experiment(name, about, system=part("mine.Leaky", **arguments))
    Path(name).with_name("mine.py").write_text(source)
    return name


def written(path="results/results.json"):
    def refuse(word):
        raise AssertionError(f"{word} is not JSON")

    return json.loads(Path(path).read_text(), parse_constant=refuse)


def trainings(out="results"):
    return len(list(Path(out).glob("runs/*/version_*")))
