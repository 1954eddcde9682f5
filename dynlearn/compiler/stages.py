"""A scheme's step, traced: the state at which each stage calls the field, and the step's end."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor

from dynlearn.compiler.lower import Lowering
from dynlearn.compiler.tracing.graph import Step, in_order, is_pointwise, trace
from dynlearn.compiler.tracing.private import UnsupportedError
from dynlearn.compiler.values import Buffer, pointer


class Parts(NamedTuple):
    """The traced functions of a run's inputs.

    `linear` are the field's Jacobian and what goes with it, for an implicit scheme. The `totals`
    are summed over time. A run that `repeats` ends when a jump leaves its state as it was.
    """

    field: Step | None
    linear: list[Step]
    jump: Step | None
    record: Step | None
    totals: list[Step]
    repeats: bool


class Stages:
    """`nodes` has the share of the step at which each stage is, and `sampled` each share once.

    `step(field, y, h, linear)` is the scheme. `states` are functions of y, h, the stages' slopes
    and tensors like those in `linear`.
    """

    def __init__(
        self, step: Callable[..., Tensor], nodes: list[float], y: Tensor, linear: list[Tensor]
    ) -> None:
        self.nodes, self._step, self._y, self._linear = nodes, step, y, linear
        self.sampled = tuple(sorted({0.0, *self.nodes}))
        self.states = self._traced(y)
        first = self.states[0]
        self.starts_at_y = (first.name, first.args, self.nodes[:1]) == ("input", (0,), [0.0])
        steps = [step for step in in_order(self.states) if step.name != "input"]
        self.elementwise = not linear and all(
            step.value.ndim == 0 if step.name == "constant" else is_pointwise(step)
            for step in steps
        )
        if any((s.value.shape, s.value.dtype) != (y.shape, y.dtype) for s in self.states):
            raise UnsupportedError("its scheme changes the state's shape or dtype")

    def lowered(
        self, lowering: Lowering, state: Buffer, first: int, linear: Sequence[Step]
    ) -> list[list[str]]:
        """The statements before each stage and after the last; `first` is a free input position."""
        # One long loop will do for elementwise steps, whatever the state's shape.
        example = self._y.flatten() if self.elementwise else self._y
        states = self._traced(example)
        code, shape, real = lowering.code, tuple(example.shape), state.ctype
        y, staged = pointer("w->y", shape, real), pointer(state.name, shape, real)
        slopes = [pointer(f"w->slope[{k}]", shape, real) for k in range(len(self.nodes))]
        lowering.used |= dict(enumerate([y, pointer("(&w->h)", (), real), *slopes], first))
        for step in in_order(states):
            step.args = (first + step.args[0],) if step.name == "input" else step.args
        bodies = []
        for k, step in enumerate(states):
            bodies.append(code.begin_function())
            if linear and not k:  # once for all the stages
                for place, value in enumerate(lowering.lower(linear), first + 2 + len(slopes)):
                    lowering.used[place] = code.copy(value, False)
                lowering.keep([s for s in in_order(states) if s.name == "linalg_inv_ex"])
            (value,), last = lowering.lower([step]), k == len(self.nodes)
            if k or value is not y:  # the first stage finds y there already
                code.assign(y if last and self.elementwise else staged, value)
            if last and not self.elementwise:
                code.assign(y, staged)
        return bodies

    def _traced(self, y: Tensor) -> list[Step]:
        def step(y: Tensor, h: Tensor, *slopes: Tensor) -> Sequence[Tensor]:
            states: list[Tensor] = []

            def field(c: float, state: Tensor) -> Tensor:
                states.append(state)
                return slopes[len(states) - 1]

            end = self._step(field, y, h, slopes[len(self.nodes) :])
            return [*states, end]

        linear = [x.new_zeros(x.shape) for x in self._linear]
        return trace(step, [y, y.new_tensor(0.1), *[y.clone() for _ in self.nodes], *linear])
