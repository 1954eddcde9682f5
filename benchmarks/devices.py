"""Hardware without a good model: what a model in the loop saves, and what limits the probe.

`runs` counts the runs of a mismatched NumPy device until its error is 0.1. `nonlinear` gives the
error of each rule after 600 updates on networks whose response depends on their state.
"""

import argparse
import functools
import sys
from pathlib import Path
from typing import Any

import machine
import numpy as np
import torch
from learning_curves import Outcome, Row, at_best_rate, error_of, median, runs_cell, train
from torch import Tensor

import dynlearn as dl
from dynlearn._files import write_json
from dynlearn.learning.scores import relative_error
from dynlearn.tasks import Imitation

SOLVER = dl.Solver("heun", 0.1, fused=True)
ON_DEVICE = {
    "perturbation": (dl.PerturbationSupervisor, None),
    "probe": (dl.ProbeSupervisor, None),
    "gradient": (dl.GradientSupervisor, None),
    "gradient, probes on the outputs alone": (dl.GradientSupervisor, "outputs"),
}
SIMULATED = {
    "gradient": dl.GradientSupervisor,
    "probe, nonlinear": functools.partial(dl.ProbeSupervisor, nonlinear=True),
    "probe": dl.ProbeSupervisor,
    "probe, hebbian": functools.partial(dl.ProbeSupervisor, learning="hebbian"),
    "perturbation": dl.PerturbationSupervisor,
    "forward": dl.ForwardSupervisor,
}


class Recurrent(dl.System):
    """dx/dt = W tanh(x) - x"""

    def __init__(self, nodes: int, topology: Any, seed: int) -> None:
        super().__init__(nodes)
        weight = {"weight": dl.FanIn(0.8)}
        self.populate(topology, on_edges=weight, on_nodes={}, tunable=["weight"], seed=seed)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        return self.graph.matvec(self.weight, torch.tanh(x)) - x


class Bench:
    """The same with 20% mismatch on each coupling and leak, stray couplings and read noise."""

    can_hold = False

    def __init__(self, nodes: int, seed: int, probes: list[int] | None) -> None:
        self.probes, self.noise, self._random = probes, 0.002, np.random.default_rng(seed)
        self._gains, self._leaks = (self._random.normal(1, 0.2, s) for s in ((nodes,) * 2, nodes))
        self._stray = self._random.normal(0, 0.05 / nodes**0.5, (nodes, nodes))

    def set_parameters(self, parameters: dict[str, np.ndarray]) -> None:
        self._weight = self._gains * parameters["weight"] + self._stray

    def run(self, times: np.ndarray, start: np.ndarray, forces: Any, holds: Any) -> np.ndarray:
        drive, states = np.zeros((len(times), len(start))), [start]
        for node, series in forces.items():
            drive[:, node] = series
        for h, now, later in zip(np.diff(times), drive, drive[1:], strict=False):
            x = states[-1]
            slope = self._weight @ np.tanh(x) - self._leaks * x + now
            y = x + h * slope
            states.append(x + h / 2 * (slope + self._weight @ np.tanh(y) - self._leaks * y + later))
        return np.array(states) + self._random.normal(0, self.noise, drive.shape)


def on_device(nodes: int, rule: str, updates: int, seed: int, lr: float) -> Outcome:
    """One trial, whose target is a teacher's run. The error is read on a twin without noise."""
    system, outputs = Recurrent(nodes, None, seed), [nodes - 2, nodes - 1]
    task = Imitation(Recurrent(nodes, None, seed + 10_000), [0, 1], outputs, 12.8, seed=seed)
    (kind, probes), trial = ON_DEVICE[rule], task.trial(0)
    device, twin = Bench(nodes, seed, probes and outputs), Bench(nodes, seed, None)
    twin.noise = 0.0

    def error() -> float:
        run = dl.measure(twin, system, trial, dl.Solver(dt=SOLVER.dt / 2))
        return relative_error([(trial, run)])

    return train(system, lambda _: trial, kind(device=device), SOLVER, lr, updates, error, 0.1)


def simulated(network: str, rule: str, updates: int, seed: int, lr: float) -> Outcome:
    if network == "three layers of 12":
        make: Any = lambda own: dl.Layered([3, 12, 12, 12, 3], tunable=["weight"], seed=own)  # noqa: E731
    else:
        nodes, random = int(network.split()[0]), np.random.default_rng(seed)
        sources = (random.choice(np.delete(np.arange(nodes), a), 6, False) for a in range(nodes))
        graph = dl.EdgeList([(int(b), a) for a, each in enumerate(sources) for b in each])
        make = functools.partial(Recurrent, nodes, graph)
    system = make(seed)
    count = max(3, system.nodes // 10 * (network != "three layers of 12"))
    ends = [*range(count)], [*range(system.nodes - count, system.nodes)]
    task = Imitation(make(seed + 10_000), *ends, force=1.5, seed=seed)
    error = functools.partial(error_of, system, *task.trials("val").values(), SOLVER)
    return train(system, task.trial, SIMULATED[rule](), SOLVER, lr, updates, error)


def runs(updates: int | None) -> list[Row]:
    rows, sizes = [], (6, 10, 18)
    for rule in ON_DEVICE:
        for nodes in sizes:
            print(rule, nodes, file=sys.stderr)
            one = functools.partial(on_device, nodes, rule, updates or 2000)
            rows.append({"rule": rule, "nodes": nodes} | at_best_rate(one, (0.003, 0.01, 0.03)))
    lines = [[rule, *(runs_cell(r) for r in rows if r["rule"] == rule)] for rule in ON_DEVICE]
    print(machine.table(["parameters", *(str(n * (n - 1)) for n in sizes)], lines))
    return rows


def nonlinear(updates: int | None) -> list[Row]:
    rows, lines = [], []
    for network in ("30 recurrent units", "100 recurrent units", "three layers of 12"):
        for rule in SIMULATED:
            print(network, rule, file=sys.stderr)
            one = functools.partial(simulated, network, rule, updates or 600)
            rows.append({"rule": rule, "network": network} | at_best_rate(one, (0.01, 0.03)))
        lines.append([network, *(f"{median(r['error']):.2g}" for r in rows[-len(SIMULATED) :])])
    print(machine.table(["network", *SIMULATED], lines))
    return rows


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("runs", "nonlinear"))
    parser.add_argument("--updates", type=int, help="the most that a training makes")
    parser.add_argument("--out", type=Path, default=Path("results/devices"))
    options = parser.parse_args(arguments)
    torch.set_num_threads(1)
    rows = (runs if options.part == "runs" else nonlinear)(options.updates)
    write_json(options.out / f"{options.part}.json", rows)


if __name__ == "__main__":
    main()
