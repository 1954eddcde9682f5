"""Train an encoder, a device that differs from its model, and a head, as one torch model.

The task is to delay a signal, and only the device has a memory. The same model is also trained
in simulation and copied onto the device, which is what one would do without `dl.Layer`.
"""

import numpy as np
import torch
from torch import Tensor, nn

import dynlearn as dl

NODES, SAMPLES, PERIOD, DELAY = 8, 40, 0.4, 5  # the delay is in samples


class Network(dl.System):
    """The model: dx/dt = W tanh(x) - x."""

    def __init__(self, seed: int) -> None:
        super().__init__(NODES)
        weight = {"weight": dl.FanIn(0.8)}
        self.populate(None, on_edges=weight, on_nodes={}, tunable=["weight"], seed=seed)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.tanh(x) @ self.weight.T - x


class Bench:
    """Stands in for your instruments. Its couplings and leaks are 20% off, and its nodes offset."""

    can_hold = False

    def __init__(self, seed: int) -> None:
        self._random = random = np.random.default_rng(seed)
        self._gains, self._leaks = (
            random.normal(1, 0.2, (NODES, NODES)),
            random.normal(1, 0.2, NODES),
        )
        self._offsets = random.normal(0, 0.1, NODES)

    def set_parameters(self, parameters: dict[str, np.ndarray]) -> None:
        self._weight = self._gains * parameters["weight"]

    def run(
        self,
        times: np.ndarray,
        start: np.ndarray,
        forces: dict[int, np.ndarray],
        holds: dict[int, np.ndarray],
    ) -> np.ndarray:
        drive, states = np.tile(self._offsets, (len(times), 1)), [start]
        for node, series in forces.items():
            drive[:, node] += series
        for h, now, later in zip(np.diff(times), drive, drive[1:], strict=False):
            slope = self._rate(states[-1], now)
            states.append(states[-1] + h / 2 * (slope + self._rate(states[-1] + h * slope, later)))
        return np.array(states) + self._random.normal(0, 0.002, drive.shape)

    def _rate(self, x: np.ndarray, force: np.ndarray) -> np.ndarray:
        return self._weight @ np.tanh(x) - self._leaks * x + force


class Model(nn.Module):
    def __init__(self, seed: int, device: dl.Device | None) -> None:
        super().__init__()
        torch.manual_seed(seed)
        solver = dl.Solver("heun", PERIOD, fused=True)
        self.encoder, self.head = nn.Linear(1, 3), nn.Linear(3, 1)
        self.physics = dl.Layer(
            Network(seed), [0, 1, 2], [5, 6, 7], PERIOD, solver=solver, device=device
        )

    def forward(self, signal: Tensor) -> Tensor:
        return self.head(self.physics(self.encoder(signal)))


def error(model: Model, count: int, random: np.random.Generator) -> Tensor:
    """The RMS error over the target's RMS, on so many new mixtures of sines."""
    t, shape = PERIOD * np.arange(SAMPLES)[:, None], (count, 1, 3)
    waves = np.sin(random.uniform(0.2, 1.0, shape) * t + random.uniform(0, 2 * np.pi, shape))
    signal = torch.tensor(waves.mean(-1, keepdims=True), dtype=torch.float32)
    output, wanted = model(signal)[:, 2 * DELAY :], signal[:, DELAY:-DELAY]
    return (output - wanted).norm() / wanted.norm()


def train(model: Model, seed: int, steps: int = 300) -> Model:
    optimizer, random = torch.optim.Adam(model.parameters(), 0.03), np.random.default_rng([seed, 0])
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        error(model, 4, random).backward()
        optimizer.step()
        schedule.step()
    return model


def main(seed: int = 0) -> dict[str, float]:
    simulated, copied = train(Model(seed, None), seed), Model(seed, Bench(seed))
    copied.load_state_dict(simulated.state_dict())
    models = {
        "trained and tested in simulation": simulated,
        "trained in simulation, and copied onto the device": copied,
        "trained with the device in the loop": train(Model(seed, Bench(seed)), seed),
    }
    errors = {}
    for name, model in models.items():
        with torch.no_grad():
            errors[name] = float(error(model, 100, np.random.default_rng([seed, 1])))
        print(f"{name}: error {errors[name]:.3f}")
    return errors


if __name__ == "__main__":
    main()
