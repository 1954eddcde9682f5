"""Which column of a table drives which node, and which column a node should follow."""

from collections.abc import Callable, Iterable
from typing import Any

from dynlearn.errors import InputError, require_choice
from dynlearn.systems.state import Layout
from dynlearn.trial import Force, Hold

Nodes = dict[str, int | str]  # for each column, its node


class ColumnMap:
    """The arguments that `TimeSeries` and `TableStream` share, and the ports that they stand for.

    Args:
        targets: Columns, each with the node that should follow it.
        forces: Columns, each with the node that it pushes.
        holds: Columns, each with the node that it holds.
        variables: For a column, the variable of its node, if that is not the first.
        others: Further columns that the task reads.
    """

    def __init__(
        self,
        targets: Nodes,
        forces: Nodes | None,
        holds: Nodes | None,
        variables: dict[str, str] | None,
        others: Iterable[str] = (),
    ) -> None:
        if not targets:
            raise InputError("targets is empty; map a column to a node, as in {position: 3}.")
        self.targets, self.variables = targets, variables or {}
        self._drives = [(kind, nodes) for kind, nodes in ((Force, forces), (Hold, holds)) if nodes]
        self.inputs = list(dict.fromkeys(name for _, nodes in self._drives for name in nodes))
        # Unlike an input, these may have gaps.
        self.sparse = [n for n in dict.fromkeys([*targets, *others]) if n not in self.inputs]
        self.all = [*self.inputs, *self.sparse]
        for name in self.variables:
            require_choice("column", name, self.all)

    def input_ports(self, signal_of: Callable[[Nodes], Any], layout: Layout | None) -> list[Any]:
        """Make the forces and the holds. `signal_of(columns)` gives the signal of each."""
        return [self.port(kind, nodes, signal_of(nodes), layout) for kind, nodes in self._drives]

    def port(self, kind: Any, nodes: Nodes, signal: Any, layout: Layout | None, **more: Any) -> Any:
        """Make a `Force`, a `Hold` or a `Target` on these columns' nodes and variables."""
        if not self.variables.keys().isdisjoint(nodes):
            if layout is None:  # it alone knows the name of the first variable
                raise InputError("A task with variables has not met its system; call bind() first.")
            more["variable"] = [self.variables.get(name, layout.names[0]) for name in nodes]
        return kind(list(nodes.values()), signal, **more)

    def output_places(self, layout: Layout | None) -> dict[str, int]:
        """Give each target column's place in the state."""
        numbered = {name: node for name, node in self.targets.items() if isinstance(node, int)}
        if len(numbered) == len(self.targets) and self.variables.keys().isdisjoint(numbered):
            return numbered
        if layout is None:
            raise InputError("A task with named nodes has not met its system; call bind() first.")
        places = layout.places(self.port(Force, self.targets, 0.0, layout))[0].tolist()
        return dict(zip(self.targets, places, strict=True))
