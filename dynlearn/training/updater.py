"""What a Learner does around each update: it measures, logs, validates and handles failures."""

import contextlib
import copy
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dynlearn.errors import DivergenceError
from dynlearn.learning.contrast import Contrast, mean_contrast
from dynlearn.learning.optimizer import ContrastiveOptimizer
from dynlearn.training.distributed import share_of_contrast
from dynlearn.training.evaluation import set_noise_clock
from dynlearn.training.history import by_name
from dynlearn.training.lightning_steps import is_finding_rate
from dynlearn.training.loaders import trials_in
from dynlearn.training.metrics import COST, MetricsLog
from dynlearn.training.monitor import AlignmentMonitor, Reference
from dynlearn.training.resuming import Resumable
from dynlearn.training.validation_loop import is_on_request, request_validation
from dynlearn.trial import Trial, Trials

# A noisy system's clock numbers its draws, and each batch has this many numbers to itself. The
# noise then depends on the step alone, so a resumed run draws the same.
DRAWS = 1024


class Updater:
    """The parts of an update, for Lightning's steps and for `FastForward` alike.

    One update is `contrast`, `measure_alignment`, `clip`, the optimizer's step, `finish` and then
    `after_updates`. A `step` is the number of updates before it.
    """

    def __init__(self, learner: Resumable, optimizer: ContrastiveOptimizer) -> None:
        self.learner, self.optimizer, self.members = learner, optimizer, learner.members
        self.trainer: Any = learner.trainer
        self.log = MetricsLog(learner)
        self.finding_rate = is_finding_rate(self.trainer)
        self.validation_follows = False  # Lightning's loop is to run before the next update
        self.under_way: int | None = None  # the step of an update that is not yet finished
        self.cost = torch.tensor(math.nan)  # of the last batch
        # A device's update may rightly oppose the gradient of its model, which is the reference.
        warns = learner.supervisor.device is None
        self._monitor = AlignmentMonitor(
            self.members, learner.training_solver, learner.history, warns
        )
        self._processes, self._rank = self.trainer.world_size, self.trainer.global_rank
        self._trials: list[Trial | Trials] = []  # those of the update that is under way
        self._costs: list[Tensor] = []
        self._clipped: Tensor | None = None
        self._reference: tuple[int, Reference | None] = -1, None
        self._divergence: DivergenceError | None = None  # once it has been dealt with
        self._regularised: tuple[Any, Any, Any] = None, None, None
        for k, reached in enumerate(learner.history.goal_step):
            optimizer.active[k] = reached is None and k not in learner.failed
        optimizer.failed.clear()
        self._skip_stopped()

    def contrast(self, batch: Any, step: int, number: int) -> Contrast:
        """The supervisor's contrast for the batch with this `number` in the run."""
        trials = [*map(self.with_regulariser, trials_in(batch))]
        set_noise_clock(self.optimizer.system, (number * self._processes + self._rank) * DRAWS)
        contrast = mean_contrast(self._contrast, trials)
        self._stop_failed(step, contrast.failed)
        self.under_way, self.cost = step, contrast.cost
        self._trials += trials
        self._costs.append(contrast.cost)
        return contrast

    def _contrast(self, trial: Trial | Trials) -> Contrast:
        learner = self.learner
        if learner.stream is not None:
            return learner.stream.advance()
        if self._processes == 1:
            return learner.supervisor(learner.system, trial, learner.training_solver)
        loader = self.trainer.train_dataloader
        return share_of_contrast(
            learner.supervisor, self.members, trial, learner.training_solver, loader
        )

    def with_regulariser(self, batch: Any) -> Trial | Trials:
        """The batch with the Learner's regulariser. A trial that comes again gets the same copy."""
        regulariser, (given, used, own) = self.learner.regulariser, self._regularised
        if regulariser is None or (batch is own and used is regulariser):
            return batch
        if batch is not given or used is not regulariser:
            change = functools.partial(Trial.replace, regulariser=regulariser)
            own = change(batch) if isinstance(batch, Trial) else Trials(map(change, batch))
            self._regularised = batch, regulariser, own
        return own

    def measure_alignment(self, step: int) -> None:
        """If it is due, compare the update that `.grad` now holds with the exact gradient."""
        if self._trials and (reference := self.exact_gradient(step, self._trials)) is not None:
            update = {
                name: torch.zeros_like(w) if w.grad is None else -w.grad
                for name, w in self.optimizer.tunables.items()
            }
            self.log_alignment(step, reference, update)

    def exact_gradient(self, step: int, trials: Sequence[Trial | Trials]) -> Reference | None:
        """What the update at `step` is compared with, or None if its alignment is not measured."""
        every = self.learner.align_every
        if not every or step % every or self.learner.stream is not None:
            return None
        if self._reference[0] != step:
            set_noise_clock(self.optimizer.system, step * DRAWS + DRAWS // 2)
            self._reference = step, self._monitor.reference(trials, self._active())
        return self._reference[1]

    def log_alignment(self, step: int, reference: Reference, update: Mapping[str, Tensor]) -> None:
        rows = self._monitor.rows(update)
        self.log.measurement(step, functools.partial(self._monitor.measure, reference, rows))

    def max_norm(self, of_trainer: float | None) -> float | None:
        """The smaller of the Learner's `clip` and the Trainer's `gradient_clip_val`."""
        return min(filter(None, (self.learner.clip, of_trainer)), default=None)

    def clip(self, of_trainer: float | None) -> None:
        if (max_norm := self.max_norm(of_trainer)) is not None:
            self._clipped = self.optimizer.clip(max_norm)

    @contextlib.contextmanager
    def all_or_nothing(self, step: int) -> Iterator[None]:
        """An update that raises leaves no trace, so that a checkpoint can be made after it."""
        learner, random, taken = self.learner, torch.get_rng_state(), self.optimizer.taken
        memory = learner.supervisor.state_dict()
        memory = memory and copy.deepcopy(memory)
        try:
            yield
        except BaseException as error:
            self.under_way, self._trials, self._costs = None, [], []
            if self.optimizer.taken != taken:  # a hook has raised after the step
                self.optimizer.undo()
            torch.set_rng_state(random)
            learner.supervisor.load_state_dict(memory)
            if learner.stream is not None:
                learner.stream.undo()
            self._recover(error, step)

    def finish(self, step: int) -> None:
        """Take note of the update that the optimizer has just made."""
        optimizer, costs, clipped = self.optimizer, self._costs, self._clipped
        self.under_way, self._trials, self._costs, self._clipped = None, [], [], None
        self._stop_failed(step, optimizer.failed)
        cost = costs[0] if len(costs) == 1 else torch.stack(costs).mean(0)
        self.record(
            step,
            cost.numpy(force=True).reshape(1, -1),
            None if clipped is None else clipped.numpy(force=True).reshape(1, -1),
            [float(optimizer.param_groups[0]["lr"])],
        )
        stream, every = self.learner.stream, self.trainer.log_every_n_steps
        if stream is not None and stream.confirm() and every and step % every == 0:
            scores = [each.take_unlogged() for each in stream.scores]
            self.log.scores(step, by_name(scores, "stream/"))

    def record(
        self, first: int, costs: np.ndarray, clipped: np.ndarray | None, rates: Sequence[float]
    ) -> None:
        """Log the updates from the step `first` on. Each has a row with its members' values."""
        optimizer, every, counted = self.optimizer, self.trainer.log_every_n_steps, 0
        self.learner.failures.last_good = dict(
            zip(optimizer.distinct, optimizer.previous, strict=False)
        )
        for k in range(-first % every, len(costs), every) if every else ():
            if clipped is not None:
                self.log.count_clipped(clipped[counted : k + 1])
                counted = k + 1
            pairs = zip(costs[k].tolist(), optimizer.active.tolist(), strict=False)
            self.log.progress(
                first + k, [c if active else math.nan for c, active in pairs], rates[k]
            )
        if clipped is not None:
            self.log.count_clipped(clipped[counted:])

    def schedulers(self) -> list[Any]:
        """The schedulers that step after each update, and wait for no metric of Lightning's."""
        configs = self.trainer.lr_scheduler_configs
        by_step = (each for each in configs if each.interval == "step" and each.frequency == 1)
        return [each.scheduler for each in by_step if not each.reduce_on_plateau]

    def step_schedulers(self) -> None:
        for scheduler in self.schedulers():
            self.learner.lr_scheduler_step(scheduler, None)

    def next_stop(self, step: int) -> int:
        """The next step at which the parameters are needed: to align, to validate or to be kept."""
        align, validate = self.learner.align_every, self.learner.validate_every
        stop = min(step + validate - step % validate, 1 << step.bit_length())
        return min(stop, step + align - step % align) if align else stop

    def after_updates(self, steps: int) -> None:
        """Do what is due after so many updates."""
        learner, trainer = self.learner, self.trainer
        if steps & (steps - 1) == 0:
            learner.history.snapshot(steps, learner.system.tunables())
        # Also at the end, lest a run finish on parameters that have never been tried.
        due = steps % learner.validate_every == 0 or steps == trainer.max_steps
        if learner.stream is not None and learner.stream.run.ended:
            due = trainer.should_stop = True
        if due and learner.trains_on_task and not self.finding_rate:
            self._validate(steps)
        request_validation(trainer, due)
        self.validation_follows = due and is_on_request(trainer)

    def flush(self) -> None:
        """Write what was measured, and show it to callbacks. `Learner.log` is far slower."""
        if latest := self.log.flush():
            self.trainer.callback_metrics.update({k: torch.tensor(v) for k, v in latest.items()})
        if COST in latest:
            self.trainer.progress_bar_metrics[COST] = latest[COST]

    def _validate(self, step: int) -> None:
        learner = self.learner
        with self.validating():
            scores = learner.validation()
        self.log.scores(step, by_name(scores, "val/"))
        if learner.goal is not None:
            goal_step = learner.history.goal_step
            for index in self._active():
                if scores[index] and learner.goal.holds(scores[index]):
                    goal_step[index] = step
                    self.optimizer.stop(index)
            reached = sum(each is not None for each in goal_step)
            self.log.log(step, {"val/success": reached / len(goal_step)})
            self._skip_stopped()

    @contextlib.contextmanager
    def validating(self) -> Iterator[None]:
        """Count a divergence during validation against the update before it."""
        failed = self.learner.failed
        step, known = self.trainer.global_step - 1, set(failed)
        try:
            yield
            self._stop_failed(step, {k: failed.pop(k) for k in failed.keys() - known})
        except BaseException as error:
            self._recover(error, step)

    def _recover(self, error: BaseException, step: int) -> None:
        """Raise the error again; after a divergence, with the last good parameters back."""
        self.members.skip(())
        if not isinstance(error, DivergenceError) or error is self._divergence:
            raise error
        self.learner.failures.go_back(self.members)
        if not self.finding_rate:
            self._divergence = DivergenceError(f"At step {step}: {error}")
            raise self._divergence from error
        self.trainer.should_stop = True

    def _stop_failed(self, step: int, reasons: dict[int, str]) -> None:
        if reasons and reasons.keys() - self.learner.failed.keys():
            self.learner.failures.stop(self.members, self.optimizer, step, reasons)
            self._skip_stopped()

    def _active(self) -> list[int]:
        return [k for k, active in enumerate(self.optimizer.active.tolist()) if active]

    def _skip_stopped(self) -> None:
        active = self.optimizer.active.tolist()
        self.members.skip([k for k, moves in enumerate(active) if not moves])
        self.trainer.should_stop |= not any(active)
