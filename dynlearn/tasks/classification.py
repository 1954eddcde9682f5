"""Telling classes of signals apart, from arrays."""

from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from dynlearn.costs import CrossEntropy
from dynlearn.datasets import MNIST1D, read_table
from dynlearn.datasets.labelled import Labelled, checked_signals, labelled, read_labelled
from dynlearn.errors import InputError, MissingDataError, require_count, require_positive
from dynlearn.learning.simulate import Run
from dynlearn.signals import Sampled
from dynlearn.solvers.grid import Grid
from dynlearn.systems import System
from dynlearn.tasks._checks import require_settled
from dynlearn.tasks.baselines import linear_classifier
from dynlearn.tasks.table_signals import elapsed, require_span, span
from dynlearn.tasks.task import KEPT_BYTES, Runner, Scores, Task, minibatch
from dynlearn.trial import Force, Hold, Target, Trial

_CHUNK = 100  # examples scored at once
Split = tuple[Tensor, Tensor]  # signals, and each one's place among the classes


class Classification(Task):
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

    worst: ClassVar = {"accuracy": 0.0, "linear_accuracy": 0.0, "validation_accuracy": 0.0}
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
        super().__init__(seed)
        require_positive("period", period)
        require_count("batch_size", batch_size)
        require_count("shift", shift, least=0)
        if not 0 < validation < 1:
            raise InputError(f"validation is {validation}; give a share between 0 and 1.")
        if file is not None and x is not None:
            raise InputError("Give a file or the arrays x and y, and not both.")
        self.file, self.validation, self.period, self.force = file, validation, period, force
        self.settle, self.batch_size, self.shift = settle, batch_size, shift
        self._arrays = {"x": x, "y": y, "x_test": x_test, "y_test": y_test}
        self._saved: dict[str, Any] = {}
        self._trials: dict[str, dict[str, Trial]] = {}

    @cached_property
    def classes(self) -> list[Any]:
        """The labels, in the order of the output nodes."""
        return self._saved.get("classes") or np.unique(self._parts["train"][1]).tolist()

    def trial(self, step: int) -> Trial:
        signals, labels = self.split("train")
        rows = minibatch(self, len(labels), min(self.batch_size, len(labels)), step)
        signals, samples = signals[rows], signals.shape[1]
        if self.shift:
            shifts = self.random(3, step).integers(-self.shift, self.shift + 1, (len(rows), 1, 1))
            places = (torch.arange(samples)[:, None] - torch.from_numpy(shifts)) % samples
            signals = signals.gather(1, places.expand_as(signals))
        return self._examples(signals, labels[rows])

    def trials(self, split: str) -> dict[str, Trial]:
        if split not in self._trials:
            chunks = zip(*(part.split(_CHUNK) for part in self.split(split)), strict=True)
            self._trials[split] = {f"{split} {k}": self._examples(*c) for k, c in enumerate(chunks)}
        return self._trials[split]

    def score(self, system: System, run: Runner, split: str) -> Scores:
        labels, choices, cost = self.split(split)[1], [], 0.0
        for trial in self.trials(split).values():
            choices.append(self.choices(result := run(trial)))
            cost += float(result.cost) * trial.batch / len(labels)
        scores = {"accuracy": float((torch.cat(choices) == labels).double().mean()), "cost": cost}
        if split != "test":
            return scores
        if self._baseline is None:
            return {f"validation_{name}": value for name, value in scores.items()}
        return {**scores, "linear_accuracy": self._baseline}

    def split(self, split: str) -> Split:
        """Return the signals of "train", "val" or "test", and each one's place in `classes`."""
        try:
            return self._splits.get(split, self._splits["val"])
        except MissingDataError:
            if split == "test" and self._saved.get("test") is not None:
                return self._saved["test"]
            raise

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
        for chunk in signals.split(_CHUNK):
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

    def decisions(self, run: Run) -> dict[str, list[Any]]:
        return {"class": [self.classes[k] for k in self.choices(run).tolist()]}

    def state_dict(self) -> dict[str, Any]:
        """Keep the classes, and the test examples if they are small: `test` then needs no file."""
        test = self.split("test")
        kept = test if test[0].nbytes <= KEPT_BYTES else None
        return {"classes": self.classes, "test": kept, "baseline": self._baseline}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._saved, self._trials = state_dict, {}
        for stale in ("classes", "_splits", "_baseline"):
            vars(self).pop(stale, None)

    def _load(self) -> dict[str, Labelled]:
        return labelled(self._arrays) if self.file is None else read_labelled(self.file)

    @cached_property
    def _parts(self) -> dict[str, Labelled]:
        return self._load()

    @cached_property
    def _splits(self) -> dict[str, Split]:
        places, splits = {label: k for k, label in enumerate(self.classes)}, {}
        for name, (x, y) in self._parts.items():
            if unknown := sorted({*y.tolist()} - places.keys()):
                raise InputError(
                    f"The label {unknown[0]!r} is not among those that train; drop it."
                )
            signals = torch.from_numpy(np.array(x, np.float64, order="C"))
            splits[name] = signals, torch.tensor([places[k] for k in y.tolist()])
        signals, labels = splits["train"]
        if len(places) < 2:
            raise InputError("All examples have one label; give two classes or more.")
        order = torch.from_numpy(self.random(1).permutation(len(labels)))
        count = min(max(1, round(self.validation * len(labels))), len(labels) - 1)
        parts = {"val": order[:count], "train": order[count:]}
        return splits | {name: (signals[rows], labels[rows]) for name, rows in parts.items()}

    @cached_property
    def _baseline(self) -> float | None:
        """The test accuracy of ridge regression. It is None without test examples."""
        try:
            if "test" not in self._splits:
                return None
        except MissingDataError:
            return self._saved["baseline"]
        (train, labels), (test, wanted) = self._splits["train"], self._splits["test"]
        step = -(-train[0].numel() // 2000)  # the regression's cost grows as the cube of this
        size = train.std().clamp(min=1e-300)
        train, test = (each[:, ::step].flatten(1) / size for each in (train, test))
        return float((linear_classifier(train, labels, test) == wanted).double().mean())

    def _examples(self, signals: Tensor, labels: Tensor | None) -> Trial:
        _, samples, channels = signals.shape
        times = self.period * (torch.arange(samples, dtype=torch.float64) + 0.5)
        if samples == 1:  # a constant signal
            times, signals = times * times.new_tensor([0, 2]), signals.expand(-1, 2, -1)
        signal = Sampled(times, signals.transpose(0, 1) * (self.force or 1))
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
