"""Rebuilds a Learner's arguments from the `model` section of a checkpoint's description.

Only dynlearn's own classes are built, so nothing that a checkpoint names is imported.
"""

import argparse
from collections.abc import Collection, Mapping
from typing import Any, NoReturn

from jsonargparse import ArgumentParser

from dynlearn.costs import Regulariser
from dynlearn.errors import InputError
from dynlearn.learning.supervisor import Supervisor
from dynlearn.training import trust

PYTHON_CLASS = "python_class"
# These arguments of a Learner make its system, or change it.
OF_THE_SYSTEM = {"system", "imperfections", "in_situ", "dtype"}
OF_THE_SYSTEM |= {"learn_start", "learn_gains", "readout", "logarithms"}
_OBJECTS = ("system", "supervisor", "solver", "scorer", "regulariser", "imperfections")


class Unsaved:
    """Stands for an object of the user's own, of which a checkpoint has only the name.

    A system can be scored without it, but not trained.
    """

    def __init__(self, argument: str, name: str) -> None:
        self.argument, self.name = argument, name

    def refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(f"The code of {self.name} was not saved; give that {self.argument} again.")

    __call__ = refuse


class UnsavedSupervisor(Unsaved, Supervisor):
    contrast = continued = Unsaved.refuse


class UnsavedDevice(Unsaved):
    """Stands for the device that played a run's trials, lest its model be scored in its place."""

    can_hold = True

    def refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(
            f"The code of {self.name} was not saved, and that device played the trials; give the "
            "device again, or use the model, as in trained.score(system=trained.system)."
        )

    set_parameters = run = refuse


class UnsavedRegulariser(Unsaved, Regulariser):
    pass


_STAND_INS = {
    "supervisor": UnsavedSupervisor,
    "regulariser": UnsavedRegulariser,
    "optimizer": Unsaved,
    "scheduler": Unsaved,
}


def rebuilt_arguments(
    learner_class: type, model: Mapping[str, Any], stated: Mapping[str, Any]
) -> dict[str, Any]:
    """Build the arguments of `learner_class` that `model` describes. The `stated` ones win."""
    # The parser also finds the arguments that a subclass passes on as **kwargs.
    taken = ArgumentParser().add_class_arguments(learner_class, fail_untyped=False)
    names = {key.partition(".")[0] for key in taken} - stated.keys()
    names -= {f"{name}_args" for name in stated}  # those were another optimizer's or scheduler's
    hints = trust.argument_types(learner_class)
    saved = {name: value for name, value in model.items() if name in names and value is not None}
    return {name: _rebuilt(name, value, hints) for name, value in saved.items()} | dict(stated)


def with_unsaved(checkpoint: Mapping[str, Any], stated: Mapping[str, Any]) -> dict[str, Any]:
    """Add to the `stated` arguments what an early checkpoint lacks, lest a default stand for it."""
    saved = checkpoint["dynlearn"]
    known = {*saved["config"]["model"], *stated}
    if "solver" not in known:
        raise InputError("This checkpoint does not hold its solver; pass solver=... too.")
    unsaved = UnsavedSupervisor("supervisor", saved.get("supervisor_class", "its supervisor"))
    return {**stated} if "supervisor" in known else {**stated, "supervisor": unsaved}


def unsaved_classes(tree: Any) -> list[str]:
    """List the classes of the objects in a description that were built in Python."""
    if isinstance(tree, dict):
        return [tree[PYTHON_CLASS]] if PYTHON_CLASS in tree else unsaved_classes([*tree.values()])
    if isinstance(tree, list):
        return [name for item in tree for name in unsaved_classes(item)]
    return []


def _rebuilt(name: str, value: Any, hints: Mapping[str, Any]) -> Any:
    if code := unsaved_classes(value) or trust.outsiders({name: value}):
        is_supervisor = name == "supervisor" and isinstance(value, dict)
        arguments = value.get("init_args") if is_supervisor else None
        if not isinstance(arguments, dict) or not arguments.get("device"):
            return _stand_in(name, code)
        made = _rebuilt(name, value | {"init_args": arguments | {"device": None}}, hints)
        made.device = UnsavedDevice(name, ", ".join(map(str, code)))
        return made
    if name not in _OBJECTS:
        return value
    trust.require_safe_value(value, hints[name])
    parser = ArgumentParser(exit_on_error=False)
    parser.add_argument(f"--{name}", type=hints[name])
    try:
        return parser.instantiate(parser.parse_object({name: value}))[name]
    except (argparse.ArgumentError, TypeError, ValueError) as error:
        raise InputError(f"The checkpoint's {name} cannot be built; pass {name}=...") from error


def _stand_in(argument: str, classes: Collection[str]) -> Unsaved | None:
    named = ", ".join(map(str, classes))
    if argument == "scorer":
        return None  # the solver's default one serves
    if argument not in _STAND_INS:
        raise InputError(
            f"This checkpoint does not hold the code of {named}; pass {argument}=... too."
        )
    return _STAND_INS[argument](argument, named)
