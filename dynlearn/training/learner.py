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
from dynlearn.learning.repeats import MOST, Repeats
from dynlearn.learning.supervisors.forward import ForwardSupervisor
from dynlearn.learning.supervisors.supervisor import Supervisor
from dynlearn.solvers import Solver
from dynlearn.systems import System
from dynlearn.systems.imperfections import Imperfection, imperfect
from dynlearn.tasks.task import Scores
from dynlearn.training.conditions import Condition
from dynlearn.training.distributed import shared_contrast
from dynlearn.training.evaluation import set_noise_clock
from dynlearn.training.history import History, by_name
from dynlearn.training.journal import Journal
from dynlearn.training.lightning_steps import LightningSteps
from dynlearn.training.loaders import attach, mean_contrast, trials_in
from dynlearn.training.members import Members
from dynlearn.training.monitor import AlignmentMonitor
from dynlearn.training.optimisation import Arguments, Optimisation
from dynlearn.training.preparation import equip, finer, prepare
from dynlearn.training.resuming import Resumable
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
    """Trains a system on a task with a local rule.

    Args:
        system: The physics.
        supervisor: By default the forward supervisor, with a nudge.
        solver: Integrates the training runs, and validation.
        lr: The learning rate alpha.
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
        align_every: Updates between two measurements of alignment; 0 for none.
        scorer: Integrates the test runs. By default torchdiffeq's rk4 at half the step.
        dtype: float32 is faster for large networks, and safe unless eta is small.
        learn_start: Learn an offset to the start: on all nodes, or on those listed.
        learn_gains: Learn a factor on each node's inputs.
        readout: Learn a linear readout, from this many nodes to this many channels, as [3, 1].
        logarithms: Parameters that are learned as their logarithms.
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
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        require_positive("The learning rate", lr)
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
        self.scorer, self.rates, self.clip = scorer or finer(solver), [lr] * count, clip
        self.optimisation = Optimisation(
            optimizer, optimizer_args or {}, scheduler, scheduler_args or {}, anneal
        )
        self.regulariser, self.freeze_hidden = regulariser, freeze_hidden
        self.goal = None if goal is None else Condition(goal)
        self.validate_every, self.align_every = validate_every, align_every
        self.history = History(count)
        self.config, self.overridden = {}, ()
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
            prepare(self.system, tasks, self.supervisor, self.freeze_hidden)
            self.history.goal_step, self._validated = [None] * len(self.rates), {}
            self.failed.clear()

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
        self._journal = Journal(self.history, self.trainer.loggers, self.config)
        self._steps = LightningSteps(self.trainer, self, Learner)
        self._repeats = Repeats(self.contrastive)

    def training_step(self, batch: Any, batch_idx: int) -> None:
        """One update, and then as many more as Lightning and its callbacks need not see."""
        steps, step = self._steps, self.global_step
        steps.begin()
        self._one_update(batch, step, self._lightning_optimizer.step)
        step, upcoming = step + 1, Upcoming(getattr(steps.loader, "source", None), batch)
        while not self._after_update(step) and (room := steps.room(step, len(upcoming))):
            count = upcoming.alike(step, min(room, self._uneventful(step)))
            if not (made := count and self._repeated(upcoming[0], step, count)):
                steps.count_batches(made := 1)
                self._one_update(upcoming[0], step, self._step_unseen)
            upcoming.drop(made)
            step += made
        if (cost := self._journal.take_cost()) is not None:
            self.log("train/cost", cost, prog_bar=True, logger=False, batch_size=1)

    def _one_update(self, batch: Any, step: int, take_step: Callable[[], Any]) -> None:
        began = time.perf_counter()
        with self._recovering(step), self._all_or_nothing(step):
            trials = [self._with_regulariser(each) for each in trials_in(batch)]
            self._update(trials, step, take_step)
        self._steps.note_time(time.perf_counter() - began, 1)

    def _step_unseen(self) -> None:
        self.contrastive.step()
        self._steps.count_steps(1)

    def _uneventful(self, step: int) -> int:
        """How many updates, from `step` on, have nothing to measure or to decide between them."""
        if self.schedule is not None or self._journal.clipped_last:
            return 0
        before = self.align_every, self._steps.trainer.log_every_n_steps  # type: ignore[attr-defined]
        counts = [-step % every for every in before if every]
        counts += (
            -step % self.validate_every or self.validate_every,
            (1 << step.bit_length()) - step,
        )
        return min(*counts, self._steps.affordable, MOST)

    def _repeated(self, trial: Trial | Trials, step: int, count: int) -> int:
        """Some of `count` uneventful updates, in compiled code. Returns how many it made."""
        steps, repeats, began = self._steps, self._repeats, time.perf_counter()
        rate, last, factor = max(self.rates), steps.trainer.max_steps, self.optimisation.factor
        rates = [rate * factor(each, last) for each in range(step, step + count)]
        arguments = self.system, self._with_regulariser(trial), self.solver, rates, self.clip
        try:
            return repeats.run(self.supervisor, *arguments)
        finally:
            if made := repeats.take_count():
                steps.count_batches(made)
                steps.count_steps(made)
                steps.note_time(time.perf_counter() - began, made)
                self.failures.last_good = repeats.before_last()
                set_noise_clock(repeats.optimizer.system, (step + made - 1) * DRAWS)
                for _ in range(made if self.clip is not None else 0):
                    self._journal.note_clipping([False])

    def _after_update(self, steps: int) -> bool:
        """Do what is due after so many updates. Returns whether Lightning has its part to do."""
        trainer = self._steps.trainer
        if steps & (steps - 1) == 0:
            self.history.snapshot(steps, self.system.tunables())
        # Also at the end, lest a run finish on parameters that have never been tried.
        due = steps % self.validate_every == 0 or steps == trainer.max_steps
        if due and "train" in self._from_task:
            self._validate(steps)
        request_validation(trainer, due)
        return due and is_on_request(trainer)

    @contextlib.contextmanager
    def _recovering(self, step: int) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self.members.skip(())
            if not isinstance(error, DivergenceError):
                raise
            self.failures.go_back(self.members)
            raise DivergenceError(f"At step {step}: {error}") from error

    @contextlib.contextmanager
    def _all_or_nothing(self, step: int) -> Iterator[None]:
        """Leave no trace of an update that raises, so that a checkpoint can be made after it."""
        tunables = self.contrastive.tunables
        before = {name: w.detach().clone() for name, w in tunables.items()}
        random, state = torch.get_rng_state(), self.supervisor.state_dict()
        state = state and copy.deepcopy(state)
        try:
            yield
        except BaseException:
            if self.global_step == step:
                torch.set_rng_state(random)
                self.supervisor.load_state_dict(state)
                for name, w in tunables.items():
                    w.data.copy_(before[name])
            raise
        self.failures.last_good = before

    def _contrast(self, trial: Trial | Trials) -> Contrast:
        if self.trainer.world_size == 1:
            return self.supervisor(self.system, trial, self.solver)
        loader = self.trainer.train_dataloader
        return shared_contrast(self.supervisor, self.members, trial, self.solver, loader)

    def _update(
        self, trials: list[Trial | Trials], step: int, take_step: Callable[[], Any]
    ) -> None:
        trainer, optimizer = self.trainer, self.contrastive
        clock = (step * trainer.world_size + trainer.global_rank) * DRAWS
        set_noise_clock(optimizer.system, clock)
        contrast = mean_contrast(self._contrast, trials)
        if self.align_every and step % self.align_every == 0:
            self._journal.record(step, self._monitor.measure(trials, contrast, self._active()))
        optimizer.zero_grad()
        optimizer.accumulate(contrast)
        if self.clip is not None:
            self._journal.note_clipping(optimizer.clip(self.clip).tolist())
        if self.schedule is None:
            factor = self.optimisation.factor(step, trainer.max_steps)
            optimizer.param_groups[0]["lr"] = max(self.rates) * factor
        if (every := trainer.log_every_n_steps) and step % every == 0:  # type: ignore[attr-defined]
            self._log_cost(step, contrast.cost.reshape(-1).tolist())
        take_step()
        self._stop_failed(step, optimizer.failed)
        if self.schedule is not None:
            self.optimisation.advance(self.schedule, contrast.cost)

    def _log_cost(self, step: int, costs: list[float]) -> None:
        active = set(self._active())
        costs = [cost if k in active else math.nan for k, cost in enumerate(costs)]
        self._journal.progress(step, costs, self.contrastive.param_groups[0]["lr"])

    def _validate(self, step: int) -> None:
        with self._validating():
            scores = self.validation()
        summary = self._journal.record(step, by_name(scores, "val/"))
        self.trainer.callback_metrics.update({k: torch.tensor(v) for k, v in summary.items()})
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
        with self._recovering(step):
            yield
            self._stop_failed(step, {k: self.failed.pop(k) for k in self.failed.keys() - known})

    def _between_updates(self) -> bool:
        return self.trainer.state.fn == "fit" and not self.trainer.sanity_checking

    def _stop_failed(self, step: int, reasons: dict[int, str]) -> None:
        if reasons.keys() - self.failed.keys():
            self.failures.stop(self.members, self.contrastive, step, reasons)
            self._skip_stopped()

    def _active(self) -> list[int]:
        return self.contrastive.active.nonzero().flatten().tolist()

    def _skip_stopped(self) -> None:
        self.members.skip((~self.contrastive.active).nonzero().flatten().tolist())
        self.trainer.should_stop |= not self._active()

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
