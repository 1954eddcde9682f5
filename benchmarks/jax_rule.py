"""The supervisors and the local rule, in JAX."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import torch
from jax import Array
from jax_fields import Tensors, field_of
from jax_solving import Timeline, interpolate, read
from workloads import Workload

import dynlearn
from dynlearn.signals import sample
from dynlearn.solvers.grid import Grid
from dynlearn.systems.imperfections import imperfections_of

_COSTS = {
    dynlearn.SquaredError: (lambda gap: 0.5 * gap**2, lambda gap: gap),
    dynlearn.PhaseError: (lambda gap: 1 - jnp.cos(gap), jnp.sin),
}


class Rule:
    """The cost and the update of a workload's trial, as a pure function of the parameters.

    Inputs and targets are spread over all nodes and applied through masks, which XLA fuses into
    the field; scatters would each be a call of their own.
    """

    def __init__(self, workload: Workload) -> None:
        learner, trial = workload.learner, workload.trial(0)
        system, self.supervisor = learner.member(0), learner.supervisor
        gridded = dynlearn.GriddedTrial(system, trial, learner.solver)
        assert trial.target is not None
        self.trial, self.impulsive = trial, gridded.drive.impulsive
        self.line = Timeline(Grid(gridded.times), learner.solver.method)
        self.field, self.nodes, self.order = field_of(system), system.nodes, system.order
        self.fixed = {name: value.numpy() for name, value in system.named_buffers(recurse=False)}
        self.start = gridded.start.numpy()
        self.series = {
            name: s.values.numpy()
            for name, s in vars(gridded.drive).items()
            if isinstance(s, dynlearn.Series)
        }
        self.cost, self.slope = _COSTS[type(trial.target.cost)]
        self.marks = [self._marks(port) for port in trial.ports]
        self.masks = [marks.any(1) for marks in self.marks]
        self.mismatch = [
            {name: (value / getattr(system, name)).nan_to_num(1.0).detach().numpy()}
            for part in imperfections_of(system) or ()
            for name, value in part.distort(system).items()
        ]
        if isinstance(self.supervisor, dynlearn.TraceSupervisor) and not (
            isinstance(system, dynlearn.LIF) and self.impulsive
        ):
            raise NotImplementedError("The JAX trace supervisor is for LIF, read at instants.")

    def tables(self, signals: list[Any] | None = None) -> list[Array]:
        """Each port's signal at every stage: the workload's own, or a new batch's `signals`."""
        tables, times = [], self.line.stage_times
        for k, (port, marks) in enumerate(zip(self.trial.ports, self.marks, strict=True)):
            if signals is None:
                at = times if callable(port.signal) else times[:1]
                values = jnp.asarray(sample(port.signal, torch.from_numpy(at)).numpy())
            elif isinstance(port.signal, dynlearn.Sampled):
                values = interpolate(times, port.signal._times.numpy(), signals[k])
            else:
                values = signals[k][None]
            if values.shape[-1] > 1:
                values = jnp.take_along_axis(values, marks.argmax(1)[None], axis=-1)
            tables.append(values)
        return tables

    def __call__(
        self, w: Tensors, tables: list[Array], noise: Array | None
    ) -> tuple[Array, Tensors]:
        device = {**self.fixed, **w}
        for factors in self.mismatch:
            device |= {name: device[name] * factor for name, factor in factors.items()}
        if isinstance(self.supervisor, dynlearn.TraceSupervisor):
            free, response = self._trace(device, tables)
        else:
            free, response = self._forward(device, tables, noise)
        costs = self.masks[-1] * self.cost(free - tables[-1][:: self.line.parts])
        cost = costs.sum((1, 2)) @ self.series["cost_weight"] / self.trial.batch
        for port, mask in zip(self.trial.inputs, self.masks, strict=False):
            if isinstance(port, dynlearn.Hold):
                response = jnp.where(mask, 0.0, response)
        response *= self.series["quadrature_weight"][:, None, None] / self.trial.batch
        pull = jax.vjp(lambda w: self.field({**self.fixed, **w}, free), w)[1]
        return cost, pull(response)[0]

    def _forward(self, w: Tensors, tables: list[Array], noise: Array | None) -> tuple[Array, Array]:
        """The free run and (xC - xF) / eta, from one stacked state."""
        eta, clamps = self.supervisor.eta, self.supervisor.form == "clamp"
        clamped = np.array([False, True])[:, None, None] & self.masks[-1]
        misread = None if noise is None else self.line.table(noise[:, 0])

        def seen(x: Array, row: Any) -> Array:
            return x[0] if misread is None else x[0] + read(misread, row)

        def push(x: Array, row: Any) -> Array:
            return -eta * self.slope(seen(x, row) - read(tables[-1], row))

        def nudge(x: Array, row: Any) -> Array:
            return self._on_velocities(jnp.where(clamped, push(x, row), 0.0))

        def clamp(x: Array, row: Any) -> Array:
            return jnp.where(clamped, seen(x, row) + push(x, row), x)

        y, runs = jnp.stack([self.start] * 2), []
        for piece in self.line.pieces:
            gate = self.series.get("in_window")
            on = not self.impulsive and (gate is None or gate[piece[0]] > 0.5)

            def state(row: Any, y: Array, on: bool = on) -> Array:
                x = self._held(y, tables, row)
                return clamp(x, row) if on and clamps else x

            def field(row: Any, y: Array, on: bool = on) -> Array:
                x = state(row, y, on)
                dx = self._velocity(w, x, tables, row)
                return dx + nudge(x, row) if on and not clamps else dx

            rows = np.array(piece, dtype=np.uint32) * self.line.parts
            runs.append(jax.vmap(state)(rows, self.line.solve(field, y, piece)))
            y = runs[-1][-1]
            if self.impulsive:
                y = clamp(y, rows[-1]) if clamps else y + nudge(y, rows[-1])
        x = jnp.concatenate(runs)
        x = x if noise is None else x + noise
        response = (x[:, 1] - x[:, 0]) / eta
        return x[:, 0], self._on_velocities(response)

    def _trace(self, w: Tensors, tables: list[Array]) -> tuple[Array, Array]:
        """The free run and -r, with the truncated Jacobian of LIF written out."""
        y, runs = jnp.asarray(self.start), []
        for piece in self.line.pieces:
            runs.append(self.line.solve(lambda k, x: self._velocity(w, x, tables, k), y, piece))
            y = runs[-1][-1]
        free, output = jnp.concatenate(runs), self.masks[-1]
        rate = jax.nn.sigmoid(self.line.table(free) + w["beta"])
        gains, outputs = rate * (1 - rate), np.flatnonzero(output[0])
        own, into_outputs = jnp.diag(w["weight"]), w["weight"][outputs] * ~output

        def adjoint(row: Any, r: Array) -> Array:
            return w["leak"] * r - read(gains, row) * (own * r + r[:, outputs] @ into_outputs)

        r, runs = jnp.zeros_like(y), []
        for piece in reversed(self.line.pieces):
            runs.insert(0, self.line.solve(adjoint, r, piece, backward=True))
            target = read(tables[-1], piece[0] * self.line.parts)
            r = runs[0][0] + output * self.slope(free[piece[0]] - target)
        return free, -jnp.concatenate(runs)

    def _held(self, x: Array, tables: list[Array], row: Any) -> Array:
        for port, mask, table in zip(self.trial.inputs, self.masks, tables, strict=False):
            if isinstance(port, dynlearn.Hold):
                x = jnp.where(mask, read(table, row), x)
        return x

    def _velocity(self, w: Tensors, x: Array, tables: list[Array], row: Any) -> Array:
        dx = self.field(w, x)
        for port, mask, table in zip(self.trial.inputs, self.masks, tables, strict=False):
            if isinstance(port, dynlearn.Force):
                dx = dx + jnp.where(mask, read(table, row), 0.0)
        return dx

    def _on_velocities(self, x: Array) -> Array:
        """In a second-order system, the positions' entries moved to the velocities' places."""
        if self.order == 1:
            return x
        positions = x[..., : self.nodes]
        return jnp.concatenate([jnp.zeros_like(positions), positions], axis=-1)

    def _marks(self, port: Any) -> np.ndarray:
        """(batch or 1, channels, coordinates): where each channel of the port's signal goes."""
        shift = (self.order - 1) * self.nodes if isinstance(port, dynlearn.Force) else 0
        return (port.nodes.numpy() + shift)[..., None] == np.arange(self.order * self.nodes)
