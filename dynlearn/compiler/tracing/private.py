"""Every name of torch's that is not public. Where one is missing, the caller takes a slower way."""

import contextlib
import functools
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

# Tracing and torch.func swap a system's tensors, so only compiled code runs side by side.
TRACE_LOCK = threading.RLock()


class UnsupportedError(Exception):
    """This cannot be traced or compiled; the message says why."""


def decompositions() -> dict[Any, Any]:
    """The rules that give torch's core operators."""
    with _needed_for_tracing():
        from torch._decomp import _core_aten_decompositions_post_autograd, get_decompositions
    return _rules(_core_aten_decompositions_post_autograd, get_decompositions)


def dispatch_mode(handle: Callable[[Any, Any, dict[str, Any]], Any]) -> Any:
    """A context in which each ATen operator goes to `handle(operator, args, kwargs)`."""
    with _needed_for_tracing():
        from torch.utils._python_dispatch import TorchDispatchMode

    class Mode(TorchDispatchMode):
        @classmethod
        def _should_skip_dynamo(cls) -> bool:  # which takes a second to import
            return False

        def __torch_dispatch__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
            return handle(func, args, kwargs or {})

    return Mode()


@contextlib.contextmanager
def _needed_for_tracing() -> Iterator[None]:
    try:
        yield
    except ImportError as error:
        raise UnsupportedError(
            f"torch {torch.__version__} lacks a name that tracing needs ({error}); "
            "upgrade dynlearn, or install an earlier torch"
        ) from error


@functools.cache
def _rules(core: Callable[[], Any], some: Callable[[Any], Any]) -> dict[Any, Any]:
    aten = torch.ops.aten
    activations = [aten._softmax, aten._log_softmax, aten.gelu, aten.elu, aten.leaky_relu]
    algebra = [aten.hardtanh, aten.linalg_vector_norm, aten.addmm, aten.mv, aten.dot]
    table = {**core(), **some([*activations, *algebra])}
    table.pop(aten.select_scatter.default, None)  # it has a direct loop
    return table


class _RequiresGrad(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is not torch.Tensor.requires_grad_:
            return func(*args, **(kwargs or {}))
        # For each call, because every backward pass forgets the permission.
        transforms = sys.modules.get("torch._functorch.eager_transforms")
        with getattr(transforms, "enable_inplace_requires_grad", contextlib.nullcontext)(True):
            return func(*args, **(kwargs or {}))


def nested_autograd(needed: bool = True) -> contextlib.AbstractContextManager[Any]:
    """Let a field call `requires_grad_` inside torch.func, as a force from an energy does."""
    return _RequiresGrad() if needed else contextlib.nullcontext()


def is_observed(optimizer: torch.optim.Optimizer) -> bool:
    """Whether a hook or the profiler may be waiting for this optimizer's step."""
    try:
        hooks = torch.optim.Optimizer.profile_hook_step.__globals__
        for_all = hooks["_global_optimizer_pre_hooks"] | hooks["_global_optimizer_post_hooks"]
        return bool(
            optimizer._optimizer_step_pre_hooks
            or optimizer._optimizer_step_post_hooks
            or (for_all and not all(hasattr(h, "only_keeps_constraints") for h in for_all.values()))
            or torch.autograd._profiler_enabled()
        )
    except (AttributeError, KeyError):
        return True
