"""What the commands for many runs share: which experiments, with which options and data."""

import argparse
import os
from pathlib import Path

from dynlearn.analysis.verdicts import Row, Verdict
from dynlearn.errors import InputError
from dynlearn.runs import experiments

_UNDOTTED = ("--model", "--data", "--trainer", "--checkpoint_seconds")  # options of fit


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--audio",
        default=os.environ.get("DYNLEARN_AUDIOMNIST"),
        help="the folder with AudioMNIST (default: $DYNLEARN_AUDIOMNIST, or datasets/AudioMNIST)",
    )
    parser.add_argument("--speaker", type=int, help="for tasks on one speaker (default: 12)")
    parser.add_argument("--download", action="store_true", help="fetch one speaker's recordings")


def split(arguments: list[str]) -> tuple[list[str], list[str]]:
    """A command's own arguments, and the options of fit with their values."""
    own: list[str] = []
    passed: list[str] = []
    words = iter(arguments)
    for word in words:
        key, equals, _ = word.partition("=")
        if key.startswith("--") and ("." in key or key in _UNDOTTED):
            passed += [word] if equals else [word, next(words, "--")]
            if passed[-1].startswith("--") and not equals:
                raise InputError(f"{word} has no value; give one after it.")
        else:
            own.append(word)
    return own, passed


def parted(overrides: list[str]) -> tuple[list[str], list[str]]:
    """The other options, and the supervisor's, such as its eta, which another would refuse."""
    common: list[str] = []
    own: list[str] = []
    part = common
    for word in overrides:
        if word.startswith("--"):
            part = own if word.startswith("--model.supervisor") else common
        part.append(word)
    return common, own


def expand(names: list[str], shipped: list[str]) -> list[str]:
    """Config names or absolute paths; "paper" stands for the paper's experiments."""
    chosen = [
        n for name in names or shipped for n in (experiments.PAPER if name == "paper" else [name])
    ]
    configs = {
        name
        if name in shipped and not Path(name).is_file()
        else str(experiments.resolve(name)): None
        for name in chosen
    }
    for config in configs:
        verdict(config, [])  # a bar that cannot be read is better found before the training
    titles = [experiments.describe(config).name for config in configs]
    if len(set(titles)) < len(titles):
        raise InputError("Two configs have the same name; set experiment.name in one of them.")
    return list(configs)


def needs_recordings(config: str) -> bool:
    data = experiments.read(experiments.resolve(config)).get("data")
    return isinstance(data, dict) and str(data.get("class_path")).endswith("AudioMNISTDataModule")


def audio_options(config: str, own: argparse.Namespace) -> list[str]:
    if not needs_recordings(config):
        return []
    data = experiments.read(experiments.resolve(config))["data"]
    options = ["--data.root", str(Path(own.audio).expanduser().absolute())] if own.audio else []
    if isinstance((data.get("init_args") or {}).get("speaker", 12), int):
        options += ["--data.speaker", str(own.speaker)] if own.speaker is not None else []
        options += ["--data.download", "true"] if own.download else []
    return options


def skipping(config: str, row: Row) -> str:
    """Why an experiment was skipped, and what to do about it."""
    remedy = "\n  Here: --audio DIR with --speaker N, or --download for one speaker's files."
    return f"{row['experiment']} was skipped. {row['reason']}" + remedy * needs_recordings(config)


def broken(config: str, rows: list[Row]) -> bool:
    """Whether the user has something to mend. Only recordings may be missing without fault."""
    faults = {"error"} if needs_recordings(config) else {"error", "skipped"}
    return any(row["status"] in faults for row in rows)


def verdict(config: str, rows: list[Row]) -> Verdict:
    about = experiments.describe(config)
    return Verdict(str(about.name), rows, about.bar, about.share, about.question, about.paper)
