"""A task made of a user's own recorded time series."""

import functools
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
from dynlearn.datasets.units import Seen, restore_units
from dynlearn.errors import InputError, MissingDataError, require_choice, require_positive
from dynlearn.learning.scores import against_target, mean_cost, relative_error
from dynlearn.learning.simulate import Run
from dynlearn.readouts import Reading, Readout
from dynlearn.solvers.trees import mapped
from dynlearn.systems import System
from dynlearn.tasks.column_map import ColumnMap
from dynlearn.tasks.joining import joined
from dynlearn.tasks.table_signals import (
    alike_in_time,
    as_batch,
    elapsed,
    first_value,
    require_span,
    span,
    windows,
)
from dynlearn.tasks.task import KEPT_BYTES, Runner, Scores, Task, metric_name, minibatch
from dynlearn.trial import Force, Target, Trial

Files = str | list[str]


class TimeSeries(Task):
    """Fit your own recorded time series, with one table for each trial.

    `targets`, `forces` and `holds` map the tables' columns to nodes. Each run starts at its table's
    first time.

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
        batch_size: Tables in each update; by default all.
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
            them are scored too, which biases a fit wherever the system curves.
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
        self.targets, self.start_from = targets, start_from or {}
        self._map = ColumnMap(targets, forces, holds, variables, self.start_from)
        self._renamed = {"train": {}, "val": validation_columns or {}, "test": test_columns or {}}
        for name in (*self._renamed["val"], *self._renamed["test"]):
            require_choice("column", name, self._map.all)
        given = {"train": files, "val": validation_files, "test": test_files}
        self.files = {split: own if _is_given(own) else files for split, own in given.items()}
        self.held_out = _is_given(test_files) or bool(targets.keys() & self._renamed["test"].keys())
        self.batch_size, self.start, self.window = batch_size, start, window
        self.settle = settle
        self._unscored = dict.fromkeys(given, settle)  # by split, as a benchmark's test may differ
        self.cost = Readout(cost=cost) if reads and not isinstance(cost, Reading) else cost
        self.reads, self.at_samples = reads, at_samples
        self.format: dict[str, Any] = {"time": time, "decimal": decimal, "period": period}
        self.format |= {"delimiter": delimiter, "encoding": encoding}
        self.format |= {"names": names, "time_format": time_format}
        self._units: Seen = {}  # shared, so that all splits must agree
        self._tables: dict[str, list[Table]] = {}
        self._saved_test: list[Table] = []  # from a checkpoint
        self._whole: dict[str, Trial] = {}

    def trial(self, step: int) -> Trial:
        tables = self._read("train")
        if self.batch_size is None or self.batch_size >= len(tables):
            return self._whole_split("train")
        chosen = minibatch(self, len(tables), self.batch_size, step)
        return self._trial([tables[k] for k in chosen], self.settle)

    def trials(self, split: str) -> dict[str, Trial]:
        whole = self._whole_split(split)
        if not whole.parts:
            return {"tables": whole}
        numbers = (" ".join(map(str, group)) for group in alike_in_time(self._read(split)))
        return {f"tables {each}": part for each, part in zip(numbers, whole.parts, strict=True)}

    def score(self, system: System, run: Runner, split: str) -> Scores:
        runs = [(trial, run(trial)) for trial in self.trials(split).values()]
        scores = {"error": relative_error(runs), "cost": mean_cost(runs)}
        whole = self._whole.get(split)  # a subclass may have trials of its own
        if whole is not None and runs[0][0] is (whole.parts or [whole])[0]:
            scores |= self._rms_errors(runs, split)
        if split == "test" and not self.held_out:
            return {f"train_{name}": value for name, value in scores.items()}
        return scores

    def read(self, path: Any) -> Trial:
        if not is_in_memory(path) and not Path(path).expanduser().is_file():
            raise MissingDataError(f"{path}: no such file; give the path of one table.")
        starting = [name for name in self.start_from if name not in self._map.inputs]
        columns = [*self._map.inputs, *starting]
        tables = TimeSeriesTables(path, columns, gaps=starting, **self.format)
        tables.units = self._units
        table = tables[0]
        require_span(tables.paths[0], table)
        return self._unscored_trial(table)

    def outputs(self) -> dict[str, int]:
        return self._map.output_places(self._layout)

    def predictions(self, run: Run) -> Tensor:
        return super().predictions(run) if run.readings is None else run.readings

    def state_dict(self) -> dict[str, Any]:
        """Keep the units, and the test tables if they are small: `test` then needs no files."""
        tables = self._read("test")
        state: dict[str, Any] = {"units": dict(self._units)}
        if sum(t.times.nbytes * (1 + len(t.columns)) for t in tables) <= KEPT_BYTES:
            state["test"] = mapped(lambda array: torch.tensor(array.copy()), [*map(tuple, tables)])
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        restore_units(state_dict.get("units", {}), self._units)
        self._saved_test = [
            Table(*each) for each in mapped(Tensor.numpy, state_dict.get("test", []))
        ]

    def _read(self, split: str) -> list[Table]:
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
        inputs = [self._renamed[split].get(name, name) for name in self._map.inputs]
        others = (
            self._renamed[split].get(name, name) for name in [*self.targets, *self.start_from]
        )
        gaps = [name for name in others if name not in inputs]
        found = TimeSeriesTables(self.files[split], [*inputs, *gaps], gaps=gaps, **self.format)
        trains = split != "test" and self.files[split] is self.files["train"]
        if trains and self.held_out and not self._renamed["test"]:
            self._leave_out_tests(found)
        return found

    def _prepare(self, dataset: TimeSeriesTables, split: str) -> list[Table]:
        """Read a split's tables under the training columns' names, and cut those that train."""
        dataset.units, renamed = self._units, self._renamed[split]
        dataset.stands_for = {other: name for name, other in renamed.items()}
        tables = [
            Table(times, {name: columns[renamed.get(name, name)] for name in self._map.all})
            for times, columns in (dataset[k] for k in range(len(dataset)))
        ]
        for path, table in zip(dataset.paths, tables, strict=True):
            self._require_scored(path, table, self._unscored[split])
        if split != "train" or not self.window:
            return tables
        cut = self.window, self.settle, [*self.start_from]
        pieces = (piece for table in tables for piece in windows(table, *cut))
        return [piece for piece in pieces if self._has_targets(piece, self.settle)]

    def _has_targets(self, table: Table, settle: float) -> bool:
        scored = elapsed(table) >= settle
        return not all(np.isnan(table.columns[name][scored]).all() for name in self.targets)

    def _require_scored(self, path: Path, table: Table, settle: float) -> None:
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
            self._whole[split] = self._trial(self._read(split), self._unscored[split])
        return self._whole[split]

    def _trial(self, tables: Sequence[Table], settle: float) -> Trial:
        """Make one batch of these tables, which is scored from `settle` on.

        Tables that share their times are run together, and the others each on their own.
        """
        groups = [[tables[k] for k in group] for group in alike_in_time(tables)]
        if len(groups) == 1:
            return self._part(tables, settle, self._start(tables))
        tables = [table for group in groups for table in group]
        start = Trial(1.0, start=self._start(tables)).start
        rows = itertools.pairwise(np.cumsum([0, *map(len, groups)]).tolist())
        parts = [
            self._part(group, settle, mapped(functools.partial(_rows, slice(*own)), start))
            for group, own in zip(groups, rows, strict=True)
        ]
        return joined(parts)

    def _part(self, tables: Sequence[Table], settle: float, start: Any) -> Trial:
        """Make a trial of tables that share their times."""
        wanted, duration = as_batch(tables, self.targets), span(tables[0])
        if self.at_samples:
            target = self._target(wanted, times=wanted.times[wanted.times >= settle])
            duration *= 1 + 1 / len(wanted.times)  # a nudge at the last instant needs time to act
        else:
            window = (settle, duration) if settle else None
            target = self._target(wanted, window=window, at_samples=self.at_samples is None)
        return Trial(duration, self._inputs(tables), target, start)

    def _unscored_trial(self, table: Table) -> Trial:
        """Make a trial for `predict`. It has a target only if the outputs are read through one."""
        target = self._target(0.0) if isinstance(self.cost, Reading) else None
        return Trial(span(table), self._inputs([table]), target, self._start([table]))

    def _inputs(self, tables: Sequence[Table]) -> list[Any]:
        return self._map.input_ports(lambda columns: as_batch(tables, columns), self._layout)

    def _target(self, signal: Any, **more: Any) -> Target:
        if self.reads:
            return Target(self.reads, signal, cost=self.cost, **more)
        return self._map.port(Target, self.targets, signal, self._layout, cost=self.cost, **more)

    def _start(self, tables: Sequence[Table]) -> Any:
        if np.ndim(self.start) == 2 and len(self.start) not in (1, len(tables)):  # type: ignore[arg-type]
            raise InputError(
                "start has a row for each of some tables, but it serves all splits and batches; "
                "put each table's own start into a column, and name that in start_from."
            )
        if not self.start_from:
            return self.start
        layout, given = self._bound_layout(), Trial(1.0, start=self.start).start
        whole = layout.start(given).expand(len(tables), -1).clone()
        for name, nodes in self.start_from.items():
            places = layout.places(Force(nodes, 0.0, variable=self._map.variables.get(name)))[0]
            values = whole.new_tensor([first_value(table, name) for table in tables])[:, None]
            whole[:, places] = values.where(values.isfinite(), whole[:, places])
        return {name: layout.variable(whole, name) for name in layout.present}

    def _rms_errors(self, runs: Sequence[tuple[Trial, Run]], split: str) -> Scores:
        tables, errors = self._read(split), {name: list[np.ndarray]() for name in self.targets}
        for (trial, run), group in zip(runs, alike_in_time(tables), strict=True):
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


def _rows(rows: slice, start: Tensor) -> Tensor:
    return start if len(start) == 1 else start[rows]


def _is_given(files: Any) -> bool:
    return files is not None and (is_in_memory(files) or bool(files))
