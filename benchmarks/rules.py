"""Which rule works where: each one's final error as a problem gets harder in one way.

Every rule takes Adam's steps, falling to zero over the second half. Its rate is the best of five
on two seeds of their own. The errors are those of five other seeds, on a finer step.
"""

import argparse
import dataclasses
import json
import math
import statistics
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import machine
import torch
from matplotlib.figure import Figure
from rule_problems import Problem, layers, resonance, sheet

import dynlearn as dl
from dynlearn._files import write_json
from dynlearn.learning.scores import relative_error

RULES = ("forward", "echo", "probe", "trace", "relay", "perturbation", "gradient")
RATES = (0.001, 0.003, 0.01, 0.03, 0.1)
TUNING, SEEDS = (100, 101), (7000, 7001, 7002, 7003, 7004)
AXES: dict[str, tuple[Sequence[float], Callable[[float], Problem]]] = {
    "depth": (range(1, 9), layers),
    "quality factor": ((0.5, 1, 2, 5, 10, 20), resonance),
    "non-reciprocity": ((0, 0.1, 0.2, 0.4), sheet),
    "drive amplitude": ((0.03, 0.15, 0.3, 0.6), lambda amplitude: sheet(0.0, amplitude)),
    "updates": ((40, 150, 600, 2400, 9600), lambda n: dataclasses.replace(sheet(), updates=int(n))),
}
_MOST_UPDATES = 600  # but for perturbation, which is the baseline
_COLOURS = ("#a8a8a8", "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#222222")
Row = dict[str, Any]


def supervisor(rule: str, problem: Problem) -> dl.Supervisor:
    horizon, taps = problem.relay["horizon"], problem.relay["taps"]
    return {
        "forward": lambda: dl.ForwardSupervisor(keep_runs=False),
        "echo": lambda: dl.EchoSupervisor(keep_runs=False),
        "probe": lambda: dl.ProbeSupervisor(None, horizon, min(taps, 40), keep_runs=False),
        "trace": lambda: dl.TraceSupervisor(keep_runs=False),
        "relay": lambda: dl.RelaySupervisor(**problem.relay),
        "perturbation": dl.PerturbationSupervisor,
        "gradient": lambda: dl.GradientSupervisor(keep_runs=False),
    }[rule]()


def errors(problem: Problem, rule: str, members: Sequence[tuple[int, float]]) -> list[float]:
    """After training, for each seed and rate. A run that diverged has an infinite one."""
    systems, trials = zip(*[problem.make(seed) for seed, _ in members], strict=True)
    ensemble, teacher, rates = (
        dl.Ensemble(systems),
        supervisor(rule, problem),
        [r for _, r in members],
    )
    optimizer = dl.ContrastiveOptimizer(ensemble, rates, torch.optim.Adam)
    together = dl.trial.Trials(trials)
    for step in range(problem.updates):
        optimizer.param_groups[0]["lr"] = max(rates) * min(1, 2 - 2 * step / problem.updates)
        optimizer.zero_grad()
        optimizer.accumulate(teacher(ensemble, together, problem.solver))
        optimizer.step()
    finer, found = dl.Solver("rk4", problem.solver.dt / 2, fused=True), []
    for k, (system, trial) in enumerate(zip(ensemble, trials, strict=True)):
        try:
            error = relative_error([(trial, dl.simulate(system, trial, finer))])
        except dl.DivergenceError:
            error = math.inf
        found.append(math.inf if k in optimizer.failed else error)
    return found


def measure(problem: Problem, rule: str) -> Row:
    tried = errors(problem, rule, [(seed, rate) for rate in RATES for seed in TUNING])
    products = [math.prod(tried[k : k + len(TUNING)]) for k in range(0, len(tried), len(TUNING))]
    rate = RATES[products.index(min(products))]
    runs = None if rule == "gradient" else supervisor(rule, problem).runs  # it is no local rule
    return {
        "lr": rate,
        "runs": runs and runs * problem.updates,
        "errors": errors(problem, rule, [(seed, rate) for seed in SEEDS]),
    }


def draw(rows: Sequence[Row], path: Path) -> None:
    """Medians as lines, and the range of the seeds as bands."""
    figure = Figure((10, 6.4), layout="constrained")
    *panels, spare = figure.subplots(2, 3).flat
    for axes, axis in zip(panels, AXES, strict=True):
        place = "runs" if axis == "updates" else "value"
        for rule, colour in zip(RULES, _COLOURS, strict=True):
            own = [
                r for r in rows if (r["axis"], r["rule"]) == (axis, rule) and r[place] is not None
            ]
            x = [row[place] for row in own]
            seeds = [[min(max(error, 1e-3), 2) for error in _errors(row)] for row in own]
            style = "--" if rule == "gradient" else ".-"
            axes.plot(x, [*map(statistics.median, seeds)], style, color=colour, label=rule)
            axes.fill_between(
                x, [*map(min, seeds)], [*map(max, seeds)], color=colour, alpha=0.12, lw=0
            )
        axes.set(xlabel="hardware runs" if axis == "updates" else axis, ylabel="final error")
        axes.set(yscale="log", ylim=(8e-4, 2.4))
        if axis in ("quality factor", "updates") and any(row["axis"] == axis for row in rows):
            axes.set_xscale("log")
        axes.spines[["top", "right"]].set_visible(False)
    spare.set_axis_off()
    spare.legend(*panels[0].get_legend_handles_labels(), loc="center", frameon=False)
    figure.savefig(path, dpi=100)


def _errors(row: Row) -> list[float]:
    return [math.inf if error is None else error for error in row["errors"]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("axes", nargs="*", help=f"some of {list(AXES)}; default: all")
    parser.add_argument("--out", type=Path, default=Path("results/rules"))
    options = parser.parse_args()
    if unknown := set(options.axes) - AXES.keys():
        parser.error(f"{unknown.pop()!r} is none of {list(AXES)}")
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "The system is far from reciprocal")
    file = options.out / "rules.json"
    rows = json.loads(file.read_bytes()) if file.exists() else []  # so a stopped run goes on
    for axis in options.axes or AXES:
        values, family = AXES[axis]
        for value, rule in ((value, rule) for value in values for rule in RULES):
            key, problem = {"axis": axis, "value": value, "rule": rule}, family(value)
            wanted = problem.updates <= _MOST_UPDATES or rule == "perturbation"
            if wanted and not any(key.items() <= row.items() for row in rows):
                print(f"{axis} {value}: {rule}", file=sys.stderr)
                rows.append(key | measure(problem, rule))
                write_json(file, rows)
        medians = {
            (row["value"], row["rule"]): f"{statistics.median(_errors(row)):.2g}"
            for row in rows
            if row["axis"] == axis
        }
        lines = [[f"{v:g}", *(medians.get((v, rule), "") for rule in RULES)] for v in values]
        print(machine.table([axis, *RULES], lines))
    draw(rows, options.out / "rules.png")
    print(f"Wrote rules.json and rules.png in {options.out}")


if __name__ == "__main__":
    main()
