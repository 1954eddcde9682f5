"""Does a rule survive as the network grows? Its alignment, and the runs that it needs.

A linear network of degree 6 imitates another on the same graph, under new inputs in every trial.
A tenth of the nodes are inputs, and another tenth are outputs.
"""

import argparse
import functools
import json
import sys
from pathlib import Path

import machine
import numpy as np
import torch
from learning_curves import Outcome, Row, at_best_rate, error_of, median, runs_cell, train
from matplotlib.figure import Figure

import dynlearn as dl
from dynlearn._files import write_json
from dynlearn.tasks import Imitation

SIZES, KINDS = (10, 30, 100, 300, 1000), ("directed", "reciprocal")
RULES = {
    "forward": (lambda: dl.ForwardSupervisor(keep_runs=False), "#a8a8a8"),
    "probe": (lambda: dl.ProbeSupervisor(horizon=4.8, taps=12, keep_runs=False), "#e69f00"),
    "perturbation": (dl.PerturbationSupervisor, "#cc79a7"),
    "gradient": (lambda: dl.GradientSupervisor(keep_runs=False), "#222222"),
}
RATES, WANTED, UPDATES = (0.003, 0.01), 0.2, 1500
SOLVER = dl.Solver("heun", 0.2, fused=True)


def problem(nodes: int, kind: str, seed: int) -> tuple[dl.System, Imitation]:
    """The graph is three random rings, with an edge each way between neighbours."""
    rings = (np.random.default_rng([seed, k]).permutation(nodes).tolist() for k in range(3))
    pairs = sorted(
        {(min(r[k - 1], r[k]), max(r[k - 1], r[k])) for r in rings for k in range(nodes)}
    )
    both = [*pairs, *(pair[::-1] for pair in pairs)]
    graph = dl.EdgeList(pairs, reciprocal=True) if kind == "reciprocal" else dl.EdgeList(both)
    system, teacher = (
        dl.Linear(nodes, graph, dl.FanIn(0.4), leak=1.0, seed=own) for own in (seed, seed + 10_000)
    )
    ends = [*range(nodes // 10)], [*range(nodes - nodes // 10, nodes)]
    task = Imitation(teacher, *ends, duration=12.8, dt=0.2, held_out=4, seed=seed)
    task.bind(system, None)
    return system, task


def outcome(nodes: int, kind: str, rule: str, updates: int, seed: int, lr: float) -> Outcome:
    system, task = problem(nodes, kind, seed)
    error = functools.partial(error_of, system, *task.trials("val").values(), SOLVER)
    return train(system, task.trial, RULES[rule][0](), SOLVER, lr, updates, error, WANTED, True)


def draw(rows: list[Row], path: Path) -> None:
    figure = Figure((10, 6), layout="constrained")
    grid = figure.subplots(2, 3, sharex=True, sharey="col")
    labels = {"alignment": "alignment", "hidden": "hidden edges' alignment"}
    labels["runs"] = f"runs to an error of {WANTED}"
    for kind, panels in zip(KINDS, grid, strict=True):
        for (key, label), axes in zip(labels.items(), panels, strict=True):
            for rule, (_, colour) in RULES.items():
                own = [row for row in rows if (row["kind"], row["rule"]) == (kind, rule)]
                points = [row["nodes"] for row in own], [median(row[key]) for row in own]
                axes.plot(*points, "--" if rule == "gradient" else ".-", color=colour, label=rule)
            axes.set(xscale="log", xlabel="nodes", ylabel=label, title=kind)
            axes.spines[["top", "right"]].set_visible(False)
        panels[-1].set_yscale("log")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.savefig(path, dpi=100)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", type=int, default=SIZES, help="10 nodes or more")
    parser.add_argument("--updates", type=int, default=UPDATES)
    parser.add_argument("--out", type=Path, default=Path("results/network_size"))
    options = parser.parse_args(arguments)
    if min(options.sizes) < 10:
        parser.error("A tenth of the nodes are inputs, so a network needs 10 or more.")
    torch.set_num_threads(1)
    file = options.out / "network_size.json"
    rows = json.loads(file.read_bytes()) if file.exists() else []  # so a stopped run goes on
    rows = [row for row in rows if row["updates"] == options.updates]
    for kind in KINDS:
        lines = []
        for nodes in options.sizes:
            cells = [f"{nodes:,}"]
            for rule in RULES:
                key = {"kind": kind, "nodes": nodes, "rule": rule, "updates": options.updates}
                if not (row := next((r for r in rows if key.items() <= r.items()), None)):
                    print(kind, nodes, rule, file=sys.stderr)
                    one = functools.partial(outcome, nodes, kind, rule, options.updates)
                    rows.append(row := key | at_best_rate(one, RATES))
                    write_json(file, rows)
                cosines = f"{median(row['alignment']):.2f}, {median(row['hidden']):.2f}; "
                cells.append(cosines * (rule != "gradient") + runs_cell(row))
            lines.append(cells)
        print(machine.table([kind, *RULES], lines))
    draw(rows, options.out / "network_size.png")
    print(f"Wrote network_size.json and network_size.png in {options.out}")


if __name__ == "__main__":
    main()
