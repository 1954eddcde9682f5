"""Whether to unroll a run, and in which packing."""

import functools
import math
from collections.abc import Callable, Sequence

import torch

from dynlearn.compiler import build
from dynlearn.compiler.frame import FIXED, Frame, Group, Source
from dynlearn.compiler.simplify import variabilities
from dynlearn.compiler.stages import Parts
from dynlearn.compiler.totals import Totals
from dynlearn.compiler.tracing.graph import Step, in_order
from dynlearn.compiler.tracing.private import UnsupportedError
from dynlearn.compiler.unrolled.elements import MOVING, Unroller
from dynlearn.compiler.unrolled.group import GroupLoop
from dynlearn.compiler.unrolled.loop import TimeLoop
from dynlearn.compiler.unrolled.step import TimeStep
from dynlearn.compiler.values import BYTES

# For one step. Beyond these, loops are about as quick, and compile sooner.
MOST_SCALARS = 20_000
_MOST_CYCLES = {16: 1000, 32: 3500}  # by the number of vector registers
_MOST_OPERANDS = 8000  # for a group, whose every scalar is a statement to compile
FEWEST_MEMBERS = 16  # for which a group is worth the seconds that it takes to compile
_TILED = 32  # rows and columns of a matrix from which its products are quicker in tiles


def unrolled(frame: Frame, parts: Parts, members: int = 1) -> Source | None:
    """None if the run is too large for it, or has an operator that only loops can do."""
    field, linear, jump, record, totals, repeats = parts
    if repeats:
        return None
    sums = Totals(frame.lowering, totals, record, frame.variability.__getitem__)
    summands = [*dict.fromkeys(step for steps in sums.summands for step in steps)]
    once = [*linear, *filter(None, (jump, record)), *summands]
    varies = variabilities([*filter(None, [field]), *once], frame.variability.__getitem__)
    work = _work(once, varies) + len(frame.stages.nodes) * _work([field] if field else [], varies)
    if not build.has_vector_shuffles() or not frame.size or work + frame.size > 1.5 * MOST_SCALARS:
        return None
    if any(torch.is_tensor(s.value) and s.value.numel() > 2 * MOST_SCALARS for s in varies):
        return None  # it would take seconds only to list the elements
    try:
        fixed = [s for s, each in varies.items() if each == FIXED and torch.is_tensor(s.value)]
        unroller = Unroller(frame, dict(zip(fixed, frame.lowering.lower(fixed), strict=True)))
        step = TimeStep.of(unroller, field, linear, jump, record, summands)
    except UnsupportedError:
        return None
    if len(unroller.scalars.nodes) > MOST_SCALARS:
        return None
    packed = functools.partial(TimeLoop, frame, unroller.scalars, step)
    if (loop := _quickest(packed, frame.real)).cycles > _MOST_CYCLES[build.vector_registers()[1]]:
        return None
    group = _group(loop, members)
    if group is not None and loop.packing.width != group.packing.width:  # they share their types
        loop = packed(group.packing.width, False)
    arrays = [frame.code.allocate(tuple(s.value.shape), frame.real, False) for s in summands]
    sums.sums |= zip(summands, map(frame.code.outlive, arrays), strict=True)
    finish = frame.finish(sums)
    frame.close()
    names, together = [array.name for array in arrays], None
    if group is not None:
        fewest = min(group.packing.width, math.ceil(group.cycles / loop.cycles))
        together = Group(group.text(names), group.packing.width, fewest)
    return frame.source(loop.functions(), loop.text(names), finish, together)


def _group(alone: TimeLoop, members: int) -> GroupLoop | None:
    """If it is clearly quicker for so many members."""
    frame, scalars = alone.frame, alone.packing.scalars
    lanes = build.vector_registers()[0] // BYTES[frame.real]
    large = sum(len(node.operands) for node in scalars.nodes) > _MOST_OPERANDS
    if members < FEWEST_MEMBERS or large or frame.code.uses_blas:
        return None
    group = GroupLoop(frame, scalars, alone.step, lanes)
    return group if group.cycles < 0.7 * lanes * alone.cycles else None


def _quickest(packed: Callable[[int, bool], TimeLoop], real: str) -> TimeLoop:
    most = build.vector_registers()[0] // BYTES[real]
    loops = [packed(most, False), packed(most, True)]
    if loops[0].busy < 1.5 * loops[0].ready:  # it often waits, so narrower vectors may pay
        loops += [packed(width, False) for width in sorted({most // 2, max(1, most // 4), 1})]
        loops.append(packed(most // 2, True))
    # Some processors divide wide vectors slowly, and lower their clock for them.
    return min(loops, key=lambda each: each.cycles * each.packing.width**0.05)


def _work(results: Sequence[Step], varies: dict[Step, int]) -> float:
    """Roughly the scalars that some results take."""
    total = 0.0
    for step in in_order(results):
        if not varies[step] or step.name in MOVING:
            continue
        sizes = [x.value.numel() for x in (step, *step.operands()) if torch.is_tensor(x.value)]
        size: float = max(sizes, default=0)
        if step.name in ("mm", "bmm", "linalg_inv_ex"):
            size = 2 * step.args[0].value.numel() * step.args[-1].value.shape[-1]
            size = (
                math.inf if step.name == "mm" and min(step.args[1].value.shape) >= _TILED else size
            )
        elif step.name.startswith(("gather", "index", "scatter")):
            size *= 1 + max(step.args[0].value.shape, default=0) / 16
        total += size
    return total
