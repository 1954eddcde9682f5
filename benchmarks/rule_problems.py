"""The problems of the map of rules: four families, each with one number that makes it harder."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch

import dynlearn as dl
from dynlearn.tasks import Circle


@dataclass
class Problem:
    """`make` draws a system and its trial from a seed. `relay` are that supervisor's settings."""

    make: Callable[[int], tuple[dl.System, dl.Trial]]
    solver: dl.Solver
    relay: dict[str, Any]
    updates: int = 600


def layers(depth: float) -> Problem:
    """Imitate another network of the same shape: six inputs, layers of three, and one output."""
    sizes, solver = [6, *[3] * (int(depth) - 1), 1], dl.Solver("heun", 0.1, fused=True)
    inputs = [dl.Hold(k, dl.Sine(0.4, 0.3 + 0.2 * k, 2.0 * k)) for k in range(6)]

    def network(seed: int) -> dl.System:
        system = dl.Layered(sizes, bias=0.0, rate=4.0, output_rate=4.0, seed=seed)
        for w in system.weight:  # orthogonal, so that the signal survives any depth
            torch.nn.init.orthogonal_(w, generator=torch.Generator().manual_seed(seed := seed + 97))
        return system

    def make(seed: int) -> tuple[dl.System, dl.Trial]:
        return network(seed), _imitating(network(seed + 10_000), dl.Trial(30.0, inputs), solver, 0)

    taps = 5 + 2 * int(depth)
    return Problem(make, solver, {"horizon": 0.2 * taps, "taps": taps, "every": 4})


def resonance(quality: float) -> Problem:
    """The masses of spring_resonance imitate ones whose output hangs on other springs."""
    damping, solver = 2 / quality, dl.Solver("rk4", 0.08, fused=True)
    trial = dl.Trial(14 * math.pi, [dl.Force(0, dl.Sine(5.0, 2.0))])

    def make(seed: int) -> tuple[dl.System, dl.Trial]:
        system, teacher = (
            dl.Springs(6, None, dl.Uniform(0.2, 0.6), 4.0, damping, seed=own)
            for own in (seed, seed + 10_000)
        )
        teacher.stiffness.data[5, :5] = teacher.stiffness.data[:5, 5] = 0.2 * damping
        return system, _imitating(teacher, trial, solver, 10 * math.pi)

    taps = math.ceil(min(trial.duration, 3 * max(quality, 1)) / 0.24)
    return Problem(make, solver, {"horizon": 0.24 * taps, "taps": taps, "every": 8})


def sheet(transverse: float = 0.0, amplitude: float = 0.15) -> Problem:
    """sheet_circle, with a circle that grows with the drive."""
    task = Circle(5, 14, amplitude, amplitude * 0.04 / 0.15)

    def make(seed: int) -> tuple[dl.System, dl.Trial]:
        own = {"pins": [0, 4, 15], "transverse": transverse, "bounds": {"stiffness": (0.05, 4.0)}}
        return dl.SpringNetwork(20, dl.Triangular(5), seed=seed, **own), task.trial(0)

    relay = {"horizon": 12.0, "taps": 120, "every": 24}
    return Problem(make, dl.Solver("heun", 0.1, fused=True), relay)


def _imitating(teacher: dl.System, trial: dl.Trial, solver: dl.Solver, settle: float) -> dl.Trial:
    run, output = dl.simulate(teacher, trial, solver), teacher.nodes - 1
    wanted = dl.Sampled(run.times, run.states[:, 0, output])
    window = settle, trial.duration
    return trial.replace(target=dl.Target(output, wanted, window=window, at_samples=False))
