"""A workload on its grid, and what the supervisors share: inputs, cost and rule."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import torch
from jax import Array
from workloads import Workload, next_noise

import dynlearn
from dynlearn.systems.imperfections import imperfections_of
from tuned_jax import edges, networks, reactions
from tuned_jax.costs import COSTS, Parts
from tuned_jax.model import Model, State, Tensors
from tuned_jax.signals import Port, formula, interpolation, read
from tuned_jax.stepping import Stepper, plus
from tuned_jax.variants import Variant

_MODELS: dict[type, type[Model]] = {
    dynlearn.Linear: networks.Linear,
    dynlearn.RCCircuit: networks.RCCircuit,
    dynlearn.Springs: networks.Springs,
    dynlearn.LotkaVolterra: networks.LotkaVolterra,
    dynlearn.LIF: networks.LIF,
    dynlearn.StuartLandau: networks.StuartLandau,
    dynlearn.Wrapped: networks.Neurons,
    dynlearn.Layered: networks.Layered,
    dynlearn.Kuramoto: edges.Kuramoto,
    dynlearn.SpringNetwork: edges.SpringNetwork,
    dynlearn.MichaelisMenten: reactions.MichaelisMenten,
    dynlearn.Robertson: reactions.Robertson,
    dynlearn.CascadedTanks: reactions.CascadedTanks,
}


class Problem:
    """All that is the same in every update of a workload."""

    def __init__(self, workload: Workload, variant: Variant) -> None:
        learner, self.trial, self.variant = workload.learner, workload.trial(0), variant
        self.system, self.supervisor = learner.member(0), learner.supervisor
        kind = next(model for cls, model in _MODELS.items() if isinstance(self.system, cls))
        self.model = kind(self.system, variant)
        # The rule's products are outer ones during the run, and one large one after it.
        product = "columns" if variant.rule_inside and variant.product != "dot" else "dot"
        self.rule_model = kind(self.system, dataclasses.replace(variant, product=product))
        self.algebra = self.model.algebra
        gridded = dynlearn.GriddedTrial(self.system, self.trial, learner.solver)
        self.drive = drive = gridded.drive
        self.start = gridded.start.numpy()
        times, spacing = gridded.times.numpy(), self.trial.target.spacing
        weights = [each.values.numpy() for each in (drive.quadrature_weight, drive.cost_weight)]
        # A target's samples are too many for a piece each, so each time then stands once.
        self.sampled, self.impulsive = spacing is not None, drive.impulsive and spacing is None
        if self.sampled:
            times, copies = np.unique(times, return_inverse=True)
            weights = [np.bincount(copies, each) for each in (weights[0], spacing * weights[1])]
        self.stepper = Stepper(times, learner.solver.method, variant.unroll)
        self.rule_weights, self.cost_weights = (each / drive.batch for each in weights)
        self.outputs, self.pushed = self._port(drive.outputs), self._port(drive.pushed)
        self.forces = [self._port(port.coordinates) for port in drive.forces]
        self.holds = [self._port(port.coordinates) for port in drive.holds]
        self.cost = COSTS[type(self.trial.target.cost)]
        flaws = imperfections_of(self.system)
        self.mismatch = {
            name: (value / getattr(self.system, name)).nan_to_num(1.0).detach().numpy()
            for part in flaws or ()
            for name, value in part.distort(self.system).items()
        }
        self.flaws = copy.deepcopy(flaws) if flaws and flaws.level("measurement_noise") else None
        other = workload.trial(1)
        self.new_start = other is not self.trial and not self.trial.inputs
        self.new_signals = other is not self.trial and not self.new_start
        self.draws = 0
        if variant.shares > 1:
            if not self.new_signals or drive.batch % variant.shares:
                raise NotImplementedError("Only a minibatch is shared out, and in equal parts.")
            self.start = self.start[: drive.batch // variant.shares]

    def of_trial(self, trial: dynlearn.Trial) -> dict[str, np.ndarray]:
        """What a new trial changes: its start, or its one input and its constant target."""
        if self.new_start:
            return {"start": trial.start.numpy()}
        if self.new_signals:
            samples = trial.inputs[0].signal._values
            return {"samples": samples.numpy(), "target": trial.target.signal.numpy()}
        return {}

    def drawn(self) -> dict[str, np.ndarray]:
        """An update's random numbers. They come from dynlearn's streams, at the same cost."""
        if self.flaws is not None:
            points, shape = len(self.stepper.times), (2, *self.start.shape)
            return {"noise": next_noise(self.flaws, (points, *shape))}
        if isinstance(self.supervisor, dynlearn.RelaySupervisor):
            random = np.random.default_rng([self.supervisor.seed, self.draws])
            self.draws += 1
            return {"offset": np.asarray(random.integers(self.supervisor.every), np.uint32)}
        return {}

    def scored(self, piece: range) -> bool:
        """Whether the target acts all along a piece, and not just at an instant."""
        return not self.impulsive and bool(self.cost_weights[piece].any())

    def split(self, x: Any) -> State:
        """From (..., batch, coordinates) to a state."""
        parts = jnp.split(x, np.cumsum(self.model.sizes[:-1]), -1)
        return tuple(map(self.algebra.arranged, parts))

    def _port(self, coordinates: torch.Tensor) -> Port:
        return Port(coordinates, self.model.sizes, self.algebra)


class Runs:
    """A problem with the parameters `w` and one update's `inputs`. It is made under `jit`."""

    def __init__(self, problem: Problem, w: Tensors, inputs: Tensors) -> None:
        self.problem, self.inputs, self.w = problem, inputs, w
        self.model, self.stepper, drive = problem.model, problem.stepper, problem.drive
        device = {name: value * problem.mismatch.get(name, 1.0) for name, value in w.items()}
        self.p = self.model.coefficients(self.model.fixed | device)
        self.ideal, self._pull = jax.vjp(
            lambda w: problem.rule_model.coefficients(self.model.fixed | w), w
        )
        self.start = problem.split(inputs.get("start", problem.start) + w.get("interface.start", 0))
        ports = [*drive.forces, *drive.holds]
        given = [port.signal for port in problem.trial.inputs]
        given = given if len(given) == len(ports) == 1 else [None] * len(ports)
        signals = [
            self._signal(port, own.value, signal, inputs.get("samples"))
            for port, own, signal in zip(problem.forces + problem.holds, ports, given, strict=True)
        ]
        self._forces, self._holds = signals[: len(drive.forces)], signals[len(drive.forces) :]
        target, outputs = inputs.get("target", drive.target), problem.outputs
        if isinstance(problem.trial.target.cost, dynlearn.RelativePhaseError):
            target = target.repeat(1, 2)  # a phase for each node, which has two outputs
        self._target = self._signal(outputs, target, problem.trial.target.signal)
        self._weight = None if drive.weight is None else self._signal(outputs, drive.weight)

    def held(self, x: State, row: Any) -> State:
        for port, signal in zip(self.problem.holds, self._holds, strict=True):
            x = port.put(x, signal(row))
        return x

    def unheld(self, x: State) -> State:
        for port in self.problem.holds:
            x = port.put(x, dict.fromkeys(port.masks, 0.0))
        return x

    def forced(self, dx: State, row: Any) -> State:
        for port, signal in zip(self.problem.forces, self._forces, strict=True):
            dx = port.add(dx, signal(row))
        return dx

    def free_field(self, point: Any, stage: int, x: State) -> State:
        row = self.stepper.row(point, stage)
        return self.forced(self.model.rates(self.p, [self.held(x, row)])[0], row)

    def error(self, x: Any, row: Any) -> Parts:
        """dc/dx, which means something only under the outputs' masks."""
        return self._cost(x, row)[1]

    def cost(self, x: Any, point: Any) -> Parts:
        """A point's share of the cost at each node, for `total`."""
        weight = read(self.problem.cost_weights, point)
        return {k: weight * c for k, c in self._cost(x, self.stepper.row(point))[0].items()}

    def total(self, costs: Parts) -> Array:
        return sum(self.problem.outputs.where(k, c, 0.0).sum() for k, c in costs.items())

    def sample(self, point: Any, x: State, costly: Any, response: State) -> tuple[Any, Any]:
        """What a run sums and what it stores at a point, for `rule`."""
        weight = read(self.problem.rule_weights, point)
        terms = x, costly, tuple(weight * part for part in response)
        if self.problem.variant.rule_inside:
            return self.problem.rule_model.rule(self.ideal, *terms), None
        return None, terms

    def rule(self, summed: Any, stored: Any) -> Tensors:
        """A piece's update of the coefficients."""
        if stored is None:
            return summed

        def as_batch(rows: Array) -> Array:
            if self.problem.algebra.batch_last:
                return rows.swapaxes(0, 1).reshape(rows.shape[1], -1)
            return rows.reshape(-1, rows.shape[-1])

        return self.problem.rule_model.rule(self.ideal, *jax.tree.map(as_batch, stored))

    def update(self, pieces: list[Tensors]) -> Tensors:
        """dw / alpha, from the pieces' updates of the coefficients."""
        total = pieces[0]
        for piece in pieces[1:]:
            total = plus(total, piece)
        return self._pull(total)[0]

    def _cost(self, x: Any, row: Any) -> tuple[Parts, Parts]:
        outputs = {k: x[k] for k in self.problem.outputs.masks}
        costly = self.model.costly(self.p, x)
        found = self.problem.cost(outputs, self._target(row), self.problem.algebra, costly)
        if self._weight is None:
            return found
        weight = self._weight(row)
        return tuple({k: weight[k] * value for k, value in each.items()} for each in found)

    def _signal(
        self, port: Port, value: Any, signal: Any = None, samples: Array | None = None
    ) -> Callable[[Any], Parts]:
        """From dynlearn's `value` of a `signal`, or its new `samples`, to a function of rows."""
        times, inside = self.stepper.stage_times, self.problem.variant.drive_inside
        if samples is not None:
            left, share = interpolation(times, signal._times.numpy())
            if inside:

                def between(row: Any) -> Parts:
                    before, after = (read(samples, read(left + k, row)) for k in (0, 1))
                    return port.spread(before + read(share, row) * (after - before))

                return between
            values = samples[left] + share * (samples[left + 1] - samples[left])
        elif inside and (function := formula(signal)):
            return lambda row: port.spread(function(read(times[:, None, None], row)))
        elif isinstance(value, jax.Array):
            values = value[None]
        elif isinstance(value, torch.Tensor):
            values = value.numpy()[None]
        else:
            values = value.at(torch.from_numpy(times)).numpy()
        table = port.spread(values)
        return lambda row: read(table, row)
