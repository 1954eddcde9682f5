"""A module's tensors, and running any function while they are swapped for others."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from torch import Tensor, nn

Result = TypeVar("Result")


class Unread:
    """Marks modules that no field reads."""


def tensors_of(module: nn.Module) -> dict[str, Tensor]:
    """Parameters and buffers. A layer with two names goes by its first, and so is swapped once."""
    found: dict[str, Tensor] = {}
    _collect(module, "", found, {id(module)})
    return found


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


def _collect(module: nn.Module, prefix: str, found: dict[str, Tensor], seen: set[int]) -> None:
    state = vars(module)
    for group in (state["_parameters"], state["_buffers"]):
        for name, tensor in group.items():
            if tensor is not None:
                found[prefix + name] = tensor
    for name, child in state["_modules"].items():
        if child is not None and not isinstance(child, Unread) and id(child) not in seen:
            seen.add(id(child))
            _collect(child, f"{prefix}{name}.", found, seen)
