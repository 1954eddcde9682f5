"""What Lightning adds to an update, measured through the path that `dynlearn fit` takes."""

import contextlib
import io
import json
import statistics
import tempfile
import time
from pathlib import Path

from workloads import Dynlearn, Workload

from dynlearn.runs import Config, fit

_WARM_UP = 100  # updates, enough to compile the kernels of validation and alignment too
_UNWATCHED = ("--model.align_every", "0", "--model.validate_every", str(10**9))


def seconds_per_step(name: str, steps: int, rounds: int) -> dict[str, float]:
    """Means over `steps`, since logging is sparse; of those, the median over the `rounds`."""
    ways = {
        "plain loop": lambda: _plain(name, steps),
        "fit, default logging, no validation or alignment": lambda: _fit(name, steps, *_UNWATCHED),
        "fit, all defaults": lambda: _fit(name, steps),
    }
    samples = [{way: measure() for way, measure in ways.items()} for _ in range(rounds)]
    return {way: statistics.median(each[way] for each in samples) / steps for way in ways}


def _plain(name: str, steps: int) -> float:
    workload = Workload.load(name)
    contender = Dynlearn(workload)
    for step in range(_WARM_UP + steps):
        if step == _WARM_UP:
            start = time.perf_counter()
        contender.update(workload.trial(step))
    return time.perf_counter() - start


def _fit(name: str, steps: int, *options: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "seconds")
        watch = {
            "class_path": "stopwatch.Stopwatch",
            "init_args": {"path": str(path), "skip": _WARM_UP},
        }
        arguments = [
            *("--config", name, "--model.goal", "null", *options),
            *("--trainer.max_steps", str(_WARM_UP + steps), "--trainer.default_root_dir", folder),
            *("--trainer.callbacks", json.dumps([watch])),
        ]
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            fit(Config.parse(arguments))
        return float(path.read_text())
