"""The optimizer's step as one call into C. On a small network, torch's dozen calls take longer
than both compiled runs. Whatever is unusual is left to the general step, which gives the same.
"""

import ctypes
import functools
import math
import operator
from importlib import resources
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from dynlearn.solvers.fused import build
from dynlearn.solvers.fused.trace import UnsupportedError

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
_UNCONSTRAINED = {"mask": None, "partner": None}


class _Parameter(ctypes.Structure):
    _fields_ = [
        ("size", ctypes.c_int64),
        *((name, ctypes.c_double) for name in ("lower", "upper")),
        *((name, ctypes.c_void_p) for name in ("value", "previous", "grad", *_EXTRAS)),
    ]


class CompiledStep:
    """Keeps the table of pointers that step.c reads, and checks it again at every step."""

    def __init__(self, count: int) -> None:
        self.table = (_Parameter * count)()
        self.rows = list(self.table)
        self.known: list[Any] = [None] * count
        self.previous = [torch.empty(0)] * count

    def __call__(self, optimizer: "ContrastiveOptimizer") -> bool:
        """Take the step if it is an ordinary one; otherwise change nothing, and say so."""
        inner, groups, function = optimizer.inner, optimizer.param_groups, _function()
        if function is None or len(groups) > 1 or type(groups[0]["lr"]) is not float:
            return False
        adam: tuple[Any, ...] = (0.0, 0.0, 1.0)
        if inner is not None:
            if type(inner) is not torch.optim.Adam or any(_ADAM_OPTIONS(groups[0])):
                return False
            adam = (*map(float, groups[0]["betas"]), groups[0]["eps"])
        members, ratios = optimizer.members or 1, optimizer.ratios
        if not adam[2] > 0 or ratios.dtype != torch.float64 or ratios.numel() not in (1, members):
            return False
        for index, (name, w) in enumerate(optimizer._distinct.items()):
            if not self._point(index, optimizer, name, w):
                return False
        shared = optimizer.active.data_ptr(), ratios.data_ptr(), ratios.numel() > 1
        return not function(self.table, len(self.rows), members, *shared, groups[0]["lr"], *adam)

    def _point(self, index: int, optimizer: "ContrastiveOptimizer", name: str, w: Tensor) -> bool:
        grad, constraint = w.grad, optimizer.system.constraints.get(name)
        if grad is None or not (w.requires_grad and w.is_contiguous() and grad.is_contiguous()):
            return False
        buffers = _UNCONSTRAINED if constraint is None else constraint._buffers
        extras = [buffers["mask"], buffers["partner"], None, None, None]
        if optimizer.inner is not None:
            if not (state := optimizer.state.get(w)):  # Adam's first step makes its state
                return False
            extras[2:] = state["exp_avg"], state["exp_avg_sq"], state["step"]
        row = self.rows[index]
        form = [w.shape, w.dtype, grad.shape, grad.dtype, w.data_ptr()]
        form += [extra is not None and extra.data_ptr() for extra in extras]
        if self.known[index] is None or self.known[index][0] != form:
            usable = _fits(w, torch.float64, w.numel()) and _fits(grad, torch.float64, w.numel())
            for (field, dtype), extra in zip(_EXTRAS.items(), extras, strict=True):
                usable &= extra is None or _fits(extra, dtype, 1 if field == "count" else w.numel())
                setattr(row, field, None if extra is None else extra.data_ptr())
            self.previous[index] = torch.empty_like(w, requires_grad=False)
            row.value, row.previous = w.data_ptr(), self.previous[index].data_ptr()
            row.size = w.numel() // (optimizer.members or 1)
            # The tensors are kept, so that no other can come to have one of these addresses.
            self.known[index] = form, usable, w.data, [x is not None and x.data for x in extras]
        row.grad = grad.data_ptr()
        row.lower = -math.inf if constraint is None else constraint.lower
        row.upper = math.inf if constraint is None else constraint.upper
        return self.known[index][1]


def _fits(tensor: Tensor, dtype: torch.dtype, size: int) -> bool:
    plain = tensor.is_cpu and tensor.is_contiguous()
    return plain and tensor.dtype == dtype and tensor.numel() == size


@functools.cache
def _function() -> Any:
    try:
        step = build.load(resources.files(__package__).joinpath("step.c").read_text()).step
    except UnsupportedError:
        return None
    address, whole = ctypes.c_void_p, ctypes.c_int64
    step.argtypes = [address, whole, whole, address, address, whole, *[ctypes.c_double] * 4]
    return step
