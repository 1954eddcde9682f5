"""What the benchmarks of runs share: a plain training loop, and a rate chosen on another seed."""

import math
import statistics
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch

import dynlearn as dl
from dynlearn.learning.scores import relative_error

TUNING, SEEDS = 100, (7000, 7001, 7002)
Row = dict[str, Any]


class Outcome(NamedTuple):
    """`runs` to the wanted error, or infinity; the last `error`; and the mean cosines."""

    runs: float
    error: float
    alignment: float = math.nan
    hidden: float = math.nan


def error_of(system: dl.System, trial: dl.Trial, solver: dl.Solver) -> float:
    """The relative error, by another scheme than the one that trains, on half its step."""
    try:
        run = dl.simulate(system, trial, dl.Solver("rk4", solver.dt / 2, fused=True))
    except dl.DivergenceError:
        return math.inf
    return relative_error([(trial, run)])


def train(
    system: dl.System,
    trial: Callable[[int], dl.Trial],
    rule: dl.Supervisor,
    solver: dl.Solver,
    lr: float,
    updates: int,
    error: Callable[[], float],
    wanted: float = 0.0,
    aligns: bool = False,
) -> Outcome:
    """Train with Adam until `error()` is below `wanted`; without that, on a falling rate."""
    optimizer, cosines = dl.ContrastiveOptimizer(system, lr, torch.optim.Adam), []
    groups, gradient = dl.edge_groups(system, trial(0)), dl.GradientSupervisor(keep_runs=False)
    runs, due = math.inf, 1
    try:
        for step in range(updates):
            contrast = rule(system, trial(step), solver)
            if aligns and step % 5 == 0:
                descent = gradient(system, trial(step), solver).update
                cosines.append(dl.alignment(system, contrast.update, descent, groups))
            optimizer.param_groups[0]["lr"] = lr if wanted else lr * (1 - step / updates)
            optimizer.zero_grad()
            optimizer.accumulate(contrast)
            optimizer.step()
            if wanted and step + 1 >= due:
                due = math.ceil(1.1 * (step + 1))
                if error() < wanted:
                    runs = (step + 1) * rule.runs * trial(0).batch
                    break
        last = error()
    except dl.DivergenceError:
        last = math.inf
    means = (
        statistics.fmean(each[group].cosine for each in cosines)
        for group in ("all", "weight/hidden")
        if cosines and group in cosines[0]
    )
    return Outcome(runs, last, *means)


def at_best_rate(outcome: Callable[[int, float], Outcome], rates: Sequence[float]) -> Row:
    """Choose among the rates on one seed, and report the others. JSON has None for infinity."""
    rate = min(rates, key=lambda rate: outcome(TUNING, rate)[:2])
    found = [outcome(seed, rate) for seed in SEEDS]
    return {"lr": rate} | {
        name: [value if math.isfinite(value) else None for value in values]
        for name, values in zip(Outcome._fields, zip(*found, strict=True), strict=True)
    }


def median(values: Sequence[float | None]) -> float:
    return statistics.median(math.inf if value is None else value for value in values)


def runs_cell(row: Row) -> str:
    """The median runs; or, if most seeds never got there, the error that they were left with."""
    runs = median(row["runs"])
    return f"{runs:,.0f}" if math.isfinite(runs) else f"({median(row['error']):.2g})"
