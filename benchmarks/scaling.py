"""How time and memory grow: with an ensemble, a network, a run's length, and threads.

Every peak of memory is a fresh process's. This one imports no torch, since a child's peak memory
starts from its parent's.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import machine
from machine import figure, table

_HERE = Path(__file__).resolve().parent
_SLOWER = 1.05  # times, beyond which a second thread does harm


def ensemble(options: argparse.Namespace) -> str:
    seconds = {}
    for size in (1, options.members):
        arguments = ["--ensemble.size", str(size), "--model.goal", "null"]
        _fit(*arguments, "--trainer.max_steps", "100")  # or compiling would flatter the ratio
        steps = ["--trainer.max_steps", str(options.steps)] if options.steps else []
        seconds[size] = _fit(*arguments, *steps)
    rows = [[str(size), *map(figure, pair)] for size, pair in seconds.items()]
    ratios = (many / one for many, one in zip(seconds[options.members], seconds[1], strict=True))
    rows.append(["ratio", *map(figure, ratios)])
    length = f"{options.steps:,}" if options.steps else "all its"
    return f"`dynlearn fit --config lif_target`, {length} updates, no goal.\n\n" + table(
        ["networks", "whole command (s)", "training alone (s)"], rows
    )


def large(options: argparse.Namespace) -> str:
    found = _probe("halving", nodes=options.nodes)
    costs = found["costs"]
    rows = [
        ["nodes", f"{options.nodes:,}"],
        ["directed edges", f"{found['edges']:,}"],
        ["building the graph and the system (s)", figure(found["build"])],
        ["updates", str(len(costs))],
        ["training, with compiling (s)", figure(found["training"])],
        ["last cost / first cost", figure(costs[-1] / costs[0])],
        ["cost halved", "yes" if costs[-1] <= costs[0] / 2 else "NO"],
        ["peak resident memory (MB)", figure(found["peak"] / 1e6)],
    ]
    return (
        "Planar Kuramoto oscillators learn to turn at frequency 1, from random phases, over one "
        "period: forward supervisor, Adam.\n\n" + table(["", "value"], rows)
    )


def growth(options: argparse.Namespace) -> str:
    middle = max(100, options.nodes // 10)
    sizes = [(middle // 10, 1), (middle, 1), (10 * middle, 1), (middle, 10)]
    found = {size: _probe("memory", nodes=size[0], periods=size[1]) for size in sizes}
    for size, seconds in zip(
        sizes, _probe("growth", sizes=sizes, rounds=21)["seconds"], strict=True
    ):
        found[size]["seconds"] = seconds
    rows = [
        [
            f"{nodes:,}",
            f"{each['edges']:,}",
            str(periods),
            figure(1e3 * each["seconds"]),
            figure(each["peak"] / 1e6),
        ]
        for (nodes, periods), each in found.items()
    ]
    changes = {
        f"the edges, from {sizes[0][0]:,} nodes": (sizes[0], sizes[1]),
        f"the edges, from {middle:,} nodes": (sizes[1], sizes[2]),
        "the duration": (sizes[1], sizes[3]),
    }
    ratios = [
        [label, *(figure(found[after][key] / found[before][key]) for key in ("seconds", "peak"))]
        for label, (before, after) in changes.items()
    ]
    header = ["Kuramoto nodes", "edges", "periods", "update (ms)", "peak memory (MB)"]
    return table(header, rows) + "\n" + table(["ten times", "time", "peak memory"], ratios)


def threads(options: argparse.Namespace) -> str:
    found = _probe("threads", names=options.workloads, members=options.members, rounds=25)
    rows = [
        [name, figure(1e3 * one), figure(1e3 * two), f"{one / two:.2f}"]
        for name, (one, two) in found.items()
    ]
    slower = [name for name, (one, two) in found.items() if two > _SLOWER * one]
    double, single = _probe("precision", rounds=25)["seconds"]
    return (
        "One update, with random stand-ins for data.\n\n"
        + table(["workload", "one thread (ms)", "two threads (ms)", "speed-up"], rows)
        + f"\nOver {_SLOWER - 1:.0%} slower on two threads: {', '.join(slower) or 'none'}.\n"
        f"On one thread, lif_digits takes {figure(1e3 * double)} ms in float64 and "
        f"{figure(1e3 * single)} ms in float32.\n"
    )


def startup(options: argparse.Namespace) -> str:
    commands = {
        '`python -c "import torch"`': ("-c", "import torch"),
        "`dynlearn --help`": ("-m", "dynlearn", "--help"),
    }
    # The least of three, in turns, since the first may have to read the libraries from the disk.
    turns = [{label: _run(*words)[1] for label, words in commands.items()} for _ in range(3)]
    rows = [[label, figure(min(turn[label] for turn in turns)), ""] for label in commands]
    with tempfile.TemporaryDirectory() as cache:
        for state in ("cold", "warm"):
            seconds = _fit("--trainer.max_steps", "1", DYNLEARN_CACHE=cache)
            rows.append([f"one update of lif_target, {state} kernel cache", *map(figure, seconds)])
    return table(["command", "whole command (s)", "first update (s)"], rows)


_PARTS = {part.__name__: part for part in (ensemble, large, growth, threads, startup)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(_PARTS)}")
    parser.add_argument("--members", type=machine.count, default=64, help="of the ensemble")
    parser.add_argument("--steps", type=machine.count, help="its updates; by default, the config's")
    parser.add_argument("--nodes", type=machine.count, default=100_000, help="of the large network")
    parser.add_argument(
        "--workloads", nargs="+", default=[], metavar="NAME", help="for threads; by default, all"
    )
    options = parser.parse_args()
    if unknown := [name for name in options.parts if name not in _PARTS]:
        parser.error(f"there is no part {unknown[0]}; choose from {', '.join(_PARTS)}")
    machine.limit_threads()
    for name in options.parts or _PARTS:
        print(f"## {name.capitalize()}\n\n{_PARTS[name](options)}", flush=True)
    print(machine.describe(("dynlearn", "torch", "lightning")))
    print("One thread, unless a row says two.")


def _fit(*arguments: str, **environment: str) -> tuple[float, float]:
    """Seconds for the whole command, and for its training loop."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "seconds")
        watch = {"class_path": "stopwatch.Stopwatch", "init_args": {"path": str(path)}}
        _, seconds = _run(
            *("-m", "dynlearn", "fit", "--config", "lif_target", *arguments),
            *("--trainer.default_root_dir", folder, "--trainer.callbacks", json.dumps([watch])),
            **environment,
        )
        return seconds, float(path.read_text())


def _probe(name: str, **arguments: Any) -> dict[str, Any]:
    return json.loads(_run(str(_HERE / "probes.py"), name, json.dumps(arguments))[0])


def _run(*arguments: str, **environment: str) -> tuple[str, float]:
    """What a fresh Python printed, and how long it took."""
    folders = os.pathsep.join(filter(None, [str(_HERE), os.environ.get("PYTHONPATH")]))
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, *arguments],
        env={**os.environ, "PYTHONPATH": folders, **environment},
        capture_output=True,
        text=True,
        check=False,
    )
    if done.returncode:
        sys.exit(f"python {' '.join(arguments)} failed:\n{done.stderr}")
    return done.stdout, time.perf_counter() - start


if __name__ == "__main__":
    main()
