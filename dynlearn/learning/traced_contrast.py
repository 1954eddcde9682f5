"""A supervisor's `contrast` as a pure function of tensors, which is then traced.

    contrast(system's tensors, memory, settings, batch) -> (cost, update, runs, memory)

The supervisor is written for objects. Here it is given a stand-in for the trial, whose values are
inputs, and a copy of itself whose memory and `eta` are inputs too.
"""

import copy
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dynlearn.compiler.function import TracedFunction, guard, new_input
from dynlearn.compiler.tracing.private import TRACE_LOCK, UnsupportedError
from dynlearn.learning.batch import Constant, Draw, Reader, Start, Table
from dynlearn.learning.contrast import RUNS, Contrast
from dynlearn.learning.gridded import GriddedTrial, TracedTrial
from dynlearn.learning.key import form_of, settings_of
from dynlearn.learning.members import Memory
from dynlearn.learning.trial_grid import GriddedSignal
from dynlearn.solvers import Solver
from dynlearn.solvers.flow import FunctionOfTime, Leaf, Slots, flatten
from dynlearn.solvers.trees import leaves, mapped
from dynlearn.systems import System
from dynlearn.trial import Trial


def inputs_of(memory: Memory) -> list[Tensor]:
    """The tensors and the numbers in a supervisor's memory, all as tensors."""
    values = filter(_is_input, leaves(memory))
    return [v if isinstance(v, Tensor) else torch.tensor(v, dtype=torch.float64) for v in values]


def memory_with(like: Memory, values: Sequence[Tensor]) -> Memory:
    """A memory such as `like`, with copies of these values in the places of its `inputs_of`."""
    waiting = iter(values)

    def restored(old: Any) -> Any:
        if not _is_input(old):
            return old
        return next(waiting).clone() if isinstance(old, Tensor) else type(old)(next(waiting))

    return mapped(restored, like)


def _is_input(value: Any) -> bool:
    return isinstance(value, Tensor) or type(value) in (int, float)


class Results(NamedTuple):
    """What a traced contrast's function returns, by name."""

    cost: Tensor
    update: dict[str, Tensor]
    runs: dict[str, Tensor]
    memory: list[Tensor]


class TracedContrast:
    """One supervisor's contrast, for one system and every trial of one form.

    The function's inputs are the system's tensors in `names`, the trial's `coordinates`, the
    memory, `eta` and the regulariser's strength, and then one for each of the `sources`. Its
    results are the cost, an update for each of `updates`, the `runs`, and the new memory.

    `after` is the memory that an eager update left. Nothing here keeps the system alive.
    """

    def __init__(
        self,
        supervisor: Any,
        memory: Memory,
        after: Memory,
        system: System,
        trial: Trial,
        solver: Solver,
    ) -> None:
        needs = getattr(supervisor, "needs", None)  # a push decides the grid of a stiff run
        gridded = GriddedTrial(system, trial, solver, needs if needs and needs.pushes else None)
        grid, self.times = gridded._trial_grid, gridded.times
        gridded.learns_outside_field  # noqa: B018 (it is found by running the trial's signals)
        tensors = dict([*system.named_parameters(), *system.named_buffers()])
        self.names, self.numbers = list(tensors), list(gridded._field.numbers.values())
        self.coordinates = [*{id(x): k for k, x in enumerate(grid.coordinates)}.values()]
        constants = [each for each in grid.signals if isinstance(each.value, Tensor)]
        self.sources: list[tuple[Any, Any]] = [(Start(grid), grid.start)]
        self.sources += [(Constant(each.place, grid.like), each.value) for each in constants]
        self._given = len(self.sources)
        self.after = mapped(lambda v: v.new_empty(v.shape) if isinstance(v, Tensor) else v, after)
        self.steady = form_of(memory) == form_of(after)
        fixed = [*tensors.values(), *self.numbers, *(grid.coordinates[k] for k in self.coordinates)]
        changing = [*(x.clone() for x in inputs_of(memory)), *grid.like.new_ones(2).unbind()]
        examples = [*fixed, *(x.clone() for x in changing), *(x for _, x in self.sources)]
        if not all(x.is_cpu and x.layout == torch.strided and x.is_contiguous() for x in examples):
            raise UnsupportedError("it has a tensor that is not a dense tensor on the CPU")

        own = copy.deepcopy(supervisor)

        def contrast(*inputs: Tensor) -> list[Tensor]:
            *remembered, eta, strength = inputs[len(fixed) :][: len(changing)]
            # Traced copies, which the supervisor may write into.
            vars(own).update(mapped(lambda v: v.clone() if isinstance(v, Tensor) else v, vars(own)))
            return self._contrast(own, memory, remembered, eta, self._stand_in(gridded, strength))

        before = [x.detach().clone() for x in tensors.values()]
        with TRACE_LOCK, torch.no_grad():
            try:
                self.function = TracedFunction(contrast, examples)
            finally:  # a supervisor may have stopped half-way through a change of its own
                for x, value in zip(tensors.values(), before, strict=True):
                    x.data.copy_(value)

    def named(self, results: Sequence[Tensor]) -> Results:
        """Give the function's results their names."""
        rest = iter(results[1:])
        update, runs = ({name: next(rest) for name in names} for names in (self.updates, self.runs))
        return Results(results[0], update, runs, [*rest][: len(inputs_of(self.after))])

    def _contrast(
        self, own: Any, memory: Memory, remembered: list[Tensor], eta: Tensor, trial: TracedTrial
    ) -> list[Tensor]:
        settings, copies = settings_of(own, memory), [x.clone() for x in remembered]
        waiting, self._counters = iter(copies), {id(x): k for k, x in enumerate(copies)}
        if memory:
            own.load_state_dict(mapped(lambda v: next(waiting) if _is_input(v) else v, memory))
        if lifted := type(given := vars(own).get("eta")) is float:
            own.eta = eta
        gridded = trial.gridded
        found = own.contrast(gridded.system, trial, gridded.solver)
        if lifted and own.eta is eta:
            own.eta = given
        state = own.state_dict()
        if settings_of(own, state) != settings or (lifted and own.eta is not given):
            raise UnsupportedError("it changes an attribute that is not in its state_dict")
        if not isinstance(found, Contrast) or not (
            found.times is None or found.times is self.times
        ):
            raise UnsupportedError("its contrast has other times than the grid's")
        self.updates = list(found.update)
        self.runs = [name for name in RUNS if getattr(found, name, None) is not None]
        self.blank = dataclasses.replace(found, update={}, **dict.fromkeys(["cost", *self.runs]))  # type: ignore[arg-type]
        if any(isinstance(v, Tensor) for name, v in vars(self.blank).items() if name != "times"):
            raise UnsupportedError("its contrast has tensors of its own")
        new = inputs_of(state)
        counters = {each.counter for each, _ in self.sources if isinstance(each, Draw)} - {None}
        # Later updates' numbers are drawn ahead, for a count that goes up by one each time.
        guards = [*trial.conditions, *(new[k] == remembered[k] + 1 for k in counters)]  # type: ignore[index]
        runs = [getattr(found, name) for name in self.runs]
        return [found.cost, *found.update.values(), *runs, *new, *map(guard, guards)]

    def _stand_in(self, gridded: GriddedTrial, strength: Tensor) -> TracedTrial:
        """The trial, with an input in the place of each table that is asked of it."""
        drive, found = gridded._plain_drive, list[Leaf]()
        flatten(drive, found)
        signals = {id(each.value): each for each in gridded._trial_grid.signals}
        tables = {
            k: FunctionOfTime(functools.partial(self._table, signals[id(f)]), True, _example(f))
            for k, f in enumerate(found)
            if isinstance(f, FunctionOfTime) and id(f) in signals
        }
        gridded = copy.copy(gridded)
        gridded._plain_drive = Slots(drive).fill(tables.items())
        gridded._plain_drive._strength = strength
        return TracedTrial(gridded, self._draw)

    def _table(self, signal: GriddedSignal, times: Tensor) -> Tensor:
        example = _example(signal.value, len(times))  # type: ignore[arg-type]
        return self._add(
            Table(signal.place, signal.step, torch.tensor(times.numpy()), example), example
        )

    def _draw(self, function: Callable[[Any, int], Tensor], count: Any, example: Tensor) -> Tensor:
        if count is not None and id(count) not in self._counters:
            raise UnsupportedError("it draws by a count that is not in its state_dict")
        if count is not None:
            return self._add(Draw(function, self._counters[id(count)]), example)
        earlier = sum(isinstance(each, Draw) and each.counter is None for each, _ in self.sources)
        return self._add(Draw(function, None, earlier), example)

    def _add(self, source: Reader | Draw, example: Tensor) -> Tensor:
        self.sources.append((source, example))
        return new_input(len(self.sources) - 1 - self._given, example)


def _example(function: FunctionOfTime, count: int = 1) -> Tensor:
    _, shape, dtype, _ = function.form
    return torch.zeros(count, *shape, dtype=dtype)
