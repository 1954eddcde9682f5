"""The structure of a system's Jacobian, which is found once and decides how it is solved with."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dynlearn._cache import CACHE
from dynlearn._calls import same_random_state
from dynlearn._functional import call_with
from dynlearn.compiler.tracing.graph import is_tracing, trace
from dynlearn.compiler.tracing.private import TRACE_LOCK, UnsupportedError
from dynlearn.compiler.tracing.traced_field import KEPT, TracedField
from dynlearn.compiler.tracing.wiring import greedy_colours
from dynlearn.solvers.matrices import DENSE, Dense, Sparse
from dynlearn.systems import System
from dynlearn.systems.imperfections import physical_field

_SPARSE = 0.2  # of a matrix's entries
_MOST_LAYER_COLOURS = 4


class Structure:
    """Of dF/dx, over the coordinates from `first` on. A field that cannot be traced is dense.

    Attributes:
        affine: Whether dF/dx is known to be the same at every state.
        layers: For a layered system, rows of ones and zeros: sets of coordinates, of which none
            acts on another of its own set. Otherwise None.
    """

    def __init__(self, system: System, field: TracedField, first: int) -> None:
        from scipy.sparse import identity

        from dynlearn.compiler.tracing.sparsity import sparsity

        self.affine, self.layers, self._marks = False, None, None
        tensors = {name: w.detach().cpu() for name, w in field.tensors.items()}

        def rates(t: Tensor, x: Tensor, *values: Tensor) -> list[Tensor]:
            own = dict(zip(tensors, values, strict=True))
            return [call_with(system, own, physical_field, system, t, x)]

        try:
            inputs = [field.t.cpu(), field.x[:1].cpu(), *tensors.values()]
            result = trace(rates, inputs, whole_pointwise=True)[0]
        except UnsupportedError:
            return
        if len(result.value) > 1:  # it has something of its own for each row
            return
        wiring = _wiring(system, field)
        present = {
            2 + k: wiring[n].cpu()
            for k, n in enumerate(tensors)
            if n in wiring and tensors[n].is_floating_point()
        }
        marks, self.affine, layered = sparsity(result, 1, first, present)
        self._marks = marks = (marks + marks.T + identity(marks.shape[0], bool)).tocsr()
        if layered and (colours := greedy_colours(marks)).max() < _MOST_LAYER_COLOURS:
            self.layers = torch.nn.functional.one_hot(colours).T.contiguous().to(field.x)

    @functools.cached_property
    def pattern(self) -> Dense:
        marks: Any = self._marks
        sparse = marks is not None and marks.nnz < _SPARSE * np.prod(marks.shape, dtype=float)
        return Sparse(marks) if sparse else DENSE


def structure_of(system: System, field: TracedField, first: int = 0) -> Structure:
    """The system's structure, which is found again when its field or its wiring has changed."""
    key: Any = Structure, first, field.behaviour.key, field.shapes
    kept = CACHE.get(system, key)
    if is_tracing():
        if kept is None:
            raise UnsupportedError("the structure of its Jacobian is not known")
        return kept[1]
    with TRACE_LOCK, torch.inference_mode(False), torch.no_grad(), same_random_state():
        wiring = [*_wiring(system, field).values()]
        if (
            kept is None
            or len(kept[0]) != len(wiring)
            or not all(map(torch.equal, kept[0], wiring))
        ):
            kept = [*map(torch.clone, wiring)], Structure(system, field, first)
            CACHE.put(system, key, kept, KEPT)
    return kept[1]


def _wiring(system: System, field: TracedField) -> dict[str, Tensor]:
    """The indices that the field reads, and the entries of its matrices that may not be 0."""
    found, tunables = {}, system.tunables()
    for name, w in field.tensors.items():
        mask = getattr(system.constraints.get(name), "mask", None)
        if name.startswith(("imperfections.", "share/")) or w.layout != torch.strided:
            continue
        if not w.is_floating_point():
            found[name] = w
        elif w.ndim > 1 and (mask is not None or name not in tunables):
            found[name] = (w != 0) if mask is None else (w != 0) | mask
    return found
