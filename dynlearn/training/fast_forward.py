"""Making the updates that nothing observes without Lightning, whose step costs many small updates.

Where the whole update compiles, many are made in one call. Otherwise they are made one by one.
The run is the same, to the last bit, as one in which Lightning makes every update.
"""

import contextlib
import inspect
from typing import Any

from torch import nn

from dynlearn.compiler.tracing.private import is_observed
from dynlearn.costs import Cost, Regulariser
from dynlearn.learning import batch_parts
from dynlearn.learning.executors import nothing_edited
from dynlearn.learning.members import trial_of
from dynlearn.learning.optimizer import ContrastiveOptimizer
from dynlearn.learning.supervisor import Supervisor
from dynlearn.learning.update import UpdateLoop
from dynlearn.solvers.fused.dispatch import has_fallen_back
from dynlearn.tasks import TaskEnsemble
from dynlearn.training.annealing import Annealing
from dynlearn.training.evaluation import set_noise_clock
from dynlearn.training.lightning_steps import LightningSteps
from dynlearn.training.updater import DRAWS, Updater
from dynlearn.trial import Trial, Trials

_WORK = 2e9  # multiplications between two of Lightning's steps, so that the progress bar keeps up
_OF_TRAINING = nn.Module, Supervisor, Regulariser, Cost


class FastForward:
    """Follows each of Lightning's steps with as many updates as may pass without it."""

    def __init__(self, updater: Updater, lightning: LightningSteps) -> None:
        self.updater, self.learner, self.lightning = updater, updater.learner, lightning
        self.trainer: Any = lightning.trainer
        self._loop = UpdateLoop(self.learner.system, updater.optimizer, self._count)
        self._trials: list[Trial | Trials] = []  # drawn from the task, and not yet learned from

    def run(self, batch: Any) -> None:
        """Go on from Lightning's step, which was made on `batch`."""
        step, count = self.trainer.global_step, self.lightning.skippable()
        end = step + (count and min(count, self._affordable(batch)))
        self._trials, looks_ahead = [], end > step and self._can_look_ahead(batch)
        undisturbed = looks_ahead and all(map(_is_shipped, self._called()))
        with nothing_edited() if undisturbed else contextlib.nullcontext():
            self._updates(step, end, looks_ahead)

    def _updates(self, step: int, end: int, looks_ahead: bool) -> None:
        trainer, updater = self.trainer, self.updater
        # After a call that makes nothing, the loop is tried again only at the next stop.
        try_loop_at = step if looks_ahead else end
        while step < end and not trainer.should_stop and not updater.validation_follows:
            if not self._trials and self.lightning.is_wanted():
                break
            made = 0
            if step >= try_loop_at:
                stop = min(end, updater.next_stop(step))
                made = self._compiled_updates(step, stop)
                try_loop_at = step if made else stop
            if not made:
                self._python_update(step)
                made = 1
            step += made
            updater.after_updates(step)

    def _called(self) -> list[Any]:
        """The objects whose methods run between updates, and could edit the system."""
        learner, source = self.learner, self.trainer.train_dataloader.source
        return [learner, learner.supervisor, source, *learner.tasks]

    def _compiled_updates(self, step: int, stop: int) -> int:
        """Make updates from `step` up to `stop` in one compiled call, and return how many."""
        learner, updater, optimizer = self.learner, self.updater, self.updater.optimizer
        self._draw(step, stop)
        trials, annealing = self._trials[: stop - step], updater.schedulers()
        if annealing:
            rates = annealing[0].rates(len(trials))
        else:
            rates = [optimizer.param_groups[0]["lr"]] * len(trials)
        reference = updater.exact_gradient(step, trials[:1])
        set_noise_clock(optimizer.system, step * DRAWS)
        max_norm = updater.max_norm(self.trainer.gradient_clip_val)
        metrics = self._loop.make(
            learner.supervisor,
            trials,
            learner.training_solver,
            rates,
            max_norm,
            DRAWS,
            bool(reference),
        )
        if metrics is None:
            return 0
        for scheduler in annealing:
            scheduler.advance(len(metrics.costs))
        if reference is not None:
            updater.log_alignment(step, reference, metrics.first_update)
        updater.record(step, metrics.costs, metrics.clipped, rates)
        return len(metrics.costs)

    def _python_update(self, step: int) -> None:
        """Make one update as the plain loop does, and as Lightning would by the Learner's hooks."""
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
        updater.step_schedulers()

    def _draw(self, step: int, stop: int) -> None:
        """Ask the task for the trials up to `stop`. Each is asked for once, and in order.

        A function of the user's in a trial may read the task, so such a trial is played first.
        """
        trials, source = self._trials, self.trainer.train_dataloader.source
        regularised = self.learner.regulariser is not None
        for ahead in range(step + len(trials), stop):
            if trials and not trials[-1].fixed:
                return
            trial = source.trial(ahead)
            trials.append(self.updater.with_regulariser(trial) if regularised else trial)

    def _count(self, updates: int) -> None:
        del self._trials[:updates]
        self.lightning.count(updates)
        self.trainer.train_dataloader.count += updates

    def _affordable(self, batch: Trial | Trials) -> int:
        """How many updates may be made before Lightning's next step, by their size.

        It is 0 if the runs are not compiled, or if an update needs a part of Lightning's step.
        """
        learner, trainer, optimizer = self.learner, self.trainer, self.updater.optimizer
        system, solver = learner.member(0), learner.training_solver
        slow = not solver.fused or solver.refine or has_fallen_back(system)
        if slow or learner.supervisor.device is not None:
            return 0
        by_step = [each for each in trainer.lr_scheduler_configs if each.interval == "step"]
        if any(each.frequency != 1 or each.reduce_on_plateau for each in by_step):
            return 0
        parameters = optimizer.distinct.values()
        hooked = any(w._backward_hooks or w._post_accumulate_grad_hooks for w in parameters)
        if hooked or trainer.gradient_clip_algorithm == "value":
            return 0
        work = batch_parts.work(system, trial_of(batch, 0), solver)
        return int(_WORK / (work * learner.members.count))

    def _can_look_ahead(self, batch: Trial | Trials) -> bool:
        """Whether the rates and the trials of later updates can be known now."""
        optimizer, source = self.updater.optimizer, self.trainer.train_dataloader.source
        return (
            self.learner.stream is None
            and type(self.learner.supervisor).__call__ is Supervisor.__call__
            and type(optimizer) is ContrastiveOptimizer
            and not is_observed(optimizer)
            and [*map(type, self.updater.schedulers())] in ([], [Annealing])
            and not _may_depend_on_training(source, trial_of(batch, 0))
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


def _is_shipped(owner: Any) -> bool:
    """Whether all its methods are dynlearn's: its class is, and none was set on it later."""
    kind = type(owner)
    replaced = any(inspect.isfunction(getattr(kind, name, None)) for name in vars(owner))
    return kind.__module__.startswith("dynlearn.") and not replaced
