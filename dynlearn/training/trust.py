"""A checkpoint's config may come from anyone, so it is checked before anything is built.

The parser imports a class not only from a `class_path`, but from any text where a class is
expected. So text is let through only where the signature asks for text, and if that could also be
a class, only as a single word.
"""

import contextlib
import dataclasses
import importlib
import re
import types
import typing
from collections.abc import Collection, Iterator
from typing import Any

from torch.optim import lr_scheduler

import dynlearn
from dynlearn import tasks
from dynlearn.errors import InputError

_NUMBER = r"[-+]?[\d.]+([eE][-+]?\d+)?"
_PLAIN = (str, int, float, bool, types.NoneType)
_SCHEDULERS = [f"torch.optim.lr_scheduler.{name}" for name in lr_scheduler.__all__]
_SCHEDULERS += ["lightning.pytorch.cli.ReduceLROnPlateau"]
_OF_OPTIMISATION = ("optimizer", "scheduler")  # their text is a name, or a class path
# The trainer's settings that are text and never a class, or are a class only when they have a dot.
_WORDS = ("strategy", "accelerator", "devices", "max_time", "val_check_interval")


def require_safe(config: dict[str, Any], learner_class: type, allowed: Collection[str]) -> None:
    """Refuse a config that names code outside dynlearn, but for the class paths in `allowed`."""
    for key, value in config.items():
        if key == "model":
            _arguments(value, argument_types(learner_class), allowed)
        elif key == "trainer":
            for name, setting in value.items():
                word = name in _WORDS and re.fullmatch(r"[\w:,-]+", str(setting))
                require_safe_value(setting, str if word else object, allowed)
        elif key == "lr_scheduler" and value is not None:
            require_safe_value(value, object, {*allowed, *_SCHEDULERS})
        else:
            require_safe_value(value, object, allowed)


def texts(tree: Any) -> Iterator[str]:
    """Yield every text among the values of nested lists and dicts."""
    if isinstance(tree, str):
        yield tree
    elif isinstance(tree, dict | list):
        for item in tree.values() if isinstance(tree, dict) else tree:
            yield from texts(item)


def outsiders(tree: Any) -> list[str]:
    """List the class paths in a config that lie outside dynlearn."""
    if isinstance(tree, list):
        return [path for item in tree for path in outsiders(item)]
    if not isinstance(tree, dict):
        return []
    paths = [str(tree["class_path"])] if "class_path" in tree else []
    paths += [path for key in _OF_OPTIMISATION if isinstance(path := tree.get(key), str)]
    own = [p for p in paths if "." in p and not p.startswith("dynlearn.") and p not in _SCHEDULERS]
    return own + outsiders(list(tree.values()))


def require_safe_value(value: Any, hint: Any, allowed: Collection[str] = ()) -> None:
    """Refuse a value that could name code where an argument of this type is expected."""
    leaves = list(_leaves(hint))
    if all(leaf in _PLAIN for leaf in leaves):
        if "class_path" in str(value):
            _refuse(value)
        return
    if isinstance(value, list):
        for item in value:
            require_safe_value(item, hint, allowed)
    elif isinstance(value, dict) and "class_path" in value:
        if value.keys() - {"class_path", "init_args"}:
            _refuse(value["class_path"])
        kind = _class(value["class_path"], allowed)
        _arguments(value.get("init_args") or {}, argument_types(kind), allowed)
    elif isinstance(value, dict):
        fields = [argument_types(leaf) for leaf in leaves if dataclasses.is_dataclass(leaf)]
        known = {name: kind for hints in fields for name, kind in hints.items()}
        for name, item in value.items():
            require_safe_value(item, known.get(name, object), allowed)
    elif isinstance(value, str):
        harmless = re.fullmatch(_NUMBER + r"|\w+" * (str in leaves), value)
        if not harmless and not ("." in value and value in allowed):
            _refuse(value)


def _arguments(arguments: Any, hints: dict[str, Any], allowed: Collection[str]) -> None:
    if not isinstance(arguments, dict):
        _refuse(arguments)
    for name, value in arguments.items():
        require_safe_value(value, hints.get(name, object), allowed)


def _class(path: Any, allowed: Collection[str]) -> type:
    ours = re.fullmatch(r"dynlearn(\.[a-z]\w*)*\.\w+", str(path))
    if not ours and (not isinstance(path, str) or path not in allowed or "." not in path):
        _refuse(path)
    module, _, name = path.rpartition(".")
    try:
        kind = getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"The checkpoint names {path}, which cannot be found; install it."
        ) from error
    if not isinstance(kind, type) or (ours and not _is_public(kind) and path not in allowed):
        _refuse(path)
    return kind


def _is_public(kind: type) -> bool:
    """Tell whether configs are made of this class. Our others may parse, fetch or load files."""
    name = kind.__name__
    return any(name in each.__all__ and getattr(each, name) is kind for each in (dynlearn, tasks))


def argument_types(kind: Any) -> dict[str, Any]:
    """Return the types of the arguments that a class and its bases take."""
    hints: dict[str, Any] = {}
    for base in reversed(kind.__mro__):
        with contextlib.suppress(NameError, TypeError):  # then no text is let through
            hints |= typing.get_type_hints(
                base if dataclasses.is_dataclass(base) else base.__init__
            )
    return hints


def _leaves(hint: Any) -> Iterator[Any]:
    """Yield the types of which a union or a container is made."""
    if typing.get_origin(hint) is typing.Literal:
        yield str
    elif typing.get_origin(hint) is type or isinstance(hint, list):  # type[...] or Callable[[...]]
        yield object
    elif arguments := typing.get_args(hint):
        for argument in arguments:
            yield from _leaves(argument)
    else:
        yield hint


def _refuse(what: Any) -> typing.NoReturn:
    raise InputError(
        f"The checkpoint names {str(what)[:80]!r}, which may be code outside dynlearn. If you "
        "trust the file, pass --trust (in Python, trust=True), or name the class in a --config."
    )
