"""The optimizer that applies the contrastive update."""

import contextlib
import inspect
import math
import operator
import pkgutil
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from dynlearn.compiler.tracing.private import UnsupportedError, is_observed
from dynlearn.errors import REMEDY, DivergenceError, InputError, require_choice
from dynlearn.learning.arguments import positive_values
from dynlearn.learning.contrast import Contrast
from dynlearn.learning.step import TRACED, CompiledClip, CompiledStep, Limits, clipped, limited
from dynlearn.systems import Ensemble, System
from dynlearn.systems.constraints import constraints_of, enforce_through, parametrized
from dynlearn.systems.ensemble import unstack
from dynlearn.systems.logarithms import keeps_limits, plain_name

_NEED_A_BACKWARD = ("LBFGS", "SparseAdam")
_MIX_ENTRIES = ("Adafactor", "Muon")
_FORM = operator.attrgetter("shape", "dtype", "requires_grad")


class ContrastiveOptimizer(Optimizer):
    """A `torch.optim.Optimizer` that takes the local rule's step, then restores the constraints.

    Args:
        system: A system or an ensemble.
        lr: The learning rate alpha; for an ensemble, one value or one for each member. A scheduler
            then sees the largest, and the others keep their ratio to it.
        optimizer: The torch optimizer that takes the step: a name such as "Adam", a class, its
            path, or a partial. It is called with the parameters and `lr`. Without it the step is
            plain SGD, as in the paper. For an ensemble it must treat entries apart, as most do.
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
        optimizer: str | Callable[..., Optimizer] | None = None,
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
        self.distinct = {names[w]: w for w in parameters}
        self._scales = _scales(self.system, self.distinct, scales or {})
        super().__init__(parameters, {"lr": max(rates)})
        if isinstance(optimizer, str):
            optimizer = torch_class(torch.optim, Optimizer, optimizer)
        self.inner = None if optimizer is None else _made(optimizer, parameters, max(rates))
        if self.inner is not None:
            _require_usable(self.inner, self.members)
            self.defaults = self.inner.defaults
            self.param_groups, self.state = self.inner.param_groups, self.inner.state
        self.ratios = parameters[0].detach().new_tensor(rates) / max(rates)
        self.active = torch.ones(self.members or 1, dtype=torch.bool, device=parameters[0].device)
        self.failed: dict[int, str] = {}
        self.fused = False  # whether to compile the step, as the last contrast's runs were
        self._left_out: set[str] = set()
        self.previous: list[Tensor] = []  # the `distinct` parameters before the last step
        self.taken = 0  # calls of `step` that have moved the parameters
        self._parametrized = parametrized(self.system)
        self._compiled: dict[type, tuple[Any, Any]] = {}
        self._checked_eps = False
        # An `eps` that the user gave, also within a function of their own, is left as it is.
        stated = "eps" in getattr(optimizer, "keywords", {})
        self._chooses_eps = inspect.isclass(getattr(optimizer, "func", optimizer)) and not stated

    @classmethod
    def around(
        cls,
        optimizer: Optimizer,
        system: System | Ensemble,
        lr: float | Sequence[float],
        scales: Mapping[str, Any] | None = None,
    ) -> "ContrastiveOptimizer":
        """Let an optimizer that exists take the steps, at its own rate, within the constraints."""
        made = cls(system, lr, lambda *_, **__: optimizer, scales)
        held = {w for group in optimizer.param_groups for w in group["params"]}
        made._left_out = {name for name, w in made.tunables.items() if w not in held}
        if made._left_out == made.tunables.keys():
            raise InputError("The optimizer has none of the system's parameters; give it those.")
        vars(optimizer)["_opt_called"] = True  # or a scheduler would miss a compiled step, and warn
        return made

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Clear each parameter's `.grad`, as in torch."""
        for group in self.param_groups:  # torch's own method takes as long as a small run
            for w in group["params"]:
                w.grad = None if set_to_none or w.grad is None else w.grad.zero_()

    def accumulate(self, contrast: Contrast) -> None:
        """Add `-contrast.update` to each parameter's `.grad`."""
        for w, update in self.updates_in(contrast):
            w.grad = -update if w.grad is None else w.grad - update

    def updates_in(self, contrast: Contrast) -> list[tuple[Tensor, Tensor]]:
        """Each parameter with its update. The members that failed in the contrast are stopped."""
        found = []
        for name, update in contrast.update.items():
            w = self.tunables[name] if name in self.tunables else self._adopted(name)
            if w is None or w.shape != update.shape:
                raise InputError(
                    f"The optimizer has no {name} of shape {tuple(update.shape)}; make the "
                    "optimizer from the system that the supervisor ran, after any unfreezing."
                )
            if name not in self._left_out:
                found.append((w, update))
        self.fused = contrast._fused
        for member, reason in contrast.failed.items():
            self.stop(member, reason)
        return found

    def _adopted(self, name: str) -> Tensor | None:
        """Take on a parameter that has been unfrozen since, and given to `add_param_group`."""
        w = self.system.tunables().get(name)
        if w is None or not any(w is own for group in self.param_groups for own in group["params"]):
            return None
        self.tunables[name] = self.distinct[name] = w
        self._scales.append(None)
        return w

    def clip(self, max_norm: float | Sequence[float]) -> Tensor:
        """Scale `.grad` down to `max_norm`, each member on its own. Returns which were clipped."""
        limits = positive_values("max_norm", max_norm, finite=False)
        if len(limits) not in (1, self.members):
            raise InputError("Give one max_norm, or one for each member of an ensemble.")
        grads = [grad for w in self.distinct.values() if (grad := w.grad) is not None]
        if not grads:
            return torch.zeros_like(self.active)
        if self._ordinary(grads) and (compiled := self.compiled_clip()):
            new, cut = compiled(grads, limits)
        else:
            new, cut = clipped(grads, grads[0].new_tensor(limits).expand(self.members or 1))
        if any(cut.tolist()):
            torch._foreach_copy_(grads, new)
        return cut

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
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        grads = [w.grad for w in self.distinct.values()]
        compiled = self._ordinary(grads) and self.compiled_step()
        if compiled and compiled(grads, self.param_groups[0]["lr"]):  # type: ignore[arg-type]
            self.previous, self.taken = compiled.previous, self.taken + 1
        elif any(w.grad is not None for group in self.param_groups for w in group["params"]):
            self._require_finite_update()
            with self._constrained():
                self._plain_step() if self.inner is None else self.inner.step()
        return loss

    def _plain_step(self) -> None:
        for group in self.param_groups:
            for w in (w for w in group["params"] if w.grad is not None):
                w.data.add_(w.grad, alpha=-group["lr"])

    def _require_finite_update(self) -> None:
        """Call it before a step, so that a bad update never reaches an optimizer's moments."""
        for w in self.distinct.values():
            if not w.requires_grad:  # frozen since, and a stale .grad would still decay it
                w.grad = None
        if grads := [w.grad for w in self.distinct.values() if w.grad is not None]:
            self._require_finite(grads)
            for grad in grads if self.members else ():
                grad[~self.active] = 0
            if not self._checked_eps:
                self._checked_eps = True
                self._check_eps()

    def _check_eps(self) -> None:
        """Lower torch's default `eps` where it would swallow an update that has other units."""
        eps = self.param_groups[0].get("eps")
        if not isinstance(eps, float) or eps > 1e-8 or any(self.state.values()):
            return
        if not 0 < (least := _least_update(self.distinct.values())) < 100 * eps:
            return
        if self._chooses_eps:
            lower = max(float(f"{1e-6 * least:.0e}"), torch.finfo(self.ratios.dtype).tiny)
            self.defaults["eps"] = self.param_groups[0]["eps"] = lower
        elif eps == 1e-8:
            warnings.warn(
                f"An update is at most {least:.1g} in this system's units, and your optimizer's "
                f"eps = {eps:g} will damp it; set eps far below the update, or leave it unsaid.",
                stacklevel=1,
            )

    @contextlib.contextmanager
    def _constrained(self) -> Iterator[None]:
        """Keep the result of a step only if it is finite, and bring it within the limits."""
        values = [w.data for w in self.distinct.values()]
        previous = [*map(torch.clone, values)]
        with torch.no_grad():
            effective = [function() for _, function, _ in self._parametrized]
        yield
        try:
            self._require_finite(values, previous)
            torch._foreach_copy_(values, limited(values, previous, self._limits()))
            with torch.no_grad():
                for each, before in zip(self._parametrized, effective, strict=True):
                    enforce_through(*each, before)
        except (DivergenceError, InputError):
            torch._foreach_copy_(values, previous)
            raise
        self.previous, self.taken = previous, self.taken + 1

    def compiled_step(self) -> CompiledStep | None:
        """The step as compiled code, if it is torch's own with the settings that it began with."""
        inner, group, values = self.inner, self.param_groups[0], [*self.distinct.values()]
        if not self.fused or len(self.param_groups) > 1 or type(group["lr"]) is not float:
            return None
        if not all(keeps_limits(*each[1:]) for each in self._parametrized):
            return None
        moments = [] if inner is None else [inner.state[w] for w in values]
        if inner is not None:
            begun = all(moments) or (type(inner) is torch.optim.SGD and not group["momentum"])
            if (
                not begun
                or type(inner) not in TRACED
                or is_observed(inner)
                or not self._has_default_settings()
            ):
                return None
        # `map` is several times quicker than a loop, and this comes before every step.
        marks: list[Any] = [self.ratios.data_ptr(), id(self.active), *map(id, group["params"])]
        marks += *map(_FORM, values), *map(Tensor.data_ptr, values)
        marks += [
            v.data_ptr() if type(v) is Tensor else v for each in moments for v in each.values()
        ]
        for name, own in constraints_of(self.system)._modules.items():
            marks += name, own.lower, own.upper, *map(id, own._buffers.values())  # type: ignore[union-attr]

        def make() -> CompiledStep:
            same = [*map(id, group["params"])] == [*map(id, values)]
            if not same or not all(w.requires_grad for w in values):
                raise UnsupportedError("its parameters have changed")
            return CompiledStep(inner, [w.detach() for w in values], moments, self._limits())

        return self._kept(CompiledStep, marks, make)

    def compiled_clip(self) -> CompiledClip | None:
        values = self.distinct.values()
        make = lambda: CompiledClip([w.detach() for w in values], self.members or 1)  # noqa: E731
        return self._kept(CompiledClip, [*map(_FORM, values)], make) if self.fused else None

    def _has_default_settings(self) -> bool:
        """Whether all settings but the rate are still the defaults. A scheduler may change them."""
        return {**self.defaults, "lr": 0}.items() <= {**self.param_groups[0], "lr": 0}.items()

    def _kept(self, kind: type, marks: list[Any], make: Callable[[], Any]) -> Any:
        """A compiled part, which is made again when its `marks` change. None if it cannot be."""
        if (kept := self._compiled.get(kind)) is None or kept[0] != marks:
            try:
                with torch.inference_mode(False):
                    kept = self._compiled[kind] = marks, make()
            except UnsupportedError:
                kept = self._compiled[kind] = marks, None
        return kept[1]

    def _ordinary(self, grads: Sequence[Tensor | None]) -> bool:
        """Whether each parameter has a gradient that compiled code can read."""
        return len(grads) == len(self.distinct) and all(
            g is not None and g.is_contiguous() and g.dtype == w.dtype
            for g, w in zip(grads, self.distinct.values(), strict=False)
        )

    def _limits(self) -> Limits:
        found = map(constraints_of(self.system).get, self.distinct)
        bounds = [() if each is None else each.limits for each in found]
        return Limits(bounds, self._scales, self.ratios, self.active if self.members else None)

    def undo(self) -> None:
        """Take back the last step. An inner optimizer's running means are not taken back."""
        for w, before in zip(self.distinct.values(), self.previous, strict=False):
            w.data.copy_(before)

    def state_dict(self) -> dict[str, Any]:
        own = {"active": self.active.clone(), "ratios": self.ratios.clone()}
        return {**super().state_dict(), **own, "failed": dict(self.failed)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if "active" not in state_dict:  # that of a torch optimizer
            state_dict = self.state_dict() | state_dict
        if len(state_dict["active"]) != len(self.active):
            raise InputError("The saved optimizer has another number of members; match the two.")
        own = {key: state_dict[key] for key in ("state", "param_groups")}
        if self.inner is None:
            super().load_state_dict(own)
        else:
            self.inner.load_state_dict(own)
            self.param_groups, self.state = self.inner.param_groups, self.inner.state
        self.defaults |= {key: self.param_groups[0][key] for key in self.defaults.keys() & {"eps"}}
        self.active.copy_(state_dict["active"])
        self.ratios = state_dict["ratios"].to(self.ratios)
        self.failed = dict(state_dict["failed"])

    def __getstate__(self) -> dict[str, Any]:
        # torch keeps only its own attributes. A scheduler's wrapper of `step` cannot be copied, and
        # compiled code holds addresses.
        return {name: value for name, value in vars(self).items() if name != "step"} | {
            "_compiled": {}
        }

    def _require_finite(self, tensors: Sequence[Tensor], before: Sequence[Tensor] = ()) -> None:
        if math.isfinite(sum(map(Tensor.item, map(Tensor.sum, tensors)))):
            return
        rows = self._rows(tensors)  # an entry that was infinite before the step may stay so
        finite = (rows.isfinite() | (rows == self._rows(before) if before else False)).all(1)
        if self.members is None and not finite:
            raise DivergenceError(f"The update is not finite, and was not applied; {REMEDY}.")
        for member in (~finite).nonzero().flatten().tolist():
            self.stop(member, "The update was not finite")

    def _rows(self, tensors: Iterable[Tensor]) -> Tensor:
        return torch.cat([tensor.reshape(self.members or 1, -1) for tensor in tensors], dim=1)


def torch_class(module: Any, base: type, name: str) -> Any:
    """The optimizer or the scheduler that has this name in torch's module, or this class path."""
    if "." in name:
        try:
            kind = pkgutil.resolve_name(name)
        except (ImportError, AttributeError, ValueError):
            kind = None
        if not isinstance(kind, type) or not issubclass(kind, base):
            raise InputError(
                f"There is no {base.__name__} at {name}; check the path, or install it."
            )
        return kind
    kinds = {
        key: value
        for key, value in vars(module).items()
        if inspect.isclass(value)
        and issubclass(value, base)
        and value is not base
        and key[0] != "_"
    }
    require_choice(base.__name__, name, kinds)
    return kinds[name]


def _made(optimizer: Any, parameters: list[Tensor], lr: float) -> Optimizer:
    if not callable(optimizer):
        raise InputError(
            f"The optimizer is a {type(optimizer).__name__}; give a name, a class or a partial. "
            "For one that is built already, call ContrastiveOptimizer.around."
        )
    taken = inspect.signature(optimizer).parameters.values()
    takes_lr = any(each.name == "lr" or each.kind is each.VAR_KEYWORD for each in taken)
    if not takes_lr or getattr(optimizer, "keywords", {}).get("lr", lr) != lr:
        raise InputError(
            f"The optimizer has a rate of its own beside lr = {lr:g}; let it take that one, as in "
            "lambda parameters, lr: torch.optim.Adam(parameters, lr)."
        )
    return optimizer(parameters, lr=lr)


def _require_usable(inner: Optimizer, members: int | None) -> None:
    if (name := type(inner).__name__) in _NEED_A_BACKWARD:
        raise InputError(f"{name} cannot take a local rule's update; try Adam.")
    if (members or 1) > 1 and name in _MIX_ENTRIES:
        raise InputError(f"{name} would mix an ensemble's members; try Adam.")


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


def _least_update(parameters: Iterable[Tensor]) -> float:
    """Find the smallest of the parameters' updates, of those that are more than rounding."""
    sizes = [
        (float(w.grad.abs().max()), float(w.detach().nan_to_num(0, 0, 0).abs().max()))
        for w in parameters
        if w.grad is not None and w.numel()
    ]
    most = max((update * size for update, size in sizes), default=0)  # in the cost's units
    return min(
        (update for update, size in sizes if update and update * size >= 1e-6 * most), default=0
    )
