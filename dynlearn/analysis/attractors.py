"""A census of attractors: where many starts end up, and in what kind of motion."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize_scalar
from scipy.signal import fftconvolve, find_peaks, get_window
from scipy.spatial import KDTree
from torch import Tensor

from dynlearn.errors import DivergenceError, InputError, require_positive
from dynlearn.learning.drive import FreeFlow
from dynlearn.learning.gridded import GriddedTrial
from dynlearn.signals import SignalLike, sample
from dynlearn.solvers import Solver
from dynlearn.systems import System
from dynlearn.systems.state import Layout
from dynlearn.systems.system import reference_tensor
from dynlearn.trial import Force, Hold, Kick, Trial

__all__ = ["Attractor", "Census", "attractor_census"]

KINDS = ("fixed point", "periodic", "quasiperiodic", "other")
_STRETCH = 256  # steps between two looks at who has settled
_WATCHED = 2**14  # steps, at most, on which motion is judged
_ELEMENTS = 2**22  # of trajectory in one batch
_EXAMPLE = 1000  # points, at most
_SKETCH = 8  # dimensions; a generic projection onto so many keeps cycles and tori unfolded
_ESCAPE = 1e12
_RECURS = 0.01  # of an orbit's size


@dataclass(frozen=True)
class Attractor:
    """One attractor that a census found.

    The starts that diverged make one entry of the kind `"other"`, with no times and a `mean` of
    NaN.

    Attributes:
        kind: `"fixed point"`, `"periodic"`, `"quasiperiodic"` or `"other"`.
        share: The share of the starts that reached it.
        times: The times of an example: the end of one run that reached it.
        states: That example's states, of shape (times, coordinates).
        mean: The mean state on it.
        period: Its period if it is periodic, and otherwise `None`.
        diverged: Whether this is the entry for the starts that diverged.
    """

    kind: str
    share: float
    times: Tensor
    states: Tensor
    mean: Tensor
    period: float | None = None
    diverged: bool = False


@dataclass(frozen=True)
class Census:
    """Where many starts ended up.

    Attributes:
        attractors: The `Attractor`s, with the largest basin first.
        labels: For each start, the index of its attractor.
        finals: For each start, its last state.
    """

    attractors: list[Attractor]
    labels: Tensor
    finals: Tensor

    def shares(self) -> dict[str, float]:
        """The share of the starts that ended in each kind of motion."""
        return {k: math.fsum(a.share for a in self.attractors if a.kind == k) for k in KINDS}


def attractor_census(
    system: System,
    starts: Tensor,
    duration: float,
    solver: Solver | None = None,
    inputs: Sequence[Force | Hold] = (),
    *,
    phases: bool = False,
    relative: bool = False,
    tolerance: float = 1e-3,
) -> Census:
    """Run a system from many starts, and group the runs by where they end.

    A run that has not come to rest is judged on its second half (at most 16,384 steps). There are
    four kinds of end:

    - `"fixed point"`: it moves by less than `tolerance`, and ever more slowly.
    - `"periodic"`: it repeats to 1% of its size, after one period and after as many as fit.
    - `"quasiperiodic"`: both halves show the same spectral lines, these are not the harmonics of
      one frequency, and a nearby run does not part from it exponentially.
    - `"other"`: chaos, a long transient, noise, or a run that passed 1e12.

    A finite run proves none of these. A cycle must fit three times into what is judged, and a torus
    needs tens of its slowest beat. Otherwise they are `"other"`, so lengthen the run if that share
    is large.

    A torus very near a resonance passes for a cycle, and a start exactly on an unstable orbit for
    an attractor. Tori and `"other"` runs are grouped where they overlap, which may join close ones
    or split one that is poorly covered. A continuum of orbits counts as many.

    Args:
        system: One system.
        starts: The starting states, one in each row.
        duration: How long each start runs, unless it comes to rest sooner.
        solver: How the run is integrated; by default `Solver()`.
        inputs: Forces and holds, which all starts share.
        phases: The nodes' states are angles: 2 pi apart is the same, and means are circular.
        relative: Measure every node from the first. In a system that a common shift leaves
            unchanged, such as Kuramoto's, a locked state is then one fixed point.
        tolerance: In the state's units. Fixed points within ten times this are one.
    """
    require_positive("The duration", duration)
    require_positive("The tolerance", tolerance)
    if not isinstance(system, System):
        raise InputError("A census takes one System; of an ensemble, pass a member.")
    x = torch.as_tensor(starts).detach().to(reference_tensor(system), copy=True)
    width = Layout.of(system).width
    if x.ndim != 2 or not len(x) or x.shape[1] != width or not x.isfinite().all():
        raise InputError(f"The starts have shape {tuple(x.shape)}; give finite (count, {width}).")
    solver = solver or Solver()
    steps = max(math.ceil(duration / solver.dt), 64)
    watched = min(steps // 2, _WATCHED)
    dt = duration / steps
    solver = replace(solver, dt=dt, first_dt=solver.first_dt and min(solver.first_dt, dt))
    runner = _Runner(system, solver, Trial(duration, inputs), _ELEMENTS // (watched * width))
    register = _Register(system.nodes, width, phases, relative, tolerance, len(x))

    moving = list(range(len(x)))
    for first in range(0, steps - watched, _STRETCH):
        count = min(_STRETCH, steps - watched - first)
        # So slow that it would not cover a hundredth of the tolerance in the whole duration.
        still = 0.01 * tolerance * count / steps
        for rows in runner.batches(moving):
            times, states = runner.run(x[rows], first, count)
            x[rows] = states[-1]
            going = (_reach(register.embedded(states)) > still).tolist()
            for row, run, goes in zip(rows, states.unbind(1), going, strict=True):
                if not goes:
                    register.add_resting(row, times, run)
        moving = [row for row in moving if register.labels[row] < 0]

    for rows in runner.batches(moving):
        times, states = runner.run(x[rows], steps - watched, watched)
        x[rows] = states[-1]
        tori = []
        for row, run in zip(rows, states.unbind(1), strict=True):
            if run[-1].isnan().any() or _comes_to_rest(register.embedded(run), tolerance):
                register.add_resting(row, times, run)
            elif period := _period(path := register.sketch(run)):
                register.add_moving(row, "periodic", times, run, period)
            elif _has_lines_of_a_torus(path):
                tori.append((row, run))
            else:
                register.add_moving(row, "other", times, run)
        if tori:
            origins = torch.stack([run[0] for _, run in tori])
            calm = runner.insensitive(origins, steps - watched, watched)
            for (row, run), steady in zip(tori, calm, strict=True):
                register.add_moving(row, "quasiperiodic" if steady else "other", times, run)
    return register.census(x)


@dataclass
class _Stretch(FreeFlow):
    """A free run that begins at `origin`, and in which no row's overflow stops the others."""

    origin: float

    def field(self, system: System, y: Tensor) -> Tensor:
        drive = replace(self.drive, t=self.drive.t + self.origin)
        dx = drive.rate(system, drive.hold(y))
        return torch.where(dx.abs() < _ESCAPE**2, dx, _ESCAPE**2)


class _Runner:
    def __init__(self, system: System, solver: Solver, trial: Trial, fit: int) -> None:
        if trial.batch > 1:
            raise InputError("A census's inputs are shared by all starts; give them no batch.")
        if any(isinstance(port, Kick) for port in trial.inputs):
            raise InputError("A Kick is over at once, so it shapes no attractor; leave it out.")
        self.system, self.solver, self.inputs = system, solver, trial.inputs
        # The fused solver compiles anew for each size of batch, so it gets one small size.
        self.size = max(1, min(fit, 8) if solver.fused else fit)

    def batches(self, rows: list[int]) -> list[list[int]]:
        return [rows[k : k + self.size] for k in range(0, len(rows), self.size)]

    def run(self, x: Tensor, first: int, count: int) -> tuple[Tensor, Tensor]:
        """Run `count` steps from step `first`, for times and states. Rows that diverge are NaN."""
        solver = replace(self.solver, first_dt=None) if first else self.solver
        origin = first * solver.dt
        inputs = [
            type(p)(p.nodes, partial(_later, p.signal, origin), variable=p.variable)
            for p in self.inputs
        ]
        start = x[torch.arange(self.size) % len(x)] if solver.fused else x
        gridded = GriddedTrial(self.system, Trial(count * solver.dt, inputs, start=start), solver)
        flow, times = (
            _Stretch(gridded.noisy_drive(measured=False), float(origin)),
            gridded.times + origin,
        )
        try:
            solution = gridded.solve(flow, gridded.start)
        except DivergenceError:  # an adaptive method gives up on the whole batch
            if len(x) == 1:
                return times, x.new_full((len(times), *x.shape), math.nan)
            return times, torch.cat([self.run(half, first, count)[1] for half in x.chunk(2)], 1)
        assert solution.records is not None
        states = solution.records[:, : len(x)]
        states[:, (states.amax(0).maximum(-states.amin(0)) > _ESCAPE).any(1)] = math.nan
        return times, states

    def insensitive(self, x: Tensor, first: int, count: int) -> list[bool]:
        """Whether a nearby run stays near. On a torus the gap grows in proportion to time."""
        offset = torch.finfo(x.dtype).eps ** 0.5 * (1 + x.abs()) * _noise(*x.shape).abs().to(x)
        gap = (self.run(x + offset, first, count)[1] - self.run(x, first, count)[1]).norm(dim=-1)
        early, ever = gap[: count // 2].amax(0), gap.amax(0)
        return ((ever < 10 * early) & (ever < 1e5 * gap[0])).tolist()  # type: ignore[no-any-return]


class _Cloud:
    """The points that a moving run visits."""

    def __init__(self, path: np.ndarray, period: float | None) -> None:
        self.size, self.period = _size(path), period
        if period:
            last = path[-math.ceil(period) - 1 :]
            path = CubicSpline(np.arange(len(last)), last)(np.linspace(0, period, 4096))
        self.tree, self.centre = KDTree(path), path.mean(0)
        self.probes = path[np.linspace(0, len(path) - 1, 64).astype(int)]
        self.grain = 3 * _RECURS * self.size
        if not period:  # as near as one half of the run comes to the other
            early, late = np.array_split(path, 2)
            gaps = KDTree(early).query(late[:: len(late) // 64 + 1])[0]
            self.grain = np.clip(2 * np.quantile(gaps, 0.8), self.grain, 0.3 * self.size)

    def overlaps(self, other: "_Cloud") -> bool:
        if self.period and other.period and abs(self.period / other.period - 1) > _RECURS:
            return False
        if np.linalg.norm(self.centre - other.centre) > self.size:
            return False
        return self._covers(other) and other._covers(self)

    def _covers(self, other: "_Cloud") -> bool:
        gaps = self.tree.query(other.probes, distance_upper_bound=self.grain)[0]
        return bool(np.isfinite(gaps).mean() >= 0.8)


class _Register:
    """The attractors found so far, and the one that each start has reached."""

    def __init__(
        self, nodes: int, width: int, phases: bool, relative: bool, tolerance: float, count: int
    ) -> None:
        self.nodes, self.phases, self.relative, self.tolerance = nodes, phases, relative, tolerance
        self.found: list[tuple[Attractor, Tensor | _Cloud]] = []
        self.labels = [-1] * count
        self.projection = _noise(width + phases * nodes, _SKETCH)

    def embedded(self, states: Tensor) -> Tensor:
        """Return coordinates in which equal states are equal."""
        if self.relative:
            states = torch.cat([self._positions(states), states[..., self.nodes :]], -1)
        if not self.phases:
            return states
        angles = states[..., : self.nodes]
        return torch.cat([angles.cos(), angles.sin(), states[..., self.nodes :]], -1)

    def sketch(self, run: Tensor) -> np.ndarray:
        path = self.embedded(run).to("cpu", torch.float64)
        return (path if path.shape[1] <= _SKETCH else path @ self.projection).numpy()

    def add_resting(self, row: int, times: Tensor, run: Tensor) -> None:
        """Add a start that has reached a fixed point, or has diverged."""
        point, diverged = self.embedded(run[-1]).clone(), bool(run[-1].isnan().any())
        for label, (_, mark) in enumerate(self.found):
            if isinstance(mark, Tensor) and mark.allclose(point, 0, 10 * self.tolerance, True):
                self.labels[row] = label
                return
        shown = slice(0) if diverged else slice(-_STRETCH, None)
        kind, mean = "other" if diverged else "fixed point", self._mean(run[-1:])
        example = times[shown].clone(), run[shown].clone()
        self._enter(row, Attractor(kind, 0.0, *example, mean, diverged=diverged), point)

    def add_moving(
        self, row: int, kind: str, times: Tensor, run: Tensor, period: float | None = None
    ) -> None:
        """Add a start that keeps moving. Its `period` is in steps."""
        cloud = _Cloud(self.sketch(run), period)
        for label, (known, mark) in enumerate(self.found):
            if isinstance(mark, _Cloud) and known.kind == kind and mark.overlaps(cloud):
                self.labels[row] = label
                return
        span = math.ceil(3 * period) if period else 4 * _EXAMPLE
        shown = slice(-span, None, math.ceil(min(span, len(run)) / _EXAMPLE))
        whole = round(len(run) // period * period) if period else len(run)
        example = times[shown].clone(), run[shown].clone()
        period = period and period * float(times[1] - times[0])
        self._enter(row, Attractor(kind, 0.0, *example, self._mean(run[-whole:]), period), cloud)

    def census(self, finals: Tensor) -> Census:
        labels = torch.tensor(self.labels)
        counts, order = labels.bincount().sort(descending=True, stable=True)
        ranked = zip(order.tolist(), counts.tolist(), strict=True)
        attractors = [replace(self.found[k][0], share=n / len(labels)) for k, n in ranked]
        return Census(attractors, order.argsort()[labels], finals)

    def _enter(self, row: int, attractor: Attractor, mark: Tensor | _Cloud) -> None:
        self.labels[row] = len(self.found)
        self.found.append((attractor, mark))

    def _positions(self, states: Tensor) -> Tensor:
        return states[..., : self.nodes] - (states[..., :1] if self.relative else 0)

    def _mean(self, run: Tensor) -> Tensor:
        x = self._positions(run)
        mean = torch.atan2(x.sin().mean(0), x.cos().mean(0)) if self.phases else x.mean(0)
        return torch.cat([mean, run[:, self.nodes :].mean(0)])


def _comes_to_rest(path: Tensor, tolerance: float) -> bool:
    # Small motion is not enough: leaving a saddle is slow too, but speeds up.
    before, last = (float(_reach(quarter)) for quarter in path.tensor_split(4)[2:])
    return last < 0.01 * tolerance or last < min(tolerance, 0.75 * before)


def _period(path: np.ndarray) -> float | None:
    """The least lag, in steps, after which the path repeats itself."""
    count, size = len(path), _size(path)
    path = (path - path.mean(0)) / size
    lags = np.arange(count // 3 + 2)
    energy = np.concatenate([[0.0], np.cumsum((path**2).sum(1))])
    overlap = fftconvolve(path, path[::-1], axes=0).sum(1)[count - 1 + lags]
    squared = (energy[count - lags] + energy[-1] - energy[lags] - 2 * overlap) / (count - lags)
    # The true lag is within half a step of a whole one, which adds a quarter of one step's square.
    dips = find_peaks(-squared, height=-(squared[1] / 2 + _RECURS**2))[0]
    if not len(dips):
        return None
    curve = CubicSpline(np.arange(count), path)

    def best_near(lag: float, slack: float) -> tuple[float, float]:
        at = np.linspace(lag + slack, count - 1, 512)
        here = curve(at)
        best = minimize_scalar(
            lambda shift: ((here - curve(at - shift)) ** 2).sum(1).mean(),
            bounds=(lag - slack, lag + slack),
        )
        return float(best.x), math.sqrt(best.fun)

    for dip in dips[:32]:
        lag, mismatch = best_near(dip, 1.0)
        if mismatch < _RECURS:
            # A torus or a slow spiral nearly repeats too, but its mismatch adds up over many turns.
            turns = max(1, int(2 * count / 3 / lag))
            lag, mismatch = best_near(turns * lag, 1.0)
            return lag / turns if mismatch < _RECURS else None
    return None


def _has_lines_of_a_torus(path: np.ndarray) -> bool:
    half = len(path) // 2
    window = get_window("blackmanharris", half)[:, None]
    halves = (window * (p - np.average(p, 0, window[:, 0])) for p in (path[:half], path[-half:]))
    early, late = (np.linalg.norm(np.fft.rfft(p, 4 * half, 0), axis=1) for p in halves)
    # A continuous spectrum differs from one stretch to the next by about its own size.
    if np.linalg.norm(early - late) > 0.1 * np.linalg.norm(late):
        return False
    lines = find_peaks(late, height=0.003 * late.max())[0]
    if len(lines) < 2 or lines[0] < 24:  # under six turns, the window blurs one line into the next
        return False
    harmonic = np.round(lines / lines[0])
    apart = np.abs(lines - harmonic * lines[0]) > 1 + harmonic / 2  # each is rounded to the grid
    steady = np.abs(early[lines] / late[lines] - 1) < 0.05
    return bool((apart & steady).any())


def _reach(path: Tensor) -> Tensor:
    return (path.amax(0) - path.amin(0)).amax(-1)


def _size(path: np.ndarray) -> float:
    return math.sqrt(path.var(0).sum())


def _noise(*shape: int) -> Tensor:
    return torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def _later(signal: SignalLike, origin: float, t: Tensor) -> Tensor:
    return sample(signal, t + origin)
