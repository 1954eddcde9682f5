"""What a stored run gives when it is opened and resumed, through public names and commands only.

Each folder beside this file holds files that the commit of its name wrote. In `expected.json` is
what these functions returned under that commit. They work in the current folder.
"""

import contextlib
import io
import json
import shlex
from pathlib import Path

import torch
from lightning.pytorch import Trainer

import dynlearn as dl
from dynlearn.cli import main
from dynlearn.tasks import Lag
from dynlearn.training import Learner

RESUMED_STEPS = 11  # a stored run has made six updates


def command(line):
    """Run a command, which must succeed."""
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
        status = main(shlex.split(line))
    assert not status, f"dynlearn {line}\n{printed.getvalue()}"


def fit(options, root):
    """Train, and return the folder of the new run, which is the only one under `root`."""
    command(f"fit {options} --trainer.default_root_dir {root}")
    (checkpoint,) = Path(root).glob("*/version_0/last.ckpt")
    return checkpoint.parent


def listed(tensors):
    return {name: tensor.tolist() for name, tensor in tensors.items()}


def checkpoint(folder):
    """The step and the tensors of a checkpoint, as torch alone reads them."""
    saved = torch.load(Path(folder, "last.ckpt"), weights_only=True)
    return {"global_step": saved["global_step"], "state_dict": listed(saved["state_dict"])}


def described(trained, curves):
    """The tensors, scores, curves and snapshots of a `Trained`."""
    steps = trained.snapshot_steps()
    return {
        "state_dict": listed(trained.system.state_dict()),
        "scores": {split: trained.score(split) for split in ("val", "test")},
        "curves": {name: trained.curve(name) for name in curves},
        "snapshot_steps": steps,
        "snapshots": [listed(trained.snapshot(step).tunables()) for step in steps],
    }


def resumed(folder, curves, trust):
    """The tensors and curves of a stored run after `dynlearn fit` has gone on with it."""
    options = f"--ckpt_path {folder} --trainer.max_steps {RESUMED_STEPS}" + " --trust" * trust
    end = fit(options, f"resumed/{folder}")
    trained = dl.load(end, trust=trust)
    return {**checkpoint(end), "curves": {name: trained.curve(name) for name in curves}}


def trial():
    """The trial of the runs that were made from Python."""
    return dl.Trial(2.0, [dl.Force(0, dl.Sine(5.0))], dl.Target(3, dl.Sine(phase=-0.5)))


def saved_from_python(path):
    """What a file of `Trained.save` holds, and what five more updates with its settings give."""
    trained = dl.load(path, system=dl.Linear(4, seed=1))
    opened = {**described(trained, ["train/cost"]), "steps": trained.steps}
    further = dl.fit(trained.system, trial(), steps=5, progress=False, **trained.settings)
    return {"opened": opened, "further": listed(further.system.state_dict())}


def continued_loop(kind):
    """A user's own loop that was saved with `torch.save`, after four more steps."""
    system, lr = dl.Linear(4, seed=0), 0.05
    if kind == "ensemble":
        system, lr = dl.Ensemble([dl.Linear(4, seed=seed) for seed in range(3)]), [0.05, 0.1, 0.2]
    optimizer = dl.ContrastiveOptimizer(system, lr, None if kind == "sgd" else torch.optim.Adam)
    solver = dl.Solver("heun", dt=0.2, fused=kind != "ensemble")
    saved = torch.load(f"loops/{kind}.pt", weights_only=True)
    system.load_state_dict(saved["system"])
    optimizer.load_state_dict(saved["optimizer"])
    for _ in range(4):
        optimizer.zero_grad()
        optimizer.accumulate(dl.ForwardSupervisor()(system, trial(), solver))
        optimizer.step()
    return {
        "state_dict": listed(system.state_dict()),
        "active": optimizer.active.tolist(),
        "failed": [list(pair) for pair in optimizer.failed.items()],
    }


def own_trainer(steps):
    """A user's own Trainer, with the Learner and the task of `own_trainer/last.ckpt`."""
    solver = dl.Solver("heun", dt=0.1, fused=True)
    schedule = {"scheduler": "ExponentialLR", "scheduler_args": {"gamma": 0.9}}
    learner = Learner(dl.Linear(4, seed=0), None, solver, lr=0.02, optimizer="Adam", **schedule)
    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    trainer = Trainer(accelerator="cpu", max_steps=steps, **dict.fromkeys(quiet, False))
    return trainer, learner, Lag(lag=0.5, force=5.0, duration=2.0, seed=0)


def resumed_by_own_trainer():
    """The step and the tensors after `Trainer.fit` has gone on from `own_trainer/last.ckpt`."""
    trainer, learner, task = own_trainer(RESUMED_STEPS)
    trainer.fit(learner, task, ckpt_path="own_trainer/last.ckpt")
    return {"global_step": trainer.global_step, "state_dict": listed(learner.state_dict())}


def store_own_trainer():
    """Add the checkpoint of a user's own Trainer, made under the release."""
    trainer, learner, task = own_trainer(6)
    trainer.fit(learner, task)
    trainer.save_checkpoint("own_trainer/last.ckpt")
    write_expected("own_trainer/expected.json", {"resumed": resumed_by_own_trainer()})


def write_expected(path, values):
    """Write JSON with one line for each entry."""
    lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in values.items())
    Path(path).write_text("{\n" + ",\n".join(lines) + "\n}\n")


def relative(tree):
    """A run stores absolute paths. Make them relative to the folder in which it ran."""
    if isinstance(tree, str):
        return tree.replace(f"{Path.cwd()}/", "").replace(str(Path.cwd()), ".")
    if isinstance(tree, dict):
        return type(tree)((relative(key), relative(value)) for key, value in tree.items())
    return type(tree)(map(relative, tree)) if isinstance(tree, list | tuple) else tree


def store(config, name, curves, members=1):
    """Add a stored run: train `config` under the release, and keep its files in a new folder."""
    made, kept = fit(f"--config {config}", f"first/{name}"), Path(name)
    kept.mkdir()
    torch.save(relative(torch.load(made / "last.ckpt", weights_only=True)), kept / "last.ckpt")
    (kept / "config.yaml").write_text(relative((made / "config.yaml").read_text()))
    expected = {
        "trust": False,
        "curves": curves,
        "first": checkpoint(made),
        "members": [described(dl.load(made, member), curves) for member in range(members)],
        "resumed": resumed(name, curves, trust=False),
    }
    write_expected(kept / "expected.json", expected)
