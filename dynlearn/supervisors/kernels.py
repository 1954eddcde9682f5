"""The probe's response kernels: how they are learned from a dither, and how they filter an error.

Time is cut into taps. A series here has the shape (taps of the run, batch, places or outputs), and
the kernels have the shape (places, outputs, taps of the horizon). A place's kernel counts at each
time by its gate, which is one unless the kernel is for a part that depends on the state.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

_LEAST_RATE = 0.03  # at which a running mean forgets
_FADING = 4.0  # over the horizon, of the logarithm of a tap's step


class TapTimes:
    """The tap in which each point of a grid lies.

    Args:
        times: The grid.
        spacing: The length of a tap.
        like: Has the dtype and the device to compute on.
        before: How many taps to count before the grid's first.

    Attributes:
        first: The number of the first tap that is counted, where t = 0 lies in tap 0.
        count: How many are counted.
        cover: The share of each that the grid covers.
    """

    def __init__(self, times: Tensor, spacing: float, like: Tensor, before: int = 0) -> None:
        self.spacing, self.first, self._device = spacing, 0, like.device
        self.first = int(self._numbers(times)[0]) - before
        numbers, steps = self._numbers(times), np.diff(times.numpy())
        weights = (np.append(0, steps) + np.append(steps, 0)) / 2
        self.count, self._index = int(numbers[-1]) + 1, self.of(times)
        self.cover = _constant(np.bincount(numbers, weights) / spacing, like)
        self._weights = _constant(weights, like).view(-1, 1, 1)

    def of(self, times: Tensor) -> Tensor:
        """The tap of each of these times, counted from the first."""
        return torch.from_numpy(self._numbers(times)).to(self._device)

    def spread(self, values: Tensor) -> Tensor:
        """At each point, the value of its tap."""
        return values[self._index]

    def sums(self, values: Tensor) -> Tensor:
        """For each tap, the sum of the values at its points."""
        index = self._index.view(-1, 1, 1).expand_as(values)
        return values.new_zeros(self.count, *values.shape[1:]).scatter_add(0, index, values)

    def integrals(self, values: Tensor) -> Tensor:
        return self.sums(self._weights * values)

    def means(self, values: Tensor) -> Tensor:
        return self.integrals(values) / (self.spacing * self.cover.clamp(min=1e-9)).view(-1, 1, 1)

    def _numbers(self, times: Tensor) -> np.ndarray:
        return np.floor(times.cpu().numpy() / self.spacing + 1e-4).astype(np.int64) - self.first


def forgetting(updates: Any, like: Tensor, share: float = 1.0) -> Tensor:
    """The rate of a running mean: the plain mean at first, and later one of the recent updates."""
    return (1 / (like.new_ones(()) * (updates + 1))).clamp(min=_LEAST_RATE * share)


def hebbian(
    kernels: Tensor, push: Tensor, gates: Tensor, broadcast: Tensor, cover: Tensor, rate: Tensor
) -> Tensor:
    """K += rate (mean_t s_a(t) d_o(t + k h) - K), for the signs s and the broadcast d per push."""
    pairs = push.shape[1] * _ahead(cover.view(-1, 1, 1), kernels.shape[-1]).sum(0)
    mean = _correlation(kernels, push, gates, broadcast) / pairs.clamp(min=1e-9)
    return kernels + rate * (pairs > 0) * (mean - kernels)


def least_mean_squares(
    kernels: Tensor, push: Tensor, gates: Tensor, broadcast: Tensor, cover: Tensor
) -> Tensor:
    """The same sum, on what the kernels do not yet predict: normalised least mean squares.

    A response fades, so its early taps take larger steps than its late ones.
    """
    (_, outputs, taps), (count, batch, _) = kernels.shape, push.shape
    effects = ((push * gates).flatten(0, 1) @ kernels.flatten(1)).view(count, batch, outputs, taps)
    lands = _lags(count, taps, push).view(-1, 1, 1).expand(-1, batch, outputs)
    predicted = push.new_zeros(count + taps, batch, outputs)
    predicted = predicted.scatter_add(0, lands, effects.movedim(-1, 1).flatten(0, 1))[:count]
    unexplained = broadcast - cover.view(-1, 1, 1) * predicted
    shares = np.exp(-_FADING * np.arange(taps) / taps)
    share = _constant(shares / shares.mean(), push)
    unknowns = taps * gates.square().mean((0, 1)).sum()
    step = share / (unknowns + batch * cover.sum() * share)
    return kernels + step * _correlation(kernels, push, gates, unexplained)


def filtered(kernels: Tensor, errors: Tensor) -> Tensor:
    """sum_o sum_k K_a[o, k] e_o(t + k h)."""
    found = _ahead(errors, kernels.shape[-1]) @ kernels.flatten(1).T
    return found.view(*errors.shape[:2], -1)


def _correlation(kernels: Tensor, push: Tensor, gates: Tensor, heard: Tensor) -> Tensor:
    """sum_t s_a(t) d_o(t + k h), per unit of each push."""
    inverse = torch.where(push == 0, 0, gates / push).flatten(0, 1)
    return (inverse.T @ _ahead(heard, kernels.shape[-1])).view_as(kernels)


def _ahead(series: Tensor, taps: int) -> Tensor:
    """A row for each tap and item, with each output's next `taps` values; zero after the end."""
    padded = torch.cat([series, series.new_zeros(taps, *series.shape[1:])])
    return padded[_lags(len(series), taps, series)].movedim(1, -1).flatten(2).flatten(0, 1)


def _lags(count: int, taps: int, like: Tensor) -> Tensor:
    return torch.from_numpy(np.add.outer(np.arange(count), np.arange(taps))).to(like.device)


def _constant(values: np.ndarray, like: Tensor) -> Tensor:
    return torch.from_numpy(values).to(like)
