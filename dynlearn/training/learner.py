"""The LightningModule: the plain loop, under manual optimisation."""

import contextlib
import copy
import functools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal

import torch

from dynlearn.costs import Regulariser
from dynlearn.errors import DivergenceError, InputError, require_positive
from dynlearn.learning.contrast import Contrast
from dynlearn.learning.repeats import MOST
from dynlearn.learning.supervisor import Supervisor
from dynlearn.solvers import Solver
from dynlearn.supervisors.forward import ForwardSupervisor
from dynlearn.systems import System
from dynlearn.systems.imperfections import Imperfection, imperfect, is_noisy
from dynlearn.tasks import Streaming
from dynlearn.tasks.task import Scores
from dynlearn.training.conditions import Condition
from dynlearn.training.counted_repeats import CountedRepeats
from dynlearn.training.distributed import shared_contrast
from dynlearn.training.evaluation import set_noise_clock
from dynlearn.training.history import History, by_name
from dynlearn.training.journal import COST, Journal
from dynlearn.training.lightning_steps import LightningSteps
from dynlearn.training.loaders import attach, mean_contrast, trials_in
from dynlearn.training.members import Members
from dynlearn.training.monitor import AlignmentMonitor, Reference
from dynlearn.training.optimisation import Arguments, Optimisation, Scales
from dynlearn.training.preparation import equip, finer, prepare, require_no_drift
from dynlearn.training.resuming import Resumable
from dynlearn.training.streaming import ScoredRun
from dynlearn.training.upcoming import Upcoming
from dynlearn.training.validation_loop import (
    is_on_request,
    release_validation,
    request_validation,
    take_over_validation,
)
from dynlearn.trial import Trial, Trials

DRAWS = 1024  # of noise that one update may make


class Learner(Resumable):
    """The `LightningModule` that trains a system on a task with a local rule.

    Its arguments are the keys of a config's `model` section. In Python, `system` may also be an
    `Ensemble`.

    Args:
        system: The physics.
        supervisor: By default the forward supervisor, with a nudge.
        solver: Integrates the training runs, and validation.
        lr: The learning rate alpha. On a stream it is per unit time, and may be zero.
        optimizer: A class of torch.optim, by name, such as Adam. By default plain SGD.
        optimizer_args: Its further arguments.
        scheduler: A class of torch.optim.lr_scheduler, by name; it steps after each update.
        scheduler_args: Its arguments.
        anneal: The final share of the run over which the learning rate falls linearly to zero.
        clip: The largest norm of an update, per unit learning rate.
        regulariser: A local cost on the parameters.
        freeze_hidden: Of the couplings, train only those into the outputs.
        imperfections: How the simulated device differs from the system, which is then its model.
        in_situ: Train on that device. If false, train the ideal model and only score on the device.
        goal: Stop once the validation metrics meet this, as in "error < 0.01".
        validate_every: Updates between two validations.
        align_every: Updates between two measurements of alignment; 0 for none. A stream has none.
        scorer: Integrates the test runs. By default torchdiffeq's rk4 at half the step.
        dtype: float32 is faster for large networks, and safe unless eta is small.
        learn_start: Learn an offset to the start: on all nodes, or on those listed.
        learn_gains: Learn a factor on each node's inputs.
        readout: Learn a linear readout, from this many nodes to this many channels, as [3, 1].
        logarithms: Parameters that are learned as their logarithms.
        scales: A factor on the step of some parameters, by name, for those in other units.

    The system that is being trained is the attribute `system`.
    """

    def __init__(
        self,
        system: System,
        supervisor: Supervisor | None = None,
        solver: Solver = Solver(),
        lr: float = 0.1,
        optimizer: str | None = None,
        optimizer_args: Arguments | None = None,
        scheduler: str | None = None,
        scheduler_args: Arguments | None = None,
        anneal: float = 0.0,
        clip: float | None = None,
        regulariser: Regulariser | None = None,
        freeze_hidden: bool = False,
        imperfections: list[Imperfection] | None = None,
        in_situ: bool = True,
        goal: str | None = None,
        validate_every: int = 100,
        align_every: int = 50,
        scorer: Solver | None = None,
        dtype: Literal["float64", "float32"] = "float64",
        learn_start: bool | list[int | str] = False,
        learn_gains: bool = False,
        readout: tuple[int, int] | None = None,
        logarithms: list[str] | None = None,
        scales: Scales | None = None,
    ) -> None:
        super().__init__()
        self.remember_arguments(locals())
        self.automatic_optimization = False
        require_positive("The learning rate", lr, or_zero=True)  # which only a stream takes
        require_positive("clip", 1.0 if clip is None else clip)
        require_positive("validate_every", validate_every)
        require_positive("align_every", align_every, or_zero=True)
        equip(system, learn_start, learn_gains, readout, logarithms or [])
        members = Members(system)  # in Python, it may be an ensemble
        members.module.to(getattr(torch, dtype))
        count = members.count
        self.seeds = [torch.initial_seed() % 2**32] * count
        if imperfections and in_situ:
            system, imperfections = imperfect(system, imperfections, self.seeds[0]), None
        self.scoring_imperfections = imperfections or []
        self.system = system
        self.supervisor, self.solver = supervisor or ForwardSupervisor(), solver
        self.scorer, self.rates, self.clip = scorer or finer(solver), [float(lr)] * count, clip
        self.optimisation = Optimisation(
            optimizer, optimizer_args or {}, scheduler, scheduler_args or {}, anneal, scales
        )
        self.regulariser, self.freeze_hidden = regulariser, freeze_hidden
        self.goal = None if goal is None else Condition(goal)
        self.validate_every, self.align_every = validate_every, align_every
        self.history = History(count)
        self._regularised: tuple[Any, Any] = None, None
        self._validated: dict[int, tuple[int, Scores]] = {}

    @classmethod
    def ensemble(cls, learners: Sequence["Learner"]) -> "Learner":
        """Many learners as one. They may differ in their system's values, in `lr` and in `eta`."""
        first = learners[0]
        first.system = Members.stack([learner.member(0) for learner in learners])
        first.rates = [learner.rates[0] for learner in learners]
        first.seeds = [learner.seeds[0] for learner in learners]
        first.history = History(len(learners))
        for name in first.supervisor.per_member:
            values = [getattr(learner.supervisor, name) for learner in learners]
            first.supervisor = copy.copy(first.supervisor)
            setattr(first.supervisor, name, values if len(set(values)) > 1 else values[0])
        return first

    def validation(self) -> list[Scores]:
        """The validation scores of the run under way, without scoring a member twice."""
        steps = [reached or self.global_step for reached in self.history.goal_step]
        known = self._validated
        stale = [k for k in self._surviving() if k not in known or known[k][0] != steps[k]]
        scores = self.score("val", stale)
        known |= {k: (steps[k], scores[k]) for k in stale}
        return [{} if k in self.failed else known[k][1] for k in range(len(self.tasks))]

    def configure_callbacks(self) -> Any:
        # Callbacks read the trainer's validation settings before our `setup` is called.
        if self.trainer.state.fn == "fit" and self.members.tasks(attach(self.trainer)["val"]):
            take_over_validation(self.trainer)
        return []

    def setup(self, stage: str) -> None:
        super().setup(stage)
        if stage == "fit":
            tasks = self.tasks if "train" in self._from_task else []
            if self.goal is not None and not tasks:
                raise InputError("A goal needs a task's metrics; pass a Task as the datamodule.")
            self._choose_trials_or_stream()
            prepare(self.system, tasks, self.supervisor, self.freeze_hidden)
            self.history.goal_step, self._validated = [None] * len(self.rates), {}
            self.failed.clear()

    def _choose_trials_or_stream(self) -> None:
        """By the training data. Some settings suit only one of the two."""
        data = attach(self.trainer)["train"]
        tasks = self.members.tasks(getattr(data, "source", data))
        if not any(isinstance(task, Streaming) for task in tasks):
            self.stream = self._saved_stream = None
            require_positive("The learning rate", max(self.rates))
            require_no_drift(self.members.module, self.scoring_imperfections)
        elif tasks != self.tasks:
            raise InputError("A stream is its own validation; pass it alone, as the datamodule.")
        elif self.trainer.world_size > 1:
            raise InputError("A stream is one run, which processes cannot share; use one device.")
        elif self.scoring_imperfections:
            raise InputError(
                "On a stream, the system that learns is the one that is scored; drop in_situ: "
                "false. The frozen twin shows what the device does without learning."
            )

    def teardown(self, stage: str) -> None:
        release_validation(self.trainer)

    def configure_optimizers(self) -> Any:
        self.contrastive, self.schedule = self.optimisation.build(self.system, self.rates)
        return self.contrastive if self.schedule is None else ([self.contrastive], [self.schedule])

    def on_train_start(self) -> None:
        self._lightning_optimizer: Any = self.optimizers()  # only its steps advance global_step
        self._skip_stopped()
        if self.global_step == 0:  # not a resumed run, though it may be a second one
            self.history, self.failures.last_good = History(len(self.rates)), {}
            self.history.snapshot(0, self.system.tunables())
        self._monitor = AlignmentMonitor(self.members, self.solver, self.history)
        self._journal = Journal(self)
        self._steps = LightningSteps(self.trainer, self, Learner)
        self._repeats = CountedRepeats(self.contrastive, self._steps, self.failures)
        if self.stream is not None:
            self.stream.run.supervisor = self.supervisor
            self.trainer.should_stop |= self.stream.run.ended

    def training_step(self, batch: Any, batch_idx: int) -> None:
        """One update, and then as many more as Lightning and its callbacks need not see."""
        trainer, step = self.trainer, self.global_step
        self._steps.begin()
        try:
            self._one_update(batch, step, self._lightning_optimizer.step)
            self._unseen_updates(Upcoming(getattr(self._steps.loader, "source", None), batch))
        finally:
            self._repeats.copy_last_good()
            latest = self._journal.flush()
        if latest:  # as `log` would, which takes as long as thirty small updates
            trainer.callback_metrics.update({k: torch.tensor(v) for k, v in latest.items()})
        if COST in latest:
            trainer.progress_bar_metrics[COST] = latest[COST]

    def _unseen_updates(self, upcoming: Upcoming) -> None:
        steps, step, retry = self._steps, self.global_step, 0
        while not self._after_update(step) and (room := steps.room(step, len(upcoming))):
            made = 0
            if step >= retry and (count := min(room, self._uneventful(step))):
                made = self._repeated(upcoming, step, count)
                # Asking in vain before each update would cost a tenth of a small one.
                retry = 0 if made else step + count
            if not made:
                upcoming.alike(step, made := 1)
                steps.count_batches(1)
                self._one_update(upcoming[0], step, self._step_unseen)
                upcoming.drop(1)
            step += made

    def _one_update(self, batch: Any, step: int, take_step: Callable[[], Any]) -> None:
        """It leaves no trace if it raises, so that a checkpoint can be made after it."""
        began, tunables = time.perf_counter(), self.contrastive.tunables
        self._repeats.copy_last_good()
        before = {name: w.data.clone() for name, w in tunables.items()}
        random, state = torch.get_rng_state(), self.supervisor.state_dict()
        state = state and copy.deepcopy(state)
        try:
            self._update([*map(self._with_regulariser, trials_in(batch))], step, take_step)
        except BaseException as error:
            if self.global_step == step:
                torch.set_rng_state(random)
                self.supervisor.load_state_dict(state)
                for name, w in tunables.items():
                    w.data.copy_(before[name])
                if self.stream is not None:
                    self.stream.undo()
            self._recover(error, step)
            raise
        finally:
            if self.stream is not None:
                self._score_stretch(self.stream, step)
        self.failures.last_good = before
        self._steps.note_time(time.perf_counter() - began, 1)

    def _score_stretch(self, stream: ScoredRun, step: int) -> None:
        if stream.confirm() and (every := self._steps.log_every) and step % every == 0:
            values = by_name([each.take_unlogged() for each in stream.scores], "stream/")
            self._journal.scores(step, values)

    def _step_unseen(self) -> None:
        self.contrastive.step()
        self._steps.count_steps(1)

    def _uneventful(self, step: int) -> int:
        """How many updates, from `step` on, have nothing to measure or to decide between them.

        The last of them may be logged. One whose alignment is measured stands alone.
        """
        if self.schedule is not None or self.stream is not None or self._journal.clipped_last:
            return 0
        align, log, validate = self.align_every, self._steps.log_every, self.validate_every
        return min(
            (-step % align or 1) if align else MOST,
            -step % log + 1 if log else MOST,
            validate - step % validate,
            (1 << step.bit_length()) - step,
            self._steps.affordable,
            MOST,
        )

    def _repeated(self, upcoming: Upcoming, first: int, count: int) -> int:
        """Some of `count` uneventful updates, in compiled code. Returns how many it made."""
        steps, repeats, began = self._steps, self._repeats, time.perf_counter()
        supervisor, system, solver, clip = self.supervisor, self.system, self.solver, self.clip
        alike, reference = upcoming.alike(first, count), None
        trial = self._with_regulariser(upcoming[0])
        noisy = is_noisy(self.contrastive.system)
        if self.align_every and first % self.align_every == 0:
            # The gradient would often be taken for nothing, or would draw the update's noise.
            if not repeats.uncopied or noisy:
                return 0
            reference = self._monitor.reference([trial], self._active())
        rates = self.optimisation.rates(max(self.rates), first, count, steps.trainer.max_steps)
        made, clocks = 0, range(first * DRAWS, (first + count) * DRAWS, DRAWS)
        while done := repeats.make(
            supervisor, system, trial, solver, rates[made:][:alike], clip, clocks[made:]
        ):
            upcoming.drop(done)
            made += done
            if clip is not None:
                self._journal.note_clipping(0.0, done)
            if done < alike or made == count or not upcoming.isolated or steps.trainer.should_stop:
                break
            alike = upcoming.alike(first + made, count - made)
            trial = self._with_regulariser(upcoming[0])
        if made:
            last = first + made - 1
            if not noisy:
                set_noise_clock(self.contrastive.system, last * DRAWS)
            logged = steps.log_every and last % steps.log_every == 0
            if logged or reference:
                contrast = repeats.last_contrast(supervisor, system, trial)
                if reference:
                    self._log_alignment(last, reference, contrast)
                if logged:
                    self._log_cost(last, contrast)
            if not reference:  # which would make one update look slow
                steps.note_time(time.perf_counter() - began, made)
        return made

    def _after_update(self, steps: int) -> bool:
        """Do what is due after so many updates. Returns whether Lightning has its part to do."""
        trainer = self._steps.trainer
        if steps & (steps - 1) == 0:
            self.history.snapshot(steps, self.system.tunables())
        # Also at the end, lest a run finish on parameters that have never been tried.
        due = steps % self.validate_every == 0 or steps == trainer.max_steps
        if self.stream is not None and self.stream.run.ended:
            due = trainer.should_stop = True
        if due and "train" in self._from_task:
            self._validate(steps)
        request_validation(trainer, due)
        return due and is_on_request(trainer)

    def _recover(self, error: BaseException, step: int) -> None:
        self.members.skip(())
        if isinstance(error, DivergenceError):
            self._repeats.copy_last_good()
            self.failures.go_back(self.members)
            raise DivergenceError(f"At step {step}: {error}") from error

    def _contrast(self, trial: Trial | Trials) -> Contrast:
        if self.stream is not None:
            return self.stream.advance()
        if self._steps.processes == 1:
            return self.supervisor(self.system, trial, self.solver)
        loader = self.trainer.train_dataloader
        return shared_contrast(self.supervisor, self.members, trial, self.solver, loader)

    def _update(
        self, trials: list[Trial | Trials], step: int, take_step: Callable[[], Any]
    ) -> None:
        steps, optimizer = self._steps, self.contrastive
        set_noise_clock(optimizer.system, (step * steps.processes + steps.rank) * DRAWS)
        contrast = mean_contrast(self._contrast, trials)
        if self.align_every and step % self.align_every == 0 and self.stream is None:
            self._log_alignment(step, self._monitor.reference(trials, self._active()), contrast)
        optimizer.zero_grad()
        optimizer.accumulate(contrast)
        if self.clip is not None:
            clipped = optimizer.clip(self.clip).tolist()
            self._journal.note_clipping(sum(clipped) / len(clipped))
        if self.schedule is None:
            factor = self.optimisation.factor(step, steps.trainer.max_steps)
            optimizer.param_groups[0]["lr"] = max(self.rates) * factor
        if steps.log_every and step % steps.log_every == 0:
            self._log_cost(step, contrast)
        take_step()
        self._stop_failed(step, optimizer.failed)
        if self.schedule is not None:
            self.optimisation.advance(self.schedule, contrast.cost)

    def _log_alignment(self, step: int, reference: Reference, contrast: Contrast) -> None:
        monitor = self._monitor
        update = monitor.rows(contrast.update)
        self._journal.measurement(step, functools.partial(monitor.measure, reference, update))

    def _log_cost(self, step: int, contrast: Contrast) -> None:
        found = contrast.cost.numpy(force=True).ravel().tolist()
        pairs = zip(found, self.contrastive.active.tolist(), strict=False)
        costs = [cost if active else math.nan for cost, active in pairs]
        self._journal.progress(step, costs, self.contrastive.param_groups[0]["lr"])

    def _validate(self, step: int) -> None:
        with self._validating():
            scores = self.validation()
        self._journal.scores(step, by_name(scores, "val/"))
        if self.goal is not None:
            for index in self._active():
                if scores[index] and self.goal.holds(scores[index]):
                    self.history.goal_step[index] = step
                    self.contrastive.stop(index)
            reached = sum(each is not None for each in self.history.goal_step)
            self._journal.log(step, {"val/success": reached / len(self.rates)})
            self._skip_stopped()

    @contextlib.contextmanager
    def _validating(self) -> Iterator[None]:
        """Count a divergence during validation against the update before it."""
        step, known = self.global_step - 1, set(self.failed)
        try:
            yield
            self._stop_failed(step, {k: self.failed.pop(k) for k in self.failed.keys() - known})
        except BaseException as error:
            self._recover(error, step)
            raise

    def _between_updates(self) -> bool:
        return self.trainer.state.fn == "fit" and not self.trainer.sanity_checking

    def _stop_failed(self, step: int, reasons: dict[int, str]) -> None:
        if reasons and reasons.keys() - self.failed.keys():
            self._repeats.copy_last_good()
            self.failures.stop(self.members, self.contrastive, step, reasons)
            self._skip_stopped()

    def _active(self) -> list[int]:
        return [k for k, active in enumerate(self.contrastive.active.tolist()) if active]

    def _skip_stopped(self) -> None:
        active = self.contrastive.active.tolist()
        self.members.skip([k for k, moves in enumerate(active) if not moves])
        self.trainer.should_stop |= not any(active)

    def _with_regulariser(self, batch: Any) -> Trial | Trials:
        if self.regulariser is None:
            return batch
        if batch is not self._regularised[0]:
            change = functools.partial(Trial.replace, regulariser=self.regulariser)
            own = change(batch) if isinstance(batch, Trial) else Trials(map(change, batch))
            self._regularised = batch, own
        return self._regularised[1]

    def validation_step(self, batch: Any, *_: Any) -> None:
        with self._validating() if self._between_updates() else contextlib.nullcontext():
            super().validation_step(batch)

    def on_validation_epoch_end(self) -> None:
        if self._between_updates() and "val" in self._from_task:
            with self._validating():
                self._log_scores("val", self.validation())
        else:
            super().on_validation_epoch_end()

    def __getstate__(self) -> dict[str, Any]:
        of_trainer = "_lightning_optimizer", "_journal", "_monitor", "_steps", "_repeats"
        return {k: v for k, v in super().__getstate__().items() if k not in of_trainer}

    def on_train_end(self) -> None:
        self.members.skip(())
