"""Writing a new trial's values into the gridding of an earlier trial of the same form."""

import operator
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dynlearn.learning.arguments import require_alike
from dynlearn.learning.trial_grid import TrialGrid, start_parts
from dynlearn.signals import Sampled, is_fixed
from dynlearn.solvers.fused.call import Table
from dynlearn.trial import Trial, Trials

_ZERO = np.zeros(1)


def form_of(trial: Trial | Trials) -> Hashable:
    """All that a gridding takes from a trial, but the values of its start and of its signals.

    It is None if one of those can change or learn.
    """
    if isinstance(trial, Trials):
        forms = tuple(map(form_of, trial))
        return None if None in forms else forms
    if (target := trial.target) is None:
        return None
    start = trial.start
    values: list[Any] = [*start_parts(start)]
    form: list[Any] = [trial.duration, target.window, target.times, type(target.cost)]
    form += getattr(target.cost, "whole_nodes", False), isinstance(start, dict) and tuple(start)
    for port in (*trial.inputs, target):
        nodes = port.nodes.numpy()
        form += type(port), port.variable, repr(port.names), nodes.shape, nodes.tobytes()
        values += port.signals()
    for value in values:
        if value.requires_grad if isinstance(value, Tensor) else not is_fixed(value):
            return None
        form.append(value.shape if isinstance(value, Tensor) else type(value))
    return tuple(form)


class Refill:
    """`gridding` is used by nothing but some compiled calls, which read these `tables`."""

    def __init__(self, gridding: TrialGrid, tables: Sequence[Table]) -> None:
        self._trial_grid, self._start = gridding, gridding.start.numpy()
        self._signals: list[list[Any]] = [[] for _ in gridding.signals]
        distinct = {id(table.values): table for table in tables}.values()
        self._tables = [
            [table for table in distinct if table.function is signal.value]
            for signal in gridding.signals
        ]
        # Laying out a start of numbered entries shows where each one goes.
        count = 1

        def numbered(part: Any) -> Any:
            nonlocal count
            if isinstance(part, dict):
                return {name: numbered(value) for name, value in part.items()}
            count += part.numel()
            return torch.arange(count - part.numel(), count).view(part.shape)

        self._places = gridding.laid_out([*map(numbered, gridding.starts)]).numpy()

    def __call__(self, trial: Trial | Trials) -> bool:
        """False if a function of time turns out to have another shape."""
        gridding, trials = self._trial_grid, [trial] if isinstance(trial, Trial) else trial
        if len(trials) > 1:
            require_alike(trials, gridding.members)
        parts = [part.numpy().ravel() for each in trials for part in start_parts(each.start)]
        self._start[...] = np.concatenate([_ZERO, *parts])[self._places]
        given = [[s for port in (*t.inputs, t.target) for s in port.signals()] for t in trials]  # type: ignore[union-attr]
        for k, (place, step, value) in enumerate(gridding.signals):
            signals: list[Any] = [each[place] for each in given]
            if isinstance(value, Tensor):
                value.copy_(gridding.stacked(signals))
            elif not (self._signals[k] and all(map(_same, signals, self._signals[k]))):
                self._signals[k] = []  # until its tables are whole
                if not all(self._resample(table, signals, step) for table in self._tables[k]):
                    return False
                self._signals[k] = signals
        return True

    def _resample(self, table: Table, signals: list[Any], step: float) -> bool:
        (_, times, out), first = table, signals[0]
        alone = type(first) is Sampled and not step and self._trial_grid.members is None
        if alone and (first._values.shape[1:], first._values.dtype) == (out.shape[1:], out.dtype):
            first._at(times.numpy(), out)  # without a copy
            return True
        if (values := self._trial_grid.sampled(signals, step, times)).shape != out.shape:
            return False
        out.copy_(values)
        return True


def _same(signal: Any, other: Any) -> bool:
    return (operator.is_ if isinstance(signal, Tensor) else operator.eq)(signal, other)
