"""The systems of flows between a few species or tanks."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from tuned_jax.arithmetic import apart, known, pairwise_sum
from tuned_jax.model import Model, State, Tensors
from tuned_jax.stepping import plus

_CUBES = ("rate", "constant", "inhibition")


class MichaelisMenten(Model):
    """Summed as "one fraction" or two, the terms for all c take that many divisions an edge."""

    forms = ("two fractions", "one fraction", "dense")

    def coefficients(self, w: Tensors) -> Tensors:
        """Each cube has the axes c, a and b."""
        return {name: w[name].transpose(2, 0, 1) for name in _CUBES} | self.at_nodes(w, "decay")

    def rate(self, p: Tensors, x: State, costly: Any) -> State:
        arranged = self.algebra.arranged
        flux = apart(lambda x: self._flux(p, x), x[0] if self.algebra.batch_last else x[0].T)
        net = flux.sum(1) - flux.sum(0)
        return (arranged(net.T) - p["decay"] * x[0],)

    def rule(self, p: Tensors, x: State, costly: Any, response: State) -> Tensors:
        x, r = (self.algebra.arranged(each[0]).T for each in (x, response))
        across, x_c = apart(lambda x: (r[:, None] - r) * x, x), x[:, None, None]
        inverse = 1 / (p["constant"][..., None] + x + p["inhibition"][..., None] * x_c)
        first, second = across * inverse, across * inverse * inverse
        # One pass for all three sums, and so one division.
        sums = jax.lax.reduce((first, second, second * x_c), (0.0, 0.0, 0.0), plus, (3,))
        return {
            "rate": sums[0],
            "constant": -p["rate"] * sums[1],
            "inhibition": -p["rate"] * sums[2],
            "decay": jnp.zeros_like(p["decay"]),
        }

    def _flux(self, p: Tensors, x: Array) -> Array:
        """From (nodes, batch) to (a, b, batch)."""
        rate, constant, inhibition = (p[name][..., None] for name in _CUBES)
        terms = [(rate[c], constant[c] + x + inhibition[c] * x[c]) for c in range(len(x))]
        size = {"two fractions": -(-len(x) // 2), "one fraction": len(x), "dense": 1}[self.form]
        fractions = [_as_one(terms[c : c + size]) for c in range(0, len(x), size)]
        return x * pairwise_sum([top / bottom for top, bottom in fractions])


def _as_one(fractions: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """The numerator and the denominator of their sum."""
    if len(fractions) == 1:
        return fractions[0]
    (a, b), (c, d) = (
        _as_one(fractions[: len(fractions) // 2]),
        _as_one(fractions[len(fractions) // 2 :]),
    )
    return a * d + c * b, b * d


class Robertson(Model):
    """The state has an array for each species."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.sizes = [1, 1, 1]

    def coefficients(self, w: Tensors) -> Tensors:
        return {"rate": [*jnp.exp(w["parametrizations.rate.original"])]}

    def rate(self, p: Tensors, x: State, costly: Any) -> State:
        (a, b, c), k = x, p["rate"]
        first, second, third = k[0] * a, k[1] * b * b, k[2] * b * c
        return third - first, first - second - third, second


class CascadedTanks(Model):
    """The state has an array for the pump and one for each tank."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.sizes = [1, 1, 1]

    def coefficients(self, w: Tensors) -> Tensors:
        p = {name: w[name] for name in ("threshold", "floor", "brim")}
        p |= {name[4:]: jnp.exp(value) for name, value in w.items() if name.startswith("log_")}
        return {name: [*value] for name, value in p.items()}

    def elementary(self, p: Tensors, x: State) -> Any:
        """For each tank, the root of its depth and its excess over the brim, with their slopes."""
        tanks = []
        for level, floor, brim in zip(x[1:], p["floor"], p["brim"], strict=True):
            depth, slope = _softplus(level - floor, 4)
            root = jnp.sqrt(depth + 1e-6)
            tanks.append(((root, 0.5 * slope / root), _softplus(level - brim, 10)))
        return tanks

    def rate(self, p: Tensors, x: State, costly: Any) -> State:
        drains, spills = [], []
        for k, (level, (root, excess)) in enumerate(zip(x[1:], costly, strict=True)):
            drains.append(
                p["root"][k] * known(*root, level - p["floor"][k]) + p["linear"][k] * level
            )
            spills.append(p["overflow"][k] * known(*excess, level - p["brim"][k]))
        pumped = p["pump"][0] * (x[0] - p["threshold"][0])
        passed = p["transfer"][0] * drains[0] + p["share"][0] * spills[0]
        return jnp.zeros_like(x[0]), pumped - drains[0] - spills[0], passed - drains[1] - spills[1]

    def truncated_feedback(self, p: Tensors, outputs: range) -> Any:
        """The only hidden node is one hop from the output, so nothing is cut off."""
        return lambda x, costly, r: self.feedback(p, x, costly, r)


def _softplus(x: Array, sharpness: float) -> tuple[Array, Array]:
    """Its value and its slope."""
    small = jnp.exp(-sharpness * jnp.abs(x))
    # Far below the brim, log(1 + small) would round the spill away, and the update of its rates.
    value = jnp.maximum(x, 0) + jnp.log1p(small) * (1 / sharpness)
    return value, jnp.where(x > 0, 1, small) / (1 + small)
