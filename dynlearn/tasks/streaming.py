"""Tasks without an end, on which a system learns while it runs."""

import abc
import functools
from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch

from dynlearn.costs import Cost
from dynlearn.datasets import read_pieces
from dynlearn.datasets.units import Seen, restore_units
from dynlearn.errors import EndOfStreamError, require_positive
from dynlearn.learning.streams.events import Event
from dynlearn.learning.streams.stream import Stream
from dynlearn.signals import Signal, Sine, sample
from dynlearn.streamed import Streamed
from dynlearn.systems import System
from dynlearn.tasks.column_map import ColumnMap
from dynlearn.tasks.delayed import Delayed
from dynlearn.tasks.table_signals import require_span
from dynlearn.tasks.table_trials import TableTrials
from dynlearn.tasks.task import Batches, Runner, Scores, Task
from dynlearn.trial import Force, Hold, Target, Trial

_STRETCHES_IN_TRIAL = 10


class Streaming(Task):
    """The base of the tasks on which a system learns while it runs. A subclass writes `stream`.

    Each update is one stretch of the stream, and nothing is ever reset. Each stretch is scored
    before it is learned from, so validation and test are the same.

    Metrics: `error`, the frozen twin's `frozen_error`, `cost` per unit time, and the largest
    `learning_speed`. After a cut there is also `damaged_error`, over the first `window` (or
    stretch) that follows it.

    Args:
        stretch: The time between two updates. It may be as short as the solver's step.
        window: The scores cover this much of the latest time; by default all since `freeze_at`.
        freeze_at: When the frozen twin stops learning. With null there is no twin.
        events: What happens on the way, such as a Cut or a NewTarget.
        seed: Draws what the events leave to chance.
        episode: A checkpoint's run goes on only under the same number. With another, the stream
            starts anew at t = 0 with the trained system, a new twin and new scores.
    """

    def __init__(
        self,
        stretch: float = 1.0,
        window: float | None = None,
        freeze_at: float | None = 0.0,
        events: list[Event] | None = None,
        seed: int | None = None,
        episode: int = 0,
    ) -> None:
        super().__init__(seed)
        require_positive("stretch", stretch)
        if window is not None:
            require_positive("window", window)
        if freeze_at is not None:
            require_positive("freeze_at", freeze_at, or_zero=True)
        self.stretch, self.window, self.freeze_at = stretch, window, freeze_at
        self.events, self.episode = events or [], episode

    @abc.abstractmethod
    def stream(self) -> Stream:
        """Make the `Stream` of inputs, target and start. It is called once, after `bind`."""

    @cached_property
    def played(self) -> Stream:
        """The stream that is played: `stream()`, with this task's events and seed."""
        stream = self.stream()
        return stream.replace(events=[*stream.events, *self.events], seed=stream.seed or self.seed)

    def trial(self, step: int) -> Trial:
        """Return the stream's beginning, for `check`, `predict` and an untrained score."""
        return self._beginning

    def score(self, system: System, run: Runner, split: str) -> Scores:
        scores = super().score(system, run, split)
        return scores | {"cost": scores["cost"] / self._beginning.duration}

    def test_dataloader(self) -> Any:
        """This loader reads no data, so that a checkpoint's scores can be shown without them."""
        return Batches([self.played.trial(self.stretch)], self, "test")

    def predict_dataloader(self) -> Any:
        return Batches([self._beginning], self, "test")

    @cached_property
    def _beginning(self) -> Trial:
        trial = self.played.trial(max(_STRETCHES_IN_TRIAL * self.stretch, self.window or 0))
        for signal in (signal for port in trial.ports for signal in port.signals()):
            try:
                sample(signal, torch.tensor([trial.duration], dtype=torch.float64))
            except EndOfStreamError as error:  # with room for the rate of a held position
                trial = trial.replace(duration=0.99 * (trial.duration - error.excess))
        return trial


class TrackingStream(Streaming):
    """The output should follow the signal s at the input, with a lag that may drift.

        x_output(t) = gain s(t - lag - drift(t))

    Args:
        signal: s(t); by default sin t.
        gain: The factor from signal to target.
        lag: The delay from signal to target.
        drift: What is added to the lag, as a function of time.
        force: The input is the force `force * s(t)`. Without it, the input node is held at s(t).
        input: The input node.
        output: The output node; by default the last.
        **kwargs: The arguments of `Streaming`.
    """

    def __init__(
        self,
        signal: Signal | None = None,
        gain: float = 1.0,
        lag: float = 0.0,
        drift: Signal | None = None,
        force: float | None = None,
        input: int | str = 0,
        output: int | str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.signal, self.gain, self.lag, self.drift = signal or Sine(), gain, lag, drift
        self.force, self.input, self.output = force, input, output

    def stream(self) -> Stream:
        drive: Force | Hold = Hold(self.input, self.signal)
        if self.force is not None:
            drive = Force(self.input, Delayed(self.signal, self.force))
        output = self.last_node() if self.output is None else self.output
        wanted = Delayed(self.signal, self.gain, (self.lag,), self.drift)
        return Stream([drive], Target(output, wanted))


class TableStream(Streaming):
    """A stream from one long table, whose columns are mapped to nodes as in `TimeSeries`.

    The table is read in pieces. The run starts at its first time, and ends at its last.

    Args:
        file: A table of any length as text; or an XLSX or NPZ file, which is read whole.
        targets: Column names, each with the node that should follow it. These may have gaps.
        forces: Column names, each with the node that it pushes.
        holds: Column names, each with the node that it holds.
        time: The name of the time column.
        start: The state in which the run starts: a number, or one for each node.
        cost: By default the squared error.
        variables: For a column, the variable of its node, if that is not the first.
        decimal: "." or ",", where the file leaves it open.
        delimiter: Likewise for the mark between columns.
        encoding: Likewise for the text's encoding.
        names: The names of all columns, in order. They replace a header of as many columns.
        time_format: The form of an unusual or ambiguous date or clock time, as for strptime.
        period: In place of a time column: the time between rows, or a column that holds it.
        **kwargs: The arguments of `Streaming`.
    """

    path_arguments: ClassVar[tuple[str, ...]] = ("file",)

    def __init__(
        self,
        file: str,
        targets: dict[str, int | str],
        forces: dict[str, int | str] | None = None,
        holds: dict[str, int | str] | None = None,
        time: str = "time",
        start: float | list[float] = 0.0,
        cost: Cost | None = None,
        variables: dict[str, str] | None = None,
        decimal: str | None = None,
        delimiter: str | None = None,
        encoding: str | None = None,
        names: list[str] | None = None,
        time_format: str | None = None,
        period: float | str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self._map = ColumnMap(targets, forces, holds, variables)
        self._columns = targets, forces, holds, None, variables
        self.file, self.targets, self.start, self.cost = file, targets, start, cost
        self.format: dict[str, Any] = {"time": time, "decimal": decimal, "period": period}
        self.format |= {"delimiter": delimiter, "encoding": encoding}
        self.format |= {"names": names, "time_format": time_format}
        self._units: Seen = {}

    def stream(self) -> Stream:
        columns, layout = self._map.all, self._layout
        options = {"gaps": self._map.sparse, "units": self._units, **self.format}
        table = Streamed(functools.partial(_samples, self.file, columns, options))
        inputs = self._map.input_ports(
            lambda names: table.channels(*map(columns.index, names)), layout
        )
        wanted = table.channels(*map(columns.index, self.targets), gaps=True)
        target = self._map.port(Target, self.targets, wanted, layout, cost=self.cost)
        return Stream(inputs, target, self.start)

    def _as_tables(self) -> TableTrials:
        tables = TableTrials(*self._columns, start=self.start, cost=self.cost, format=self.format)
        tables.layout, tables.units = self._layout, self._units
        return tables

    def outputs(self) -> dict[str, int]:
        return self._map.output_places(self._layout)

    def state_dict(self) -> dict[str, Any]:
        return {"units": dict(self._units)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        restore_units(state_dict.get("units", {}), self._units)


def _samples(
    file: str, columns: list[str], options: dict[str, Any]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the times and the values of each piece of a table, as `Streamed` takes them."""
    start = None
    for table in read_pieces(file, columns, **options):
        if start is None:
            require_span(file if isinstance(file, str) else "The table", table)
            start = table.times[0]
        yield table.times - start, np.stack([table.columns[name] for name in columns], 1)
