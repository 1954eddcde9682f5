"""Learn a lag twice: as it is, and with a local L2 regulariser that keeps the couplings small."""

import math

import torch

import dynlearn as dl

INPUT, OUTPUT = 0, 9
LAG, PERIOD = 0.5, 2 * math.pi
STEPS, STRENGTH = 3000, 2.5e-4


def lag_trial(phase: float = 0.0) -> dl.Trial:
    """The output should follow the input by `LAG`, once the first period has passed."""
    target = dl.Target(OUTPUT, dl.Sine(phase=phase - LAG), window=(PERIOD, 3 * PERIOD))
    return dl.Trial(3 * PERIOD, [dl.Force(INPUT, dl.Sine(5.0, phase=phase))], target)


def train(regulariser: dl.Regulariser | None, seed: int) -> dl.Linear:
    # Wider than linear_lag's 0.2, from which nearly all of the trained norm is needed for the task.
    system = dl.Linear(10, weight=dl.Normal(0.0, 0.5), leak=3.0, seed=seed)
    trial = lag_trial().replace(regulariser=regulariser)
    # A regulariser leaves a small error that never goes. With couplings this strong, the forward
    # supervisor's answer to it drives about four networks in ten unstable.
    supervisor = dl.TraceSupervisor()
    solver = dl.Solver("heun", dt=0.04, fused=True)
    optimizer = dl.ContrastiveOptimizer(system, lr=0.05)
    for _ in range(STEPS):
        optimizer.zero_grad()
        optimizer.accumulate(supervisor(system, trial, solver))
        optimizer.step()
    return system


def error(system: dl.Linear, seed: int) -> float:
    """RMS error over the target's RMS: at a new phase, from a random start, on a finer solver."""
    phase, start = 1.0, torch.randn(10, generator=torch.Generator().manual_seed(seed))
    run = dl.simulate(system, lag_trial(phase).replace(start=start), dl.Solver("rk4", dt=0.02))
    scored = run.times >= PERIOD
    wanted = torch.sin(run.times[scored] + phase - LAG)
    return float((run.states[scored, 0, OUTPUT] - wanted).norm() / wanted.norm())


def main(seed: int = 0) -> dict[str, dict[str, float]]:
    figures = {}
    for name, regulariser in {"plain": None, "regularised": dl.L2(STRENGTH)}.items():
        system = train(regulariser, seed)
        found = {"norm": float(system.weight.detach().norm()), "error": error(system, seed)}
        print(f"{name:<12} couplings' norm {found['norm']:.2f}   error {found['error']:.4f}")
        figures[name] = found
    return figures


if __name__ == "__main__":
    main()
