"""Each node's own decay, dF_a/dx_a, read off the traced field instead of by a product per node.

The field is rebuilt so that x_b can be differentiated only along the paths that end in F_b. Labels
do the bookkeeping: forward from x, which node an element comes from; backward from F, which node
it goes to. Where the two meet and differ, the path is cut. One ordinary vector-Jacobian product of
the rebuilt field then gives the whole diagonal. The labels are tensors, so edge lists stay
run-time values, and the fused solver computes them once per run.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor

from dynlearn.compiler.tracing.graph import Step, in_order, is_pointwise
from dynlearn.compiler.tracing.private import UnsupportedError
from dynlearn.compiler.tracing.structure import COPIES, FANS_IN, FANS_OUT, apply, traced_field
from dynlearn.systems import System


class OwnField:
    """F at one state, differentiable only through what each node does to itself."""

    def __init__(self, system: System, tensors: dict[str, Tensor], t: Tensor, x: Tensor) -> None:
        self.nodes, self.names = system.nodes, list(tensors)
        self.result = traced_field(system, tensors, t, x)
        self.steps = in_order([self.result])
        self.varies: set[Step] = set()
        self.sources: dict[Step, Hashable] = {}  # only for steps whose elements each have one
        for step in self.steps:
            self._classify(step)
        self(tensors, t, x)  # finds out now whether every path can be cut

    def __call__(self, tensors: dict[str, Tensor], t: Tensor, x: Tensor) -> Tensor:
        inputs = [t, x, *(tensors[name] for name in self.names)]
        labels = (torch.arange(x.shape[-1], device=x.device) % self.nodes + 1.0).double()[None]
        values: dict[Step, Any] = {}
        origins: dict[Step, Any] = {}

        def value(step: Step) -> Any:
            if step not in values:
                if step.name in ("input", "constant"):
                    return inputs[step.args[0]] if step.name == "input" else step.value
                values[step] = apply(step, value)
            return values[step]

        def origin(step: Step) -> Any:
            if step not in origins:
                varying = [operand for operand in step.operands() if operand in self.varies]
                if step.name == "input":
                    origins[step] = labels
                elif is_pointwise(step):
                    origins[step] = origin(varying[0]).expand(step.value.shape)
                else:
                    origins[step] = apply(step, lambda s: origin(s) if s in varying else value(s))
            return origins[step]

        @functools.cache  # a value that is used twice would otherwise double the work at each depth
        def cut(step: Step, goal: Tensor) -> Tensor:
            """The step's value, open only to the node that `goal` names for each element."""
            if step not in self.varies:
                return value(step)
            if step in self.sources:
                return torch.where(origin(step) == goal, value(step), value(step).detach())
            if is_pointwise(step):
                return apply(step, lambda operand: cut(operand, goal))
            if step.name == "getitem" or goal.shape != step.value.shape:
                raise UnsupportedError("a mixture of nodes is passed on to several nodes")
            if step.name in ("mm", "bmm"):
                return _product(step.args[0], step.args[1], goal, cut)
            if step.name not in COPIES | FANS_IN:
                raise UnsupportedError(f"the paths through {step.name} cannot be told apart")
            varying = list(dict.fromkeys(s for s in step.operands() if s in self.varies))
            if len(varying) != sum(operand in self.varies for operand in step.operands()):
                raise UnsupportedError("an operand is used twice")
            if not all(operand.value.is_floating_point() for operand in varying):
                raise UnsupportedError("an index depends on the state")

            def linear(*parts: Tensor) -> Tensor:
                given = dict(zip(varying, parts, strict=True))
                return apply(step, lambda s: given[s] if s in given else _blank(s, value))

            blanks = [goal.new_zeros(operand.value.shape) for operand in varying]
            goals = dict(zip(varying, torch.func.vjp(linear, *blanks)[1](goal), strict=True))
            return apply(step, lambda s: cut(s, goals[s]) if s in goals else value(s))

        return cut(self.result, labels)

    def _classify(self, step: Step) -> None:
        varying = [operand for operand in step.operands() if operand in self.varies]
        if step.name == "input" and step.args == (1,):
            self.sources[step] = "x"
        elif not varying:
            return
        elif all(operand in self.sources for operand in varying):
            sources = {self.sources[operand] for operand in varying}
            if is_pointwise(step) and len(sources) == 1:
                same = all(operand.value.shape == step.value.shape for operand in varying)
                self.sources[step] = sources.pop() if same else step
            elif step.name in COPIES | FANS_OUT:
                moved = step.args[0] if step.name == "cat" else step.args[:1]
                if list(moved) == varying:
                    same = step.name in ("alias", "detach", "clone")
                    self.sources[step] = sources.pop() if same else step
        self.varies.add(step)


def _product(a: Step, b: Step, goal: Tensor, cut: Callable[[Step, Tensor], Tensor]) -> Tensor:
    """a @ b as a sum of products, with an axis in front for the index that each operand lacks."""
    left = cut(a, goal.movedim(-1, 0).unsqueeze(-1))
    right = cut(b, goal.movedim(-2, 0).unsqueeze(-2))
    rank = goal.ndim
    left = left.movedim(0, -1) if left.ndim > rank else left.unsqueeze(-1)
    right = right.movedim(0, -3) if right.ndim > rank else right.unsqueeze(-3)
    return (left * right).sum(-2)


def _blank(step: Step, value: Callable[[Step], Any]) -> Any:
    """An index as it is; zeros for a real operand, whose values do not move any label."""
    if step.value.is_floating_point():
        return torch.zeros(step.value.shape, dtype=torch.float64, device=step.value.device)
    return value(step)
