"""Hardware in the loop: the local rule from runs measured on a device that stays a black box."""

from collections.abc import Callable, Sequence
from typing import Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from dynlearn.errors import DivergenceError, InputError
from dynlearn.learning.arguments import solver_or_default
from dynlearn.learning.rule import Contrast, local_rule
from dynlearn.learning.simulate import Run
from dynlearn.learning.staging import REMEDY, Stage, stage
from dynlearn.solvers import Solver
from dynlearn.solvers.problem import Values
from dynlearn.systems import Ensemble, System
from dynlearn.trial import Trial


@runtime_checkable
class Device(Protocol):
    """A physical system on the bench. Nodes are numbered, and parameters named, as in its model."""

    can_hold: bool

    def set_parameters(self, parameters: dict[str, np.ndarray]) -> None:
        """Take on the model's tunable parameters."""

    def run(
        self,
        times: np.ndarray,
        start: np.ndarray,
        forces: dict[int, np.ndarray],
        holds: dict[int, np.ndarray],
    ) -> np.ndarray:
        """Run once from `start`, and return the state measured at `times`: (times, len(start)).

        `forces` and `holds` give, by node, a force to add or a value to hold at each of `times`.
        """


def measure(device: Device, system: System, trial: Trial, solver: Solver | None = None) -> Run:
    """`simulate` for a device: its free run, with the system's parameters, on the solver's grid."""
    bench = _Bench(device, system, trial, solver_or_default(solver))
    states = bench.play()
    return Run(bench.stage.grid.times, states, bench.at_points(bench.stage.cost, states).sum())


def measured_contrast(
    device: Device, system: System, trial: Trial, solver: Solver, etas: Sequence[float], form: str
) -> Contrast:
    """A free run, a clamped run for each of `etas`, and the local rule on them."""
    bench = _Bench(device, system, trial, solver)
    laid_out, target = bench.stage, trial.target
    assert target is not None
    if form == "clamp" and (target.times or (target.window or (0, np.inf))[1] < trial.duration):
        raise InputError('A device holds a node to the end of the run; use form="nudge" here.')
    free = bench.play()
    error = bench.at_points(laid_out.error, free)
    if form == "clamp":
        outputs = bench.at_points(laid_out.outputs, free)
        runs = [bench.play(hold=outputs - eta * error) for eta in etas]
        if len(runs) == 1:
            # A held node follows its samples, not the curve between them. Against the free run
            # that slip would be divided by eta; against a hold without a push, it cancels.
            runs = [free + runs[0] - bench.play(hold=outputs)]
    else:
        if laid_out.impulsive:  # a triangular pulse of the impulse's area, one sample wide
            error = error * bench.pulses()[:, None, None]
        runs = [bench.play(force=-eta * error) for eta in etas]
    clamped = runs[0] if len(runs) == 1 else free + (runs[0] - runs[1]) / 2
    return local_rule(system, trial, free, clamped, etas[0], solver)


class _Bench:
    """Plays a trial on a device, one item of the batch at a time."""

    def __init__(self, device: Device, system: System, trial: Trial, solver: Solver) -> None:
        if isinstance(system, Ensemble):
            raise InputError("A device is one system; train an ensemble in simulation.")
        self.device = device
        self.stage: Stage = stage(system, trial, solver)[1]
        if self.stage.holds and not device.can_hold:
            raise InputError("This device cannot hold a node; drive its inputs with a Force.")
        grid = self.stage.grid
        self.times, self.copies = grid.times.unique_consecutive(return_inverse=True)
        self.varying = {name: f.at(grid.times) for name, f in self.stage.formulas.items()}
        self.varying |= self.stage.series
        tunables = system.tunables()
        device.set_parameters({n: w.numpy(force=True).copy() for n, w in tunables.items()})

    def at_points(self, method: Callable[[Tensor, Values], Tensor], states: Tensor) -> Tensor:
        def one(x: Tensor, now: dict[str, Tensor]) -> Tensor:
            return method(x, {**self.stage.constants, **now})

        return torch.vmap(one)(states, self.varying)

    def pulses(self) -> Tensor:
        """A unit area at each instant, on both of its copies: at t = 0 one has no width."""
        area = torch.zeros_like(self.times).index_add(0, self.copies, self.stage.grid.weights)
        marks = torch.zeros_like(area).index_fill(0, self.copies[self.stage.grid.jumps], 1.0)
        return (marks / area)[self.copies].to(self.stage.start)

    def play(self, force: Tensor | None = None, hold: Tensor | None = None) -> Tensor:
        laid_out, u = self.stage, {**self.stage.constants, **self.varying}
        forces = [(u[name + ".nodes"], u[name]) for name in laid_out.forces]
        holds = [(u[n + ".nodes"], u[n]) for n in laid_out.holds if not n.endswith(".rate")]
        forces += [] if force is None else [(u["outputs"], force)]
        holds += [] if hold is None else [(u["outputs"], hold)]
        runs = []
        for item, start in enumerate(laid_out.start.numpy(force=True)):
            played = self._by_node(forces, item), self._by_node(holds, item)
            states = np.array(self.device.run(self.times.numpy().copy(), start.copy(), *played))
            if states.shape != (len(self.times), len(start)):
                raise InputError(
                    f"The device returned shape {states.shape}; run() must return "
                    f"(times, nodes) = {(len(self.times), len(start))}."
                )
            if (lost := ~np.isfinite(states).all(1)).any():
                run = "free" if force is None and hold is None else "clamped"
                time = float(self.times[int(lost.argmax())])
                raise DivergenceError(
                    f"The device's {run} run diverged at t = {time:.4g}; {REMEDY}."
                )
            runs.append(torch.from_numpy(states)[self.copies])
        return torch.stack(runs, dim=1).to(laid_out.start)

    def _by_node(self, ports: list[tuple[Tensor, Tensor]], item: int) -> dict[int, np.ndarray]:
        """A device gets each time once: at a break, the mean that keeps the signal's area."""
        laid_out, weights = self.stage, self.stage.grid.weights
        total = torch.zeros_like(self.times).index_add(0, self.copies, weights)
        series: dict[int, np.ndarray] = {}
        for nodes, values in ports:
            nodes = nodes.expand(laid_out.batch, -1)[item] % laid_out.nodes
            values = values.expand(len(weights), laid_out.batch, len(nodes))[:, item].cpu()
            for node, column in zip(nodes.tolist(), values.T, strict=True):
                mean = torch.zeros_like(total).index_add(0, self.copies, weights * column) / total
                series[node] = series.get(node, 0) + mean.numpy()
        return series
