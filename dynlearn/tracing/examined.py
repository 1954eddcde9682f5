"""What is known of a system at this moment: its tensors, its field's behaviour and its audit."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from dynlearn._cache import CACHE
from dynlearn._calls import same_random_state
from dynlearn._functional import tensors_of
from dynlearn.systems import System
from dynlearn.systems.imperfections import physical_field
from dynlearn.systems.state import Layout
from dynlearn.tracing.audit import Audit, Derivatives, audit_derivatives, audit_runs, first_call
from dynlearn.tracing.behaviour import Behaviour
from dynlearn.tracing.private import TRACE_LOCK, nested_autograd

KEPT = 16  # entries of one system in the cache


class Examined:
    """It stands for as long as the system's tensors lie where they did, and its field is the same.

    `own` are the tensors of one member of an ensemble, or else just `tensors`.
    """

    def __init__(
        self, system: System, stacked: bool, start: Tensor, duration: float, marks: list[Any]
    ) -> None:
        self.marks, self.tensors = marks, tensors_of(system)
        self.own = {n: w.detach()[0] for n, w in self.tensors.items()} if stacked else self.tensors
        self.shapes = tuple(
            (name, w.shape, w.dtype, w.device, w.requires_grad) for name, w in self.tensors.items()
        )
        self._others: dict[Hashable, Behaviour] = {}
        self._derivatives: Derivatives | None = None
        self.t = start.new_tensor(0.37 * duration)
        with torch.no_grad(), same_random_state():
            self.x = first_call(system, self.own, self.t, start)
        field = functools.partial(physical_field, system)
        self.field = Behaviour(
            system, self.tensors, self.own, field, (self.t.clone(), self.x.clone())
        )
        self.audit = self._audited(system, audit_runs, self.x.shape) or Audit()

    def derivatives(self, system: System) -> Derivatives:
        if self._derivatives is None:
            self._derivatives = self._audited(system, audit_derivatives) or Derivatives()
        return self._derivatives

    def behaviour(
        self,
        system: System,
        role: Hashable,
        function: Callable[..., Tensor],
        args: Callable[[], Sequence[Tensor]],
    ) -> Behaviour:
        """Of another function that a run calls, such as a cost."""
        found = self._others.get(role)
        if found is None or not found.holds(system, function):
            with torch.inference_mode(False):
                found = Behaviour(system, self.tensors, self.own, function, args())
            self._others = dict([*self._others.items(), (role, found)][-KEPT:])
        return found

    def _audited(self, system: System, audit: Callable[..., Any], *key: Hashable) -> Any:
        """Once for each form of the field: another number in it does not call for another audit."""

        def run() -> Any:
            with (
                torch.inference_mode(False),
                torch.no_grad(),
                same_random_state(),
                nested_autograd(),
            ):
                return audit(system, self.own, self.t, self.x)

        with TRACE_LOCK:
            key = audit, self.field.form, self.shapes, Layout.of(system), *key
            return None if self.x.is_meta else CACHE.made(system, key, run, KEPT)


def examine(system: System, stacked: bool, start: Tensor, duration: float) -> Examined:
    """`start` is a batch of states; with `stacked`, one for each member."""
    with TRACE_LOCK:
        marks: list[Any] = []
        for name, w in tensors_of(system).items():
            dense = w.layout is torch.strided and w.is_contiguous()
            marks += name, id(w), dense and w.data_ptr(), w.shape, w.dtype, w.requires_grad
        known = CACHE.get(system, key := (Examined, start.shape))
        if (
            known is not None
            and known.marks == marks
            and known.field.holds(system, functools.partial(physical_field, system))
        ):
            return known
        with torch.inference_mode(False):
            known = Examined(
                system, stacked, (start[0] if stacked else start).detach(), duration, marks
            )
        return CACHE.put(system, key, known, KEPT)
