"""How large may each imperfection grow before the lag task is no longer learned?

For each kind and size, five networks train on their flawed devices. Beside them stand five that
were trained on the ideal model by the exact gradient, and then copied onto the same devices.
"""

import argparse
import copy
import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

import dynlearn as dl

INPUT, OUTPUT = 0, 9
LAG, PERIOD = 0.5, 2 * math.pi
SIZES: dict[type[dl.Imperfection], Sequence[float]] = {
    dl.Mismatch: (0.03, 0.1, 0.2, 0.5, 1.0, 2.0),
    dl.MeasurementNoise: (0.003, 0.01, 0.03, 0.1, 0.3),
    dl.DynamicsNoise: (0.003, 0.01, 0.03, 0.1, 0.3),
    dl.UpdateBias: (0.001, 0.003, 0.01, 0.03, 0.1, 0.3),
    dl.Quantised: (0.01, 0.03, 0.1, 0.3, 1.0, 3.0),
}
Errors = dict[str, np.ndarray]  # by way of training: (sizes, seeds)


def lag_trial(phase: float = 0.0) -> dl.Trial:
    target = dl.Target(OUTPUT, dl.Sine(phase=phase - LAG), window=(PERIOD, 3 * PERIOD))
    return dl.Trial(3 * PERIOD, [dl.Force(INPUT, dl.Sine(5.0, phase=phase))], target)


def train(systems: Sequence[dl.System], supervisor: dl.Supervisor, steps: int) -> list[dl.System]:
    """The recipe of mismatch_lag. A network that diverges stops, and is marked with NaN."""
    ensemble, trial = dl.Ensemble(systems), lag_trial()
    solver = dl.Solver("heun", dt=0.04, fused=True)
    optimizer = dl.ContrastiveOptimizer(ensemble, lr=0.03)
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = 0.03 * min(1.0, 2 * (1 - step / steps))
        optimizer.zero_grad()
        optimizer.accumulate(supervisor(ensemble, trial, solver))
        optimizer.step()
        if not optimizer.active.any():
            break
    for member in optimizer.failed:
        ensemble[member].weight.data.fill_(math.nan)
    return copy.deepcopy(list(ensemble))


def errors(devices: Sequence[dl.System]) -> np.ndarray:
    """RMS error over the target's RMS, at a new phase, on torchdiffeq; infinite if diverged."""
    run = dl.simulate(dl.Ensemble(devices), lag_trial(phase=1.0), dl.Solver("rk4", dt=0.02))
    scored = run.times >= PERIOD
    wanted = torch.sin(run.times[scored] + 1.0 - LAG)[:, None]
    error = (run.states[scored, :, 0, OUTPUT] - wanted).norm(dim=0) / wanted.norm()
    return error.nan_to_num(math.inf, math.inf).numpy()


def study(
    sizes: Mapping[type[dl.Imperfection], Sequence[float]], seeds: int, steps: int
) -> dict[type[dl.Imperfection], Errors]:
    untrained = [dl.Linear(10, seed=seed) for seed in range(seeds)]
    ideal = train(untrained, dl.GradientSupervisor(keep_runs=False), steps)
    supervisor = dl.ForwardSupervisor(eta=0.1, keep_runs=False)  # noise is divided by eta

    def devices(models: Sequence[dl.System], flaw: dl.Imperfection) -> list[dl.System]:
        return [dl.imperfect(model, [flaw], seed) for seed, model in enumerate(models)]

    found = {}
    for kind, own in sizes.items():
        rows = []
        for size in own:
            trained = train(devices(untrained, kind(size)), supervisor, steps)
            rows.append((errors(trained), errors(devices(ideal, kind(size)))))
            here, copied = np.median(rows[-1], axis=1)
            print(f"{kind.__name__:<17}{size:<7g}trained in place {here:<9.2g}copied {copied:.2g}")
        ways = "trained on the device", "copied from the ideal model"
        found[kind] = dict(zip(ways, np.array(rows).swapaxes(0, 1), strict=True))
    return found


def draw(found: Mapping[type[dl.Imperfection], Errors], path: Path) -> None:
    figure = Figure(figsize=(12, 3.3), layout="constrained")
    panels = figure.subplots(1, len(found), sharey=True, squeeze=False)[0]
    for axes, (kind, ways) in zip(panels, found.items(), strict=True):
        for k, (way, error) in enumerate(ways.items()):
            error = error.clip(max=2.0)
            axes.loglog(SIZES[kind], error, ".", color=f"C{k}", alpha=0.4)
            axes.loglog(SIZES[kind], np.median(error, axis=1), color=f"C{k}", label=way)
        axes.axhline(2.0, color="0.6", linestyle=":", linewidth=1)
        axes.set(title=kind.__name__, xlabel="step" if kind is dl.Quantised else "size")
    panels[0].set(ylabel="error (on the dotted line: 2 or more)")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=2)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("imperfections.png"))
    draw(study(SIZES, seeds=5, steps=3000), parser.parse_args().out)
