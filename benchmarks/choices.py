"""How far `dl.fit` gets with nothing but `steps`, on problems that played no part in its design.

The cost before and after training is not the one that `fit` prints: both are taken here, at a
quarter of the step that `fit` chose.
"""

import argparse
import dataclasses
import math
import time
import warnings

import machine
import torch
from unseen_problems import PROBLEMS, STEPS

import dynlearn as dl


def cost(system: dl.System, trained: dl.Trained) -> float:
    solver = trained.settings["solver"]
    finer = dataclasses.replace(solver, dt=solver.dt / 4)
    trials = trained.task.trials("test").values()
    return sum(float(dl.simulate(system, trial, finer).cost) for trial in trials)


def measure(name: str, seed: int) -> tuple[float, str, float]:
    """The factor by which the cost fell, the rule that was chosen, and the seconds it all took."""
    (system, data), began = PROBLEMS[name](seed), time.perf_counter()
    try:
        trained = dl.fit(system, data, steps=STEPS, progress=False)
        seconds = time.perf_counter() - began
        factor = cost(trained.snapshot(0), trained) / (cost(trained.system, trained) or math.ulp(0))
    except dl.DynlearnError as error:
        print(f"{name}, seed {seed}: {error}")
        return 0.0, "failed", time.perf_counter() - began
    rule = type(trained.settings["supervisor"]).__name__.removesuffix("Supervisor").lower()
    return factor, rule, seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of {list(PROBLEMS)}; default: all")
    parser.add_argument("--seeds", type=int, nargs="+", default=[7000, 7001, 7002])
    options = parser.parse_args()
    if unknown := set(options.names) - PROBLEMS.keys():
        parser.error(f"{unknown.pop()!r} is none of {list(PROBLEMS)}")
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "The update has opposed the gradient")
    found = {n: [measure(n, seed) for seed in options.seeds] for n in options.names or PROBLEMS}
    lines = [
        [name, *(f"{factor:.2g} ({rule})" for factor, rule, _ in runs), f"{runs[0][2]:.0f}"]
        for name, runs in found.items()
    ]
    by_seed = zip(*found.values(), strict=True)
    lines.append(["tenfold or more", *(str(sum(r[0] >= 10 for r in runs)) for runs in by_seed), ""])
    print(machine.table(["problem", *(f"seed {s}" for s in options.seeds), "seconds"], lines))


if __name__ == "__main__":
    main()
