"""The options that reproduce, compare and sweep share."""

import argparse
import os
from collections.abc import Sequence
from pathlib import Path

from dynlearn._limits import MAX_MEMBERS, require_at_most
from dynlearn.errors import InputError
from dynlearn.runs import experiments
from dynlearn.runs.config import Config, supervisor_settings
from dynlearn.runs.messages import Parser

# The options of fit that have no dot in their name.
_UNDOTTED = (
    "--model",
    "--data",
    "--trainer",
    "--optimizer",
    "--lr_scheduler",
    "--checkpoint_seconds",
)


def make_parser(command: str, description: str, seeds: str, out: str) -> Parser:
    parser = Parser(f"dynlearn {command}", description=description)
    parser.epilog = (
        "Options of fit, such as --trainer.max_steps 100, apply to every run. Runs that are "
        "finished with the same settings are not run again."
    )
    add = parser.add_argument
    add("--seeds", default=seeds, help=f"such as 0,1,2 or 0-49 (default: {seeds})")
    add("--out", type=Path, default=Path(out), help=f"default: {out}")
    add("--workers", type=int, help="processes; by default one a core, and 1 works in this one")
    add("--rerun", action="store_true", help="train again what was finished already")
    if command != "sweep":
        audio = os.environ.get("DYNLEARN_AUDIOMNIST")
        add("--audio", default=audio, help="default: $DYNLEARN_AUDIOMNIST, or datasets/AudioMNIST")
        add("--data-root", type=Path, help="the folder of other data sets (default: datasets)")
        add("--speaker", type=int, help="for tasks on one speaker (default: 12)")
        add(
            "--download",
            action="store_true",
            help="get data that is missing; of the recordings, one speaker's",
        )
    return parser


def parse(parser: Parser, arguments: Sequence[str]) -> tuple[argparse.Namespace, Config]:
    """Return a command's own options, and as a `Config` those that it passes on to fit."""
    mine, passed, words = [], [], iter(arguments)
    for word in words:
        key, equals, _ = word.partition("=")
        if key.startswith("--") and ("." in key or key in _UNDOTTED):
            passed += [word] if equals else [word, next(words, "--")]
            if passed[-1].startswith("--") and not equals:
                raise InputError(f"{word} has no value; give one after it.")
        else:
            mine.append(word)
    own = parser.parse_intermixed_args(mine)
    own.seeds = parse_seeds(own.seeds)
    if supervisor := getattr(own, "supervisor", None):
        supervisor_settings(supervisor)  # a wrong name is better found before the training
    return own, Config.parse(passed).updated(Config(supervisor=supervisor))


def parse_seeds(text: str) -> tuple[int, ...]:
    seeds: list[int] = []
    for part in text.split(","):
        first, _, last = (piece.strip() for piece in part.partition("-"))
        if not first.isdigit() or not (last or first).isdigit() or int(last or first) < int(first):
            raise InputError(f"Cannot read the seeds {text!r}; write them like 0,1,2 or 0-49.")
        require_at_most("seeds", int(last or first) - int(first), MAX_MEMBERS, "ask for fewer")
        seeds += range(int(first), int(last or first) + 1)
    return tuple(dict.fromkeys(seeds))


def parse_axis(text: str) -> tuple[str, list[str]]:
    """Split KEY=A,B into the key and its values. Commas within brackets belong to a value."""
    key, _, rest = text.partition("=")
    values, depth = [""], 0
    for character in rest:
        depth += (character in "[{") - (character in "]}")
        if character == "," and depth == 0:
            values.append("")
        else:
            values[-1] += character
    if not key or not all(value.strip() for value in values):
        raise InputError(f"Cannot read --grid {text}; write it like model.lr=0.01,0.1.")
    return key.strip().removeprefix("--"), list(dict.fromkeys(value.strip() for value in values))


def configs(names: list[str], own: argparse.Namespace, common: Config) -> list[Config]:
    """Make one config for each named experiment, with its data. "paper" names the paper's."""
    chosen = [n for name in names for n in (experiments.PAPER if name == "paper" else [name])]
    files = dict.fromkeys(Config(chosen).files)
    return [Config(file, _data_settings(file, own)).updated(common) for file in files]


def _data_settings(file: str, own: argparse.Namespace) -> dict[str, object]:
    """Turn `--audio`, `--data-root`, `--speaker` and `--download` into one config's settings."""
    if experiments.needs_data(file):
        found = {"data.root": own.data_root.expanduser().absolute()} if own.data_root else {}
        return {**found, "data.download": True} if own.download else {**found}
    if not experiments.needs_recordings(file):
        return {}
    settings = {"data.root": Path(own.audio).expanduser().absolute() if own.audio else None}
    if isinstance((experiments.read(file)["data"].get("init_args") or {}).get("speaker", 12), int):
        settings |= {"data.speaker": own.speaker, "data.download": own.download or None}
    return {key: value for key, value in settings.items() if value is not None}
