"""Telling classes of signals apart, from arrays."""

import re
import warnings
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from dynlearn.costs import CrossEntropy
from dynlearn.datasets import MNIST1D, read_table
from dynlearn.datasets.labelled import (
    Labelled,
    checked_pair,
    checked_signals,
    labelled,
    read_labelled,
)
from dynlearn.datasets.records import NUMERIC
from dynlearn.errors import InputError, require_count, require_positive
from dynlearn.learning.simulate import Run
from dynlearn.signals import Sampled
from dynlearn.solvers.grid import Grid
from dynlearn.tasks._checks import require_settled
from dynlearn.tasks.examples import Examples
from dynlearn.tasks.table_signals import elapsed, require_span, span
from dynlearn.tasks.task import Runner
from dynlearn.trial import Force, Hold, Target, Trial

_FEW_SAMPLES = 32  # an array with no more columns than this may well be a table of features


class Classification(Examples):
    """Tell the class of a signal. Give the examples as arrays, or as an NPZ file.

    Each channel of a signal holds or pushes one of the first nodes, and each class has one of the
    last nodes. The cost is the cross-entropy of those outputs at every moment. The answer is the
    class with the highest mean log-probability. The classes are in sorted order. On a node with
    several variables, the first is driven and read.

    Metric: `accuracy`. The test split adds `linear_accuracy`, that of ridge regression on the same
    samples. Without test examples, it scores the validation examples instead, and the metrics'
    names begin with `validation_`.

    Args:
        file: An NPZ file with the arrays x, y, x_test and y_test.
        x: Or the signals themselves: (examples, samples) or (examples, samples, channels).
        y: Their labels, as whole numbers or texts.
        x_test: The test signals.
        y_test: Their labels.
        validation: The share of the training examples that is kept out of training.
        period: The time for each sample.
        force: The input is the force `force * x`. Without it, the input nodes are held at x.
        settle: The time before which nothing is scored.
        batch_size: Examples in each update.
        shift: Roll each training signal round by up to this many samples, at random.
        seed: Draws the validation examples, the batches and the shifts.
    """

    path_arguments: ClassVar[tuple[str, ...]] = ("file",)

    def __init__(
        self,
        file: str | None = None,
        x: Any = None,
        y: Any = None,
        x_test: Any = None,
        y_test: Any = None,
        validation: float = 0.125,
        period: float = 1.0,
        force: float | None = None,
        settle: float = 0.0,
        batch_size: int = 100,
        shift: int = 0,
        seed: int | None = None,
    ) -> None:
        super().__init__(validation, batch_size, seed)
        require_positive("period", period)
        require_count("shift", shift, least=0)
        if file is not None and x is not None:
            raise InputError("Give a file or the arrays x and y, and not both.")
        self.file, self.period, self.force = file, period, force
        self.settle, self.shift = settle, shift
        self._arrays = {"x": x, "y": y, "x_test": x_test, "y_test": y_test}
        _require_signals(x)

    def trial(self, step: int) -> Trial:
        signals, labels = self._batch(step)
        if self.shift:
            shifts = self.random(3, step).integers(-self.shift, self.shift + 1, (len(labels), 1, 1))
            places = (
                torch.arange(signals.shape[1])[:, None] - torch.from_numpy(shifts)
            ) % signals.shape[1]
            signals = signals.gather(1, places.expand_as(signals))
        return self._examples(signals, labels)

    def choices(self, run: Run) -> Tensor:
        """Return the answer for each item of a run, as a place in `classes`."""
        weights = Grid(run.times).cost_weights((self.settle, float(run.times[-1])), False)
        logits = run.states[..., [*self.outputs().values()]].cpu().double()
        return torch.tensordot(weights, logits, 1).argmax(1)  # the normalisation is common to all

    def classify(self, run: Runner, x: Any) -> list[Any]:
        """Return the label of each new signal.

        Args:
            run: Plays a trial on the trained system: `trained.run`.
            x: The signals, of shape (examples, samples) or (examples, samples, channels).
        """
        signals, labels = torch.from_numpy(np.array(checked_signals(x, "x"), np.float64)), []
        if signals.shape[2] != (channels := self.split("test")[0].shape[2]):
            raise InputError(f"The signals have {signals.shape[2]} channels; give {channels}.")
        for chunk in signals.split(self._chunk):
            labels += self.decisions(run(self._examples(chunk, None)))["class"]
        return labels

    def read(self, path: Path) -> Trial:
        """Read one signal from the column `input`, or its channels from `node0`, `node1`, ...

        As in the examples, the first and the last sample last for half a step more.
        """
        _, samples, channels = self.split("test")[0].shape
        names = ["input"] if channels == 1 else [f"node{k}" for k in range(channels)]
        require_span(path, table := read_table(path, names))
        step = float(np.median(np.diff(table.times)))
        shares = step / self.period, (span(table) + step) / (samples * self.period)
        if not any(1 / 3 < share < 3 for share in shares):
            raise InputError(
                f"{path} has {len(table.times)} samples {step:g} apart, and the examples have "
                f"{samples} that are a period of {self.period:g} apart; use that unit of time."
            )
        edge = min(step, self.period) / 2
        values = np.stack([table.columns[name] for name in names], 1) * (self.force or 1)
        signal = Sampled(elapsed(table) + edge, values)
        return self._trial(signal, span(table) + 2 * edge, channels, None)

    def outputs(self) -> dict[str, int]:
        first = self.last_node() + 1 - len(self.classes)
        return {f"class {label}": first + k for k, label in enumerate(self.classes)}

    def _load(self) -> dict[str, Labelled]:
        def checked(x: Any, y: Any, x_name: str, y_name: str) -> Labelled:
            found = checked_pair(x, y, x_name, y_name)
            if x_name == "x" and np.ndim(x) == 2:
                _warn_if_table(found[0][..., 0])
            return found

        parts = (
            labelled(self._arrays, checked)
            if self.file is None
            else read_labelled(self.file, checked)
        )
        if len({x.shape[1:] for x, _ in parts.values()}) > 1:
            raise InputError("x and x_test differ in samples or channels; give them the same.")
        return parts

    def _examples(self, signals: Tensor, labels: Tensor | None) -> Trial:
        _, samples, channels = signals.shape
        times = self.period * (torch.arange(samples, dtype=torch.float64) + 0.5)
        if samples == 1:  # a constant signal
            times, signals = times * times.new_tensor([0, 2]), signals.expand(-1, 2, -1)
        signal = Sampled(times, signals.transpose(0, 1).double() * (self.force or 1))
        return self._trial(signal, samples * self.period, channels, labels)

    def _trial(
        self, signal: Sampled, duration: float, channels: int, labels: Tensor | None
    ) -> Trial:
        outputs = [*self.outputs().values()]
        require_settled(self.settle, duration)
        if outputs[0] < channels:
            raise InputError(
                f"{channels} channels and {len(outputs)} classes need {channels + len(outputs)} "
                f"nodes or more, and the system has {self.nodes}; make it larger."
            )
        drive = (Hold if self.force is None else Force)([*range(channels)], signal)
        if labels is None:
            return Trial(duration, [drive])
        wanted = torch.nn.functional.one_hot(labels, len(outputs))
        window = (self.settle, duration) if self.settle else None
        return Trial(duration, [drive], Target(outputs, wanted, window=window, cost=CrossEntropy()))


def _require_signals(x: Any) -> None:
    """Refuse a DataFrame whose columns have names of their own, and do not count samples."""
    names = [*map(str, getattr(x, "columns", ()))]
    if len({re.sub(r"[-+.\d]+", "#", name) for name in names}) > 1 and not all(
        map(NUMERIC.fullmatch, names)
    ):
        raise InputError(
            f"x has the columns {', '.join(names[:3])}..., so it is a table of features, and "
            "Classification would play each row as a signal in time. Use dynlearn.tasks.Static. "
            "If the columns are samples in time, give x.to_numpy()[..., None]."
        )


def _warn_if_table(x: np.ndarray) -> None:
    """A signal has many samples, and neighbouring ones have much the same size and mean."""
    sizes = np.sqrt(np.mean(np.square(x[:1000], dtype=float), 0))
    jumps = np.abs(np.diff(np.log(sizes[sizes > 0])))
    if x.shape[1] <= _FEW_SAMPLES or (len(jumps) and np.median(jumps) > 0.4):
        warnings.warn(
            f"Each row of x is played as a signal of {x.shape[1]} samples in time, but x looks "
            "like a table of features; for that, use dynlearn.tasks.Static. If they are samples, "
            "say so by giving x the shape (examples, samples, 1).",
            stacklevel=1,
        )


class MNIST1DDataModule(Classification):
    """`Classification` of MNIST-1D's ten digits, with the same metrics.

    Of its 4,000 training examples, 500 validate by default.

    Args:
        root: The folder with mnist1d.npz.
        download: If the file is missing, make it with the authors' package, `mnist1d`.
        validation: The share of the training examples that is kept out of training.
        period: The time for each sample.
        force: The input is the force `force * x`. Without it, the input node is held at x.
        settle: The time before which nothing is scored.
        batch_size: Examples in each update.
        shift: Roll each training signal round by up to this many samples, at random.
        seed: Draws the validation examples, the batches and the shifts.
    """

    path_arguments = ("root",)

    def __init__(
        self,
        root: str = "datasets",
        download: bool = False,
        validation: float = 0.125,
        period: float = 1.0,
        force: float | None = None,
        settle: float = 0.0,
        batch_size: int = 100,
        shift: int = 0,
        seed: int | None = None,
    ) -> None:
        super().__init__(
            validation=validation,
            period=period,
            force=force,
            settle=settle,
            batch_size=batch_size,
            shift=shift,
            seed=seed,
        )
        self.root, self.download = root, download

    def prepare_data(self) -> None:
        if self.download:
            MNIST1D(self.root, download=True)

    def _load(self) -> dict[str, Labelled]:
        sets = {s: MNIST1D(self.root, s == "train", self.download) for s in ("train", "test")}
        return {s: (d.signals[..., None].numpy(), d.labels.numpy()) for s, d in sets.items()}
