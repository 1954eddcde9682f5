"""A task made of a user's own recorded time series."""

import re
import warnings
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
from dynlearn.datasets.units import Seen
from dynlearn.errors import InputError, MissingDataError, require_choice, require_positive
from dynlearn.learning.scores import against_target, mean_cost, relative_error
from dynlearn.learning.simulate import Run
from dynlearn.readouts import Reading, Readout
from dynlearn.signals import Sampled
from dynlearn.solvers.trees import mapped
from dynlearn.systems import System
from dynlearn.tasks._checks import require_span
from dynlearn.tasks.task import KEPT_BYTES, Runner, Scores, Task, minibatch
from dynlearn.tasks.windows import AtSamples, Recorded, SideBySide, first_value, windows
from dynlearn.trial import Force, Hold, Target, Trial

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
        test_files: Tables that only `test` sees.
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
        at_samples: Score only at the samples' instants, and not along the straight lines between
            them. Those lines bias a fit if the system changes much from one sample to the next.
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
        at_samples: bool = False,
    ) -> None:
        super().__init__(seed)
        if not targets:
            raise InputError("targets is empty; map a column to a node, as in {position: 3}.")
        require_positive("batch_size", 1 if batch_size is None else batch_size)
        require_positive("settle", settle, or_zero=True)
        require_positive("window", 1.0 if window is None else window)
        given = {"train": files, "val": validation_files, "test": test_files}
        self.files = {split: own if _given(own) else files for split, own in given.items()}
        self.targets, self.inputs = targets, ((Force, forces or {}), (Hold, holds or {}))
        self.batch_size, self.start, self.window = batch_size, start, window
        self.settles, self.settle = dict.fromkeys(given, settle), settle
        self.cost = Readout(cost=cost) if reads and not isinstance(cost, Reading) else cost
        self.reads, self.at_samples = reads, at_samples
        self.renamed = {"val": validation_columns or {}, "test": test_columns or {}}
        self.start_from, self.variables = start_from or {}, variables or {}
        for name in (*self.renamed["val"], *self.renamed["test"], *self.variables):
            require_choice("column", name, [*self._input_columns(), *targets, *self.start_from])
        if reads and sorted(map(str, targets.values())) != sorted(map(str, range(len(targets)))):
            raise InputError("With reads, targets number the readout's channels; use 0, 1, ...")
        self.targets = dict(sorted(targets.items(), key=lambda item: item[1])) if reads else targets
        self.held_out = _given(test_files) or not targets.keys().isdisjoint(self.renamed["test"])
        self.format: dict[str, Any] = {"time": time, "decimal": decimal, "period": period}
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
        chosen = minibatch(self, len(tables), self.batch_size, step)
        return self._trial([tables[k] for k in chosen], self.settle)

    def trials(self, split: str) -> dict[str, Trial]:
        return {"tables": self._all(split)}

    def score(self, system: System, run: Runner, split: str) -> Scores:
        runs = [(trial, run(trial)) for trial in self.trials(split).values()]
        scores = {"error": relative_error(runs), "cost": mean_cost(runs)}
        scores |= self._rms_errors(*runs[0], split) if runs[0][0] is self._whole.get(split) else {}
        if split == "test" and not self.held_out:
            return {f"train_{name}": value for name, value in scores.items()}
        return scores

    def read(self, path: Any) -> Trial:
        if not is_in_memory(path) and not Path(path).expanduser().is_file():
            raise MissingDataError(f"{path}: no such file; give the path of one table.")
        starting = [name for name in self.start_from if name not in self._input_columns()]
        columns = [*self._input_columns(), *starting]
        tables = TimeSeriesTables(path, columns, gaps=starting, **self.format)
        tables.units = self._units
        table = tables[0]
        require_span(tables.paths[0], table)
        return self._trial([table], None)

    def outputs(self) -> dict[str, int]:
        plain = all(isinstance(node, int) for node in self.targets.values()) and not self.variables
        if plain or self._layout is None:
            return {name: int(node) for name, node in self.targets.items()}
        places = self._layout.places(self._port(Force, self.targets, 0.0))[0].tolist()
        return dict(zip(self.targets, places, strict=True))

    def predictions(self, run: Run) -> Tensor:
        return super().predictions(run) if run.readings is None else run.readings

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
            renamed = self.renamed.get(split, {})
            used = [*self._input_columns(), *self.targets, *self.start_from]
            tables = [
                Table(times, {name: columns[renamed.get(name, name)] for name in used})
                for times, columns in (dataset[k] for k in range(len(dataset)))
            ]
            for path, table in zip(dataset.paths, tables, strict=True):
                self._require_scored(path, table, self.settles[split])
            if split == "test" and self.held_out and not self.renamed["test"]:
                self._warn_if_trained_on([path for path in dataset.paths if path.is_file()])
            if split == "train" and self.window:
                cut = self.window, self.settle, [*self.start_from]
                pieces = (piece for table in tables for piece in windows(table, *cut))
                tables = [piece for piece in pieces if self._has_targets(piece, self.settle)]
            self._tables[split] = tables
        return self._tables[split]

    def _find(self, split: str) -> TimeSeriesTables:
        renamed = self.renamed.get(split, {})
        inputs = [renamed.get(name, name) for name in self._input_columns()]
        others = (renamed.get(name, name) for name in {**self.targets, **self.start_from})
        gaps = [name for name in others if name not in inputs]
        return TimeSeriesTables(self.files[split], [*inputs, *gaps], gaps=gaps, **self.format)

    def _has_targets(self, table: Table, settle: float) -> bool:
        scored = table.times - table.times[0] >= settle
        return not all(np.isnan(table.columns[name][scored]).all() for name in self.targets)

    def _require_scored(self, path: Path, table: Table, settle: float) -> None:
        require_span(path, table)
        if (span := table.times[-1] - table.times[0]) <= settle:
            raise InputError(
                f"{path} spans {span:g} and settle is {settle:g}, so nothing in it is "
                "scored; lower settle, or leave the file out."
            )
        if not self._has_targets(table, settle):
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
            self._whole[split] = self._trial(self._read(split), self.settles[split])
        return self._whole[split]

    def _trial(self, tables: Sequence[Table], settle: float | None) -> Trial:
        """Without `settle`, nothing is scored."""
        times = [table.times - table.times[0] for table in tables]
        ends = tuple(float(each[-1]) for each in times)

        def series(columns: dict[str, Any]) -> tuple[Sampled, ...]:
            values = (np.stack([table.columns[name] for name in columns], 1) for table in tables)
            return tuple(map(Sampled, times, values))

        inputs = [
            self._port(kind, own, SideBySide(series(own))) for kind, own in self.inputs if own
        ]
        signal, more = 0.0, dict[str, Any](cost=self.cost)
        if settle is not None:
            signal = SideBySide(wanted := series(self.targets))  # type: ignore[assignment]
            more |= {"weight": Recorded(wanted, ends, len(self.targets))}
            more |= {"window": (settle, max(ends)) if settle else None}
            if self.at_samples:
                weight = AtSamples(wanted, len(self.targets))
                more |= {"weight": weight, "window": None, "times": weight.instants(settle)}
                # A nudge at the last instant needs time to act.
                ends = (max(ends) * (1 + 1 / max(map(len, times))),)
        elif not isinstance(self.cost, Reading):  # which is needed to read the outputs
            return Trial(max(ends), inputs, start=self._start(tables))
        if self.reads:
            return Trial(max(ends), inputs, Target(self.reads, signal, **more), self._start(tables))
        target = self._port(Target, self.targets, signal, **more)
        return Trial(max(ends), inputs, target, self._start(tables))

    def _port(self, kind: Any, columns: dict[str, Any], signal: Any, **more: Any) -> Any:
        if not self.variables.keys().isdisjoint(columns):
            self.last_node()  # the first variable's name is the system's
            first = self._layout.names[0] if self._layout else ""
            more["variable"] = [self.variables.get(name, first) for name in columns]
        return kind(list(columns.values()), signal, **more)

    def _start(self, tables: Sequence[Table]) -> Any:
        if np.ndim(self.start) == 2 and len(self.start) not in (1, len(tables)):  # type: ignore[arg-type]
            raise InputError(
                "start has a row for each of some tables, but it serves all splits and batches; "
                "put each table's own start into a column, and name that in start_from."
            )
        if not self.start_from:
            return self.start
        self.last_node()
        assert self._layout is not None
        layout, given = self._layout, Trial(1.0, start=self.start).start
        whole = layout.start(given).expand(len(tables), -1).clone()
        for name, nodes in self.start_from.items():
            places = layout.places(Force(nodes, 0.0, variable=self.variables.get(name)))[0]
            values = whole.new_tensor([first_value(table, name) for table in tables])[:, None]
            whole[:, places] = values.where(values.isfinite(), whole[:, places])
        return {name: layout.variable(whole, name) for name in layout.present}

    def _rms_errors(self, trial: Trial, run: Run, split: str) -> Scores:
        output, times, scores = against_target(trial, run)[0].numpy(), run.times.numpy(), {}
        for k, name in enumerate(self.targets):
            errors = []
            for item, table in enumerate(self._read(split)):
                at = table.times - table.times[0]
                error = np.interp(at, times, output[:, item, k]) - table.columns[name]
                errors += [error[(at >= self.settles[split]) & ~np.isnan(table.columns[name])]]
            if len(error := np.concatenate(errors)):
                suffix = "_" + re.sub(r"\W+", "_", name).strip("_") if len(self.targets) > 1 else ""
                scores[f"rmse{suffix}"] = float(np.mean(error**2) ** 0.5)
        return scores


def _given(files: Any) -> bool:
    return files is not None and (is_in_memory(files) or bool(files))
