"""Circuits at rest: a large grid beside SciPy's sparse solver, and MNIST beside plain NumPy."""

import argparse
import resource
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any

import loky
import machine
import numpy as np
import torch
from numpy_circuit import NumpyCircuit
from scipy import sparse
from scipy.sparse.linalg import splu

import dynlearn as dl
from dynlearn.datasets.mnist import mnist

ETA, PORTS, UPDATES = 1e-3, 10, 7


def grid(side: int, batch: int) -> tuple[dl.Circuit, dl.SteadyTrial]:
    """Ten nodes of a square grid are held, and ten others have targets."""
    random = np.random.default_rng(0)
    nodes = torch.from_numpy(random.permutation(side * side)[: 2 * PORTS]).view(2, -1)
    held, wanted = torch.from_numpy(random.normal(size=(2, batch, PORTS)))
    trial = dl.SteadyTrial([dl.Hold(nodes[0], held)], dl.Target(nodes[1], wanted))
    return dl.Circuit(dl.Square(side), nodes=side * side, seed=0), trial


def ours(circuit: dl.Circuit, trial: dl.SteadyTrial) -> Callable[[], np.ndarray]:
    rule, optimizer = dl.ForwardSupervisor(ETA), dl.ContrastiveOptimizer(circuit, lr=1e-3)

    def update() -> np.ndarray:
        optimizer.zero_grad()
        optimizer.accumulate(result := rule(circuit, trial))
        optimizer.step()
        return result.free[0].numpy()

    return update


def scipys(circuit: dl.Circuit, trial: dl.SteadyTrial) -> Callable[[], np.ndarray]:
    """One factorisation, and a solve for each phase. The matrix is built off the clock.

    This ordering suits a symmetric matrix, and is faster here than the default.
    """
    source, target, place = (each.numpy() for each in circuit.graph.edges())
    g = sparse.csc_array((circuit.conductance.numpy(force=True)[place], (target, source)))
    laplacian = sparse.csc_array(sparse.diags(g.sum(1)) - g)
    held, volts = np.ravel(trial.inputs[0].nodes), np.asarray(trial.signals[0]).T
    free = np.setdiff1d(np.arange(circuit.nodes), held)
    matrix, currents = laplacian[free][:, free], -(laplacian[free][:, held] @ volts)

    def solve() -> np.ndarray:
        factors, states = (
            splu(matrix, "MMD_AT_PLUS_A", options={"SymmetricMode": True}),
            np.empty((circuit.nodes, volts.shape[1])),
        )
        states[held], states[free] = volts, factors.solve(currents)
        factors.solve(ETA * states[free])
        return states.T

    return solve


def timed(contender: Any, side: int, batch: int) -> tuple[np.ndarray, float, float, float]:
    """The first free state, the seconds of the first and of a later call, and the peak in MB."""
    torch.set_num_threads(1)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    call, times, states = contender(*grid(side, batch)), [], []
    for _ in range(UPDATES):
        start = time.perf_counter()
        states = [*states, call()][:1]
        times.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return states[0], times[0], statistics.median(times[1:]), peak / unit


def grids(sides: list[int], batches: list[int]) -> None:
    rows = []
    for side in sides:
        for batch in batches:
            found = []
            for contender in (ours, scipys):  # a process each, for the memory
                with loky.ProcessPoolExecutor(1) as pool:
                    found.append(pool.submit(timed, contender, side, batch).result())
            (states, first, later, memory), (wanted, _, peer, peer_memory) = found
            np.testing.assert_allclose(states, wanted, atol=1e-8)
            cells = f"{first:.2f} {later:.3f} {peer:.3f} {later / peer:.2f}".split()
            rows.append([f"{side**2:,}", str(batch), *cells, f"{memory:.0f}", f"{peer_memory:.0f}"])
    names = ["nodes", "batch", "first update, s", "update, s", "SciPy, s", "ratio"]
    print(machine.table([*names, "MB", "SciPy, MB"], rows))


def digits(root: str, hidden: int, epochs: int, seed: int, peer: bool) -> None:
    """Both train on as many batches. dynlearn's time includes its validation."""
    steps, rate = 940 * epochs, 3e-3 if hidden <= 100 else 1e-3
    task = dl.tasks.MNISTDataModule(root, seed=seed)
    diode = dl.Diode(threshold=0.0, resistance=1e-3, width=0.01)
    circuit = dl.Circuit(layers=task.layers(hidden), elements=[diode], seed=seed).float()
    start = time.perf_counter()
    trained = dl.fit(
        circuit,
        task,
        steps=steps,
        supervisor=dl.ForwardSupervisor(0.1, keep_runs=False),
        optimizer="Adam",
        lr=rate,
        scales={"conductance.0": 0.1},
        anneal=1.0,
        validate_every=steps // 2,
        align_every=0,
        progress=False,
    )
    seconds = time.perf_counter() - start
    rows = [["dynlearn", f"{seconds:.1f}", f"{trained.score('test')['accuracy']:.4f}"]]
    if peer:
        with np.load(mnist(root)) as file:
            data, model = dict(file), NumpyCircuit(hidden, seed)
        start = time.perf_counter()
        model.train(data["x_train"], data["y_train"], steps, (rate / 10, rate))
        seconds = time.perf_counter() - start
        accuracy = model.accuracy(data["x_test"], data["y_test"])
        rows.append(["NumPy", f"{seconds:.1f}", f"{accuracy:.4f}"])
    print(machine.table(["", "training, s", "test accuracy"], rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sides", type=int, nargs="+", default=[100, 317])
    parser.add_argument("--batches", type=int, nargs="+", default=[1, 16])
    parser.add_argument("--mnist", metavar="FOLDER", help="time that in place of the grids")
    parser.add_argument("--hidden", type=int, default=100)
    parser.add_argument("--epochs", type=int, default=5)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--alone", action="store_true", help="leave NumPy's version out")
    options = parser.parse_args()
    torch.set_num_threads(1)
    if options.mnist:
        digits(options.mnist, options.hidden, options.epochs, options.seed, not options.alone)
    else:
        grids(options.sides, options.batches)


if __name__ == "__main__":
    main()
