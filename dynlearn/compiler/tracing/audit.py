"""The audit of a user's module: what solvers and rules take for granted, tried by running it."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from dynlearn._calls import Calls
from dynlearn._functional import call_with
from dynlearn.compiler.tracing.graph import autograd_nodes, perturbed
from dynlearn.errors import DynlearnError, InputError, first_line
from dynlearn.systems import System
from dynlearn.systems.state import Layout
from dynlearn.systems.system import living

Tensors = Mapping[str, Tensor]
Field = Callable[[Tensors, Tensor], Tensor]


class Audit(NamedTuple):
    """Faults that spoil only some uses, each as a message that names the remedy, or None.

    `random`: equal calls differ. `stacking`: runs cannot be stacked along the batch.
    """

    random: str | None = None
    stacking: str | None = None


class Derivatives(NamedTuple):
    """Why there is no dF/dw, no dF/dx, no rule for a push on the velocities, or no exact one."""

    tunables: str | None = None
    state: str | None = None
    mechanics: str | None = None
    surrogate: str | None = None


def first_call(system: System, tensors: Tensors, t: Tensor, start: Tensor) -> Tensor:
    """A state without special values at which the field can be called, or else `start`."""
    field, name = functools.partial(_field, system, t), type(system).__name__
    try:
        arguments = list(inspect.signature(system.forward).bind(t, start).arguments)
    except TypeError as error:
        raise InputError(f"{name}.forward must take (t, x), the time and the state.") from error
    if arguments[1:] == ["t"]:
        raise InputError(f"{name}.forward takes t second; write forward(self, t, x).")
    # With autograd on, whatever the field caches now shows which parameters it was made from.
    followed = {name: tensors[name].detach().requires_grad_() for name in system.tunables()}
    for x in (perturbed(start), start.clone()):
        try:
            with contextlib.suppress(Exception), torch.enable_grad():
                call_with(system, {**tensors, **followed}, system, t.clone(), x.clone())
            call_with(system, tensors, Calls, system, (t.clone(), x.clone()))
            return x
        except Exception as error:
            failure = error
    advice = f"x has the shape (batch, coordinates) = {tuple(start.shape)}"
    if isinstance(failure, IndexError | ValueError) and _fails(field, tensors, start[0]) is None:
        advice += ", so write x[:, k] for x[k], and stack along dim=-1"
    elif isinstance(failure, DynlearnError) or not hasattr(failure, "in_torch"):
        raise failure
    raise InputError(f"{name}.forward fails ({first_line(failure)}); {advice}.") from failure


def audit_runs(system: System, tensors: Tensors, t: Tensor, x: Tensor) -> Audit:
    """Refuses what no run can use."""
    name, given = f"{type(system).__name__}.forward", (t.clone(), x.clone())
    rate = call_with(system, tensors, system, *given)
    if not isinstance(rate, Tensor) or rate.shape != x.shape:
        raise InputError(
            f"{name} must return dx/dt in the shape of x, (batch, {x.shape[-1]}); "
            f"it gave {tuple(getattr(rate, 'shape', ()))}."
        )
    if rate.is_complex() or any(w.is_complex() for w in system.tunables().values()):
        raise InputError(
            f"{name} is complex, and states and parameters are real; split each into two, as in "
            'variables = dynlearn.Variables("re", "im").'
        )
    if given[0]._version or given[1]._version:
        raise InputError(
            f"{name} writes into {'t' if given[0]._version else 'x'}, which the solver still "
            "needs; compute a new tensor, as in x = x % period, or begin with x = x.clone()."
        )
    require_own(system, _foreign(system, tensors, t, x), name)
    field = functools.partial(_field, system, t)
    tensors, other = _generic(system, tensors, field, x), perturbed(x.flip(-1), 1)
    other = x if _fails(field, tensors, other) else other
    first, second, _, third = (field(tensors, each).clone() for each in (x, x, other, x))
    if _differ(first, second, 8) or _differ(first, third, 8):
        return Audit(
            random=f"{name} gives different results for equal calls, as random numbers, dropout "
            "or a memory of earlier calls do; for noise use DynamicsNoise, for dropout call "
            "eval(), and make a memory part of the state"
        )
    mixes = (
        f"{name} mixes the rows of x, which are separate runs; work along the last axis, as in "
        "x[:, k], x.mean(-1, keepdim=True) or x.roll(1, -1)"
    )
    for row in {0, len(x) - 1} if len(x) > 1 else ():
        changed = torch.arange(len(x), device=x.device)[:, None] == row
        if _differ(field(tensors, x.where(~changed, other)).where(~changed, first), first):
            raise InputError(mixes + ".")
    if failure := _fails(field, tensors, stacked := torch.cat([x, other])):
        return Audit(stacking=f"{name} fails on more rows ({failure}); let it take any batch")
    apart, together = torch.cat([first, field(tensors, other)]), field(tensors, stacked)
    return Audit(
        stacking=mixes if apart.shape != together.shape or _differ(together, apart) else None
    )


def audit_derivatives(system: System, tensors: Tensors, t: Tensor, x: Tensor) -> Derivatives:
    """Compares autograd with finite differences."""
    name, field = f"{type(system).__name__}.forward", functools.partial(_field, system, t)
    if fault := _bypassed(system, _foreign(system, tensors, t, x), name):
        return Derivatives(fault, fault)
    tensors = _generic(system, tensors, field, x)
    tunables = {n: tensors[n] for n in system.tunables() if n in tensors}
    rate = field(tensors, x)
    push = perturbed(torch.ones_like(rate), 2) / rate.abs().where(rate != 0, 1.0)
    surrogates: list[str] = []

    def fault_in(label: str, values: Tensors, function: Callable[[Tensors], Tensor]) -> str | None:
        gradient = torch.func.grad(lambda v: (function(v) * push).sum())
        try:
            slopes = gradient(dict(values))
        except RuntimeError as error:
            return (
                f"{name} cannot be differentiated by torch.func ({first_line(error)}); use "
                "torch's functions in place of NumPy's, and give any autograd.Function a "
                "setup_context and generate_vmap_rule = True"
            )
        for key, value in values.items():
            along = perturbed(value.abs(), 3)
            found = float((slopes[key] * along).sum())
            wanted = _slope(lambda h: function({**values, key: value + h * along}) * push, value)  # noqa: B023
            if wanted is not None and abs(found - wanted) > 0.05 * abs(wanted):
                text = f"{name} depends on {label or key}, but autograd finds "
                remedy = "; remove any detach(), .data, .item() or NumPy on the way, and write "
                remedy += "torch.stack for torch.tensor([...])"
                if not slopes[key].any():
                    return text + "no derivative" + remedy
                text += "another derivative than finite differences do. Unless that is meant"
                surrogates.append(text + remedy.replace(";", ","))
            if not label and not slopes[key].any() and _stepwise(function, gradient, values, key):
                return (
                    f"{name} depends on {key} only in jumps, as through a comparison or rounding, "
                    "so it cannot learn; smooth the jump, as with a sigmoid, freeze it, or use the "
                    "perturbation supervisor"
                )
        return None

    return Derivatives(
        fault_in("", tunables, lambda w: field({**tensors, **w}, x)) if tunables else None,
        fault_in("x", {"x": x}, lambda given: field(tensors, given["x"])),
        _not_mechanics(system, tensors, field, x),
        next(iter(surrogates), None),
    )


def require_own(system: System, foreign: Iterable[Tensor], reader: str) -> None:
    """Refuse a copy of a system that still reads its original, as a closure over `self` does."""
    sources = [source for tensor in foreign for source in (tensor, *leaves_of(tensor))]
    read = {id(tensor) for tensor in sources if isinstance(tensor, nn.Parameter)}
    for other in living(type(system)) if read else ():
        for name, w in other.named_parameters() if other is not system else ():
            if id(w) in read and not any(w is own for own in system.parameters()):
                raise InputError(
                    f"{reader} reads {name} of the system that this one was copied from, as an "
                    "ensemble's members and imperfect systems are. Use a method in place of a "
                    "lambda over self, and make a trial from the system that it is run on."
                )


def _bypassed(system: System, foreign: list[Tensor], name: str) -> str | None:
    """A parameter that the field reaches other than as an attribute gets no derivative."""
    places = {w.untyped_storage().data_ptr(): n for n, w in system.tunables().items() if w.numel()}
    for tensor in (each for each in foreign if each.layout is torch.strided):
        for source in (tensor, *leaves_of(tensor)):
            if own := places.get(source.untyped_storage().data_ptr()):
                return (
                    f"{name} uses a tensor that was made from {own} outside it, or cached, and so "
                    f"passes no update on; compute it in each call of forward, from self.{own}"
                )
        if any(isinstance(leaf, nn.Parameter) for leaf in leaves_of(tensor)):
            return (
                f"{name} reads a parameter of shape {tuple(tensor.shape)} that is not the "
                "system's, and would not learn; assign the nn.Parameter itself to self, and hold "
                "several in nn.ParameterList or nn.ModuleList, or freeze it with requires_grad_"
                "(False)"
            )
    return None


def _not_mechanics(system: System, tensors: Tensors, field: Field, x: Tensor) -> str | None:
    layout, rate = Layout.of(system), field(tensors, x)
    for position, velocity in layout.velocities.items():
        moved = x.clone()
        layout.variable(moved, velocity).zero_()
        if _fails(field, tensors, moved) is None and _differ(
            layout.variable(field(tensors, moved) + rate, position), layout.variable(rate, position)
        ):
            return (
                f"{type(system).__name__} declares {layout.names[velocity]} as the velocity of "
                f"{layout.names[position]} (as order = 2 does), but that moves at zero velocity; "
                'for other variables declare variables = dynlearn.Variables("v", "w")'
            )
    return None


def leaves_of(tensor: Tensor) -> list[Tensor]:
    """The tensors that autograd would differentiate this one by."""
    found = [node.variable for node in autograd_nodes(tensor) if hasattr(node, "variable")]
    return [tensor] if tensor.is_leaf and tensor.requires_grad else found


def _stepwise(
    function: Callable[[Tensors], Tensor], gradient: Callable[..., Any], values: Tensors, key: str
) -> bool:
    """Whether far values of one tensor change the result, though none of them has a slope."""
    moved = [{**values, key: factor * values[key]} for factor in (-1, 1e-3, 0.3, 3, 1e3)]
    try:
        changes = any(_differ(function(each), function(values)) for each in moved)
        return changes and not any(gradient(each)[key].any() for each in moved)
    except Exception:  # it need not take such values
        return False


def _slope(function: Callable[[float], Tensor], like: Tensor) -> float | None:
    """A central difference, if it stands clear of rounding and two steps agree on it."""
    eps, slopes = torch.finfo(like.dtype).eps, []
    for h in (eps ** (1 / 3), eps ** (1 / 3) / 4):
        above, below = function(h), function(-h)
        slopes.append(float((above - below).sum()) / (2 * h))
    clear = abs(slopes[1]) > 100 * eps * float(above.abs().sum()) / h
    return slopes[0] if clear and abs(slopes[0] - slopes[1]) < 0.01 * abs(slopes[0]) else None


def _field(system: System, t: Tensor, tensors: Tensors, x: Tensor) -> Tensor:
    return call_with(system, tensors, system, t.clone(), x.clone())


def _foreign(system: System, tensors: Tensors, t: Tensor, x: Tensor) -> list[Tensor]:
    """The lasting tensors that the field reads, other than through the system's attributes."""
    copies = {name: w.detach() for name, w in tensors.items()}
    first, second = (
        call_with(system, copies, Calls, system, (t.clone(), x.clone()), copies).foreign
        for _ in range(2)
    )
    return [tensor for tensor in first if any(tensor is other for other in second)]


def _generic(system: System, tensors: Tensors, field: Field, x: Tensor) -> Tensors:
    """Tunables without special values, since a coupling of zero would hide what it couples."""
    tunables = system.tunables()
    moved = {n: perturbed(w) if n in tunables else w.detach() for n, w in tensors.items()}
    if _fails(field, moved, x) is None and field(moved, x).isfinite().all():
        return moved
    return {name: w.detach() for name, w in tensors.items()}


def _fails(field: Field, tensors: Tensors, x: Tensor) -> str | None:
    try:
        field(tensors, x)
    except Exception as error:
        return first_line(error)
    return None


def _differ(a: Tensor, b: Tensor, ulps: float = 0) -> bool:
    """By more than rounding: a few units in the last place, or what another order of sums gives."""
    eps = torch.finfo(a.dtype).eps if a.is_floating_point() else 0.0
    size = torch.maximum(a.abs(), b.abs()).nan_to_num(0, 0, 0)
    allowed = ulps * eps * size if ulps else eps**0.5 * size + 1e3 * eps * size.max()
    return bool(((a - b).abs() > allowed).any())
