"""Parameters that are learned as logarithms.

Such a parameter has two names: its plain one, such as `weight`, and that of the tensor in which
torch's `parametrize` stores the logarithm. Whatever is physical goes by the plain name and value.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from dynlearn.systems.constraints import Constraint, effective_name


class Logarithm(nn.Module):
    """A parametrization: value = sign exp(stored). An absent edge has the sign 0."""

    sign: Tensor

    def __init__(self, value: Tensor) -> None:
        super().__init__()
        self.register_buffer("sign", value.detach().sign())

    def forward(self, stored: Tensor) -> Tensor:
        return self.sign * stored.exp()

    def right_inverse(self, value: Tensor) -> Tensor:
        return value.abs().where(self.sign != 0, 1.0).log()


def register_logarithm(module: nn.Module, name: str, value: Tensor) -> None:
    """Store one of a module's parameters as its logarithm. The module can still be pickled."""
    if parametrize.is_parametrized(module):  # torch writes into its class, which its copies share
        shared = type(module)
        module.__class__ = type(shared.__name__, shared.__bases__, dict(vars(shared)))
    parametrize.register_parametrization(module, name, Logarithm(value))
    type(module).__reduce_ex__ = _reduced  # type: ignore[assignment,method-assign]


def _reduced(module: Any, protocol: int) -> tuple[Any, ...]:
    """Tell pickle how to make the module's class again, which torch made and no import finds."""
    kind: Any = parametrize.type_before_parametrizations(module)
    return _empty, (kind, [*module.parametrizations]), kind.__getstate__(module)


def _empty(kind: type[nn.Module], names: list[str]) -> nn.Module:
    """Make a module with these names parametrized. Pickle then replaces all that it holds."""
    nn.Module.__init__(module := kind.__new__(kind))
    for name in names:
        nn.Module.register_parameter(module, name, one := nn.Parameter(torch.ones(())))
        register_logarithm(module, name, one)
    return module


def logarithm_of(system: nn.Module, name: str) -> Logarithm | None:
    """By either of a parameter's names; None for one that is learned as it is."""
    part: Any = system
    for step in _parametrization(name).split("."):
        if (part := part._modules.get(step)) is None:
            return None
    return part[0] if len(part) == 1 and type(part[0]) is Logarithm else None


def keeps_limits(parametrization: Any, constraint: Constraint) -> bool:
    """Whether a step of the stored tensor cannot cross a bound: a logarithm keeps its sign."""
    at_zero = constraint.lower in (0, -math.inf) and constraint.upper in (0, math.inf)
    return at_zero and len(parametrization) == 1 and type(parametrization[0]) is Logarithm


def plain_name(system: nn.Module, name: str) -> str:
    return effective_name(name) if logarithm_of(system, name) else name


def stored_name(system: nn.Module, name: str) -> str:
    return _parametrization(name) + ".original" if logarithm_of(system, name) else name


def as_plain(system: nn.Module, stored: dict[str, Tensor]) -> dict[str, Tensor]:
    """Some of a system's tensors, with each logarithm as the value that it stands for."""
    return {
        plain_name(system, name): log(value) if (log := logarithm_of(system, name)) else value
        for name, value in stored.items()
    }


def as_stored(system: nn.Module, plain: dict[str, Tensor]) -> dict[str, Tensor]:
    """The tensors to swap in, so that a system has these values, whatever their signs."""
    stored = {}
    for name, value in plain.items():
        if logarithm_of(system, name):
            stored[_parametrization(name) + ".0.sign"] = value.detach().sign()
            value = value.abs().where(value != 0, 1.0).log()
        stored[stored_name(system, name)] = value
    return stored


def _parametrization(name: str) -> str:
    owner, dot, leaf = effective_name(name).rpartition(".")
    return f"{owner}{dot}parametrizations.{leaf}"
