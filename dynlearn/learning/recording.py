"""What a supervisor did for one contrast, noted so that it can be done again without its Python."""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

from dynlearn.solvers.flow import FunctionOfTime, Leaf, Series, flatten
from dynlearn.solvers.plan import Made
from dynlearn.solvers.trees import leaves


class Computed(NamedTuple):
    function: Callable[..., Tensor]
    args: tuple[Any, ...]
    result: Tensor


@dataclass
class Recording:
    """`gridded` has an entry for each flow that was solved, and `steps` for each that was compiled.

    `updates` are those that were made into a contrast. `reads_values` says that something which a
    flow was given had been worked out from the system's values, in Python. With `private`, the
    trial gets a gridding that nothing else uses, so that it can be overwritten.
    """

    private: bool = False
    gridded: list[Any] = field(default_factory=list)
    steps: list[Made | Computed] = field(default_factory=list)
    constants: list[Tensor] = field(default_factory=list)
    updates: list[dict[str, Tensor]] = field(default_factory=list)
    reads_values: bool = False

    @property
    def made(self) -> list[Made]:
        return [step for step in self.steps if isinstance(step, Made)]

    def solving(self, gridded: Any) -> list[Any]:
        self.gridded.append(gridded)
        return self.steps

    def results(self) -> list[Tensor]:
        return [tensor for step in self.steps for tensor in _results(step)]

    def explains(self, wanted: list[Tensor]) -> bool:
        """Whether the steps gave all that is `wanted`, from the system and the trial alone."""
        gridded = self.gridded[0]
        given: list[Leaf] = [gridded._trial_grid.start, gridded.zeros, *self.constants]
        flatten([gridded._trial_grid.drive, gridded._known.tensors], given)
        known = {*map(_source, given), *map(_source, self.results())}
        for step in self.steps:
            if isinstance(step, Made) and not all(s.values.is_contiguous() for s in step.series):
                return False
            inputs = [*step.others, *step.series] if isinstance(step, Made) else leaves(step.args)
            if not {*map(_source, inputs)} <= known | {None}:
                return False
        return {*map(_source, wanted)} <= {*map(_source, self.results())}


RECORDING: ContextVar[Recording | None] = ContextVar("recording", default=None)


def computed(function: Callable[..., Tensor], *args: Any) -> Tensor:
    """`function(*args)`, which a replay repeats as `function(*args, out=result)`.

    All that can change between updates must be among the tensors in `args`. The function is kept,
    so it should refer to neither the system nor the trial.
    """
    result = function(*args)
    if (recording := RECORDING.get()) is not None:
        recording.steps.append(Computed(function, args, result))
    return result


def constant(tensor: Tensor) -> Tensor:
    """Marks a tensor that only depends on the supervisor's settings and on the trial's form."""
    if (recording := RECORDING.get()) is not None:
        recording.constants.append(tensor)
    return tensor


def contiguous(tensor: Tensor) -> Tensor:
    return tensor if tensor.is_contiguous() else computed(_copy, tensor)


def _copy(tensor: Tensor, out: Tensor | None = None) -> Tensor:
    return tensor.contiguous() if out is None else out.copy_(tensor)


def _results(step: Made | Computed) -> list[Tensor]:
    if isinstance(step, Computed):
        return [step.result]
    records, cost, update, final, _ = step.solution
    return [cost, final, *update.values(), *([] if records is None else [records])]


def _source(value: Any) -> int | None:
    """What stands for a tensor with all its views, or for a function; None for anything else."""
    value = value.values if isinstance(value, Series) else value
    if isinstance(value, Tensor):
        return value.untyped_storage().data_ptr()
    return id(value) if isinstance(value, FunctionOfTime) else None
