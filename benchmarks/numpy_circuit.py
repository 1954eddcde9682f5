"""`resistor_mnist` in plain NumPy, as one would write it for this circuit alone.

The diodes are ideal, each phase takes six sweeps, and nothing is checked or logged.
"""

import numpy as np

SWEEPS, NUDGE, BATCH, VOLTS = 6, 0.1, 64, 100.0


class NumpyCircuit:
    def __init__(self, hidden: int, seed: int) -> None:
        self.random = np.random.default_rng(seed)
        self.g = [
            (self.random.uniform(-1, 1, shape).clip(0) / shape[1] ** 0.5).astype(np.float32)
            for shape in ((hidden, 1570), (20, hidden))
        ]
        forward = np.arange(hidden) % 2 == 0
        self.low = np.where(forward, -np.inf, 0).astype(np.float32)
        self.high = np.where(forward, 0, np.inf).astype(np.float32)

    def settle(self, driven: np.ndarray, y: np.ndarray, push: np.ndarray | float) -> tuple:
        first, second = self.g
        to_hidden, to_output = first.sum(1) + second.sum(0), second.sum(1)
        for _ in range(SWEEPS):
            h = ((driven + y @ second) / to_hidden).clip(self.low, self.high)
            y = (h @ second.T + push) / to_output
        return h, y

    def free(self, images: np.ndarray) -> tuple:
        x = images.reshape(len(images), -1).astype(np.float32) * (VOLTS / 255)
        bias = np.full((len(x), 1), VOLTS, np.float32)
        x = np.hstack([x, -x, bias, -bias])
        driven = x @ self.g[0].T
        return x, driven, *self.settle(driven, np.zeros((len(x), 20), np.float32), 0.0)

    def train(self, images: np.ndarray, labels: np.ndarray, steps: int, rates: tuple) -> None:
        moments = [(np.zeros_like(g), np.zeros_like(g)) for g in self.g]
        batches = len(labels) // BATCH
        for step in range(steps):
            if step % batches == 0:
                order = self.random.permutation(len(labels))
            rows = order[step % batches * BATCH :][:BATCH]
            x, driven, h, y = self.free(images[rows])
            error = y[:, 0::2] - y[:, 1::2] - np.eye(10, dtype=np.float32)[labels[rows]]
            push = -NUDGE * np.stack([error, -error], 2).reshape(BATCH, 20)
            dh, dy = (a - b for a, b in zip(self.settle(driven, y, push), (h, y), strict=True))
            updates = (
                dh.T @ x - (dh * h).sum(0)[:, None],
                dy.T @ h + y.T @ dh - (dy * y).sum(0)[:, None] - (dh * h).sum(0),
            )
            cosine = 0.5 + 0.5 * float(np.cos(np.pi * step / steps))
            unbiased = (1 - 0.999 ** (step + 1)) ** 0.5 / (1 - 0.9 ** (step + 1))
            for g, update, (m, v), rate in zip(self.g, updates, moments, rates, strict=True):
                update /= NUDGE * BATCH
                m += 0.1 * (update - m)
                v += 0.001 * (update * update - v)
                g += rate * cosine * unbiased * m / (np.sqrt(v) + 1e-8)
                np.maximum(g, 0, out=g)

    def accuracy(self, images: np.ndarray, labels: np.ndarray) -> float:
        y = self.free(images)[-1]
        return float(((y[:, 0::2] - y[:, 1::2]).argmax(1) == labels).mean())
