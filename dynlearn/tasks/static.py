"""Classification and regression on a table of features, by a system at rest."""

import copy
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from dynlearn.datasets import mnist
from dynlearn.datasets.features import Features, read_features
from dynlearn.datasets.labelled import Labelled, read_examples, read_labelled
from dynlearn.errors import InputError, require_count, require_positive
from dynlearn.learning.simulate import Run
from dynlearn.readouts import Difference
from dynlearn.systems import System
from dynlearn.systems.system import reference_tensor
from dynlearn.tasks.answers import is_file, is_table, with_labels
from dynlearn.tasks.examples import Examples, Split, as_examples
from dynlearn.tasks.task import Runner, Scores, metric_name
from dynlearn.trial import Hold, SteadyTrial, Target, Trial

_MOST_CLASSES = 30  # whole numbers with more values than this are a quantity
_DIFFERENCE = Difference()


class Static(Examples):
    """Classify the rows of a table, or fit a quantity to them, with the system at rest.

    Each feature is held at `+x` on one input node and at `-x` on another, since a resistor cannot
    change a sign. The inputs are all the `+x`, then all the `-x`, and then two bias sources. Each
    answer is the difference of two neighbouring output nodes. A class has one answer, which should
    be `level` for its own examples and zero for the others. The cost is the squared error.

    Metrics: `accuracy` and on the test split `linear_accuracy`, as for `Classification`. A quantity
    has `rmse` in its own units, and `error`, which is that over its standard deviation.

    Args:
        table: A CSV or XLSX file, a DataFrame or a dict of columns, with a row for each example. Or
            an NPZ file with the arrays x, y, x_test and y_test.
        target: The name of the column to learn; for several quantities, a list.
        features: The names of the columns to read. By default they are all the others, but for one
            that only numbers the rows.
        test: A table of test examples.
        x: In place of a table: an array with a row of features for each example.
        y: Their labels or values.
        x_test: The test examples.
        y_test: Their labels or values.
        classify: Whether the target is a class. By default texts are, and so are whole numbers that
            recur and have at most 30 values.
        validation: The share of the training examples that is kept out of training.
        batch_size: Examples in each update.
        standardise: Give each feature a mean of 0 and an SD of 1 over the training examples.
        gain: The voltage of a feature that is 1.
        bias: The bias sources are at plus and minus this; by default `gain`. With 0 there are none.
        level: The answer that is wanted for the right class, or for one SD of a quantity.
        mirrored: If false, there is no `-x` and no negative bias.
        differential: If false, each answer is one node.
        inputs: The input nodes in the order above, by number or by name; by default the first ones.
        outputs: The output nodes; by default the last ones.
        decimal: "." or ",", where a file leaves it open.
        delimiter: Likewise for the mark between columns.
        encoding: Likewise for the text's encoding.
        seed: Draws the validation examples and the batches.
    """

    path_arguments: ClassVar[tuple[str, ...]] = ("table", "test")
    _chunk = 256

    def __init__(
        self,
        table: str | None = None,
        target: str | list[str] | None = None,
        features: list[str] | None = None,
        test: str | None = None,
        x: Any = None,
        y: Any = None,
        x_test: Any = None,
        y_test: Any = None,
        classify: bool | None = None,
        validation: float = 0.2,
        batch_size: int = 32,
        standardise: bool = True,
        gain: float = 5.0,
        bias: float | None = None,
        level: float = 1.0,
        mirrored: bool = True,
        differential: bool = True,
        inputs: list[int | str] | None = None,
        outputs: list[int | str] | None = None,
        decimal: str | None = None,
        delimiter: str | None = None,
        encoding: str | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(validation, batch_size, seed)
        self.gain, self.bias, self.level = gain, gain if bias is None else bias, level
        for name in ("gain", "bias", "level"):
            require_positive(name, getattr(self, name), or_zero=name == "bias")
        if (table is None) == (x is None) or not isinstance(target, str | list | tuple | None):
            raise InputError('Give a table and its target="name", or the arrays x=... and y=....')
        self.table, self.test, self.features = table, test, features
        self.target = [target] if isinstance(target, str) else target and list(target)
        self.classify, self.standardise = classify, standardise
        self.mirrored, self.differential = mirrored, differential
        self._given = {"train": (x, y), "test": (x_test, y_test)}
        self._nodes = {"inputs": inputs, "outputs": outputs}
        self.format: dict[str, Any] = {
            "decimal": decimal,
            "delimiter": delimiter,
            "encoding": encoding,
        }

    def layers(self, *hidden: int) -> list[int]:
        """The sizes of the layers of a `Circuit` for this task, with these hidden ones."""
        for size in hidden:
            require_count("A layer's size", size)
        inputs = (len(self._scales["centre"]) + bool(self.bias)) * (1 + self.mirrored)
        return [inputs, *hidden, len(self._names) * (1 + self.differential)]

    def bind(self, system: System, run: Runner) -> None:
        super().bind(system, run)
        inputs, outputs = self.layers()
        sizes = getattr(system, "sizes", None)
        if (
            not any(self._nodes.values())
            and isinstance(sizes, tuple)
            and sizes
            and (sizes[0], sizes[-1]) != (inputs, outputs)
        ):
            raise InputError(
                f"The task has {inputs} inputs and {outputs} outputs, and the system's layers are "
                f"{list(sizes)}; make them with task.layers(hidden)."
            )
        usual = {"inputs": range(inputs), "outputs": range(system.nodes - outputs, system.nodes)}
        self._places = {}
        for name, given in self._nodes.items():
            places = usual[name] if given is None else [*map(self.node, given)]
            if len(places) != len(usual[name]):
                raise InputError(f"The task has {len(usual[name])} {name}; list as many nodes.")
            self._places[name] = torch.tensor([*places])
        if (
            len(torch.cat([*self._places.values()]).unique()) < inputs + outputs
            or usual["outputs"][0] < 0
        ):
            raise InputError(
                f"The task needs {inputs} input nodes and {outputs} other nodes as outputs, and "
                f"the system has {system.nodes}; make it larger, or choose other nodes."
            )

        self._hold = Hold(self._places["inputs"], 0.0)
        self._dtype, self._trials = reference_tensor(system).dtype, {}

    def class_scores(self, run: Run) -> Tensor:
        return self.predictions(run)[0]

    def predict(self, run: Runner, inputs: Any, scores: bool = False) -> Any:
        """Each row's label, or its quantities: a DataFrame for a table, and otherwise an array."""
        import pandas as pd

        if isinstance(inputs, list | tuple) and inputs and all(map(is_table, inputs)):
            return [self.predict(run, each, scores) for each in inputs]
        chunks = self._features(inputs).split(self._chunk)
        values = torch.cat([self.class_scores(run(self._examples(x, None))) for x in chunks])
        if self.classes:
            return with_labels(self.classes, values, inputs, scores)
        if scores:
            raise InputError("Only a classifier has scores beside its answers; leave scores out.")
        if not is_table(inputs):
            return values.squeeze(1).numpy()
        return pd.DataFrame(values.numpy(), getattr(inputs, "axes", [None])[0], self._names)

    def outputs(self) -> dict[str, int]:
        """Each answer's first node, by the name of its column."""
        return dict(
            zip(self._names, self._ports()[1][:: 1 + self.differential].tolist(), strict=True)
        )

    def predictions(self, run: Run) -> Tensor:
        """The answers: a score for each class, or each quantity in its own units."""
        output = run.states[..., self._ports()[1]].cpu().double()
        answers = (
            output[..., 0::2] - output[..., 1::2] if self.differential else output
        ) / self.level
        return answers if self.classes else answers * self._scales["spread"] + self._scales["mean"]

    def read(self, path: Path) -> Trial:
        """Read a table with the columns of the features. Each row is an item of the batch."""
        return self._examples(self._features(path), None)

    def _features(self, source: Any) -> Tensor:
        if is_file(source) and Path(source).suffix.lower() == ".npz" and not self._scales["names"]:
            source = read_examples(source)
        x = read_features(source, [], self._scales["names"] or None, **self.format).x
        if x.shape[1] != len(self._scales["centre"]):
            raise InputError(
                f"There are {x.shape[1]} features; give {len(self._scales['centre'])}."
            )
        return as_examples(x)

    def _without_data(self) -> dict[str, Any] | None:
        names = "gain", "bias", "level", "mirrored", "differential"
        arguments = (
            {name: np.asarray(getattr(self, name)).item() for name in names}
            | self.format
            | {"table": ""}
        )
        arguments |= {name: nodes.tolist() for name, nodes in self._places.items()}
        return self._kept(Static, arguments, scales=self._scales)

    def state_dict(self) -> dict[str, Any]:
        """Keep the features' names and scales too, so that `predict` needs no training table."""
        return super().state_dict() | {"scales": self._scales}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        vars(self).pop("_scales", None)

    def _load(self) -> dict[str, Labelled]:
        return {name: (part.x, part.y) for name, part in self._tables.items()}  # type: ignore[misc]

    @cached_property
    def _tables(self) -> dict[str, Features]:
        if self.table is None:
            given = {
                name: pair
                for name, pair in self._given.items()
                if any(each is not None for each in pair)
            }
            return _alike({name: Features.of(*pair) for name, pair in given.items()})
        if (
            self.target is None
            and isinstance(self.table, str | Path)
            and Path(self.table).suffix.lower() == ".npz"
        ):
            return _alike(
                {
                    name: Features.of(*pair)
                    for name, pair in read_labelled(self.table, lambda x, y, *_: (x, y)).items()
                }
            )
        if not self.target:
            raise InputError('Name the column that is to be learned, as in target="species".')
        parts = {"train": read_features(self.table, self.target, self.features, **self.format)}
        if self.test is not None:
            parts["test"] = read_features(
                self.test, self.target, parts["train"].names, **self.format
            )
        return parts

    def _find_classes(self) -> list[Any]:
        y = self._parts["train"][1]
        texts, values = y.dtype.kind == "U", len(np.unique(y))
        recur = not texts and not (y % 1).any() and values <= min(_MOST_CLASSES, len(y) / 2)
        if not ((texts or recur) and y.ndim == 1 if self.classify is None else self.classify):
            if texts:
                raise InputError("The target holds text; give one column of classes, or numbers.")
            return []
        if y.ndim > 1:
            raise InputError("A class is one column; give one target, or set classify=False.")
        return [
            int(k) if isinstance(k, float) and k.is_integer() else k
            for k in super()._find_classes()
        ]

    def _as_tensors(self, x: np.ndarray, y: np.ndarray) -> Split:
        if self.classes:
            return super()._as_tensors(x, y)
        if y.dtype.kind == "U":
            raise InputError("The test table's target holds text; give numbers, as in training.")
        return as_examples(x), torch.from_numpy(y.astype(float).reshape(len(y), -1))

    @cached_property
    def _scales(self) -> dict[str, Any]:
        """What turns features into inputs, and answers into quantities: from the training rows."""
        if "scales" in self._saved:
            return self._saved["scales"]
        (x, y), table = self.split("train"), self._tables["train"]
        centre, size = torch.zeros(x.shape[1]).double(), torch.ones(x.shape[1]).double()
        if self.standardise:
            centre, size = _mean_and_spread(x.double())
        found = {"names": table.names, "targets": table.targets, "centre": centre, "size": size}
        return (
            found
            if self.classes
            else found | dict(zip(("mean", "spread"), _mean_and_spread(y), strict=True))
        )

    @property
    def _names(self) -> list[str]:
        return [f"class {label}" for label in self.classes] or self._scales["targets"]

    def _ports(self) -> tuple[Tensor, Tensor]:
        if self.nodes is None:
            raise self._unbound()
        return self._places["inputs"], self._places["outputs"]

    def _examples(self, x: Tensor, y: Tensor | None) -> Trial:
        (inputs, outputs), scales = self._ports(), self._scales
        held, count = torch.empty(len(x), len(inputs), dtype=self._dtype), x.shape[1]
        factors = self.gain / scales["size"]
        exact = self._dtype if x.dtype == torch.uint8 else torch.float64  # before the mean is off
        volts = torch.addcmul(
            (-factors * scales["centre"]).to(exact),
            x.to(exact),
            factors.to(exact),
            out=held[:, :count],
        )
        if self.mirrored:
            torch.neg(volts, out=held[:, count : 2 * count])
        sources = held[:, count * (1 + self.mirrored) :]
        sources[:] = held.new_tensor([self.bias, -self.bias][: sources.shape[1]])
        hold = copy.copy(self._hold)  # a new one would check and copy all that again
        hold.signal = held
        if y is None:
            return SteadyTrial([hold])
        if self.classes:
            wanted = torch.nn.functional.one_hot(y, len(self.classes)).double()
        else:
            wanted = (y - scales["mean"]) / scales["spread"]
        cost = _DIFFERENCE if self.differential else None
        return SteadyTrial([hold], Target(outputs, self.level * wanted, cost=cost))

    def _answers(self, run: Run) -> Tensor:
        return self.choices(run) if self.classes else self.predictions(run)[0]

    def _metrics(self, answers: Tensor, wanted: Tensor) -> Scores:
        if self.classes:
            return super()._metrics(answers, wanted)
        errors = (answers - wanted).square().mean(0).sqrt()
        names = (
            ["rmse"] if len(errors) == 1 else [metric_name("rmse", name) for name in self._names]
        )
        relative = float((errors / self._scales["spread"]).square().mean().sqrt())
        return {"error": relative, **dict(zip(names, errors.tolist(), strict=True))}

    def _for_baseline(self, x: Tensor) -> Tensor:
        return super()._for_baseline((x - self._scales["centre"]) / self._scales["size"])


class MNISTDataModule(Static):
    """`Static` on MNIST's handwritten digits, with pixels from 0 to 1. It needs 1,570 inputs.

    Args:
        root: The folder with mnist.npz, which has the arrays x_train, y_train, x_test and y_test.
        download: Fetch that file, as Keras publishes it, if it is missing.
        validation: The share of the 60,000 training images that is kept out of training.
        batch_size: Images in each update.
        gain: The voltage of a white pixel, and of the bias sources.
        seed: Draws the validation images and the batches.
    """

    path_arguments = ("root",)

    def __init__(
        self,
        root: str = "datasets",
        download: bool = False,
        validation: float = 1 / 30,
        batch_size: int = 64,
        gain: float = 100.0,
        seed: int | None = None,
    ) -> None:
        settings: dict[str, Any] = {
            "validation": validation,
            "batch_size": batch_size,
            "seed": seed,
        }
        super().__init__(mnist.FILE, standardise=False, gain=gain / 255, bias=gain, **settings)
        self.root, self.download = root, download

    def prepare_data(self) -> None:
        if self.download:
            mnist.mnist(self.root, download=True)

    def _load(self) -> dict[str, Labelled]:
        self.table = str(mnist.mnist(self.root, self.download))
        return super()._load()


def _mean_and_spread(values: Tensor) -> tuple[Tensor, Tensor]:
    spread = values.std(0, correction=0)
    return values.mean(0), spread.where(spread > 1e-12 * values.abs().amax(0), 1.0)


def _alike(parts: dict[str, Features]) -> dict[str, Features]:
    """Put the test examples' columns in the order of those that train."""
    train, test = parts["train"], parts.get("test", parts["train"])
    if test.x.shape[1] != train.x.shape[1] or (
        train.names and test.names and {*test.names} != {*train.names}
    ):
        raise InputError("x and x_test differ in their features; give them the same.")
    if test.names and train.names and test is not train:
        parts["test"] = test._replace(x=test.x[:, [*map(test.names.index, train.names)]])
    return parts
