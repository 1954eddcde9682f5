"""A task made of a user's own recorded time series."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dynlearn.costs import Cost
from dynlearn.datasets import TimeSeriesTables
from dynlearn.datasets.tables import Table
from dynlearn.datasets.units import Seen
from dynlearn.errors import InputError, MissingDataError, require_positive
from dynlearn.signals import Sampled, fixed
from dynlearn.solvers.trees import mapped
from dynlearn.systems import System
from dynlearn.tasks._checks import require_span
from dynlearn.tasks.task import KEPT_BYTES, Runner, Scores, Task, minibatch
from dynlearn.trial import Force, Hold, Target, Trial

Files = str | list[str]


class TimeSeries(Task):
    """One table for each trial. Each run starts at its table's first time.

    Metric: `error`. On the test split without `test_files`, it is named `train_error`.

    Args:
        files: The training tables: a file, a folder, a glob pattern, or a list of those.
        targets: Column names, each with the node that should follow it. These may have gaps.
        forces: Column names, each with the node that it pushes.
        holds: Column names, each with the node that it holds.
        time: The name of the time column.
        validation_files: Tables to stop on; by default the training ones.
        test_files: Tables that only `test` sees.
        batch_size: Tables in each update; by default all.
        settle: The time, from a table's start, before which nothing is scored.
        start: The state in which each run starts: a number, or one for each node.
        cost: By default the squared error.
        decimal: "." or ",", where a file leaves it open.
        delimiter: Likewise for the mark between columns.
        encoding: Likewise for the text's encoding.
        seed: Orders the batches.
        names: The names of all columns, in order, for tables with no header.
        time_format: The form of an unusual or ambiguous date or clock time, as for strptime.
    """

    path_arguments = ("files", "validation_files", "test_files")

    def __init__(
        self,
        files: Files,
        targets: dict[str, int],
        forces: dict[str, int] | None = None,
        holds: dict[str, int] | None = None,
        time: str = "time",
        validation_files: Files | None = None,
        test_files: Files | None = None,
        batch_size: int | None = None,
        settle: float = 0.0,
        start: float | list[float] = 0.0,
        cost: Cost | None = None,
        decimal: str | None = None,
        delimiter: str | None = None,
        encoding: str | None = None,
        seed: int | None = None,
        names: list[str] | None = None,
        time_format: str | None = None,
    ) -> None:
        super().__init__(seed)
        if not targets:
            raise InputError("targets is empty; map a column to a node, as in {position: 3}.")
        require_positive("batch_size", 1 if batch_size is None else batch_size)
        require_positive("settle", settle, or_zero=True)
        self.files = {"train": files, "val": validation_files or files, "test": test_files or files}
        self.targets, self.inputs = targets, ((Force, forces or {}), (Hold, holds or {}))
        self.batch_size, self.settle, self.start, self.cost = batch_size, settle, start, cost
        self.held_out = bool(test_files)
        self.format: dict[str, Any] = {"time": time, "decimal": decimal}
        self.format |= {"delimiter": delimiter, "encoding": encoding}
        self.format |= {"names": names, "time_format": time_format}
        self._units: Seen = {}  # shared, so that all splits must agree
        self._tables: dict[str, list[Table]] = {}
        self._kept: list[Table] = []
        self._whole: dict[str, Trial] = {}

    def trial(self, step: int) -> Trial:
        tables = self._read("train")
        if self.batch_size is None or self.batch_size >= len(tables):
            return self._all("train")
        return self._trial([tables[k] for k in minibatch(self, len(tables), self.batch_size, step)])

    def trials(self, split: str) -> dict[str, Trial]:
        return {"tables": self._all(split)}

    def score(self, system: System, run: Runner, split: str) -> Scores:
        scores = super().score(system, run, split)
        if split == "test" and not self.held_out:
            return {f"train_{name}": value for name, value in scores.items()}
        return scores

    def read(self, path: Path) -> Trial:
        if not Path(path).expanduser().is_file():
            raise MissingDataError(f"{path}: no such file; give the path of one table.")
        tables = TimeSeriesTables(path, self._input_columns(), **self.format)
        tables.units = self._units
        table = tables[0]
        require_span(path, table)
        return self._trial([table], scored=False)

    def outputs(self) -> dict[str, int]:
        return dict(self.targets)

    def state_dict(self) -> dict[str, Any]:
        """The test tables, if they are small, so that a checkpoint can be scored without them."""
        tables = self._read("test")
        if sum(t.times.nbytes * (1 + len(t.columns)) for t in tables) > KEPT_BYTES:
            return {}
        return {"test": mapped(lambda array: torch.tensor(array.copy()), list(map(tuple, tables)))}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._kept = [Table(*each) for each in mapped(Tensor.numpy, state_dict.get("test", []))]

    def _input_columns(self) -> list[str]:
        return [name for _, columns in self.inputs for name in columns]

    def _read(self, split: str) -> list[Table]:
        if split not in self._tables:
            try:
                dataset = self._find(split)
            except MissingDataError:
                columns = {*self._input_columns(), *self.targets}
                if split == "test" and self._kept and columns <= self._kept[0].columns.keys():
                    return self._kept
                raise
            dataset.units = self._units
            tables = [dataset[k] for k in range(len(dataset))]
            for path, table in zip(dataset.paths, tables, strict=True):
                self._require_scored(path, table)
            if split == "test" and self.held_out:
                self._warn_if_trained_on(dataset.paths)
            self._tables[split] = tables
        return self._tables[split]

    def _find(self, split: str) -> TimeSeriesTables:
        inputs = self._input_columns()
        gaps = [name for name in self.targets if name not in inputs]
        return TimeSeriesTables(self.files[split], [*inputs, *gaps], gaps=gaps, **self.format)

    def _require_scored(self, path: Path, table: Table) -> None:
        require_span(path, table)
        times = table.times - table.times[0]
        if times[-1] <= self.settle:
            raise InputError(
                f"{path} spans {times[-1]:g} and settle is {self.settle:g}, so nothing in it is "
                "scored; lower settle, or leave the file out."
            )
        if all(np.isnan(table.columns[name][times >= self.settle]).all() for name in self.targets):
            raise InputError(
                f"{path} has no value of {' or '.join(map(repr, self.targets))} to score; fill "
                "some in, or leave the file out."
            )

    def _warn_if_trained_on(self, paths: Sequence[Path]) -> None:
        try:
            training = {path.resolve() for path in self._find("train").paths}
        except MissingDataError:  # testing needs no training files
            return
        if shared := [path for path in paths if path.resolve() in training]:
            warnings.warn(
                f"{shared[0]} is in both files and test_files, so the test error is not held "
                "out; keep the test tables in a folder of their own.",
                stacklevel=2,
            )

    def _all(self, split: str) -> Trial:
        if split not in self._whole:
            self._whole[split] = self._trial(self._read(split))
        return self._whole[split]

    def _trial(self, tables: Sequence[Table], scored: bool = True) -> Trial:
        times = [table.times - table.times[0] for table in tables]
        ends = tuple(float(each[-1]) for each in times)

        def series(columns: dict[str, int]) -> tuple[Sampled, ...]:
            values = (np.stack([table.columns[name] for name in columns], 1) for table in tables)
            return tuple(map(Sampled, times, values))

        inputs = [
            kind(list(columns.values()), _Batch(series(columns)))
            for kind, columns in self.inputs
            if columns
        ]
        if not scored:
            return Trial(max(ends), inputs, start=self.start)
        wanted = series(self.targets)
        target = Target(
            list(self.targets.values()),
            _Batch(wanted),
            window=(self.settle, max(ends)) if self.settle else None,
            cost=self.cost,
            weight=_Recorded(wanted, ends, len(self.targets)),
        )
        return Trial(max(ends), inputs, target, self.start)


@fixed
@dataclass(frozen=True)
class _Batch:
    """Series with times of their own, side by side."""

    series: tuple[Sampled, ...]

    def __call__(self, t: Tensor) -> Tensor:
        return torch.cat([each(t) for each in self.series], dim=1)


@fixed
@dataclass(frozen=True)
class _Recorded:
    """One where a target was recorded: not in its gaps, nor after its table's end."""

    series: tuple[Sampled, ...]
    ends: tuple[float, ...]
    width: int

    def __call__(self, t: Tensor) -> Tensor:
        rows = [
            (t <= end * (1 + 1e-12)) * (each.known(t) if each.known else t.new_ones(self.width))
            for each, end in zip(self.series, self.ends, strict=True)
        ]
        return torch.cat(rows, dim=1)
