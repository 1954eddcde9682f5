"""predict and export: a checkpoint's answers and parameters, as files for other programs."""

import argparse
import itertools
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from dynlearn._files import atomic_write, write_csv
from dynlearn.errors import InputError
from dynlearn.runs.loading import trained
from dynlearn.runs.messages import Parser
from dynlearn.runs.session import Session
from dynlearn.systems import System
from dynlearn.training.trained import Trained


def predict(arguments: Sequence[str]) -> None:
    parser = _parser("predict", "Run a checkpoint, and write its outputs over time as CSV.")
    parser.add_argument(
        "--input", type=Path, nargs="+", help="tables or recordings; by default the test trials"
    )
    parser.add_argument("--output", type=Path, help="by default a new predictions.csv here")
    own, network = _open(parser, arguments)
    sources = [path.resolve() for path in own.input or ()]
    if own.output and (own.output.resolve() in sources or own.output.suffix == ".ckpt"):
        raise InputError(f"The predictions would take the place of {own.output}; name a new file.")
    task, outputs = network.task, network.task.outputs()
    trials = (
        {str(path): task.read(path) for path in own.input} if own.input else task.trials("test")
    )
    rows: list[list[Any]] = []
    decisions: dict[str, list[Any]] = {}
    for name, trial in trials.items():
        run = network.learner.runner(network.member, network.learner.scorer)[1](trial)
        decisions = task.decisions(run)
        once = torch.cat([run.times.diff() > 0, torch.tensor([True])])
        times, states = run.times[once].tolist(), run.states[once][..., list(outputs.values())]
        for item in range(trial.batch):
            said = [column[item] for column in decisions.values()]
            values = states[:, item].tolist()
            rows += [[name, item, t, *x, *said] for t, x in zip(times, values, strict=True)]
        if own.input and decisions:
            print(
                f"{name}: " + ", ".join(f"{key} {column[0]}" for key, column in decisions.items())
            )
    path = own.output or _unused("predictions", ".csv")
    write_csv(path, ["trial", "item", "time", *outputs, *decisions], rows)
    print(f"Wrote {path}")


def export(arguments: Sequence[str]) -> None:
    parser = _parser("export", "Write the parameters to .npz, or the couplings to .csv as edges.")
    parser.add_argument("--output", type=Path, required=True, help="a .npz or .csv file")
    own, network = _open(parser, arguments)
    system, suffix = network.system, own.output.suffix.lower()
    if suffix == ".npz":
        hidden = ("constraints.", "imperfections.", "share/")
        arrays = {n: w.numpy() for n, w in system.state_dict().items() if not n.startswith(hidden)}
        with atomic_write(own.output) as file:
            np.savez(file, **arrays)
    elif suffix == ".csv":
        write_csv(own.output, ["parameter", "source", "target", "channel", "value"], _edges(system))
    else:
        raise InputError(f"Cannot export to {own.output.name}; name a .npz or a .csv file.")
    print(f"Wrote {own.output}")


def _edges(system: System) -> Iterator[list[Any]]:
    """A matrix of the user's own is read as [target, source], like ours."""
    if not system.couplings():
        raise InputError("This system has no couplings on edges; export it to .npz.")
    for name in system.couplings():
        values = system._tensor(name).detach()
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


def _parser(command: str, description: str) -> argparse.ArgumentParser:
    parser = Parser(
        f"dynlearn {command}",
        usage="%(prog)s --ckpt_path FILE [options]",
        description=description,
        epilog="It also takes --trust, --config, and every option of dynlearn fit.",
    )
    parser.add_argument("--member", type=int, default=0, help="which member of an ensemble")
    return parser


def _open(parser: argparse.ArgumentParser, arguments: Sequence[str]) -> tuple[Any, Trained]:
    own, rest = parser.parse_known_args(arguments)
    network = trained(Session(parser.prog.split()[-1], rest), own.member)
    if reason := network.learner.failed.get(own.member):
        warnings.warn(f"Member {own.member} stopped early. {reason}.", stacklevel=2)
    return own, network


def _unused(stem: str, suffix: str) -> Path:
    paths = (Path(f"{stem}{f'_{k}' if k else ''}{suffix}") for k in itertools.count())
    return next(path for path in paths if not path.exists())
