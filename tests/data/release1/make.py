"""Writes the fixtures in this folder. They stand for what users of the first release have stored.

Run it with commit ab072b8 on the import path, and only to add a fixture:

    mkdir RELEASE && git archive ab072b8 | tar -x -C RELEASE
    PYTHONPATH=RELEASE python tests/data/release1/make.py

It refuses any other dynlearn. When a test of these fixtures fails, mend the code.
"""

import contextlib
import hashlib
import importlib
import json
import pkgutil
import re
import shutil
import sys
import tempfile
from pathlib import Path

import interface
import observe
import torch
from observe import HERE

import dynlearn as dl

RELEASE = Path(dl.__file__).parents[1]
SOURCE_DIGEST = "b878314123edf003"

MODULES = ("", ".tasks", ".datasets", ".training", ".analysis.attractors", ".analysis.theory")
# What the manual names besides those modules' exports.
FURTHER = "load cli.main datasets.tables.read_table datasets.tables.TimeSeriesTables"
# What docs/api.md says of each class. It gives no constructor for the results.
RESULTS = "Run Alignment Recording SpeakerInfo Trained Census Attractor Measurement Theory Device"
BASES = """System Topology Imperfection Signal Cost Regulariser Supervisor Task Features
    DynlearnError FileNotFoundError MemoryError ValueError ArithmeticError Warning
    Module Optimizer Dataset LightningDataModule LightningModule Callback"""
METHODS = {
    "System": "forward tunables constrain freeze populate couplings share",
    "Ensemble": "tunables __getitem__ __len__ __iter__",
    "Imperfection": "attach distort bias",
    "Trial": "replace",
    "Signal": "__call__",
    "Cost": "__call__ slope",
    "Regulariser": "__call__",
    "Run": "at",
    "Supervisor": "__call__ contrast",
    "ContrastiveOptimizer": "zero_grad accumulate clip step undo stop state_dict load_state_dict",
    "Device": "set_parameters run",
    "Features": "__call__ of_file",
    "Task": "trial trials score bind read outputs decisions random last_node",
    "AudioMNIST": "get_metadata speaker_info",
    "Learner": "score load_from_checkpoint",
    "Trained": "run score curve snapshot_steps snapshot",
    "Census": "shares",
}
ATTRIBUTES = {
    "System": "nodes order graph",
    "graph": "ends sum_in sum_out matvec edges positions",
    "Trial": "batch duration inputs target start regulariser",
    "Run": "times states cost failed",
    "Contrast": "update cost times free clamped failed",
    "ContrastiveOptimizer": "active failed param_groups",
    "Task": "seed nodes path_arguments",
    "Features": "highest",
    "TimeSeriesTables": "paths",
    "AudioMNIST": "recordings",
    "Trained": "system task learner",
    "Learner": "system failed",
    "Census": "attractors labels finals",
    "Attractor": "kind share mean period diverged times states",
}
COMMANDS = "fit validate test predict export check reproduce compare sweep"
# The trainer's other keys are Lightning's, and change with its version.
TRAINER = """max_steps default_root_dir log_every_n_steps accelerator devices num_sanity_val_steps
    enable_model_summary"""


def source_digest():
    files = sorted((RELEASE / "dynlearn").rglob("*.py"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()[:16]


def write(path, value):
    """As JSON, with each innermost list of numbers on one line."""
    text = json.dumps(value, indent=1, ensure_ascii=False)
    text = re.sub(r'\[[^][{}"]*\]', lambda found: json.dumps(json.loads(found[0])), text)
    (HERE / path).write_text(text + "\n", encoding="utf-8")


def relative(tree):
    """A run stores absolute paths. These become relative to the folder in which it ran."""
    if isinstance(tree, str):
        return tree.replace(f"{Path.cwd()}/", "").replace(str(Path.cwd()), ".")
    if isinstance(tree, dict):
        return type(tree)((relative(key), relative(value)) for key, value in tree.items())
    return type(tree)(map(relative, tree)) if isinstance(tree, list | tuple) else tree


def keep_checkpoint(source, target):
    """Byte for byte, unless it holds a path."""
    target.parent.mkdir(parents=True, exist_ok=True)
    if bytes(Path.cwd()) in source.read_bytes():
        torch.save(relative(torch.load(source, weights_only=True)), target)
    else:
        shutil.copy(source, target)


def make_run(name):
    made, kept = observe.fit(f"--config {name}.yaml", f"first/{name}"), HERE / "saved" / name
    keep_checkpoint(made / "last.ckpt", kept / "last.ckpt")
    (kept / "config.yaml").write_text(relative((made / "config.yaml").read_text()))
    saved = torch.load(made / "last.ckpt", weights_only=True)["dynlearn"]["history"]
    curves, trust = sorted(saved["curves"]), name == "own_classes"
    members = [observe.opened(made, curves, k, trust) for k in range(saved["members"])]
    folder = Path(shutil.copytree(kept, f"saved/{name}"))
    expected = {
        "trust": trust,
        "curves": curves,
        "first": {**observe.checkpoint(made), "tags": observe.tags(made)},
        "members": members,
        "resumed": observe.resumed(folder, curves, trust),
    }
    write(kept / "expected.json", expected)


def make_loop(kind):
    loop = observe.Loop(kind)
    loop.train(3)
    if kind == "ensemble":
        loop.optimizer.stop(1, "Stopped by hand")
    Path("saved/loops").mkdir(exist_ok=True)
    state = {"system": loop.system.state_dict(), "optimizer": loop.optimizer.state_dict()}
    torch.save(state, f"saved/loops/{kind}.pt")
    return observe.continued(kind)


def make_results():
    observe.reproduced()
    shutil.rmtree(HERE / "out", ignore_errors=True)
    for path in (*Path("out").rglob("*.json"), *Path("out/runs/plain").rglob("last.ckpt")):
        (HERE / path).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(path, HERE / path)


def describe_interface():
    modules = [importlib.import_module(f"dynlearn{name}") for name in MODULES]
    paths = [f"{module.__name__}.{name}" for module in modules for name in module.__all__]
    paths += [f"dynlearn.{name}" for name in FURTHER.split()]
    signatures, classes = {}, {}
    for path in paths:
        name, thing = path.rpartition(".")[2], pkgutil.resolve_name(path)
        is_error = isinstance(thing, type) and issubclass(thing, Exception)
        if isinstance(thing, type):
            classes[path] = {
                "bases": [base for base in interface.bases(thing) if base in BASES.split()],
                "abstract": interface.abstract(thing),
                "fields": interface.fields(thing),
            }
        if name not in RESULTS.split() and not is_error:
            signatures[path] = {} if name == "Imperfection" else interface.signature(thing)
        for method in METHODS.get(name, "").split():
            signatures[f"{path}.{method}"] = interface.signature(getattr(thing, method))
    flags = {name: interface.flags(observe.command(f"{name} --help")) for name in COMMANDS.split()}
    for name in ("fit", "check"):
        flags[name].remove("--output")  # their help names it, but as validate's and test's
    config = observe.printed_config("minimal.yaml")
    config["trainer"] = {key: config["trainer"][key] for key in TRAINER.split()}
    del config["experiment"]["folder"]  # a path
    return {
        "signatures": signatures,
        "classes": classes,
        "attributes": {name: text.split() for name, text in ATTRIBUTES.items()},
        "flags": flags,
        "config": config,
    }


@contextlib.contextmanager
def scratch():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(HERE / "own", ".", dirs_exist_ok=True)
        yield


def make_examples():
    for name in ("examples", "experiments"):
        unwanted = shutil.ignore_patterns("__pycache__", "runs")
        shutil.copytree(RELEASE / name, HERE / name, ignore=unwanted, dirs_exist_ok=True)
    found = {}
    for name in (*observe.configs(), *observe.SCRIPTS):
        with scratch():
            observe.copy_examples()
            found[name] = observe.example(name) if name in observe.SCRIPTS else observe.swept(name)
    write("examples.json", found)


def main():
    if source_digest() != SOURCE_DIGEST:
        sys.exit(f"The dynlearn in {RELEASE} is not that of commit ab072b8; see this file's head.")
    torch.set_num_threads(1)
    with scratch():
        for name in observe.RUNS:
            make_run(name)
        write("outputs.json", observe.outputs())
        write("loops.json", {kind: make_loop(kind) for kind in observe.LOOPS})
        shutil.copytree("saved/loops", HERE / "saved/loops", dirs_exist_ok=True)
        make_results()
        write("interface.json", describe_interface())
    make_examples()


if __name__ == "__main__":
    main()
