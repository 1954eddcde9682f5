"""Masses in a plane or in space, joined by central-force springs."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from dynlearn.errors import InputError
from dynlearn.signals import as_float64
from dynlearn.systems.draws import Initial, Uniform
from dynlearn.systems.state import Variables
from dynlearn.systems.system import Bounds, System
from dynlearn.systems.topologies import Planar, Topology, as_topology


class SpringNetwork(System):
    """Masses in a plane or in space, joined by central-force springs.

        mass_a d²u_a/dt² = sum_b T_ab (n_ab + transverse cross(z, n_ab)) - drag_a du_a/dt
        T_ab = stiffness_ab (length_ab - rest length_ab)

    `u` is a mass's displacement from its place in `positions`, where no spring is stretched. `n_ab`
    is the unit vector from a to b, `T_ab` is the spring's tension, and `z` is the unit vector out
    of the plane.

    The variables are the displacements `x` and `y` and their velocities `vx` and `vy`. With
    positions in three dimensions there are also `z` and `vz`.

    Args:
        nodes: The number of masses.
        topology: The springs; by default `Planar(reciprocal=True)`.
        positions: A row of two or three numbers for each mass; by default the topology's own.
        pins: The masses that cannot move.
        stiffness: The stiffness of each spring. It stays at or above zero.
        mass: The mass of each node.
        drag: The force against a unit velocity. It stays at or above zero.
        transverse: A force at right angles to a spring, per unit of its tension. Any value but zero
            makes the network non-reciprocal.
        tunable: The names of the parameters that learn. The others are fixed buffers.
        bounds: A (lower, upper) pair by name, which replaces that parameter's default bounds.
        seed: Draws the graph and the initial values.
    """

    stiffness: Tensor
    mass: Tensor
    drag: Tensor
    positions: Tensor
    unpinned: Tensor

    def __init__(
        self,
        nodes: int,
        topology: Topology | None = None,
        positions: list[Any] | Tensor | None = None,
        pins: Sequence[int] = (),
        stiffness: Initial = Uniform(0.7, 1.3),
        mass: Initial = 1.0,
        drag: Initial = 0.5,
        transverse: float = 0.0,
        tunable: Sequence[str] = ("stiffness",),
        bounds: Bounds | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(nodes)
        self.populate(
            Planar(reciprocal=True) if topology is None else as_topology(topology, tied=True),
            on_edges={"stiffness": stiffness},
            on_nodes={"mass": mass, "drag": drag},
            tunable=tunable,
            bounds={"stiffness": (0.0, None), "drag": (0.0, None), **(bounds or {})},
            seed=seed,
        )
        if not (self.mass > 0).all():
            raise InputError("A mass is zero or negative; give positive ones.")
        self.register_buffer("positions", self._placed(positions))
        if not {*map(int, pins)} <= {*range(nodes)}:
            raise InputError(f"The pins are {list(pins)}; the system has nodes 0 to {nodes - 1}.")
        self.register_buffer("unpinned", torch.ones(nodes))
        self.unpinned[[*map(int, pins)]] = 0
        axes = "xyz"[: self.positions.shape[1]]
        self.transverse = float(transverse)
        self.variables = Variables(
            *axes, *(f"v{axis}" for axis in axes), velocities={a: f"v{a}" for a in axes}
        )

    def mass_matrix(self) -> Tensor:
        """The masses."""
        return self.mass

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        u, v = x.unflatten(-1, (2, -1, self.nodes)).unbind(-3)
        axis = -1 - len(self.graph.shape)
        rest, moved = (b - a for a, b in map(self.graph.ends, (self.positions.T, u)))
        square = (rest**2).sum(axis, keepdim=True)
        square = square + (square == 0)  # on a matrix's diagonal, where there is no spring
        growth = (moved * (2 * rest + moved)).sum(axis, keepdim=True)
        length = (square + growth).sqrt()
        # Not as a difference of lengths, which would lose the digits of a small stretch.
        tension = self.stiffness * growth / (length + square.sqrt())
        force = self.graph.sum_in(tension / length * (rest + moved))
        if self.transverse:
            turned = [-force[..., 1:2, :], force[..., :1, :], 0 * force[..., 2:, :]]
            force = force + self.transverse * torch.cat(turned[: force.shape[-2]], -2)
        rates = torch.cat([v, (force - self.drag * v) / self.mass], -2)
        return (self.unpinned * rates).flatten(-2)

    def _placed(self, given: Any) -> Tensor:
        given = getattr(self.graph, "positions", None) if given is None else given
        try:
            positions = as_float64(given).detach().clone()
        except (TypeError, ValueError, RuntimeError):
            positions = torch.empty(0)
        if (
            positions.shape not in ((self.nodes, 2), (self.nodes, 3))
            or not positions.isfinite().all()
        ):
            raise InputError(
                f"Give positions: two or three numbers for each of {self.nodes} masses."
            )
        source, target, _ = self.graph.edges()
        if (positions[source] == positions[target]).all(1).any():
            raise InputError("A spring joins two masses at one place; move one, or drop the edge.")
        return positions
