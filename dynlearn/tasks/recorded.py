"""A task made of a user's own recorded time series."""

import contextlib
import copy
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from dynlearn.costs import Cost
from dynlearn.datasets import TimeSeriesTables
from dynlearn.datasets.arrays import is_in_memory
from dynlearn.datasets.tables import Table
from dynlearn.datasets.units import restore_units
from dynlearn.errors import InputError, MissingDataError, require_choice, require_positive
from dynlearn.learning.scores import against_target, mean_cost, relative_error
from dynlearn.learning.simulate import Run
from dynlearn.solvers.trees import mapped
from dynlearn.systems import System
from dynlearn.systems.records import records_of
from dynlearn.tasks.joining import joined
from dynlearn.tasks.table_signals import (
    elapsed,
    require_span,
    span,
    windows,
)
from dynlearn.tasks.table_trials import Recording, TableTrials
from dynlearn.tasks.task import KEPT_BYTES, Runner, Scores, Task, metric_name, minibatch
from dynlearn.trial import Trial

Files = str | list[str]


class TimeSeries(Task):
    """Fit your own recorded time series, with one table for each trial, or one for all.

    `targets`, `forces`, `holds` and `kicks` map the tables' columns to nodes. Each run starts at
    its table's first time.

    Metrics: `error`, and `rmse`, the RMS error at the samples in the data's own units. With several
    targets, each has its own `rmse_COLUMN`. Without test data, the test split scores the training
    data, and the metrics' names begin with `train_`.

    Args:
        files: The training tables: a file, a folder, a glob pattern, or a list of those. In Python
            also DataFrames, dicts of arrays, or arrays with `names`.
        targets: Column names, each with the node that should follow it. These may have gaps.
        forces: Column names, each with the node that it pushes.
        holds: Column names, each with the node that it holds.
        time: The name of the time column.
        validation_files: Tables to stop on; by default the training ones.
        test_files: Tables that only `test` sees, even if `files` matches them too.
        batch_size: Tables, or records, in each update; by default all.
        settle: The time, from a table's start, before which nothing is scored.
        start: The state in which each run starts: a number, or one for each node.
        cost: By default the squared error.
        decimal: "." or ",", where a file leaves it open.
        delimiter: Likewise for the mark between columns.
        encoding: Likewise for the text's encoding.
        seed: Orders the batches.
        names: The names of all columns, in order. They replace a header of as many columns.
        time_format: The form of an unusual or ambiguous date or clock time, as for strptime.
        period: In place of a time column: the time between rows, or a column that holds it.
        validation_columns: For a column that trains, the one that validates in its place.
        test_columns: Likewise for testing.
        window: Train on pieces of this length, each after a warm-up of `settle`.
        start_from: Columns, each with the nodes that start at its first value.
        variables: For a column, the variable of its node, if that is not the first.
        reads: Nodes that feed the system's readout. `targets` then number the readout's channels.
        at_samples: By default a table is scored only at its samples, and each counts for the mean
            time between them. If true, each counts for one. If false, the straight lines between
            them are scored too, which biases a fit wherever the system curves. With `record` or
            `long` it is true by default.
        interpolation: What lies between the samples: "linear", "cubic" or "hold"; or a dict of
            those by column.
        kicks: Column names, each with the node to which its values are added at once, as doses
            are. An empty cell is no kick.
        record: A column that says whose each row is, such as the subject. Each record is one run.
            Its rows may come in any order, and repeat a time.
        long: For a table with one value in each row: the column that names the variable, and the
            column of values. The variables then count as columns.
        per_record: The parameters that are learned for each record, or without `record` for each
            training table. "start" is the start.
    """

    path_arguments: ClassVar[tuple[str, ...]] = ("files", "validation_files", "test_files")

    def __init__(
        self,
        files: Files,
        targets: dict[str, int | str],
        forces: dict[str, int | str] | None = None,
        holds: dict[str, int | str] | None = None,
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
        period: float | str | None = None,
        validation_columns: dict[str, str] | None = None,
        test_columns: dict[str, str] | None = None,
        window: float | None = None,
        start_from: dict[str, list[int | str]] | None = None,
        variables: dict[str, str] | None = None,
        reads: list[int | str] | None = None,
        at_samples: bool | None = None,
        interpolation: str | dict[str, str] = "linear",
        kicks: dict[str, int | str] | None = None,
        record: str | None = None,
        long: list[str] | None = None,
        per_record: list[str] | None = None,
    ) -> None:
        super().__init__(seed)
        if batch_size is not None:
            require_positive("batch_size", batch_size)
        if window is not None:
            require_positive("window", window)
        require_positive("settle", settle, or_zero=True)
        if reads and targets:
            if sorted(map(str, targets.values())) != sorted(map(str, range(len(targets)))):
                raise InputError("With reads, targets number the readout's channels; use 0, 1, ...")
            targets = dict(sorted(targets.items(), key=lambda item: item[1]))
        self.format: dict[str, Any] = {"time": time, "decimal": decimal, "period": period}
        self.format |= {"delimiter": delimiter, "encoding": encoding}
        self.format |= {"names": names, "time_format": time_format}
        ports = targets, forces, holds, kicks, variables, interpolation
        self._form = TableTrials(*ports, start, start_from, reads, cost, record, long, self.format)
        self.targets, self.per_record, self._map = targets, per_record or [], self._form.map
        self._renamed = {"train": {}, "val": validation_columns or {}, "test": test_columns or {}}
        for name in (*self._renamed["val"], *self._renamed["test"]):
            require_choice("column", name, self._map.all)
        given = {"train": files, "val": validation_files, "test": test_files}
        self.files = {split: own if _is_given(own) else files for split, own in given.items()}
        self.held_out = _is_given(test_files) or bool(targets.keys() & self._renamed["test"].keys())
        self.batch_size, self.window, self.settle = batch_size, window, settle
        self._unscored = dict.fromkeys(given, settle)  # by split, as a benchmark's test may differ
        self.at_samples = True if at_samples is None and self._form.by_record else at_samples
        self._named = bool(self.per_record)  # whether each run must know its record
        self._tables: dict[str, list[Recording]] = {}
        self._saved_test: list[Recording] = []  # from a checkpoint
        self._runs: tuple[Any, list[list[Recording]]] = None, []
        self._whole: dict[str, Trial] = {}

    def bind(self, system: System, run: Runner) -> None:
        super().bind(system, run)
        self._form = copy.copy(self._form)  # which a copy of the task would share
        self._form.layout = self._layout
        if self._form.record and records_of(system) is not None and not self._named:
            self._named, self._tables, self._whole = True, {}, {}
        if self.per_record:
            if self.window and "start" in self.per_record:
                raise InputError("Only a record's first window has its start; drop the window.")
            with contextlib.suppress(MissingDataError):  # a checkpoint then brings its records
                records = [str(table.record) for table in self._read("train")]
                system.learn_per_record(self.per_record, records)

    def _as_new_data(self) -> "TimeSeries":
        own = copy.copy(self)
        own.per_record, own._named, own._tables, own._whole = [], False, {}, {}
        return own

    def trial(self, step: int) -> Trial:
        runs = self._training_runs()
        if self.batch_size is None or self.batch_size >= len(runs):
            return self._whole_split("train")
        chosen = minibatch(self, len(runs), self.batch_size, step)
        return self._form.trial(
            [table for k in chosen for table in runs[k]], self.settle, self.at_samples
        )

    def steps_per_epoch(self) -> int:
        count = len(self._training_runs())
        return max(1, count // (self.batch_size or count))

    def trials(self, split: str) -> dict[str, Trial]:
        whole = self._whole_split(split)
        if not whole.parts:
            return {"tables": whole}
        numbers = (" ".join(map(str, group)) for group in self._form.groups(self._read(split)))
        return {f"tables {each}": part for each, part in zip(numbers, whole.parts, strict=True)}

    def score(self, system: System, run: Runner, split: str) -> Scores:
        runs = [(trial, run(trial)) for trial in self.trials(split).values()]
        scores = {"error": relative_error(runs), "cost": mean_cost(runs)}
        whole = self._whole.get(split)  # a subclass may have trials of its own
        if whole is not None and runs[0][0] is whole.each_part[0]:
            scores |= self._rms_errors(runs, split)
        if split == "test" and not self.held_out:
            return {f"train_{name}": value for name, value in scores.items()}
        return scores

    def read(self, path: Any) -> Trial:
        trial, *others = (trial for _, trial in self._form.unscored(path))
        return joined([trial, *others]) if others else trial

    def outputs(self) -> dict[str, int]:
        return self._map.output_places(self._layout)

    def predictions(self, run: Run) -> Tensor:
        return super().predictions(run) if run.readings is None else run.readings

    def _for_predictions(self) -> TableTrials | None:
        names = "read", "outputs", "predictions", "decisions"
        own = (getattr(type(self), name) is getattr(TimeSeries, name) for name in names)
        return self._form if all(own) else None

    def state_dict(self) -> dict[str, Any]:
        """Keep the units, and the test tables if they are small: `test` then needs no files."""
        tables = self._read("test")
        state: dict[str, Any] = {"units": dict(self._form.units)}
        if sum(t.times.nbytes * (1 + len(t.columns)) for t in tables) <= KEPT_BYTES:
            state["test"] = mapped(
                lambda array: torch.tensor(array.copy()), [t[:2] for t in tables]
            )
            state["records"] = [table.record for table in tables]
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        restore_units(state_dict.get("units", {}), self._form.units)
        tables = mapped(Tensor.numpy, state_dict.get("test", []))
        records = state_dict.get("records", [None] * len(tables))
        self._saved_test = [
            Recording(t[0], t[1], name) for t, name in zip(tables, records, strict=True)
        ]

    def _training_runs(self) -> list[list[Recording]]:
        """Each training table with its replicates, which share its very array of times."""
        if (tables := self._read("train")) is not self._runs[0]:
            groups = itertools.groupby(tables, lambda table: id(table.times))
            self._runs = tables, [[*group] for _, group in groups]
        return self._runs[1]

    def _read(self, split: str) -> list[Recording]:
        if split not in self._tables:
            try:
                dataset = self._find(split)
            except MissingDataError:
                needed, saved = {*self._map.inputs, *self.targets}, self._saved_test
                if split == "test" and saved and needed <= saved[0].columns.keys():
                    return saved
                raise
            self._tables[split] = self._prepare(dataset, split)
        return self._tables[split]

    def _find(self, split: str) -> TimeSeriesTables:
        found = TimeSeriesTables(self.files[split], [], **self.format)
        trains = split != "test" and self.files[split] is self.files["train"]
        if trains and self.held_out and not self._renamed["test"]:
            self._leave_out_tests(found)
        return found

    def _prepare(self, dataset: TimeSeriesTables, split: str) -> list[Recording]:
        """Read a split's tables under the training columns' names, and cut those that train."""
        form, settle, tables = self._form, self._unscored[split], list[Any]()
        names = self._training_names() if self._named and not form.record else {}
        for path, source in zip(dataset.paths, dataset._sources, strict=True):
            own = names.get(source if isinstance(source, Path) else id(source))
            runs: list[Any] = []
            for record in form.records(source, path, self._map.all, self._renamed[split]):
                runs += form.recordings(record, path, own or (self._named and record.name) or None)
            # Of many subjects, one may have left before the first sample.
            runs = [each for each in runs if self._has_targets(each, settle)] or runs[:1]
            for table in runs:
                self._require_scored(
                    f"{path}, {form.record} {table.record}"
                    if form.record and table.record
                    else path,
                    table,
                    settle,
                )
            tables += runs
        if split != "train" or not self.window:
            return tables
        cut = self.window, self.settle, [*form.start_from]
        pieces = [(piece, table.record) for table in tables for piece in windows(table, *cut)]
        return [
            Recording(piece.times, piece.columns, name)
            for piece, name in pieces
            if self._has_targets(piece, settle)
        ]

    def _training_names(self) -> dict[Any, str]:
        """Without a record column, a training table is a record, and any other is a new one."""
        try:
            train = self._find("train")
        except MissingDataError:
            return {}
        names = [path.name for path in train.paths]
        names = names if len({*names}) == len(names) else [path.as_posix() for path in train.paths]
        keys = (each if isinstance(each, Path) else id(each) for each in train._sources)
        return dict(zip(keys, names, strict=True))

    def _has_targets(self, table: Table, settle: float) -> bool:
        scored = elapsed(table) >= settle
        return not all(np.isnan(table.columns[name][scored]).all() for name in self.targets)

    def _require_scored(self, path: object, table: Table, settle: float) -> None:
        require_span(path, table)
        if span(table) <= settle:
            raise InputError(
                f"{path} spans {span(table):g} and settle is {settle:g}, so nothing in it is "
                "scored; lower settle, or leave the file out."
            )
        if not self._has_targets(table, settle):
            raise InputError(
                f"{path} has no value of {' or '.join(map(repr, self.targets))} to score; fill "
                "some in, or leave the file out."
            )

    def _leave_out_tests(self, dataset: TimeSeriesTables) -> None:
        """A folder of training tables may hold the test tables too, which must not train."""
        try:
            tests = {path.resolve() for path in self._find("test").paths if path.is_file()}
        except MissingDataError:  # training needs no test files
            return
        dataset.paths = [path for path in dataset.paths if path.resolve() not in tests]
        if not dataset.paths:
            raise InputError(
                "Every table is in test_files too, so no test would be held out; leave test_files "
                "out, to score the training tables."
            )

    def _whole_split(self, split: str) -> Trial:
        if split not in self._whole:
            self._whole[split] = self._form.trial(
                self._read(split), self._unscored[split], self.at_samples
            )
        return self._whole[split]

    def _rms_errors(self, runs: Sequence[tuple[Trial, Run]], split: str) -> Scores:
        tables: Any = self._read(split)
        errors = {name: list[np.ndarray]() for name in self.targets}
        for (trial, run), group in zip(runs, self._form.groups(tables), strict=True):
            output, times = against_target(trial, run)[0].numpy(), run.times.numpy()
            for (item, number), (k, name) in itertools.product(enumerate(group), enumerate(errors)):
                at, values = elapsed(tables[number]), tables[number].columns[name]
                error = np.interp(at, times, output[:, item, k]) - values
                errors[name] += [error[(at >= self._unscored[split]) & ~np.isnan(values)]]
        scores = {}
        for name, found in errors.items():
            if len(error := np.concatenate(found)):
                scores[metric_name("rmse", name) if len(errors) > 1 else "rmse"] = float(
                    np.mean(error**2) ** 0.5
                )
        return scores


def _is_given(files: Any) -> bool:
    return files is not None and (is_in_memory(files) or bool(files))
