"""A system as a layer of a larger torch model, whose backward pass is a supervisor's rule."""

import contextlib
import copy
import io
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from dynlearn._functional import tensors_of
from dynlearn.costs import Cost
from dynlearn.errors import InputError, require_positive
from dynlearn.learning.device import Device, StandIn, measure, on_device
from dynlearn.learning.executors import eager
from dynlearn.learning.free_run import free_run
from dynlearn.learning.outer_optimizers import keep_constraints
from dynlearn.learning.refinement import refined
from dynlearn.learning.supervisor import Supervisor
from dynlearn.signals import Sampled
from dynlearn.solvers import Solver
from dynlearn.supervisors import named
from dynlearn.systems import System
from dynlearn.systems.constraints import enforced
from dynlearn.systems.imperfections import imperfections_of
from dynlearn.systems.state import Layout
from dynlearn.systems.system import require_system
from dynlearn.trial import Force, Nodes, Target, Trial, start_parts

_INPUT = "the layer's input"


class Layer(nn.Module):
    """A system, or a device, as a module inside a larger model.

    It maps samples of shape (batch, samples, inputs) to (batch, samples, outputs). Sample k belongs
    to the time `k period`. The inputs act as forces, along straight lines between their samples.

    In the backward pass, the gradient that arrives is the supervisor's error. The rule's update
    becomes the gradient of the system's parameters, and the response at the input nodes becomes the
    gradient of the input. Any torch optimizer can so train the whole model. The system's
    constraints are restored after each of its steps.

    Args:
        system: The system. With a device, it is the device's model.
        inputs: The nodes on which the input's channels push.
        outputs: The nodes that are read. For a readout of them, add a layer after this one.
        period: The time between two samples.
        supervisor: The rule of the backward pass: a name, as for `fit`, or a `Supervisor`.
        solver: How runs are integrated. By default it is fused rk4, on a step of at most `period`
            that resolves each batch.
        device: Make the runs on this device.
        start: The state in which each run starts, as for a `Trial`.
    """

    def __init__(
        self,
        system: System,
        inputs: Nodes,
        outputs: Nodes,
        period: float,
        supervisor: Supervisor | str = "gradient",
        *,
        solver: Solver | None = None,
        device: Device | None = None,
        start: Any = 0.0,
    ) -> None:
        super().__init__()
        require_system(system)
        require_positive("period", period)
        rule = named(supervisor) if isinstance(supervisor, str) else supervisor
        if not isinstance(rule, Supervisor):
            raise InputError(f'The supervisor is {rule!r}; give a name such as "echo", or one.')
        self.system, self.inputs, self.outputs, self.period = system, inputs, outputs, period
        self.supervisor = rule if device is None else on_device(rule, device)
        self.solver, self.start = solver or Solver("rk4", period, True, refine=True), start
        if any(each.requires_grad for each in start_parts(Trial(period, start=start).start)):
            raise InputError("The layer's start cannot learn; call system.learn_start() for that.")
        layout = Layout.of(system)
        self._channels = layout.places(Force(inputs, 0.0)).shape[1]
        self._places = layout.places(Force(outputs, 0.0))[0]
        self._absent: dict[str, tuple[Any, Tensor]] = {}
        for name, w in system.tunables().items():
            self._allowed(name, w)

    def forward(self, x: Tensor) -> Tensor:
        """Play a batch of inputs, and return the outputs at the same times, in the same dtype."""
        usable = isinstance(x, Tensor) and x.is_floating_point() and x.ndim == 3
        if not usable or x.shape[2] != self._channels or x.shape[1] < 2 or not len(x):
            raise InputError(
                f"The layer's input has the shape {tuple(np.shape(x))}; give a tensor of floats "
                f"of shape (batch, samples, {self._channels}), with two samples or more."
            )
        if not x.isfinite().all():
            raise InputError("The layer's input is not finite; look at the layers before it.")
        keep_constraints(self.system)
        tunables = self.system.tunables()
        values = [self._allowed(name, w) for name, w in tunables.items()]
        return _Played.apply(self, tuple(tunables), x, *values)

    def get_extra_state(self) -> Tensor:
        """The supervisor's memory, such as the probe's kernels, is part of the `state_dict`.

        It is packed into bytes, since much code expects only tensors there.
        """
        torch.save(
            {type(self.supervisor).__name__: self.supervisor.state_dict()}, file := io.BytesIO()
        )
        return torch.frombuffer(bytearray(file.getvalue()), dtype=torch.uint8)

    def set_extra_state(self, state: Tensor) -> None:
        """Take back the supervisor's memory. Another kind of supervisor starts afresh."""
        saved = torch.load(io.BytesIO(state.numpy(force=True).tobytes()), "cpu", weights_only=True)
        if memory := saved.get(type(self.supervisor).__name__):
            self.supervisor.load_state_dict(memory)

    def extra_repr(self) -> str:
        """What `print` shows of the layer."""
        return f"{self.inputs}, {self.outputs}, period={self.period:g}, {self.supervisor!r}"

    def _allowed(self, name: str, w: Tensor) -> Tensor:
        """A tunable as a function of its free entries, so that autograd knows masks and ties."""
        if (constraint := self.system.constraints.get(name)) is None:
            return w
        _, _, mask, partner = constraint.limits
        # The fixed entries that were zero when the parameter was last written are absent edges.
        written = id(w), w.is_inference() or w._version
        if isinstance(w, nn.Parameter) and self._absent.get(name, [None])[0] != written:
            self._absent[name] = written, w.detach() == 0
        fixed = w.detach()
        if name in self._absent:
            fixed = fixed.masked_fill(self._absent[name][1].to(w.device), 0)
        return enforced(w, fixed, mask=mask, partner=partner)

    def _trial(self, x: Tensor, error: Tensor) -> Trial:
        """The trial whose cost is the sum of `error` times the outputs. Both have times first."""
        times = self.period * np.arange(len(x))
        weights = Sampled(times, error * (error.shape[1] / self.period))
        target = Target(self.outputs, weights, cost=_Weighted())
        return Trial(times[-1], [Force(self.inputs, Sampled(times, x))], target, self.start)


class _Weighted(Cost):
    """The target is the gradient that has arrived, so that is dc/dx."""

    def __call__(self, output: Tensor, target: Tensor) -> Tensor:
        return output * target

    def slope(self, output: Tensor, target: Tensor) -> Tensor:
        return target


class _Played(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, layer: Layer, names: Sequence[str], x: Tensor, *values: Tensor) -> Tensor:
        system, device = layer.system, layer.supervisor.device
        samples = x.detach().transpose(0, 1)
        trial = layer._trial(samples, samples.new_zeros(*samples.shape[:2], len(layer._places)))
        with _holding(system, names, values):
            solver = refined(system, trial, layer.solver)
            ctx.clock = 0 if (flaws := imperfections_of(system)) is None else int(flaws.clock)
            if device is None:
                run = free_run(system, trial, solver)
            else:
                run = measure(device := _Remembering(device), system, trial, solver)
        assert trial.target is not None
        points = torch.searchsorted(
            run.times, run.times.new_tensor(trial.target.times) - 1e-6 * layer.period
        )
        y = run.states[points][..., layer._places].transpose(0, 1).to(x).contiguous()
        ctx.save_for_backward(x, *values)
        ctx.layer, ctx.names, ctx.solver, ctx.device = layer, names, solver, device
        ctx.size = float(y.square().mean().sqrt()) or 1.0
        return y

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, error: Tensor) -> tuple[Tensor | None, ...]:
        (x, *values), layer = ctx.saved_tensors, ctx.layer
        if not (size := float(error.double().square().mean().sqrt())) or not np.isfinite(size):
            return None, None, *(size * torch.zeros_like(each) for each in (x, *values))
        # A push suits an error of the outputs' own size, whatever the units of the model's loss.
        scale, rule = ctx.size / size, layer.supervisor
        samples = x.detach().transpose(0, 1).to("cpu", torch.float64).contiguous().clone()
        with torch.enable_grad():
            samples.requires_grad_(ctx.needs_input_grad[2])
            trial = layer._trial(samples, scale * error.double().transpose(0, 1))
            vars(trial)["_outer"] = {_INPUT: samples} if samples.requires_grad else {}
            device, rule.device = rule.device, ctx.device and ctx.device.again()
            try:
                with (
                    _holding(layer.system, ctx.names, values),
                    _noise_from(layer.system, ctx.clock),
                ):
                    update = eager(rule, layer.system, trial, ctx.solver).update
            finally:
                rule.device = device
        slopes = [
            -layer.system.share(n) * update[n] / scale if n in update else None for n in ctx.names
        ]
        if samples.requires_grad and _INPUT not in update:
            raise InputError(
                f"{type(rule).__name__} gives no gradient for the layer's input; have it pass the "
                "response to gridded.contrast, or detach the input."
            )
        before = (-update[_INPUT] / scale).transpose(0, 1).to(x) if samples.requires_grad else None
        return None, None, before, *slopes


@contextlib.contextmanager
def _holding(system: System, names: Sequence[str], values: Sequence[Tensor]) -> Iterator[None]:
    """Give the system these values for a while."""
    tensors = tensors_of(system)
    stored = [(tensors[name].data, tensors[name].data.clone()) for name in names]
    try:
        for (w, _), value in zip(stored, values, strict=True):
            w.copy_(value.detach())
        yield
    finally:
        for w, before in stored:
            w.copy_(before)


@contextlib.contextmanager
def _noise_from(system: System, clock: int) -> Iterator[None]:
    """Draw the forward pass's noise again, so that the error meets the run that caused it."""
    if (flaws := imperfections_of(system)) is None:
        yield
        return
    now = int(flaws.clock)
    try:
        flaws.clock.fill_(clock)
        yield
    finally:
        flaws.clock.clamp_(min=now)


class _Remembering(StandIn):
    """A device that does not make the forward pass's runs again for the backward pass."""

    def __init__(self, device: Device, known: list[tuple[Any, Any]] | None = None) -> None:
        super().__init__(device)
        self._device, self._known, self._replays = device, known or [], known is not None
        self._parameters: list[np.ndarray] = []

    def again(self) -> "_Remembering":
        return _Remembering(self._device, [*self._known])

    def set_parameters(self, parameters: dict[str, np.ndarray]) -> None:
        self._parameters = [w.flatten() for w in parameters.values()]
        self._device.set_parameters(parameters)

    def run(self, times: np.ndarray, start: np.ndarray, forces: Any, holds: Any) -> Any:
        asked = [*self._parameters, times, start, *forces.values(), *holds.values()]
        asked = [each.copy() for each in asked]
        if self._replays and self._known and _same(asked, self._known[0][0]):
            return self._known.pop(0)[1]
        reading = self._device.run(times, start, forces, holds)
        if not self._replays:
            self._known.append((asked, copy.deepcopy(reading)))
        return reading


def _same(these: list[np.ndarray], those: list[np.ndarray]) -> bool:
    """Whether two lists of arrays agree, but for rounding."""
    return [*map(len, these)] == [*map(len, those)] and all(
        np.allclose(a, b, 0, 1e-13 * np.abs(b).max(initial=0))
        for a, b in zip(these, those, strict=True)
    )
