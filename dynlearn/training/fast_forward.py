"""Making the updates that nothing observes without Lightning, whose step costs many small updates.

Where the whole update compiles, many are made in one call. Otherwise they are made one by one.
The run is the same, to the last bit, as one in which Lightning makes every update.
"""

from typing import Any

from torch import nn

from dynlearn.compiler.tracing.private import is_observed
from dynlearn.costs import Cost, Regulariser
from dynlearn.learning import batch_parts
from dynlearn.learning.optimizer import ContrastiveOptimizer
from dynlearn.learning.supervisor import Supervisor
from dynlearn.learning.update import Updates
from dynlearn.solvers.fused.dispatch import fallback_reason
from dynlearn.tasks import TaskEnsemble
from dynlearn.training.annealing import Annealing
from dynlearn.training.evaluation import set_noise_clock
from dynlearn.training.lightning_steps import LightningSteps
from dynlearn.training.members import Members
from dynlearn.training.updater import DRAWS, Updater
from dynlearn.trial import Trial, Trials

_WORK = 2e9  # multiplications between two of Lightning's steps, so that the progress bar keeps up
_OF_TRAINING = nn.Module, Supervisor, Regulariser, Cost


class FastForward:
    """Follows each of Lightning's steps with as many updates as may pass without it."""

    def __init__(self, updater: Updater, steps: LightningSteps) -> None:
        self.updater, self.learner, self.steps = updater, updater.learner, steps
        self.trainer: Any = steps.trainer
        self._compiled = Updates(self.learner.system, updater.optimizer)
        self._trials: list[Trial | Trials] = []  # drawn from the task, and not yet learned from

    def run(self, batch: Any) -> None:
        """Go on from Lightning's step, which was made on `batch`."""
        trainer, updater, step = self.trainer, self.updater, self.trainer.global_step
        if not (count := self.steps.skippable()) or not (most := self._affordable(batch)):
            return
        end, many = step + min(count, most), self._many_at_once(batch)
        self._trials, one_by_one_until = [], step
        while step < end and not trainer.should_stop and not updater.validation_follows:
            if not self._trials and self.steps.is_wanted():
                break
            made, stop = 0, min(end, updater.next_stop(step))
            if many and step >= one_by_one_until and not (made := self._together(step, stop)):
                one_by_one_until = stop
            step += made or self._alone(step)
            updater.after_updates(step)

    def _together(self, step: int, stop: int) -> int:
        """Make updates from `step` up to `stop` in one compiled call, and return how many."""
        learner, updater, optimizer = self.learner, self.updater, self.updater.optimizer
        self._draw(step, stop)
        trials, annealing = self._trials[: stop - step], self._schedulers()
        if annealing:
            rates = annealing[0].rates(len(trials))
        else:
            rates = [optimizer.param_groups[0]["lr"]] * len(trials)
        reference = updater.exact_gradient(step, trials[:1])
        set_noise_clock(optimizer.system, step * DRAWS)
        made = self._compiled.make(
            learner.supervisor,
            trials,
            learner.solver,
            rates,
            updater.max_norm(self.trainer.gradient_clip_val),
            DRAWS,
            first=reference is not None,
        )
        if made is None:
            return 0
        count = len(made.costs)
        self._count(count)
        for scheduler in annealing:
            scheduler.advance(count)
        if reference is not None:
            updater.log_alignment(step, reference, made.first)
        updater.record(step, made.costs, made.clipped, rates)
        return count

    def _alone(self, step: int) -> int:
        """Make one update as the plain loop does."""
        updater, optimizer = self.updater, self.updater.optimizer
        self._draw(step, step + 1)
        with updater.all_or_nothing(step):
            optimizer.zero_grad()
            optimizer.accumulate(updater.contrast(self._trials[0], step, step))
            updater.measure_alignment(step)
            updater.clip(self.trainer.gradient_clip_val)
            optimizer.step()
        self._count(1)
        updater.finish(step)
        for scheduler in self._schedulers():
            self.learner.lr_scheduler_step(scheduler, None)
        return 1

    def _draw(self, step: int, stop: int) -> None:
        """Ask the task for the trials up to `stop`. Each is asked for once, and in order."""
        source = self.trainer.train_dataloader.source
        drawn = map(source.trial, range(step + len(self._trials), stop))
        regularised = self.learner.regulariser is not None
        self._trials += map(self.updater.with_regulariser, drawn) if regularised else drawn

    def _count(self, updates: int) -> None:
        del self._trials[:updates]
        self.steps.count(updates)
        self.trainer.train_dataloader.count += updates

    def _schedulers(self) -> list[Any]:
        configs = self.trainer.lr_scheduler_configs
        return [each.scheduler for each in configs if each.interval == "step"]

    def _affordable(self, batch: Trial | Trials) -> int:
        """The most updates between two of Lightning's steps. It makes slow or watched ones."""
        learner, trainer, optimizer = self.learner, self.trainer, self.updater.optimizer
        system, solver = learner.member(0), learner.solver
        slow = not solver.fused or fallback_reason(system) is not None
        if slow or getattr(learner.supervisor, "device", None) is not None:
            return 0
        by_step = [each for each in trainer.lr_scheduler_configs if each.interval == "step"]
        if any(each.frequency != 1 or each.reduce_on_plateau for each in by_step):
            return 0
        parameters = optimizer.distinct.values()
        hooked = any(w._backward_hooks or w._post_accumulate_grad_hooks for w in parameters)
        if hooked or trainer.gradient_clip_algorithm == "value":
            return 0
        work = batch_parts.work(system, Members.trial(batch, 0), solver)
        return int(_WORK / (work * learner.members.count))

    def _many_at_once(self, batch: Trial | Trials) -> bool:
        """Whether the rates and the trials of later updates can be known now."""
        optimizer, source = self.updater.optimizer, self.trainer.train_dataloader.source
        return (
            self.learner.stream is None
            and type(optimizer) is ContrastiveOptimizer
            and not is_observed(optimizer)
            and [*map(type, self._schedulers())] in ([], [Annealing])
            and not _may_depend_on_training(source, Members.trial(batch, 0))
        )


def _may_depend_on_training(source: Any, trial: Trial) -> bool:
    """A task of the user's that holds a part of the training may read or change it when asked."""
    cost = trial.target and trial.target.cost
    settable = trial.regulariser is not None or bool(cost and vars(cost))
    return any(
        not type(task).trial.__module__.startswith("dynlearn.")
        and (settable or any(isinstance(value, _OF_TRAINING) for value in vars(task).values()))
        for task in (source.tasks if isinstance(source, TaskEnsemble) else [source])
    )
