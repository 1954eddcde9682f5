"""Hardware in the loop: train a device that differs from its model, from measurements alone."""

import numpy as np

import dynlearn as dl

NODES = 4


class Bench:
    """Stands in for your instruments. Its couplings are weak and uneven, its readings noisy."""

    can_hold = False  # it takes forces only, so `holds` is always empty

    def __init__(self) -> None:
        self._random = np.random.default_rng(0)
        self._gains = self._random.normal(0.7, 0.1, (NODES, NODES))

    def set_parameters(self, parameters: dict[str, np.ndarray]) -> None:
        self._matrix = self._gains * parameters["weight"] - 3.0 * np.eye(NODES)

    def run(
        self,
        times: np.ndarray,
        start: np.ndarray,
        forces: dict[int, np.ndarray],
        holds: dict[int, np.ndarray],
    ) -> np.ndarray:
        drive = np.zeros((len(times), NODES))
        for node, series in forces.items():
            drive[:, node] = series
        states = [start]
        for dt, force in zip(np.diff(times), drive[:-1], strict=True):
            states.append(states[-1] + dt * (self._matrix @ states[-1] + force))
        return np.array(states) + self._random.normal(0, 0.001, drive.shape)


def train(device: dl.Device | None, trial: dl.Trial, solver: dl.Solver) -> dl.System:
    model = dl.Linear(NODES, leak=3.0, seed=0)
    # The readings' noise is divided by eta, so a device needs a larger one than a simulation.
    supervisor = dl.ForwardSupervisor(eta=0.1, device=device)
    optimizer = dl.ContrastiveOptimizer(model, lr=0.3)
    for _ in range(150):
        optimizer.zero_grad()
        optimizer.accumulate(supervisor(model, trial, solver))
        optimizer.step()
    return model


def main() -> dict[str, float]:
    bench, solver = Bench(), dl.Solver("heun", dt=0.05, fused=True)
    target = dl.Target(NODES - 1, dl.Sine(0.5, phase=-0.65), window=(2, 8))
    trial = dl.Trial(8.0, [dl.Force(0, dl.Sine(5.0))], target)
    costs = {}
    for name, device in {"in simulation": None, "on the device": bench}.items():
        costs[name] = float(dl.measure(bench, train(device, trial, solver), trial, solver).cost)
        print(f"trained {name}: the device's cost is {costs[name]:.1e}")
    return costs


if __name__ == "__main__":
    main()
