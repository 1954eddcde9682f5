"""A request for a run: its config files, its options and its checkpoint."""

import json
import os
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from dynlearn._files import PathLike
from dynlearn.errors import InputError, require_choice
from dynlearn.runs import experiments
from dynlearn.runs.messages import Parser
from dynlearn.supervisors import NAMED

Setting = tuple[str, str | None]  # a dotted key and its value as text; a flag has none


@dataclass(init=False, unsafe_hash=True)
class Config:
    """A request for a run, as the command line would give it.

    The parts apply in the command line's order, and each overrides those before it: the
    checkpoint's config, the files, the supervisor, and the settings.

    Args:
        files: One or more config files, or experiments' names.
        settings: Values by dotted key, as in `{"model.lr": 0.1}`.
        supervisor: A supervisor's name or class path, as for `--supervisor`.
        checkpoint: A checkpoint to go on from.
        trust: Let the checkpoint name classes outside dynlearn.
    """

    files: tuple[str, ...]
    settings: tuple[Setting, ...]
    supervisor: str | None
    checkpoint: PathLike | None
    trust: bool

    def __init__(
        self,
        files: PathLike | Sequence[PathLike] = (),
        settings: Mapping[str, Any] | Sequence[Setting] = (),
        supervisor: str | None = None,
        checkpoint: PathLike | None = None,
        trust: bool = False,
    ) -> None:
        files = [files] if isinstance(files, str | os.PathLike) else files
        if isinstance(settings, Mapping):
            settings = [(key, _text(key, value)) for key, value in settings.items()]
        self.files = tuple(str(experiments.resolve(file)) for file in files)
        self.settings, self.supervisor = tuple(settings), supervisor
        self.checkpoint, self.trust = checkpoint, trust

    @classmethod
    def parse(cls, words: Sequence[str]) -> "Config":
        """Make a config from the options of `dynlearn fit`, given as a list of words."""
        parser = Parser(add_help=False)
        parser.add_argument("-c", "--config", action="append", default=[])
        parser.add_argument("--ckpt_path")
        parser.add_argument("--supervisor")
        parser.add_argument("--trust", action="store_true")
        own, rest = parser.parse_known_args(words)
        settings: list[Setting] = []
        for word in ("--help" if word == "-h" else word for word in rest):
            if word.startswith("--"):
                key, equals, value = word[2:].partition("=")
                settings.append((key, value if equals else None))
            elif settings and settings[-1][1] is None:
                settings[-1] = settings[-1][0], word
            else:
                parser.error(f"unrecognized argument: {word}")
        return cls(own.config, settings, own.supervisor, own.ckpt_path, own.trust)

    def updated(self, other: "Config | Mapping[str, Any]") -> "Config":
        """Return this config with another, or with some settings, laid over it."""
        other = other if isinstance(other, Config) else Config(settings=other)
        files, settings = self.files + other.files, self.settings + other.settings
        chosen = other.supervisor or self.supervisor, other.checkpoint or self.checkpoint
        return Config(files, settings, *chosen, self.trust or other.trust)

    @property
    def experiment(self) -> experiments.Experiment:
        """The `experiment` section of the first file."""
        if not self.files:
            raise InputError("This needs a config file, or an experiment's name; give one.")
        return experiments.describe(self.files[0])


def supervisor_settings(name: str, described: Sequence[experiments.Experiment] = ()) -> Config:
    """Return the settings that `--supervisor NAME` stands for, with the experiments' own for it.

    A name with a dot is a class path.
    """
    settings: dict[str, Any] = {"model.supervisor": name}
    if "." not in name:
        require_choice("supervisor", name, NAMED)
        kind, arguments = NAMED[name]
        settings = {"model.supervisor": f"dynlearn.{kind}"}
        settings |= {f"model.supervisor.{key}": value for key, value in arguments.items()}
    own = next((each.supervisors for each in reversed(described) if each.supervisors), {})
    fallback = {"centred": "forward", "random": "trace"}.get(name, name)
    try:
        more = shlex.split(str(own.get(name, own.get(fallback, ""))))
        return Config(settings=settings).updated(Config.parse(more))
    except (AttributeError, ValueError) as error:
        raise InputError("experiment.supervisors maps each name to options; fix it.") from error


def _text(key: str, value: Any) -> str:
    if isinstance(value, str | os.PathLike):
        return os.fspath(value)
    try:
        return json.dumps(value, default=lambda array: array.tolist())
    except AttributeError:
        raise InputError(f"{key} is an object; give it as class_path and init_args.") from None
