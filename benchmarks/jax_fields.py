"""The shipped systems' equations, in JAX. `w` has a system's parameters and buffers."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
from jax import Array

import dynlearn
from dynlearn.systems.graphs import SparseGraph

Tensors = Mapping[str, Array]
Field = Callable[[Tensors, Array], Array]
_UNCHECKED = "promise_in_bounds"


def field_of(system: dynlearn.System) -> Field:
    if isinstance(system, dynlearn.Kuramoto) and isinstance(system.graph, SparseGraph):
        return _kuramoto(system.graph)
    if type(system) not in _DENSE or isinstance(system.graph, SparseGraph):
        raise NotImplementedError(f"There is no JAX field for this {type(system).__name__}.")
    return _DENSE[type(system)]


def _kuramoto(graph: SparseGraph) -> Field:
    source, target = graph.source.int().numpy(), graph.target.int().numpy()

    def field(w: Tensors, x: Array) -> Array:
        # XLA gathers and scatters whole rows faster than it does along the last axis.
        phases = x.reshape(-1, x.shape[-1]).T
        gap = phases.at[source].get(mode=_UNCHECKED) - phases.at[target].get(mode=_UNCHECKED)
        pull = w["weight"][:, None] * jnp.sin(gap)
        total = jax.ops.segment_sum(pull, target, len(phases), mode=_UNCHECKED)
        return w["omega"] + total.T.reshape(x.shape)

    return field


def _linear(w: Tensors, x: Array) -> Array:
    return x @ w["weight"].T - w["leak"] * x


def _lif(w: Tensors, x: Array) -> Array:
    return jax.nn.sigmoid(x + w["beta"]) @ w["weight"].T - w["leak"] * x


def _lotka_volterra(w: Tensors, x: Array) -> Array:
    room = w["capacity"] - x - x @ w["weight"].T
    return w["growth"] / w["capacity"] * x * room + w["migration"]


def _michaelis_menten(w: Tensors, x: Array) -> Array:
    x_b, x_c = x[..., None, :, None], x[..., None, None, :]
    flux = (w["rate"] * x_b / (w["constant"] + x_b + w["inhibition"] * x_c)).sum(-1)
    return flux.sum(-1) - flux.sum(-2) - w["decay"] * x


def _diffusion(weight: Array, x: Array) -> Array:
    return x @ weight.T - weight.sum(-1) * x


def _circuit(w: Tensors, x: Array) -> Array:
    return (_diffusion(w["conductance"], x) - w["leak"] * x) / w["capacitance"]


def _springs(w: Tensors, x: Array) -> Array:
    u, v = jnp.split(x, 2, axis=-1)
    force = _diffusion(w["stiffness"], u) - w["anchor"] * u - w["damping"] * v
    return jnp.concatenate([v, force], axis=-1)


_DENSE: dict[type, Field] = {
    dynlearn.Linear: _linear,
    dynlearn.LIF: _lif,
    dynlearn.LotkaVolterra: _lotka_volterra,
    dynlearn.MichaelisMenten: _michaelis_menten,
    dynlearn.RCCircuit: _circuit,
    dynlearn.Springs: _springs,
}
