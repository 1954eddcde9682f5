"""Clipping and the optimizer's step as pure functions of tensors, and the same compiled."""

import copy
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.overrides import TorchFunctionMode

from dynlearn._cache import CACHE
from dynlearn.compiler import program
from dynlearn.compiler.function import TracedFunction
from dynlearn.compiler.tracing.private import TRACE_LOCK, UnsupportedError
from dynlearn.solvers.trees import leaves, mapped
from dynlearn.systems.constraints import enforced

# torch's own `step` of these is traced. Any other optimizer steps as it is.
TRACED = {torch.optim.SGD, torch.optim.Adam, torch.optim.AdamW, torch.optim.RMSprop}


class Limits(NamedTuple):
    """What bounds a step: each parameter's constraint and scale, and each member's rate."""

    constraints: list[tuple[Any, ...]]
    scales: list[Tensor | None]
    ratios: Tensor
    active: Tensor | None


def clipped(grads: Sequence[Tensor], limit: Tensor) -> tuple[list[Tensor], Tensor]:
    """Gradients whose norm is at most each member's `limit`, and which members were clipped."""
    squares: Any = sum((grad.double().reshape(len(limit), -1) ** 2).sum(1) for grad in grads)
    factor = (limit / squares.sqrt()).clamp(max=1)
    return [grad * spread(factor.to(grad), grad) for grad in grads], factor < 1


def stepped(
    inner: Optimizer | None,
    values: list[Tensor],
    moments: list[dict[str, Any]],
    grads: list[Tensor],
    lr: Tensor,
    limits: Limits,
) -> tuple[Tensor, list[Tensor], list[dict[str, Any]]]:
    """Whether all is finite, the new values, and the optimizer's new state.

    Without an `inner` optimizer the step is the paper's, `w + alpha * update`. This function is
    traced; an optimizer that cannot be traced steps in place, in `ContrastiveOptimizer._step`.
    """
    if (active := limits.active) is not None:  # a stopped member's NaN must not reach its moments
        grads = [grad.where(spread(active, grad), 0) for grad in grads]
    if inner is None:
        new = [value - lr * grad for value, grad in zip(values, grads, strict=True)]
    else:
        new, moments = _inner_step(inner, values, moments, grads, lr)
    zero = torch.zeros_like(lr)
    for tensor in (*new, *grads):
        counted = tensor if active is None else tensor.where(spread(active, tensor), 0)
        zero = zero + (0 * counted).sum()
    return zero == 0, limited(new, values, limits), moments


def limited(values: Sequence[Tensor], previous: Sequence[Tensor], limits: Limits) -> list[Tensor]:
    """Stepped values at their scales and their members' rates, and within their constraints."""
    found, ratios, active = [], limits.ratios, limits.active
    for value, before, bounds, scale in zip(values, previous, *limits[:2], strict=True):
        if scale is not None:
            value = before + scale * (value - before)
        if ratios.numel() > 1:
            value = before + spread(ratios, value) * (value - before)
        value = enforced(value, before, *bounds)
        found.append(value if active is None else value.where(spread(active, value), before))
    return found


def spread(per_member: Tensor, like: Tensor) -> Tensor:
    return per_member.view(-1, *[1] * (like.ndim - 1)) if like.ndim else per_member[0]


def _inner_step(
    inner: Optimizer, values: list[Tensor], moments: list[Any], grads: list[Tensor], lr: Tensor
) -> tuple[list[Tensor], list[Any]]:
    """torch's own step, made on copies."""
    new, dtype = [value.clone() for value in values], values[0].dtype
    # A count is float32, in which the bias correction would lose digits.
    states = mapped(lambda v: v.clone() if v.dtype == dtype else v.double(), moments)
    twin, traceable = copy.copy(inner), {"foreach": False, "fused": False, "differentiable": True}
    twin.param_groups = [{**inner.defaults, **traceable, "params": new, "lr": lr}]
    twin.state = dict(zip(new, states, strict=True))  # type: ignore[assignment]
    for value, grad in zip(new, grads, strict=True):
        value.grad = grad
    with _TensorFactors():
        inspect.unwrap(type(inner).step)(twin)
    pairs = zip(states, moments, strict=True)
    return new, [{name: state[name].to(old[name].dtype) for name in old} for state, old in pairs]


class _TensorFactors(TorchFunctionMode):
    """torch's optimizers pass the learning rate as a plain factor, which a trace would bake in."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = dict(kwargs or {})
        for name in ("alpha", "value"):
            if isinstance(kwargs.get(name), Tensor):
                args = args[0], args[1] * kwargs.pop(name), *args[2:]
        return func(*args, **kwargs)


class CompiledStep:
    """`stepped` on an optimizer's own tensors. torch's dozen calls take longer than a small run.

    `state` is the parameters and their moments, and `previous` the parameters before the last step.
    """

    def __init__(
        self, inner: Optimizer | None, values: list[Tensor], moments: list[Any], limits: Limits
    ) -> None:
        self.state, self.previous = leaves([values, moments]), [*map(torch.clone, values)]
        self.grads, self.lr = [*map(torch.zeros_like, values)], torch.zeros((), dtype=torch.float64)
        self.limits = [each for each in leaves(limits) if isinstance(each, Tensor)]
        arguments = values, moments, self.grads, self.lr, limits
        settings = type(inner), inner and repr({**inner.defaults, "lr": None})
        self.function = _traced(functools.partial(stepped, inner), arguments, settings)
        bound = self.function.bind([*self.state, *self.grads, self.lr, *self.limits])
        self._feeds, self._rate = [*map(program.Feed, self.grads)], self.lr.numpy()
        finite, *state = bound.results
        commit = [program.require(finite), *self.commit(state)]
        feeds = (feed.instruction for feed in self._feeds)
        self._program = program.program([*feeds, *bound.instructions, *commit])

    def commit(self, state: Sequence[Tensor]) -> list[program.Instruction]:
        """The instructions that make a new state the optimizer's."""
        kept = map(program.copy, self.previous, self.state)
        return [*kept, *map(program.copy, self.state, state)]

    def __call__(self, grads: Sequence[Tensor], lr: float) -> bool:
        """Take the step, unless something in it is not finite. Returns whether it was taken."""
        for feed, grad in zip(self._feeds, grads, strict=True):
            feed.sources[0] = grad.data_ptr()
        self._rate[...] = lr
        return self._program.run()


class CompiledClip:
    """`clipped` for gradients like these."""

    def __init__(self, grads: Sequence[Tensor], members: int) -> None:
        self.limit = torch.ones(members, dtype=torch.float64)
        buffers = [*map(torch.zeros_like, grads)]
        self.function = _traced(clipped, (buffers, self.limit), clipped)
        instructions, (*self._grads, self._cut) = self.function.bind([*buffers, self.limit])
        self._feeds, self._limit = [*map(program.Feed, buffers)], self.limit.numpy()
        self._program = program.program(
            [*(feed.instruction for feed in self._feeds), *instructions]
        )

    def __call__(
        self, grads: Sequence[Tensor], limits: Sequence[float]
    ) -> tuple[list[Tensor], Tensor]:
        for feed, grad in zip(self._feeds, grads, strict=True):
            feed.sources[0] = grad.data_ptr()
        self._limit[:] = limits
        self._program.run()
        return self._grads, self._cut.clone()


def _traced(function: Callable[..., Any], arguments: Sequence[Any], key: Any) -> TracedFunction:
    """A function of trees, traced once for each form of them. Its inputs are their tensors."""
    tensors = [each for each in leaves(arguments) if isinstance(each, Tensor)]
    if not all(tensor.is_cpu and tensor.is_contiguous() for tensor in tensors):
        raise UnsupportedError("it has a tensor that is not contiguous, or not on the CPU")

    def flat(*inputs: Tensor) -> list[Tensor]:
        given = iter(inputs)
        own = mapped(lambda v: next(given) if isinstance(v, Tensor) else v, arguments)
        return leaves(function(*own))

    forms = repr(mapped(lambda v: (v.shape, v.dtype) if isinstance(v, Tensor) else v, arguments))
    with TRACE_LOCK, torch.no_grad():
        return CACHE.made(
            CompiledStep,
            (key, forms),
            lambda: TracedFunction(flat, [*map(torch.clone, tensors)]),
            64,
        )
