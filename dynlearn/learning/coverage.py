"""Which coordinates a device can read and push, and whether those are enough for a rule."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from dynlearn._calls import same_random_state
from dynlearn._functional import call_with
from dynlearn.compiler.tracing.private import TRACE_LOCK, nested_autograd
from dynlearn.errors import InputError
from dynlearn.learning.contrast import constrained
from dynlearn.learning.gridded import GriddedTrial
from dynlearn.rule import rule_potential
from dynlearn.systems.constraints import effective_name


class Coverage:
    """A device's `probes` and `actuators`, as places in the state of its model."""

    def __init__(self, device: Any, gridded: GriddedTrial) -> None:
        self._gridded, self._layout = gridded, gridded.layout
        self.probes = self._places(device, "probes")
        self.probed = self._marks(self.probes)
        self.actuated = self._marks(self._places(device, "actuators"))

    def require_probes(self, places: Tensor, who: str) -> None:
        if len(lacking := places[~self.probed[places]]):
            raise InputError(
                f"{who} {self._layout.named(lacking)}, where the device has no probe; add one, or "
                "choose other outputs."
            )

    def require_actuators(self, places: Tensor, who: str, remedy: str = "add one") -> None:
        if len(lacking := places[~self.actuated[places]]):
            raise InputError(
                f"{who} {self._layout.named(lacking)}, where the device has no actuator; {remedy}."
            )

    def require_local(self, rule: str, responds: Tensor, lacks: str = "probe") -> None:
        """Refuse a rule that takes no state from the model, if a parameter needs what it lacks.

        Args:
            rule: The rule's name.
            responds: For each coordinate, whether the rule knows the response that it pairs with
                that coordinate's rate.
            lacks: What the device lacks where it does not.
        """
        if responds.all() and self.probed.all():
            return
        gridded = self._gridded
        key = rule, *(marks.numpy(force=True).tobytes() for marks in (responds, self.probed))
        gridded.check_once(key, lambda: self._require_local(rule, responds, lacks))

    def require_responses(self, rule: str) -> None:
        """The same for a rule that pushes the outputs, and reads how each node responds."""
        drive, layout = self._gridded.drive, self._layout
        others = "add one, or use a model in the loop: the gradient, trace or relay supervisor"
        self.require_actuators(drive.outputs, f"The {rule} rule pushes the output", others)
        responds = self.probed.clone()
        for position, velocity in layout.velocities.items():
            layout.variable(responds, velocity)[:] = layout.variable(self.probed, position)
        self.require_local(rule, responds)

    def _require_local(self, rule: str, responds: Tensor, lacks: str) -> None:
        start, random = self._gridded.start, np.random.default_rng(0)
        free = self._gridded.drive.unheld(torch.ones_like(start)) > 0
        shifts = (start.new_tensor(random.uniform(0.1, 0.2, start.shape)) for _ in range(3))
        scale = start.abs().where(start != 0, 1.0)
        x, other = (start + scale * next(shifts) for _ in range(2))
        response, unknown, unread = next(shifts) * free, free & ~responds, free & ~self.probed
        full = self._update(x, response)
        for found, marks, what in (
            (self._update(x, response * responds), unknown, lacks),
            (self._update(other.where(unread, x), response), unread, "probe"),
        ):
            if names := [n for n in full if not full[n].allclose(found[n], 1e-9, 0, True)]:
                places = self._as_forces(marks.any(0).nonzero().flatten(), what)
                raise InputError(
                    f"The device has no {what} on {self._layout.named(places)}, and without that "
                    f"the {rule} rule cannot learn {', '.join(map(effective_name, names))}. Use a "
                    "model in the loop (the gradient, trace or relay supervisor), or perturbation; "
                    "or freeze the entries there."
                )

    def _update(self, x: Tensor, response: Tensor) -> dict[str, Tensor]:
        """The integrand of the local rule at one state."""
        system, t = self._gridded.system, x.new_tensor(float(self._gridded.times[-1]) / 3)

        def potential(tunables: dict[str, Tensor]) -> Tensor:
            return call_with(system, tunables, rule_potential, system, t, x, response)

        with TRACE_LOCK, torch.inference_mode(False), same_random_state(), nested_autograd():
            found = torch.func.grad(potential)(
                {n: w.detach() for n, w in system.tunables().items()}
            )
        return constrained(system, found)

    def _as_forces(self, places: Tensor, what: str) -> Tensor:
        """Name a velocity by its position, where that is what lacks a probe or an actuator."""
        every = torch.arange(self._layout.width, device=places.device)
        marks = self.probed if what == "probe" else self.actuated
        position = every.clone()
        moved = self._layout.pushed(every) != every
        position[self._layout.pushed(every)[moved]] = every[moved]
        return position[places].where(~marks[position[places]], places)

    def _places(self, device: Any, name: str) -> list[int]:
        layout, given = self._layout, getattr(device, name, None)
        if given is None:
            return [*range(layout.width)]
        given = [given] if isinstance(given, int | str) else given
        listed = given.tolist() if hasattr(given, "tolist") else list(given)
        places = [
            layout.node(each) if isinstance(each, str) else each
            for each in (sorted(listed) if isinstance(given, set | frozenset) else listed)
        ]
        known = all(np.ndim(k) == 0 and np.issubdtype(type(k), np.integer) for k in places)
        if not known or len({*places} & {*range(layout.width)}) < len(places):
            raise InputError(
                f"The device's {name} are {given!r}; list nodes by name, or by numbers from 0 to "
                f"{layout.width - 1}, each once."
            )
        return [*map(int, places)]

    def _marks(self, places: list[int]) -> Tensor:
        marks = self._gridded.start.new_zeros(self._layout.width, dtype=torch.bool)
        marks[places] = True
        return marks
