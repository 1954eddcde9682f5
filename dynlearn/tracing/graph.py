"""Tracing a function to a flat list of core ATen operators.

This is the only file that touches torch's experimental tracing.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from dynlearn.tracing.compound import COMPOUND


class UnsupportedError(Exception):
    """The fused solver cannot take this problem; the message says why."""


@dataclass(eq=False)
class Step:
    """One operator, or an "input" (args: its position), or a "constant".

    Other steps stand in `args` and `kwargs` in place of tensors. `value` is what the step gave on
    the example inputs, and `function` computes it again.
    """

    name: str
    value: Any
    args: tuple[Any, ...] = ()
    kwargs: dict[str, Any] = field(default_factory=dict)
    function: Any = None

    def operands(self) -> list["Step"]:
        found: list[Step] = []
        substitute((self.args, self.kwargs), found.append)
        return found


def substitute(tree: Any, function: Callable[[Step], Any]) -> Any:
    """`tree` with each step in it replaced by `function(step)`."""
    if isinstance(tree, Step):
        return function(tree)
    if isinstance(tree, list | tuple):
        items = [substitute(item, function) for item in tree]
        return items if isinstance(tree, list) else tuple(items)
    if isinstance(tree, dict):
        return {key: substitute(item, function) for key, item in tree.items()}
    return tree


class _NoEscape(TorchFunctionMode):
    """Refuses to turn the inputs into Python numbers, which a trace would take for constants."""

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.varying = {id(tensor): tensor for tensor in inputs}

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        varies = any(id(leaf) in self.varying for leaf in tree_leaves((args, kwargs)))
        if varies and getattr(func, "__name__", "") in ("tolist", "numpy", "__array__"):
            raise UnsupportedError("it turns a tensor into a list or an array (keep to torch)")
        result = func(*args, **(kwargs or {}))
        if varies:
            self.varying |= {id(t): t for t in tree_leaves(result) if isinstance(t, Tensor)}
        return result


def trace(function: Callable[..., Sequence[Tensor]], inputs: Sequence[Tensor]) -> list[Step]:
    """The steps that give `function`'s results. Constants are folded and repeats are shared."""
    from torch.fx.experimental.proxy_tensor import make_fx

    def guarded(values: list[Tensor]) -> list[Tensor]:
        with _NoEscape(values):
            return list(function(*values))

    try:
        graph = make_fx(guarded, _decompositions())(list(inputs))
        if any(_mutates(node.target) for node in graph.graph.nodes):
            pure = torch.func.functionalize(graph)
            graph = make_fx(lambda xs: pure(xs), _decompositions())(list(inputs))
    except UnsupportedError:
        raise
    except Exception as error:
        if "_local_scalar_dense" in str(error) or "data-dependent" in str(error):
            raise UnsupportedError("it branches on a tensor's value (use torch.where)") from error
        reason = str(error).strip().split("\n")[0]
        raise UnsupportedError(f"it cannot be traced ({reason})") from error
    return _steps(graph, inputs)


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


def _steps(graph: Any, inputs: Sequence[Tensor]) -> list[Step]:
    steps: dict[Any, Step] = {}
    step_of: Callable[[Any], Any] = steps.__getitem__
    seen: dict[str, Step] = {}
    for position, node in enumerate(graph.graph.nodes):
        args, kwargs = torch.fx.node.map_arg((node.args, node.kwargs), step_of)
        args, kwargs = substitute((args, kwargs), lambda step: step)
        if node.op == "output":
            return list(args[0])
        if node.op == "placeholder":
            steps[node] = Step("input", inputs[position], (position,))
        elif node.op == "get_attr":
            steps[node] = Step("constant", operator.attrgetter(node.target)(graph).detach().clone())
        else:
            key = repr((node.target, substitute((args, kwargs), lambda step: f"#{id(step)}")))
            if key not in seen:
                seen[key] = _evaluate(node.target, args, kwargs)
            steps[node] = seen[key]
    raise AssertionError("an fx graph ends in an output node")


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


@functools.cache
def _decompositions() -> dict[Any, Any]:
    from torch._decomp import _core_aten_decompositions_post_autograd, get_decompositions

    aten = torch.ops.aten
    activations = [aten._softmax, aten._log_softmax, aten.gelu, aten.elu, aten.leaky_relu]
    algebra = [aten.hardtanh, aten.linalg_vector_norm, aten.addmm, aten.mv, aten.dot]
    table = {
        **_core_aten_decompositions_post_autograd(),
        **get_decompositions([*activations, *algebra]),
        **COMPOUND,
    }
    table.pop(aten.select_scatter.default, None)  # it has a direct loop here
    return table
