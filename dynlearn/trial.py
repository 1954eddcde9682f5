"""A trial: where a system starts, what drives it, for how long, and what is asked of it."""

import copy
import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dynlearn._cache import CACHE
from dynlearn.costs import Cost, FunctionCost, Regulariser, SquaredError
from dynlearn.errors import InputError, require_positive
from dynlearn.impulses import Impulses
from dynlearn.readouts import Reading
from dynlearn.signals import (
    Sampled,
    SignalLike,
    as_float64,
    corners,
    extent,
    fixed,
    is_fixed,
    sample,
    slope,
)
from dynlearn.streamed import Streamed

KEPT = 8  # entries of one trial in the cache
_MANY_HOLDS = 8
Nodes = int | str | Sequence[Any] | Tensor


class _Port:
    """A signal on some nodes: one, a list, or a list for each item of the batch.

    `variable` names the nodes' variable, or one for each node; by default it is their first.
    """

    variable: str | tuple[str, ...] | None = None
    names: list[list[Any]] | None = None  # if any node has one; `nodes` then only has their shape

    def __init__(
        self, nodes: Nodes, signal: SignalLike, variable: str | Sequence[str] | None = None
    ) -> None:
        if names := _names(nodes):
            self.names, numbers = names, dict[Any, int]()
            nodes = [[numbers.setdefault(name, len(numbers)) for name in row] for row in names]
        try:  # in NumPy, whose calls cost a tenth of torch's: a task may make a port at each update
            index = np.array(nodes.tolist() if isinstance(nodes, Tensor) else nodes, ndmin=2)
        except (TypeError, ValueError, RuntimeError):
            index = np.empty(0)
        if index.dtype.kind not in "iu" or index.ndim != 2 or not index.size:
            raise InputError(f"Nodes are one or more whole numbers or names, not {nodes!r}.")
        places = index = index.astype(np.int64, order="C")
        if isinstance(variable, str | None):
            self.variable = variable
        elif isinstance(variable, Sequence) and len(variable) == index.shape[1]:
            self.variable = tuple(variable)
            places = index * len(variable) + [*map(variable.index, variable)]
        else:
            raise InputError(f"The variable is {variable!r}; give a name, or one for each node.")
        if index.shape[1] > 1 and not np.diff(np.sort(places)).all():
            raise InputError(f"A node is named twice in {self.names or nodes!r}; name each once.")
        self.nodes = torch.from_numpy(index)
        self.signal = _own(signal)

    def signals(self) -> list[SignalLike]:
        return [self.signal]

    def labels(self) -> list[str]:
        """A column's name for each of the first item's nodes: node3, or node3_w for a variable."""
        nodes = self.names[0] if self.names else self.nodes[0].tolist()
        names = self.variable if isinstance(self.variable, tuple) else [self.variable] * len(nodes)
        nodes = [f"node{k}" if isinstance(k, int) else str(k) for k in nodes]
        return [k + (f"_{v}" if v else "") for k, v in zip(nodes, names, strict=True)]

    def _rows(self, rows: slice) -> Any:
        part = object.__new__(type(self))
        vars(part).update(vars(self), nodes=_rows(self.nodes, rows))
        part.names = self.names and _rows(self.names, rows)
        for name in vars(self).keys() & {"signal", "weight"}:
            setattr(part, name, _signal_rows(getattr(self, name), rows))
        if isinstance(part, Target):
            part.at_samples = False  # it has its instants already
        return part


class _Input(_Port):
    def __init__(
        self, nodes: Nodes, signal: SignalLike, *, variable: str | Sequence[str] | None = None
    ) -> None:
        super().__init__(nodes, signal, variable)
        if isinstance(signal, Sampled | Streamed) and signal.known is not None:
            raise InputError("An input series holds NaN; fill it in. Only targets may have gaps.")


class Force(_Input):
    """An input that is added to dx/dt. On a position, it is added to the acceleration.

    Args:
        nodes: One node, a list of nodes, or such a list for each item of the batch. A node is given
            by its number or by its name.
        signal: The force: a constant, or a function of time.
        variable: The name of the nodes' variable, or a name for each node. By default it is their
            first variable.
    """


class Kick(Force):
    """An input that is added to the state at stated times: a dose, or a hammer blow.

    On a position, it is added to the velocity. A target at the same time sees the state before it.

    Args:
        nodes: One node, a list of nodes, or such a list for each item of the batch.
        size: What is added: one number for all kicks, or values of shape (times,), (times, nodes)
            or (times, batch, nodes).
        times: One time, or increasing times, from 0 on.
        variable: The name of the nodes' variable, or a name for each node. By default it is their
            first variable.
    """

    def __init__(
        self, nodes: Nodes, size: Any, *, times: Any, variable: str | Sequence[str] | None = None
    ) -> None:
        at, sizes = as_float64(times).numpy(force=True).flatten(), as_float64(size).cpu()
        if not len(at) or not np.isfinite(at).all() or at[0] < 0 or (np.diff(at) <= 0).any():
            raise InputError(f"The kicks' times are {times}; give increasing ones from 0 on.")
        if not sizes.ndim or not np.ndim(times):
            sizes = sizes.expand(len(at), *sizes.shape)
        if sizes.ndim > 3 or len(sizes) != len(at) or not sizes.isfinite().all():
            raise InputError(
                f"{len(at)} kicks have sizes of shape {tuple(sizes.shape)}; give finite ones: a "
                "number, or (times,), (times, nodes) or (times, batch, nodes)."
            )
        sizes = sizes if sizes.requires_grad else sizes.clone()
        shape = len(at), *[1] * (3 - sizes.ndim), *sizes.shape[1:]
        super().__init__(nodes, Impulses(at, sizes.reshape(shape), math.inf), variable=variable)

    def over(self, duration: float) -> "Kick":
        """The kicks, made brief beside a run of this duration."""
        if not isinstance(self.signal, Impulses) or self.signal.duration < math.inf:
            return self
        own = copy.copy(self)
        own.signal = dataclasses.replace(self.signal, duration=duration)
        return own


class Hold(_Input):
    """An input that prescribes x: a driven position, a voltage source, a chemostat.

    A held node cannot also be an output.

    Args:
        nodes: One node, a list of nodes, or such a list for each item of the batch. A node is given
            by its number or by its name.
        signal: The value at which the nodes are held: a constant, or a function of time.
        variable: The name of the nodes' variable, or a name for each node. By default it is their
            first variable.
    """


class Target(_Port):
    """What the output nodes should do.

    The cost is integrated over the whole run, or over `window`, or summed at the instants `times`.

    A `Sampled` signal is scored only at the samples that lie in the run and its window. Each counts
    for the mean time between samples, which makes the cost least squares in an integral's units.

    With `times`, the signal may be a list as long as `times`. It then has one value, or one row of
    the nodes' values, for each instant. Two forms are ambiguous, and are refused: a flat list that
    would also fit the nodes, and an array whose rows could be either instants or a batch.

    Args:
        nodes: One node, a list of nodes, or such a list for each item of the batch. A node is given
            by its number or by its name.
        signal: The wanted values: a constant, or a function of time.
        window: The (start, end) of the time that is scored.
        times: In place of a window: the instants that are scored, in increasing order.
        cost: A `Cost`, or a plain function of (output, target); by default `SquaredError()`.
        weight: A signal that multiplies the cost.
        variable: The name of the nodes' variable, or a name for each node. By default it is their
            first variable.
        at_samples: If false, the straight lines between a `Sampled` signal's samples are scored
            too. That suits a waveform that is drawn by its corners, and would bias a fit to data.
    """

    spacing: float | None = None  # the weight of each instant, where those are a signal's samples

    def __init__(
        self,
        nodes: Nodes,
        signal: SignalLike,
        *,
        window: tuple[float, float] | None = None,
        times: Sequence[float] | None = None,
        cost: Cost | Callable[[Tensor, Tensor], Tensor] | None = None,
        weight: SignalLike | None = None,
        variable: str | Sequence[str] | None = None,
        at_samples: bool = True,
    ) -> None:
        if window is not None and times is not None:
            raise InputError("A target has a window or instants; give one of the two.")
        if window is not None and (len(window) != 2 or not 0 <= window[0] < window[1]):
            raise InputError(f"The target's window is {window}; give (start, end), from 0 on.")
        self.window = None if window is None else (float(window[0]), float(window[1]))
        instants = None if times is None else as_float64(times)
        self.times = None if instants is None else tuple(instants.flatten().tolist())
        if self.times is not None:
            if not self.times or list(self.times) != sorted({t for t in self.times if t >= 0}):
                raise InputError(f"The target's times are {times}; give increasing ones from 0 on.")
            flat = isinstance(signal, np.ndarray | Tensor) and signal.shape == (len(self.times),)
            if flat and len(self.times) > 1 and np.shape(nodes)[-1:] != (len(self.times),):
                signal = Sampled(self.times, signal)
            if isinstance(signal, list | tuple) and len(signal) == len(self.times) > 1:
                if np.ndim(signal[0]) == 0 and np.shape(nodes)[-1:] == (len(signal),):
                    raise InputError(
                        f"{list(signal)} could be one value for each instant or for each node; "
                        "give a row of the nodes' values for each instant."
                    )
                signal = Sampled(self.times, signal)
        super().__init__(nodes, signal, variable)
        cost = cost or SquaredError()
        if isinstance(cost, type) or not callable(cost):
            raise InputError(f"The cost is {cost!r}; give one like PhaseError(), or a function.")
        self.cost = cost if isinstance(cost, Cost) else FunctionCost(cost)
        if isinstance(signal, Sampled | Streamed) and signal.known is not None:
            if weight is not None:
                raise InputError("A target with gaps takes no weight; put the gaps in the weight.")
            weight = signal.known
        self.weight = None if weight is None else _own(weight)
        self.at_samples = at_samples and times is None and isinstance(signal, Sampled)
        self._given_window = self.window

    def over(self, duration: float) -> "Target":
        """The target in a run of this duration. Samples that lie in it become its instants."""
        if not self.at_samples:
            return self
        every, (first, last) = self.signal.times, self._given_window or (0.0, duration)
        slack = 1e-9 * (every[-1] - every[0]) / len(every)
        times = every[(every >= first - slack) & (every <= last + slack)].clip(first, last)
        if len(times) < min(2, len(every)) and not (self._given_window and len(times)):
            raise InputError(
                f"The target has samples from t = {every[0]:g} to {every[-1]:g}, and {len(times)} "
                f"of them lie between {first:g} and {last:g}, where it is scored. A trial starts "
                "at t = 0, so count the times from there."
            )
        own, spaced = copy.copy(self), times if len(times) > 1 else every
        own.window, own.times = None, tuple(times.tolist())
        own.spacing = float(spaced[-1] - spaced[0]) / (len(spaced) - 1)
        return own

    def signals(self) -> list[SignalLike]:
        return [self.signal] if self.weight is None else [self.signal, self.weight]


class Form(NamedTuple):
    """Trials of one form share a compiled update. An ensemble's may differ in their `nodes`."""

    values: tuple[Any, ...]
    nodes: tuple[Any, ...]


@dataclass(frozen=True, eq=False)
class Trial:
    """A batch of runs from t = 0: where they start, what drives them, and what is asked of them.

    Costs and updates are means over the batch. Parts that have no batch axis are shared by all its
    items. A trial cannot be changed; `replace` makes another.

    Args:
        duration: The length of the runs.
        inputs: The `Force`s, `Hold`s and `Kick`s that drive the system.
        target: What the outputs should do. Without one, the trial can be run but not learned from.
        start: x(0): a number, one state, a state for each item of the batch, or a dict of such
            values by variable. Variables that it leaves out start at zero, so masses that are given
            only positions start at rest.
        regulariser: A cost on the parameters themselves, such as `L2`.
        record: Whose run this is, if the system has values for each record. One that the system
            does not know gets their mean.

    Attributes:
        parts: Where the items differ in their times or records, as tables may, the trials into
            which they fall. Each is then run on a grid of its own.
    """

    duration: float
    inputs: Sequence[Force | Hold] = ()
    target: Target | None = None
    start: Any = 0.0
    regulariser: Regulariser | None = None
    record: str | None = dataclasses.field(default=None, kw_only=True)
    parts: ClassVar[Sequence["Trial"]] = ()
    _outer: ClassVar[Mapping[str, Tensor]] = {}  # tensors in its inputs that get an update too
    steady: ClassVar[bool] = False
    _even: ClassVar[bool] = False  # its grid has no points at the corners of its inputs

    def __post_init__(self) -> None:
        require_positive("The trial's duration", self.duration, or_zero=self.steady)
        inputs: Any = (self.inputs,) if isinstance(self.inputs, _Port) else tuple(self.inputs)
        if not all(isinstance(port, _Input) for port in inputs):
            raise InputError(
                "A trial's inputs are Forces, Holds and Kicks; a Target goes in `target`."
            )
        if not isinstance(self.target, Target | None):
            raise InputError("A trial has one Target; list all the outputs in its nodes.")
        if callable(self.start):
            raise InputError("The start is a function; give a number, a state or a batch of them.")
        if not isinstance(self.record, str | None):
            raise InputError(f"The record is {self.record!r}; give its name as text.")
        inputs = tuple(p.over(self.duration) if isinstance(p, Kick) else p for p in inputs)
        object.__setattr__(self, "inputs", inputs)
        object.__setattr__(self, "start", _each(_own, self.start))
        if self.target is None:
            return
        object.__setattr__(self, "target", self.target.over(self.duration))
        last = (self.target.times or self.target.window or [0.0])[-1]
        if last > self.duration * (1 + 1e-12):
            raise InputError(
                f"The target reaches t = {last:g} but the run ends at {self.duration:g}; "
                "lengthen the run or move the target."
            )
        for port in inputs:  # other pairs of variables are compared once the system is known
            plain = port.variable is self.target.variable is port.names is self.target.names is None
            if isinstance(port, Hold) and plain and not isinstance(self.target.cost, Reading):
                require_unheld(self.target.nodes, port.nodes)

    @property
    def each_part(self) -> Sequence["Trial"]:
        """Its parts, or itself alone."""
        return self.parts or [self]

    @property
    def anonymous(self) -> "Trial":
        """The same trial without its record."""
        if self.record is not None and "_anonymous" not in vars(self):
            vars(own := copy.copy(self))["record"] = None
            vars(self)["_anonymous"] = own
        return vars(self).get("_anonymous", self)

    @cached_property
    def ports(self) -> tuple[_Port, ...]:
        return (*self.inputs, self.target) if self.target else tuple(self.inputs)

    @cached_property
    def batch(self) -> int:
        """The number of items in the batch."""
        sizes = {*map(len, self.start.values() if isinstance(self.start, dict) else [self.start])}
        for port in self.ports:
            sizes.add(len(port.nodes))
            if (
                isinstance(port, Target)
                and isinstance(port.signal, Tensor)
                and max(sizes) == 1 < len(port.signal) == len(port.times or ())
            ):
                raise InputError(
                    f"The target's {len(port.signal)} rows could be a batch or its instants; for "
                    "a row at each instant give a list (.tolist()), and for a batch give the "
                    "start a row for each item."
                )
            for signal in port.signals():
                rows, width = extent(signal)
                sizes.add(rows)
                reads = isinstance(getattr(port, "cost", None), Reading)
                if width not in (1, port.nodes.shape[1]) and not reads:
                    raise InputError(
                        f"A signal with {width} channels is put on {port.nodes.shape[1]} nodes; "
                        "its last axis is the nodes, and the one before it the batch."
                    )
        if len(sizes - {1}) > 1:
            raise InputError(f"The trial's parts have batches of {sorted(sizes)}; make them agree.")
        return max(sizes)

    @cached_property
    def signals(self) -> list[SignalLike]:
        """The inputs' signals, and then the target's signal and its weight."""
        return [signal for port in self.ports for signal in port.signals()]

    @cached_property
    def fixed(self) -> bool:
        """Whether the signals are known to give the same values each time."""
        return all(is_fixed(signal) for signal in self.signals if callable(signal))

    @cached_property
    def breaks(self) -> bytes:
        """The times at which the state or the cost may jump, as the bytes of an array."""
        if (target := self.target) is None or not (target.window or target.times):
            return b""
        inner = target.times or [t for t in target.window or () if 0 < t < self.duration]
        return np.array(inner, dtype=float).tobytes()

    @cached_property
    def _start_entries(self) -> bytes:
        """A zero, and then the entries of each part of a start that does not learn."""
        return b"".join([bytes(8), *(part.numpy().tobytes() for part in start_parts(self.start))])

    @property
    def _leading(self) -> int | None:
        """Which of the inputs, if any, is to be treated as a block at the front of the state."""
        return None

    @cached_property
    def form(self) -> Form | None:
        """All of the trial but its times, its cost and its values. None if one of those learns."""
        target, start = self.target, self.start
        values: list[Any] = [self.duration, isinstance(start, dict) and tuple(start)]
        if target is not None:
            values += target.window, bool(target.times), target.spacing
            values.append(getattr(target.cost, "whole_nodes", False))
        for value in (*start_parts(start), *self.signals):
            if isinstance(value, Tensor) and value.requires_grad:
                return None
            known = isinstance(value, Tensor | Sampled)
            values.append((callable(value), extent(value) if known else None))
        values += [*((type(port), port.nodes.shape) for port in self.ports), self._leading]
        nodes = [(p.variable, repr(p.names), p.nodes.numpy().tobytes()) for p in self.ports]
        return Form(tuple(values), tuple(nodes))

    def replace(self, **changes: Any) -> "Trial":
        """A new trial with some arguments changed, as in `trial.replace(duration=20.0)`."""
        new = dataclasses.replace(self, **changes)
        if self.parts and changes.keys() <= {"regulariser"}:
            return new.made_of([part.replace(**changes) for part in self.parts])
        return new

    def made_of(self, parts: Sequence["Trial"]) -> "Trial":
        """Give this new trial its `parts`, and return it."""
        object.__setattr__(self, "parts", tuple(parts))
        return self

    def split(self, parts: int) -> list["Trial"]:
        """The batch cut into at most `parts` trials of nearly equal size."""
        parts = min(parts, self.batch)
        cuts = [self.batch * part // parts for part in range(parts + 1)]
        rows = map(slice, cuts, cuts[1:])
        return CACHE.made(self, ("split", parts), lambda: [*map(self._rows, rows)], KEPT)

    def to(self, *args: Any, **kwargs: Any) -> "Trial":
        """A trial needs no moving: the solver lays it out on the system's device."""
        return self

    def _from_each(self, starts: Tensor) -> list["Trial"]:
        """A trial for each batch of whole states in `starts`. They are checked once for all."""
        first, *others = _own(starts.flatten(0, 1)).view(starts.shape)
        found = [self.replace(start=first)]
        known = vars(found[0]) | {"form": found[0].form, "fixed": found[0].fixed}
        for start in others:
            found.append(object.__new__(type(self)))
            vars(found[-1]).update(known, start=start)
        return found

    def _rows(self, rows: slice) -> "Trial":
        inputs = [port._rows(rows) for port in self.inputs]
        target = self.target and self.target._rows(rows)
        start = _each(lambda value: _rows(value, rows), self.start)
        own = dataclasses.replace(self, inputs=inputs, target=target, start=start)
        firsts, parts = np.cumsum([0, *(part.batch for part in self.parts)]).tolist(), []
        for part, first in zip(self.parts, firsts, strict=False):
            if (low := max(rows.start - first, 0)) < (high := min(rows.stop - first, part.batch)):
                parts.append(part._rows(slice(low, high)))
        return own.made_of(parts)


@dataclass(frozen=True, eq=False)
class SteadyTrial(Trial):
    """A batch of steady states: constant inputs, and what the outputs should be at rest.

    Its run has the one time t = 0, with the state in which the system would settle. Its cost, its
    regulariser and its noise count as for one unit of time.

    Args:
        inputs: The `Force`s and `Hold`s, each with a constant: a number, a row for its nodes, or
            such a row for each item of the batch.
        target: The wanted outputs, likewise.
        start: The state from which the system settles, as for a `Trial`. It matters where there are
            several steady states.
        regulariser: A cost on the parameters themselves, such as `L2`.
        record: Whose states these are, as for a `Trial`.
    """

    duration: float = dataclasses.field(default=0.0, init=False)
    steady: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if isinstance(self.inputs, int | float):
            raise InputError("A SteadyTrial has no duration; give it the inputs and the target.")
        timed = isinstance(target := self.target, Target) and (
            target.window or target.times or target.at_samples
        )
        if not timed:
            super().__post_init__()
        if timed or any(map(callable, self.signals)):
            raise InputError(
                "A SteadyTrial has no time, so its inputs and its target are constants, without a "
                "window or instants. Give a row of values for each item, or use a Trial."
            )

    @cached_property
    def _leading(self) -> int | None:
        """A hold on many of the first nodes, in their order, as a table's features are."""
        for k, port in enumerate(self.inputs):
            plain = isinstance(port, Hold) and port.names is port.variable is None
            count = port.nodes.shape[1]
            if plain and count >= _MANY_HOLDS and port.nodes.equal(torch.arange(count)[None]):
                return k
        return None


class Trials(Sequence[Trial]):
    """One trial for each member of an ensemble. They may differ in values and nodes, not form."""

    def __init__(self, trials: Iterable[Trial]) -> None:
        self._trials = tuple(trials) if isinstance(trials, Iterable) else ()
        if not self._trials or not all(isinstance(trial, Trial) for trial in self._trials):
            raise InputError("Give a dynlearn.Trial, or for an ensemble a list with one a member.")

    def __len__(self) -> int:
        return len(self._trials)

    def __iter__(self) -> Iterator[Trial]:
        return iter(self._trials)

    def __getitem__(self, index: Any) -> Any:
        return self._trials[index]

    @cached_property
    def fixed(self) -> bool:
        return all(trial.fixed for trial in self._trials)

    @cached_property
    def form(self) -> tuple[Form | None, ...] | None:
        forms = tuple(trial.form for trial in self._trials)
        return None if None in forms else forms

    def to(self, *args: Any, **kwargs: Any) -> "Trials":
        return self


def start_parts(start: Any) -> Iterable[Tensor]:
    return start.values() if isinstance(start, dict) else [start]


@fixed
@dataclass(frozen=True)
class _SomeRows:
    signal: SignalLike
    rows: slice

    def __call__(self, t: Tensor) -> Tensor:
        value = sample(self.signal, t)
        return value if value.shape[1] == 1 else value[:, self.rows]

    def corners(self, duration: float, dt: float) -> np.ndarray:
        return corners(self.signal, duration, dt)

    def _slope(self, t: Tensor, step: float) -> Tensor:
        value = slope(self.signal, t, step)
        return value if value.shape[1] == 1 else value[:, self.rows]


def _names(nodes: Any) -> list[list[Any]] | None:
    """Rows of nodes, if any of them is a text."""
    rows = [nodes] if isinstance(nodes, str) else nodes
    if not isinstance(rows, list | tuple):
        return None
    rows = rows if all(isinstance(row, list | tuple) for row in rows) else [rows]
    named = any(isinstance(name, str) for row in rows for name in row)
    return [list(row) for row in rows] if named else None


def _own(value: Any) -> Any:
    """A formula as it is; constants as a private copy of shape (batch or 1, nodes or 1).

    A tensor that learns is not copied, so that each run has its present value.
    """
    if callable(value):
        return value
    try:
        constant = as_float64(value)
        constant = torch.atleast_2d(constant) if constant.ndim < 2 else constant
        constant = constant.cpu() if constant.requires_grad else constant.to("cpu", copy=True)
    except InputError:
        raise
    except (TypeError, ValueError, RuntimeError):
        constant = torch.empty(0)
    if constant.ndim != 2 or not constant.numel() or not _is_finite(constant):
        raise InputError(
            "A start or a constant signal is finite, with shape (), (nodes,) or (batch, nodes); "
            "for a series over time use dynlearn.Sampled(times, values)."
        )
    return constant


def _is_finite(tensor: Tensor) -> bool:
    """A sum is several times quicker than `isfinite`, but may overflow."""
    return math.isfinite(tensor.detach().sum()) or bool(tensor.isfinite().all())


def _each(function: Callable[[Any], Any], start: Any) -> Any:
    if isinstance(start, Mapping) and start:
        return {name: function(value) for name, value in start.items()}
    return function(start)


def _rows(tensor: Any, rows: slice) -> Any:
    return tensor if len(tensor) == 1 else tensor[rows]


def _signal_rows(signal: Any, rows: slice) -> Any:
    if isinstance(signal, Tensor):
        return _rows(signal, rows)
    return None if signal is None else _SomeRows(signal, rows)


def require_unheld(outputs: Tensor, held: Tensor) -> None:
    if len(outputs) != len(held):
        outputs, held = outputs.reshape(1, -1), held.reshape(1, -1)
    if any(torch.isin(*pair).any() for pair in zip(outputs, held, strict=True)):
        raise InputError(
            "An output is also a held input, so no nudge can move it or leave it; "
            "choose another output, or drive that node with a Force."
        )
