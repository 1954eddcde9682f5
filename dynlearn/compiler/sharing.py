"""What the cost and the rule can take from the field, which is called at the same state.

The field sees all the runs as the rows of one batch, and the rule sees the free run, whose rows
come first. So a step of the rule may be one of the field's, or the first rows of one.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import torch

from dynlearn.compiler.operators import POINTWISE
from dynlearn.compiler.simplify import variabilities
from dynlearn.compiler.tracing.graph import Step, in_order, is_pointwise, substitute

aten = torch.ops.aten
_RESHAPES = {"view", "_unsafe_view", "expand"}
_ALONG = {"gather", "index_select", "slice", "select", "unsqueeze", "squeeze", "sum"}
_WRITES = {"scatter", "scatter_add", "index_put"}


def share(
    field: Step, results: Sequence[Step], variability: Callable[[int], int], fastest: int
) -> tuple[list[Step], list[Step]]:
    """The field's steps to compute first and keep, and `results` rewritten to read those."""
    varies = variabilities([field], variability)
    twins = _twins(field, results)
    worth = [twin for twin in twins.values() if is_worth_keeping(twin)]
    early = {step for step in in_order(worth) if varies[step] == fastest}
    new: dict[Step, Step] = {}
    for step in in_order(results):
        twin = twins.get(step, step)
        if twin is not step and twin in early and twin in worth:
            args = twin, 0, 0, len(step.value)
            new[step] = Step("slice", step.value, args, {}, aten.slice.Tensor)
        elif all(new[operand] is operand for operand in step.operands()):
            new[step] = step
        else:
            args, kwargs = substitute((step.args, step.kwargs), new.__getitem__)
            new[step] = Step(step.name, step.value, args, kwargs, step.function)
    results = [new[step] for step in results]
    later = [step for step in in_order([field, *results]) if step not in early]
    read = [field, *results, *(operand for step in later for operand in step.operands())]
    return [step for step in dict.fromkeys(read) if step in early], results


def is_worth_keeping(step: Step) -> bool:
    """Whether a step's result should be stored for another function that needs it."""
    return (
        step.name in (*_WRITES, "mm", "bmm", "sum", "pow")
        or POINTWISE.get(step.name, ("", 0))[1] >= 8
    )


def _twins(field: Step, results: Sequence[Step]) -> dict[Step, Step]:
    """For steps of `results`, the field's step that is the same or starts with the same rows."""
    users = defaultdict(list)
    for step in (own := in_order([field])):
        for operand in step.operands():
            users[operand].append(step)
    twins, common = dict[Step, Step](), set(own)
    for step in in_order(results):
        near = [user for x in step.operands() if x in twins for user in users[twins[x]]]
        if step in common:
            twins[step] = step
        elif twin := next((other for other in near if _starts(other, step, twins)), None):
            twins[step] = twin
    return twins


def _starts(whole: Step, part: Step, twins: dict[Step, Step]) -> bool:
    """Whether `part` is the first rows of `whole`, given that of their operands."""
    if not _has_rows(whole, part):
        return False
    if part.name == "select" and part.args[1:] == (0, 0):  # the free run, of runs stacked
        return whole.name in ("view", "_unsafe_view") and whole.args[0] is part.args[0]
    if whole.function != part.function or whole.kwargs != part.kwargs:
        return False

    def rows(wide: Any, narrow: Any) -> bool:
        if not (isinstance(wide, Step) and isinstance(narrow, Step) and _has_rows(wide, narrow)):
            return False
        spread = wide.name == narrow.name == "expand" and wide.args[0] is narrow.args[0]
        lengths = [len(step.value) for step in (wide, narrow, whole, part)]
        return (spread or twins.get(narrow) is wide) and lengths[:2] == lengths[2:]

    def broadcast(wide: Any, narrow: Any) -> bool:
        if isinstance(wide, Step):
            low = wide.value.ndim < part.value.ndim or len(wide.value) == 1
            return wide is narrow and low
        return bool(wide == narrow)

    pairs = list(zip(whole.args, part.args, strict=False))
    if len(whole.args) != len(part.args):
        return False
    if is_pointwise(part):
        level = [getattr(wide, "value", part.value).ndim == part.value.ndim for wide in whole.args]
        return all(
            broadcast(*p) or (fits and rows(*p)) for p, fits in zip(pairs, level, strict=True)
        )
    if not rows(*pairs[0]):
        return False
    if part.name in _RESHAPES:
        return part.name != "expand" or part.args[0].value.ndim == part.value.ndim
    if part.name == "gather":
        return _off_rows(part) and whole.args[1] == part.args[1] and rows(*pairs[2])
    if part.name == "index":
        return whole.args[1] == part.args[1] and part.args[1][:-1] == [None]
    same = whole.args[1:] == part.args[1:]
    return same and (part.name == "mm" or (part.name in _ALONG and _off_rows(part)))


def _has_rows(whole: Step, part: Step) -> bool:
    a, b = whole.value, part.value
    if not (isinstance(a, torch.Tensor) and isinstance(b, torch.Tensor) and a.ndim and b.ndim):
        return False
    return a.shape[1:] == b.shape[1:] and len(a) >= len(b) and a.dtype == b.dtype


def _off_rows(step: Step) -> bool:
    """Whether an operator's axes, its second argument, leave the first axis alone."""
    axes = step.args[1] if len(step.args) > 1 else None
    rank = max(step.value.ndim, step.args[0].value.ndim)
    return bool(axes) and all(axis % rank for axis in (axes if isinstance(axes, list) else [axes]))
