"""The shipped experiments, and what a config says about itself."""

import dataclasses
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from dynlearn._files import PathLike
from dynlearn.errors import InputError, MissingDataError, require_choice

_PACKAGE = Path(__file__).parents[1]
_FOLDER = next(filter(Path.is_dir, (_PACKAGE / "experiments", _PACKAGE.parent / "experiments")))
_WITH_DATA = (".MNISTDataModule", "MNIST1DDataModule", "CascadedTanksDataModule")
_STREAMS = ("TrackingStream", "TableStream")
# The paper's order; any other file follows.
PAPER = (
    *("linear_amplitude", "linear_lag", "linear_lag_reciprocal", "linear_lag_two_way"),
    *("kuramoto_allostery", "kuramoto_sync", "kuramoto_sync_reciprocal", "lif_target", "lif_audio"),
    *("gate_not", "gate_and", "gate_or", "gate_xor", "ecology_fixation"),
)


@dataclass
class Experiment:
    """The section that says what a config is for. Training reads only the name.

    Args:
        name: Names the folder of its runs; by default the config file's name.
        question: What is asked of the system.
        paper: What the paper reports.
        bar: A condition on the test metrics that a run must meet to pass.
        share: The share of seeds that must pass. Without it, the median must meet the bar.
        supervisors: Options that go with `--supervisor NAME`, such as its learning rate.
        controls: Options for further runs, whose metrics join with this name as a prefix.
        long: It takes many minutes, so `reproduce` and `compare` run it only when it is named.
        folder: Where its own classes and data lie; by default beside the config file.
    """

    name: str | None = None
    question: str = ""
    paper: str = ""
    bar: str | None = None
    share: float | None = 0.8
    supervisors: dict[str, str] = field(default_factory=dict)
    controls: dict[str, str] = field(default_factory=dict)
    folder: str | None = None
    long: bool = False


def names() -> list[str]:
    """List the shipped experiments, with the paper's first."""
    found = sorted(path.stem for path in _FOLDER.glob("*.yaml"))
    return [name for name in PAPER if name in found] + [n for n in found if n not in PAPER]


def resolve(config: PathLike) -> Path:
    """Find a config file from its path, or from a shipped experiment's name."""
    path = Path(config).expanduser()
    if path.is_file():
        return path.absolute()
    if path.suffix or len(path.parts) > 1:
        raise MissingDataError(f"There is no config at {config}; give a path, or a shipped name.")
    require_choice("experiment", str(config), names())
    return _FOLDER / f"{config}.yaml"


class _UniqueKeyLoader(yaml.SafeLoader):
    """Refuses a key that comes twice. YAML would let the second one win without a word."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        keys = [key for key, _ in node.value if isinstance(key, yaml.ScalarNode)]
        seen = set()
        for key in keys:
            if key.value in seen:
                raise yaml.YAMLError(f"{key.value!r} comes again on line {key.start_mark.line + 1}")
            seen.add(key.value)
        return super().construct_mapping(node, deep)


def read(path: PathLike) -> dict[str, Any]:
    try:
        config = yaml.load(Path(path).read_bytes(), _UniqueKeyLoader)
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        problem = str(error)
        if mark := getattr(error, "problem_mark", None):
            problem = f"line {mark.line + 1}: {getattr(error, 'problem', '')}"
        raise InputError(f"{path} is not valid YAML ({problem}); fix it.") from error
    if not isinstance(config, dict):
        raise InputError(f"{path} is not a config; it needs the keys model and data.")
    return config


def describe(file: str) -> Experiment:
    """Read a config's `experiment` section, with its name and its folder filled in."""
    path = Path(file)
    section = read(path).get("experiment") or {}
    if not isinstance(section, dict):
        raise InputError(f"In {path}, experiment is not a section; give it keys, such as name.")
    for key in section:
        require_choice("key of experiment", key, [f.name for f in dataclasses.fields(Experiment)])
    name, folder = section.get("name") or path.stem, section.get("folder") or ""
    own = None if path.parent == _FOLDER else str(path.parent / str(folder))
    return Experiment(**{**section, "name": str(name), "folder": own})


def quick() -> list[str]:
    """List the shipped experiments that are not marked as long."""
    return [name for name in names() if not describe(str(resolve(name))).long]


def needs_recordings(file: str) -> bool:
    """Tell whether a config's task reads the spoken digits."""
    return _task_class(file).endswith("AudioMNISTDataModule")


def needs_data(file: str) -> bool:
    """Tell whether a config's task reads another public data set from a folder."""
    return _task_class(file).endswith(_WITH_DATA)


def is_stream(file: str) -> bool:
    """Tell whether a config's task is one of the shipped streams."""
    return _task_class(file).endswith(_STREAMS)


def _task_class(file: str) -> str:
    data = read(file).get("data")
    return str(data.get("class_path")) if isinstance(data, dict) else ""
