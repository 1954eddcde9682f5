"""Networks of resistors, with capacitors to ground and nonlinear elements. x is the voltages."""

import copy
import itertools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from dynlearn._limits import require_memory
from dynlearn.errors import InputError, require_choice, require_count
from dynlearn.systems.draws import DISTRIBUTIONS, Initial, Uniform, draw, draw_seed, seeded
from dynlearn.systems.models.elements import Element
from dynlearn.systems.state import Layout
from dynlearn.systems.system import Bounds, System
from dynlearn.systems.topologies import Topology, as_topology, count_of

_UNITS = {"conductance": "S", "leak": "S", "capacitance": "F"}
_LEAST = 1e-6  # of a usual conductance


class Circuit(System):
    """Resistors on a graph or between layers, and any other elements. x is the voltages.

        capacitance_a dx_a/dt = sum_b conductance_ab (x_b - x_a) - leak_a x_a + other currents

    A `Hold` is a voltage source. A `Force` is a current, divided by the capacitance if the node has
    one. By default none has, so every node is algebraic.

    Args:
        topology: Which nodes are joined: a NetworkX graph, a list of pairs, a matrix or a topology.
        layers: In place of a graph: the number of nodes in each layer, from the inputs to the
            outputs. Each node is joined to all those of the next layer, by the matrices
            `conductance.0`, `conductance.1` and so on.
        nodes: The number of nodes, for a topology such as `Square` that does not say.
        elements: Further elements, such as `Diode()`, `Transistor()` or an `Element` of your own.
            Each becomes an attribute, as in `circuit.diode.threshold`.
        conductance: The conductance of each edge. By default it is `Uniform(0.5, 1.5)` on a graph,
            and between layers `max(0, Uniform(-1, 1))` over the root of the lower layer's size.
        leak: Each node's conductance to ground. It stays at or above zero.
        capacitance: Each node's capacitance to ground.
        resistors: If false, the edges have only the `elements`.
        tunable: Which of conductance, leak and capacitance learn. The others are fixed buffers.
        bounds: A (lower, upper) pair by name. By default a conductance stays above a millionth of
            a usual initial one, so that learning cannot leave a node floating.
        seed: Draws the graph and the initial values.

    Attributes:
        sizes: The layers' sizes; empty for a graph.
    """

    conductance: Any
    leak: Tensor
    capacitance: Tensor

    def __init__(
        self,
        topology: Topology | None = None,
        layers: Sequence[int] | None = None,
        nodes: int | None = None,
        elements: Sequence[Element] = (),
        conductance: Initial | None = None,
        leak: Initial = 0.0,
        capacitance: Initial = 0.0,
        resistors: bool = True,
        tunable: Sequence[str] = ("conductance",),
        bounds: Bounds | None = None,
        seed: int | None = None,
    ) -> None:
        listed = isinstance(topology, list | tuple) and all(isinstance(n, int) for n in topology)
        if listed or (layers is None) == (topology is None) or isinstance(topology, int):
            raise InputError("Give a Circuit either a graph, or the sizes of its layers=[...].")
        if layers is not None and (not isinstance(layers, Sequence) or len(layers) < 2):
            raise InputError(
                f"layers is {layers!r}; give the inputs' and each further layer's size."
            )
        for size in layers or ():
            require_count("A layer's size", size)
        graph = None if layers else as_topology(topology, tied=True)
        super().__init__(sum(layers) if layers else nodes or count_of(graph))
        self.sizes, self.resistors = tuple(map(int, layers or ())), resistors
        for name in (*tunable, *(bounds or ())):
            require_choice(f"parameter of {type(self).__name__}", name, _UNITS)
        tunable = [name for name in tunable if resistors or name != "conductance"]
        on_nodes, seed = (
            {"leak": leak, "capacitance": capacitance},
            draw_seed() if seed is None else seed,
        )
        bounds = {"leak": (0.0, None), **(bounds or {})}
        if graph is None:
            self._populate_layers(conductance, on_nodes, tunable, bounds, seeded(seed))
        else:
            on_edges = {"conductance": Uniform(0.5, 1.5) if conductance is None else conductance}
            limits = {"conductance": (0.0, None), **bounds} if resistors else bounds
            self.populate(
                graph,
                on_edges=on_edges if resistors else {},
                on_nodes=on_nodes,
                tunable=tunable,
                bounds=limits,
                seed=seed,
            )
        if "conductance" not in bounds and "conductance" in tunable:
            self._keep_joined(conductance)
        self.learns_capacitance = "capacitance" in tunable
        if (self.capacitance < 0).any() or (self.learns_capacitance and not self.capacitance.all()):
            raise InputError("A capacitance is negative, or is zero and is to learn; raise it.")
        self.element_names: tuple[str, ...] = ()
        generator = seeded(seed + 1)
        for element in [elements] if isinstance(elements, Element) else elements:
            self._add(element, generator)

    def mass_matrix(self) -> Tensor:
        """The capacitances."""
        return self.capacitance

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        current = (self._through_resistors(x) if self.resistors else 0) - self.leak * x
        for name in self.element_names:
            current = current + getattr(self, name)(x)
        if self.learns_capacitance:  # one that falls to zero is a divergence
            return current / self.capacitance
        return current / self.capacitance.where(self.capacitance != 0, 1.0)

    def unit_of(self, name: str) -> str:
        """Siemens and farads, and the units that an element states."""
        owner, _, leaf = name.partition(".")
        if owner in self.element_names:
            return dict(getattr(self, owner).units).get(leaf, "")
        return _UNITS.get(owner, "")

    def pairs(self) -> Tensor:
        """The two nodes of each edge, as two rows. A reciprocal edge is listed once."""
        if not self.sizes:
            source, target, _ = self.graph.edges()
            return torch.stack([source, target])[:, (source < target) | (not self.graph.reciprocal)]
        layers = torch.arange(self.nodes).split(self.sizes)
        each = [torch.cartesian_prod(above, below) for below, above in itertools.pairwise(layers)]
        return torch.cat(each).T.flip(0)

    def _through_resistors(self, x: Tensor) -> Tensor:
        if not self.sizes:
            v_a, v_b = self.graph.ends(x)
            return self.graph.sum_in(self.conductance * (v_b - v_a))
        v = x.split(self.sizes, -1)
        currents: list[Any] = [0] * len(v)
        for k, g in enumerate(self.conductance):
            currents[k] = currents[k] + (v[k + 1] @ g - v[k] * g.sum(0))
            currents[k + 1] = v[k] @ g.T - v[k + 1] * g.sum(1)
        return torch.cat(currents, -1)

    def _populate_layers(
        self,
        conductance: Initial | None,
        on_nodes: dict[str, Initial],
        tunable: Sequence[str],
        bounds: Bounds,
        generator: torch.Generator,
    ) -> None:
        shapes = [
            (above, below) for below, above in itertools.pairwise(self.sizes)
        ] * self.resistors
        require_memory("The conductances", 40 * sum(a * b for a, b in shapes), "use smaller layers")
        self.conductance = nn.ParameterList()
        lower, upper = bounds.get("conductance", (0.0, None))
        for k, shape in enumerate(shapes):
            usual = Uniform(-(shape[1] ** -0.5), shape[1] ** -0.5)
            value = draw(
                "conductance", usual if conductance is None else conductance, shape, generator
            )
            self.conductance.append(nn.Parameter(value, "conductance" in tunable))
            self.constrain(f"conductance.{k}", lower=lower, upper=upper)
        for name, initial in on_nodes.items():
            self._register(
                name, draw(name, initial, (self.nodes,), generator), name in tunable, bounds
            )

    def _keep_joined(self, given: Initial | None) -> None:
        """Bound the conductances away from zero, but raise none that the user has listed.

        The bound does not depend on the seed, since an ensemble's members must share it.
        """
        names = [f"conductance.{k}" for k in range(len(self.sizes) - 1)] or ["conductance"]
        if given is None or isinstance(given, DISTRIBUTIONS):
            usual = max(self.sizes, default=1) ** -0.5 if given is None else given
            least = _LEAST * float(
                draw("conductance", usual, (100,), seeded(0), torch.ones(100)).max()
            )
        else:
            values = torch.cat([self._tensor(name).detach().flatten() for name in names])
            values = values if self.sizes else values[self.graph.edges()[2]]
            least = min(_LEAST * float(values.max()), float(values.min()))
        for name in names:
            self.constrain(name, lower=max(least, 0.0))

    def _add(self, element: Element, generator: torch.Generator) -> None:
        if not isinstance(element, Element) or not hasattr(element, "_given"):
            raise InputError(
                f"{element!r} is no new element; give one like dl.Diode(), or "
                "dl.Element(function, between)."
            )
        element, layout = copy.deepcopy(element), Layout.of(self)

        def node(name: Any) -> int:
            return int(layout.coordinates(torch.tensor(layout.node(name))))

        bounds = element._place(self, node, generator)
        names = (element.name + (f"_{k}" if k > 1 else "") for k in itertools.count(1))
        self.add_module(name := next(each for each in names if not hasattr(self, each)), element)
        self.element_names += (name,)
        for value, (lower, upper) in bounds.items():
            self.constrain(f"{name}.{value}", lower=lower, upper=upper)


class RCCircuit(Circuit):
    """A `Circuit` of resistors, with a capacitor and a leak from each node to ground.

        capacitance_a dx_a/dt = sum_b conductance_ab (x_b - x_a) - leak_a x_a

    Args:
        nodes: The number of nodes.
        topology: Which nodes are joined; by default `Dense(reciprocal=True)`.
        conductance: The conductance of each edge. It stays at or above zero.
        leak: Each node's conductance to ground. It stays at or above zero.
        capacitance: Each node's capacitance to ground. A zero makes the node algebraic.
        tunable: The names of the parameters that learn. The others are fixed buffers.
        bounds: A (lower, upper) pair by name, which replaces that parameter's default bounds.
        seed: Draws the graph and the initial values.
    """

    def __init__(
        self,
        nodes: int,
        topology: Topology | None = None,
        conductance: Initial = Uniform(0.5, 1.5),
        leak: Initial = 0.1,
        capacitance: Initial = 1.0,
        tunable: Sequence[str] = ("conductance",),
        bounds: Bounds | None = None,
        seed: int | None = None,
    ) -> None:
        require_count("nodes", nodes)
        super().__init__(
            as_topology(topology, tied=True),
            nodes=nodes,
            conductance=conductance,
            leak=leak,
            capacitance=capacitance,
            tunable=tunable,
            bounds={"conductance": (0.0, None), **(bounds or {})},
            seed=seed,
        )
