"""Running any function while a module's tensors are swapped for others."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

Result = TypeVar("Result")


class _Scope(nn.Module):
    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, function: Callable[..., Any], *args: Any) -> Any:
        return function(*args)


def call_with(
    module: nn.Module, tensors: dict[str, Tensor], function: Callable[..., Result], *args: Any
) -> Result:
    """`torch.func.functional_call` for a function other than the module's `forward`."""
    swapped = {f"module.{name}": tensor for name, tensor in tensors.items()}
    # Untied, a parameter with two names gets a derivative for each, and the optimizer adds them.
    return torch.func.functional_call(_Scope(module), swapped, (function, *args), tie_weights=False)
