"""Tasks in which an output follows an input: scaled, delayed, or from far away."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dynlearn.errors import InputError
from dynlearn.learning.scores import mean_cost, relative_error
from dynlearn.signals import Pulse, Signal, Sine, Triangle, fixed
from dynlearn.systems import System
from dynlearn.tasks._checks import require_settled
from dynlearn.tasks.delayed import Delayed, Formula
from dynlearn.tasks.task import Runner, Scores, Task
from dynlearn.trial import Force, Hold, Target, Trial


class Tracking(Task):
    """The output should follow the signal s at the input, scaled and delayed.

        x_output(t) = gain s(t - lag)        from the time `settle` on

    Metrics: `error`, and its square `nmse`.

    Args:
        signal: s(t); by default sin t.
        gain: The factor from signal to target.
        lag: The delay from signal to target.
        force: The input is the force `force * s(t)`. Without it, the input node is held at s(t).
        duration: The length of a run.
        settle: The time before which nothing is scored.
        input: The input node; by default the first.
        output: The output node; by default the last.
        seed: Draws the unseen signals and starts.
    """

    def __init__(
        self,
        signal: Signal | None = None,
        gain: float = 1.0,
        lag: float = 0.0,
        force: float | None = None,
        duration: float = 4 * math.pi,
        settle: float = 0.0,
        input: int | str | None = None,
        output: int | str | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(seed)
        self._kept: dict[Any, tuple[Any, Trial]] = {}
        require_settled(settle, duration)
        self.signal, self.gain, self.lag, self.force = signal or Sine(), gain, lag, force
        self.duration, self.settle, self.input, self.output = duration, settle, input, output

    def ends(self) -> tuple[int, int]:
        """Return the numbers of the input node and of the output node."""
        ends = self.input or 0, self.last_node() if self.output is None else self.output
        first, last = (self.node(end) if isinstance(end, str) else end for end in ends)
        return first, last

    def trial(self, step: int) -> Trial:
        return self._training

    def trials(self, split: str) -> dict[str, Trial]:
        unseen = self.unseen() if split == "test" else {}
        return {"training": self._scored(), **unseen}

    def unseen(self) -> dict[str, Trial]:
        """Return the test trials on signals that training never plays."""
        return {}

    def score(self, system: System, run: Runner, split: str) -> Scores:
        runs = {name: [(trial, run(trial))] for name, trial in self.trials(split).items()}
        errors = {name: relative_error(pair) for name, pair in runs.items()}
        scores = {"error": errors.pop("training"), "cost": mean_cost(runs["training"])}
        if "new phase" in errors:
            scores["error"] = errors.pop("new phase")
        if "reverse" in errors:
            scores["reverse_error"] = errors.pop("reverse")
        scores["nmse"] = scores["error"] ** 2
        return {**scores, "unseen_error": max(errors.values())} if errors else scores

    def following(
        self,
        signal: Formula,
        duration: float,
        directions: list[tuple[int, int, float]] | None = None,
    ) -> Trial:
        """Make a trial with one item for each (input, output, lag) in `directions`."""
        inputs, outputs, lags = zip(*(directions or [(*self.ends(), self.lag)]), strict=True)
        sources, sinks = torch.tensor(inputs)[:, None], torch.tensor(outputs)[:, None]
        drive: Force | Hold = Hold(sources, signal)
        if self.force is not None:
            drive = Force(sources, Delayed(signal, self.force))
        window = (self.settle, duration) if self.settle else None
        return Trial(
            duration, [drive], Target(sinks, Delayed(signal, self.gain, lags), window=window)
        )

    def _scored(self, *directions: tuple[int, int, float]) -> Trial:
        """The same trial while the settings stay, since it takes longer to make than to run."""
        played = self.signal, self.duration
        settings = played, self.ends(), self.lag, self.gain, self.force, self.settle
        if self._kept.get(directions, (None,))[0] != settings:
            self._kept = self._kept | {
                directions: (settings, self.following(*played, [*directions]))
            }
        return self._kept[directions][1]

    @cached_property
    def _training(self) -> Trial:
        return self.following(self.signal, self.duration)


class Amplitude(Tracking):
    """Scale a signal: `Tracking`, with the same arguments, and a test on an unseen signal.

    Metrics: `error` and `nmse`. The test split adds `unseen_error`, the error on a sum of 20 random
    sinusoids with angular frequencies between 0.2 and 2.
    """

    def unseen(self) -> dict[str, Trial]:
        random = self.random(1)
        waves = zip(random.uniform(0.2, 2, 20), random.uniform(0, 2 * math.pi, 20), strict=True)
        signal = _SumOfSines(
            tuple(Sine(20**-0.5, float(omega), float(phase)) for omega, phase in waves)
        )
        return {"random sinusoids": self.following(signal, 3 * self.duration)}


class Lag(Tracking):
    """Delay a signal: `Tracking`, with tests on unseen signals, and optionally in both directions.

    Metrics: `error` and `nmse`, and `reverse_error` if that direction is trained. The test split
    differs in three ways:

    - `error` is at a new phase, from a random start, over twice the duration.
    - `unseen_error` is the worst of the errors on a triangle wave, a Gaussian pulse and a sum of
      three sinusoids.
    - `reverse_error` is reported whenever `reverse_lag` is given.

    Args:
        reverse_lag: The delay that is wanted from the output back to the input.
        train_reverse: Train that direction too.
        **kwargs: The arguments of `Tracking`.
    """

    def __init__(
        self, reverse_lag: float | None = None, train_reverse: bool = False, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        if train_reverse and reverse_lag is None:
            raise InputError("train_reverse needs a reverse_lag; give one.")
        self.reverse_lag, self.train_reverse = reverse_lag, train_reverse

    def trials(self, split: str) -> dict[str, Trial]:
        trials = super().trials(split)
        if self.train_reverse or (split == "test" and self.reverse_lag is not None):
            trials["reverse"] = self._scored(*self._directions()[1:])
        return trials

    def unseen(self) -> dict[str, Trial]:
        random = self.random(1)
        shifted = Delayed(self.signal, 1.0, (-random.uniform(0, 2 * math.pi),))
        start = random.normal(size=self.last_node() + 1)
        composite = _SumOfSines(tuple(Sine(0.5, omega) for omega in (0.5, 1.0, 1.7)))
        return {
            "new phase": self.following(shifted, 2 * self.duration).replace(start=start),
            "triangle": self.following(Triangle(), self.duration),
            "pulse": self.following(Pulse(centre=(self.settle + self.duration) / 2), self.duration),
            "composite": self.following(composite, 2 * self.duration),
        }

    def _directions(self) -> list[tuple[int, int, float]]:
        first, last = self.ends()
        return [(first, last, self.lag), (last, first, self.reverse_lag or 0.0)]

    @cached_property
    def _training(self) -> Trial:
        return self.following(
            self.signal, self.duration, self._directions()[: 1 + self.train_reverse]
        )


class Allostery(Tracking):
    """Follow a distant input: `Tracking`, with the same arguments and metrics.

    An input or output that is not named lies as far from the other as the graph allows.
    """

    def bind(self, system: System, run: Runner) -> None:
        super().bind(system, run)
        if self.input is None or self.output is None:
            self.input, self.output = _far_apart(
                system,
                *(end if end is None else self.node(end) for end in (self.input, self.output)),
            )


def _far_apart(system: System, first: int | None, last: int | None) -> tuple[int, int]:
    """Choose whichever of the input and the output is None, as many hops away as possible."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import shortest_path

    if not hasattr(system, "graph"):
        raise InputError("This system has no graph to measure; name the input and the output.")
    source, target = (end.cpu().int().numpy() for end in system.graph.edges()[:2])
    named = [node for node in (first, last) if node is not None]
    if named and not 0 <= named[0] < system.nodes:
        raise InputError(
            f"Node {named[0]} is out of range; the system has nodes 0 to {system.nodes - 1}."
        )
    if last is not None:  # search against the edges
        source, target = target, source
    adjacency = csr_array((np.ones(len(source)), (source, target)), (system.nodes,) * 2)

    def farthest(starts: np.ndarray) -> tuple[int, int]:
        hops = np.nan_to_num(shortest_path(adjacency, unweighted=True, indices=starts), posinf=-1)
        row, end = np.unravel_index(hops.argmax(), hops.shape)
        return int(starts[row]), int(end)

    if named:
        near, far = farthest(np.array(named))
        return (near, far) if last is None else (far, near)
    if system.nodes <= 1000:
        return farthest(np.arange(system.nodes))
    return farthest(np.array(farthest(np.array([0]))[1:]))  # two sweeps: close, and O(edges)


@fixed
@dataclass(frozen=True)
class _SumOfSines:
    waves: tuple[Sine, ...]

    @cached_property
    def _table(self) -> Tensor:
        rows = [(wave.amplitude, wave.omega, wave.phase) for wave in self.waves]
        return torch.tensor(rows, dtype=torch.float64).T

    def __call__(self, t: Tensor) -> Tensor:
        amplitude, omega, phase = self._table
        return (amplitude * torch.sin(omega * t + phase)).sum(-1, keepdim=True)
