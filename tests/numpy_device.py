"""A directed network of tanh units: as a system, and as a device that knows nothing of dynlearn."""

import numpy as np
import torch

import dynlearn as dl


class Tanh(dl.System):
    def __init__(self, nodes=5, seed=0, gain=1.0, leak=1.0):
        super().__init__(nodes)
        self.leak, weight = leak, dl.FanIn(gain)
        self.populate(None, on_edges={"weight": weight}, on_nodes={}, tunable=["weight"], seed=seed)

    def forward(self, t, x):
        return torch.tanh(x) @ self.weight.T - self.leak * x


class TanhDevice:
    """Heun's method on the times that it is given. It raises at its run number `fails_at`."""

    can_hold = False

    def __init__(self, mismatch=0.0, noise=0.0, fails_at=None, error=TimeoutError, **attributes):
        self.mismatch, self.noise, self.fails_at, self.error = mismatch, noise, fails_at, error
        self.random, self.runs = np.random.default_rng(0), 0
        vars(self).update(attributes)

    def set_parameters(self, parameters):
        weight = parameters["weight"]
        self.weight = weight * np.random.default_rng(1).normal(1, self.mismatch, weight.shape)

    def run(self, times, start, forces, holds):
        self.runs += 1
        if self.runs == self.fails_at:
            raise self.error("no answer")
        drive, states = np.zeros((len(times), len(start))), [start]
        for node, series in forces.items():
            assert node in getattr(self, "actuators", [node])
            drive[:, node] = series
        for h, now, later in zip(np.diff(times), drive, drive[1:], strict=False):
            x = states[-1]
            slope = self.weight @ np.tanh(x) - x + now
            ahead = x + h * slope
            states.append(x + h / 2 * (slope + self.weight @ np.tanh(ahead) - ahead + later))
        read = np.array(states) + self.random.normal(0, self.noise, drive.shape)
        return read[:, self.probes] if hasattr(self, "probes") else read
