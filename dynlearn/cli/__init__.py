"""The `dynlearn` command: parsing and printing. What it does is in `dynlearn.runs`."""

import gc
import importlib
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from dynlearn.errors import DynlearnError, require_choice
from dynlearn.runs.experiments import names
from dynlearn.runs.messages import show_warning

# Each command's module and purpose. They are listed here so that --help need not import torch.
_COMMANDS = {
    "fit": ("lightning_cli", "Train a system, or an ensemble, from a config."),
    "validate": ("lightning_cli", "Score a checkpoint on the validation trials."),
    "test": ("lightning_cli", "Score a checkpoint on the held-out trials, on torchdiffeq."),
    "predict": ("lightning_cli", "Run a checkpoint on a table or a recording; write its outputs."),
    "export": ("inspecting", "Write a checkpoint's system as NPZ, a CSV table or a netlist."),
    "check": ("inspecting", "Check a set-up before a long run."),
    "reproduce": ("many_runs", "Run the experiments over seeds, and write a report."),
    "compare": ("many_runs", "Train one task under several supervisors."),
    "sweep": ("many_runs", "Run a grid of config values and seeds, here or on a Dask cluster."),
}
_USAGE = (
    "usage: dynlearn COMMAND [options]\n\nTrain physical dynamical systems with local rules.\n\n"
    "commands (each has its own --help):\n{}\n\nexperiments, for --config and reproduce:"
)


def main(arguments: Sequence[str] | None = None) -> int:
    command, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if command in ("-h", "--help"):
        commands = "\n".join(f"  {name:<10} {text}" for name, (_, text) in _COMMANDS.items())
        print(_USAGE.format(commands), *names(), sep="\n  ")
        return 0
    with warnings.catch_warnings():
        warnings.showwarning = show_warning
        try:
            require_choice("command", command, _COMMANDS)
            home = _COMMANDS[command][0]
            module = _imported(f"dynlearn.cli.{home}")
            if home == "lightning_cli":
                return module.DynlearnCLI(command, rest).status
            return getattr(module, command)(rest)
        except (DynlearnError, OSError) as error:
            print(f"dynlearn: {' '.join(str(error).split())}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            print("dynlearn: interrupted.", file=sys.stderr)
            return 130


def _imported(name: str) -> Any:
    """Import without garbage collection, which would search torch's million objects in vain."""
    if name in sys.modules or not gc.isenabled():
        return importlib.import_module(name)
    gc.disable()
    try:
        return importlib.import_module(name)
    finally:
        gc.freeze()
        gc.enable()
