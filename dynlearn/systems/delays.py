"""Delays as extra linear states, so that the system stays an ODE.

Each node keeps its last `span` of time as a polynomial, whose Legendre coefficients c obey

    span dc_i/dt = (2 i + 1) [(-1)^i u - sum_(j > i) c_j - sum_(j <= i) (-1)^(i - j) c_j]

for the input u. That is the Legendre memory of Voelker et al. (2019); at the far end of the span it
is Pade's approximation. The states are the polynomial's values at Gauss's points, so a constant
history is all states equal.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from dynlearn._limits import require_at_most
from dynlearn.errors import InputError, require_choice, require_count, require_positive
from dynlearn.signals import as_float64
from dynlearn.systems.draws import Initial, Normal, draw, seeded
from dynlearn.systems.graphs import Graph
from dynlearn.systems.state import Layout, Variables
from dynlearn.systems.system import Bounds, System
from dynlearn.systems.topologies import Topology

_MAX_ORDER = 64


class DelayLine(nn.Module):
    """A delay, as extra linear variables on each node, so that the system stays an ODE.

    Assign it to an attribute of a system. Each node then has `order` more variables, after its own.
    In `forward`, read the past with `line(x)` or `line.along(graph, x)`, and append `line.rate(x)`
    to dx/dt. Before t = 0, the variable is taken to have had its starting value.

    Args:
        delay: One number, one for each node, or one for each edge in the shape of a coupling. It
            becomes the attribute `delay`.
        span: The longest delay that the line can give. By default it is the largest of `delay`, and
            twice that if the line is tunable.
        order: The number of variables for each node. The line follows angular frequencies up to
            about (order - 2) / span, and a run that is too fast for it is refused.
        variable: Which variable it remembers; by default the first.
        tunable: Whether the delays learn. They stay between zero and the span.
    """

    delay: Tensor
    generator: Tensor
    inlet: Tensor
    coefficients: Tensor

    def __init__(
        self,
        delay: float | Sequence[float] | Tensor,
        span: float | None = None,
        order: int = 8,
        variable: str | None = None,
        tunable: bool = False,
    ) -> None:
        super().__init__()
        require_count("The delay line's order", order)
        require_at_most("states in a delay line", order, _MAX_ORDER, "chain two lines")
        delays = as_float64(delay).detach().clone()
        span = float(delays.max()) * (1 + tunable) if span is None else float(span)
        require_positive("The delay line's span", span)
        if not ((delays >= 0) & (delays <= span)).all():
            raise InputError(f"A delay lies outside 0 to the span, {span:g}; lengthen the span.")
        self.span, self.order, self.variable = span, order, variable or ""
        self.nodes = self.source = self.first = 0
        if tunable:
            self.register_parameter("delay", nn.Parameter(delays))
        else:
            self.register_buffer("delay", delays)
        legendre, (i, j) = np.polynomial.legendre, np.indices((order, order))
        values = legendre.legvander(legendre.leggauss(order)[0], order - 1)
        coupling = (2 * i + 1) * np.where(i < j, -1.0, (-1.0) ** (i - j + 1))
        inlet, inverse = (2 * j[0] + 1) * (-1.0) ** j[0], np.linalg.inv(values)
        self.register_buffer("generator", torch.tensor(values @ coupling @ inverse), False)
        self.register_buffer("inlet", torch.tensor(values @ inlet)[:, None], False)
        self.register_buffer("coefficients", torch.tensor(inverse), False)

    def placed_in(self, system: System, name: str) -> None:
        """Called as it is assigned: it adds its variables, and bounds its delays."""
        layout = Layout.of(system)
        source = self.variable or layout.names[0]
        require_choice("variable", source, layout.names)
        self.nodes, self.source, self.first = system.nodes, layout.names.index(source), layout.count
        own = {f"{name}{k}": source for k in range(self.order)}
        before = layout.variables
        system.variables = Variables(  # type: ignore[assignment]
            *before.names, *own, velocities=before.velocities, histories=before.histories | own
        )
        system.constrain(f"{name}.delay", lower=0.0, upper=self.span)

    def forward(self, x: Tensor) -> Tensor:
        """Each node's variable one `delay` ago, of shape (batch, nodes)."""
        weights = self.weights(self.delay).reshape(self.order, -1)
        return (weights * self.states(x)).sum(-2)

    def along(self, graph: Graph, x: Tensor) -> Tensor:
        """For each edge b -> a, node b's variable one `delay` ago; like `graph.ends(x)[1]`."""
        weights = self.weights(self.delay)
        weights = weights.view(
            self.order, *[1] * (len(graph.shape) - self.delay.ndim), *self.delay.shape
        )
        return (weights * graph.ends(self.states(x))[1]).sum(-1 - len(graph.shape))

    def rate(self, x: Tensor) -> Tensor:
        """The line's own part of dx/dt, of shape (batch, order * nodes)."""
        present = x[..., None, self.source * self.nodes : (self.source + 1) * self.nodes]
        inner = (self.generator[..., None] * self.states(x).unsqueeze(-3)).sum(-2)
        return ((inner + self.inlet * present) / self.span).flatten(-2)

    def states(self, x: Tensor) -> Tensor:
        """The line's own variables: a view of x, of shape (batch, order, nodes)."""
        if not self.nodes:
            raise InputError("A DelayLine must be an attribute of the system itself; assign it so.")
        return x.unflatten(-1, (-1, self.nodes))[..., self.first : self.first + self.order, :]

    def weights(self, delay: Tensor) -> Tensor:
        """What each variable adds to the value at each delay, of shape (order, *delay.shape)."""
        place = 2 * delay.flatten() / self.span - 1
        terms = [torch.ones_like(place), place]
        for n in range(1, self.order - 1):
            terms.append(((2 * n + 1) * place * terms[-1] - n * terms[-2]) / (n + 1))
        return (self.coefficients.T @ torch.stack(terms[: self.order])).view(-1, *delay.shape)


class DelayedNetwork(System):
    """A network whose edges have delays.

        dx_a/dt = sum_b weight_ab tanh(x_b(t - delay_ab)) - leak_a x_a

    Args:
        nodes: The number of nodes.
        topology: Which nodes are joined; by default `Dense()`, all to all.
        weight: The effect of node b on node a, for each edge.
        delay: The delay of each edge. It stays between zero and `span`.
        leak: The rate at which each node decays.
        linear: Leave out the tanh.
        span: The longest delay that is possible, as for `DelayLine`.
        line_order: The number of variables in which each node keeps its past.
        tunable: The names of the parameters that learn. The others are fixed buffers.
        bounds: A (lower, upper) pair by name, which replaces that parameter's default bounds.
        seed: Draws the graph and the initial values.

    Attributes:
        line: The `DelayLine`. The delays are `line.delay`.
    """

    weight: Tensor
    leak: Tensor

    def __init__(
        self,
        nodes: int,
        topology: Topology | None = None,
        weight: Initial = Normal(0.0, 0.5),
        delay: Initial = 1.0,
        leak: Initial = 1.0,
        linear: bool = False,
        span: float | None = None,
        line_order: int = 8,
        tunable: Sequence[str] = ("weight",),
        bounds: Bounds | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(nodes)
        bounds, learns = dict(bounds or {}), "delay" in tunable
        lower, upper = bounds.pop("delay", (None, None))
        self.populate(
            topology,
            on_edges={"weight": weight},
            on_nodes={"leak": leak},
            tunable=[name for name in tunable if name != "delay"],
            bounds=bounds,
            seed=seed,
        )
        delays = draw("delay", delay, self.graph.shape, seeded(None if seed is None else seed + 1))
        if span is None and hasattr(delay, "high"):  # so that all seeds have one span
            span = delay.high * (1 + learns)
        self.linear, self.line = linear, DelayLine(delays, span, line_order, tunable=learns)
        self.constrain(
            "line.delay", lower=lower and max(lower, 0), upper=upper and min(upper, self.line.span)
        )
        self._wire("line.delay", vanishes=False)
        self._couplings += " line.delay"

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        past = self.line.along(self.graph, x)
        heard = self.graph.sum_in(self.weight * (past if self.linear else torch.tanh(past)))
        return torch.cat([heard - self.leak * x[..., : self.nodes], self.line.rate(x)], -1)
