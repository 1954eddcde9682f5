"""Boolean logic, with true and false as two levels of a node."""

import itertools
from collections.abc import Sequence
from functools import cached_property

from dynlearn.errors import InputError
from dynlearn.systems import System
from dynlearn.tasks._checks import require_settled
from dynlearn.tasks.task import Runner, Scores, Task
from dynlearn.trial import Hold, Target, Trial


class TruthTable(Task):
    """A logic gate, with true and false as two levels of a node.

    Node 0 is held at `reference`, the next nodes are held at the inputs, and the last node is the
    output. The batch is the whole table.

    Metric: `worst_error`, the largest absolute error at the end of the run.

    Args:
        table: The output, 0 or 1, for each row of inputs in counting order. XOR is [0, 1, 1, 0].
        high: The level that stands for 1.
        low: The level that stands for 0.
        reference: The level of a supply that lets the output be true when no input is.
        duration: The length of a run.
        settle: The time before which the output is not nudged.
        seed: Not used; the task draws nothing.
    """

    def __init__(
        self,
        table: Sequence[int],
        high: float = 1.0,
        low: float = 0.1,
        reference: float = 1.0,
        duration: float = 5.0,
        settle: float = 2.5,
        seed: int | None = None,
    ) -> None:
        super().__init__(seed)
        self.inputs = max(1, len(table).bit_length() - 1)
        if len(table) != 2**self.inputs or not {*table} <= {0, 1}:
            raise InputError(f"The table is {list(table)}; give 2, 4, 8, ... entries of 0 or 1.")
        if high == low:
            raise InputError(f"high and low are both {high}; give two different levels.")
        require_settled(settle, duration)
        self.table, self.levels, self.reference = list(table), (low, high), reference
        self.duration, self.settle = duration, settle

    def bind(self, system: System, run: Runner) -> None:
        if system.nodes < self.inputs + 2:
            raise InputError(
                f"A table of {len(self.table)} rows needs {self.inputs + 2} nodes or more, and the "
                f"system has {system.nodes}; make it larger."
            )
        super().bind(system, run)

    def rows(self) -> list[tuple[int, ...]]:
        return list(itertools.product((0, 1), repeat=self.inputs))

    def trial(self, step: int) -> Trial:
        return self._training

    def score(self, system: System, run: Runner, split: str) -> Scores:
        result = run(self._training)
        final = result.states[-1, :, self.last_node()].tolist()
        errors = (abs(x - self.levels[bit]) for x, bit in zip(final, self.table, strict=True))
        return {"worst_error": max(errors), "cost": float(result.cost)}

    @cached_property
    def _training(self) -> Trial:
        held = [[self.reference, *(self.levels[bit] for bit in row)] for row in self.rows()]
        wanted = [[self.levels[bit]] for bit in self.table]
        target = Target(self.last_node(), wanted, window=(self.settle, self.duration))
        return Trial(self.duration, [Hold(list(range(self.inputs + 1)), held)], target)
