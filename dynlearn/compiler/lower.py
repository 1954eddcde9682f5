"""From traced steps to values, whose loops are written as they are needed."""

from collections import Counter, defaultdict
from collections.abc import Container, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from dynlearn.compiler.loops import Code
from dynlearn.compiler.operators import OPERATORS, POINTWISE, literal
from dynlearn.compiler.tracing.graph import Step, in_order, substitute
from dynlearn.compiler.tracing.private import UnsupportedError
from dynlearn.compiler.values import Buffer, Expression, Result, Value

# dtype: (the type in the caller's memory, the type in the workspace)
_CTYPES = {
    torch.float64: ("double", "double"),
    torch.float32: ("float", "float"),
    torch.int64: ("int64_t", "int64_t"),
    torch.int32: ("int32_t", "int64_t"),
    torch.bool: ("uint8_t", "int64_t"),
}
ARITHMETIC = {*POINTWISE, "add", "sub", "div", "where"}
_LONGEST = 150  # an inlined expression is cut here, for the compiler's sake


def ctypes_of(tensor: Tensor) -> tuple[str, str]:
    if tensor.dtype not in _CTYPES:
        raise UnsupportedError(f"it computes in {tensor.dtype}")
    return _CTYPES[tensor.dtype]


def is_costly(step: Step) -> bool:
    """Whether a step's result is cheaper to read back than to compute again."""
    return step.name in ("sum", "mm", "bmm", "div") or POINTWISE.get(step.name, ("", 0))[1] >= 5


class Lowering:
    """Lowers several functions of the same inputs into one kernel's code.

    The inputs at the `fixed` positions stay the same through a run.
    `used` gains a buffer for each input that
    some function reads, and `baked` one for each tensor that the trace holds itself.
    """

    def __init__(self, fixed: Container[int]) -> None:
        self.code = Code()
        self.fixed = fixed
        self.used: dict[int, Buffer] = {}
        self.baked: list[tuple[Tensor, Buffer]] = []
        self.summed: dict[Step, list[int]] = {}
        self._kept: dict[Step, Value] = {}

    def foresee(self, results: Sequence[Step]) -> None:
        """Note the axes along which each step will be summed: they are slow to vectorise."""
        sums: defaultdict[Step, set[tuple[Step, int]]] = defaultdict(set)
        for step in reversed(in_order(results)):
            for operand in step.operands():
                if step.name == "sum" and step.args[1:] and step.args[1] and operand.value.ndim:
                    sums[operand] |= {(step, axis % operand.value.ndim) for axis in step.args[1]}
                elif step.name in ARITHMETIC and operand.value.shape == step.value.shape:
                    sums[operand] |= sums[step]
        self.summed = {step: [axis for _, axis in found] for step, found in sums.items()}

    def keep(self, steps: Sequence[Step], settled: bool = True) -> None:
        """Compute `steps` in this function, for the later ones to read.

        Unless they are to be `settled`, the cheapest are written out where they are read.
        """
        values = self.lower([*steps, *steps])[: len(steps)]
        self._kept |= zip(steps, map(self.code.settle, values) if settled else values, strict=True)

    def lower(
        self,
        results: Sequence[Step],
        known: Mapping[Step, Value] | None = None,
        inlined: Container[Step] = (),
    ) -> list[Value]:
        """`known` steps have their values already; `inlined` ones serve a single loop nest."""
        values: dict[Step, Any] = {**self._kept, **(known or {})}
        needed, steps = set(results), []
        for step in reversed(in_order(results)):
            if step in needed and step not in values:
                needed.update(step.operands())
                steps.append(step)
        steps.reverse()
        uses = Counter([*results, *(operand for step in steps for operand in step.operands())])
        for step in steps:
            value = values[step] = self._value(step, values)
            if isinstance(value, Expression):
                value.summed = self.summed.get(step, ())
            repeated = uses[step] > 1 and step not in inlined
            if isinstance(value, Value) and value.cost > (2 if repeated else _LONGEST):
                self.code.settle(value)
        return [values[step] for step in results]

    def _value(self, step: Step, values: dict[Step, Any]) -> Any:
        tensor, out = step.value, None
        if isinstance(tensor, Tensor):
            out = Result(tuple(tensor.shape), ctypes_of(tensor)[1], tensor.dtype == torch.bool)
        if step.name == "constant":
            return out and self._constant(tensor, out)
        if step.name == "input":
            assert out is not None
            (position,) = step.args
            if position not in self.used:
                buffer = self.code.allocate(*out[:2], position in self.fixed)
                self.used[position] = self.code.outlive(buffer)
            return self.used[position]
        if step.name not in OPERATORS:
            raise UnsupportedError(f"it has no rule for the operator {step.name}")
        if step.name.startswith("index") and any(
            operand.value.dtype == torch.bool for operand in step.operands()[1:]
        ):
            raise UnsupportedError("it indexes with a boolean mask (use torch.where)")
        args, kwargs = substitute((step.args, step.kwargs), values.__getitem__)
        try:
            return OPERATORS[step.name](self.code, out, *args, **kwargs)
        except (TypeError, IndexError) as error:
            raise UnsupportedError(f"it has no rule for this form of {step.name}") from error

    def _constant(self, tensor: Tensor, out: Result) -> Value:
        first = tensor.flatten()[0].item() if tensor.numel() else 0
        if (tensor == first).all():
            return literal(first, out.ctype, out.shape)
        buffer = self.code.outlive(self.code.allocate(out.shape, out.ctype, True))
        self.baked.append((tensor.contiguous(), buffer))
        return buffer
