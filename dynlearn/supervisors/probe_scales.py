"""The probe's default dither, horizon and taps. They are read off the runs."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from dynlearn.learning.gridded import GriddedTrial
from dynlearn.supervisors.kernels import TapTimes

_DITHER = 0.1  # of the rate at which the free run changes
_KICK = 0.2  # of the free run's spread
_FADED = 0.03  # of a response's peak, where it counts as over
_TAPS, _MOST_TAPS = 32, 256


def activity(gridded: GriddedTrial, taps: TapTimes, free: Tensor) -> Tensor:
    """For each coordinate's variable: its mean square rate over about a tap, and mean square."""
    times, layout = gridded.times.numpy(), gridded.layout
    lag = min(max(1, int(times.searchsorted(times[0] + 0.99 * taps.spacing))), len(times) - 1)
    rates = (free[lag:] - free[:-lag]) / float(np.mean(times[lag:] - times[:-lag]))
    # A run that stands still gets a dither well above rounding.
    floor = torch.finfo(free.dtype).eps ** 0.5 * (free / taps.spacing) ** 2
    squares = torch.stack(
        [rates.square().mean((0, 1)) + floor.mean((0, 1)), free.square().mean((0, 1))]
    )
    pooled = squares.view(2, layout.count, -1).mean(-1, keepdim=True)
    return pooled.expand(-1, -1, layout.nodes).flatten(1)


def dither(activity: Tensor) -> Tensor:
    """The force on each coordinate. One that has never moved is pushed as the others are."""
    largest = activity.amax()
    return _DITHER * activity.where(activity > 0, largest.where(largest > 0, 1e-4)).sqrt()


def memory(
    gridded: GriddedTrial,
    free: Tensor,
    pushed: Tensor,
    kick: Tensor,
    play: Callable[[Tensor], Tensor],
    step: float,
) -> float:
    """Kick every node early in a run, and see for how long the run differs from the free one.

    The result is rounded up to a power of two of steps, so that like systems share their code.

    Args:
        gridded: The trial.
        free: Its free run.
        pushed: The part of that run on which the kick acts.
        kick: The kick's sign on each of those coordinates, over its mass.
        play: Makes a run under a force.
        step: The grid's longest step.
    """
    times = gridded.times.numpy() - float(gridded.times[0])
    begins, lasts = times[-1] / 16, max(step, times[-1] / 200)
    during = (times > begins) & (times <= begins + 1.01 * lasts)
    changes = pushed.unflatten(-1, (-1, gridded.layout.nodes))
    changes = (changes - changes.mean(0)).square().mean((0, 1, 3)).sqrt()
    sizes = changes.where(changes > 0, 1e-3 * (float(free.abs().max()) or 1))
    force = kick * sizes.repeat_interleave(gridded.layout.nodes) * (_KICK / lasts)
    kicked = play(free.new_tensor(during).view(-1, 1, 1) * force)
    outputs = gridded.drive.outputs.unique()
    size = (kicked - free)[..., outputs].square().mean((1, 2)).sqrt().numpy(force=True)
    noise = size[times <= begins].max()  # before the kick, the runs differ by that alone
    felt = times[(size > max(_FADED * size.max(), 2 * noise)) & (times > begins)]
    if not len(felt) or felt[-1] == times[-1]:
        return float(times[-1])
    return float(
        min(times[-1], step * 2 ** math.ceil(math.log2(max(1, (felt[-1] - begins) / step))))
    )


def spacing(free: Tensor, horizon: float, step: float) -> float:
    """A time between taps in which the free run changes by at most half its spread."""
    spread, lag = float(free.var(0).sum()), max(1, round(horizon / _TAPS / step))
    while lag > 1 and horizon / (lag * step) < _MOST_TAPS and lag < len(free):
        if float((free[lag:] - free[:-lag]).square().mean(0).sum()) <= spread / 4:
            break
        lag //= 2
    return lag * step
