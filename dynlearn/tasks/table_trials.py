"""How a table becomes a trial, for training or for a prediction."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dynlearn.costs import Cost
from dynlearn.datasets.arrays import is_in_memory
from dynlearn.datasets.by_record import Record, read_records
from dynlearn.datasets.tables import (
    Table,
    make_request,
    naming,
    read_columns,
    table_times,
    time_order,
)
from dynlearn.datasets.units import Seen, require_same_units
from dynlearn.errors import InputError, MissingDataError, require_choice
from dynlearn.learning.simulate import Run
from dynlearn.readouts import Reading, Readout
from dynlearn.signals import INTERPOLATIONS, Sampled
from dynlearn.solvers.trees import mapped
from dynlearn.systems.state import Layout
from dynlearn.tasks.column_map import ColumnMap, Nodes
from dynlearn.tasks.joining import joined
from dynlearn.tasks.table_signals import (
    alike_in_time,
    as_batch,
    elapsed,
    first_value,
    require_span,
    span,
)
from dynlearn.trial import Force, Kick, Target, Trial

if TYPE_CHECKING:
    import pandas as pd


class Recording(NamedTuple):
    """A table that makes one run, and the `record` whose values it is run with, if any."""

    times: np.ndarray
    columns: dict[str, np.ndarray]
    record: str | None = None


class TableTrials:
    """The meaning of a table's columns. The arguments are those of `TimeSeries`.

    It holds no data, so a checkpoint can keep it for predictions.
    """

    def __init__(
        self,
        targets: Nodes,
        forces: Nodes | None = None,
        holds: Nodes | None = None,
        kicks: Nodes | None = None,
        variables: dict[str, str] | None = None,
        interpolation: str | dict[str, str] = "linear",
        start: Any = 0.0,
        start_from: dict[str, list[int | str]] | None = None,
        reads: list[int | str] | None = None,
        cost: Cost | None = None,
        record: str | None = None,
        long: Sequence[str] | None = None,
        format: dict[str, Any] | None = None,
    ) -> None:
        self._arguments = {name: v for name, v in locals().items() if name != "self"}
        self.targets, self.kicks, self.start_from = targets, kicks or {}, start_from or {}
        self.map = ColumnMap(targets, forces, holds, variables, [*self.start_from, *self.kicks])
        self.start, self.reads, self.record, self.long = start, reads, record, long
        self.cost = Readout(cost=cost) if reads and not isinstance(cost, Reading) else cost
        self.format, self.units = format or {}, Seen()
        self.layout: Layout | None = None
        given = interpolation if isinstance(interpolation, dict) else {}
        for name in given:
            require_choice("column to interpolate", name, [*self.map.inputs, *targets])
        usual = "linear" if isinstance(interpolation, dict) else interpolation
        self.interpolation = {name: given.get(name, usual) for name in self.map.all}
        for kind in self.interpolation.values():
            require_choice("interpolation", kind, INTERPOLATIONS)
        if long is not None and (isinstance(long, str) or len(long) != 2):
            raise InputError(f'long is {long!r}; name two columns, as in ["variable", "value"].')
        if self.by_record and self.format.get("period") is not None:
            raise InputError("A table of several records needs a time column; drop the period.")
        if both := self.kicks.keys() & {*targets, *self.map.inputs}:
            raise InputError(f"{min(both)!r} is a kick, and has another use too; keep one.")

    @property
    def by_record(self) -> bool:
        """Whether a table's rows are sorted into records, and may repeat a time."""
        return bool(self.record or self.long)

    def saved(self) -> dict[str, Any] | None:
        """Plain values from which `restored` makes it again; None if its reading is code."""
        if isinstance(self.cost, Reading) and type(self.cost) is not Readout:
            return None
        start = Trial(1.0, start=self.start).start
        own = {"cost": getattr(self.cost, "name", None) if type(self.cost) is Readout else None}
        own |= {"start": mapped(Tensor.detach, start), "units": self.units}
        return mapped(_plain, self._arguments | own)

    @staticmethod
    def restored(saved: dict[str, Any], layout: Layout) -> "TableTrials":
        arguments: Any = saved | {"cost": saved["cost"] and Readout(saved["cost"])}
        units = arguments.pop("units")
        made = TableTrials(**arguments)
        made.layout, made.units = layout, units
        return made

    def records(
        self, source: Any, label: object, columns: Sequence[str], renamed: dict[str, str]
    ) -> list[Record]:
        """Read these columns, some of which are `renamed` in this table. `label` names it."""
        stated = [renamed.get(name, name) for name in columns]
        if self.by_record:
            kicks = [renamed.get(name, name) for name in self.kicks]
            found, units = read_records(
                source, stated, self.record, self.long, kicks, **self.format
            )
        else:
            gaps = [renamed.get(name, name) for name in columns if name not in self.map.inputs]
            request = make_request(stated, gaps=gaps, **self.format)
            read, name = read_columns(source, request, gaps)
            with naming(name):
                time_order(times := table_times(read, request), read)
            found, units = [Record("", np.arange(len(times)), times, read.values)], read.units
        usual = {other: name for name, other in renamed.items()}
        require_same_units(label, {usual.get(n, n): u for n, u in units.items()}, self.units)
        pairs = list(zip(columns, stated, strict=True))
        return [r._replace(columns={name: r.columns[own] for name, own in pairs}) for r in found]

    def recordings(self, record: Record, label: object, name: str | None) -> list[Recording]:
        """A record's runs: one, and one more for each further replicate. Each has every input."""
        first, *others = layers = record.layers([*self.kicks])
        shared = {name: first.columns[name] for name in (*self.kicks,)}
        with naming(f"{label}, {self.record} {record.name}" if self.record else label):
            shared |= {name: self._filled(layers, name) for name in self.map.inputs}
        if others:  # replicates start alike
            shared |= {f"{each} at first": first.columns[each] for each in self.start_from}
        return [Recording(first.times, layer.columns | shared, name) for layer in layers]

    def groups(self, tables: Sequence[Recording]) -> list[list[int]]:
        """The numbers of the tables that are run together: those alike in time and in record."""
        found: dict[Any, list[int]] = {}
        for k, group in enumerate(alike_in_time(tables)):  # type: ignore[arg-type]
            for number in group:
                found.setdefault((k, tables[number].record), []).append(number)
        return list(found.values())

    def trial(self, tables: Sequence[Recording], settle: float, at_samples: bool | None) -> Trial:
        """Make one batch of these tables, which is scored from `settle` on."""
        groups = [[tables[k] for k in group] for group in self.groups(tables)]
        if len(groups) == 1:
            return self._part(tables, settle, at_samples, self._start(tables))
        start = Trial(1.0, start=self._start([t for group in groups for t in group])).start
        rows = itertools.pairwise(np.cumsum([0, *map(len, groups)]).tolist())
        starts = [mapped(functools.partial(_rows, slice(*own)), start) for own in rows]
        pairs = zip(groups, starts, strict=True)
        return joined([self._part(group, settle, at_samples, own) for group, own in pairs])

    def unscored(self, source: Any) -> Iterator[tuple[Record, Trial]]:
        """Yield each record of a table that needs only the inputs, with a trial that plays it.

        The trial's target only gives the grid a point at each row, and says what is read there.
        """
        if isinstance(source, Trial):
            raise InputError("Without its task, a checkpoint predicts from tables; use run().")
        if not is_in_memory(source) and not Path(source).expanduser().is_file():
            raise MissingDataError(f"{source}: no such file; give the path of one table.")
        label = "The table" if is_in_memory(source) else source
        columns = [*dict.fromkeys([*self.map.inputs, *self.kicks, *self.start_from])]
        for record in self.records(source, label, columns, {}):
            table: Any = self.recordings(record, label, record.name if self.record else None)[0]
            require_span(f"{label}, {self.record} {record.name}" if self.record else label, table)
            target = self._target(0.0, times=elapsed(table))
            inputs, start = self._inputs([table]), self._start([table])
            yield record, Trial(span(table), inputs, target, start, record=table.record)

    def predict(self, run: Any, source: Any) -> "pd.DataFrame":
        """The target columns at a table's own rows, indexed by the record and the time."""
        import pandas as pd

        rows, values, index = [], [], []
        for item, (record, trial) in enumerate(self.unscored(source)):
            played: Run = run(trial)
            outputs = played.readings
            if outputs is None:
                outputs = played.states[..., [*self.map.output_places(self.layout).values()]]
            # Of a time's two points, the first is before any kick.
            points = played.times.numpy().searchsorted(record.times - record.times.min())
            values += [outputs[points.clip(max=len(outputs) - 1), 0].numpy(force=True)]
            rows += [record.rows]
            index += [(record.name if self.record else item, time) for time in record.times]
        names = [self.record or "item", self.format.get("time", "time")]
        frame = pd.DataFrame(
            np.concatenate(values), pd.MultiIndex.from_tuples(index, names=names), [*self.targets]
        )
        return frame.iloc[np.argsort(np.concatenate(rows))]

    def _filled(self, layers: Sequence[Table], name: str) -> np.ndarray:
        """An input at each of a record's times, from the rows that have it."""
        times, values = layers[0].times, layers[0].columns[name]
        for layer in layers[1:]:
            for time in times[np.abs(layer.columns[name] - values) > 0][:1]:
                raise InputError(f"the input {name!r} has two values at time {time:g}; keep one.")
        if (known := ~np.isnan(values)).all():
            return values
        if not known.any():
            raise InputError(f"the input {name!r} has no value; give it one.")
        if known.sum() == 1 and known[0]:
            return np.full(len(times), values[0])
        if known.sum() > 1:
            signal = Sampled(times[known], values[known], self.interpolation[name])
            begins, ends = signal.reach(rests=True)
            if begins <= times[0] and times[-1] <= ends:
                return signal(torch.from_numpy(times).view(-1, 1, 1)).flatten().numpy()
        raise InputError(
            f"the input {name!r} is given from time {times[known][0]:g} to {times[known][-1]:g}, "
            f"and is needed from {times[0]:g} to {times[-1]:g}; give it at both ends."
        )

    def _part(
        self, tables: Sequence[Any], settle: float, at_samples: bool | None, start: Any
    ) -> Trial:
        """Make a trial of tables that share their times and their record."""
        wanted, duration = self._signal(tables, self.targets), span(tables[0])
        if at_samples:
            target = self._target(wanted, times=wanted.times[wanted.times >= settle])
            duration *= 1 + 1 / len(wanted.times)  # a nudge at the last instant needs time to act
        else:
            window = (settle, duration) if settle else None
            target = self._target(wanted, window=window, at_samples=at_samples is None)
        return Trial(duration, self._inputs(tables), target, start, record=tables[0].record)

    def _signal(self, tables: Sequence[Any], columns: Nodes) -> Sampled:
        return as_batch(tables, columns, [self.interpolation[name] for name in columns])

    def _inputs(self, tables: Sequence[Any]) -> list[Any]:
        ports = self.map.input_ports(functools.partial(self._signal, tables), self.layout)
        if not self.kicks:
            return ports
        sizes = np.array([[table.columns[name] for name in self.kicks] for table in tables])
        sizes = sizes.transpose(2, 0, 1)
        rows = np.flatnonzero(sizes.any((1, 2))) if sizes.any() else [0]
        times = elapsed(tables[0])[rows]
        return [*ports, self.map.port(Kick, self.kicks, sizes[rows], self.layout, times=times)]

    def _target(self, signal: Any, **more: Any) -> Target:
        if self.reads:
            return Target(self.reads, signal, cost=self.cost, **more)
        return self.map.port(Target, self.targets, signal, self.layout, cost=self.cost, **more)

    def _start(self, tables: Sequence[Any]) -> Any:
        if np.ndim(self.start) == 2 and len(self.start) not in (1, len(tables)):
            raise InputError(
                "start has a row for each of some tables, but it serves all splits and batches; "
                "put each table's own start into a column, and name that in start_from."
            )
        if not self.start_from:
            return self.start
        if (layout := self.layout) is None:
            raise InputError("A task with start_from has not met its system; call bind() first.")
        whole = layout.start(Trial(1.0, start=self.start).start).expand(len(tables), -1).clone()
        for name, nodes in self.start_from.items():
            places = layout.places(Force(nodes, 0.0, variable=self.map.variables.get(name)))[0]
            own = f"{name} at first"
            firsts = [first_value(table, own if own in table.columns else name) for table in tables]
            values = whole.new_tensor(firsts)[:, None]
            whole[:, places] = values.where(values.isfinite(), whole[:, places])
        return {name: layout.variable(whole, name) for name in layout.present}


def _rows(rows: slice, start: Tensor) -> Tensor:
    return start if len(start) == 1 else start[rows]


def _plain(value: Any) -> Any:
    """NumPy's numbers and texts as Python's, which alone a checkpoint can hold."""
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value
