"""Initial values: a number, an array, or a distribution to draw from."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from dynlearn.errors import InputError, require_positive
from dynlearn.signals import as_float64


@dataclass(frozen=True)
class Normal:
    """A normal distribution, from which each entry of a parameter draws its initial value.

    Args:
        mean: Its mean.
        std: Its standard deviation.
    """

    mean: float = 0.0
    std: float = 1.0


@dataclass(frozen=True)
class Uniform:
    """A uniform distribution, from which each entry of a parameter draws its initial value.

    Args:
        low: The lowest value.
        high: The highest value.
    """

    low: float = 0.0
    high: float = 1.0


@dataclass(frozen=True)
class LogNormal:
    """Positive values whose logarithms are normal: `median exp(N(0, spread))`.

    Args:
        median: Their median.
        spread: The standard deviation of their logarithm.
    """

    median: float = 1.0
    spread: float = 1.0


@dataclass(frozen=True)
class FanIn:
    """For a coupling: a normal distribution about zero, which narrows as a node has more edges.

    The SD is `gain` over the square root of the number of edges into the node. The sum of a node's
    inputs then has the same size in a network of any size.

    Args:
        gain: The SD of that sum, for inputs of size one.
    """

    gain: float = 1.0


DISTRIBUTIONS = Normal, Uniform, LogNormal, FanIn
Initial = float | Normal | Uniform | LogNormal | FanIn | list[Any] | Tensor


def seeded(seed: int | None) -> torch.Generator:
    """A private generator; without a seed, torch's global generator supplies one."""
    return torch.Generator().manual_seed(draw_seed() if seed is None else seed)


def draw_seed() -> int:
    return int(torch.randint(2**31, ()))


def draw(
    name: str,
    initial: Initial,
    shape: tuple[int, ...],
    generator: torch.Generator,
    fan_in: Tensor | None = None,
) -> Tensor:
    """`fan_in` has, for each edge, the number of edges into the node at which it arrives."""
    value = torch.empty(shape, dtype=torch.float64)
    if isinstance(initial, FanIn):
        require_positive(f"The gain of {name}", initial.gain, or_zero=True)
        if fan_in is None:
            raise InputError(f"{name} does not lie on edges, so it has no fan-in; use Normal.")
        fan_in = fan_in.view(*fan_in.shape, *[1] * (len(shape) - fan_in.ndim)).clamp(min=1)
        return value.normal_(0, initial.gain, generator=generator) / fan_in.sqrt()
    if isinstance(initial, LogNormal):
        require_positive(f"The median of {name}", initial.median)
        require_positive(f"The spread of {name}", initial.spread, or_zero=True)
        return initial.median * value.normal_(0, initial.spread, generator=generator).exp()
    if isinstance(initial, Normal):
        require_positive(f"The std of {name}", initial.std, or_zero=True)
        return value.normal_(initial.mean, initial.std, generator=generator)
    if isinstance(initial, Uniform):
        require_positive(f"high - low for {name}", initial.high - initial.low, or_zero=True)
        return value.uniform_(initial.low, initial.high, generator=generator)
    try:
        value.copy_(as_float64(initial).detach())
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"{name} needs a number, a distribution such as Normal, or an array of shape {shape}."
        ) from error
    if not value.isfinite().all():
        raise InputError(f"{name} holds a value that is not finite; replace it.")
    return value
