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
import numpy as np
import torch
import unseen_problems
from machine import figure
from unseen_problems import STEPS, Problem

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


def classifier(seed: int) -> Problem:
    """The manual's rising and falling signals. Its cost stays high when it makes no mistakes."""
    random = np.random.default_rng(seed)
    labels = random.integers(2, size=240)
    signals = (2 * labels[:, None] - 1) * np.linspace(-1, 1, 10) + random.normal(0, 0.5, (240, 10))
    task = dl.tasks.Classification(x=signals[..., None], y=labels, seed=seed)
    return dl.Layered([1, 6, 2], seed=seed), task


PROBLEMS = {**unseen_problems.PROBLEMS, "classifier": classifier}


def on_a_ring(nodes: int) -> float:
    """The seconds for one update with a given rule and rate, where paths are as long as can be."""
    edges = [(k, (k + 1) % nodes) for k in range(nodes)]
    system, fit = dl.Kuramoto(nodes, dl.EdgeList(edges, reciprocal=True), seed=0), dl.fit
    trial = dl.Trial(5.0, [dl.Force(0, dl.Sine())], dl.Target(3, dl.Sine(0.1)))
    began = time.perf_counter()
    fit(system, trial, steps=1, supervisor="forward", lr=0.1, progress=False)
    return time.perf_counter() - began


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
    rule = trained.settings["supervisor"]  # made anew, without what it has come to remember
    return Fit(factor, seconds, trained.settings | {"supervisor": type(rule)(**rule._arguments())})


def afresh(function: Callable[..., Any], *arguments: Any, **named: Any) -> Any:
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
    if not options.names:
        seconds = [afresh(on_a_ring, 10_000) for _ in range(2)][1]  # the first fills the cache
        print(f"One update on a ring of 10,000 nodes, with its rule and rate: {seconds:.1f} s")


if __name__ == "__main__":
    main()
