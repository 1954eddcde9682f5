"""A trained network's answers and parameters, as files for other programs."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dynlearn._files import PathLike, write_csv
from dynlearn.errors import InputError
from dynlearn.export import Exported, write
from dynlearn.systems import System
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
    task, run = network.task, network.learner.runner(network.member, network.learner.scorer)[1]
    outputs, rows, decisions = [*task.outputs()], [], {}
    for name, source in ({str(file): file for file in files} or task.trials("test")).items():
        frame = task.tabulate(run, source)
        firsts = frame[~frame.index.get_level_values(0).duplicated()]
        decisions[name] = firsts.iloc[:, len(outputs) :].to_dict("list")
        rows += [[name, *index, *values] for index, *values in frame.itertuples(name=None)]
    write_csv(path, ["trial", "item", "time", *frame.columns], rows)
    return decisions


def export(network: Trained | System, output: PathLike, **options: Any) -> Exported:
    """Write a system to a file, as `Trained.export` and `dynlearn export` do.

    Args:
        network: What `dynlearn.fit` or `dynlearn.load` returns, or a system.
        output: A .npz, .csv or .cir file.
        **options: The other arguments of `Trained.export`.
    """
    if isinstance(network, System):
        return write(network, output, **options)
    return network.export(output, **options)
