"""A module's tensors, and running any function while they are swapped for others."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from torch import Tensor, nn

Result = TypeVar("Result")
Module = TypeVar("Module", bound=nn.Module)


class Unread:
    """Marks modules that no field reads."""


def tensors_of(module: nn.Module) -> dict[str, Tensor]:
    """Parameters and buffers. A layer with two names goes by its first, and so is swapped once."""
    return {
        prefix + name: tensor
        for prefix, part in parts_of(module)
        for group in (part._parameters, part._buffers)
        for name, tensor in group.items()
        if tensor is not None
    }


def copied(module: Module) -> Module:
    """A deep copy. It shares the attributes that torch cannot copy, such as its last result."""
    memo: dict[int, Any] = {}
    for value in (value for part in module.modules() for value in vars(part).values()):
        if isinstance(value, Tensor):
            try:
                copy.deepcopy(value, memo)
            except RuntimeError:
                memo[id(value)] = value
    return copy.deepcopy(module, memo)


def plain_attributes(module: nn.Module) -> dict[str, Any]:
    """The numbers and texts that a module and its parts hold, by name."""
    return {
        f"{prefix}.{name}".lstrip("."): value
        for prefix, part in module.named_modules()
        for name, value in vars(part).items()
        if isinstance(value, int | float | str)
    }


def call_with(
    module: nn.Module, tensors: Mapping[str, Any], function: Callable[..., Result], *args: Any
) -> Result:
    """`torch.func.functional_call` for any function, at a tenth of its cost.

    Untied, a parameter with two names gets a derivative for each, and the optimizer adds them.
    """
    places: list[tuple[dict[str, Any], str, Any]] = []
    try:
        for name, tensor in tensors.items():
            *path, leaf = name.split(".")
            owner: Any = module
            for part in path:
                owner = owner._modules[part]
            group = owner._parameters if leaf in owner._parameters else owner._buffers
            group = group if leaf in group else vars(owner)
            places.append((group, leaf, group[leaf]))
            group[leaf] = tensor
        return function(*args)
    finally:
        for group, leaf, tensor in reversed(places):
            group[leaf] = tensor


def parts_of(module: nn.Module) -> list[tuple[str, nn.Module]]:
    """A module and those in it that a field may read, each once, with the prefix of its names."""
    parts = {id(module): ("", module)}

    def visit(prefix: str, part: nn.Module) -> None:
        for name, child in part._modules.items():
            if child is not None and not isinstance(child, Unread) and id(child) not in parts:
                parts[id(child)] = f"{prefix}{name}.", child
                visit(*parts[id(child)])

    visit("", module)
    return list(parts.values())
