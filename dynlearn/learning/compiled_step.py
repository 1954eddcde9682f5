"""The optimizer's step as one call into C. On a small network, torch's dozen calls take longer
than both compiled runs. Whatever is unusual is left to the general step, which gives the same.
"""

import ctypes
import functools
import math
import operator
import struct
from importlib import resources
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from dynlearn.solvers.fused import build
from dynlearn.systems.constraints import constraints_of
from dynlearn.tracing.graph import UnsupportedError

if TYPE_CHECKING:
    from dynlearn.learning.optimizer import ContrastiveOptimizer

_ADAM_OPTIONS = operator.itemgetter("weight_decay", "amsgrad", "maximize", "capturable", "fused")
# The tensors that serve a parameter besides its value and its gradient, and their dtypes.
_EXTRAS = {
    "mask": torch.bool,
    "partner": torch.int64,
    "mean": torch.float64,
    "square": torch.float64,
    "count": torch.float32,
}
_Extras = dict[str, Tensor | None]
_STEP = struct.Struct("PqqPPqdddd")  # step.c's Step; ctypes converts ten arguments more slowly


class _Parameter(ctypes.Structure):
    _fields_ = [
        ("size", ctypes.c_int64),
        *((name, ctypes.c_double) for name in ("lower", "upper")),
        *((name, ctypes.c_void_p) for name in ("value", "previous", "grad", *_EXTRAS)),
    ]


class CompiledStep:
    """Keeps the table of pointers that step.c reads, and checks it again at every step."""

    def __init__(self, tunables: dict[str, Tensor]) -> None:
        self.table = (_Parameter * len(tunables))()
        self.address = ctypes.addressof(self.table)
        self.rows = list(zip(self.table, tunables, tunables.values(), strict=True))
        self.forms: dict[str, list[Any]] = {}
        self.kept: dict[str, dict[str, Tensor]] = {}
        self.undoing: dict[str, tuple[Tensor, Tensor]] = {}

    def __call__(self, optimizer: "ContrastiveOptimizer") -> bool:
        """Take the step if it is an ordinary one; otherwise change nothing, and say so."""
        inner, groups, function = optimizer.inner, optimizer.param_groups, _function()
        if function is None or len(groups) > 1 or type(lr := groups[0]["lr"]) is not float:
            return False
        adam: tuple[Any, ...] = (0.0, 0.0, 1.0)
        if inner is not None:
            if type(inner) is not torch.optim.Adam or any(_ADAM_OPTIONS(groups[0])):
                return False
            adam = (*map(float, groups[0]["betas"]), groups[0]["eps"])
        members, ratios = optimizer.members or 1, optimizer.ratios
        if not adam[2] > 0 or ratios.dtype != torch.float64 or ratios.numel() not in (1, members):
            return False
        if not self._point(optimizer):
            return False
        shared = optimizer.active.data_ptr(), ratios.data_ptr(), ratios.numel() > 1
        return not function(_STEP.pack(self.address, len(self.rows), members, *shared, lr, *adam))

    def _point(self, optimizer: "ContrastiveOptimizer") -> bool:
        """Bring the table up to date, and say whether step.c can take every tensor."""
        constraints, adam = constraints_of(optimizer.system), optimizer.inner is not None
        for row, name, w in self.rows:
            grad = w.grad
            if grad is None or not (w.requires_grad and w.is_contiguous() and grad.is_contiguous()):
                return False
            extras: _Extras = {}
            if (constraint := constraints.get(name)) is None:
                row.lower, row.upper = -math.inf, math.inf
            else:
                row.lower, row.upper = constraint.lower, constraint.upper
                buffers = constraint._buffers
                extras = {"mask": buffers["mask"], "partner": buffers["partner"]}
            if adam:
                if not (state := optimizer.state.get(w)):  # Adam's first step makes its state
                    return False
                extras["mean"], extras["square"] = state["exp_avg"], state["exp_avg_sq"]
                extras["count"] = state["step"]
            form = [w.shape, w.dtype, grad.shape, grad.dtype, w.data_ptr()]
            for extra in extras.values():
                form.append(None if extra is None else extra.data_ptr())
            if self.forms.get(name) != form:
                if not self._fill(row, name, w, grad, extras, optimizer.members or 1):
                    return False
                self.forms[name] = form
            row.grad = grad.data_ptr()
        return True

    def _fill(
        self, row: _Parameter, name: str, w: Tensor, grad: Tensor, extras: _Extras, members: int
    ) -> bool:
        given = {field: extra.data for field, extra in extras.items() if extra is not None}
        if not all(
            _fits(tensor, _EXTRAS.get(field, torch.float64), 1 if field == "count" else w.numel())
            for field, tensor in {"value": w, "grad": grad, **given}.items()
        ):
            return False
        given |= {"value": w.data, "previous": torch.empty_like(w, requires_grad=False)}
        for field in ("value", "previous", *_EXTRAS):
            setattr(row, field, given[field].data_ptr() if field in given else None)
        row.size = w.numel() // members
        # The tensors are kept, so that no other can come to have one of these addresses.
        self.kept[name] = given
        self.undoing[name] = w, given["previous"]
        return True


def _fits(tensor: Tensor, dtype: torch.dtype, size: int) -> bool:
    plain = tensor.is_cpu and tensor.is_contiguous()
    return plain and tensor.dtype == dtype and tensor.numel() == size


@functools.cache
def _function() -> Any:
    try:
        return build.load(resources.files(__package__).joinpath("step.c").read_text()).step
    except UnsupportedError:
        return None
