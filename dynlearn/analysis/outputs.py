"""A trained network's answers and parameters, as files for other programs."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from dynlearn._files import PathLike, atomic_write, write_csv
from dynlearn.compiler.tracing.edges import placements
from dynlearn.errors import InputError
from dynlearn.learning.exported import Entry, entries, set_value
from dynlearn.systems import System
from dynlearn.systems.constraints import effective_name
from dynlearn.systems.state import Layout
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


def export(network: Trained | System, output: PathLike) -> None:
    """Write a trained system's parameters to a file, as `dynlearn export` does.

    Args:
        network: What `dynlearn.fit` or `dynlearn.load` returns, or a system.
        output: A .npz file gets every parameter and buffer. A .csv file gets a row for each edge
            and for each of the nodes' own values. Both have the values that `Quantised` rounds to.
    """
    system = network if isinstance(network, System) else network.system
    path = Path(output).expanduser()
    if path.suffix.lower() == ".npz":
        hidden = ("constraints.", "imperfections.", "share/")
        stored = [name for name in system.state_dict() if not name.startswith(hidden)]
        names = [*stored, *map(effective_name, stored)]  # learned as a logarithm, say
        arrays: Any = {name: set_value(system, name).cpu().numpy() for name in names}
        with atomic_write(path) as file:
            np.savez(file, **arrays)
    elif path.suffix.lower() == ".csv":
        write_csv(path, [*Entry._fields, "source_name", "target_name"], _rows(system))
    else:
        raise InputError(f"Cannot export to {path.name}; name a .npz or a .csv file.")


def _rows(system: System) -> Iterator[list[Any]]:
    names: dict[Any, str] = dict(enumerate(map(str, Layout.of(system).node_names)))
    for entry in entries(system, placements(system)):
        yield [*entry, names.get(entry.source), names.get(entry.target)]
