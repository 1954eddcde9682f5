"""torchdiffeq's adaptive methods and SciPy's Radau, kept to the grid and the state's scale."""

import bisect
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor
from torchdiffeq import odeint

from dynlearn.solvers.schemes.scheme import stage_times

ADAPTIVE = ("dopri5", "dopri8", "bosh3", "fehlberg2", "adaptive_heun", "radau")
_MAX_STEPS = 100_000  # between two points of the grid


class Adaptive:
    """Steps end at every point of the grid and every landmark, so that no input is stepped over.

    While the state has stayed below 1, `atol` is a share of the largest value that it has had.
    """

    def __init__(self, method: str, rtol: float, atol: float, landmarks: Sequence[float]) -> None:
        self.method, self.rtol, self.atol = method, rtol, atol
        self.landmarks, self.scale = sorted(set(landmarks)), 0.0

    def __call__(
        self, field: Callable[[Tensor, Tensor], Tensor], y: Tensor, times: Tensor
    ) -> Tensor:
        """The state at each of `times`; NaN from where the method cannot go on."""
        states, marks = [y], self.landmarks
        for a, b in itertools.pairwise(times.tolist()):
            inner = marks[
                bisect.bisect_right(marks, min(a, b)) : bisect.bisect_left(marks, max(a, b))
            ]
            inner = [t for t in inner if min(abs(t - a), abs(t - b)) > 1e-6 * abs(b - a)]
            for span in itertools.pairwise([a, *(inner if a < b else inner[::-1]), b]):
                if y.isfinite().all():
                    y = self._across(field, y, times.new_tensor(span))
            states.append(y)
        return torch.stack(states)

    def _across(self, field: Callable[[Tensor, Tensor], Tensor], y: Tensor, span: Tensor) -> Tensor:
        h, given = abs(float(span[1] - span[0])), field
        low, high = sorted(stage_times(span.cpu().double(), (0, 1), False)[0].tolist())
        field = lambda t, y: given(t.clamp(low, high), y)  # noqa: E731
        self.scale = max(self.scale, float(y.abs().max()))
        if not self.scale:  # at rest so far: the scale is what this step will make of it
            self.scale = h * max(float(field(t, y).nan_to_num(0, 0, 0).abs().max()) for t in span)
        atol = max(self.atol * min(1.0, self.scale or 1.0), torch.finfo(y.dtype).tiny)
        if self.method == "radau":
            return self._radau(field, y, span.tolist(), atol)
        options = {"first_step": 1.01 * h, "step_t": span[1:], "max_num_steps": _MAX_STEPS}
        raised: list[AssertionError] = []

        def watched(t: Tensor, y: Tensor) -> Tensor:
            try:
                return field(t, y)
            except AssertionError as error:
                raised.append(error)
                raise

        try:
            settings = {"method": self.method, "rtol": self.rtol, "atol": atol}
            return odeint(watched, y, span, options={**options, "dtype": span.dtype}, **settings)[1]
        except AssertionError:  # how these methods say that they cannot go on
            if raised:
                raise
            return torch.full_like(y, math.nan)

    def _radau(
        self, field: Callable[[Tensor, Tensor], Tensor], y: Tensor, span: list[float], atol: float
    ) -> Tensor:
        from scipy.integrate import solve_ivp

        def rate(t: float, flat: np.ndarray) -> np.ndarray:
            state = torch.from_numpy(flat.copy()).to(y).view(y.shape)
            return field(torch.tensor(t, dtype=torch.float64), state).flatten().numpy(force=True)

        rtol = max(self.rtol, 100 * torch.finfo(y.dtype).eps)
        settings = {"rtol": rtol, "atol": atol, "first_step": abs(span[1] - span[0])}
        try:
            done = solve_ivp(
                rate, span, y.flatten().double().numpy(force=True), "Radau", **settings
            )
        except ValueError as error:
            if "infs or NaNs" not in str(error):  # and so not from its Jacobian's factorisation
                raise
            return torch.full_like(y, math.nan)
        return y.new_tensor(done.y[:, -1]).view(y.shape) * (1 if done.success else math.nan)
