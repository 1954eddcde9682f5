"""A system and its data as Python objects: how they are trained, and how a result is measured."""

import contextlib
import dataclasses
import functools
import signal
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import Tensor

from dynlearn.errors import DynlearnError, FallbackWarning, InputError
from dynlearn.learning.device import Device, on_device
from dynlearn.learning.refinement import refined
from dynlearn.learning.resolution import StepErrors, halved, judge_step
from dynlearn.learning.scores import mean_cost
from dynlearn.learning.simulate import Run, simulate
from dynlearn.learning.supervisor import Supervisor
from dynlearn.solvers import Solver
from dynlearn.supervisors.gradient import UnbiasedGradient
from dynlearn.supervisors.perturbation import PerturbationSupervisor
from dynlearn.supervisors.trace import TraceSupervisor
from dynlearn.systems import System
from dynlearn.systems.system import reference_tensor
from dynlearn.tasks import Streaming, Task
from dynlearn.tasks.joining import joined
from dynlearn.tasks.task import Runner, Scores
from dynlearn.training import Learner
from dynlearn.training.preparation import finer
from dynlearn.training.trainer import build_trainer, run_training
from dynlearn.trial import Trial
from dynlearn.tuning.arguments import Settings
from dynlearn.tuning.rules import SuitedRules, causal_rules, suited_rules
from dynlearn.tuning.scales import shrink_gains, typical_sizes
from dynlearn.tuning.snapshot import unchanged
from dynlearn.tuning.step_size import choose_solver, first_solver

POOR = 0.05  # a share of the untrained cost or mistakes, above which a result is poor
GOOD = 1e-3  # a share of the untrained cost, below which nothing further is tried
_EXAMPLE_PARTS = 8
_POINTS = 200  # of the training cost's curve


class Untrained(NamedTuple):
    """The validation `cost` and the task's `scores` before training."""

    cost: float
    scores: Scores


class Problem:
    """A system with its task, its solver, and the settings that the user stated.

    Args:
        system: The system, which training changes in place.
        task: Its task. It is bound to the system here.
        solver: The solver, or None for one that resolves the training trials.
        given: A Learner's settings, which every training keeps.
        supervisor: The user's supervisor.
        device: Makes the runs of every rule, and those that are scored; by default the
            supervisor's, if it has one.
        rescale: Lower the system's gains, if they are far too high.

    Attributes:
        latest: The Learner whose training the system now has, if any.
    """

    def __init__(
        self,
        system: System,
        task: Task,
        solver: Solver | None,
        given: Settings,
        supervisor: Supervisor | str | None = None,
        device: Device | None = None,
        rescale: bool = False,
    ) -> None:
        self.system, self.task, self.given = system, task, given
        self.supervisor = supervisor if isinstance(supervisor, Supervisor) else None
        self.device = getattr(supervisor, "device", None) if device is None else device
        self.latest: Learner | None = None
        self.is_stream = isinstance(task, Streaming)
        scoring = None if self.device is None else self.rule(PerturbationSupervisor())
        if self.is_stream and self.device is not None:
            self.rule(TraceSupervisor()).require_continuous()
        self.solver_is_chosen = solver is None
        task.prepare_data()
        task.bind(system, lambda t: simulate(system, t, solver or choose_solver(system, [t])))
        if rescale and not self.is_stream:
            shrink_gains(system, self.example, solver or first_solver(self.example))
        self._refines = solver is None or solver.refine
        if solver is not None and solver.refine:
            found = (refined(system, trial, solver) for trial in task.typical_trials())
            solver = min(found, key=lambda each: each.dt)
        self.solver = solver or self.needed_solver()
        # This Learner only plays trials. Building it refuses any bad setting that was given.
        own = {"solver": self.solver, "supervisor": scoring or self.supervisor}
        self._scoring = make_learner(system, own | given)

    def train(
        self, settings: Settings, steps: int, folder: Path | None = None, **options: Any
    ) -> tuple[Learner, bool]:
        """Train the system. Returns the Learner, and whether Ctrl-C stopped it.

        Checkpoints and curves go into `folder`, and `options` are arguments of the Trainer.
        """
        settings = self._intervals(settings, steps) | settings
        tried = settings["solver"]
        solver = dataclasses.replace(tried, refine=self._refines)  # for the trials that come later
        self.latest = learner = make_learner(self.system, settings | {"solver": solver})
        learner.settle_step(tried)
        device = reference_tensor(self.system).device
        trainer = build_trainer(
            folder,
            max_steps=steps,
            accelerator=device.type,
            devices=1 if device.index is None else [device.index],
            plugins=[LightningEnvironment()],  # so that a SLURM job counts as one process
            log_every_n_steps=max(steps // _POINTS, 1),
            **{"enable_progress_bar": False, **options},
        )
        try:
            stop = run_training(trainer, learner, self.task)
        finally:
            if device.type != "cpu":  # Lightning ends by moving it to the CPU
                learner.to(device)
        if stop == signal.SIGTERM:
            raise SystemExit(128 + stop)
        return learner, stop is not None

    @contextlib.contextmanager
    def trial_run(self, settings: Settings, steps: int) -> Iterator[Learner]:
        """Train without a word, yield the Learner, and then put the system back as it was."""
        with unchanged(self.system, settings["supervisor"]), silenced():
            try:
                learner, interrupted = self.train(settings, steps)
            finally:
                self.latest = None
            if interrupted:
                raise KeyboardInterrupt
            yield learner

    def needed_solver(self) -> Solver:
        """Choose a solver that resolves the training trials at the present parameters."""
        return choose_solver(self.system, self.task.typical_trials())

    @functools.cached_property
    def untrained(self) -> Untrained:
        """The cost and scores before training. A stream has a cost per unit time, and no scores."""
        with unchanged(self.system), torch.no_grad():
            run = functools.cache(self._runner(self.solver))
            cost = self._mean_cost(run)
            if self.is_stream:
                return Untrained(cost / self.task.trial(0).duration, {})
            return Untrained(cost, self.task.score(self.system, run, "val"))

    def cost(self, learner: Learner) -> float:
        """Measure the validation cost after a training.

        Learning can exploit a coarse step, so it is taken on half the step where that is quick.
        """
        if self.is_stream:
            return learner.score("val")[0]["cost"]
        solver = learner.training_solver
        return self._mean_cost(self._runner(halved(solver) if solver.fused else solver))

    def mistakes_left(self, learner: Learner) -> float:
        """Find the share of the untrained classifier's mistakes that remain; 1 for any other task.

        Its cost may stay high when it makes none, as where part of each signal says nothing.
        """
        if (before := self.untrained.scores.get("accuracy")) is None:
            return 1.0
        return (1 - learner.validation()[0]["accuracy"]) / (1 - before or 1e-9)

    def step_errors(self, learner: Learner) -> StepErrors:
        """Judge a training's step on the validation trials. The result has their costs too."""
        if self.is_stream:  # it is scored while it runs, and cannot be played again
            return StepErrors(0.0, 0.0, *[self.cost(learner)] * 2)

        def play(trial: Trial, solver: Solver) -> Run:
            return self._runner(solver)(trial)

        return judge_step(self._validation_trials(), learner.training_solver, play)

    @functools.cached_property
    def example(self) -> Trial:
        """The first training trial; where its items differ in their times, the first of those."""
        trial = self.task.trial(0)
        return joined(trial.parts[:_EXAMPLE_PARTS]) if trial.parts else trial

    @functools.cached_property
    def sizes(self) -> dict[str, Tensor]:
        """Each parameter's typical size."""
        return typical_sizes(self.system, self.example, self.solver)

    @functools.cached_property
    def suited(self) -> SuitedRules:
        """Every shipped rule, with settings for this system."""
        sizes = {name: float(size.min()) for name, size in self.sizes.items()}
        with unchanged(self.system):
            return suited_rules(
                self.system, self.example, self.solver, sizes, self.device is not None
            )

    def rule(self, supervisor: Supervisor | str) -> Supervisor:
        """Return the supervisor. One that is given by its name gets settings for this system."""
        rule = self.suited.rules[supervisor] if isinstance(supervisor, str) else supervisor
        return rule if self.device is None else on_device(rule, self.device)

    @property
    def candidates(self) -> tuple[str, ...]:
        """The rules that hardware can follow. Beside a device, a computer finds the gradient."""
        causal = causal_rules(self.task.trial(0))
        return causal if self.device is None else (*causal, "gradient")

    def settings(self, supervisor: Supervisor | str) -> Settings:
        """Return a Learner's settings: the solver, this supervisor, and what the user stated."""
        return {"solver": self.solver, "supervisor": self.rule(supervisor)} | self.given

    def _runner(self, solver: Solver) -> Runner:
        return self._scoring.runner(0, solver)[1]

    def _validation_trials(self) -> list[Trial]:
        trials = [trial for trial in self.task.trials("val").values() if trial.target is not None]
        return trials or [self.task.trial(0)]

    def _mean_cost(self, run: Runner) -> float:
        return mean_cost([(trial, run(trial)) for trial in self._validation_trials()])

    def _intervals(self, settings: Settings, steps: int) -> Settings:
        """Choose how often to validate and to measure alignment, so that both make a curve."""
        validate_every, align_every = min(max(steps // 20, 1), 100), max(steps // 50, 1)
        if "align_every" not in settings:
            try:
                with unchanged(self.system):
                    gradient = UnbiasedGradient(keep_runs=False)
                    gradient(self.system, self.task.trial(0), settings["solver"])
            except InputError:  # a black box has no gradient to compare with
                align_every = 0
            except DynlearnError:  # the training will report it, if it matters
                pass
        return {"validate_every": validate_every, "align_every": align_every}


def make_learner(system: System, settings: Settings) -> Learner:
    """Build a Learner that leaves the system in the precision that it has.

    Its test runs have the scheme and the step of any Learner's, but are compiled if its training
    runs are. In a notebook, one score on torchdiffeq could take longer than the whole training.
    """
    solver, single = settings["solver"], reference_tensor(system).dtype == torch.float32
    scorer = finer(solver, system)
    if solver.fused and not solver.implicit:
        scorer = dataclasses.replace(scorer, fused=True)
    defaults: Settings = {"scorer": scorer, "dtype": "float32" if single else "float64"}
    return Learner(system, **defaults | settings)


@contextlib.contextmanager
def silenced() -> Iterator[list[warnings.WarningMessage]]:
    """Hold back the warnings of settings that may not be chosen, and yield them.

    A fallback holds for any settings, and is reported only once, so that warning is passed on.
    """
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            yield caught
    finally:
        for each in [each for each in caught if each.category is FallbackWarning]:
            caught.remove(each)
            warnings.warn(each.message, stacklevel=1)
