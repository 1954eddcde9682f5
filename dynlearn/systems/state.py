"""The state of a system: named variables on each node, laid out in one flat x."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from dynlearn.errors import InputError, require_choice
from dynlearn.systems.graphs import Graph

Variable = str | Sequence[str] | None
_LISTED = 6  # places in a message


class Variables:
    """Declares what each node of a system has, as in `variables = Variables("v", "w")`.

    The state stays flat: it has every node's first variable, and then every node's next.

    Args:
        *names: The variables' names, in their order in the state.
        velocities: Pairs each position with its velocity, as in `{"x": "vx", "y": "vy"}`. A force
            on a position then pushes its velocity, and a hold on it fixes both. The local rule
            pairs the position's response with its acceleration.
        histories: Maps a variable that is a past value of another to that other one. It starts
            equal to it, and has no noise.
    """

    def __init__(
        self,
        *names: str,
        velocities: Mapping[str, str] | None = None,
        histories: Mapping[str, str] | None = None,
    ) -> None:
        if not all(isinstance(name, str) for name in names) or not 0 < len({*names}) == len(names):
            raise InputError(f'The variables are {names}; name each once: Variables("v", "w").')
        paired = [name for pair in (velocities or {}).items() for name in pair]
        self.histories = dict(histories or {})
        for name in (*paired, *self.histories, *self.histories.values()):
            require_choice("variable", name, names)
        if len(set(paired)) < len(paired):
            raise InputError(f"velocities is {velocities}; give each position one of its own.")
        self.names, self.velocities = names, dict(velocities or {})

    def __repr__(self) -> str:
        return f"Variables({', '.join(map(repr, self.names))}, velocities={self.velocities})"


class Layout:
    """Where each variable of each node lies in the flat state. Get it from `Layout.of(system)`.

    A place in the state is called a coordinate. The layout says which coordinates a cost reads, a
    force pushes, a hold fixes and the rule pairs.

    Attributes:
        names: The names of the variables.
        nodes: The number of nodes.
        count: The number of variables on each node.
        width: The length of the state, which is `count * nodes`.
    """

    def __init__(self, variables: Variables, nodes: int, node_names: tuple[Any, ...] = ()) -> None:
        self.variables, self.names, self.nodes = variables, variables.names, nodes
        self.node_names, self._numbers = node_names, {name: k for k, name in enumerate(node_names)}
        self.count, self.width = len(self.names), len(self.names) * nodes
        self.present = [name for name in self.names if name not in variables.histories]
        index = self.names.index
        self.velocities = {index(x): index(v) for x, v in variables.velocities.items()}
        shifts = [self.velocities.get(k, k) - k for k in range(self.count)]
        self._to_velocity = nodes * torch.tensor(shifts)

    @staticmethod
    def of(system: Any) -> "Layout":
        """The layout of a system, from its `variables`, or else from its `order`."""
        state = vars(system)
        declared = state.get("variables") or getattr(type(system), "variables", None)
        graph = state["_modules"].get("graph")
        named = state.get("_node_names") or (graph.names if isinstance(graph, Graph) else ())
        if isinstance(declared, Variables):
            pairs = tuple(declared.velocities.items()), tuple(declared.histories.items())
            return _layout(system.nodes, named, declared.names, *pairs)
        if system.order == 1:
            return _layout(system.nodes, named, ("x",))
        if system.order == 2:
            return _layout(system.nodes, named, ("x", "v"), (("x", "v"),))
        raise InputError(f"order is {system.order!r}; give 1 or 2, or declare `variables`.")

    def node(self, name: Any) -> int:
        """A node's number, from its name or from its number."""
        if isinstance(name, int):
            return name
        if not self._numbers:
            raise InputError(f"The system's nodes have no names, so {name!r} is none; use numbers.")
        if name not in self._numbers:
            require_choice("node", str(name), map(str, self.node_names[:1000]))
            return [*map(str, self.node_names)].index(str(name))
        return self._numbers[name]

    def nodes_of(self, port: Any) -> Tensor:
        """The numbers of the nodes of a force, a hold or a target: (batch or 1, nodes)."""
        if port.names is None:
            return port.nodes
        return torch.tensor([[*map(self.node, row)] for row in port.names])

    def places(self, port: Any) -> Tensor:
        """The coordinates on which a force, a hold or a target lies."""
        found = self.coordinates(self.nodes_of(port), port.variable)
        whole = port.variable is None and getattr(getattr(port, "cost", None), "whole_nodes", False)
        return self.of_nodes(found) if whole else found

    def coordinates(self, nodes: Tensor, variable: Variable = None) -> Tensor:
        """The places in the state of one variable of some nodes.

        Args:
            nodes: The nodes' numbers.
            variable: A name, or a name for each node; by default the first variable.
        """
        for node in (nodes.numpy(force=True).min(), nodes.numpy(force=True).max()):
            if not 0 <= node < self.nodes:
                raise InputError(
                    f"Node {node} is out of range; the system has nodes 0 to {self.nodes - 1}."
                )
        if variable is None:
            return nodes
        names = [variable] if isinstance(variable, str) else variable
        return nodes + self.nodes * nodes.new_tensor([self._index(name) for name in names])

    def of_nodes(self, nodes: Tensor) -> Tensor:
        """Every coordinate of some nodes."""
        return torch.cat([nodes + k * self.nodes for k in range(self.count)], dim=-1)

    def pushed(self, coordinates: Tensor) -> Tensor:
        """The coordinates on which a force on these ones acts.

        A force on a position acts on its velocity. On any other variable it acts directly.
        """
        if not self.velocities:
            return coordinates
        return coordinates + self._to_velocity.to(coordinates.device)[coordinates // self.nodes]

    def variable(self, x: Tensor, name: str | int) -> Tensor:
        """One variable of every node: a view of x, whose last axis is the nodes."""
        first = self.nodes * (self._index(name) if isinstance(name, str) else name)
        return x[..., first : first + self.nodes]

    def paired(self, response: Tensor, rate: Tensor) -> tuple[Tensor, Tensor]:
        """The two factors that the local rule multiplies, after a force made the clamped run.

        Each position's response is paired with its acceleration. Without velocities, the two
        arguments come back unchanged.

        Args:
            response: `(xC - xF) / eta`, from the clamped state xC and the free state xF.
            rate: dx/dt on the free run.
        """
        if not self.velocities:
            return response, rate
        kept = [k for k in range(self.count) if k not in self.velocities.values()]
        responses = [self.variable(response, k) for k in kept]
        rates = [self.variable(rate, self.velocities.get(k, k)) for k in kept]
        if len(kept) == 1:
            return responses[0], rates[0]
        return torch.cat(responses, -1), torch.cat(rates, -1)

    def start(self, given: Tensor | Mapping[str, Tensor]) -> Tensor:
        """x(0) from whole states, from variables by name, or from the first; the rest are zero."""
        if isinstance(given, Tensor):
            whole = self.width, *([] if self.velocities else [1])
            if given.shape[1] in whole:
                return given.expand(-1, self.width)
            given = {self.names[0]: given}
        for name, value in given.items():
            self._index(name)
            if value.shape[1] not in (1, self.nodes):
                raise InputError(
                    f"The start has {value.shape[1]} values; the system needs {self.width}"
                    + (f", or {self.nodes} for one variable." if self.count > 1 else ".")
                )
        rows, zero = max(map(len, given.values())), next(iter(given.values())).new_zeros(1, 1)
        given = {h: given.get(of, zero) for h, of in self.variables.histories.items()} | {**given}
        return torch.cat([given.get(name, zero).expand(rows, self.nodes) for name in self.names], 1)

    def named(self, places: Tensor) -> str:
        """Some coordinates in words, for a message."""
        names = []
        for variable, node in (divmod(k, self.nodes) for k in places.unique()[:_LISTED].tolist()):
            label = self.node_names[node] if self.node_names else node
            names.append(f"{label}'s {self.names[variable]}" if variable else str(label))
        more = len(places.unique()) - len(names)
        return f"node{'s' * (len(names) > 1)} {', '.join(names)}" + f" and {more:,} more" * (
            more > 0
        )

    def _index(self, name: str) -> int:
        require_choice("variable", name, self.names)
        return self.names.index(name)


@functools.lru_cache(maxsize=256)
def _layout(
    nodes: int,
    node_names: tuple[Any, ...],
    names: tuple[str, ...],
    velocities: tuple[tuple[str, str], ...] = (),
    histories: tuple[tuple[str, str], ...] = (),
) -> Layout:
    """Equal layouts are one object, so that they compare quickly."""
    variables = Variables(*names, velocities=dict(velocities), histories=dict(histories))
    with torch.inference_mode(False):
        return Layout(variables, nodes, node_names)
