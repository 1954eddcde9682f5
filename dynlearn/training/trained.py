"""One trained network, with what is needed to look at it."""

from dynlearn._functional import copied
from dynlearn.errors import InputError
from dynlearn.learning.simulate import Run, simulate
from dynlearn.systems import System
from dynlearn.tasks.task import Scores
from dynlearn.training.learner import Learner
from dynlearn.training.stream_scores import POINTS, Curve
from dynlearn.trial import Trial


class Trained:
    """`system` and its `task`, as member `member` of `learner`."""

    def __init__(self, learner: Learner, member: int = 0) -> None:
        self.learner, self.member = learner, member
        self.system = learner.runner(member, learner.scorer)[0]
        self.task = learner.tasks[member]

    def run(self, trial: Trial, system: System | None = None) -> Run:
        """Play a trial on the training solver: on the trained system, or on another."""
        return simulate(self.system if system is None else system, trial, self.learner.solver)

    def score(self, split: str = "test") -> Scores:
        return self.learner.score(split, [self.member])[self.member]

    def curve(self, name: str) -> tuple[list[int], list[float]]:
        """The steps and values of a curve, such as "train/cost" or "alignment/all"."""
        return self.learner.history.curve(name, self.member)

    def error_curve(self, points: int = POINTS) -> Curve:
        """On a stream: the `times`, the `error` and the `frozen_error` of the whole run.

        Neighbouring stretches are pooled, until there are at most so many `points`.
        """
        if self.learner.stream is None:
            raise InputError("Only a run on a stream has errors against time; use curve().")
        return self.learner.stream.scores[self.member].curve(points)

    def snapshot_steps(self) -> list[int]:
        """The steps at which the parameters were kept: 0, 1, 2, 4, ...; none for large systems."""
        end = self.learner.history.goal_step[self.member]
        return [
            step for step in sorted(self.learner.history.snapshots) if end is None or step < end
        ]

    def snapshot(self, step: int) -> System:
        """The system as it was after `step` updates."""
        system, values = copied(self.system), self.learner.history.snapshots[step]
        for name, value in self.learner.members.select(values, self.member).items():
            system.get_parameter(name).data.copy_(value)
        return system
