"""A trained network's answers and parameters, as files for other programs."""

import operator
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from dynlearn._files import PathLike, atomic_write, write_csv
from dynlearn.errors import InputError
from dynlearn.systems import System
from dynlearn.systems.constraints import effective_name
from dynlearn.training.trained import Trained


def predict(network: Trained, output: PathLike, inputs: Sequence[PathLike] = ()) -> dict[str, Any]:
    """Write a trained system's outputs over time to a CSV file, as `dynlearn predict` does.

    Args:
        network: What `dynlearn.load` returns.
        output: The file to write.
        inputs: Files that the task reads a trial from. By default its test trials are played.

    Returns:
        The task's decisions, such as a class, by the name of the file or trial.
    """
    path, files = Path(output), [Path(file) for file in inputs]
    if path.suffix == ".ckpt" or path.resolve() in map(Path.resolve, files):
        raise InputError(f"The predictions would take the place of {path}; name a new file.")
    task, outputs = network.task, network.task.outputs()
    trials = {str(file): task.read(file) for file in files} or task.trials("test")
    rows, decisions = [], {}
    for name, trial in trials.items():
        run = network.learner.runner(network.member, network.learner.scorer)[1](trial)
        decisions[name] = task.decisions(run)
        once = torch.cat([run.times.diff() > 0, torch.tensor([True])])
        times, states = run.times[once].tolist(), task.predictions(run)[once]
        for item in range(trial.batch):
            said = [column[item] for column in decisions[name].values()]
            values = states[:, item].tolist()
            rows += [[name, item, t, *x, *said] for t, x in zip(times, values, strict=True)]
    write_csv(path, ["trial", "item", "time", *outputs, *next(iter(decisions.values()), ())], rows)
    return decisions


def export(network: Trained, output: PathLike) -> None:
    """Write a trained system's parameters to a file, as `dynlearn export` does.

    Args:
        network: What `dynlearn.load` returns.
        output: A .npz file gets all the parameters. A .csv file gets the couplings, as edges.
    """
    system, path = network.system, Path(output)
    if path.suffix.lower() == ".npz":
        hidden = ("constraints.", "imperfections.", "share/")
        state = {n: w for n, w in system.state_dict().items() if not n.startswith(hidden)}
        for name in {*map(effective_name, state)} - state.keys():  # learned as a logarithm, say
            state[name] = operator.attrgetter(name)(system).detach()
        with atomic_write(path) as file:
            np.savez(file, **{name: value.cpu().numpy() for name, value in state.items()})
    elif path.suffix.lower() == ".csv":
        write_csv(path, ["parameter", "source", "target", "channel", "value"], _edges(system))
    else:
        raise InputError(f"Cannot export to {path.name}; name a .npz or a .csv file.")


def _edges(system: System) -> Iterator[list[Any]]:
    """Yield a row for each edge. A matrix of the user's own is read as [target, source]."""
    if not system.couplings():
        for name, w in system._plain_tunables().items():  # each entry, with no source or target
            entries = enumerate(w.detach().flatten().tolist())
            yield from ([name, "", "", k if w.ndim else "", value] for k, value in entries)
    for name in system.couplings():
        name = effective_name(name)
        values = operator.attrgetter(name)(system).detach()
        if hasattr(system, "graph"):
            source, target, place = system.graph.edges()
            values = values.reshape(torch.Size(system.graph.shape).numel(), -1)[place]
        else:
            constraint, present = system.constraints.get(name), torch.ones_like(values).bool()
            if constraint is not None and constraint.mask is not None:
                present = constraint.mask | (values != 0)
            target, source = present.reshape(*values.shape[:2], -1).any(-1).nonzero().T
            values = values[target, source].reshape(len(source), -1)
        for a, b, row in zip(source.tolist(), target.tolist(), values.tolist(), strict=True):
            yield from ([name, a, b, c if len(row) > 1 else "", v] for c, v in enumerate(row))
