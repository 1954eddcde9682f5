"""The measurements that scaling.py makes in fresh processes: probes.py NAME JSON_ARGUMENTS."""

import json
import math
import resource
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch

import dynlearn
from dynlearn.tasks import Synchronisation

if TYPE_CHECKING:
    from workloads import Contender, Workload

_MOST_UPDATES = 30


def halving(nodes: int) -> dict[str, Any]:
    """Train until the cost of one period is half what it was."""
    start = time.perf_counter()
    system = _oscillators(nodes)
    built = time.perf_counter()
    update = _synchronising(system, periods=1.0)
    costs = [update()]
    while costs[-1] > costs[0] / 2 and len(costs) < _MOST_UPDATES:
        costs.append(update())
    return {
        "edges": system.weight.numel(),
        "build": built - start,
        "training": time.perf_counter() - built,
        "costs": costs,
        "peak": _peak_bytes(),
    }


def memory(nodes: int, periods: float) -> dict[str, Any]:
    system = _oscillators(nodes)
    update = _synchronising(system, periods)
    for _ in range(3):
        update()
    return {"edges": system.weight.numel(), "peak": _peak_bytes()}


def growth(sizes: list[tuple[int, float]], rounds: int) -> dict[str, Any]:
    """Seconds per update at each (nodes, periods). They take turns, as a machine's speed drifts."""
    updates = [_synchronising(_oscillators(nodes), periods) for nodes, periods in sizes]
    samples: list[list[float]] = [[] for _ in sizes]
    for _ in range(1 + rounds):  # the first compiles
        for update, seconds in zip(updates, samples, strict=True):
            start = time.perf_counter()
            update()
            seconds.append(time.perf_counter() - start)
    return {"seconds": [statistics.median(seconds[1:]) for seconds in samples]}


def threads(names: list[str], members: int, rounds: int) -> dict[str, Any]:
    """Seconds per update on one thread and on two. Without `names`, for every workload."""
    import workloads
    from workloads import Dynlearn, Workload

    def pair(workload: Workload, trained: Workload | None = None) -> list[float]:
        one, two = (Dynlearn(trained or workload, threads=count) for count in (1, 2))
        return _in_turns(workload, one, two, rounds)

    found = {name: pair(Workload.load(name)) for name in names or workloads.names()}
    for name in ("lif_target", "linear_lag", "gate_xor"):
        many = Workload.load(name, options=["--ensemble.size", str(members)])
        found[f"{members} of {name}"] = pair(Workload.load(name), many)
    return found


def precision(rounds: int) -> dict[str, Any]:
    """Seconds per update of lif_digits, on random features, in float64 and in float32."""
    from workloads import Dynlearn, Workload

    double, single = (
        Workload.load("lif_digits", options=["--model.dtype", dtype])
        for dtype in ("float64", "float32")
    )
    return {"seconds": _in_turns(double, Dynlearn(double), Dynlearn(single), rounds)}


def _in_turns(
    workload: "Workload", before: "Contender", after: "Contender", rounds: int
) -> list[float]:
    """Many short turns, since a difference of a few percent is less than a machine's drift."""
    from measuring import medians

    return [*medians(workload, {"before": before, "after": after}, rounds, turn=0.01).values()]


def _oscillators(nodes: int) -> dynlearn.Kuramoto:
    """As in kuramoto_sync: uncoupled at first, with frequencies that average zero."""
    return dynlearn.Kuramoto(
        nodes,
        dynlearn.Planar(degree=4.62),
        weight=0.0,
        omega=dynlearn.Normal(0.0, 1.0),
        bounds={"weight": (0.0, 4.0)},  # what the step below keeps stable
        seed=0,
    )


def _synchronising(system: dynlearn.Kuramoto, periods: float) -> Callable[[], float]:
    """A function that makes one update toward frequency 1, and returns the cost before it."""
    task = Synchronisation(frequency=1.0, periods=periods, seed=0)
    solver = dynlearn.Solver("heun", dt=2 * math.pi / 100, fused=True)
    task.bind(system, lambda trial: dynlearn.simulate(system, trial, solver))
    supervisor = dynlearn.ForwardSupervisor(eta=0.1, form="clamp", keep_runs=False)
    optimizer = dynlearn.ContrastiveOptimizer(system, lr=0.6, optimizer=torch.optim.Adam)

    def update() -> float:
        contrast = supervisor(system, task.trial(0), solver)
        optimizer.zero_grad()
        optimizer.accumulate(contrast)
        optimizer.step()
        return float(contrast.cost)

    return update


def _peak_bytes() -> int:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


if __name__ == "__main__":
    warnings.simplefilter("error", dynlearn.FallbackWarning)
    probes: list[Callable[..., Any]] = [halving, memory, growth, threads, precision]
    probe = {each.__name__: each for each in probes}[sys.argv[1]]
    print(json.dumps(probe(**json.loads(sys.argv[2]))))
