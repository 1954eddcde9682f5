"""A trial laid out for a system and a solver: its grid, its tensors, and how they act on x."""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, cast

import torch
from torch import Tensor

from dynlearn._fingerprint import Immutable, fingerprint
from dynlearn._limits import require_memory
from dynlearn.errors import DivergenceError, InputError
from dynlearn.learning.arguments import AnyTrial, require_alike, timing
from dynlearn.signals import SignalLike, extent, sample
from dynlearn.solvers import Solver
from dynlearn.solvers.grid import Grid
from dynlearn.solvers.problem import Flow, Formula, Problem, Solution, Values
from dynlearn.systems import Ensemble, System
from dynlearn.systems.ensemble import unstack
from dynlearn.systems.imperfections import imperfections_of, physical_field
from dynlearn.systems.system import reference_tensor
from dynlearn.trial import Force, Hold, Trial, Trials

_EXTRAS_KEPT = 64


class Stage:
    """What every flow needs of a trial.

    Three coordinates may differ: a cost reads, and a `Hold` sets, a node's position; a force pushes
    its velocity, if the system is of second order. The methods accept any leading axes on x.
    """

    def __init__(
        self, trials: Sequence[Trial], system: System, members: int | None, grid: Grid
    ) -> None:
        first = trials[0]
        self._trials, self._like = trials, reference_tensor(system).detach().new_zeros(())
        self.members, self.grid, self.batch = members, grid, first.batch
        self.nodes, self.order = system.nodes, system.order
        self.target, self.regulariser = first.target, first.regulariser
        self.impulsive = bool(first.target and first.target.times)
        self.constants: dict[str, Tensor] = {}
        window = first.target and first.target.window
        kind = members, self._like.dtype, self._like.device
        time, self.series = _clock(grid, window, self.impulsive, *kind)
        self.formulas = {"t": time}
        self.extras: dict[Hashable, Tensor] = {}
        self.resting: tuple[int, ...] = ()
        self._calls: dict[Hashable, Any] = {}
        self.holds: list[str] = []
        self.forces: list[str] = []
        self.start = self._stack([self._start(trial) for trial in trials], axis=0).to(self._like)
        for k, port in enumerate(first.inputs):
            self._add_input(f"input{k}", [trial.inputs[k] for trial in trials], port)
        self._add_target()

    def hold(self, x: Tensor, u: Values) -> Tensor:
        """x with the held nodes at their prescribed values."""
        for name in self.holds:
            x = put(x, u[name + ".nodes"], u[name])
        return x

    def unheld(self, x: Tensor, u: Values) -> Tensor:
        """x with zero on the held nodes, which feel no supervisor."""
        for name in self.holds:
            x = put(x, u[name + ".nodes"], x.new_zeros(()))
        return x

    def velocity(self, system: System, x: Tensor, u: Values) -> Tensor:
        """dx/dt of the device, with the inputs' forces, at a state whose held nodes are set."""
        dx = physical_field(system, u["t"], x.flatten(0, -2))
        if not isinstance(dx, Tensor) or dx.shape != x.flatten(0, -2).shape:
            raise InputError(
                f"{type(system).__name__}.forward must return dx/dt in the shape of x, "
                f"(batch, {x.shape[-1]}); it gave {tuple(getattr(dx, 'shape', ()))}."
            )
        dx = dx.reshape(x.shape)
        for name in self.forces:
            dx = add(dx, u[name + ".nodes"], u[name])
        return dx + u["dynamics_noise"] if _level(system, "dynamics_noise") else dx

    def measured(self, system: System, x: Tensor, u: Values) -> Tensor:
        return x + u["measurement_noise"] if _level(system, "measurement_noise") else x

    def outputs(self, x: Tensor, u: Values) -> Tensor:
        return x.gather(-1, u["outputs"].expand(*x.shape[:-1], -1))

    def cost(self, x: Tensor, u: Values) -> Tensor:
        """One point's share of C."""
        if self.target is None:
            return x.new_zeros(())
        output = self.outputs(x, u)
        cost = self.target.cost(output, u["target"].expand_as(output))
        if self.target.weight is not None:
            if cost.shape != output.shape and (len(cost.shape) != 1 or u["weight"].shape[-1] > 1):
                raise InputError(
                    f"The cost has shape {tuple(cost.shape)}, which its weights or gaps do not "
                    "fit; return one value for each item and output, (batch, outputs)."
                )
            cost = cost.reshape(len(output), -1) * u["weight"]
        return cost.sum() * u["measure"] / self.batch

    def error(self, x: Tensor, u: Values) -> Tensor:
        """dc/dx on the outputs; zero outside the target's window."""
        assert self.target is not None
        output = self.outputs(x, u)
        error = self.target.cost.slope(output, u["target"].expand_as(output))
        if self.target.weight is not None:
            error = error * u["weight"]
        return error if self.target.window is None else error * u["gate"]

    def key(self, *flow: object) -> Hashable:
        """What a compiled kernel takes for granted of this trial, and of the `flow`."""
        target = self.target
        form = target and (fingerprint(target.cost), target.window is None, self.impulsive)
        return (
            flow,
            form,
            *self.holds,
            None,
            *self.forces,
            fingerprint(self.regulariser),
            self.batch,
        )

    def per_member(self, name: str, values: Callable[[], Tensor], key: Hashable) -> Tensor:
        """A small constant of a supervisor's, made once. An ensemble's axis is added if missing."""
        if (name, key) not in self.extras:
            if len(self.extras) > _EXTRAS_KEPT:  # a schedule may bring a new value at every update
                self.extras.clear()
            with torch.inference_mode(False):
                value = values().to(self._like)
                if len(value) not in (1, self.members):
                    raise InputError(f"Give one {name}, or one for each member of an ensemble.")
                rows = value.expand(self.members or 1, *value.shape[1:]).contiguous()
                self.extras[name, key] = rows if self.members else rows[0]
        return self.extras[name, key]

    def stacked_start(self, runs: int) -> Tensor:
        """The start, repeated along an axis before the batch."""
        if runs not in self.extras:
            with torch.inference_mode(False):
                self.extras[runs] = torch.stack([self.start] * runs, dim=-3)
        return self.extras[runs]

    def noise(self, system: System, shape: tuple[int, ...], *kinds: str) -> dict[str, Tensor]:
        """Fresh series for those `kinds` of noise that the system has."""
        series: dict[str, Tensor] = {}
        if (imperfections := imperfections_of(system)) is None:
            return series
        for kind in filter(imperfections.level, kinds):
            size = 24 * self.grid.points * (self.members or 1) * math.prod(shape)
            require_memory("A run's noise", size, "shorten the run or the batch")
            noise = imperfections.noise(kind, self.grid.points, shape)
            if kind == "dynamics_noise":
                # A force whose integral over any stretch has the variance of a Wiener process.
                scale = self.grid.weights.rsqrt().nan_to_num(posinf=0.0)
                noise *= scale.view(-1, *[1] * (noise.ndim - 1))
                noise[..., : -self.nodes] = 0
            series[kind] = noise.to(self._like)
        return series

    def solve(
        self,
        solver: Solver,
        flow: Flow,
        start: Tensor,
        constants: Values | None = None,
        series: Values | None = None,
        backward: bool = False,
    ) -> Solution:
        return solver._solve(self.problem(flow, start, constants, series, backward))

    def problem(
        self,
        flow: Flow,
        start: Tensor,
        constants: Values | None = None,
        series: Values | None = None,
        backward: bool = False,
    ) -> Problem:
        return Problem(
            flow,
            self.grid,
            start,
            {**self.constants, **constants} if constants else self.constants,
            self.formulas,
            {**self.series, **series} if series else self.series,
            self.members,
            backward,
            self.resting,
            None if series else self._calls,
        )

    def failures(self, solution: Solution, run: Callable[[Tensor], str]) -> dict[int, str]:
        """Why each diverged member did. For a single system, that is an error."""
        if max(solution.failed) < 0:
            return {}
        self._require_finite_signals()
        reasons = {
            member: f"The {run(solution.final[member] if self.members else solution.final)} run "
            f"diverged at t = {float(self.grid.times[point]):.4g}"
            for member, point in enumerate(solution.failed)
            if point >= 0
        }
        if self.members is None:
            raise DivergenceError(f"{reasons[0]}; {REMEDY}.")
        return reasons

    def _require_finite_signals(self) -> None:
        """A run that a bad signal broke is not mended by a smaller step."""
        for name, formula in self.formulas.items():
            for times in self.grid.times.split(1024):
                finite = formula.at(times).reshape(len(times), -1).isfinite().all(1)
                if not finite.all():
                    raise InputError(
                        f"The signal of the trial's {name} is not finite at t = "
                        f"{float(times[~finite.cpu()][0]):.4g}; define it for the whole run."
                    )

    def _add_input(self, name: str, ports: Sequence[Force | Hold], first: Force | Hold) -> None:
        nodes = self._nodes([port.nodes for port in ports])
        signals = [port.signal for port in ports]
        if isinstance(first, Force):
            self.forces.append(name)
            nodes = nodes + self.nodes if self.order == 2 else nodes
        else:
            self.holds.append(name)
            if self.order == 2:
                self.holds.append(name + ".rate")
                self.constants[name + ".rate.nodes"] = nodes + self.nodes
                self._add_signal(name + ".rate", [functools.partial(_rate, s) for s in signals])
        self.constants[name + ".nodes"] = nodes
        self._add_signal(name, signals)

    def _add_target(self) -> None:
        targets = [trial.target for trial in self._trials if trial.target]
        if targets:
            outputs = self.constants["outputs"] = self._nodes([each.nodes for each in targets])
            self.constants["pushed"] = outputs + self.nodes if self.order == 2 else outputs
            self._add_signal("target", [each.signal for each in targets])
            if weights := [each.weight for each in targets if each.weight is not None]:
                self._add_signal("weight", weights)

    def _add_signal(self, name: str, signals: Sequence[SignalLike]) -> None:
        def at(t: Tensor) -> Tensor:
            t = t.to("cpu", torch.float64)
            return self._stack([sample(signal, t) for signal in signals], axis=1).to(self._like)

        if not any(map(callable, signals)):
            self.constants[name] = self._stack(cast(list[Tensor], signals), axis=0).to(self._like)
        elif self.members is None:
            self.formulas[name] = Formula(at, self._like.expand(1, *extent(signals[0])))
        else:
            self.formulas[name] = Formula(at)

    def _nodes(self, nodes: Sequence[Tensor]) -> Tensor:
        index = self._stack(nodes, axis=0)
        for node in (index.numpy().min(), index.numpy().max()):
            if not 0 <= node < self.nodes:
                raise InputError(
                    f"Node {node} is out of range; the system has nodes 0 to {self.nodes - 1}."
                )
        return index.to(self._like.device, copy=True).contiguous()

    def _start(self, trial: Trial) -> Tensor:
        start, width = trial.start, self.order * self.nodes
        if self.order == 2 and start.shape[1] in (1, self.nodes):  # positions, at rest
            start = torch.nn.functional.pad(start.expand(-1, self.nodes), (0, self.nodes))
        if start.shape[1] not in (1, width):
            raise InputError(f"The start has {start.shape[1]} values; the system needs {width}.")
        return start.expand(self.batch, width).clone()

    def _stack(self, parts: Sequence[Tensor], axis: int) -> Tensor:
        if len(parts) == 1:
            return self._shared(parts[0], axis)
        return torch.stack(torch.broadcast_tensors(*parts), axis)

    def _shared(self, value: Tensor, axis: int) -> Tensor:
        if self.members is None:
            return value
        return value.unsqueeze(axis).expand(*value.shape[:axis], self.members, *value.shape[axis:])


REMEDY = "try a smaller learning rate or dt, bounds on the parameters, or clipping"


def stage(system: System | Ensemble, trial: AnyTrial, solver: Solver) -> tuple[System, Stage]:
    """The module with the tensors, and the trial laid out for it; kept on the trial for reuse."""
    module, members = unstack(system)
    if not isinstance(trial, (Trial, Trials)):
        trial = Trials(trial)
    trials = [trial] if isinstance(trial, Trial) else trial
    reference = reference_tensor(module)
    steps = solver.dt, solver.first_dt, solver.growth
    key = steps, module.nodes, module.order, members, reference.dtype, reference.device
    if "formulas" not in trial._cache:
        signals = (s for each in trials for port in each.ports for s in port.signals())
        trial._cache["formulas"] = [
            signal for signal in signals if callable(signal) and not isinstance(signal, Immutable)
        ]
    marks = [fingerprint(signal) for signal in trial._cache["formulas"]]
    seen, laid_out = trial._cache.get(key, (None, None))
    if seen != marks:
        require_alike(trials, members)
        with torch.inference_mode(False), torch.no_grad():
            first = trials[0]
            laid_out = Stage(list(trials), module, members, _grid(solver, *timing(first)))
        trial._cache[key] = marks, laid_out
    if isinstance(system, Ensemble):
        laid_out.resting = system.stopped_members
    return module, laid_out


def put(x: Tensor, nodes: Tensor, values: Tensor) -> Tensor:
    shape = (*x.shape[:-1], nodes.shape[-1])
    return x.scatter(-1, nodes.expand(shape), values.expand(shape))


def add(x: Tensor, nodes: Tensor, values: Tensor) -> Tensor:
    shape = (*x.shape[:-1], nodes.shape[-1])
    return x.scatter_add(-1, nodes.expand(shape), values.expand(shape))


def _level(system: System, kind: str) -> float:
    imperfections = imperfections_of(system)
    return 0.0 if imperfections is None else imperfections.level(kind)


def _rate(signal: SignalLike, t: Tensor) -> Tensor:
    """A held position's velocity, by a central difference."""
    return (sample(signal, t + 1e-5) - sample(signal, t - 1e-5)) / 2e-5


@functools.lru_cache(maxsize=16)
def _grid(solver: Solver, duration: float, breaks: tuple[float, ...]) -> Grid:
    return Grid.build(duration, solver.dt, breaks, solver.first_dt, solver.growth)


@functools.lru_cache(maxsize=16)
def _clock(
    grid: Grid,
    window: tuple[float, float] | None,
    impulsive: bool,
    members: int | None,
    dtype: torch.dtype,
    device: torch.device,
) -> tuple[Formula, dict[str, Tensor]]:
    """The time, and each point's weight in the rule ("dt") and in the cost ("measure")."""

    def shared(values: Tensor) -> Tensor:
        values = values.to(device, dtype)
        return values if members is None else values[:, None].expand(-1, members)

    series = {"dt": grid.weights, "measure": grid.measure(window, impulsive)}
    if window is not None:
        series["gate"] = grid.inside(*window)
    return Formula(shared), {name: shared(values).contiguous() for name, values in series.items()}
