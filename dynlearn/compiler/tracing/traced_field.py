"""What is found of a system at this moment: its tensors, its field's behaviour and its audit."""

import contextlib
import functools
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import ParametrizationList, type_before_parametrizations

from dynlearn._cache import CACHE
from dynlearn._calls import same_random_state
from dynlearn._functional import call_with, parts_of, plain_attributes, tensors_of
from dynlearn.compiler.tracing.audit import (
    Audit,
    Derivatives,
    audit_derivatives,
    audit_runs,
    first_call,
)
from dynlearn.compiler.tracing.behaviour import Behaviour
from dynlearn.compiler.tracing.private import TRACE_LOCK, nested_autograd
from dynlearn.compiler.tracing.structure import traced_field
from dynlearn.systems import System
from dynlearn.systems.imperfections import physical_field
from dynlearn.systems.state import Layout, Variables

KEPT = 16  # entries of one system in the cache
_HOOKS = "_forward_hooks", "_forward_pre_hooks"
_CONTAINERS = nn.ModuleDict, nn.ParameterList, ParametrizationList
_MODULE = vars(nn.Module()).keys()


class TracedField:
    """What is found of a system's `forward`, while that and its tensors' places stay the same.

    Among its `tensors` are stand-ins for the float attributes named in `numbers`, which have been
    seen to change.
    """

    def __init__(
        self,
        system: System,
        start: Tensor,
        duration: float,
        numbers: Sequence[str] = (),
    ) -> None:
        self.attributes = plain_attributes(system)
        self.numbers = {name: start.new_full((), self.attributes[name]) for name in numbers}
        self.tensors = tensors = tensors_of(system) | self.numbers
        self.shapes = tuple(
            (n, w.shape, w.dtype, w.device, w.requires_grad) for n, w in tensors.items()
        )
        self._others: dict[Hashable, Behaviour] = {}
        self._derivatives: Derivatives | None = None
        self.t = start.new_tensor(0.37 * duration)
        with torch.no_grad(), same_random_state():
            self.x = first_call(system, self.tensors, self.t, start)
        field, args = functools.partial(physical_field, system), (self.t.clone(), self.x.clone())
        self.behaviour = Behaviour(system, tensors, field, args)
        self.audit = self._audited(system, audit_runs, self.x.shape) or Audit()
        parts = [part for _, part in parts_of(system)]
        self._groups = [group for part in parts for group in (part._parameters, part._buffers)]
        self._marks = self._present_marks()
        # The shipped modules read nothing but their attributes, which are quicker to compare.
        self._kinds = [(type(part), type(part).forward) for part in parts]
        self.shipped = not numbers and all(map(_is_shipped, parts))
        self._watched = [part._modules for part in parts]
        for part in parts if self.shipped else ():
            self._watched += [vars(part), *[vars(part)[name] for name in _HOOKS]]
        self._watched_then = [dict(each) for each in self._watched]
        pairs = zip(self._watched, self._watched_then, strict=True)
        self._modes = [(now, then) for now, then in pairs if "training" in now]

    def holds(self, system: System) -> bool:
        try:
            for now, then in self._modes:  # no shipped field reads it, and validation changes it
                then["training"] = now["training"]
            if self._marks != self._present_marks() or self._watched != self._watched_then:
                return False
        except (RuntimeError, ValueError):  # an attribute has become an array
            return False
        if self.shipped and type(system) is self._kinds[0][0]:
            return all([kind.forward is forward for kind, forward in self._kinds])  # noqa: C419
        for name, tensor in self.numbers.items():
            if type(number := operator.attrgetter(name)(system)) is not float:
                return False
            tensor.fill_(number)
        field = functools.partial(physical_field, system)
        return call_with(system, self.numbers, self.behaviour.holds, system, field)

    def derivatives(self, system: System) -> Derivatives:
        if self._derivatives is None:
            found = None if self.audit.random else self._audited(system, audit_derivatives)
            self._derivatives = found or Derivatives()
        return self._derivatives

    def behaviour_of(
        self,
        system: System,
        role: Hashable,
        function: Callable[..., Tensor],
        args: Callable[[], Sequence[Tensor]],
    ) -> Behaviour:
        """The behaviour of another function that a run calls, such as a cost."""
        found = self._others.get(role)
        if found is None or not call_with(system, self.numbers, found.holds, system, function):
            with torch.inference_mode(False):
                found = Behaviour(system, self.tensors, function, args())
            self._others = dict([*self._others.items(), (role, found)][-KEPT:])
        return found

    def _present_marks(self) -> list[Any]:
        return [
            (id(w), w.is_contiguous() and w.data_ptr(), w.shape, w.dtype, w.requires_grad)
            if w is not None and w.layout is torch.strided
            else id(w)
            for group in self._groups
            for w in group.values()
        ]

    def _audited(self, system: System, audit: Callable[..., Any], *key: Hashable) -> Any:
        """Once for each form of the field: another number in it does not call for another audit."""

        def run() -> Any:
            with (
                torch.inference_mode(False),
                torch.no_grad(),
                same_random_state(),
                nested_autograd(),
            ):
                return audit(system, self.tensors, self.t, self.x)

        with TRACE_LOCK:
            key = audit, self.behaviour.form, self.shapes, Layout.of(system), *key
            return None if self.x.is_meta else CACHE.made(system, key, run, KEPT)


def cached_field(system: System, shape: tuple[int, ...]) -> TracedField | None:
    """The field that was last traced for a batch of this shape, if it still holds."""
    last = CACHE.get(system, shape)
    return last if last is not None and last.holds(system) else None


def traced(system: System, start: Tensor, duration: float) -> TracedField:
    """The system's field as it is now. `start` is a batch of states. Hold `TRACE_LOCK`."""
    if (found := cached_field(system, start.shape)) is not None:
        return found
    last = CACHE.get(system, start.shape)
    with torch.inference_mode(False):
        found = TracedField(system, start.detach(), duration)
        numbers = [
            name
            for name, value in (found.attributes.items() if last else ())
            if type(value) is float
            and not name.startswith(("constraints.", "imperfections."))
            and (name in last.numbers or value != last.attributes.get(name))
        ]
        if numbers and found.behaviour.key != last.behaviour.key:
            # As arguments they cost no new kernel, if the field takes tensors in their place.
            with contextlib.suppress(Exception), torch.no_grad():
                lifted = TracedField(system, start.detach(), duration, numbers)
                own = {name: w.detach() for name, w in lifted.tensors.items()}
                result = traced_field(system, own, lifted.t, lifted.x).value
                rest = {name: w for name, w in own.items() if name not in numbers}
                wanted = call_with(system, rest, system, lifted.t, lifted.x)
                found = lifted if torch.allclose(result, wanted, 1e-6, 0) else found
    return CACHE.put(system, start.shape, found, KEPT)


def _is_shipped(part: nn.Module) -> bool:
    state, kind = vars(part), type_before_parametrizations(part)
    own = [state[name] for name in state.keys() - _MODULE]
    return (
        (kind.__module__.startswith("dynlearn.") or kind in _CONTAINERS)
        and type(part).forward.__module__.startswith(("dynlearn.", "torch."))
        and all(isinstance(value, int | float | str | tuple | Variables) for value in own)
        and not any(state[name] for name in _HOOKS)
    )
