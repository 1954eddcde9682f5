"""A signal that is scaled and delayed, as the tracking tasks ask of their output."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from dynlearn.signals import fixed, sample

Formula = Callable[[Tensor], Tensor]


@fixed
@dataclass(frozen=True)
class Delayed:
    """The signal gain s(t - lag - drift(t)). With several lags, each item of a batch has one."""

    signal: Formula
    gain: float = 1.0
    lags: tuple[float, ...] = (0.0,)
    drift: Formula | None = None

    def __call__(self, t: Tensor) -> Tensor:
        drift = 0.0 if self.drift is None else self.drift(t)
        if len(self.lags) == 1:
            return self.gain * self.signal(t - (self.lags[0] + drift))
        earlier = t - (t.new_tensor(self.lags)[:, None] + drift)
        return self.gain * sample(self.signal, earlier).reshape(earlier.shape)
