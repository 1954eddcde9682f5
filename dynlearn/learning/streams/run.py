"""A run that is never reset."""

import contextlib
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from dynlearn.errors import REMEDY, DivergenceError, EndOfStreamError, InputError, require_positive
from dynlearn.learning.arguments import one_eta, solver_or_default
from dynlearn.learning.members import each_member, for_member
from dynlearn.learning.refinement import refined, stated
from dynlearn.learning.streams.events import Cut
from dynlearn.learning.streams.member import MemberRun
from dynlearn.learning.streams.speed import TOO_FAST
from dynlearn.learning.streams.stream import Stream
from dynlearn.learning.streams.stretch import Stretch
from dynlearn.learning.supervisor import Supervisor
from dynlearn.solvers import Solver
from dynlearn.systems import Ensemble, System
from dynlearn.systems.ensemble import members_of, unstack
from dynlearn.systems.interface import interface_of


class LearningSpeedWarning(UserWarning):
    """A warning that a continuous run's parameters move faster than the system can answer."""


class ContinuousRun:
    """Plays a stream on a system, one stretch at a time. Step the optimizer between stretches.

    The state and all that the supervisor remembers carry on from each stretch to the next.

    Args:
        system: A system, or an ensemble, whose members run one after another.
        stream: One stream, or one for each member.
        supervisor: One that needs no reset: the forward supervisor, the trace or the relay.
        solver: Its step `dt` is kept exactly, and each stretch is a whole number of steps.
        freeze_at: When the frozen twin is made: a copy that learns nothing more, and meets the same
            signals, noise and events. With None there is no twin.
        keep_runs: Return each stretch's trajectories.
    """

    def __init__(
        self,
        system: System | Ensemble,
        stream: Stream | Sequence[Stream],
        supervisor: Supervisor,
        solver: Solver | None = None,
        freeze_at: float | None = 0.0,
        keep_runs: bool = True,
    ) -> None:
        module, self._count = unstack(system)
        streams = list(stream) if isinstance(stream, Sequence) else [stream] * (self._count or 1)
        if len(streams) != (self._count or 1) or not all(isinstance(s, Stream) for s in streams):
            raise InputError("Give a dynlearn.Stream, or for an ensemble a list with one a member.")
        require_positive("freeze_at", freeze_at or 0.0, or_zero=True)
        if not isinstance(supervisor, Supervisor):
            raise InputError(
                f"The supervisor is {supervisor!r}; give an object such as dl.TraceSupervisor()."
            )
        supervisor.require_continuous()
        if "eta" in vars(supervisor):
            one_eta(for_member(supervisor, 0, self._count).eta)
        if "interface.start" in module.tunables() and interface_of(module):
            raise InputError("A stream starts only once, so its start cannot learn; freeze it.")
        solver = solver_or_default(solver)
        with contextlib.suppress(EndOfStreamError):
            firsts = [each.trial(100 * solver.dt) for each in streams if solver.refine]
            solver = refined(system, firsts if self._count else next(iter(firsts), []), solver)
        self.system, self.supervisor, self.solver = system, supervisor, stated(solver)
        self._members = [MemberRun(each, self.solver, freeze_at, keep_runs) for each in streams]
        self._cut, self._warned = list[str](), False
        for member, own in zip(members_of(system), streams, strict=True):
            for event in own.events:
                self._give_masks(event.names(member) if isinstance(event, Cut) else ())

    @property
    def time(self) -> float:
        """How far the run has come."""
        return max(run.timeline.time(run.progress.point) for run in self._members)

    @property
    def state(self) -> Tensor | None:
        """The state x at the present `time`, or `None` before the first stretch."""
        states: Any = [run.progress.x for run in self._members]
        if any(x is None for x in states):
            return None
        return torch.stack(states) if self._count else states[0].clone()

    @property
    def ended(self) -> bool:
        """Whether a signal has run out, so that not one more step can be made."""
        return any(run.has_ended(system) for _, run, system in self._running())

    def advance(self, duration: float) -> Stretch:
        """Run on for `duration`, and return that stretch. If it raises, the run has not moved.

        The stretch ends at the point of the grid that is nearest to the sum of all durations so
        far, or at the end of the stream.
        """
        require_positive("A stretch's duration", duration)
        if duration < self.solver.dt * (1 - 1e-9):
            raise InputError(
                f"A stretch of {duration:g} is less than one step of dt = {self.solver.dt:g}; "
                "lengthen it, or lower dt."
            )
        for run in self._members:
            run.mark()
        try:
            stretch = self._advance(duration)
            self._warn_if_too_fast(stretch)
        except BaseException:
            self.undo()
            raise
        stretch._fused = self.solver.fused
        return stretch

    def undo(self) -> None:
        """Go back to before the last stretch and its events. Undo the optimizer's step first."""
        for run, system in zip(self._members, members_of(self.system), strict=True):
            run.undo(system)

    def state_dict(self) -> dict[str, Any]:
        """The time, the state, the supervisor's memory and the twin.

        It does not have the system's parameters, so save the system beside it.
        """
        masks = {name: self._mask(name).clone() for name in self._cut}
        return {"members": [run.state_dict() for run in self._members], "masks": masks}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from a `state_dict`.

        Another kind of supervisor goes on from the saved state too, but with an empty memory.
        """
        if len(state["members"]) != len(self._members):
            raise InputError("The saved run has another number of members; match the two.")
        self._keep_cuts(state)
        systems = members_of(self.system)
        for run, system, own in zip(self._members, systems, state["members"], strict=True):
            run.load_state_dict(system, own)

    def _running(self) -> list[tuple[int, MemberRun, System]]:
        if not isinstance(system := self.system, Ensemble):
            return [(0, self._members[0], system)]
        runs = enumerate(self._members)
        return [(k, run, system[k]) for k, run in runs if k not in system.stopped_members]

    def _advance(self, duration: float) -> Stretch:
        if not isinstance(self.system, Ensemble):
            return self._members[0].advance(self.system, self.supervisor, duration)

        def one(k: int, system: System) -> Stretch:
            try:
                supervisor = for_member(self.supervisor, k, self._count)
                return self._members[k].advance(system, supervisor, duration)
            except DivergenceError:
                self._members[k].undo(system)
                raise

        if not isinstance(stretch := each_member(self.system, one), Stretch):
            reason = next(iter(stretch.failed.values()), "It was stopped")
            raise DivergenceError(f"No member is left running. {reason}; {REMEDY}.")
        return stretch

    def _give_masks(self, names: Iterable[str]) -> None:
        """To all that will be cut, so that a cut changes no tensor's place, shape or name."""
        for name in (name for name in names if name not in self._cut):
            self._cut.append(name)
            for each in {*members_of(self.system), unstack(self.system)[0]}:
                if (constraint := each.constraints.make(name)).mask is None:
                    constraint.restrict(torch.ones_like(each._tensor(name), dtype=torch.bool))

    def _keep_cuts(self, state: dict[str, Any]) -> None:
        """The edges that a saved run had cut learn no more, whatever this stream's events are."""
        self._give_masks(state["masks"])
        for name, saved in state["masks"].items():
            if saved.shape != (mask := self._mask(name)).shape:
                raise InputError(f"The saved run has another shape of {name}; keep the system.")
            mask.logical_and_(saved.to(mask))

    def _mask(self, name: str) -> Any:
        return unstack(self.system)[0].constraints.make(name).mask

    def _warn_if_too_fast(self, stretch: Stretch) -> None:
        speeds = stretch.learning_speed.view(-1).tolist()
        speed, member = max(((s, k) for k, s in enumerate(speeds) if s > TOO_FAST), default=(0, 0))
        if self._warned or not speed:
            return
        decay = self._members[member].progress.speed.decay_time
        warnings.warn(
            f"At t = {stretch.start:.4g}{f', in member {member},' * bool(self._count)} learning is "
            f"too fast for the physics: its speed is {speed:.2g}, and above {TOO_FAST:g} the "
            f"parameters move on before their effect is felt. The system takes {decay:.2g} to "
            f"answer, and a stretch {stretch.end - stretch.start:.2g}; lower the learning rate, or "
            "shorten the stretch.",
            LearningSpeedWarning,
            stacklevel=3,
        )
        self._warned = True
