"""The update of tunables that act through a trial: its start, its signals or its cost.

With the response p = (xC - xF) / eta, which for the gradient supervisor is minus the adjoint,

    dw / alpha = p(0) . dx(0)/dw + integral p . d(dx/dt)/du du/dw dt - dC/dw at a fixed run,

where u are the forces and the holds.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NoReturn

import torch
from torch import Tensor

from dynlearn._calls import same_random_state
from dynlearn._functional import call_with
from dynlearn.compiler.tracing.audit import leaves_of, require_own
from dynlearn.compiler.tracing.behaviour import Behaviour
from dynlearn.compiler.tracing.graph import is_tracing
from dynlearn.compiler.tracing.private import TRACE_LOCK, UnsupportedError, nested_autograd
from dynlearn.errors import InputError
from dynlearn.learning.drive import Drive, Port
from dynlearn.learning.trial_grid import TrialGrid
from dynlearn.signals import is_fixed, sample
from dynlearn.solvers.flow import Slots, on_grid
from dynlearn.solvers.reference import over_time
from dynlearn.systems import System
from dynlearn.systems.interface import interface_of


def learned_start(system: System, trial_grid: TrialGrid) -> Tensor:
    """The trial's start as it is now, with the system's own offset. Its history moves with it."""
    start, layout = (
        trial_grid.present_start() if trial_grid.learned_start else trial_grid.start,
        trial_grid.layout,
    )
    if (offset := getattr(interface_of(system), "start", None)) is None:
        return start
    histories = layout.variables.histories
    parts = [layout.variable(offset, histories.get(name, name)) for name in layout.names]
    return start + torch.cat(parts)


def _plain_offset(system: System, trial_grid: TrialGrid) -> Tensor | None:
    plain = not trial_grid.learned_start and not trial_grid.layout.variables.histories
    return getattr(interface_of(system), "start", None) if plain else None


def with_gains(system: System, drive: Drive) -> Drive:
    if (gain := getattr(interface_of(system), "gain", None)) is None:
        return drive

    def gained(port: Port) -> Port:
        nodes = port.coordinates % drive.layout.nodes
        return replace(port, gain=gain[nodes])

    return replace(drive, forces=[*map(gained, drive.forces)], holds=[*map(gained, drive.holds)])


class TrialParameters:
    """Finds the tunables that a trial reads, and computes their update."""

    remedy = "train with the gradient, trace, relay or probe supervisor"

    def __init__(self, system: System, trial_grid: TrialGrid, costs: Sequence[Behaviour]) -> None:
        self.system, self.trial_grid, self.costs = system, trial_grid, costs
        self._names: list[str] | None = None
        self._inputs: list[str] = []  # those that act through a signal
        self._require_current()

    def names(self) -> list[str]:
        """The tunables that the trial reads."""
        if self._names is None:
            with TRACE_LOCK, torch.inference_mode(False), torch.enable_grad():
                times = self.trial_grid.grid.times[:: max(1, self.trial_grid.grid.points // 4)]
                values = [sample(signal, times) for signal in self.trial_grid.changing]
            constants = [
                v
                for v in self.trial_grid.learning
                if all(v is not s for s in self.trial_grid.learned_start)
            ]
            signals = [w for value in (*values, *constants) for w in leaves_of(value)]
            values += [tensor for cost in self.costs for tensor in cost.foreign]
            leaves = [w for value in (*values, *self.trial_grid.learning) for w in leaves_of(value)]
            require_own(self.system, leaves, "The trial")
            read = {name for cost in self.costs for name in cost.reads}
            read |= {
                *self._among(leaves),
                *self._of_interface("start"),
                *self._of_interface("gain"),
            }
            self._inputs = [*self._among(signals), *self._of_interface("gain")]
            self._names = [name for name in self._learners() if name in read]
        return self._names

    @property
    def needs_response(self) -> bool:
        return bool(self.names() and (self._inputs or self._starting()))

    def require_no_other_learner(self) -> None:
        """Refuse a start or an input that autograd follows back to a tensor outside the system."""
        grid = self.trial_grid
        given = [each for each in grid.inputs if callable(each) and not is_fixed(each)]
        with TRACE_LOCK, torch.inference_mode(False), same_random_state():
            values = [sample(signal, grid.grid.times[[0, -1]]) for signal in given]
        values += [*grid.learned_start, *(each for each in grid.inputs if not callable(each))]
        leaves = [w for value in values if value.requires_grad for w in leaves_of(value)]
        require_own(self.system, leaves, "The trial")
        if leaves and {*map(id, leaves)} - {*map(id, self._learners().values())}:
            raise InputError(
                "The trial's start or an input needs a gradient for a tensor outside the system, "
                "such as a layer in front of it, and a run passes none back. To train that layer, "
                "put the system into a dynlearn.Layer. Otherwise detach it, or use torch.no_grad()."
            )

    def update(
        self,
        drive: Drive,
        free: Tensor | None,
        response: Tensor | None,
        mechanical: bool,
        through_inputs: Callable[[Drive], Tensor] | None = None,
    ) -> dict[str, Tensor]:
        if not (names := self.names()):
            return {}
        starting = self._starting()
        # The cost's own part needs only the free run.
        lacking = (starting or self._inputs) if response is None else []
        if starting and mechanical and response is not None:
            if is_tracing():
                raise UnsupportedError("it differentiates a whole run")
            lacking = [] if drive.layout.velocities and response[0].any() else starting
        if free is None or lacking:
            self._refuse(starting or lacking or names)
        elsewhere = self._inputs or any(names[0] in cost.reads for cost in self.costs)
        plain = names == starting and _plain_offset(self.system, self.trial_grid) is not None
        if plain and not elsewhere and not mechanical and response is not None:
            return {names[0]: drive.unheld(response[0]).sum(0) / drive.batch}
        if is_tracing():
            raise UnsupportedError("it differentiates a whole run")
        with TRACE_LOCK, torch.inference_mode(False), torch.enable_grad(), nested_autograd():
            tunables, drive = self._learners(), with_gains(self.system, drive)
            response = torch.zeros_like(free) if response is None else response.clone()
            first = (
                self._of_start(drive, free, response) if starting and mechanical else response[0]
            )
            total = (drive.unheld(first) * learned_start(self.system, self.trial_grid)).sum()
            total = total * (0 if drive._steady else 1 / drive.batch)
            by_rule = bool(self._inputs) and through_inputs is None
            if self._inputs or self.costs:
                total = total + self._potential(drive, free.clone(), response, mechanical, by_rule)
            if self._inputs and through_inputs is not None:
                total = total + through_inputs(drive)
            if not total.requires_grad:
                return {}
            wanted = [tunables[name] for name in names]
            slopes = torch.autograd.grad(total, wanted, retain_graph=True, materialize_grads=True)
        return dict(zip(names, slopes, strict=True))

    def _potential(
        self, drive: Drive, free: Tensor, response: Tensor, mechanical: bool, by_rule: bool
    ) -> Tensor:
        system, slots, varying = (
            self.system,
            Slots(drive),
            on_grid(drive, self.trial_grid.grid.times),
        )
        fixed = {name: w.detach() for name, w in system.tunables().items()}

        def at_point(pair: Tensor, now: dict[int, Tensor]) -> tuple[Tensor]:
            drive = slots.fill(now.items())
            x, p = drive.hold(pair[0]), drive.unheld(pair[1])
            if not by_rule:
                return (-drive.cost(x),)
            rate = drive.forced(call_with(system, fixed, system, drive.t, x))
            p, rate = drive.layout.paired(p, rate) if mechanical else (p, rate)
            return ((p * rate).sum() * drive.quadrature_weight / drive.batch - drive.cost(x),)

        return over_time(at_point, torch.stack([free, response], 1), varying)[0].sum()

    def require_no_start(self) -> None:
        """Refuse to learn a start, for a rule whose push acts only on later times."""
        if starting := self._starting():
            self._refuse(starting)

    def _refuse(self, names: Sequence[str]) -> NoReturn:
        where = "the start" if self._starting() else "a signal or the cost"
        raise InputError(
            f"{', '.join(names)} acts through {where}, and this supervisor has no update for it; "
            f"freeze it, or {self.remedy}."
        )

    def _of_start(self, drive: Drive, free: Tensor, response: Tensor) -> Tensor:
        """p(0) for positions and velocities, from the positions' response q to a force.

        The velocities' part is q, and the positions' is `-dq/dt - q da/dv`, for accelerations a.
        """
        layout, times = self.trial_grid.layout, self.trial_grid.grid.times
        after = int((times == 0).sum()) - 1  # past any break at t = 0
        # A response may be level over a tap, and a kick's steps are too brief to show a slope.
        moved = (response != response[after]).flatten(1).any(1).cpu() & (times > 1e-6 * times[-1])
        later = int(moved.int().argmax()) or len(times) - 1
        rate = (response[later] - response[after]) / float(times[later])

        def paired(x: Tensor) -> Tensor:
            q, accelerations = layout.paired(response[after], self.system(x.new_zeros(()), x))
            return (q * accelerations).sum()

        drag, first = torch.func.grad(paired)(free[0].clone()).detach(), response[0].clone()
        at_once = torch.zeros_like(first)
        if after and drive.impulsive:  # a sample at t = 0 reads the start itself
            now = Slots(drive).fill((k, v[0]) for k, v in on_grid(drive, times[:1]).items())
            at_once = now.add(at_once, now.outputs, -now.error(free[0])).detach()
        for x, v in layout.velocities.items():
            layout.variable(first, v).copy_(layout.variable(response[after], x))
            falls = -layout.variable(rate, x) - layout.variable(drag, v)
            layout.variable(first, x).copy_(falls + layout.variable(at_once, x))
        return first

    def _starting(self) -> list[str]:
        if self.trial_grid.drive._steady:  # which has forgotten its start
            return []
        given = self._among([w for x in self.trial_grid.learned_start for w in leaves_of(x)])
        return given + self._of_interface("start")

    def _of_interface(self, name: str) -> list[str]:
        value = getattr(interface_of(self.system), name, None)
        return [] if value is None else self._among(leaves_of(value))

    def _among(self, leaves: Sequence[Tensor]) -> list[str]:
        found = {id(leaf) for leaf in leaves}
        return [name for name, w in self._learners().items() if id(w) in found] if found else []

    def _learners(self) -> dict[str, Tensor]:
        return self.system.tunables() | self.trial_grid.outer

    def _require_current(self) -> None:
        """A constant that was computed from a tunable does not follow it, as a view of it does."""
        for k, value in enumerate(self.trial_grid.learning):
            for name in self._among(leaves_of(value)):
                w = self.system.tunables()[name]
                first = self.trial_grid.first_values.setdefault((k, name), w.detach().clone())
                shares = w.untyped_storage().data_ptr() == value.untyped_storage().data_ptr()
                if not shares and not first.equal(w):
                    raise InputError(
                        f"The trial's start or a constant signal was computed from {name}, which "
                        "has changed since; make the trial anew for each update, or give it the "
                        "parameter itself."
                    )
