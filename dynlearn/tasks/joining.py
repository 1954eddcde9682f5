"""Trials that differ in their times, joined into one batch that still runs each on its own grid."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from dynlearn.signals import SignalLike, corners, sample
from dynlearn.solvers.trees import mapped
from dynlearn.trial import Target, Trial


def joined(parts: Sequence[Trial]) -> Trial:
    """Make one trial with the items of all the `parts`, which have the same ports.

    Its costs and updates come from the parts. Its own signals and times serve only to show all the
    items' states side by side.
    """
    first, duration = parts[0], max(part.duration for part in parts)
    ports: list[Any] = [copy.copy(port) for port in first.ports]
    for k, port in enumerate(ports):
        port.signal = _SideBySide(tuple(parts), tuple(part.ports[k].signal for part in parts))
    target: Any = ports.pop()
    target.weight = _SideBySide(tuple(parts), tuple(map(_Scored, parts)))
    target.at_samples, target.spacing = False, None
    if target.times:
        target.times = tuple(np.unique(np.concatenate([_target(p).times for p in parts])).tolist())
    elif target.window:
        target.window = target.window[0], duration
    starts = [mapped(lambda x: x.expand(part.batch, -1), part.start) for part in parts]  # noqa: B023
    if isinstance(first.start, dict):
        start: Any = {name: torch.cat([each[name] for each in starts]) for name in first.start}
    else:
        start = torch.cat(starts)
    return Trial(duration, ports, target, start).made_of(parts)


def _target(trial: Trial) -> Any:
    assert isinstance(trial.target, Target)
    return trial.target


@dataclass(frozen=True)
class _SideBySide:
    """A signal with the items of each part's signal in turn."""

    parts: tuple[Trial, ...]
    signals: tuple[SignalLike, ...]
    marks_gaps: ClassVar[bool] = True  # as a weight, so a picture leaves out where it is low

    def __call__(self, t: Tensor) -> Tensor:
        values = [sample(signal, t) for signal in self.signals]
        width, pairs = max(each.shape[-1] for each in values), zip(self.parts, values, strict=True)
        return torch.cat([each.expand(-1, part.batch, width) for part, each in pairs], dim=1)

    def corners(self, duration: float, dt: float) -> np.ndarray:
        return np.concatenate([corners(signal, duration, dt) for signal in self.signals])


@dataclass(frozen=True)
class _Scored:
    """A trial's weight where it is scored: at its own instants, or up to its own end."""

    trial: Trial

    def __call__(self, t: Tensor) -> Tensor:
        target, slack = _target(self.trial), 1e-12 * self.trial.duration
        inside = t <= self.trial.duration + slack
        if target.times:
            times = t.new_tensor(target.times)
            inside = torch.searchsorted(times, t + slack) > torch.searchsorted(times, t - slack)
        weight = 1.0 if target.weight is None else sample(target.weight, t)
        return inside * t.new_tensor(target.spacing or 1.0) * weight
