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
    lengths,
    read_examples,
    read_labelled,
)
from dynlearn.datasets.records import NUMERIC
from dynlearn.errors import InputError, require_choice, require_count, require_positive
from dynlearn.learning.simulate import Run
from dynlearn.signals import Sampled
from dynlearn.solvers.grid import Grid
from dynlearn.tasks._checks import require_settled
from dynlearn.tasks.answers import is_file, with_labels
from dynlearn.tasks.examples import Examples, Split
from dynlearn.tasks.joining import joined
from dynlearn.tasks.table_signals import elapsed, require_span, span
from dynlearn.tasks.task import Runner
from dynlearn.trial import Force, Hold, Target, Trial

_FEW_SAMPLES = 32  # an array with no more columns than this may well be a table of features


class Classification(Examples):
    """Tell the class of a signal. Give the examples as arrays, or as an NPZ file.

    Each channel of a signal holds or pushes one of the first nodes, and each class has one of the
    last nodes. The cost is the cross-entropy of those outputs, and the answer is the class with the
    highest log-probability. Each example is run and scored to its own end. The classes are in
    sorted order. On a node with several variables, the first is driven and read.

    Metric: `accuracy`. The test split adds `linear_accuracy`, that of ridge regression on the same
    samples. Without test examples, it scores the validation examples instead, and the metrics'
    names begin with `validation_`.

    Args:
        file: An NPZ file with the arrays x, y, x_test and y_test.
        x: Or the signals themselves: (examples, samples) or (examples, samples, channels). If
            they differ in length, give a list of arrays, or pad their ends with NaN.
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
        answer: Whether the cost and the answer are taken as the "mean" over time, or at the "last"
            moment. In the second case a run lasts one period longer, for a nudge to act.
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
        answer: str = "mean",
    ) -> None:
        super().__init__(validation, batch_size, seed)
        require_choice("answer", answer, ("mean", "last"))
        require_positive("period", period)
        require_count("shift", shift, least=0)
        if file is not None and x is not None:
            raise InputError("Give a file or the arrays x and y, and not both.")
        self.file, self.period, self.force = file, period, force
        self.settle, self.shift, self.answer = settle, shift, answer
        self._arrays = {"x": x, "y": y, "x_test": x_test, "y_test": y_test}
        _require_signals(x)

    def trial(self, step: int) -> Trial:
        signals, labels = self._batch(step)
        if self.shift:
            shifts = self.random(3, step).integers(-self.shift, self.shift + 1, (len(labels), 1, 1))
            steps, ends = torch.arange(signals.shape[1])[:, None], _lengths(signals)[:, None, None]
            places = ((steps - torch.from_numpy(shifts)) % ends).where(steps < ends, steps)
            signals = signals.gather(1, places.expand_as(signals))
        return self._examples(signals, labels)

    def class_scores(self, run: Run) -> Tensor:
        """Return each class's log-probability: its mean over time, or at the last moment."""
        window = self.settle, float(run.times[-1])
        weights = Grid(run.times).cost_weights(window, self.answer == "last")
        logits = run.states[..., [*self.outputs().values()]].cpu().double()
        return torch.tensordot(weights / weights.sum(), logits.log_softmax(-1), 1)

    def predict(self, run: Runner, inputs: Any, scores: bool = False) -> Any:
        """The label of each signal in an array, a list, an NPZ file, or a list of tables."""
        if is_file(inputs) and Path(inputs).suffix.lower() == ".npz":
            inputs = read_examples(inputs)
        files = [inputs] if is_file(inputs) else inputs if isinstance(inputs, list | tuple) else []
        if files and all(map(is_file, files)):
            values = torch.cat([self.class_scores(run(self.read(file))) for file in files])
            return with_labels(self.classes, values, inputs, scores)
        signals = torch.from_numpy(np.array(checked_signals(inputs, "x"), np.float64))
        if signals.shape[2] != (channels := self._shape[1]):
            raise InputError(f"The signals have {signals.shape[2]} channels; give {channels}.")
        values = signals.new_empty(len(signals), len(self.classes))
        for group in _alike(signals):
            for rows in group.split(self._chunk):
                values[rows] = self.class_scores(run(self._examples(signals[rows], None)))
        return with_labels(self.classes, values, inputs, scores)

    def classify(self, run: Runner, x: Any) -> list[Any]:
        """Return the label of each new signal, as a list.

        Args:
            run: Plays a trial on the trained system: `trained.run`.
            x: The signals, as for training.
        """
        return self.predict(run, x).tolist()

    def read(self, path: Path) -> Trial:
        """Read one signal from the column `input`, or its channels from `node0`, `node1`, ...

        As in the examples, the first and the last sample last for half a step more.
        """
        samples, channels = self._shape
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
            flat = np.ndim(x[0]) == 1 if isinstance(x, list | tuple) else np.ndim(x) == 2
            if x_name == "x" and flat and not np.isnan(found[0]).any():
                _warn_if_table(found[0][..., 0])
            return found

        parts = (
            labelled(self._arrays, checked)
            if self.file is None
            else read_labelled(self.file, checked)
        )
        if len({x.shape[2] for x, _ in parts.values()}) > 1:
            raise InputError("x and x_test differ in channels; give them the same.")
        return parts

    @property
    def _shape(self) -> tuple[int, int]:
        """The usual number of samples, and that of the channels."""
        if "shape" in self._saved:
            return self._saved["shape"]
        x = self.split("test")[0]
        return int(_lengths(x).median()), x.shape[2]

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"shape": self._shape}

    def _without_data(self) -> dict[str, Any] | None:
        names = "period", "force", "settle", "answer"
        arguments = {name: np.asarray(getattr(self, name)).item() for name in names}
        return self._kept(Classification, arguments, shape=self._shape)

    def _in_order(self, examples: Split) -> Split:
        rows = torch.cat(_alike(examples[0]))
        return examples[0][rows], examples[1][rows]

    def _for_baseline(self, x: Tensor) -> Tensor:
        samples = max(int(_lengths(part[0]).max()) for part in self._splits.values())
        x = torch.nn.functional.pad(x.nan_to_num(), (0, 0, 0, samples - x.shape[1]))
        return super()._for_baseline(x)

    def _examples(self, signals: Tensor, labels: Tensor | None) -> Trial:
        """Examples of one length are run together, so that none is run past its own end."""
        if len(groups := _alike(signals)) > 1:
            assert labels is not None
            return joined([self._examples(signals[rows], labels[rows]) for rows in groups])
        signals = signals[:, : int(_lengths(signals[:1]))]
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
        if labels is None and self.answer == "mean":
            return Trial(duration, [drive])
        wanted: Any = 0.0 if labels is None else torch.nn.functional.one_hot(labels, len(outputs))
        if self.answer == "last":
            target = Target(outputs, wanted, times=[duration], cost=CrossEntropy())
            return Trial(duration + self.period, [drive], target)
        window = (self.settle, duration) if self.settle else None
        return Trial(duration, [drive], Target(outputs, wanted, window=window, cost=CrossEntropy()))


def _lengths(signals: Tensor) -> Tensor:
    if not signals[:, -1, 0].isnan().any():
        return torch.full((len(signals),), signals.shape[1])
    return torch.from_numpy(lengths(signals.numpy()))


def _alike(signals: Tensor) -> tuple[Tensor, ...]:
    """The examples' numbers, in groups of one length, from the shortest up."""
    counts, order = _lengths(signals).sort(stable=True)
    return order.split(counts.unique_consecutive(return_counts=True)[1].tolist())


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
