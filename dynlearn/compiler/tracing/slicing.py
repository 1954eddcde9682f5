"""Computing a traced function again, but only as far as a part of its result needs.

A circuit's state may be mostly held inputs. The currents into those are never needed, and what the
inputs send on does not change while the rest settles. Both show only if slices are taken before the
operators, and not after them.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from dynlearn.compiler.tracing.graph import Step, is_pointwise
from dynlearn.compiler.tracing.structure import apply

_RESHAPES = {"view", "_unsafe_view", "alias", "clone", "unsqueeze", "squeeze"}


def sliced(result: Step, inputs: Sequence[Tensor]) -> Tensor:
    """The value of `result` for these inputs, with slices of the last axis taken early."""

    @functools.cache
    def whole(step: Step) -> Any:
        if step.name in ("input", "constant"):
            return inputs[step.args[0]] if step.name == "input" else step.value
        if (source := _source(step)) is not None:
            return part(source[0], source[1], source[1] + step.value.shape[-1])
        if step.name in ("view", "_unsafe_view"):  # its operand may now lie in another order
            return whole(step.args[0]).reshape(step.value.shape)
        if step.name == "gather" and _is_last(step, step.args[1:]) and _cuts(step.args[0])[2:]:
            return gathered(step.args[0], whole(step.args[2]))
        return apply(step, whole)

    def gathered(x: Step, index: Tensor) -> Tensor:
        """From each part of a concatenation in turn, since some of the parts may be constant."""
        found = None
        for first, last in itertools.pairwise(_cuts(x)):
            own = part(x, first, last).gather(-1, (index - first).clamp(0, last - first - 1))
            found = own if found is None else own.where(index >= first, found)
        return found  # type: ignore[return-value]

    @functools.cache
    def part(step: Step, first: int, last: int) -> Tensor:
        shape, operands = step.value.shape, step.operands()
        if (first, last) == (0, shape[-1]):
            return whole(step)
        if (source := _source(step)) is not None:
            return part(source[0], source[1] + first, source[1] + last)
        if step.name == "cat" and _is_last(step, step.args[1:]) and first < last:
            pieces, begin = [], 0
            for each in (each for each in step.args[0] if each.value.numel()):
                end = begin + each.value.shape[-1]
                if max(first, begin) < min(last, end):
                    pieces.append(part(each, max(first, begin) - begin, min(last, end) - begin))
                begin = end
            return (pieces[0] if len(pieces) == 1 else torch.cat(pieces, -1)).to(step.value.dtype)
        aligned = {
            s for s in operands if torch.is_tensor(s.value) and s.value.shape[-1:] == shape[-1:]
        }
        if is_pointwise(step):
            return apply(step, lambda s: part(s, first, last) if s in aligned else whole(s))
        if step.name in _RESHAPES and aligned:
            return part(step.args[0], first, last).reshape(*shape[:-1], -1)
        if step.name == "expand" and aligned:
            return part(step.args[0], first, last).expand(*shape[:-1], -1)
        if step.name in ("scatter", "scatter_add") and _is_last(step, step.args[1:]):
            x, axis, index, values = step.args  # what falls outside goes into a spare column
            index, kept = (
                whole(index) - first,
                torch.nn.functional.pad(part(x, first, last), (0, 1)),
            )
            index = index.where((index >= 0) & (index < last - first), last - first)
            values = whole(values) if isinstance(values, Step) else values
            return step.function(kept, axis, index, values)[..., :-1]
        return whole(step)[..., first:last]

    return whole(result)


def _cuts(step: Step) -> list[int]:
    """Where the parts of a step's last axis meet, with its two ends."""
    if step.name in _RESHAPES and step.args[0].value.shape[-1:] == step.value.shape[-1:]:
        return _cuts(step.args[0])
    if step.name != "cat" or not _is_last(step, step.args[1:]):
        return [0, step.value.shape[-1]]
    cuts = [0]
    for each in (each for each in step.args[0] if each.value.numel()):
        cuts += [cuts[-1] + end for end in _cuts(each)[1:]]
    return cuts


def _source(step: Step) -> tuple[Step, int] | None:
    """If the step is a slice of another's last axis: that step, and where the slice begins."""
    if step.name == "slice" and _is_last(step, step.args[1:]) and step.args[4:] in ((), (1,)):
        begin = step.args[2] if step.args[2:] else 0
        return step.args[0], slice(begin, None).indices(step.args[0].value.shape[-1])[0]
    split = step.args[0] if step.name == "getitem" else step
    if split is not step and split.name == "split_with_sizes" and _is_last(step, split.args[2:]):
        return split.args[0], sum(split.args[1][: step.args[1]])
    return None


def _is_last(step: Step, axis: Sequence[Any]) -> bool:
    """Whether an operator's axis, which is 0 if it is left out, is its result's last."""
    return (axis[0] if axis else 0) in (-1, step.value.ndim - 1)
