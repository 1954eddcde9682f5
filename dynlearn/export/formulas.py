"""An element's current as a formula for ngspice, from the trace of its torch function."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from dynlearn.compiler.tracing.graph import Step, trace
from dynlearn.compiler.tracing.private import UnsupportedError
from dynlearn.errors import InputError

_AS_NAMED = "abs exp sqrt sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh floor ceil"
_COMPARISONS = {"gt": ">", "ge": ">=", "lt": "<", "le": "<=", "eq": "==", "ne": "!="}
_TEMPLATES = {
    **{name: name + "({0})" for name in _AS_NAMED.split()},
    **{name: "({0} " + sign + " {1})" for name, sign in _COMPARISONS.items()},
    **dict.fromkeys(["alias", "clone", "detach", "_to_copy", "view", "expand"], "{0}"),
    **dict.fromkeys(["logical_and", "bitwise_and"], "({0} && {1})"),
    **dict.fromkeys(["logical_or", "bitwise_or"], "({0} || {1})"),
    "add": "({0} + {1})",
    "sub": "({0} - {1})",
    "mul": "({0} * {1})",
    "div": "({0} / {1})",
    "neg": "(0 - {0})",
    "reciprocal": "(1 / {0})",
    "rsqrt": "(1 / sqrt({0}))",
    "log": "ln({0})",
    "log10": "log10({0})",
    "log1p": "ln(1 + {0})",
    "expm1": "(exp({0}) - 1)",
    "sigmoid": "(0.5 + 0.5 * tanh({0} / 2))",
    "sign": "sgn({0})",
    "relu": "max({0}, 0)",
    "maximum": "max({0}, {1})",
    "minimum": "min({0}, {1})",
    "pow": "pow({0}, {1})",
    "where": "({0} ? {1} : {2})",
}


def number(value: float) -> str:
    return f"{float(value):.12g}"


def formula(name: str, function: Callable[..., Tensor], arguments: Sequence[str]) -> str:
    """`function` of the `arguments`, which are single numbers. `name` is for a message."""
    examples = [torch.tensor([0.3 + 0.1 * k], dtype=torch.float64) for k in range(len(arguments))]
    try:
        return _text(trace(lambda *given: [function(*given)], examples)[0], arguments)
    except UnsupportedError as reason:
        raise InputError(
            f"The current of {name} cannot be written for SPICE, since {reason}; write it with "
            "arithmetic, elementary functions and torch.where, or export a table."
        ) from None


def _text(step: Any, arguments: Sequence[str]) -> str:
    if not isinstance(step, Step) or step.name == "constant":
        value = step.value if isinstance(step, Step) else step
        if not (torch.as_tensor(value).numel() == 1 and torch.as_tensor(value).isfinite()):
            raise UnsupportedError("it holds an array or an infinity of its own")
        return f"({number(value)})" if value < 0 else number(value)
    if step.name == "input":
        return arguments[step.args[0]]
    parts = [
        _text(each, arguments) if isinstance(each, Step | int | float) else None
        for each in step.args
    ]
    if step.name == "clamp":
        for limit, bound in zip(("max", "min"), parts[1:], strict=False):
            parts[0] = parts[0] if bound is None else f"{limit}({parts[0]}, {bound})"
        return str(parts[0])
    if step.name == "pow" and step.args[1] in range(-8, 9):  # SPICE's pow drops the base's sign
        product = " * ".join([str(parts[0])] * abs(int(step.args[1]))) or "1"
        return f"({product})" if step.args[1] >= 0 else f"(1 / ({product}))"
    if step.name not in _TEMPLATES or step.kwargs.get("rounding_mode"):
        raise UnsupportedError(f"SPICE has no {step.name}")
    if (alpha := step.kwargs.get("alpha", 1)) != 1:
        parts[1] = f"({_text(alpha, arguments)} * {parts[1]})"
    return _TEMPLATES[step.name].format(*parts)
