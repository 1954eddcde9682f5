"""How far `dl.fit` gets with nothing but `steps`, and how long its own choices take.

The cost before and after training is not the one that `fit` prints: both are taken here, at a
quarter of the step that `fit` chose. Each time is that of the call alone, in a fresh process, with
the kernels on disk. The stated run is given the settings that `fit` has chosen.
"""

import argparse
import dataclasses
import math
import multiprocessing
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import machine
import torch
from machine import figure
from unseen_problems import PROBLEMS, STEPS

import dynlearn as dl


class Fit(NamedTuple):
    """The factor by which the cost fell, the seconds that it took, and what was chosen."""

    factor: float
    seconds: float
    settings: dict[str, Any]

    @property
    def rule(self) -> str:
        name = type(self.settings["supervisor"]).__name__ if self.settings else "failed"
        return name.removesuffix("Supervisor").lower()


def cost(system: dl.System, trained: dl.Trained) -> float:
    solver = trained.settings["solver"]
    finer = dataclasses.replace(solver, dt=solver.dt / 4)
    trials = trained.task.trials("test").values()
    return sum(float(dl.simulate(system, trial, finer).cost) for trial in trials)


def measure(name: str, seed: int, **settings: Any) -> Fit:
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "The update has opposed the gradient")
    (system, data), fit, began = PROBLEMS[name](seed), dl.fit, time.perf_counter()
    try:
        trained = fit(system, data, steps=STEPS, progress=False, **settings)
        seconds = time.perf_counter() - began
        factor = cost(trained.snapshot(0), trained) / (cost(trained.system, trained) or math.ulp(0))
    except dl.DynlearnError as error:
        print(f"{name}, seed {seed}: {error}")
        return Fit(0.0, time.perf_counter() - began, {})
    return Fit(factor, seconds, trained.settings)


def afresh(function: Callable[..., Fit], *arguments: Any, **named: Any) -> Fit:
    """Call it in a new process, which has traced nothing yet."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *arguments, **named).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of {list(PROBLEMS)}; default: all")
    parser.add_argument("--seeds", type=int, nargs="+", default=[7000, 7001, 7002])
    options = parser.parse_args()
    if unknown := set(options.names) - PROBLEMS.keys():
        parser.error(f"{unknown.pop()!r} is none of {list(PROBLEMS)}")
    machine.limit_threads()
    lines, first = [], options.seeds[0]
    for name in options.names or PROBLEMS:
        runs = [measure(name, seed) for seed in options.seeds]  # which fills the cache
        chosen = afresh(measure, name, first)
        stated = afresh(measure, name, first, **chosen.settings).seconds
        allowed = max(2 * stated, stated + 3)
        cells = (f"{run.factor:.2g} ({run.rule})" for run in runs)
        lines.append([name, *cells, *map(figure, (chosen.seconds, stated, allowed))])
    times = f"seed {first}: choosing (s)", "stated (s)", "twice that, or 3 s more"
    print(machine.table(["problem", *(f"seed {seed}" for seed in options.seeds), *times], lines))


if __name__ == "__main__":
    main()
