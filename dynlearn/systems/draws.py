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


Initial = float | Normal | Uniform | list[Any] | Tensor


def seeded(seed: int | None) -> torch.Generator:
    """A private generator; without a seed, torch's global generator supplies one."""
    return torch.Generator().manual_seed(draw_seed() if seed is None else seed)


def draw_seed() -> int:
    return int(torch.randint(2**31, ()))


def draw(name: str, initial: Initial, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    value = torch.empty(shape, dtype=torch.float64)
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
            f"{name} needs a number, Normal, Uniform or an array of shape {shape}."
        ) from error
    if not value.isfinite().all():
        raise InputError(f"{name} holds a value that is not finite; replace it.")
    return value
