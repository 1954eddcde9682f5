"""Which coordinates of the state each rate can depend on, read off the traced field.

Each element of each step gets a row of a sparse matrix, which marks the coordinates that it is made
of. That takes one pass, whatever the number of nodes. A dependence may be reported that is not
there, but none is missed at any state.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from dynlearn._limits import require_memory
from dynlearn.compiler.tracing.graph import Step, in_order, is_pointwise
from dynlearn.compiler.tracing.structure import COPIES, FANS_IN, FANS_OUT, apply

_LINEAR = {"add", "sub", "neg", "clone", "_to_copy"}
_REMEDY = "write the field with an edge list, or use fewer nodes"


class Sparsity(NamedTuple):
    """What is found of dF/dx.

    Attributes:
        marks: A sparse matrix, true where the entry can differ from zero.
        affine: Whether dF/dx is the same at every state.
        layered: Whether the state enters a matrix product.
    """

    marks: Any
    affine: bool
    layered: bool


def sparsity(result: Step, state: int, first: int, present: Mapping[int, Tensor]) -> Sparsity:
    """Follow the coordinates from `first` on, through a field that was traced on one row.

    Args:
        result: The step that gives dx/dt.
        state: The position of x among the inputs.
        first: The coordinates before this one are held, and left out.
        present: By position, the entries of an input that can differ from zero, if not all can.
    """
    width = result.value.shape[-1]
    rows: dict[Step, Any] = {}
    factors: dict[Step, Tensor] = {}
    affine, layered = True, False
    for step in in_order([result]):
        varying = [each for each in step.operands() if each in rows]
        if step.name == "input" and step.args[0] == state:
            rows[step] = sparse.eye(width, width - first, -first, dtype=bool, format="csr")
        elif step.name == "input" and step.args[0] in present:
            factors[step] = present[step.args[0]]
        elif not varying:
            if step.name in COPIES | {"expand"} and step.operands() == [
                *factors.keys() & step.operands()
            ]:
                factors[step] = apply(step, factors.__getitem__)
        else:
            rows[step], linear = _through(step, varying, rows, factors)
            affine, layered = affine and linear, layered or step.name == "mm"
    marks = rows.get(result, sparse.csr_matrix((width, width - first), dtype=bool))
    return Sparsity(marks[first:], affine, layered)


def _through(
    step: Step, varying: list[Step], rows: dict[Step, Any], factors: dict[Step, Tensor]
) -> tuple[Any, bool]:
    """The rows of a step's elements, and whether the step is linear in the state."""
    if step.name == "getitem":
        return rows[step.args[0]][step.args[1]], True
    real = all(not torch.is_tensor(s.value) or s.value.is_floating_point() for s in varying)
    if is_pointwise(step):
        shape = step.value.shape
        found: Any = sum(
            rows[s][_numbered(s.value).expand(shape).flatten().numpy()] for s in varying
        )
        for factor in factors.keys() & step.operands() if step.name == "mul" else ():
            found = (
                sparse.diags(factors[factor].expand(shape).flatten().numpy(), dtype=bool) @ found
            )
        by_factor = step.name == "mul" or (step.name == "div" and step.args[0] in varying)
        exact = real and not step.kwargs.get("rounding_mode")
        return found.astype(bool), exact and (
            step.name in _LINEAR or (by_factor and len(varying) == 1)
        )
    if step.name == "mm":
        return _product(step, rows, factors), len(varying) == 1
    if real and step.name in COPIES | FANS_OUT | {"constant_pad_nd"}:
        return _copied(step, varying, rows), True
    if real and step.name in FANS_IN | {"mean"} and len({*varying}) == len(varying):
        return _added(step, varying, rows), True
    anything = sum(_joined(rows[each]) for each in varying).astype(bool)  # type: ignore[union-attr]
    return _for_each(step.value, lambda x: _repeated(anything, x.numel())), False


def _numbered(value: Tensor, first: int = 0) -> Tensor:
    return torch.arange(first, first + value.numel()).view(value.shape)


def _for_each(value: Any, function: Any) -> Any:
    return function(value) if isinstance(value, Tensor) else [*map(function, value)]


def _copied(step: Step, varying: list[Step], rows: dict[Step, Any]) -> Any:
    """The operator itself moves the numbers of the rows. Zero stands for a row without marks."""
    numbers, parts = {}, [sparse.csr_matrix((1, rows[varying[0]].shape[1]), dtype=bool)]
    for each in dict.fromkeys(varying):
        numbers[each] = _numbered(each.value, sum(part.shape[0] for part in parts)).double()
        parts.append(rows[each])
    if step.name == "constant_pad_nd":
        step = Step(step.name, step.value, step.args[:2], {}, step.function)
    moved, every = apply(step, lambda s: numbers.get(s, _blank(s))), sparse.vstack(parts, "csr")
    return _for_each(moved, lambda x: every[x.long().flatten().numpy()])


def _added(step: Step, varying: list[Step], rows: dict[Step, Any]) -> Any:
    """The operator's derivative takes the result's numbers back to the operands."""

    def linear(*parts: Tensor) -> Tensor:
        given = dict(zip(varying, parts, strict=True))
        return apply(step, lambda s: given[s] if s in given else _blank(s))

    result, pull, *_ = torch.func.vjp(linear, *map(_blank, varying))
    shares = pull(torch.ones_like(result))  # of a mean
    total: Any = 0
    for each, back, share in zip(varying, pull(_numbered(result, 1).double()), shares, strict=True):
        goals = (back / share).nan_to_num(0).round().long().flatten().numpy()
        entries = np.ones(len(goals), bool), (goals, np.arange(len(goals)))
        total += sparse.csr_matrix(entries, (result.numel() + 1, len(goals)))[1:] @ rows[each]
    return total.astype(bool)


def _product(step: Step, rows: dict[Step, Any], factors: dict[Step, Tensor]) -> Any:
    """a @ b. Only the inner terms that carry any state are looked at."""
    a, b = step.args
    (height, inner), columns = a.value.shape, b.value.shape[1]
    total: Any = 0
    for own, other in ((a, b), (b, a)):
        if own not in rows:
            continue
        carries = (np.diff(rows[own].indptr) > 0).reshape(own.value.shape).any(0 if own is a else 1)
        require_memory("dF/dx", 20 * height * int(carries.sum()) * columns, _REMEDY)
        marks = (
            factors.get(other, torch.ones((), dtype=torch.bool)).expand(other.value.shape).numpy()
        )
        marks = sparse.csr_matrix((marks.T if own is a else marks) & carries.reshape(1, inner))
        same = sparse.identity(height if own is a else columns, dtype=bool)
        reads = sparse.kron(same, marks, "csr") if own is a else sparse.kron(marks, same, "csr")
        total += reads.astype(bool) @ rows[own]
    return total.astype(bool)


def _joined(rows: Any) -> Any:
    if isinstance(rows, list):
        return sum(map(_joined, rows))
    return sparse.csr_matrix(np.ones((1, rows.shape[0]), bool)) @ rows


def _repeated(row: Any, count: int) -> Any:
    require_memory("dF/dx", 20 * math.prod([count, row.nnz]), _REMEDY)
    return row[np.zeros(count, int)]


def _blank(step: Step) -> Any:
    """An index as it is, and zeros for a real operand."""
    value = step.value
    return torch.zeros(value.shape, dtype=torch.float64) if value.is_floating_point() else value
