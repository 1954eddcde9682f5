"""One step of an optimizer under a system's constraints, in torch, and the same step compiled."""

import array
import copy
import inspect
import operator
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.overrides import TorchFunctionMode

from dynlearn._cache import CACHE
from dynlearn.compiler.function import InPlace
from dynlearn.compiler.tracing.private import TRACE_LOCK, UnsupportedError
from dynlearn.solvers.fused import Instruction
from dynlearn.solvers.fused.kernel import ADDRESS
from dynlearn.solvers.trees import leaves, mapped
from dynlearn.systems.constraints import Constraint, Constraints, enforced

# torch's own `step` of these is traced. Any other optimizer steps as it is.
_TRACED = {torch.optim.SGD, torch.optim.Adam, torch.optim.AdamW, torch.optim.RMSprop}
_NONE = Constraint()
_FORM, _DTYPE = operator.attrgetter("shape", "dtype", "requires_grad"), operator.attrgetter("dtype")


def settled(
    value: Tensor,
    before: Tensor,
    limits: Sequence[Any],
    scale: Tensor | None,
    ratios: Tensor,
    active: Tensor | None,
) -> Tensor:
    """A stepped value: at its scale and its member's rate, within its limits, where `active`."""
    if scale is not None:
        value = before + scale * (value - before)
    if ratios.numel() > 1:
        value = before + spread(ratios, value) * (value - before)
    value = enforced(value, before, *limits)
    return value if active is None else torch.where(spread(active, value), value, before)


def spread(per_member: Tensor, like: Tensor) -> Tensor:
    return per_member.view(-1, *[1] * (like.ndim - 1)) if like.ndim else per_member[0]


class CompiledStep:
    """On a small network, torch's dozen calls take longer than both compiled runs.

    It serves one set of an optimizer's settings. `previous` has each parameter, and its value
    before the last step.
    """

    def __init__(self) -> None:
        self.previous: list[tuple[Tensor, Tensor]] = []
        self.lr = torch.zeros((), dtype=torch.float64)
        self._rate: Any = self.lr.numpy().reshape(1).data
        self._marks: list[Any] = []
        self._inputs: list[Tensor] = []  # kept, so that no other tensor gets one of their addresses
        self._instruction: Instruction | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return CompiledStep, ()  # it holds addresses, so a copy starts afresh

    def bound(
        self,
        inner: Optimizer | None,
        group: dict[str, Any],
        tunables: dict[str, Tensor],
        constraints: Constraints,
        scales: list[Tensor | None],
        ratios: Tensor,
        active: Tensor | None,
    ) -> Instruction | None:
        """The step from each `.grad` as it lies now, if it is an ordinary one."""
        values = [*tunables.values()]
        grads: list[Any] = [w.grad for w in values]
        try:  # `map` is several times quicker than a loop, and this comes before every step
            if not all(map(Tensor.is_contiguous, values + grads)):
                return None
        except TypeError:  # one has no gradient
            return None
        marks = [ratios.data_ptr(), id(active), *map(id, group["params"]), *map(_FORM, values)]
        marks += map(Tensor.data_ptr, values)
        marks += map(_DTYPE, grads)
        for name, own in constraints._modules.items():
            marks += name, own.lower, own.upper, *map(id, own._buffers.values())  # type: ignore[union-attr]
        if inner is not None:
            states = [v for w in values for v in inner.state[w].values()]
            marks += [v.data_ptr() if type(v) is Tensor else v for v in states]
        if marks != self._marks:
            limits = [(constraints.get(name) or _NONE).limits for name in tunables]
            self._marks, self._instruction = marks, None
            alike = [*map(id, group["params"])] == [*map(id, values)]
            if alike and all(w.requires_grad for w in values):
                with TRACE_LOCK, torch.inference_mode(False), torch.no_grad():
                    self._prepare(inner, group, limits, scales, ratios, active)
        self._rate[0] = group["lr"]
        if (instruction := self._instruction) is not None:
            instruction.record[-len(grads) :] = array.array(ADDRESS, [*map(Tensor.data_ptr, grads)])
        return instruction

    def _prepare(
        self,
        inner: Optimizer | None,
        group: dict[str, Any],
        limits: list[tuple[Any, ...]],
        scales: list[Tensor | None],
        ratios: Tensor,
        active: Tensor | None,
    ) -> None:
        values = [w.detach() for w in group["params"]]
        self.previous = [(w, torch.empty_like(w.detach())) for w in group["params"]]
        states = [inner.state[w] for w in group["params"]] if inner else []
        tree = [
            values,
            [before for _, before in self.previous],
            states,
            self.lr,
            limits,
            scales,
            ratios,
            active,
        ]
        grads = [w.grad for w in group["params"]]
        self._inputs = [leaf for leaf in leaves(tree) if isinstance(leaf, Tensor)]
        self._storages = [tensor.untyped_storage() for tensor in self._inputs]
        plain = all(t.is_cpu and t.is_contiguous() for t in self._inputs)
        if not plain or (inner is not None and type(inner) not in _TRACED):
            return
        settings = {name: value for name, value in group.items() if name not in ("params", "lr")}
        forms = mapped(lambda v: (v.shape, v.dtype) if isinstance(v, Tensor) else v, [tree, grads])

        def step(*inputs: Tensor) -> list[Tensor]:
            given = iter(inputs)
            parts = mapped(lambda v: next(given) if isinstance(v, Tensor) else v, [tree, grads])
            return _step(inner, settings, parts[1], *parts[0])

        def make() -> InPlace | bool:
            try:
                return InPlace(step, [t.clone() for t in (*self._inputs, *grads)])
            except UnsupportedError:
                return False

        key: Any = type(inner), repr((settings, forms))
        if isinstance(function := CACHE.made(CompiledStep, key, make, 64), InPlace):
            self._instruction = function.on([*self._inputs, *grads])


class _TensorFactors(TorchFunctionMode):
    """torch's optimizers pass the learning rate as a plain factor, which a trace would bake in."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = dict(kwargs or {})
        for name in ("alpha", "value"):
            if isinstance(kwargs.get(name), Tensor):
                args = args[0], args[1] * kwargs.pop(name), *args[2:]
        return func(*args, **kwargs)


def _step(
    inner: Optimizer | None,
    settings: dict[str, Any],
    grads: list[Tensor],
    before: list[Tensor],
    _: list[Tensor],
    states: list[dict[str, Any]],
    lr: Tensor,
    limits: list[tuple[Any, ...]],
    scales: list[Tensor | None],
    ratios: Tensor,
    active: Tensor | None,
) -> list[Tensor]:
    """Whether all is finite; the new values, the old ones, and the optimizer's new state."""
    if inner is None:
        values = [value - lr * grad for value, grad in zip(before, grads, strict=True)]
    else:
        values = [value.clone() for value in before]
        # A count is float32, in which the bias correction would lose digits.
        states = mapped(lambda v: v.double() if v.dtype != before[0].dtype else v.clone(), states)
        twin = copy.copy(inner)
        traceable = {"foreach": False, "fused": False, "differentiable": True}
        twin.param_groups = [{**settings, **traceable, "params": values, "lr": lr}]
        twin.state = dict(zip(values, states, strict=True))  # type: ignore[assignment]
        for value, grad in zip(values, grads, strict=True):
            value.grad = grad
        with _TensorFactors():
            inspect.unwrap(type(inner).step)(twin)
    zero = torch.zeros_like(lr)
    for tensor in (*values, *grads):
        zero = (
            zero
            + (0 * (tensor if active is None else tensor.where(spread(active, tensor), 0))).sum()
        )
    parts = zip(values, before, limits, scales, strict=True)
    values = [settled(*each, ratios, active) for each in parts]
    return [zero == 0, *values, *before, *leaves(states)]
