"""The LightningModule: the plain loop, under manual optimisation."""

import contextlib
import copy
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, Literal

import torch

from dynlearn.costs import Regulariser
from dynlearn.errors import DivergenceError, InputError, require_positive
from dynlearn.learning.supervisors.forward import ForwardSupervisor
from dynlearn.learning.supervisors.supervisor import Supervisor
from dynlearn.solvers import Solver
from dynlearn.systems import System
from dynlearn.systems.imperfections import Imperfection, imperfect
from dynlearn.tasks.task import Scores
from dynlearn.training.checkpoints import FORMAT, read_checkpoint, restored_state
from dynlearn.training.conditions import Condition
from dynlearn.training.distributed import shared_contrast
from dynlearn.training.evaluation import Evaluator, set_noise_clock
from dynlearn.training.history import History, by_name
from dynlearn.training.journal import Journal
from dynlearn.training.members import Members
from dynlearn.training.monitor import AlignmentMonitor
from dynlearn.training.optimisation import Arguments, Optimisation
from dynlearn.training.preparation import finer, prepare
from dynlearn.trial import Trial, Trials

_DRAWS = 1024  # of noise that one update may make


class Learner(Evaluator):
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
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        require_positive("The learning rate", lr)
        require_positive("clip", 1.0 if clip is None else clip)
        require_positive("validate_every", validate_every)
        require_positive("align_every", align_every, or_zero=True)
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
        self.config: dict[str, Any] = {}
        self.overridden: tuple[str, ...] = ()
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

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, **arguments: Any) -> "Learner":  # type: ignore[override]
        """A Learner made from `arguments`, with a checkpoint's state. Nothing is imported."""
        if "system" not in arguments:
            raise InputError("Pass system=..., or open the checkpoint with dynlearn.load.")
        learner = cls(**arguments)
        learner.restore(read_checkpoint(checkpoint_path))
        return learner

    def restore(self, checkpoint: dict[str, Any]) -> None:
        """Take on a checkpoint's parameters and history, without a trainer."""
        self._load_own_state(checkpoint := dict(checkpoint))
        self.load_state_dict(checkpoint["state_dict"])

    def validation(self) -> list[Scores]:
        """The validation scores of the run under way, without scoring a member twice."""
        steps = [reached or self.global_step for reached in self.history.goal_step]
        known = self._validated
        stale = [k for k in self._surviving() if k not in known or known[k][0] != steps[k]]
        scores = self.score("val", stale)
        known |= {k: (steps[k], scores[k]) for k in stale}
        return [{} if k in self.failed else known[k][1] for k in range(len(self.tasks))]

    def setup(self, stage: str) -> None:
        super().setup(stage)
        if stage == "fit":
            if self.goal is not None and not self.tasks:
                raise InputError("A goal needs a task's metrics; pass a Task as the datamodule.")
            prepare(self.system, self.tasks, self.supervisor, self.freeze_hidden)
            self.monitor = AlignmentMonitor(self.members, self.solver, self.history)
            self.journal = Journal(self.history, self.trainer.loggers, self.config)
            self.history.goal_step, self._validated = [None] * len(self.rates), {}
            self.failed.clear()

    def configure_optimizers(self) -> Any:
        self.contrastive, self.schedule = self.optimisation.build(self.system, self.rates)
        return self.contrastive if self.schedule is None else ([self.contrastive], [self.schedule])

    def on_train_start(self) -> None:
        self._lightning_optimizer: Any = (
            self.optimizers()
        )  # only a step through this advances global_step
        self._skip_stopped()
        if self.global_step == 0:
            self.history.snapshot(0, self.system.tunables())

    def training_step(self, batch: Any, batch_idx: int) -> None:
        step = self.global_step
        with self._recovering(step):
            self._update(self._with_regulariser(batch), step)
            if step & (step + 1) == 0:
                self.history.snapshot(step + 1, self.system.tunables())
            # Also at the end, lest a run finish on parameters that have never been tried.
            due = (step + 1) % self.validate_every == 0 or step + 1 == self.trainer.max_steps
            if self.tasks and due:
                self._validate(step + 1)

    @contextlib.contextmanager
    def _recovering(self, step: int) -> Iterator[None]:
        try:
            yield
        except DivergenceError as error:
            self.failures.go_back(self.members)
            raise DivergenceError(f"At step {step}: {error}") from error

    def _update(self, trial: Trial | Trials, step: int) -> None:
        trainer, optimizer = self.trainer, self.contrastive
        world = trainer.world_size
        set_noise_clock(optimizer.system, (step * world + trainer.global_rank) * _DRAWS)
        if world == 1:
            contrast = self.supervisor(self.system, trial, self.solver)
        else:
            loader = trainer.train_dataloader
            contrast = shared_contrast(self.supervisor, self.members, trial, self.solver, loader)
        if self.align_every and step % self.align_every == 0:
            self.journal.record(step, self.monitor.measure(trial, contrast, self._active()))
        optimizer.zero_grad()
        optimizer.accumulate(contrast)
        if self.clip is not None:
            self.journal.note_clipping(optimizer.clip(self.clip).tolist())
        if self.schedule is None:
            factor = self.optimisation.factor(step, trainer.max_steps)
            optimizer.param_groups[0]["lr"] = max(self.rates) * factor
        if step % trainer.log_every_n_steps == 0:  # type: ignore[attr-defined]
            self._log_cost(step, contrast.cost.reshape(-1).tolist())
        before = {name: w.detach().clone() for name, w in optimizer.tunables.items()}
        self._lightning_optimizer.step()
        self._stop_failed(step, optimizer.failed)
        self.failures.last_good = before
        if self.schedule is not None:
            self.optimisation.advance(self.schedule, contrast.cost)

    def _log_cost(self, step: int, costs: list[float]) -> None:
        active = set(self._active())
        costs = [cost if k in active else math.nan for k, cost in enumerate(costs)]
        summary = self.journal.progress(step, costs, self.contrastive.param_groups[0]["lr"])
        if "train/cost" in summary:
            self.log("train/cost", summary["train/cost"], prog_bar=True, logger=False, batch_size=1)

    def _validate(self, step: int) -> None:
        scores = self._validation_or_failure(step)
        self.journal.record(step, by_name(scores, "val/"))
        if self.goal is not None:
            for index in self._active():
                if scores[index] and self.goal.holds(scores[index]):
                    self.history.goal_step[index] = step
                    self.contrastive.stop(index)
            reached = sum(each is not None for each in self.history.goal_step)
            self.journal.log(step, {"val/success": reached / len(self.rates)})
            self._skip_stopped()

    def _validation_or_failure(self, step: int) -> list[Scores]:
        known, scores = set(self.failed), self.validation()
        self._stop_failed(step - 1, {k: self.failed.pop(k) for k in self.failed.keys() - known})
        return scores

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

    def on_validation_epoch_end(self) -> None:
        if self.tasks and self.trainer.state.fn == "fit" and not self.trainer.sanity_checking:
            with self._recovering(self.global_step - 1):
                self._log_scores("val", self._validation_or_failure(self.global_step))
        else:
            super().on_validation_epoch_end()

    def on_train_end(self) -> None:
        self.members.skip(())

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["dynlearn"] = {
            "format": FORMAT,
            "config": self.config,
            "history": self.history.state_dict(),
            "optimisation": self.optimisation.describe(self.system, self.rates),
            "goal": self.goal and self.goal.text,
            "failed": self.failed,
            "last_good": self.failures.last_good,
            "supervisor": self.supervisor.state_dict(),
            "supervisor_class": type(self.supervisor).__qualname__,
            "random": torch.get_rng_state(),  # for a user's supervisor that draws from it
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Edit the checkpoint before Lightning loads it, so that today's settings win."""
        self._load_own_state(checkpoint)
        if self._trainer and self.trainer.state.fn == "fit" and checkpoint.get("optimizer_states"):
            self.optimisation.update_checkpoint(checkpoint, self.system, self.rates)
            goals = enumerate(self.history.goal_step)
            active = torch.tensor([step is None and k not in self.failed for k, step in goals])
            checkpoint["optimizer_states"][0] |= {"active": active, "failed": {}}
            torch.set_rng_state(checkpoint["dynlearn"].get("random", torch.get_rng_state()))

    def _load_own_state(self, checkpoint: dict[str, Any]) -> None:
        if (saved := checkpoint.get("dynlearn")) is None:
            raise InputError("This is not a dynlearn checkpoint; use one that a Learner saved.")
        checkpoint["state_dict"] = restored_state(self, checkpoint["state_dict"], self.overridden)
        self.history.load_state_dict(saved["history"])
        # When all had diverged, this is last_good.ckpt, and they all get another chance.
        survivors = len(saved["failed"]) < len(self.rates)
        self.failures.reasons = dict(saved["failed"]) if survivors else {}
        self.failures.last_good = saved.get("last_good", {})
        if saved["goal"] != (self.goal and self.goal.text):  # the old goal stops nobody now
            self.history.goal_step = [None] * len(self.rates)
        same = saved.get("supervisor_class") == type(self.supervisor).__qualname__
        if same and saved["supervisor"]:  # another kind of supervisor starts afresh
            self.supervisor.load_state_dict(saved["supervisor"])
