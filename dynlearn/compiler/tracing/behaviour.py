"""Whether a user's function still computes what it did, found by calling it."""

from collections.abc import Callable, Hashable, Mapping, Sequence

import torch
from torch import Tensor, nn
from torch.autograd.function import BackwardCFunction

from dynlearn._calls import Calls, digest, same_random_state
from dynlearn._functional import call_with
from dynlearn.compiler.tracing.graph import autograd_nodes, perturbed

Tensors = Mapping[str, Tensor]
# The names of torch's functions whose result can be discontinuous.
_CAN_JUMP = {"sign", "sgn", "signbit", "copysign", "heaviside", "threshold", "hardshrink", "atan2"}
_CAN_JUMP |= {"floor", "ceil", "round", "trunc", "fix", "frac", "fmod", "remainder", "mod"}
_CAN_JUMP |= {"floor_divide", "floordiv", "int", "long", "bucketize", "searchsorted", "arctan2"}
_CAN_JUMP |= {"gt", "ge", "lt", "le", "greater", "greater_equal", "less", "less_equal"}
_CAN_JUMP |= {"argmax", "argmin", "argsort", "abs", "norm", "linalg_norm", "linalg_vector_norm"}


class Behaviour:
    """`key` stands for what `function(*args)` computes from its arguments and a module's `tensors`.

    Most functions are checked by listing their torch calls, which takes microseconds. One that does
    part of its work out of sight (in torch.func, say, or in an autograd.Function) is computed, at
    fixed values.
    """

    def __init__(
        self,
        module: nn.Module,
        tensors: Tensors,
        function: Callable[..., Tensor],
        args: Sequence[Tensor],
    ) -> None:
        self.args, self._tensors = args, tensors
        self._fixed: Tensors | None = None
        with torch.inference_mode(False), same_random_state():
            others = {
                name: perturbed(w).requires_grad_(w.requires_grad) for name, w in tensors.items()
            }
            with torch.no_grad():
                calls = call_with(module, tensors, Calls, function, args, tensors)
            self._calls, self.form, self.calls = calls, calls.form, len(calls.functions)
            self.reads, self.foreign = calls.reads, calls.foreign
            self.key: Hashable = calls.key
            self.differentiates = torch.autograd.grad in calls.functions
            custom = False  # an autograd.Function, with a derivative of the user's choosing
            try:
                with torch.enable_grad():
                    moved = [perturbed(arg, 1).requires_grad_(arg.ndim > 1) for arg in args]
                    again = call_with(module, others, Calls, function, moved, tensors, others)
                custom = any(isinstance(n, BackwardCFunction) for n in autograd_nodes(again.result))
                plain = again.key == calls.key and not custom
            except Exception:  # it cannot take other values, or be differentiated
                plain = False
            names = {getattr(each, "__name__", "").strip("_") for each in calls.functions}
            self.may_jump = not custom and not names.isdisjoint(_CAN_JUMP)
            if not plain or self.differentiates:
                self._fixed = {name: w.detach().clone() for name, w in tensors.items()}
                self.key = self._measured(module, function)

    def holds(self, module: nn.Module, function: Callable[..., Tensor]) -> bool:
        if self._fixed is None:
            return self._calls.repeats(function, self.args)
        with torch.inference_mode(False), same_random_state():
            return self._measured(module, function) == self.key

    def _measured(self, module: nn.Module, function: Callable[..., Tensor]) -> Hashable:
        assert self._fixed is not None
        fixed = {
            n: w.detach().requires_grad_(w.is_floating_point()) for n, w in self._fixed.items()
        }
        with torch.no_grad():
            calls = call_with(module, fixed, Calls, function, self.args, self._tensors, fixed)
        try:
            with torch.enable_grad():
                args = [arg.detach().requires_grad_() for arg in self.args]
                result = call_with(module, fixed, function, *args)
                inputs = [w for w in (*args, *fixed.values()) if w.requires_grad]
                slopes = torch.autograd.grad(result, inputs, perturbed(result), allow_unused=True)
        except Exception:  # then no derivative of it is compiled either
            slopes = ()
        return calls.key, *[digest(w) for w in (calls.result, *slopes) if isinstance(w, Tensor)]
