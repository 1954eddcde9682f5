"""What a user can see of dynlearn, through its public names and its command line alone.

make.py stores what these functions return under the release. tests/test_release.py calls them under
the present code. Those that run a command work in the current folder.
"""

import contextlib
import csv
import io
import itertools
import json
import runpy
import shlex
import shutil
import wave
from pathlib import Path

import numpy as np
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import dynlearn as dl
from dynlearn.cli import main

HERE = Path(__file__).parent
RUNS = ("plain", "adam", "ensemble", "imperfect", "own_classes", "tables")
LOOPS = ("sgd", "adam", "ensemble")
SCRIPTS = ("own_cost", "own_device", "regulariser", "imperfections")
# Options that shorten the trials of a task.
SHORTER = {
    **dict.fromkeys(
        ("Tracking", "Amplitude", "Lag", "Allostery", "TruthTable"),
        "--data.duration 1.0 --data.settle 0.4",
    ),
    "Synchronisation": "--data.periods 2 --model.solver.dt 0.25",
    "Fixation": "--data.duration 20",  # the whole run is chaotic, so rounding would show
    "AudioMNISTDataModule": "--data.root recordings --data.train_repetitions 2",
}


def command(line):
    """What a command prints. It must succeed."""
    said = io.StringIO()
    with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
        try:
            status = main(shlex.split(line))
        except SystemExit as stop:
            status = stop.code
    assert not status, f"dynlearn {line}\n{said.getvalue()}"
    return said.getvalue()


def fit(options, root):
    """The folder of a new run, the only one under `root`."""
    command(f"fit {options} --trainer.default_root_dir {root}")
    (checkpoint,) = Path(root).glob("*/version_0/last.ckpt")
    return checkpoint.parent


def listed(tensors):
    return {name: tensor.tolist() for name, tensor in tensors.items()}


def tags(folder):
    """Each of a run's TensorBoard tags, with its kind."""
    found = EventAccumulator(str(folder)).Reload().Tags()
    return {tag: kind for kind in ("scalars", "histograms", "images") for tag in found[kind]}


def checkpoint(folder):
    """A checkpoint as torch alone reads it."""
    saved = torch.load(folder / "last.ckpt", weights_only=True)
    return {"global_step": saved["global_step"], "state_dict": listed(saved["state_dict"])}


def opened(folder, curves, member, trust):
    """One member, as `dynlearn.load` gives it."""
    trained = dl.load(folder, member, trust=trust)
    steps = trained.snapshot_steps()
    return {
        "state_dict": listed(trained.system.state_dict()),
        "scores": {split: trained.score(split) for split in ("val", "test")},
        "curves": {name: trained.curve(name) for name in curves},
        "snapshot_steps": steps,
        "snapshots": [listed(trained.snapshot(step).tunables()) for step in steps],
    }


def resumed(folder, curves, trust):
    """A run of six updates, after five more."""
    options = f"--ckpt_path {folder} --trainer.max_steps 11" + " --trust" * trust
    end = fit(options, f"resumed/{folder.name}")
    trained = dl.load(end, trust=trust)
    curves = {name: trained.curve(name) for name in curves}
    return {**checkpoint(end), "curves": curves, "tags": tags(end)}


def table(path):
    """A CSV file's columns, as numbers where they are."""

    def cell(text):
        with contextlib.suppress(ValueError):
            return float(text)
        return text

    with Path(path).open(newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    return {name: [cell(row[k]) for row in rows] for k, name in enumerate(header)}


def printed_config(path):
    return yaml.safe_load(command(f"fit --config {path} --print_config"))


def outputs():
    """The files that the commands write from a checkpoint."""
    shutil.copy("held_out.csv", "new.csv")
    command("test --ckpt_path saved/ensemble --output scores.json")
    command("predict --ckpt_path saved/tables --input new.csv --output predicted.csv")
    command("export --ckpt_path saved/ensemble --member 1 --output edges.csv")
    command("export --ckpt_path saved/adam --output arrays.npz")
    with np.load("arrays.npz") as arrays:
        return {
            "scores.json": json.loads(Path("scores.json").read_bytes()),
            "tags": tags("saved/ensemble"),
            "predicted.csv": table("predicted.csv"),
            "edges.csv": table("edges.csv"),
            "arrays.npz": listed(arrays),
        }


class Loop:
    """A user's own loop. `kind` is one of LOOPS."""

    def __init__(self, kind):
        self.system, lr = dl.Linear(4, seed=0), 0.05
        if kind == "ensemble":
            self.system = dl.Ensemble([dl.Linear(4, seed=seed) for seed in range(3)])
            lr = [0.05, 0.1, 0.2]
        inner = None if kind == "sgd" else torch.optim.Adam
        self.optimizer = dl.ContrastiveOptimizer(self.system, lr, inner)
        self.solver = dl.Solver("heun", dt=0.2, fused=kind != "ensemble")

    def train(self, steps):
        trial = dl.Trial(2.0, [dl.Force(0, dl.Sine(5.0))], dl.Target(3, dl.Sine(phase=-0.5)))
        for _ in range(steps):
            self.optimizer.zero_grad()
            self.optimizer.accumulate(dl.ForwardSupervisor()(self.system, trial, self.solver))
            self.optimizer.step()


def continued(kind):
    """A loop that was saved with torch.save, after four more steps."""
    loop, saved = Loop(kind), torch.load(f"saved/loops/{kind}.pt", weights_only=True)
    loop.system.load_state_dict(saved["system"])
    loop.optimizer.load_state_dict(saved["optimizer"])
    loop.train(4)
    return {
        "state_dict": listed(loop.system.state_dict()),
        "optimizer_keys": dict.fromkeys(loop.optimizer.state_dict()),
        "active": loop.optimizer.active.tolist(),
        "failed": [list(pair) for pair in loop.optimizer.failed.items()],
    }


def reproduced():
    """The rows of two experiments, of which one diverges."""
    command("reproduce plain.yaml diverging.yaml --seeds 0-1 --no-figures --workers 1 --out out")
    return json.loads(Path("out/results.json").read_bytes())


def write_recordings():
    """Three tones for each digit, as speaker 12's."""
    Path("recordings/data/12").mkdir(parents=True)
    t = np.arange(24000) / 48000
    for digit, repetition in itertools.product(range(10), range(3)):
        tone = np.sin(2 * np.pi * (190 + 170 * digit + 9 * repetition) * t) * np.sin(2 * np.pi * t)
        with wave.open(f"recordings/data/12/{digit}_12_{repetition}.wav", "wb") as file:
            file.setparams((1, 2, 48000, 0, "NONE", ""))
            file.writeframes((1000 * tone).astype("<i2").tobytes())


def configs():
    """The release's own configs."""
    found = (*HERE.glob("experiments/*.yaml"), *HERE.glob("examples/**/*.yaml"))
    return sorted(path.relative_to(HERE).as_posix() for path in found)


def copy_examples():
    for name in ("examples", "experiments"):
        shutil.copytree(HERE / name, name)


def swept(config):
    """The validation metrics of a config after two updates on short trials."""
    task = yaml.safe_load(Path(config).read_bytes())["data"]["class_path"].rpartition(".")[2]
    options = f"--trainer.max_steps 2 --model.align_every 0 {SHORTER.get(task, '')}"
    if Path(config).stem not in ("lif_audio", "tanks"):
        options += " --model.solver.fused false"  # compiling takes far longer than two updates
    if task == "AudioMNISTDataModule":
        write_recordings()
    command(f"sweep --config {config} --workers 1 --out swept {options}")
    return table("swept/table.csv")


def example(name):
    """What a script of the examples returns. The two long ones get fewer and shorter trials."""
    script = runpy.run_path(f"examples/{name}.py")
    function = script["study" if name == "imperfections" else "main"]
    function.__globals__.update(STEPS=20, PERIOD=0.4)
    if name == "imperfections":
        return listed(function({dl.Mismatch: [0.2]}, seeds=2, steps=3)[dl.Mismatch])
    return function()
