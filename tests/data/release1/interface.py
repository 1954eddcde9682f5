"""The public interface, described in plain values that can be stored and compared."""

import dataclasses
import inspect
import re

import dynlearn as dl
from dynlearn.analysis.attractors import attractor_census


def default(value):
    """A dataclass is given field by field, so that it may gain one."""
    if dataclasses.is_dataclass(value):
        fields = (field.name for field in dataclasses.fields(value) if field.name[0] != "_")
        return {"class": type(value).__name__} | {f: default(getattr(value, f)) for f in fields}
    return repr(value)


def signature(function):
    """Each parameter's kind and default, and its place if it can be given by position."""
    found = {}
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        if not each.name.startswith("_"):
            found[each.name] = {"kind": each.kind.description}
            if each.kind <= each.VAR_POSITIONAL:
                found[each.name]["place"] = place
            if each.default is not each.empty:
                found[each.name]["default"] = default(each.default)
    return found


def required(parameters):
    variadic = {name for name, each in parameters.items() if "variadic" in each["kind"]}
    return {name for name, each in parameters.items() if "default" not in each} - variadic


def bases(kind):
    return [base.__name__ for base in kind.__mro__[1:]]


def abstract(kind):
    """What a subclass must write."""
    return sorted(getattr(kind, "__abstractmethods__", ()))


def fields(kind):
    """Those of a named tuple, which users may unpack."""
    return list(getattr(kind, "_fields", ()))


def samples():
    """An object of each class whose attributes the reference lists."""
    system, solver = dl.Linear(4, dl.Planar(2.0), seed=0), dl.Solver("euler", dt=0.5)
    trial = dl.Trial(1.0, [dl.Force(0, 1.0)], dl.Target(3, 1.0))
    contrast = dl.ForwardSupervisor()(system, trial, solver)
    trained = dl.load("saved/imperfect")
    census = attractor_census(system, contrast.free[:2, 0], 20.0, dl.Solver(dt=0.2))
    return {
        "System": system,
        "graph": system.graph,
        "Trial": trial,
        "Run": dl.simulate(system, trial, solver),
        "Contrast": contrast,
        "ContrastiveOptimizer": dl.ContrastiveOptimizer(system, 0.1),
        "Task": trained.task,
        "Features": dl.tasks.LogMel(),
        "TimeSeriesTables": dl.datasets.TimeSeriesTables("held_out.csv", ["drive"]),
        "AudioMNIST": dl.datasets.AudioMNIST("recordings"),
        "Trained": trained,
        "Learner": trained.learner,
        "Census": census,
        "Attractor": census.attractors[0],
    }


def flags(text):
    """The options that a command's help names, but for the config's dotted keys."""
    return sorted(set(re.findall(r"(?<![\w-])(--?[a-z][\w-]*)(?![\w-]|\.\w)", text)))
