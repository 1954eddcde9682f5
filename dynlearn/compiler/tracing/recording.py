"""Listing the ATen operators that a function calls.

torch's `make_fx` does the same, but takes several times as long, for a module that we would never
run. Tracing is most of the time that a short training takes.
"""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from dynlearn.compiler.tracing.private import dispatch_mode

aten = torch.ops.aten


@dataclass(eq=False)
class Call:
    """An operator on earlier calls' results. Without a `function`, `args` has just a given tensor.

    A `literal` is a number that the function itself has put into a tensor, and may take out again.
    """

    function: Any
    args: Any
    kwargs: dict[str, Any] = field(default_factory=dict)
    literal: bool = False


@dataclass
class Recording:
    """A function as the `calls` that it made, the first of which stand for its inputs."""

    calls: list[Call]
    results: list[Call]

    def __call__(self, *inputs: Tensor) -> list[Tensor]:
        """Make the same calls on other inputs."""
        values: dict[Call, Any] = dict(zip(self.calls, inputs, strict=False))
        for call in self.calls[len(inputs) :]:
            args, kwargs = replaced((call.args, call.kwargs), Call, values.__getitem__)
            values[call] = args[0] if call.function is None else call.function(*args, **kwargs)
        return [values[call] for call in self.results]


def record(
    function: Callable[..., Sequence[Tensor]], inputs: Sequence[Tensor], rules: Mapping[Any, Any]
) -> Recording:
    """Call the function. An operator that has one of the `rules` is recorded as what that calls."""
    calls = [Call(None, (x,)) for x in inputs]
    # Each tensor is kept, or a later one could get its id.
    made = {id(x): (call, x) for x, call in zip(inputs, calls, strict=True)}

    def source(x: Tensor) -> Call:
        if id(x) not in made:
            note(Call(None, (x,), literal=True), x)
        return made[id(x)][0]

    def note(call: Call, result: Any) -> None:
        calls.append(call)
        if isinstance(result, Tensor):
            made[id(result)] = call, result
        for k, part in enumerate(result if isinstance(result, list | tuple) else ()):
            note(Call(operator.getitem, (call, k)), part)

    def dispatch(func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        if func is aten.detach.default:  # torch also calls it on each new tensor that we keep
            result = func(*args)
            made[id(result)] = source(*args), result
            return result
        with mode:
            for rule in (rules.get(func), func.decompose):
                if rule and (result := rule(*args, **kwargs)) is not NotImplemented:
                    return result
        given, operands = replaced((args, kwargs), Tensor, source), list[Call]()
        replaced(given, Call, operands.append)
        literal = all(each.literal for each in operands)
        if torch.Tag.data_dependent_output in func.tags and not literal:
            raise RuntimeError(f"{func} takes a value out of a traced tensor")
        func = aten.lift_fresh_copy.default if func is aten.lift_fresh.default else func
        result = func(*args, **kwargs)
        if not isinstance(result, int | float):
            fresh = func is aten.lift_fresh_copy.default or any(each.function for each in operands)
            single = isinstance(result, Tensor) and result.numel() <= 1
            note(Call(func, given[0], given[1], literal and fresh and single), result)
        return result

    with (mode := dispatch_mode(dispatch)):
        results = function(*inputs)
    return Recording(calls, [*map(source, results)])


def replaced(tree: Any, kind: type, function: Callable[[Any], Any]) -> Any:
    """Nested lists, tuples and dicts, with `function(x)` in the place of each x of this kind."""
    if isinstance(tree, kind):
        return function(tree)
    if isinstance(tree, list):
        return [replaced(item, kind, function) for item in tree]
    if isinstance(tree, tuple):
        return tuple([replaced(item, kind, function) for item in tree])
    if isinstance(tree, dict):
        return {key: replaced(item, kind, function) for key, item in tree.items()}
    return tree
