"""Kicks as a signal: each is a force that lasts for a billionth of the run.

A step reads its inputs just inside itself, so one step takes in the whole of such a force. Every
solver, supervisor and device therefore follows a kick, with no code for it.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dynlearn.signals import fixed

_BRIEF = 2.0**-30  # of the run


@fixed
@dataclass(frozen=True, eq=False)
class Impulses:
    """Pulses with the areas `sizes`, of shape (kicks, batch or 1, nodes or 1).

    Each has a step as brief before it and after it. The trapezoid rule then finds its area too.
    """

    times: np.ndarray
    sizes: Tensor
    duration: float

    def __call__(self, t: Tensor) -> Tensor:
        begins, ends = torch.from_numpy(self._edges()[1:3]).to(t.device)
        at = t.reshape(-1).double().contiguous()
        last = (torch.searchsorted(begins, at, right=True) - 1).clamp(min=0)
        heights = ((at >= begins[last]) & (at < ends[last])) / (ends - begins)[last]
        return heights[:, None, None] * self.sizes.to(t.device)[last]

    def corners(self, duration: float, dt: float) -> np.ndarray:
        return self._edges().ravel()

    def _edges(self) -> np.ndarray:
        width = np.diff(self.times).min(initial=4 * _BRIEF * self.duration) / 4
        return self.times + width * np.arange(4)[:, None]
