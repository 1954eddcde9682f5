"""Nonlinear elements of a circuit. Each kind is one function from voltages to a current."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from dynlearn.errors import InputError, require_choice, require_positive
from dynlearn.systems.draws import Initial, draw
from dynlearn.systems.system import Bounds

Terminals = Sequence[Any]  # for each element: a node, or a tuple of nodes with None for ground


class Element(nn.Module):
    """Elements of one kind, for a `Circuit`.

    Args:
        current: `current(v_a, v_b, **values)` is the current through an element, from its terminal
            a to its terminal b. Write it with torch functions, entry by entry. With further
            terminals, such as a gate, it gets their voltages too; they draw no current.
        between: For each element, the tuple of its terminals, by number or by name. None is
            ground, and a single node lies between itself and ground. By default there is an
            element on each edge of the circuit.
        tunable: The names of the `values` that learn.
        bounds: A (lower, upper) pair by name, with None for an open side.
        units: The unit of a value by name, for exported tables.
        name: The circuit's attribute for these elements; by default the function's name.
        **values: For each further argument of `current`: a number, a value for each element, or a
            distribution to draw from.

    Attributes:
        terminals: In a circuit, a row of nodes for each terminal. Ground has the number `nodes`.
    """

    terminals: Tensor

    def __init__(
        self,
        current: Callable[..., Tensor] | None,
        between: Terminals | None = None,
        *,
        tunable: Sequence[str] = (),
        bounds: Bounds | None = None,
        units: Mapping[str, str] | None = None,
        name: str | None = None,
        **values: Initial,
    ) -> None:
        super().__init__()
        if current is not None:
            vars(self)["current"] = current
        if not callable(getattr(self, "current", None)):
            raise InputError("An Element needs a function from voltages to a current, first.")
        tunable = [tunable] if isinstance(tunable, str) else tunable
        for each in (*tunable, *(bounds or ()), *(units or ())):
            require_choice("value of the element", each, values)
        own = getattr(current, "__name__", "") if current else type(self).__name__.lower()
        self.name = name or (own if own.isidentifier() else "element")
        self.names, self.units = tuple(values), tuple((units or {}).items())
        self._given: Any = between, values, tunable, bounds or {}

    def forward(self, x: Tensor) -> Tensor:
        """The current that the elements send into each node, at the voltages `x`."""
        if self.span:  # a slice costs a fraction of a gather and a scatter
            (first, last), forward = self.span, self.terminals[1] == x.shape[-1]
            v = x[..., first:last]
            current = self._current([v * forward, v * ~forward]) * (1 - 2 * forward.to(x))
            before, after = (x.new_zeros(*x.shape[:-1], n) for n in (first, x.shape[-1] - last))
            return torch.cat([before, current, after], -1)
        v = torch.cat([x, x.new_zeros(*x.shape[:-1], 1)], -1)  # ground comes last
        places = [row.expand(*v.shape[:-1], -1) for row in self.terminals]
        current = self._current([v.gather(-1, each) for each in places])
        into = torch.zeros_like(v).scatter_add(-1, places[1], current)
        return into.scatter_add(-1, places[0], -current)[..., :-1]

    def _current(self, voltages: Sequence[Tensor]) -> Tensor:
        return self.current(*voltages, **{name: getattr(self, name) for name in self.names})  # type: ignore[operator]

    def _usual_places(self, circuit: Any) -> Terminals:
        return circuit.pairs().T.tolist()

    def _place(
        self, circuit: Any, node: Callable[[Any], int], generator: torch.Generator
    ) -> Bounds:
        """Make the tensors, for one circuit. Returns their bounds."""
        between, values, tunable, bounds = vars(self).pop("_given")
        between = self._usual_places(circuit) if between is None else between
        listed = between.tolist() if hasattr(between, "tolist") else list(between)
        rows = [each if isinstance(each, list | tuple) else (each, None) for each in listed]
        if isinstance(between, str) or len({*map(len, rows)}) != 1 or len(rows[0]) < 2:
            raise InputError(
                f"Give the {self.name} a list of terminals, such as [(0, 1), (2, None)]."
            )
        try:
            inspect.signature(self.current).bind(*rows[0], **values)  # type: ignore[arg-type]
        except TypeError as error:
            raise InputError(
                f"The current of the {self.name} must take {len(rows[0])} voltages, and then "
                f"{', '.join(values) or 'nothing'} ({error}); match it to `between` and the values."
            ) from None
        numbers = [[circuit.nodes if each is None else node(each) for each in row] for row in rows]
        self.register_buffer("terminals", torch.tensor(numbers).T.contiguous())
        # Whether each lies between ground and the node after the last one's.
        first = min(numbers[0])
        in_a_row = all(sorted(row) == [first + k, circuit.nodes] for k, row in enumerate(numbers))
        self.span = (first, first + len(rows)) * in_a_row
        for name, initial in values.items():
            value = draw(name, initial, (len(rows),), generator)
            if name in tunable:
                self.register_parameter(name, nn.Parameter(value))
            else:
                self.register_buffer(name, value)
        return bounds


class Diode(Element):
    """Diodes, each from its anode a to its cathode b.

        i = (width / resistance) log(1 + exp((v_a - v_b - threshold) / width))

    Below the threshold that is Shockley's exponential, and above it a resistor.

    Args:
        between: The (anode, cathode) pairs, as for `Element`. By default each hidden node of a
            layered circuit has a diode to ground, and every second one is reversed.
        threshold: The voltage at which it begins to conduct.
        resistance: Its resistance well above that.
        width: The voltage over which it turns on, which is n kT/q.
        tunable: The names of those three that learn.
    """

    def __init__(
        self,
        between: Terminals | None = None,
        threshold: Initial = 0.6,
        resistance: Initial = 0.02,
        width: Initial = 0.04,
        tunable: Sequence[str] = (),
    ) -> None:
        values: Any = {"threshold": threshold, "resistance": resistance, "width": width}
        for name in ("resistance", "width"):
            if isinstance(values[name], int | float):
                require_positive(f"A diode's {name}", values[name])
        units = {"threshold": "V", "resistance": "ohm", "width": "V"}
        bounds: Bounds = {name: (0.0, None) for name in ("resistance", "width") if name in tunable}
        super().__init__(None, between, tunable=tunable, bounds=bounds, units=units, **values)

    @staticmethod
    def current(
        a: Tensor, b: Tensor, threshold: Tensor, resistance: Tensor, width: Tensor
    ) -> Tensor:
        return width / resistance * torch.nn.functional.softplus((a - b - threshold) / width)

    def _usual_places(self, circuit: Any) -> Terminals:
        if len(circuit.sizes) < 3:
            raise InputError(
                "Only hidden layers get diodes by default; list the nodes in `between`."
            )
        hidden = range(circuit.sizes[0], circuit.nodes - circuit.sizes[-1])
        return [(None, node) if k % 2 else (node, None) for k, node in enumerate(hidden)]


class Transistor(Element):
    """Field-effect transistors as edges, each of whose gate voltages learns.

        i = (gain / 2) (max(0, gate - threshold - v_b)² - max(0, gate - threshold - v_a)²)

    That is the square law of an n-channel device, in which either end may be the source.

    Args:
        between: The pairs of nodes, as for `Element`; by default the circuit's edges.
        gate: The gate's voltage to ground.
        threshold: The threshold voltage.
        gain: The transconductance parameter.
        tunable: The names of those three that learn.
        bounds: A (lower, upper) pair by name. Keep the gates above the nodes' voltages, or a node
            whose transistors are all off will float.
    """

    def __init__(
        self,
        between: Terminals | None = None,
        gate: Initial = 3.0,
        threshold: Initial = 0.7,
        gain: Initial = 0.5,
        tunable: Sequence[str] = ("gate",),
        bounds: Bounds | None = None,
    ) -> None:
        units = {"gate": "V", "threshold": "V", "gain": "A/V^2"}
        values: Any = {"gate": gate, "threshold": threshold, "gain": gain}
        super().__init__(None, between, tunable=tunable, bounds=bounds, units=units, **values)

    @staticmethod
    def current(a: Tensor, b: Tensor, gate: Tensor, threshold: Tensor, gain: Tensor) -> Tensor:
        return gain / 2 * ((gate - threshold - b).relu() ** 2 - (gate - threshold - a).relu() ** 2)
