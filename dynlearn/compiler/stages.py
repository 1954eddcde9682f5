"""A scheme's step, traced: the state at which each stage calls the field, and the step's end."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from dynlearn.compiler.lower import Lowering
from dynlearn.compiler.tracing.graph import Step, in_order, is_pointwise, trace
from dynlearn.compiler.tracing.private import UnsupportedError
from dynlearn.compiler.values import Buffer, pointer


class Stages:
    """`nodes` has the share of the step at which each stage is, and `sampled` each share once.

    `states` are functions of y, h, the stages' slopes and, if `implicit`, the field's Jacobian.
    """

    def __init__(self, scheme: Any, nodes: list[float], y: Tensor) -> None:
        self.nodes, self.implicit = nodes, scheme.implicit
        self.sampled = tuple(sorted({0.0, *self.nodes}))
        self.states = self._traced(scheme, y)
        first = self.states[0]
        self.starts_at_y = (first.name, first.args, self.nodes[:1]) == ("input", (0,), [0.0])
        steps = [step for step in in_order(self.states) if step.name != "input"]
        self.elementwise = not self.implicit and all(
            step.value.ndim == 0 if step.name == "constant" else is_pointwise(step)
            for step in steps
        )
        self._scheme, self._y = scheme, y
        if any((s.value.shape, s.value.dtype) != (y.shape, y.dtype) for s in self.states):
            raise UnsupportedError("its scheme changes the state's shape or dtype")

    def lowered(
        self, lowering: Lowering, state: Buffer, first: int, jacobian: Step | None
    ) -> list[list[str]]:
        """The statements before each stage and after the last; `first` is a free input position."""
        # One long loop will do for elementwise steps, whatever the state's shape.
        example = self._y.flatten() if self.elementwise else self._y
        states = self._traced(self._scheme, example)
        code, shape, real = lowering.code, tuple(example.shape), state.ctype
        y, staged = pointer("w->y", shape, real), pointer(state.name, shape, real)
        slopes = [pointer(f"w->slope[{k}]", shape, real) for k in range(len(self.nodes))]
        lowering.used |= dict(enumerate([y, pointer("(&w->h)", (), real), *slopes], first))
        for step in in_order(states):
            step.args = (first + step.args[0],) if step.name == "input" else step.args
        bodies = []
        for k, step in enumerate(states):
            bodies.append(code.begin_function())
            if jacobian is not None and not k:  # once for all the stages
                (value,) = lowering.lower([jacobian])
                lowering.used[first + 2 + len(slopes)] = code.copy(value, False)  # type: ignore[assignment]
                lowering.keep([s for s in in_order(states) if s.name == "linalg_inv_ex"])
            (value,), last = lowering.lower([step]), k == len(self.nodes)
            if k or value is not y:  # the first stage finds y there already
                code.assign(y if last and self.elementwise else staged, value)
            if last and not self.elementwise:
                code.assign(y, staged)
        return bodies

    def _traced(self, scheme: Any, y: Tensor) -> list[Step]:
        def step(y: Tensor, h: Tensor, *slopes: Tensor) -> Sequence[Tensor]:
            states: list[Tensor] = []

            def field(c: float, state: Tensor) -> Tensor:
                states.append(state)
                return slopes[len(states) - 1]

            vars(field)["jacobian"] = lambda _: slopes[-1]
            end = scheme.step(field, y, h)
            return [*states, end]

        jacobian = [y.new_zeros(*y.shape, y.shape[-1])] if self.implicit else []
        return trace(step, [y, y.new_tensor(0.1), *[y.clone() for _ in self.nodes], *jacobian])
