"""The systems whose nodes are coupled through a matrix."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tuned_jax.arithmetic import known
from tuned_jax.model import Model, State, Tensors


def _diffusion(weight: Array, leak: Array) -> Array:
    return weight - jnp.diag(weight.sum(-1) + leak)


def _tanh(value: Array, x: Array) -> Array:
    return known(value, 1 - value**2, x)


class Linear(Model):
    linear = True

    def coefficients(self, w: Tensors) -> Tensors:
        return {"matrix": self.algebra.matrix(w["weight"] - jnp.diag(w["leak"]))}

    def rate(self, p: Tensors, x: State, costly: Any) -> State:
        return (self.algebra.times(p["matrix"], x[0]),)


class RCCircuit(Linear):
    def coefficients(self, w: Tensors) -> Tensors:
        matrix = _diffusion(w["conductance"], w["leak"]) / w["capacitance"][:, None]
        return {"matrix": self.algebra.matrix(matrix)}


class Springs(Model):
    linear = True

    def coefficients(self, w: Tensors) -> Tensors:
        matrix = self.algebra.matrix(_diffusion(w["stiffness"], w["anchor"]))
        return {"matrix": matrix, **self.at_nodes(w, "damping")}

    def rate(self, p: Tensors, x: State, costly: Any) -> State:
        u, v = x
        return v, self.algebra.times(p["matrix"], u) - p["damping"] * v


class LotkaVolterra(Model):
    """As "padded", the matrix has rows of zeros, up to a whole number of vectors."""

    forms = ("dense", "padded")

    def coefficients(self, w: Tensors) -> Tensors:
        crowding = (w["weight"] + np.eye(self.sizes[0])) * (w["growth"] / w["capacity"])[:, None]
        if self.form == "padded":
            crowding = jnp.pad(crowding, ((0, -len(crowding) % 4), (0, 0)))
        return {
            "crowding": self.algebra.matrix(crowding),
            **self.at_nodes(w, "growth", "migration"),
        }

    def rate(self, p: Tensors, x: State, costly: Any) -> State:
        crowding = self.algebra.nodes(self.algebra.times(p["crowding"], x[0]), 0, self.sizes[0])
        return (x[0] * (p["growth"] - crowding) + p["migration"],)


class LIF(Model):
    def coefficients(self, w: Tensors) -> Tensors:
        return {"weight": self.algebra.matrix(w["weight"]), **self.at_nodes(w, "beta", "leak")}

    def elementary(self, p: Tensors, x: State) -> Any:
        return jax.nn.sigmoid(x[0] + p["beta"])

    def rate(self, p: Tensors, x: State, costly: Any) -> State:
        firing = known(costly, costly * (1 - costly), x[0] + p["beta"])
        return (self.algebra.times(p["weight"], firing) - p["leak"] * x[0],)

    def truncated_feedback(self, p: Tensors, outputs: range) -> Any:
        """No neuron has an edge to itself."""
        algebra, hidden = self.algebra, ~np.isin(np.arange(self.sizes[0]), outputs)
        back = algebra.matrix(
            (algebra.matrix(p["weight"])[outputs.start : outputs.stop] * hidden).T
        )

        def feedback(x: State, firing: Array, r: State) -> State:
            hop = algebra.times(back, algebra.nodes(r[0], outputs.start, outputs.stop))
            return (firing * (1 - firing) * hop - p["leak"] * r[0],)

        return feedback


class StuartLandau(Model):
    def coefficients(self, w: Tensors) -> Tensors:
        return {
            "real": self.algebra.matrix(w["weight"] + jnp.diag(w["growth"])),
            "imaginary": self.algebra.matrix(w["quadrature"] + jnp.diag(w["omega"])),
        }

    def rate(self, p: Tensors, x: State, costly: Any) -> State:
        (x, y), times = x, self.algebra.times
        square = x**2 + y**2
        return (
            times(p["real"], x) - times(p["imaginary"], y) - square * x,
            times(p["real"], y) + times(p["imaginary"], x) - square * y,
        )


class Neurons(Model):
    """Those of own_module.py."""

    def coefficients(self, w: Tensors) -> Tensors:
        coupling, current = w["module.coupling"], w["module.current"]
        return {
            "coupling": self.algebra.matrix(coupling),
            "current": self.algebra.per_node(current),
        }

    def elementary(self, p: Tensors, x: State) -> Any:
        return jnp.tanh(x[0])

    def rate(self, p: Tensors, x: State, costly: Any) -> State:
        v, w = x
        heard = self.algebra.times(p["coupling"], _tanh(costly, v))
        return v - v**3 * (1 / 3) - w + p["current"] + heard, 0.08 * (v + 0.7 - 0.8 * w)


class Layered(Model):
    """The state has an array for each layer."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.sizes = list(self.system.sizes)

    def coefficients(self, w: Tensors) -> Tensors:
        cuts, algebra = np.cumsum(self.sizes[1:-1]), self.algebra
        rates, biases = jnp.split(w["rate"], cuts), jnp.split(w["rate"] * w["bias"], cuts)
        weights = [rate[:, None] * w[f"weight.{k}"] for k, rate in enumerate(rates)]
        return {
            "weight": [*map(algebra.matrix, weights)],
            "back": [algebra.matrix(weight.T) for weight in weights],
            "bias": [*map(algebra.per_node, biases)],
            "rate": [*map(algebra.per_node, rates)],
        }

    def elementary(self, p: Tensors, x: State) -> Any:
        return [jnp.tanh(layer) for layer in x[1:-1]]

    def rate(self, p: Tensors, x: State, costly: Any) -> State:
        below = [x[0], *map(_tanh, costly, x[1:-1])]
        layers = zip(p["weight"], below, p["bias"], p["rate"], x[1:], strict=True)
        rates = (self.algebra.times(w, a) + bias - rate * own for w, a, bias, rate, own in layers)
        return -self.system.input_rate * x[0], *rates

    def feedback(self, p: Tensors, x: State, costly: Any, r: State) -> State:
        slopes = [1.0, *(1 - tanh**2 for tanh in costly)]
        heard = [
            s * self.algebra.times(w, m) for s, w, m in zip(slopes, p["back"], r[1:], strict=True)
        ]
        rates = [self.system.input_rate, *p["rate"]]
        return tuple(a - rate * m for a, rate, m in zip([*heard, 0.0], rates, r, strict=True))
