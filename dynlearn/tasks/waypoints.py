"""Passing through given values at given instants."""

from collections.abc import Sequence
from functools import cached_property

from dynlearn.errors import InputError
from dynlearn.signals import Signal, Sine
from dynlearn.tasks.task import Task
from dynlearn.trial import Force, Target, Trial


class Waypoints(Task):
    """Pushed by a force at the input, the output should take given values at given instants.

    Metric: `error`.

    Args:
        times: The instants, all before the end of the run.
        values: One for each instant. Without them the seed draws them from U(-1, 1).
        signal: The force; by default sin t.
        duration: The length of a run.
        input: The input node.
        output: The output node; by default the last.
        seed: Draws the values, if none are given.
    """

    def __init__(
        self,
        times: Sequence[float],
        values: Sequence[float] | None = None,
        signal: Signal | None = None,
        duration: float = 1.0,
        input: int = 0,
        output: int | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(seed)
        self.times, self.signal, self.duration = list(times), signal or Sine(), duration
        self.input, self.output = input, output
        drawn = self.random(0).uniform(-1, 1, len(times)).tolist()
        self.values = drawn if values is None else list(values)
        if len(self.values) != len(times):
            raise InputError(
                f"There are {len(self.values)} values for {len(times)} times; match them."
            )

    def trial(self, step: int) -> Trial:
        return self._training

    @cached_property
    def _training(self) -> Trial:
        output = self.last_node() if self.output is None else self.output
        target = Target(output, self.values, times=self.times)
        return Trial(self.duration, [Force(self.input, self.signal)], target)
