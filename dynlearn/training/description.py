"""The description of a run: its settings as plain values, under the keys of a config.

A YAML config and a checkpoint are two spellings of it. An object appears as its `class_path` and
its `init_args`. An object that was built in Python, and that plain values could not build again,
appears as its `python_class`, with its simple arguments for the record.
"""

import dataclasses
import functools
import inspect
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import torch

import dynlearn
from dynlearn._limits import MAX_MEMBERS, require_at_most
from dynlearn.errors import require_positive
from dynlearn.solvers import Solver
from dynlearn.supervisors import named
from dynlearn.training.rebuilding import PYTHON_CLASS, Unsaved, unsaved_classes

Section = dict[str, Any]
# The imperfections keep these constructor arguments under other names.
_KEPT_AS = {"parameters": ("names",), "size": ("size", "measurement_noise", "dynamics_noise")}


@dataclass
class EnsembleSettings:
    """Train several networks at once: one for each combination of these.

    Args:
        size: That many seeds, from seed_everything on.
        seeds: Or these seeds.
        lr: Learning rates.
        eta: Values of the forward or the echo supervisor's eta.
    """

    size: int | None = None
    seeds: list[int] | None = None
    lr: list[float] | None = None
    eta: list[float] | None = None

    def members(self, first_seed: int) -> list[Section]:
        """List each member's `seed`, and its `lr` and `eta` if the ensemble varies those."""
        size = 1 if self.size is None else self.size
        require_positive("ensemble.size", size)
        axes = {"seed": self.seeds or range(first_seed, first_seed + size)}
        axes |= {name: values for name in ("lr", "eta") if (values := getattr(self, name))}
        count = math.prod(map(len, axes.values()))
        require_at_most("members", count, MAX_MEMBERS, "split them over a sweep")
        return [dict(zip(axes, each, strict=True)) for each in itertools.product(*axes.values())]


@dataclass
class Description:
    """The settings of one run: what is trained, on what, and how.

    Attributes:
        model: The Learner's arguments.
        data: The task.
        trainer: The Trainer's arguments that differ from dynlearn's defaults.
        ensemble: The values in which the members differ.
        lr_scheduler: A scheduler that steps after each epoch, as LightningCLI takes one.
        seed_everything: The seed.
        name: The experiment's name.
        bar: The condition that the test metrics must meet.
        folder: Where the user's own classes lie, if it names any.
    """

    model: Section
    data: Section | None = None
    trainer: Section = field(default_factory=dict)
    ensemble: EnsembleSettings = field(default_factory=EnsembleSettings)
    lr_scheduler: Section | None = None
    seed_everything: int = 0
    name: str | None = None
    bar: str | None = None
    folder: str | None = None

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """Read what `as_dict` wrote. Other keys are left out."""
        known = {f.name: values[f.name] for f in dataclasses.fields(cls) if f.name in values}
        known["ensemble"] = EnsembleSettings(**values.get("ensemble") or {})
        return cls(**known)

    @classmethod
    def from_objects(cls, settings: Mapping[str, Any], system: Any, task: Any, seed: int) -> Self:
        """Describe a Learner that was built in Python, from its arguments."""
        settings = dict(settings)
        for name, module in (("optimizer", torch.optim), ("scheduler", torch.optim.lr_scheduler)):
            settings |= _by_name_in_torch(settings, name, module)
        model = {"system": _outline(system)} | as_plain(settings)
        return cls(model, None if task is None else _outline(task), seed_everything=seed)

    def as_dict(self) -> Section:
        return dataclasses.asdict(self)

    @property
    def python_system(self) -> str | None:
        """The class of a system that was built in Python. It is None if a config builds it."""
        system = self.model.get("system")
        return system.get(PYTHON_CLASS) if isinstance(system, dict) else None

    @property
    def members(self) -> list[Section]:
        return self.ensemble.members(self.seed_everything)

    def of_member(self, index: int) -> Self:
        """Describe one member of the ensemble, as if it had trained alone."""
        member = {"seed": self.seed_everything} if self.python_system else self.members[index]
        model = self.model | ({"lr": member["lr"]} if "lr" in member else {})
        supervisor: Any = model.get("supervisor") or {"class_path": "dynlearn.ForwardSupervisor"}
        if isinstance(supervisor, str):
            supervisor = as_plain(named(supervisor))
        arguments = supervisor.get("init_args") or {}
        eta = member.get("eta", arguments.get("eta"))
        if isinstance(eta, list):
            eta = eta[index % len(eta)]
        if eta is not None:
            model["supervisor"] = supervisor | {"init_args": arguments | {"eta": eta}}
        return dataclasses.replace(
            self, model=model, ensemble=EnsembleSettings(), seed_everything=member["seed"]
        )


def as_plain(value: Any) -> Any:
    """Spell a setting as a config would, with only numbers, texts, lists and dicts."""
    if hasattr(value, "tolist"):  # a checkpoint that held one of NumPy's numbers would not open
        value = value.tolist()
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, list | tuple):
        return [as_plain(each) for each in value]
    if isinstance(value, Mapping):
        return {str(name): as_plain(each) for name, each in value.items()}
    name = type(value).__name__
    if name not in dynlearn.__all__ or getattr(dynlearn, name) is not type(value):
        return _outline(value)
    arguments = _kept_arguments(value)
    if any(n not in arguments and p.default is not None for n, p in _parameters(value).items()):
        return _outline(value)
    if isinstance(value, Solver):
        return as_plain(arguments)
    return {"class_path": f"dynlearn.{name}", "init_args": as_plain(arguments)}


def as_code(value: Any) -> str:
    """Spell a setting as one would type it in Python, without the arguments at their defaults."""
    plain = as_plain(value)
    if isinstance(value, Solver):
        arguments = plain
    elif isinstance(plain, dict) and "class_path" in plain:
        arguments = plain["init_args"]
    elif isinstance(plain, dict) and PYTHON_CLASS in plain:
        return f"{plain[PYTHON_CLASS]}(...)"
    else:
        return repr(value)
    defaults = {name: as_plain(each.default) for name, each in _parameters(value).items()}
    listed = [
        f"{name}={'...' if unsaved_classes(each) else repr(each)}"
        for name, each in arguments.items()
        if name in ("method", "dt") or (each != defaults[name] and name != "keep_runs")
    ]
    return f"dl.{type(value).__name__}({', '.join(listed)})"


def _by_name_in_torch(settings: Section, name: str, module: Any) -> Section:
    """Spell a class of torch's, or a partial of one, as its name and its arguments."""
    kind: Any = settings.get(name)
    arguments = settings.get(f"{name}_args") or {}
    if isinstance(kind, functools.partial) and not kind.args:
        arguments = kind.keywords | arguments
        kind = kind.func
    class_name = getattr(kind, "__name__", "")
    if not class_name or getattr(module, class_name, None) is not kind:
        return {}
    return {name: class_name, f"{name}_args": {k: v for k, v in arguments.items() if k != "lr"}}


def _outline(made: Any) -> Section:
    """Record the class name and the simple arguments of an object that cannot be rebuilt."""
    if isinstance(made, Unsaved):
        return {PYTHON_CLASS: made.name}
    simple = (bool, int, float, str)
    arguments = {name: v for name, v in _kept_arguments(made).items() if isinstance(v, simple)}
    name = getattr(made, "__name__", type(made).__name__).removeprefix("Parametrized")
    return {PYTHON_CLASS: name, "init_args": as_plain(arguments)}


def _parameters(made: Any) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(type(made)).parameters
    except ValueError:  # a built-in type has no signature
        return {}


def _kept_arguments(made: Any) -> Section:
    """Return the constructor arguments that an object keeps as attributes."""
    return {
        name: getattr(made, attribute)
        for name in _parameters(made)
        for attribute in _KEPT_AS.get(name, (name,))
        if hasattr(made, attribute)
    }
