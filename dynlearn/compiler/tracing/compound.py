"""Operators written in terms of others, where torch has no such rule or an unsuitable one."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

aten = torch.ops.aten


def _var(x: Tensor, dim: Any = None, *, correction: Any = None, keepdim: bool = False) -> Tensor:
    mean = x.mean(dim, keepdim=True)
    count = x.numel() // mean.numel() - (1 if correction is None else correction)
    return (x - mean).square().sum(dim, keepdim=keepdim) / count


def _largest(x: Tensor, dim: int, keepdim: bool = False) -> tuple[Tensor, Tensor]:
    rows = x.movedim(dim, -1)
    places = torch.arange(rows.shape[-1], dtype=torch.float64, device=x.device)
    # Written so that a NaN still gives a place in range.
    first = torch.where(rows < rows.amax(-1, keepdim=True), torch.inf, places).amin(-1).long()
    return x.amax(dim, keepdim), first.unsqueeze(dim) if keepdim else first


def _smallest(x: Tensor, dim: int, keepdim: bool = False) -> tuple[Tensor, Tensor]:
    values, places = _largest(-x, dim, keepdim)
    return -values, places


def _any(x: Tensor, dim: Any = None, keepdim: bool = False) -> Tensor:
    return (x != 0).sum(dim, keepdim=keepdim) > 0


def _prod(x: Tensor, dim: int, keepdim: bool = False, *, dtype: Any = None) -> Tensor:
    last = x.cumprod(dim, dtype=dtype).select(dim, -1)
    return last.unsqueeze(dim) if keepdim else last


def _replicate_backward(slope: Tensor, x: Tensor, pad: Sequence[int]) -> Tensor:
    places = (torch.arange(slope.shape[-1], device=x.device) - pad[0]).clamp(0, x.shape[-1] - 1)
    return torch.zeros_like(x).scatter_add(-1, places.expand_as(slope), slope)


def _searchsorted(knots: Tensor, x: Tensor, *, right: bool = False, **options: Any) -> Any:
    if knots.ndim > 1 or any(options.values()):
        return NotImplemented
    return (knots <= x[..., None] if right else knots < x[..., None]).sum(-1)


COMPOUND: dict[Any, Callable[..., Any]] = {
    aten.var.correction: _var,
    aten.max.dim: _largest,
    aten.min.dim: _smallest,
    aten.max.default: lambda x: x.amax(),
    aten.min.default: lambda x: x.amin(),
    **dict.fromkeys((aten.any.default, aten.any.dim, aten.any.dims), _any),
    aten.searchsorted.Tensor: _searchsorted,
    aten.prod.dim_int: _prod,
    aten.replication_pad1d_backward.default: _replicate_backward,
}
