"""Tracing a function to a flat list of core ATen operators."""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from dynlearn.compiler.tracing.compound import COMPOUND
from dynlearn.compiler.tracing.private import UnsupportedError, decompositions, nested_autograd
from dynlearn.compiler.tracing.recording import Call, Recording, record, replaced

_TO_NUMBER = {"item", "__bool__", "__float__", "__int__", "__index__", "is_nonzero"}
_TO_NUMBER |= {"equal", "allclose"}


class ValueBranchError(UnsupportedError):
    """The function reads a tensor's value in Python."""


_CALLS = ContextVar[Any]("calls", default=None)  # each callee so far, with examples of its results
# The operator that stands in a trace for something that is compiled apart, such as a solve.
_LIBRARY = torch.library.Library("dynlearn", "DEF")
_LIBRARY.define("call(int index, Tensor[] inputs) -> Tensor[]")
_LIBRARY.impl(
    "call",
    lambda index, _: [*map(torch.clone, _CALLS.get()[index][1])],
    "CompositeExplicitAutograd",
)


def is_tracing() -> bool:
    """Whether a function is being traced that may use `call`."""
    return _CALLS.get() is not None


def call(callee: Any, inputs: Sequence[Tensor], results: Sequence[Tensor]) -> list[Tensor]:
    """Put one step in the trace: `callee` takes `inputs`, and gives tensors like `results`."""
    (calls := _CALLS.get()).append((callee, results))
    return torch.ops.dynlearn.call(len(calls) - 1, [tensor.detach() for tensor in inputs])


@dataclass(eq=False)
class Step:
    """One operator, or an "input" (args: its position), or a "constant".

    Other steps stand in `args` and `kwargs` in place of tensors. `value` is what the step gave on
    the example inputs, and `function` computes it again. Of a "call", `function` is the callee.
    """

    name: str
    value: Any
    args: tuple[Any, ...] = ()
    kwargs: dict[str, Any] = field(default_factory=dict)
    function: Any = None
    _operands: list["Step"] | None = field(default=None, init=False, repr=False)

    def operands(self) -> list["Step"]:
        if self._operands is None:
            self._operands = []
            substitute((self.args, self.kwargs), self._operands.append)
        return self._operands


def substitute(tree: Any, function: Callable[[Step], Any]) -> Any:
    """`tree` with each step in it replaced by `function(step)`."""
    return replaced(tree, Step, function)


class _NoEscape(TorchFunctionMode):
    """Refuses to turn the inputs into Python numbers, which a trace would take for constants."""

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.varying = {id(tensor): tensor for tensor in inputs}

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        name = getattr(func, "__name__", "")
        varies = any(id(t) in self.varying for t in _tensors([*args, *(kwargs or {}).values()]))
        varies = varies or name == "call"
        if varies and name in ("tolist", "numpy", "__array__"):
            raise UnsupportedError("it turns a tensor into a list or an array (keep to torch)")
        try:
            result = func(*args, **(kwargs or {}))
        except RuntimeError as error:
            if name in _TO_NUMBER:
                raise ValueBranchError(
                    "it branches on a tensor's value (use torch.where, and give a distribution "
                    "validate_args=False)"
                ) from error
            raise
        if varies:
            self.varying |= {id(t): t for t in _tensors(result)}
        return result


def _tensors(value: Any) -> list[Tensor]:
    if isinstance(value, list | tuple):
        return [tensor for item in value for tensor in _tensors(item)]
    return [value] if isinstance(value, Tensor) else []


def trace(
    function: Callable[..., Sequence[Tensor]],
    inputs: Sequence[Tensor],
    originals: Sequence[Tensor] = (),
    whole_pointwise: bool = False,
    calls: bool = False,
) -> list[Step]:
    """The steps that give `function`'s results. Constants are folded and repeats are shared.

    If the function reaches one of the `originals` by itself, that is the input in its position.
    Steps that will be differentiated keep `whole_pointwise` operators, whose parts may have no
    finite derivative where they themselves do. With `calls`, the function may use `call`.
    """
    rules = decompositions()
    if whole_pointwise:
        rules = {op: rule for op, rule in rules.items() if not _is_pointwise(op)}

    def guarded(*values: Tensor) -> list[Tensor]:
        with _NoEscape(values), nested_autograd():
            return list(function(*values))

    token = _CALLS.set([] if calls else None)
    try:
        with torch.autograd.set_detect_anomaly(False):  # whose checks would read values
            graph = record(guarded, inputs, rules | COMPOUND)
            if any(_mutates(each.function) for each in graph.calls):
                graph = record(torch.func.functionalize(graph), inputs, rules | COMPOUND)
        return _steps(graph, inputs, {id(tensor): k for k, tensor in enumerate(originals)})
    except UnsupportedError:
        raise
    except Exception as error:
        reason = str(error).strip().split("\n")[0]
        raise UnsupportedError(f"it cannot be traced ({reason})") from error
    finally:
        _CALLS.reset(token)


def in_order(results: Sequence[Step]) -> list[Step]:
    """Every step that the results need, each after its operands."""
    done: dict[Step, None] = {}
    stack = list(reversed(results))
    while stack:
        waiting = [step for step in stack[-1].operands() if step not in done]
        if waiting:
            stack += reversed(waiting)
        else:
            done[stack.pop()] = None
    return list(done)


def _steps(graph: Recording, inputs: Sequence[Tensor], originals: dict[int, int]) -> list[Step]:
    given = [Step("input", x, (position,)) for position, x in enumerate(inputs)]
    steps, seen = dict(zip(graph.calls, given, strict=False)), dict[str, Step]()
    for node in graph.calls[len(inputs) :]:
        args, kwargs = replaced((node.args, node.kwargs), Call, steps.__getitem__)
        if node.function is None and id(args[0]) in originals:
            steps[node] = given[originals[id(args[0])]]
        elif node.function is None:
            steps[node] = Step("constant", args[0].detach().clone())
        elif node.function is torch.ops.dynlearn.call.default:
            callee, examples = _CALLS.get()[args[0]]
            steps[node] = Step("call", examples, tuple(args[1]), function=callee)
        elif node.function is torch.ops.aten.copy_.default and _copied_from(args[1]) is args[0]:
            steps[node] = args[0]  # an input that was changed for a while, and put back
        else:
            key = repr((node.function, substitute((args, kwargs), lambda step: f"#{id(step)}")))
            if key not in seen:
                seen[key] = _evaluate(node.function, args, kwargs)
            steps[node] = seen[key]
    return [steps[node] for node in graph.results]


def _copied_from(step: Step) -> Step:
    while step.name in ("alias", "detach", "clone", "copy"):
        step = step.args[step.name == "copy"]
    return step


def _evaluate(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Step:
    name = getattr(function, "overloadpacket", function).__name__
    if torch.Tag.nondeterministic_seeded in getattr(function, "tags", ()):
        raise UnsupportedError("it draws random numbers (use DynamicsNoise)")
    if _mutates(function):
        raise UnsupportedError("it changes its state or a buffer in place")
    values, named = substitute((args, kwargs), lambda step: step.value)
    step = Step(name, function(*values, **named), args, kwargs, function)
    if name in ("empty_like", "new_empty_strided", "empty", "empty_strided", "empty_permuted"):
        return Step("constant", step.value.zero_())
    if name.startswith("as_strided") and (
        values[0].storage_offset() or not values[0].is_contiguous()
    ):
        raise UnsupportedError("it writes into a transposed tensor (make it contiguous first)")
    if name == "full_like" or all(operand.name == "constant" for operand in step.operands()):
        return Step("constant", step.value)
    return step


def _mutates(function: Any) -> bool:
    return hasattr(function, "_schema") and bool(function._schema.is_mutable)


def is_pointwise(step: Step) -> bool:
    return _is_pointwise(step.function) or step.name == "_to_copy"


def _is_pointwise(function: Any) -> bool:
    return torch.Tag.pointwise in getattr(function, "tags", ()) and not _mutates(function)


def autograd_nodes(tensor: Tensor) -> set[Any]:
    """The operations by which autograd knows that a tensor was made."""
    seen: set[Any] = set()
    waiting: list[Any] = [tensor.grad_fn]
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting += [before for before, _ in node.next_functions]
    return seen


def perturbed(tensor: Tensor, seed: int = 0) -> Tensor:
    """A copy without special values, in the tensor's own units, the same way every time.

    Each real entry grows by up to a tenth, and a zero becomes up to a tenth of the largest.
    """
    tensor = tensor.detach()
    if not tensor.is_floating_point() or not tensor.numel() or tensor.layout != torch.strided:
        return tensor.clone()
    generator = torch.Generator().manual_seed(seed)
    shift = 0.02 + 0.08 * torch.rand(tensor.shape, generator=generator, dtype=torch.float32)
    largest = tensor.nan_to_num(0, 0, 0).abs().max()
    size = torch.where(tensor != 0, tensor, torch.where(largest > 0, largest, 1.0))
    return (tensor + size * shift.to(tensor)).contiguous()
