"""Leaving out the work that only held coordinates need, where most of a state is held."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from dynlearn._cache import CACHE
from dynlearn._functional import call_with
from dynlearn.compiler.tracing.graph import is_tracing, perturbed, trace
from dynlearn.compiler.tracing.private import TRACE_LOCK, UnsupportedError
from dynlearn.compiler.tracing.slicing import sliced
from dynlearn.compiler.tracing.traced_field import TracedField
from dynlearn.solvers.flow import Flow, Inputs, Opaque, Slots, flatten
from dynlearn.systems import System

_KEPT = 32


@dataclass
class Sliced(Inputs):
    """`function(first, system, flow, x)`, where the coordinates before `first` are held.

    If any are, it is traced, and computed with its slices taken early.
    """

    function: Callable[[int, System, Flow, Tensor], Tensor]
    first: int
    traced: Opaque | None = None

    @staticmethod
    def of(
        function: Any, first: int, system: System, field: TracedField, flow: Flow, x: Tensor
    ) -> "Sliced":
        """Each of the flow's inputs must have its value at one moment."""
        if not first:
            return Sliced(function, first)
        found: list[Any] = []
        form = flatten(flow, found), *(tuple(getattr(value, "shape", ())) for value in found)
        key: Any = function, first, form, x.shape, field.behaviour.key, field.shapes

        def made() -> Opaque:
            slots, names = Slots(flow), list(field.tensors)

            def flat(x: Tensor, *values: Tensor) -> list[Tensor]:
                own = dict(zip(names, values[len(found) :], strict=True))
                filled = slots.fill(enumerate(values[: len(found)]))
                return [call_with(system, own, function, first, system, filled, x)]

            try:
                with TRACE_LOCK, torch.inference_mode(False), torch.no_grad():
                    inputs = [*map(perturbed, _as_tensors([x, *found, *field.tensors.values()]))]
                    return Opaque((names, trace(flat, inputs, whole_pointwise=True)[0]), key)
            except UnsupportedError:
                return Opaque(None, key)

        traced = CACHE.get(system, key) if is_tracing() else CACHE.made(system, key, made, _KEPT)
        return Sliced(function, first, None if traced is None or traced.value is None else traced)

    def __call__(self, system: System, flow: Flow, x: Tensor) -> Tensor:
        if self.traced is None:
            return self.function(self.first, system, flow, x)
        (names, result), found = self.traced.value, list[Any]()
        flatten(flow, found)
        tensors = [operator.attrgetter(name)(system) for name in names]
        return sliced(result, _as_tensors([x, *found, *tensors]))


def _as_tensors(values: list[Any]) -> list[Tensor]:
    return [v if isinstance(v, Tensor) else values[0].new_full((), v) for v in values]
