"""The base of every physical system."""

import math
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from dynlearn._limits import MAX_NODES, require_at_most, require_memory
from dynlearn.errors import InputError, require_choice, require_count
from dynlearn.systems.constraints import Constraints, effective_name, enforced
from dynlearn.systems.draws import Initial, Normal, draw, seeded
from dynlearn.systems.graphs import DenseGraph, Graph
from dynlearn.systems.interface import made_interface
from dynlearn.systems.logarithms import (
    Logarithm,
    as_plain,
    logarithm_of,
    plain_name,
    register_logarithm,
    stored_name,
)
from dynlearn.systems.records import Records, add_records, offsets_of, records_of, stored_values
from dynlearn.systems.state import Layout
from dynlearn.systems.topologies import Topology, as_topology

Bounds = dict[str, tuple[float | None, float | None]]


class System(nn.Module):
    """The base of every system: an `nn.Module` whose `forward(t, x)` is the right side of an ODE.

        dx/dt = F(x, w, t)

    A subclass writes F and nothing else. Its tunable degrees of freedom w are `nn.Parameter`s, and
    its fixed ones are buffers. Both become float64 as they are assigned, because the local rule
    divides a small difference by a small eta.

    By default a node has one variable, named `x`. For more, set either `variables` or `order` in
    the class.

    Args:
        nodes: The number of nodes.

    Attributes:
        nodes: The number of nodes.
        variables: What each node has, if the class declares it, as in `Variables("v", "w")`. The
            state then has every node's v, and then every node's w.
        order: 1 by default. `order = 2` is short for `Variables("x", "v", velocities={"x": "v"})`.
        graph: The edges, if `populate` has built them.
    """

    order: ClassVar[int] = 1
    graph: Graph

    def __init__(self, nodes: int) -> None:
        super().__init__()
        require_count("nodes", nodes)
        require_at_most("nodes", nodes, MAX_NODES, "use a smaller network")
        self.nodes = int(nodes)
        self.constraints = Constraints()
        self._couplings = ""
        _LIVING[id(self)] = self

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        """Return dx/dt, in the shape of `x`.

        Args:
            t: The time, as a scalar tensor.
            x: A batch of states, one in each row. Rows must not interact.
        """
        raise NotImplementedError(f"{type(self).__name__} needs forward(t, x), returning dx/dt.")

    def mass_matrix(self) -> Tensor | None:
        """The diagonal of M, for physics of the form `M dx/dt = F`; by default there is none.

        Return each node's capacitance, friction or mass, or one for each coordinate. `forward` has
        divided by them already. The forward rule needs them wherever they are not all equal.

        A zero makes a node algebraic: at every moment it takes the value at which `F = 0`. For such
        a node, `forward` returns F itself.
        """
        return None

    def unit_of(self, name: str) -> str:
        """The unit of a parameter or a buffer, for `Trained.export`; by default none is known.

        What is in "S", "ohm", "F" or "H" can be rounded to a series of standard parts.
        """
        return ""

    def tunables(self) -> dict[str, Tensor]:
        """The tunable tensors, by name.

        A layer that has two names is listed once, under the first. One `nn.Parameter` that is
        assigned to two attributes is listed under both, and each name gets its own part of the
        update. `L2` therefore counts such a parameter twice.
        """
        found: dict[str, Tensor] = {}
        _collect(self, "", found, {id(self)})
        return found

    def couplings(self) -> list[str]:
        """The names of the tensors that live on edges.

        These are the `on_edges` of `populate`. For a system that does not call it, they are the
        tunables with two or more axes.
        """
        tunables = self.tunables()
        stored = {effective_name(name): name for name in tunables if name.endswith(".original")}
        declared = [stored.get(name, name) for name in self._couplings.split()]
        return declared or [
            n for n, w in tunables.items() if w.ndim > 1 and not n.startswith("interface.")
        ]

    def share(self, name: str) -> Tensor | float:
        """The weight on each entry of `name` that counts each parameter once in a sum.

        It is 0.5 for the entries that reciprocity ties in pairs, and otherwise 1.
        """
        share = self._buffers.get(_share_of(effective_name(name)))
        return 1.0 if share is None else share

    def constrain(
        self,
        name: str,
        *,
        lower: float | None = None,
        upper: float | None = None,
        mask: Tensor | None = None,
        reciprocal: bool = False,
    ) -> None:
        """Keep a parameter within limits. They are applied at once, and again after every step.

        Args:
            name: The parameter's name.
            lower: Its lowest value.
            upper: Its highest value.
            mask: The entries that may differ from zero. The others stay at zero.
            reciprocal: Keep a square matrix symmetric.
        """
        if logarithm_of(self, name):
            raise InputError(f"{name} is learned as a logarithm; constrain it before that is set.")
        value = self._tensor(name).data
        constraint = self.constraints.make(name)
        lower = constraint.lower if lower is None else float(lower)
        upper = constraint.upper if upper is None else float(upper)
        if not lower <= upper:
            raise InputError(f"The bounds of {name} are {lower} and {upper}; put the lower first.")
        if reciprocal and (value.ndim < 2 or value.shape[0] != value.shape[1]):
            raise InputError(f"{name} is not a square matrix, so it cannot be reciprocal.")
        absent = None if mask is None else ~_marks(name, mask, value)
        if reciprocal:
            places = torch.arange(value.numel(), device=value.device).view(value.shape)
            _require_symmetric(name, absent, lambda marks: marks.transpose(0, 1))
            self._tie(name, places.transpose(0, 1).flatten())
            value.copy_((value + value.transpose(0, 1)) / 2)
        elif constraint.partner is not None:
            _require_symmetric(name, absent, constraint.opposite)
        constraint.lower, constraint.upper = lower, upper
        if absent is not None:
            constraint.restrict(~absent)
            value.masked_fill_(absent, 0.0)
        value.copy_(enforced(value, value, *constraint.limits))

    def freeze(self, name: str, where: Tensor | None = None) -> None:
        """Stop a parameter from learning: all of it, or the entries marked in `where`.

        The two directions of a reciprocal edge are one parameter, and freeze together.
        """
        value = self._tensor(name)
        if where is None:
            value.requires_grad_(False)
        else:
            self.constraints.make(plain_name(self, name)).restrict(~_marks(name, where, value))

    def name_nodes(self, names: Sequence[str]) -> None:
        """Let trials and tasks call the nodes by these names, as well as by their numbers."""
        if not len({*names}) == len(names) == self.nodes or not all(type(n) is str for n in names):
            raise InputError(f"Give {self.nodes} different texts as the names of the nodes.")
        self._node_names = tuple(names)

    def learn_start(
        self, nodes: Sequence[int | str] | None = None, variable: str | None = None
    ) -> None:
        """Learn an offset that is added to the start of every trial.

        Args:
            nodes: The nodes whose start learns; by default all.
            variable: The variable whose start learns; by default all.
        """
        layout, name = Layout.of(self), "interface.start"
        made_interface(self).start = nn.Parameter(reference_tensor(self).new_zeros(layout.width))
        chosen = torch.tensor([*map(layout.node, range(self.nodes) if nodes is None else nodes)])
        places = [
            layout.coordinates(chosen, v) for v in ([variable] if variable else layout.present)
        ]
        self.freeze(name, ~torch.isin(torch.arange(layout.width), torch.cat(places)))

    def learn_gains(self, initial: float | list[float] | Mapping[int | str, float] = 1.0) -> None:
        """Learn, for each node, a factor on the forces, holds and kicks that trials put on it.

        Args:
            initial: The first guess: a number, one for each node, or a dict by node.
        """
        if isinstance(initial, Mapping):
            layout = Layout.of(self)
            given = {
                int(layout.coordinates(torch.tensor(layout.node(node)))): value
                for node, value in initial.items()
            }
            initial = [given.get(node, 1.0) for node in range(self.nodes)]
        gains = draw("gain", initial, (self.nodes,), seeded(0))
        made_interface(self).gain = nn.Parameter(gains.to(reference_tensor(self)))

    def learn_per_record(self, names: Sequence[str], records: Sequence[str]) -> None:
        """Learn some parameters for each record, such as each subject, and share the rest.

        A trial says whose it is by its `record`. The parameter itself becomes the mean over the
        records; for one that is learned as a logarithm, the geometric mean.

        Args:
            names: The parameters. "start" and "gain" are those of `learn_start` and `learn_gains`.
            records: The records' names.
        """
        names = [*map(self._per_record_name, [names] if isinstance(names, str) else names)]
        add_records(self, names, [] if isinstance(records, str) else [*records])

    def per_record(self, name: str) -> dict[str, Tensor]:
        """Each record's value of a parameter that is learned for each, by the record's name."""
        records = records_of(self) or Records([])
        name = f"interface.{name}" if f"interface.{name}" in records.offsets() else name
        require_choice("parameter with a value for each record", name, records.offsets())
        values, logarithm = stored_values(self, name, slice(None))[0], logarithm_of(self, name)
        return dict(zip(records.rows, logarithm(values) if logarithm else values, strict=True))

    def _per_record_name(self, name: str) -> str:
        makers: dict[str, Any] = {"start": self.learn_start, "gain": self.learn_gains}
        if name in makers and name not in self._plain_tunables():
            if getattr(made_interface(self), name) is None:
                makers[name]()
            name = f"interface.{name}"
        require_choice("tunable parameter", name, self._plain_tunables())
        return name

    def learn_readout(self, outputs: int, channels: int = 1, seed: int | None = None) -> None:
        """Learn a linear map from a target's nodes to its channels, for the cost `Readout()`.

        Args:
            outputs: The number of nodes that are read.
            channels: The number of values that are compared with the target.
            seed: Draws the initial weights.
        """
        require_count("The readout's outputs", outputs)
        require_count("The readout's channels", channels)
        layer = nn.utils.skip_init(nn.Linear, outputs, channels)
        layer.weight.data = draw(
            "readout", Normal(0, outputs**-0.5), (channels, outputs), seeded(seed)
        )
        layer.bias.data = torch.zeros(channels)
        made_interface(self).readout = layer.to(reference_tensor(self))

    def learn_logarithm(self, name: str) -> None:
        """Learn a parameter's logarithm, so that each entry moves by factors and keeps its sign."""
        if logarithm_of(self, name):
            return
        require_choice("tunable parameter", name, self.tunables())
        value, constraint = self._tensor(name), self.constraints.get(name)
        movable = True if constraint is None or constraint.mask is None else constraint.mask
        if ((value == 0) & movable).any():
            raise InputError(f"{name} has a zero, which has no logarithm; change it, or freeze it.")
        owner, _, leaf = name.rpartition(".")
        if name in offsets_of(self):
            raise InputError(f"{name} has values for each record; call learn_logarithm before.")
        register_logarithm(self.get_submodule(owner), leaf, value)

    def stored_as(self, name: str) -> tuple[str, Logarithm | None]:
        """Say how a tunable is stored.

        Returns:
            The tunable's plain name, and a map or `None`. If the tunable is learned as a logarithm,
            the map takes what is stored to the value, and its `right_inverse` goes back.
        """
        return plain_name(self, name), logarithm_of(self, name)

    def populate(
        self,
        topology: Topology | None,
        *,
        on_edges: Mapping[str, Initial],
        on_nodes: Mapping[str, Initial],
        tunable: Sequence[str],
        bounds: Bounds | None = None,
        channels: tuple[int, ...] = (),
        seed: int | None = None,
    ) -> None:
        """For a constructor: build `self.graph`, and a tensor for each name in the two mappings.

        Args:
            topology: Which nodes are joined; `None` is `Dense()`.
            on_edges: The initial values of the tensors on edges, by name. The first is the
                coupling's strength, which is zero where there is no edge.
            on_nodes: The initial values of the tensors on nodes, by name.
            tunable: The names that become parameters. The others become buffers.
            bounds: A (lower, upper) pair by name, with `None` for an open side.
            channels: The lengths of further axes for the tensors on edges.
            seed: Draws the graph and the initial values.
        """
        bounds = bounds or {}
        for name in (*tunable, *bounds):
            require_choice(f"parameter of {type(self).__name__}", name, [*on_edges, *on_nodes])
        generator = seeded(seed)
        self.graph = as_topology(topology).build(self.nodes, generator)
        self._couplings = " ".join(on_edges)
        edge_shape = (*self.graph.shape, *channels)
        size = 40 * len(on_edges) * math.prod(edge_shape)
        require_memory(f"Couplings of shape {edge_shape}", size, "use fewer nodes or an edge list")
        for name, initial in {**on_edges, **on_nodes}.items():
            if name in on_edges:
                value = draw(name, initial, edge_shape, generator, self.graph.fan_in())
            else:
                value = draw(name, initial, (self.nodes,), generator)
            self._register(name, value, name in tunable, bounds)
            if name in on_edges:
                self._wire(name, vanishes=name == next(iter(on_edges)))

    def _register(self, name: str, value: Tensor, tunable: bool, bounds: Bounds) -> None:
        if tunable:
            self.register_parameter(name, nn.Parameter(value))
        else:
            self.register_buffer(name, value)
        if name in bounds:
            self.constrain(name, lower=bounds[name][0], upper=bounds[name][1])

    def _wire(self, name: str, vanishes: bool) -> None:
        value = self._tensor(name).data
        spare = [1] * (value.ndim - len(self.graph.shape))
        if self.graph.reciprocal:
            places = torch.arange(value.numel()).view(math.prod(self.graph.shape), -1)
            partner = places[self.graph.reverse()].flatten()
            # Copying one direction, where a mean would not, keeps the spread that was asked for.
            value.view(-1).copy_(value.view(-1)[torch.minimum(partner, places.flatten())])
            self._tie(name, partner)
        if isinstance(self.graph, DenseGraph) and not self.graph.mask.all():
            absent = ~self.graph.mask.view(*self.graph.shape, *spare)
            self.freeze(name, absent)
            if vanishes:
                value.masked_fill_(absent, 0.0)

    def _tie(self, name: str, partner: Tensor) -> None:
        constraint = self.constraints.make(name)
        constraint.pair(partner, self._tensor(name).data)
        assert constraint.share is not None
        # A regulariser reads it during a run, so solvers must see it as one of the system's own.
        self.register_buffer(_share_of(name), constraint.share.clone())

    def _plain_tunables(self) -> dict[str, Tensor]:
        """`tunables`, with each logarithm as the value that it stands for."""
        return as_plain(self, self.tunables())

    def _tensor(self, name: str) -> Tensor:
        name = stored_name(self, name)
        tensors: dict[str, Tensor] = {**dict(self.named_buffers()), **dict(self.named_parameters())}
        require_choice("parameter", name, (n for n in tensors if not n.startswith(_INTERNAL)))
        return tensors[name]

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(value, nn.Module):
            value.to(reference_tensor(self).dtype)
        super().__setattr__(name, value)
        if isinstance(value, nn.Module) and hasattr(type(value), "placed_in"):
            type(value).placed_in(value, self, name)  # type: ignore[attr-defined]

    def add_module(self, name: str, module: nn.Module | None) -> None:
        super().add_module(
            name, None if module is None else module.to(reference_tensor(self).dtype)
        )

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        if param is not None and param.is_floating_point():
            param.data = param.data.to(reference_tensor(self).dtype)
        super().register_parameter(name, param)

    def register_buffer(self, name: str, tensor: Tensor | None, persistent: bool = True) -> None:
        if tensor is not None and tensor.is_floating_point():
            tensor = tensor.to(reference_tensor(self).dtype)
        super().register_buffer(name, tensor, persistent)


_LIVING: weakref.WeakValueDictionary[int, System] = weakref.WeakValueDictionary()
_DEFAULT = torch.zeros((), dtype=torch.float64)
_INTERNAL = ("constraints.", "share/")


def require_system(system: object) -> None:
    if isinstance(system, nn.Module) and not isinstance(system, System):
        raise InputError(
            f"{type(system).__name__} is not a system, but a plain nn.Module. If its forward(t, y) "
            "gives dy/dt, use dl.Wrapped(module, nodes=len(y)); or derive it from dynlearn.System."
        )
    if not isinstance(system, System):
        raise InputError(
            f"{type(system).__name__} is not a system; derive it from dynlearn.System, and call "
            "super().__init__(nodes)."
        )


def reference_tensor(system: nn.Module) -> Tensor:
    """A tensor with the dtype and on the device that the system computes with."""
    for group in (system._parameters, system._buffers):
        for tensor in group.values():
            if tensor is not None and tensor.is_floating_point():
                return tensor
    return next((w for w in system.parameters() if w.is_floating_point()), _DEFAULT)


def living(kind: type) -> list[System]:
    """The systems of one class that were constructed, and not copied."""
    return [system for system in list(_LIVING.values()) if type(system) is kind]


def _share_of(name: str) -> str:
    return "share/" + name.replace(".", "/")


def _marks(name: str, where: Any, value: Tensor) -> Tensor:
    try:
        return torch.as_tensor(where, device=value.device).bool().expand(value.shape)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"The mask for {name} needs shape {tuple(value.shape)}.") from error


def _require_symmetric(
    name: str, marks: Tensor | None, opposite: Callable[[Tensor], Tensor]
) -> None:
    if marks is not None and not marks.equal(opposite(marks)):
        raise InputError(f"{name} is reciprocal, so it needs a symmetric mask; use mask | mask.T.")


def _collect(module: nn.Module, prefix: str, found: dict[str, Tensor], seen: set[int]) -> None:
    """`named_parameters`, several times faster, and also right while tensors are swapped."""
    for name, value in module._parameters.items():
        if value is not None and (value.requires_grad or not isinstance(value, nn.Parameter)):
            found[prefix + name] = value
    for name, child in module._modules.items():
        if child is not None and not isinstance(child, Constraints) and id(child) not in seen:
            seen.add(id(child))
            _collect(child, f"{prefix}{name}.", found, seen)
