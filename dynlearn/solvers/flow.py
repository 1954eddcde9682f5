"""A flow: the equations that a solver integrates, with their inputs."""

import copy
import types
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from dynlearn._limits import MAX_IMPLICIT, require_at_most
from dynlearn.errors import InputError
from dynlearn.solvers.trees import Tree, mapped
from dynlearn.systems import System
from dynlearn.systems.state import Layout


class Inputs:
    """A record of inputs. Its attributes are all that its methods may read, beside the system.

    Tensors and floats are arguments of a compiled run, and change at no cost. A `Series` or a
    `FunctionOfTime` appears as its value at the present time. Lists, dicts and other `Inputs` are
    looked into. Anything else is a setting, and a new value of it is compiled anew.
    """


class Flow(Inputs):
    """dy/dt = field(y), and what to do at each point of the grid. Write one as a dataclass.

    The state y is a tensor, or a tree of them: a tuple, list, dict or dataclass.
    """

    @property
    def moves(self) -> bool:
        return type(self).field is not Flow.field

    @property
    def learns(self) -> bool:
        return type(self).rule_potential is not Flow.rule_potential

    def field(self, system: System, y: Tree) -> Tree:
        """dy/dt."""
        return mapped(torch.zeros_like, y)

    def jacobian(self, system: System, y: Tensor) -> Tensor:
        """For an implicit scheme: the field's derivative along the last axis of y, in each row."""
        return row_jacobian(lambda y: self.field(system, y), y)

    def jump(self, system: System, y: Tree) -> Tree:
        """The state after a break in the grid."""
        return y

    def record(self, system: System, y: Tree) -> Tensor | None:
        """What is kept of each point, if anything."""
        return None

    def cost(self, system: System, y: Tree) -> Tensor | None:
        """A number that is summed over the points."""
        return None

    def rule_potential(self, system: System, y: Tree) -> Tensor:
        """A number whose gradient in the tunables, with y held fixed, is summed to the update."""
        raise NotImplementedError


def row_jacobian(function: Callable[[Tensor], Tensor], y: Tensor) -> Tensor:
    """d function_a / d y_b, of shape (*y.shape, b), for a function whose rows are independent."""
    width = y.shape[-1]
    require_at_most(
        "coordinates in an implicit step", width, MAX_IMPLICIT, "use an explicit method"
    )
    units, pull = torch.eye(width, dtype=y.dtype, device=y.device), torch.func.vjp(function, y)[1]
    return torch.vmap(lambda unit: pull(unit.expand_as(y))[0], out_dims=-2)(units)


class Series:
    """A value for each point of the grid, along the first axis, and linear between points.

    One that is `at_points` only, such as a weight in a sum, has no meaning inside `Flow.field`.
    """

    def __init__(self, values: Tensor, at_points: bool = False) -> None:
        self.values, self.at_points = values, at_points
        self.form = Series, values.shape[1:], values.dtype, values.device


class FunctionOfTime:
    """A function from times, of shape (count,), to values with time as their first axis.

    A `fixed` one always gives the same, and is tabulated once. `example` is a result of it, and an
    adaptive method ends a step at each of its `landmarks`.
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
        example = at(torch.zeros(1, dtype=torch.float64)) if example is None else example
        self.form = FunctionOfTime, example.shape[1:], example.dtype, example.device


class Opaque:
    """An object among the inputs, for which `key` stands when compiled runs are looked up."""

    def __init__(self, value: Any, key: Hashable) -> None:
        self.value, self.key = value, key


class Solution(NamedTuple):
    """`failed` has, for each member, the first point that was not finite, or -1.

    `final` is the last state, or the one there. A failed member's cost and update are NaN.
    """

    records: Tensor | None
    cost: Tensor
    update: dict[str, Tensor]
    final: Tree
    failed: list[int]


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


def is_frozen(node: Any) -> bool:
    """Whether `flatten` gives the same for as long as this is the same object."""
    return not isinstance(node, Inputs | tuple | list | dict) or hasattr(node, _FLATTENED)


def frozen(inputs: Record) -> Record:
    """A record that will not be changed, and so need not be looked into again."""
    leaves: list[Leaf] = []
    vars(inputs)[_FLATTENED] = leaves, flatten(inputs, leaves)
    return inputs


def on_grid(inputs: Inputs, times: Tensor) -> dict[int, Tensor]:
    """The values of each series and function at every point, by position."""
    leaves: list[Leaf] = []
    flatten(inputs, leaves)
    values = {k: f.at(times) for k, f in enumerate(leaves) if isinstance(f, FunctionOfTime)}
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
