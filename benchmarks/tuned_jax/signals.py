"""A trial's signals on the state's arrays: as tables, or computed during the run."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import torch
from jax import Array

import dynlearn
from tuned_jax.arithmetic import Algebra


class Port:
    """A signal on some coordinates. Masks put it there, since XLA fuses those but not scatters.

    `masks` has one for each array of the state that the port touches, or True for all its nodes.
    """

    def __init__(self, coordinates: torch.Tensor, sizes: Sequence[int], algebra: Algebra) -> None:
        places, self.algebra = coordinates.numpy(), algebra
        self.masks: dict[int, Any] = {}
        self._spans: dict[int, tuple[slice, tuple[int, int]]] = {}
        for k, (first, end) in enumerate(itertools.pairwise(np.cumsum([0, *sizes]))):
            marks = places[..., None] == np.arange(first, end)
            if len(channels := np.flatnonzero(marks.any((0, 2)))):
                self.masks[k] = bool(marks.any(1).all()) or algebra.arranged(marks.any(1))
                margins = places[0, channels[0]] - first, end - 1 - places[0, channels[-1]]
                self._spans[k] = slice(channels[0], channels[-1] + 1), margins

    def spread(self, values: Any) -> dict[int, Any]:
        """From (..., batch, channels) to what each array's mask selects from."""
        spread = {}
        for k, (channels, margins) in self._spans.items():
            own = values if values.shape[-1] == 1 else values[..., channels]
            if own.shape[-1] > 1:
                pad = np.pad if isinstance(own, np.ndarray) else jnp.pad
                own = pad(own, [*[(0, 0)] * (own.ndim - 1), margins])
            spread[k] = self.algebra.arranged(own)
        return spread

    def put(self, x: Sequence[Any], values: dict[int, Any]) -> tuple[Any, ...]:
        return tuple(
            jnp.broadcast_to(self.where(k, values[k], part), part.shape) if k in values else part
            for k, part in enumerate(x)
        )

    def add(self, x: Sequence[Any], values: dict[int, Any]) -> tuple[Any, ...]:
        return tuple(
            part + self.where(k, values[k], 0.0) if k in values else part
            for k, part in enumerate(x)
        )

    def where(self, k: int, inside: Any, outside: Any) -> Any:
        return inside if self.masks[k] is True else jnp.where(self.masks[k], inside, outside)


def read(table: Any, row: Any) -> Any:
    """A row of each array in `table`. An array of one row is a constant."""

    def one(values: Any) -> Any:
        if len(values) == 1 or isinstance(row, int):
            return values[0 if len(values) == 1 else row]
        return jax.lax.dynamic_index_in_dim(
            values, row, keepdims=False, allow_negative_indices=False
        )

    return jax.tree.map(one, table)


def write(table: Any, row: Any, values: Any) -> Any:
    """`table`, with a row of each of its arrays replaced."""
    one = functools.partial(jax.lax.dynamic_update_index_in_dim, allow_negative_indices=False)
    return jax.tree.map(lambda rows, value: one(rows, value, row, 0), table, values)


def interpolation(at: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each of `at`, the sample before it and the share of the one after."""
    left = (np.searchsorted(times, at) - 1).clip(0, len(times) - 2)
    share = ((at - times[left]) / (times[left + 1] - times[left])).clip(0, 1)
    return left.astype(np.uint32), share[:, None, None]


def formula(signal: Any) -> Callable[[Array], Array] | None:
    """A shipped signal as a function of t in JAX, if it has a formula."""
    if isinstance(signal, dynlearn.Sine):
        return lambda t: signal.amplitude * jnp.sin(signal.omega * t + signal.phase)
    if isinstance(signal, dynlearn.Triangle):
        return lambda t: signal.amplitude * (4 * jnp.abs((t / signal.period - 0.25) % 1 - 0.5) - 1)
    if hasattr(signal, "lags") and (inner := formula(signal.signal)):  # a tracking task's
        return lambda t: signal.gain * inner(t - np.array(signal.lags)[:, None])
    return None
