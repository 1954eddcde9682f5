"""The subject of a figure: a trained network, and its earlier stages of training."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from dynlearn.learning.simulate import Run
from dynlearn.plot.answers import scored_runs
from dynlearn.systems import System
from dynlearn.training.trained import Trained
from dynlearn.trial import Trial


@dataclass(frozen=True)
class Stages:
    """A network after `steps` updates, and the earlier states of it that were kept.

    On a stream, `controls` are the networks of the experiment's other runs; None if one diverged.
    """

    network: Trained
    steps: int
    controls: Mapping[str, Trained | None] = field(default_factory=dict)

    def kept(self) -> list[int]:
        return [*(step for step in self.network.snapshot_steps() if step < self.steps), self.steps]

    def at(self, step: int) -> System:
        return self.network.system if step == self.steps else self.network.snapshot(step)

    def ends(self) -> dict[str, System]:
        """The systems before and after training, by title. A large one has no "before"."""
        return {after(step): self.at(step) for step in self.kept() if step in (0, self.steps)}

    @cached_property
    def tested(self) -> dict[str, tuple[Trial, Run]]:
        """The test trials with the very runs that were scored. A stated score comes from these."""
        names = self.network.task.trials("test")
        return dict(zip(names, scored_runs(self.network, "test"), strict=True))

    def run(self, name: str, system: System) -> tuple[Trial, Run]:
        """A test trial, by name, on the trained system or on an earlier one."""
        trial, scored = self.tested.get(name) or (self.network.task.trial(0), None)
        if system is self.network.system and scored is not None:
            return trial, scored
        return trial, self.network.run(trial, system)


def after(step: int) -> str:
    return f"After {step:,} update{'s' * (step != 1)}" if step else "Before training"
