"""A flow: the equations that a solver integrates, with their inputs."""

import copy
import types
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from dynlearn.compiler.tracing.graph import is_tracing
from dynlearn.errors import InputError
from dynlearn.solvers.matrices import DENSE, Linear
from dynlearn.solvers.trees import Tree, mapped
from dynlearn.systems import System
from dynlearn.systems.state import Layout

_SHORT = 4096  # values in a table whose making is mostly Python's time


class Inputs:
    """The base of a dataclass that holds inputs to a flow. `Flow` and `Drive` are two such.

    Its methods may read only the system and its own attributes. A compiled run treats each
    attribute by its type:

    | attribute | in a compiled run |
    |---|---|
    | A tensor or a float | An argument, which may change at no cost. |
    | A `Series` or a `FunctionOfTime` | The methods see its value at the present time. |
    | A list, a dict or another `Inputs` | Its parts are treated in the same way. |
    | Anything else | A setting: each new value is compiled anew. |
    """


class Flow(Inputs):
    """The equations that a solver integrates, and what it does at each point of the time grid.

        dy/dt = field(system, y)

    Write a subclass as a dataclass. The state `y` is a tensor, or a tuple, list, dict or dataclass
    of tensors. Each method is optional. The methods may read only the system and the flow's own
    attributes; `Inputs` says how those are treated.
    """

    repeats = False

    @property
    def moves(self) -> bool:
        return type(self).field is not Flow.field

    @property
    def learns(self) -> bool:
        return type(self).rule_potential is not Flow.rule_potential

    def field(self, system: System, y: Tree) -> Tree:
        """Return dy/dt. By default the state stands still."""
        return mapped(torch.zeros_like, y)

    def jacobian(self, system: System, y: Tensor) -> Tensor:
        """For an implicit scheme: the derivative of `field` along the last axis of y, in each row.

        By default it comes from autograd.
        """
        return DENSE.jacobian(lambda y: self.field(system, y), y)

    def linearised(self, system: System, y: Tensor) -> Linear:
        """`jacobian`, with all else that an implicit step may need."""
        return Linear(self.jacobian(system, y))

    def jump(self, system: System, y: Tree) -> Tree:
        """Return the state after a jump, which happens wherever the grid lists a time twice."""
        return y

    def record(self, system: System, y: Tree) -> Tensor | None:
        """Return a tensor to keep for each point of the grid. By default nothing is kept."""
        return None

    def cost(self, system: System, y: Tree) -> Tensor | None:
        """Return a number, which is summed over the points of the grid to give the cost."""
        return None

    def rule_potential(self, system: System, y: Tree) -> Tensor:
        """Return a number whose gradient in the tunables is this point's share of the update.

        The gradient is taken at a fixed y, and summed over the points of the grid.
        """
        raise NotImplementedError


class Iteration(Flow):
    """A flow that only jumps, on a grid of equal times, until a jump leaves its state as it was."""

    repeats = True


class Series:
    """An input to a flow that has a value for each point of the grid.

    The flow's methods see the present value, which is linear between points.

    Args:
        values: The values, with the points along the first axis.
        at_points: The values have no meaning between points, like weights in a sum. Such a series
            must not be read in `Flow.field`.
    """

    def __init__(self, values: Tensor, at_points: bool = False) -> None:
        self.values, self.at_points = values, at_points
        self.form = Series, values.shape[1:], values.dtype, values.device


class FunctionOfTime:
    """An input to a flow that is computed from the time. The flow's methods see `at(t)`.

    Args:
        at: Takes times, of shape (count,), and returns values with time as their first axis.
        fixed: The function always gives the same values, so it is tabulated only once.
        example: A result of `at`, to show its shape and type. By default `at` is called for one.
        landmarks: Returns times at which an adaptive method must end a step.
    """

    def __init__(
        self,
        at: Callable[[Tensor], Tensor],
        fixed: bool = False,
        example: Tensor | None = None,
        landmarks: Callable[[], list[float]] = list,
    ) -> None:
        self.at, self.fixed, self.landmarks = at, fixed, landmarks
        self.tables: dict[Hashable, Tensor] = {}
        self._short: dict[bytes, Tensor] = {}
        example = at(torch.zeros(1, dtype=torch.float64)) if example is None else example
        self.form = FunctionOfTime, example.shape[1:], example.dtype, example.device

    def on(self, times: Tensor) -> Tensor:
        """`at`, for times that may come again. A short table of a fixed function is kept."""
        if not self.fixed or len(times) * self.form[1].numel() > _SHORT or is_tracing():
            return self.at(times)
        try:
            key = times.numpy(force=True).tobytes()
        except RuntimeError:  # under torch.func, whose tensors must not be kept
            return self.at(times)
        if key not in self._short:
            self._short = dict([*self._short.items()][-7:])
            with torch.inference_mode(False):
                self._short[key] = self.at(times)
        return self._short[key]


class Opaque:
    """An object among the inputs, for which `key` stands when compiled runs are looked up."""

    def __init__(self, value: Any, key: Hashable) -> None:
        self.value, self.key = value, key


class Solution(NamedTuple):
    """The result of solving a flow.

    Attributes:
        records: What the flow's `record` returned at each point, or `None`.
        cost: The sum of the flow's `cost` over the points.
        update: The sum of the gradients of its `rule_potential`, by the name of the tunable.
        final: The last state, or the state at which the run failed.
        failed: The first point that was not finite, or -1. After a failure the cost and the update
            are NaN.
    """

    records: Tensor | None
    cost: Tensor
    update: dict[str, Tensor]
    final: Tree
    failed: int


Leaf = Tensor | float | Series | FunctionOfTime
Record = TypeVar("Record", bound=Inputs)
_LEAVES = (Tensor, float, Series, FunctionOfTime)
_SETTINGS = {int, bool, str, type(None), Layout}
_FLATTENED = "_flattened"  # where a frozen record keeps what `flatten` gives


def flatten(node: Any, found: list[Leaf]) -> Hashable:
    """Collect the run-time arguments among some inputs, and return a key for all the rest."""
    kind: type = type(node)
    if kind in _SETTINGS:
        return node
    if isinstance(node, _LEAVES):
        found.append(node)
        return ...
    if isinstance(node, Inputs):
        if (kept := vars(node).get(_FLATTENED)) is not None:
            found += kept[0]
            return kept[1]
        items = vars(node).values()
        return kind, *vars(node), *[v if type(v) in _SETTINGS else flatten(v, found) for v in items]
    if isinstance(node, tuple | list):
        return kind, *[flatten(item, found) for item in node]
    if isinstance(node, dict):
        return *node, *[flatten(item, found) for item in node.values()]
    if kind is Opaque:
        return node.key
    if kind.__hash__ is None:
        raise InputError(
            f"A flow cannot hold a {kind.__name__}; give tensors, numbers, lists and dicts of "
            "them, or a record derived from dynlearn.Inputs."
        )
    return node


def frozen(inputs: Record) -> Record:
    """A record that will not be changed, and so need not be looked into again."""
    leaves: list[Leaf] = []
    vars(inputs)[_FLATTENED] = leaves, flatten(inputs, leaves)
    return inputs


def on_grid(inputs: Inputs, times: Tensor) -> dict[int, Tensor]:
    """The values of each series and function at every point, by position."""
    leaves: list[Leaf] = []
    flatten(inputs, leaves)
    values = {k: f.on(times) for k, f in enumerate(leaves) if isinstance(f, FunctionOfTime)}
    return values | {k: s.values for k, s in enumerate(leaves) if isinstance(s, Series)}


class Slots:
    """A private copy of a flow, whose run-time arguments can be set in the order of `flatten`."""

    def __init__(self, flow: Inputs) -> None:
        self.places: list[tuple[Any, Any]] = []
        self.flow = self._copied(flow)

    def fill(self, values: Any) -> Any:
        """`values` are (position, tensor) pairs."""
        for position, value in values:
            container, key = self.places[position]
            container[key] = value
        return self.flow

    def _copied(self, node: Any) -> Any:
        if isinstance(node, Inputs):
            node = copy.copy(node)
            items: Any = vars(node)
            items.pop(_FLATTENED, None)
        elif isinstance(node, tuple) and hasattr(node, "_asdict"):
            items = vars(node := types.SimpleNamespace(**node._asdict()))
        elif isinstance(node, tuple | list | dict):
            items = node = dict(node) if isinstance(node, dict) else list(node)
        else:
            return node
        for key in list(items) if isinstance(items, dict) else range(len(items)):
            if isinstance(items[key], _LEAVES):
                self.places.append((items, key))
            else:
                items[key] = self._copied(items[key])
        return node
