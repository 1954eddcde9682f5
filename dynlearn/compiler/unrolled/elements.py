"""Traced operators, written out for each element. Truth values are the real numbers 0 and 1."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from dynlearn.compiler import views
from dynlearn.compiler.frame import Frame
from dynlearn.compiler.operators import LOGICAL, OPERATORS, POINTWISE, checked_index
from dynlearn.compiler.tracing.graph import Step, in_order, substitute
from dynlearn.compiler.tracing.private import UnsupportedError
from dynlearn.compiler.unrolled import scalars as op
from dynlearn.compiler.unrolled.scalars import Elements, Scalars
from dynlearn.compiler.values import Literal, Result, Value

# These only move elements, so torch itself can do it to their numbers.
MOVING = {*views.OPERATORS, "cat", "copy", "constant_pad_nd"}
MOVING |= {f"{view}_scatter" for view in ("slice", "select", "diagonal", "as_strided")}
_FUNCTIONS = {*POINTWISE, *LOGICAL, "pow", "clamp", "div", "_to_copy"}
_ON_TRUTH = {f"bitwise_{name}": f"logical_{name}" for name in ("and", "or", "xor", "not")}
_ONE_BY_ONE = 2  # the most indices of a scatter that get a mask each


class Unroller:
    """`fixed` has the steps that stay the same through a run, which the frame's loops compute."""

    def __init__(self, frame: Frame, fixed: Mapping[Step, Value]) -> None:
        self.frame, self.fixed, self.scalars = frame, fixed, Scalars()
        self._known: dict[Step, Elements] = {}

    def __call__(
        self,
        results: Sequence[Step],
        inputs: Callable[[int], Elements],
        known: Mapping[Step, Elements] | None = None,
    ) -> list[Elements]:
        """`inputs` gives the elements of each input that is not fixed."""
        values: dict[Step, Any] = dict(known or {})

        def value(step: Step) -> Any:
            return values[step] if step in values else self._fixed(step)

        for step in in_order(results):
            if step.name == "constant" or step in self.fixed or step in values:
                continue
            if step.name == "input":
                values[step] = inputs(step.args[0])
            else:
                values[step] = self._operator(step, value)
            real = self.frame.inputs[-1].dtype
            if getattr(step.value, "dtype", real) not in (real, torch.bool):
                raise UnsupportedError(f"it computes in {step.value.dtype} at each step")
        return [*map(value, results)]

    def _fixed(self, step: Step) -> Elements:
        if step not in self._known:
            if step.name == "constant":
                numbers = [*map(self.scalars.constant, step.value.flatten().tolist())]
                self._known[step] = np.array(numbers, np.int64).reshape(step.value.shape)
            else:
                texts = self._texts(self.fixed[step])
                self._known[step] = self.scalars.leaves(
                    op.FIXED, texts.ravel().tolist(), texts.shape
                )
        return self._known[step]

    def _texts(self, value: Value) -> Any:
        """The C of each element of a fixed value."""
        x = self.frame.code.outlive(self.frame.code.strided(value))
        places = (x.offset + np.dot(index, x.strides) for index in np.ndindex(x.shape))
        return np.array([f"{x.name}[{int(k)}]" for k in places], object).reshape(x.shape)

    def _indices(self, index: Step, size: int, wrap: bool) -> Any:
        if index not in self.fixed or index.value.dtype == torch.bool:
            raise UnsupportedError("its indices change")
        return self._texts(checked_index(self.frame.code, self.fixed[index], size, wrap))

    def _operator(self, step: Step, value: Callable[[Step], Any]) -> Any:
        name, scalars = _ON_TRUTH.get(step.name, step.name), self.scalars
        if name in ("gather", "index", "index_select"):
            return self._gathered(step, value(step.args[0]))
        if name in ("scatter", "scatter_add", "index_put"):
            x, source = step.args[0], step.args[2 if name == "index_put" else 3]
            return self._scattered(step, value(x), self._elements(substitute(source, value)))
        args, kwargs = substitute((step.args, step.kwargs), value)
        if name == "getitem":
            return args[0][args[1]]
        if name in MOVING:
            return self._moved(step, value)
        if name in ("add", "sub"):
            a, b, alpha = map(self._elements, (*args, kwargs.get("alpha", 1)))
            return scalars.add(
                a, scalars.multiply(b, alpha), op.ADD if name == "add" else op.SUBTRACT
            )
        if name in ("mul", "div") and not kwargs.get("rounding_mode"):
            a, b = map(self._elements, args)
            return scalars.multiply(a, b, op.MULTIPLY if name == "mul" else op.DIVIDE)
        if name == "pow" and type(args[1]) in (int, float) and args[1] in (1, 2, 3, 4):
            return functools.reduce(scalars.multiply, [args[0]] * int(args[1]))
        if name in ("neg", "where"):
            return scalars.apply(op.NEGATE if name == "neg" else op.WHERE, *args)
        if name == "_to_copy" and step.value.dtype != torch.bool:
            return args[0]
        if name in ("mm", "bmm"):
            a, b = args[0][..., None], args[1][..., None, :, :]
            return self._reduced("sum", scalars.multiply(a, b), [-2])
        if name in ("sum", "mean", "amax", "amin"):
            return self._reduced(name, args[0], args[1] if args[1:] else None).reshape(
                step.value.shape
            )
        if name in ("cumsum", "cumprod") and args[0].ndim:
            combine = scalars.add if name == "cumsum" else scalars.multiply
            parts = np.split(args[0], args[0].shape[args[1]], args[1])
            return np.concatenate([*itertools.accumulate(parts, combine)], args[1])
        if name == "linalg_inv_ex":
            return [self._inverse(args[0]), None]
        if name in _FUNCTIONS:
            return self._function(name, *args, boolean=step.value.dtype == torch.bool, **kwargs)
        raise UnsupportedError(f"{name} is not unrolled")

    def _elements(self, value: Any) -> Elements:
        return value if isinstance(value, np.ndarray) else self.scalars.constant(value)

    def _moved(self, step: Step, value: Callable[[Step], Any]) -> Any:
        if step.name == "copy" and step.value.dtype == torch.bool:
            raise UnsupportedError("it copies into truth values")
        args, kwargs = substitute((step.args, step.kwargs), lambda x: torch.tensor(value(x)))
        if step.name == "constant_pad_nd":
            args = *args[:2], int(self.scalars.constant(args[2] if args[2:] else 0))
        if step.name.startswith(("view", "_unsafe_view", "as_strided")):
            args = args[0].contiguous(), *args[1:]
        moved = step.function(*args, **kwargs)
        return moved.numpy() if isinstance(moved, torch.Tensor) else [x.numpy() for x in moved]

    def _function(self, name: str, *args: Any, boolean: bool = False, **kwargs: Any) -> Elements:
        """With the C that a loop would have for one element."""
        real, operands = self.frame.real, list[Elements]()

        def named(arg: Any) -> Any:
            if not isinstance(arg, np.ndarray):
                return arg
            operands.append(arg)
            return Literal((), real, False, f"x{len(operands) - 1}")

        args, kwargs = (*map(named, args),), {key: named(arg) for key, arg in kwargs.items()}
        formula = OPERATORS[name](self.frame.code, Result((), real, boolean), *args, **kwargs)
        text = formula.load([], [])
        self.scalars.costs[text] = formula.cost
        return self.scalars.apply(text, *operands)

    def _reduced(self, name: str, x: Elements, dims: Sequence[int] | None) -> Elements:
        """In a few partial results, so that no term waits for all the others."""
        axes = sorted(axis % x.ndim for axis in dims) if dims and x.ndim else [*range(x.ndim)]
        kept = [n for axis, n in enumerate(x.shape) if axis not in axes]
        count, few = math.prod(x.shape[axis] for axis in axes), math.prod(kept) < 4
        if not count:
            raise UnsupportedError("it reduces nothing")
        terms = np.moveaxis(x, axes, range(len(axes))).reshape(count, *kept)
        combine: Any = self.scalars.add
        if name in ("amax", "amin"):
            combine = functools.partial(self._function, f"{name[1:]}imum")

        def folded(sums: Elements, more: Elements) -> Elements:
            a, b = (np.moveaxis(y, 0, -1 if few else 0) for y in (sums[: len(more)], more))
            return np.concatenate(
                [np.moveaxis(combine(a, b), -1 if few else 0, 0), sums[len(more) :]]
            )

        width = min(8 if few else 4, 1 << max(0, count.bit_length() - 2))
        sums = functools.reduce(folded, (terms[k : k + width] for k in range(0, count, width)))
        while len(sums) > 1:
            sums = folded(*np.split(sums, 2))
        divisor = self.scalars.constant(count if name == "mean" else 1)
        return self.scalars.multiply(sums.reshape(kept), divisor, op.DIVIDE)

    def _inverse(self, x: Elements) -> Elements:
        """Gauss and Jordan's elimination. A row moves up wherever it has the larger pivot."""
        scalars, n = self.scalars, x.shape[-1]
        unit = np.where(np.eye(n), scalars.constant(1), scalars.constant(0))
        rows = [*np.moveaxis(np.concatenate([x, np.broadcast_to(unit, x.shape)], -1), -2, 0)]
        for k in range(n):
            for i in range(k + 1, n):
                sizes = (self._function("abs", rows[j][..., :1]) for j in (i, k))
                larger = self._function("gt", *sizes, boolean=True)
                pairs = (rows[i], rows[k]), (rows[k], rows[i])
                rows[k], rows[i] = (scalars.apply(op.WHERE, larger, *pair) for pair in pairs)
            scale = scalars.multiply(scalars.constant(1), rows[k][..., :1], op.DIVIDE)
            pivot = scalars.multiply(rows[k][..., 1:], scale)
            rows = [
                scalars.add(row[..., 1:], scalars.multiply(row[..., :1], pivot), op.SUBTRACT)
                for row in rows
            ]
            rows[k] = pivot
        return np.stack(rows, -2)

    def _along(self, step: Step) -> tuple[int, Any]:
        """The axis that an operator indexes, and the C of its indices."""
        shape, where = step.args[0].value.shape, step.args[1]
        if not shape:
            raise UnsupportedError("it indexes a number")
        if isinstance(where, int):
            return where % len(shape), self._indices(step.args[2], shape[where], False)
        (axis, *others) = (k for k, index in enumerate(where) if index is not None)
        if others:
            raise UnsupportedError("it indexes several axes")
        return axis, self._indices(where[axis], shape[axis], True)

    def _gathered(self, step: Step, x: Elements) -> Elements:
        axis, index = self._along(step)
        if step.name != "gather":
            index = _spread(index, x.shape, axis)
        x = x[tuple(slice(None if k == axis else n) for k, n in enumerate(index.shape))]
        choices = [np.broadcast_to(each, index.shape) for each in np.split(x, x.shape[axis], axis)]
        picked = self.scalars.apply(op.PICK, *choices, details=index.ravel().tolist())
        return picked.reshape(step.value.shape)

    def _scattered(self, step: Step, x: Elements, source: Elements) -> Elements:
        scalars, (axis, index) = self.scalars, self._along(step)
        adds = step.name == "scatter_add" or (step.name == "index_put" and any(step.args[3:]))
        if step.name == "index_put":
            source = np.broadcast_to(source, (*x.shape[:axis], *index.shape, *x.shape[axis + 1 :]))
            index = _spread(index, x.shape, axis)
            source = source.reshape(index.shape)
        elif step.kwargs or any(n != x.shape[k] for k, n in enumerate(index.shape) if k != axis):
            raise UnsupportedError("it scatters into a part")
        source = source[tuple(map(slice, index.shape))] if source.ndim else source
        source, count = np.broadcast_to(source, index.shape), index.shape[axis]
        pairs = [(index.take([k], axis), source.take([k], axis)) for k in range(count)]
        places = np.indices(x.shape)[axis].ravel().tolist()
        texts = [np.broadcast_to(each, x.shape).ravel().tolist() for each, _ in pairs]
        if count > _ONE_BY_ONE:
            details = zip(places, zip(*texts, strict=True), strict=True)
            operation = op.SCATTER_ADD if adds else op.SCATTER
            return scalars.apply(operation, x, *(value for _, value in pairs), details=details)
        for own, (_, value) in zip(texts, pairs, strict=True):
            tests = [f"({text} == {place})" for text, place in zip(own, places, strict=True)]
            mask = scalars.leaves(op.FIXED, tests, x.shape)
            if adds:
                x = scalars.add(x, scalars.apply(op.WHERE, mask, value, scalars.constant(0)))
            else:
                x = scalars.apply(op.WHERE, mask, value, x)
        return x


def _spread(index: Any, shape: Sequence[int], axis: int) -> Any:
    """Indices into one axis, as gather takes them."""
    column = index.reshape(-1, *[1] * (len(shape) - axis - 1))
    return np.broadcast_to(column, (*shape[:axis], index.size, *shape[axis + 1 :]))
