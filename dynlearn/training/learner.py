"""The LightningModule that trains a system.

Its `training_step` returns a loss whose `backward()` puts the local rule's update into `.grad`, so
Lightning clips, accumulates, averages and steps as it does for any module. One such step costs as
much as many small updates. So after each, `on_train_batch_end` makes the updates that nothing
observes, which may be nearly all: see `fast_forward.py`, and from there `learning/update.py`.
"""

import contextlib
import copy
import math
from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from dynlearn.costs import Regulariser
from dynlearn.errors import InputError, require_positive
from dynlearn.learning.loss import as_loss
from dynlearn.learning.optimizer import ContrastiveOptimizer
from dynlearn.learning.supervisor import Supervisor
from dynlearn.solvers import Solver
from dynlearn.supervisors import named
from dynlearn.supervisors.forward import ForwardSupervisor
from dynlearn.systems import System
from dynlearn.systems.imperfections import Imperfection, imperfect
from dynlearn.tasks import Streaming
from dynlearn.training.annealing import Annealing
from dynlearn.training.conditions import Condition
from dynlearn.training.fast_forward import FastForward
from dynlearn.training.history import History
from dynlearn.training.lightning_steps import LightningSteps, step_counted
from dynlearn.training.loaders import attach
from dynlearn.training.members import Members
from dynlearn.training.optimisation import (
    Arguments,
    Optimisation,
    OptimizerSetting,
    Scales,
    SchedulerSetting,
)
from dynlearn.training.preparation import (
    add_learned_parts,
    finer,
    prepare,
    require_no_drift,
    require_solver,
    require_supervisor,
)
from dynlearn.training.resuming import Resumable
from dynlearn.training.updater import Updater
from dynlearn.training.validation_loop import release_validation, take_over_validation

SupervisorName = Literal[
    "forward", "centred", "echo", "trace", "random", "relay", "perturbation", "gradient"
]


class Learner(Resumable):
    """The `LightningModule` that trains a system on a task with a local rule.

    Its arguments are the keys of a config's `model` section. In Python, `system` may also be an
    `Ensemble`.

    Args:
        system: The physics.
        supervisor: A supervisor, or its name, such as "trace". By default the forward supervisor.
        solver: Integrates the training runs, and validation.
        lr: The learning rate alpha. On a stream it is per unit time, and may be zero.
        optimizer: A name in torch.optim such as Adam, a class or a partial. By default plain SGD.
        optimizer_args: Its further arguments.
        scheduler: Likewise, from torch.optim.lr_scheduler. It steps after each update.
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
        supervisor: Supervisor | SupervisorName | None = None,
        solver: Solver = Solver(),
        lr: float = 0.1,
        optimizer: OptimizerSetting = None,
        optimizer_args: Arguments | None = None,
        scheduler: SchedulerSetting = None,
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
        require_positive("The learning rate", lr, or_zero=True)  # which only a stream takes
        require_supervisor(supervisor or "forward")
        for each in (solver, scorer):
            require_solver(each)
        require_positive("clip", 1.0 if clip is None else clip)
        require_positive("validate_every", validate_every)
        require_positive("align_every", align_every, or_zero=True)
        add_learned_parts(system, learn_start, learn_gains, readout, logarithms or [])
        members = Members(system)  # in Python, it may be an ensemble
        members.module.to(getattr(torch, dtype))
        count = members.count
        self.seeds = [torch.initial_seed() % 2**32] * count
        if imperfections and in_situ:
            system, imperfections = imperfect(system, imperfections, self.seeds[0]), None
        self.scoring_imperfections = imperfections or []
        self.system = system
        self.supervisor = (
            named(supervisor) if isinstance(supervisor, str) else supervisor or ForwardSupervisor()
        )
        self.solver = solver
        self.scorer, self.rates, self.clip = (
            scorer or finer(solver, system),
            [float(lr)] * count,
            clip,
        )
        self.optimisation = Optimisation(
            optimizer, optimizer_args or {}, scheduler, scheduler_args or {}, anneal, scales
        )
        self.regulariser, self.freeze_hidden = regulariser, freeze_hidden
        self.goal = None if goal is None else Condition(goal)
        self.validate_every, self.align_every = validate_every, align_every
        self.history = History(count)

    @classmethod
    def ensemble(cls, learners: Sequence["Learner"]) -> "Learner":
        """Many learners as one. They may differ in their system's values, in `lr` and in `eta`."""
        first = learners[0]
        first.system = Members.stack([learner.member(0) for learner in learners])
        first.rates = [learner.rates[0] for learner in learners]
        first.seeds = [learner.seeds[0] for learner in learners]
        first.history = History(len(learners))
        etas = [vars(learner.supervisor).get("eta") for learner in learners]
        if any(eta != etas[0] for eta in etas):
            first.supervisor = copy.copy(first.supervisor)
            vars(first.supervisor)["eta"] = etas
        return first

    @property
    def lr(self) -> float:
        """The rate that a fit starts with; in an ensemble, the largest. `lr_find` sets it."""
        return max(self.rates)

    @lr.setter
    def lr(self, rate: float) -> None:
        require_positive("The learning rate", rate, or_zero=True)
        self.rates = [float(rate) * (each / self.lr if self.lr else 1) for each in self.rates]

    def configure_callbacks(self) -> Any:
        # Callbacks read the trainer's validation settings before our `setup` is called.
        if self.trainer.state.fn == "fit" and self.members.tasks(attach(self.trainer)["val"]):
            take_over_validation(self.trainer)
        return []

    def setup(self, stage: str) -> None:
        super().setup(stage)
        if stage == "fit":
            tasks = self.tasks if self.trains_on_task else []
            if self.goal is not None and not tasks:
                raise InputError("A goal needs a task's metrics; pass a Task as the datamodule.")
            self._choose_trials_or_stream()
            if tasks:
                self.settle_step()
            prepare(self.system, tasks, self.supervisor, self.freeze_hidden)
            self.history.goal_step, self._validated = [None] * len(self.rates), {}
            self.failed.clear()

    def _choose_trials_or_stream(self) -> None:
        """Check that the settings suit the training data, which is trials or a stream."""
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
        elif self.trainer.accumulate_grad_batches != 1:
            raise InputError(
                "A stream's rate is per unit time, and accumulate_grad_batches would divide it; "
                "give the task a longer stretch instead."
            )
        elif self.scoring_imperfections:
            raise InputError(
                "On a stream, the system that learns is the one that is scored; drop in_situ: "
                "false. The frozen twin shows what the device does without learning."
            )

    def teardown(self, stage: str) -> None:
        release_validation(self.trainer)

    def configure_optimizers(self) -> Any:
        return self.optimisation.for_lightning(self.system, self.rates)

    def _builds_its_optimizer(self) -> bool:
        return getattr(self.configure_optimizers, "__func__", None) is Learner.configure_optimizers

    def on_train_start(self) -> None:
        trainer, optimizer = self.trainer, self.trainer.optimizers[0]
        if not isinstance(
            optimizer, ContrastiveOptimizer
        ):  # from a `configure_optimizers` of yours
            rates = self.rates if any(self.rates) else 1.0
            optimizer = ContrastiveOptimizer.around(
                optimizer, self.system, rates, self.optimisation.scales
            )
        self.contrastive = optimizer
        for config in trainer.lr_scheduler_configs:
            if isinstance(config.scheduler, Annealing):
                config.scheduler.begin(self.global_step, trainer.max_steps)
        if self.global_step == 0:  # not a resumed run, though it may be a second one
            self.history, self.failures.last_good = History(len(self.rates)), {}
            self.history.snapshot(0, self.system.tunables())
        self._updater = Updater(self, optimizer)
        self._fast_forward = FastForward(self._updater, LightningSteps(trainer, self, Learner))
        if self.stream is not None:
            self.stream.run.supervisor = self.supervisor
            trainer.should_stop |= self.stream.run.ended

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        """The free run's cost, as a loss whose gradient is minus the local rule's update."""
        step, batches = self.global_step, self.trainer.accumulate_grad_batches
        with self._updater.all_or_nothing(step):
            contrast = self._updater.contrast(batch, step, step * batches + batch_idx % batches)
            return as_loss(contrast.cost.nanmean(), self.contrastive.updates_in(contrast))
        return torch.tensor(math.inf, requires_grad=True)  # `lr_find` has gone too far, and ends

    def configure_gradient_clipping(
        self,
        optimizer: Any,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        """A norm is clipped by the optimizer, which takes each member of an ensemble on its own."""
        if gradient_clip_algorithm == "value":
            self.clip_gradients(optimizer, gradient_clip_val, gradient_clip_algorithm)
            gradient_clip_val = None
        self._updater.clip(gradient_clip_val)

    def optimizer_step(
        self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Any = None
    ) -> None:
        step, updater = self.global_step, self._updater

        def closure() -> Any:
            loss = optimizer_closure()  # `training_step`, and then `backward`
            updater.measure_alignment(step)
            return loss

        with updater.all_or_nothing(step):
            self.trainer.strategy.optimizer_step(self.contrastive, closure)
        with step_counted(self.trainer):  # here, so that callbacks see what follows from the update
            try:
                self._finish_update(step + 1)
            except BaseException:
                updater.step_schedulers()  # as Lightning now will not, before a checkpoint is made
                raise

    def lr_scheduler_step(self, scheduler: Any, metric: Any) -> None:
        self.optimisation.advance(scheduler, metric, self._updater.cost)

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        """Fast-forward to the next update that Lightning or a callback must see."""
        self._finish_update(self.global_step)  # if an `optimizer_step` of yours has replaced ours
        try:
            self._fast_forward.run(batch)
        finally:
            self._updater.flush()

    def _finish_update(self, steps: int) -> None:
        """Log and validate once the update is made that brings the count to `steps`."""
        if self._updater.under_way == steps - 1:
            try:
                self._updater.finish(steps - 1)
                self._updater.after_updates(steps)
            finally:
                self._updater.flush()

    def validation_step(self, batch: Any, *_: Any) -> None:
        with self._updater.validating() if self._between_updates() else contextlib.nullcontext():
            super().validation_step(batch)

    def on_validation_epoch_end(self) -> None:
        if self._between_updates() and "val" in self._from_task:
            with self._updater.validating():
                self._log_scores("val", self.validation())
        else:
            super().on_validation_epoch_end()

    def _between_updates(self) -> bool:
        return self.trainer.state.fn == "fit" and not self.trainer.sanity_checking

    def on_train_end(self) -> None:
        self.members.skip(())

    def __getstate__(self) -> dict[str, Any]:
        of_trainer = "_updater", "_fast_forward"
        state = {k: v for k, v in super().__getstate__().items() if k not in of_trainer}
        return state | ({"restored": {"global_step": self.global_step}} if self.global_step else {})
