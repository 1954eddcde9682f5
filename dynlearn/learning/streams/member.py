"""The continuous run of one system, with its frozen twin."""

import bisect
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dynlearn._functional import copied
from dynlearn.errors import EndOfStreamError, InputError
from dynlearn.learning.gridded import GriddedTrial
from dynlearn.learning.streams.events import apply_checked
from dynlearn.learning.streams.gridded import GriddedStretch
from dynlearn.learning.streams.speed import LearningSpeed
from dynlearn.learning.streams.stream import Stream
from dynlearn.learning.streams.stretch import Stretch, in_sequence
from dynlearn.learning.streams.timeline import Timeline
from dynlearn.learning.streams.twin import run_twin
from dynlearn.learning.supervisor import Supervisor
from dynlearn.signals import Sampled, is_fixed, sample
from dynlearn.solvers import Solver
from dynlearn.solvers.trees import mapped
from dynlearn.streamed import Streamed, present
from dynlearn.systems import System
from dynlearn.systems.system import reference_tensor
from dynlearn.trial import Trial

_EXAMINED = 20  # steps of the stream's beginning, on which a system is looked over
_ELEMENTS = 2**18  # of the free run that are held at once
_AHEAD = 2**16  # likewise, for which signals are sampled at once
_FEWEST_STEPS = 16
ANEW = "start a new run, which under fit takes another data.episode"


class Progress(NamedTuple):
    """All that a run carries. Nothing in it is changed in place, so an older one stays whole."""

    point: int = 0  # of the grid
    asked: float = 0.0  # the sum of the durations, of which `point` is the nearest
    x: Tensor | None = None
    rule: str = ""  # who made `carried`
    carried: dict[str, Any] | None = None
    twin: System | None = None
    twin_x: Tensor | None = None  # None once the twin has diverged
    speed: LearningSpeed = LearningSpeed()
    samples: tuple[Tensor, ...] = ()  # the last ones of the streamed signals


class MemberRun:
    """It is handed the system at each call, since an ensemble's members are views that may move."""

    def __init__(
        self, stream: Stream, solver: Solver, freeze_at: float | None, keep_runs: bool
    ) -> None:
        self.stream, self.solver, self.keep_runs = stream, solver, keep_runs
        self.timeline = timeline = Timeline(solver)
        self.progress = self._before = Progress()
        self._undamaged: dict[str, Tensor] = {}
        self._events = [timeline.nearest(event.time) for event in stream.events]
        self._freeze = None if freeze_at is None else timeline.nearest(freeze_at)
        self._breaks = sorted({*self._events, self._freeze or 0})
        self._trials = [stream.trial(timeline.time(_EXAMINED))]  # after so many events
        for event in stream.events:
            trial = self._trials[-1]
            target = event.retarget(trial.target)  # type: ignore[arg-type]
            self._trials.append(trial if target is trial.target else trial.replace(target=target))
        if len({*self._trials}) > 1 and len({trial.batch for trial in self._trials}) > 1:
            raise InputError("A new target changes the stream's batch; keep the number of items.")
        signals = [s for trial in self._trials for port in trial.ports for s in port.signals()]
        self._resumed = False  # and not yet known to have the same stream
        self.endless = all(is_fixed(s) or not callable(s) for s in signals)

    def has_ended(self, system: System) -> bool:
        if self.endless:
            return False
        self._require_same_stream(system)
        point = self.progress.point
        whole = GriddedTrial(system, self._trial(point), self.solver)
        with present(self.span[0]):
            return self._reach(whole, point, point + 1) == point

    @property
    def span(self) -> tuple[float, float]:
        """The start and the end of the last stretch."""
        return self.timeline.time(self._before.point), self.timeline.time(self.progress.point)

    def advance(self, system: System, supervisor: Supervisor, duration: float) -> Stretch:
        self._require_same_stream(system)
        now, timeline, parts = self.progress, self.timeline, list[Stretch]()
        now = now._replace(asked=now.asked + duration, speed=now.speed.after_step(system))
        last, began = max(now.point + 1, timeline.nearest(now.asked)), timeline.time(now.point)
        while now.point < last:
            now = self._after_events(system, now)
            trial = self._trial(now.point)
            whole = GriddedTrial(system, trial, self.solver, supervisor.needs)
            if now.x is not None and now.x.shape != whole.start.shape:
                raise InputError(
                    f"The saved run's state has shape {tuple(now.x.shape)}, and the stream's "
                    f"{tuple(whole.start.shape)}; keep the system and the batch."
                )
            with torch.no_grad():  # the twin learns nothing
                twin = None if now.twin is None else GriddedTrial(now.twin, trial, self.solver)
            most = now.point + max(_FEWEST_STEPS, _ELEMENTS // whole.start.numel())
            end = min(last, most, *self._breaks[bisect.bisect(self._breaks, now.point) :][:1])
            with present(began):
                if (end := self._reach(whole, now.point, end)) == now.point:
                    now = now._replace(asked=timeline.time(end))
                    break
                self._require_measured(trial, end)
                part, now, gridded = self._part(whole, twin, supervisor, now, end)
            parts = [*parts, part] if self.keep_runs else [in_sequence([*parts, part])]
        if not parts:
            raise EndOfStreamError(f"The stream ends at t = {began:g}, and the run has reached it.")
        stretch = in_sequence(parts)
        assert now.x is not None
        found = stretch.update, float(stretch.cost), stretch.end - stretch.start
        speed = now.speed.after_stretch(gridded, now.x, *found)
        with present(began):
            self.progress = now._replace(speed=speed, samples=self._samples(now.point))
        return stretch

    def mark(self) -> None:
        """Make the present the point that `undo` returns to."""
        self._before, self._undamaged = self.progress, {}

    def undo(self, system: System) -> None:
        self.progress = self._before
        if self._undamaged:
            system.load_state_dict(self._undamaged)

    def state_dict(self) -> dict[str, Any]:
        now = self.progress
        twin = now.twin and now.twin.state_dict()
        own: dict[str, Any] = {"time": self.timeline.time(now.point), "twin": twin and dict(twin)}
        own["past"] = self._past(now.point)
        return _cloned({**now._asdict(), **own, "speed": now.speed._asdict()})

    def load_state_dict(self, system: System, state: dict[str, Any]) -> None:
        if self.timeline.time(state["point"]) != state["time"]:
            raise InputError(
                "The saved run has another grid, and a run cannot change its step on the way; "
                "keep the solver's dt, first_dt and growth."
            )
        if state["past"] != self._past(state["point"]):
            raise InputError(
                f"The saved run has reached t = {state['time']:g}, and its events and freeze_at "
                f"before that cannot be changed; keep them, or {ANEW}."
            )
        like, twin = reference_tensor(system), None
        state = _cloned(state, like.device)
        if state["twin"] is not None:
            own = (twin := copied(system)).state_dict()
            twin.load_state_dict({name: state["twin"].get(name, w) for name, w in own.items()})
        x, twin_x = (None if state[k] is None else state[k].to(like) for k in ("x", "twin_x"))
        speed = LearningSpeed(**state["speed"])
        if speed.waiting is not None and speed.waiting[0].dtype != like.dtype:
            speed = speed._replace(waiting=None)
        made: dict[str, Any] = {"x": x, "twin": twin, "twin_x": twin_x, "speed": speed}
        self.progress = Progress(**{name: state[name] for name in Progress._fields} | made)
        self._resumed = self.progress.point > 0
        self.mark()

    def _trial(self, point: int) -> Trial:
        return self._trials[bisect.bisect(self._events, point)]

    def _past(self, point: int) -> list[tuple[str, int]]:
        """What has happened before a point."""
        names = "freeze_at", *(type(event).__name__ for event in self.stream.events)
        known = zip(names, (self._freeze, *self._events), strict=True)
        return [(name, when) for name, when in known if when is not None and when < point]

    def _samples(self, point: int) -> tuple[Tensor, ...]:
        return tuple(
            sample(signal, torch.from_numpy(self.timeline.times(point - 1, point)))
            for signal in self._trial(point - 1).signals
            if isinstance(signal, Streamed)
        )

    def _require_same_stream(self, system: System) -> None:
        """A resumed run skips to its time, which in other data would skip what it never saw."""
        if not self._resumed:
            return
        now, time = self.progress, self.timeline.time(self.progress.point)
        whole = GriddedTrial(system, self._trial(now.point - 1), self.solver)
        with present(time):
            reaches = self._reach(whole, now.point - 1, now.point) == now.point
            pairs = zip(self._samples(now.point) if reaches else (), now.samples, strict=False)
        if not reaches or not all(a.shape == b.shape and a.allclose(b.cpu()) for a, b in pairs):
            fault = "has other values there" if reaches else "ends before that"
            raise InputError(
                f"The saved run has reached t = {time:g}, and this stream {fault}; give the data "
                f"that it ran on, or {ANEW}."
            )
        self._resumed = False

    def _after_events(self, system: System, now: Progress) -> Progress:
        """The twin is made first, so that it suffers an event of the same time as the system."""
        if now.twin is None and self._freeze is not None and now.point >= self._freeze:
            start = (
                GriddedTrial(system, self._trial(0), self.solver).start if now.x is None else now.x
            )
            now = now._replace(twin=copied(system), twin_x=start)
        due = bisect.bisect_left(self._events, now.point), bisect.bisect(self._events, now.point)
        for k in range(*due):
            self._undamaged = self._undamaged or _cloned(dict(system.state_dict()))
            now = now._replace(twin=now.twin and copied(now.twin))
            for each in (system, now.twin) if now.twin else (system,):
                random = np.random.default_rng([self.stream.seed, k])
                apply_checked(self.stream.events[k], each, random, warn=each is system)
        return now

    def _reach(self, whole: GriddedTrial, first: int, last: int) -> int:
        """The last point up to `last` at which every signal is still known."""
        functions = [f for f in whole._trial_grid.functions.values() if not f.fixed]
        while functions and last > first:
            time = self.timeline.time(last)
            try:
                with torch.no_grad():
                    for function in functions:
                        function.at(torch.tensor([time], dtype=torch.float64))
                break
            except EndOfStreamError as error:
                last = max(first, min(last - 1, self.timeline.before(time - error.excess)))
        return last

    def _require_measured(self, trial: Trial, point: int) -> None:
        """Refuse to score the run, and to learn, on a series' last value after it has ended."""
        signal = trial.target and trial.target.signal
        if isinstance(signal, Sampled):
            end = float(signal._times[-1])
            if point > self.timeline.nearest(end):
                raise InputError(
                    f"The target's samples end at t = {end:g}, and the run goes on; give them as "
                    "Streamed([(times, values)]), which ends the run there, or add a later sample."
                )

    def _part(
        self,
        whole: GriddedTrial,
        twin: GriddedTrial | None,
        supervisor: Supervisor,
        now: Progress,
        last: int,
    ) -> tuple[Stretch, Progress, GriddedStretch]:
        """From now to the point `last`, with no event on the way."""
        ahead = _AHEAD // whole.start.numel()
        span = self.timeline, now.point, self.timeline.grid(now.point, last, ahead)
        gridded = GriddedStretch(whole, *span, now.x)
        rule = f"{type(supervisor).__qualname__} in {gridded.start.dtype}"
        contrast, carried = supervisor.continued(gridded, now.carried if now.rule == rule else None)
        shape = len(gridded.times), *gridded.start.shape
        if contrast.free is None or contrast.free.shape != shape:
            raise InputError(
                f"The contrast of {type(supervisor).__name__}.continued must have the free run, "
                f"with the shape (times, batch, coordinates) = {shape}; record it in the flow."
            )
        states = gridded.true_states(contrast.free)
        outputs = gridded.outputs(states)
        error = gridded.squared_error(outputs)
        frozen, twin_x = math.nan if self._freeze is None else error, None
        if twin is not None and now.twin_x is None:
            frozen = math.inf
        elif twin is not None:
            frozen, twin_x = run_twin(GriddedStretch(twin, *span, now.twin_x), gridded)
        squares = error, frozen, *gridded.squared_target(outputs)
        runs = (gridded.times, states, contrast.clamped) if self.keep_runs else (None, None, None)
        stretch = Stretch(
            contrast.update,
            contrast.cost,
            *runs,
            start=self.timeline.time(now.point),
            end=self.timeline.time(last),
            squares=torch.from_numpy(np.array(squares)),
            learning_speed=torch.from_numpy(np.array(now.speed.value)),
        )
        x = states[-1].clone()
        now = now._replace(point=last, x=x, rule=rule, carried=carried, twin_x=twin_x)
        return stretch, now, gridded


def _cloned(tree: Any, device: torch.device | None = None) -> Any:
    return mapped(lambda v: v.to(device, copy=True) if isinstance(v, Tensor) else v, tree)
