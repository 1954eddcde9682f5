"""Imperfections: how a real device differs from its model. They compose with any system."""

import copy
import zlib
from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from dynlearn._functional import call_with, copied
from dynlearn.errors import InputError, require_choice, require_positive
from dynlearn.signals import Signal
from dynlearn.streamed import Streamed
from dynlearn.systems.draws import draw_seed
from dynlearn.systems.interface import interface_of
from dynlearn.systems.logarithms import as_stored, plain_name, stored_name
from dynlearn.systems.system import System, reference_tensor


class Imperfection(nn.Module):
    """The base of the ways in which a device falls short of its model.

    A subclass overrides the hooks that it needs.
    """

    measurement_noise = 0.0
    dynamics_noise = 0.0

    def attach(self, system: System, generator: torch.Generator) -> None:
        """Draw whatever stays fixed for the device's life, and keep it in buffers."""

    def distort(self, system: System) -> dict[str, Tensor]:
        """The values that the device really has, for the parameters that it gets wrong."""
        return {}

    def distort_at(self, system: System, t: Tensor) -> dict[str, Tensor]:
        """`distort` at the time `t`. Write this one for a flaw that changes in time."""
        return self.distort(system)

    def bias(self) -> dict[str, Tensor]:
        """What the device adds to each update, by parameter."""
        return {}


class _PerEntry(Imperfection):
    """Keeps a standard normal draw for each entry of some parameters."""

    def __init__(self, size: float, parameters: Sequence[str] | None = None) -> None:
        super().__init__()
        require_positive(f"The size of {type(self).__name__}", size, or_zero=True)
        self.size = size
        self.names = (parameters,) if isinstance(parameters, str) else tuple(parameters or ())

    def attach(self, system: System, generator: torch.Generator) -> None:
        self.names = tuple(plain_name(system, name) for name in self.names or system.tunables())
        for index, name in enumerate(self.names):
            value = system._tensor(name)
            draws = torch.randn(value.shape, generator=generator, dtype=torch.float64).to(value)
            constraint = system.constraints.get(name)
            if constraint is not None and constraint.share is not None:
                # One draw for each reciprocal edge, still of unit variance.
                draws = (draws + constraint.opposite(draws)) * 0.5 / constraint.share**0.5
            self.register_buffer(f"draws{index}", draws)

    def _scaled(self) -> dict[str, Tensor]:
        draws = self.buffers()
        return {name: self.size * draw for name, draw in zip(self.names, draws, strict=True)}


class Mismatch(_PerEntry):
    """The device's parameters differ from the model's by fixed random factors.

        w_device = w (1 + size ξ)

    ξ is a standard normal draw for each entry, and stays fixed.

    Args:
        size: The SD of the relative error.
        parameters: Those that are affected, fixed ones too; by default, all the tunable ones.
    """

    def attach(self, system: System, generator: torch.Generator) -> None:
        self.names = _in_field(system, self.names)
        super().attach(system, generator)

    def distort(self, system: System) -> dict[str, Tensor]:
        return {name: _value(system, name) * (1 + off) for name, off in self._scaled().items()}


class Drift(_PerEntry):
    """The device's parameters move away from the model's as time goes on.

        w_device = w exp(size ξ s(t))

    ξ is a standard normal draw for each entry, and stays fixed. A drift is for streams. The time
    starts again with each trial, so `fit` refuses a drift on a task made of trials.

    Args:
        size: With s(t) = t, a typical relative change per unit time.
        parameters: Those that drift, fixed ones too; by default, all the tunable ones.
        course: s(t), such as a slow sine for a temperature; by default t itself.
    """

    def __init__(
        self, size: float, parameters: Sequence[str] | None = None, course: Signal | None = None
    ) -> None:
        super().__init__(size, parameters)
        if isinstance(course, Streamed):
            raise InputError("A Drift's course is read inside the field; use a formula or Sampled.")
        if course is not None:
            self.course = course

    def attach(self, system: System, generator: torch.Generator) -> None:
        self.names = _in_field(system, self.names)
        super().attach(system, generator)

    def distort_at(self, system: System, t: Tensor) -> dict[str, Tensor]:
        s = self.course(t).reshape(()).to(t) if "course" in vars(self) else t
        return {n: _value(system, n) * torch.exp(off * s) for n, off in self._scaled().items()}


class UpdateBias(_PerEntry):
    """Every update, per unit learning rate, is off by the same `size ξ`.

    ξ is a standard normal draw for each entry, and stays fixed. On a stream, that bias is added in
    each unit of time.

    Args:
        size: The SD of the bias.
        parameters: Those whose updates are biased; by default, all the tunable ones.
    """

    def attach(self, system: System, generator: torch.Generator) -> None:
        for name in self.names:
            require_choice("tunable parameter", stored_name(system, name), system.tunables())
        super().attach(system, generator)
        for name, draws in zip(self.names, self.buffers(), strict=True):
            constraint = system.constraints.get(name)
            if constraint is not None and constraint.mask is not None:
                draws.mul_(constraint.mask)

    def bias(self) -> dict[str, Tensor]:
        return self._scaled()


class Quantised(Imperfection):
    """The device rounds its parameters, while the model keeps the exact ones.

    In a list of imperfections, put it before `Mismatch`.

    Args:
        step: Values are rounded to multiples of this.
        parameters: Those that are rounded; by default, all the tunable ones.
    """

    def __init__(self, step: float, parameters: Sequence[str] | None = None) -> None:
        super().__init__()
        require_positive("The step of Quantised", step)
        self.step = step
        self.names = (parameters,) if isinstance(parameters, str) else tuple(parameters or ())

    def attach(self, system: System, generator: torch.Generator) -> None:
        self.names = _in_field(system, self.names)

    def distort(self, system: System) -> dict[str, Tensor]:
        return {n: torch.round(_value(system, n) / self.step) * self.step for n in self.names}


class MeasurementNoise(Imperfection):
    """Every reading that a supervisor takes is off by a fresh normal draw.

    Args:
        size: The SD of that draw.
    """

    def __init__(self, size: float) -> None:
        super().__init__()
        require_positive("The size of MeasurementNoise", size, or_zero=True)
        self.measurement_noise = size


class DynamicsNoise(Imperfection):
    """White noise in the dynamics.

        dx = F dt + size dW

    It acts on every variable, except a position that has a velocity, and a past value that a delay
    keeps.

    Args:
        size: The strength of the noise.
    """

    def __init__(self, size: float) -> None:
        super().__init__()
        require_positive("The size of DynamicsNoise", size, or_zero=True)
        self.dynamics_noise = size


def normals(seed: Sequence[int], scale: float, shape: tuple[int, ...]) -> np.ndarray:
    draws = np.random.default_rng(seed).standard_normal(shape)
    draws *= scale
    return draws


class Imperfections(nn.ModuleList):
    """A device's imperfections, and the stream of its noise.

    Noise is a function of the seed and of `clock`, which counts the draws, so a resumed run can
    pick the stream up anywhere.
    """

    seed: Tensor
    clock: Tensor

    def __init__(self, parts: Sequence[Imperfection], seed: int) -> None:
        super().__init__(parts)
        self.register_buffer("seed", torch.tensor(seed))
        self.register_buffer("clock", torch.tensor(0))

    def __iter__(self) -> Iterator[Imperfection]:
        return cast("Iterator[Imperfection]", super().__iter__())

    def level(self, kind: str) -> float:
        """The SD of `measurement_noise` or `dynamics_noise`, all parts together."""
        return float(sum([getattr(part, kind) ** 2 for part in self._modules.values()]) ** 0.5)

    def noise(self, kind: str, shape: tuple[int, ...], clock: int) -> np.ndarray:
        """The noise that is drawn when the clock shows this count."""
        return normals([int(self.seed), clock, zlib.crc32(kind.encode())], self.level(kind), shape)


def imperfect(system: System, parts: Sequence[Imperfection], seed: int | None = None) -> System:
    """A copy of `system` that runs as a flawed device would.

    The copy's `forward` stays the ideal model, and that is what the local rule differentiates.

    Each noisy run draws new noise, so two calls give different results. A `Learner` sets the noise
    from the number of the step, so its runs can be repeated.

    Args:
        system: The ideal system.
        parts: The flaws. They act on a parameter in the order given, so put `Quantised` before
            `Mismatch`.
        seed: Draws the fixed flaws and the noise.
    """
    if not isinstance(system, System):
        raise InputError("Imperfections go on one system; make an ensemble of the flawed copies.")
    if not isinstance(parts, Sequence) or not all(isinstance(p, Imperfection) for p in parts):
        raise InputError("Give the imperfections as a list, for instance [Mismatch(0.1)].")
    device = ideal(system)
    seed = draw_seed() if seed is None else seed
    parts = [copy.deepcopy(part) for part in parts]
    for index, part in enumerate(parts):
        # A stream of its own, lest the flaws repeat the draws that made the system.
        stream = int(np.random.SeedSequence([seed, index]).generate_state(1)[0])
        part.attach(device, torch.Generator().manual_seed(stream))
    device.imperfections = Imperfections(parts, seed).to(reference_tensor(device).device)
    return device


def ideal(system: System) -> System:
    """A copy of `system` without its imperfections."""
    model = copied(system)
    model._modules.pop("imperfections", None)
    return model


def imperfections_of(system: System) -> Imperfections | None:
    return system._modules.get("imperfections")  # type: ignore[return-value]


def is_noisy(system: System) -> bool:
    parts = imperfections_of(system) or ()
    return any(part.dynamics_noise or part.measurement_noise for part in parts)


def physical_field(system: System, t: Tensor, x: Tensor) -> Tensor:
    """dx/dt as the device has it."""
    actual: dict[str, Tensor] = {}
    for part in imperfections_of(system) or ():
        actual |= as_stored(system, call_with(system, actual, part.distort_at, system, t))
    return call_with(system, actual, system, t, x) if actual else system(t, x)


def _in_field(system: System, names: Sequence[str]) -> tuple[str, ...]:
    """The parameters to distort, which must be the ODE's own; by default all that are tunable."""
    outside = ("interface.",) if interface_of(system) else ()
    for name in names:
        system._tensor(name)
        if name.startswith(outside):
            raise InputError(f"{name} lies outside the ODE, where nothing is distorted; omit it.")
    own = names or [name for name in system.tunables() if not name.startswith(outside)]
    if outside and not own:
        raise InputError("The ODE has no tunable parameter to distort; name some fixed ones.")
    return tuple(plain_name(system, name) for name in own)


def _value(system: System, name: str) -> Tensor:
    owner, _, leaf = name.rpartition(".")
    return getattr(system.get_submodule(owner), leaf)
