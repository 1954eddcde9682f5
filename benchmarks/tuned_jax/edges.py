"""The systems that live on a list of edges."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from tuned_jax.arithmetic import Algebra, apart, pairwise_sum, sin_cos
from tuned_jax.model import Model, State, Tensors


def _arriving(target: np.ndarray, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Each node's edges, as (the most that any has, nodes), and which of those places are real."""
    own = [np.flatnonzero(target == a) for a in range(nodes)]
    most = max(map(len, own))
    edges = np.stack([np.pad(each, (0, most - len(each))) for each in own], 1)
    return edges, np.arange(most)[:, None] < [*map(len, own)]


def _gathered_sum(algebra: Algebra, factors: Any, x: Array, places: np.ndarray) -> Array:
    rows = zip(factors, places, strict=True)
    return pairwise_sum([algebra.per_node(factor) * algebra.gather(x, row) for factor, row in rows])


class Kuramoto(Model):
    """sin(x_b - x_a) = sin x_b cos x_a - cos x_b sin x_a takes no sine for each edge."""

    forms = ("neighbours", "dense", "edges", "dense, sines with cosines")

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.source, self.target = self.fixed["graph.source"], self.fixed["graph.target"]
        self.edges, self.real = _arriving(self.target, self.sizes[0])

    def coefficients(self, w: Tensors) -> Tensors:
        p = {"weight": w["weight"], **self.at_nodes(w, "omega")}
        if self.form.startswith("dense"):
            place = np.full(2 * self.sizes, len(self.source))
            place[self.target, self.source] = np.arange(len(self.source))
            p["matrix"] = jnp.append(w["weight"], 0.0)[self.algebra.matrix(place)]
        elif self.form == "neighbours":
            p["matrix"] = w["weight"][self.edges] * self.real
        return p

    def elementary(self, p: Tensors, x: State) -> Any:
        return sin_cos(x[0])

    def rate(self, p: Tensors, x: State, costly: Any) -> State:
        algebra, (sin, cos) = self.algebra, costly
        if self.form == "edges":
            pull = algebra.per_node(p["weight"]) * self._sines(sin, cos)
            places = self.target if algebra.batch_last else (slice(None), self.target)
            return (p["omega"] + jnp.zeros_like(sin).at[places].add(pull),)
        if self.form.endswith("cosines"):
            both = apart(lambda each: jnp.concatenate(each, algebra.batch_axis), costly)
            heard = jnp.split(apart(lambda x: self._heard(p, x), both), 2, algebra.batch_axis)
        else:
            heard = [self._heard(p, each) for each in costly]
        return (p["omega"] + cos * heard[0] - sin * heard[1],)

    def rule(self, p: Tensors, x: State, costly: Any, response: State) -> Tensors:
        change = self.algebra.gather(response[0], self.target) * self._sines(*costly)
        unchanged = {name: jnp.zeros_like(value) for name, value in p.items()}
        return unchanged | {"weight": change.sum(self.algebra.batch_axis)}

    def _heard(self, p: Tensors, x: Array) -> Array:
        if self.form.startswith("dense"):
            return self.algebra.times(p["matrix"], x)
        return _gathered_sum(self.algebra, p["matrix"], x, self.source[self.edges])

    def _sines(self, sin: Array, cos: Array) -> Array:
        at, a, b = self.algebra.gather, self.target, self.source
        return at(sin, b) * at(cos, a) - at(cos, b) * at(sin, a)


class SpringNetwork(Model):
    """Each spring is computed once, for both of its ends."""

    forms = ("neighbours", "dense")

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        source, target = self.fixed["graph.source"], self.fixed["graph.target"]
        self.once = np.flatnonzero(source < target)
        self.opposite = self.system.graph.reverse().numpy()[self.once]
        self.source, self.target = source[self.once], target[self.once]
        nodes, springs, places = self.sizes[0], len(self.once), self.fixed["positions"]
        self.incidence = np.eye(nodes)[self.source] - np.eye(nodes)[self.target]
        self.rest = [*map(self.algebra.per_node, (self.incidence @ places).T)]
        self.square = sum(each**2 for each in self.rest)
        self.mobility = self.fixed["unpinned"] / self.fixed["mass"]
        ends, real = _arriving(np.append(self.target, self.source), nodes)
        self.springs, self.signs = ends % springs, np.where(ends < springs, 1.0, -1.0) * real

    def coefficients(self, w: Tensors) -> Tensors:
        stiffness = (w["stiffness"][self.once] + w["stiffness"][self.opposite]) / 2
        values = {"stiffness": stiffness, "drag": w["drag"] * self.mobility}
        return self.at_nodes(values, *values)

    def elementary(self, p: Tensors, x: State) -> Any:
        """Each spring's force for a unit stiffness."""
        moved = [*map(self._across, x[: len(x) // 2])]
        growth = sum(m * (2 * rest + m) for rest, m in zip(self.rest, moved, strict=True))
        square = self.square + growth
        strain = growth / (square + jnp.sqrt(square) * np.sqrt(self.square))
        return [strain * (rest + m) for rest, m in zip(self.rest, moved, strict=True)]

    def rate(self, p: Tensors, x: State, costly: Any) -> State:
        velocities, unpinned = x[len(x) // 2 :], self.algebra.per_node(self.fixed["unpinned"])
        forces = [self._at_masses(p["stiffness"] * each) for each in costly]
        return (
            *(unpinned * v for v in velocities),
            *(force - p["drag"] * v for force, v in zip(forces, velocities, strict=True)),
        )

    def rule(self, p: Tensors, x: State, costly: Any, response: State) -> Tensors:
        mobility, pairs = self.algebra.per_node(self.mobility), zip(response[::-1], costly[::-1])  # noqa: B905
        change = -sum(self._across(mobility * r) * force for r, force in pairs)
        total = change.sum(self.algebra.batch_axis, keepdims=True)
        return {"stiffness": total, "drag": jnp.zeros_like(p["drag"])}

    def _across(self, u: Array) -> Array:
        algebra = self.algebra
        if self.form == "dense":
            return algebra.times(algebra.matrix(self.incidence), u)
        return algebra.gather(u, self.source) - algebra.gather(u, self.target)

    def _at_masses(self, forces: Array) -> Array:
        algebra = self.algebra
        if self.form == "dense":
            return algebra.times(algebra.matrix(-(self.incidence * self.mobility).T), forces)
        return _gathered_sum(algebra, self.signs * self.mobility, forces, self.springs)
