"""The optimizer that applies the contrastive update."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from dynlearn.compiler.tracing.private import is_observed
from dynlearn.errors import REMEDY, DivergenceError, InputError, require_choice
from dynlearn.learning.arguments import positive_values
from dynlearn.learning.contrast import Contrast
from dynlearn.learning.step import CompiledStep, settled, spread
from dynlearn.solvers.fused import Instruction
from dynlearn.systems import Ensemble, System
from dynlearn.systems.constraints import constraints_of, enforce_through, parametrized
from dynlearn.systems.ensemble import unstack
from dynlearn.systems.logarithms import keeps_limits, plain_name

_EAGER_STEPS = 16  # with unchanged settings, before a step is worth compiling


class ContrastiveOptimizer(Optimizer):
    """A `torch.optim.Optimizer` that takes the local rule's step, then restores the constraints.

    Args:
        system: A system or an ensemble.
        lr: The learning rate alpha; for an ensemble, one value or one for each member. A scheduler
            then sees the largest, and the others keep their ratio to it.
        optimizer: Makes the torch optimizer that takes the step, for instance `torch.optim.Adam`.
            It is called with the parameters and `lr`. Without it the step is plain SGD, as in the
            paper. For an ensemble it must treat entries separately, as SGD, Adam and RMSprop do.
        scales: A factor on the step of some parameters, by name: a number, or one for each entry.
            Adam moves every entry by about `lr`, whatever its units. With each parameter's typical
            size as its scale, `lr` is the share of that size by which it moves.

    Attributes:
        active: For each member of an ensemble, whether it still learns.
        failed: The members that failed, each with the reason.
    """

    def __init__(
        self,
        system: System | Ensemble,
        lr: float | Sequence[float],
        optimizer: Callable[..., Optimizer] | None = None,
        scales: Mapping[str, Any] | None = None,
    ) -> None:
        self.system, self.members = unstack(system)
        self.tunables = self.system.tunables()
        if not self.tunables:
            raise InputError("The system has nothing tunable; make something an nn.Parameter.")
        rates = positive_values("The learning rate", lr)
        if len(rates) not in (1, self.members):
            raise InputError("Give one learning rate, or one for each member of an ensemble.")
        # A parameter that has two names takes one step, with the sum of their updates.
        parameters: list[Tensor] = list(dict.fromkeys(self.tunables.values()))
        names = {w: name for name, w in reversed(self.tunables.items())}
        self._distinct = {names[w]: w for w in parameters}
        self._scales = _scales(self.system, self._distinct, scales or {})
        super().__init__(parameters, {"lr": max(rates)})
        self.inner = optimizer and optimizer(parameters, lr=max(rates))
        if self.inner is not None:
            self.defaults = self.inner.defaults
            self.param_groups, self.state = self.inner.param_groups, self.inner.state
        self.ratios = parameters[0].detach().new_tensor(rates) / max(rates)
        self.active = torch.ones(self.members or 1, dtype=torch.bool, device=parameters[0].device)
        self.failed: dict[int, str] = {}
        self._previous: list[tuple[Tensor, Tensor]] = []
        self._parametrized = parametrized(self.system)
        self._compiled = CompiledStep()
        self._settings: dict[str, Any] | None = None
        self._alike = 0  # steps in a row with those settings

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Clear each parameter's `.grad`, as in torch."""
        for w in self.tunables.values():
            w.grad = None if set_to_none or w.grad is None else w.grad.zero_()

    def accumulate(self, contrast: Contrast) -> None:
        """Add `-contrast.update` to each parameter's `.grad`."""
        for name, update in contrast.update.items():
            w = self.tunables.get(name)
            if w is None or w.shape != update.shape:
                raise InputError(
                    f"The optimizer has no {name} of shape {tuple(update.shape)}; make the "
                    "optimizer from the system that the supervisor ran, after any unfreezing."
                )
            w.grad = -update if w.grad is None else w.grad - update
        for member, reason in contrast.failed.items():
            self.stop(member, reason)

    def clip(self, max_norm: float | Sequence[float]) -> Tensor:
        """Scale `.grad` down to `max_norm`, each member on its own. Returns which were clipped."""
        limits = positive_values("max_norm", max_norm, finite=False)
        if len(limits) not in (1, self.members):
            raise InputError("Give one max_norm, or one for each member of an ensemble.")
        grads = [grad for w in self._distinct.values() if (grad := w.grad) is not None]
        if not grads:
            return torch.zeros_like(self.active)
        if self.members is None:  # plain numbers are several times faster here
            norm = math.hypot(*map(Tensor.item, torch._foreach_norm(grads)))
            if not norm > limits[0]:
                return torch.zeros_like(self.active)
            torch._foreach_mul_(grads, limits[0] / norm)
            return torch.ones_like(self.active)
        factor = (self.ratios.new_tensor(limits) / self._rows(grads).norm(dim=1)).clamp_(max=1)
        for grad in grads:
            grad.mul_(spread(factor, grad))
        return factor < 1

    def stop(self, member: int, reason: str | None = None) -> None:
        """Leave one member of an ensemble as it is from now on; with a reason, as a failure."""
        if reason is not None and self.active[member]:
            self.failed[member] = reason
        self.active[member] = False

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take the step, and then restore the system's constraints.

        A step that is not finite is never applied. For a single system it raises `DivergenceError`.
        In an ensemble that member stops, as `active` and `failed` then show, and the others go on.
        """
        if is_observed(self):
            return Optimizer.profile_hook_step(ContrastiveOptimizer._step)(self, closure)
        return self._step(closure)

    # Or torch would wrap every step for hooks and the profiler, which costs as much as the step.
    vars(step)["hooked"] = True

    def _step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else closure()
        constraints, active = constraints_of(self.system), self.active if self.members else None
        group, compiled = self.param_groups[0], self._compiled_step()
        self._alike += 1
        if compiled is not None and not compiled.run():
            self._previous = self._compiled.previous
            return loss
        moving, values, grads = [], [], []
        for name, w in self._distinct.items():
            if not w.requires_grad:  # frozen since, and a stale .grad would still decay it
                w.grad = None
            elif (grad := w.grad) is not None:
                moving.append(name)
                values.append(w.data)
                grads.append(grad)
        if not grads:
            return loss
        if self.inner is not None:  # before it reaches the optimizer's running means
            self._require_finite(grads)
            if self._alike == 1:
                _warn_of_eps(group.get("eps"), grads)
        previous = [value.clone() for value in values]
        with torch.no_grad():
            effective = [function() for _, function, _ in self._parametrized]
        if self.inner is None:
            torch._foreach_add_(values, grads, alpha=-self.param_groups[0]["lr"])
        else:
            self.inner.step()
        try:
            self._require_finite(values, previous)
        except DivergenceError:
            torch._foreach_copy_(values, previous)
            raise
        scales = dict(zip(self._distinct, self._scales, strict=True))
        for name, value, before in zip(moving, values, previous, strict=True):
            limits = constraint.limits if (constraint := constraints.get(name)) else ()
            value.copy_(settled(value, before, limits, scales[name], self.ratios, active))
        self._previous = list(zip(values, previous, strict=True))
        try:
            with torch.no_grad():
                for each, before in zip(self._parametrized, effective, strict=True):
                    enforce_through(*each, before)
        except InputError:
            self.undo()
            raise
        return loss

    def _compiled_step(self) -> Instruction | None:
        """The next step as compiled code, if it is an ordinary one and has come often enough."""
        group, constraints = self.param_groups[0], constraints_of(self.system)
        settings = {**group, "params": len(self.param_groups), "lr": type(group["lr"])}
        if settings != self._settings:
            self._alike *= self._settings is None
            self._settings, self._compiled = settings, CompiledStep()
        if self._alike < _EAGER_STEPS or settings["params"] != 1 or settings["lr"] is not float:
            return None
        if self.inner is not None and is_observed(self.inner):
            return None
        if self._parametrized and not all(keeps_limits(*each[1:]) for each in self._parametrized):
            return None
        active = self.active if self.members else None
        return self._compiled.bound(
            self.inner, group, self._distinct, constraints, self._scales, self.ratios, active
        )

    def _count_compiled(self, steps: int, lr: float) -> None:
        """Take note of steps that were made in compiled code, the last of them at this rate."""
        self._alike += steps
        self.param_groups[0]["lr"], self._previous = lr, self._compiled.previous

    def undo(self) -> None:
        """Take back the last step. An inner optimizer's running means are not taken back."""
        for value, before in self._previous:
            value.data.copy_(before)

    def state_dict(self) -> dict[str, Any]:
        own = {"active": self.active.clone(), "ratios": self.ratios.clone(), "alike": self._alike}
        return {**super().state_dict(), **own, "failed": dict(self.failed)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if len(state_dict["active"]) != len(self.active):
            raise InputError("The saved optimizer has another number of members; match the two.")
        own = {key: state_dict[key] for key in ("state", "param_groups")}
        if self.inner is None:
            super().load_state_dict(own)
        else:
            self.inner.load_state_dict(own)
            self.param_groups, self.state = self.inner.param_groups, self.inner.state
        self.active.copy_(state_dict["active"])
        self.ratios = state_dict["ratios"].to(self.ratios)
        self.failed = dict(state_dict["failed"])
        # The compiled step rounds differently, so a resumed run must come to it at the same step.
        self._alike, self._settings = state_dict.get("alike", 0), None

    def __getstate__(self) -> dict[str, Any]:
        # torch keeps only its own attributes. A scheduler's wrapper of `step` cannot be copied.
        return {name: value for name, value in vars(self).items() if name != "step"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        vars(self).setdefault("_scales", [None] * len(self._distinct))  # an older pickle has none

    def _require_finite(self, tensors: Sequence[Tensor], before: Sequence[Tensor] = ()) -> None:
        if math.isfinite(sum(map(Tensor.item, map(Tensor.sum, tensors)))):
            return
        rows = self._rows(tensors)  # the logarithm of an absent edge is infinite, and stays so
        finite = (rows.isfinite() | (rows == self._rows(before) if before else False)).all(1)
        if self.members is None and not finite:
            raise DivergenceError(f"The update is not finite, and was not applied; {REMEDY}.")
        for member in (~finite).nonzero().flatten().tolist():
            self.stop(member, "The update was not finite")

    def _rows(self, tensors: Iterable[Tensor]) -> Tensor:
        return torch.cat([tensor.reshape(self.members or 1, -1) for tensor in tensors], dim=1)


def _scales(
    system: System, tunables: Mapping[str, Tensor], given: Mapping[str, Any]
) -> list[Tensor | None]:
    """For each tunable, the factor on its step. A logarithm goes by its plain name."""
    found: dict[str, Tensor | None] = {plain_name(system, name): None for name in tunables}
    values = dict(zip(found, tunables.values(), strict=True))
    for name, scale in given.items():
        require_choice("tunable parameter in scales", name, values)
        w = values[name]
        try:
            found[name] = own = torch.as_tensor(scale, dtype=w.dtype).to(w.device).contiguous()
            usable = bool((own.expand(w.shape) > 0).all() and own.isfinite().all())
        except (TypeError, ValueError, RuntimeError):
            usable = False
        if not usable:
            raise InputError(
                f"The scale of {name} cannot be used; give a number above zero, or such numbers "
                f"in the shape {tuple(w.shape)}."
            )
    return list(found.values())


def _warn_of_eps(eps: Any, grads: Sequence[Tensor]) -> None:
    """Adam's and RMSprop's default eps assumes an update that is far larger."""
    if eps == 1e-8 and 0 < (largest := max(float(grad.abs().max()) for grad in grads)) < 10 * eps:
        warnings.warn(
            f"The update is at most {largest:.1g} in this system's units, and the optimizer's "
            f"eps = {eps:g} will damp it; set eps far below the update, or scale the cost.",
            stacklevel=1,
        )
