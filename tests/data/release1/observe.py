"""What a user can see of dynlearn, through its public names and its command line alone.

make.py stores what these functions return under the release. tests/test_release.py calls them under
the present code. Those that run a command work in the current folder.
"""

import contextlib
import io
import shlex
from pathlib import Path

import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import dynlearn as dl
from dynlearn.cli import main

HERE = Path(__file__).parent
RUNS = ("plain", "adam", "ensemble", "imperfect", "own_classes", "tables")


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
