"""The LightningModule: the plain loop, under manual optimisation."""

import contextlib
import copy
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, Literal

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.trainer.states import TrainerFn

from dynlearn.costs import Regulariser
from dynlearn.errors import REMEDY, DivergenceError, InputError, require_positive
from dynlearn.learning.device import measure
from dynlearn.learning.optimizer import ContrastiveOptimizer
from dynlearn.learning.simulate import Run, simulate
from dynlearn.learning.supervisors.forward import ForwardSupervisor
from dynlearn.learning.supervisors.supervisor import Supervisor
from dynlearn.solvers import Solver
from dynlearn.systems import Ensemble, System
from dynlearn.systems.ensemble import unstack
from dynlearn.systems.imperfections import Imperfection, imperfect, imperfections_of
from dynlearn.tasks import Task, TaskEnsemble
from dynlearn.tasks.task import Runner, Scores
from dynlearn.training import distributed, resuming
from dynlearn.training.checkpoints import read_checkpoint
from dynlearn.training.conditions import Condition
from dynlearn.training.history import History, by_name, summarise
from dynlearn.training.journal import Journal
from dynlearn.training.monitor import Monitor
from dynlearn.training.optimisation import Arguments, Optimisation
from dynlearn.training.preparation import finer, prepare, require_usable
from dynlearn.training.recovery import LastGood
from dynlearn.trial import Trial, Trials

_DRAWS = 1024  # of noise that one update may make
_SCORING_CLOCK = 2**60


class Learner(LightningModule):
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
        module, members = unstack(system)  # in Python, it may be an Ensemble
        module.to(getattr(torch, dtype))
        count = members or 1
        self.flaws, self.seeds = imperfections or [], [torch.initial_seed() % 2**32] * count
        if self.flaws and in_situ:
            system, self.flaws = imperfect(system, self.flaws, self.seeds[0]), []
        self.system: System | Ensemble = system
        self.supervisor, self.solver = supervisor or ForwardSupervisor(), solver
        self.scorer, self.rates, self.clip = scorer or finer(solver), [lr] * count, clip
        self.optimisation = Optimisation(
            optimizer, optimizer_args or {}, scheduler, scheduler_args or {}, anneal
        )
        self.regulariser, self.freeze_hidden = regulariser, freeze_hidden
        self.goal = None if goal is None else Condition(goal)
        self.validate_every, self.align_every = validate_every, align_every
        self.history, self.last_good = History(count), LastGood()
        self.tasks: list[Task] = []
        self.scores: list[Scores] = []
        self.failed: dict[int, str] = {}
        self.config: dict[str, Any] = {}
        self.overridden: tuple[str, ...] = ()
        self._regularised: tuple[Any, Any] = None, None
        self._validated: dict[int, tuple[int, Scores]] = {}

    @classmethod
    def ensemble(cls, learners: Sequence["Learner"]) -> "Learner":
        """Many learners as one. They may differ in their system's values, in `lr` and in `eta`."""
        first = learners[0]
        first.system = Ensemble([learner.member(0) for learner in learners])
        first.rates = [learner.rates[0] for learner in learners]
        first.seeds = [learner.seeds[0] for learner in learners]
        first.history = History(len(learners))
        if isinstance(first.supervisor, ForwardSupervisor):
            etas = [getattr(learner.supervisor, "eta", None) for learner in learners]
            first.supervisor = copy.copy(first.supervisor)
            first.supervisor.eta = etas if len(set(etas)) > 1 else etas[0]  # type: ignore[assignment]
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
        resuming.recall(self, checkpoint := dict(checkpoint), training=False)
        self.load_state_dict(checkpoint["state_dict"])

    def member(self, index: int) -> System:
        return self.system[index] if isinstance(self.system, Ensemble) else self.system

    def bind(self, data: Any) -> None:
        """Introduce the task, or each member's, to the untrained system."""
        if not isinstance(data, Task | TaskEnsemble):
            return
        tasks = data.tasks if isinstance(data, TaskEnsemble) else [data] * len(self.rates)
        if tasks == self.tasks:
            return
        if len(tasks) != len(self.rates):
            raise InputError(
                f"There are {len(tasks)} tasks for {len(self.rates)} systems; match them."
            )
        for index, task in enumerate(dict.fromkeys(tasks)):
            task.bind(*self.runner(index, self.solver))
        self.tasks = tasks

    def runner(self, index: int, solver: Solver) -> tuple[System, Runner]:
        """One member as it is scored, and a function that plays a trial on it or on its device."""
        system = self.member(index)
        if self.flaws:
            system = imperfect(system, self.flaws, self.seeds[index])
        _set_clock(system, _SCORING_CLOCK)
        if (device := getattr(self.supervisor, "device", None)) is not None:
            return system, functools.partial(measure, device, system, solver=self.solver)
        return system, functools.partial(simulate, system, solver=solver)

    def score(self, split: str, members: Sequence[int] | None = None) -> list[Scores]:
        """Each member's metrics; none for one that diverges. "test" uses the scorer."""
        scores: list[Scores] = [{} for _ in self.tasks]
        solver = self.scorer if split == "test" else self.solver
        for index in range(len(self.tasks)) if members is None else members:
            try:
                with torch.inference_mode(False), torch.no_grad():
                    scores[index] = self.tasks[index].score(*self.runner(index, solver), split)
            except DivergenceError as error:
                if not isinstance(self.system, Ensemble):
                    raise
                self.failed.setdefault(index, str(error).split(";")[0])
        return scores

    def validation(self) -> list[Scores]:
        """The validation scores of the run under way, without scoring a member twice."""
        steps = [reached or self.global_step for reached in self.history.goal_step]
        known = self._validated
        stale = [k for k in self._surviving() if k not in known or known[k][0] != steps[k]]
        scores = self.score("val", stale)
        known |= {k: (steps[k], scores[k]) for k in stale}
        return [{} if k in self.failed else known[k][1] for k in range(len(self.tasks))]

    def setup(self, stage: str) -> None:
        require_usable(self.trainer)
        self.bind(self.trainer.datamodule)  # type: ignore[attr-defined]
        if stage == "fit":
            if self.goal is not None and not self.tasks:
                raise InputError("A goal needs a task's metrics; pass a Task as the datamodule.")
            prepare(self.system, self.tasks, self.supervisor, self.freeze_hidden)
            self.monitor = Monitor(self.system, self.solver, self.history)
            self.journal = Journal(self.history, self.trainer.loggers, self.config)
            self.history.goal_step, self.failed, self._validated = [None] * len(self.rates), {}, {}

    def configure_optimizers(self) -> Any:
        optimizer, scheduler = self.optimisation.build(self.system, self.rates)
        self.contrastive: ContrastiveOptimizer = optimizer
        self.schedule = scheduler
        return optimizer if scheduler is None else ([optimizer], [scheduler])

    def on_train_start(self) -> None:
        self._stepper: Any = self.optimizers()  # only a step through this advances global_step
        self._rest()
        if self.global_step == 0:
            self.history.snapshot(0, self.system.tunables())

    def training_step(self, batch: Any, batch_idx: int) -> None:
        step = self.global_step
        with self._guarded(step):
            self._update(self._with_regulariser(batch), step)
            if step & (step + 1) == 0:
                self.history.snapshot(step + 1, self.system.tunables())
            # Also at the end, lest a run finish on parameters that have never been tried.
            due = (step + 1) % self.validate_every == 0 or step + 1 == self.trainer.max_steps
            if self.tasks and due:
                self._validate(step + 1)

    @contextlib.contextmanager
    def _guarded(self, step: int) -> Iterator[None]:
        try:
            yield
        except DivergenceError as error:
            if not isinstance(self.system, Ensemble):  # members go back as they are retired
                self.last_good.restore(self.contrastive.tunables)
            raise DivergenceError(f"At step {step}: {error}") from error

    def _update(self, trial: Trial | Trials, step: int) -> None:
        trainer, optimizer = self.trainer, self.contrastive
        world = trainer.world_size
        _set_clock(self.system, (step * world + trainer.global_rank) * _DRAWS)
        if world == 1:
            contrast = self.supervisor(self.system, trial, self.solver)
        else:
            own = distributed.deals_out(trainer.train_dataloader)
            contrast = distributed.contrast(self.supervisor, self.system, trial, self.solver, own)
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
        before = LastGood.copy(optimizer.tunables)
        self._stepper.step()
        self._retire(step, optimizer.failed)
        self.last_good.values = before
        if self.schedule is not None:
            self.optimisation.advance(self.schedule, contrast.cost)

    def _log_cost(self, step: int, costs: list[float]) -> None:
        active = set(self._active())
        costs = [cost if k in active else math.nan for k, cost in enumerate(costs)]
        summary = self.journal.progress(step, costs, self.contrastive.param_groups[0]["lr"])
        if "train/cost" in summary:
            self.log("train/cost", summary["train/cost"], prog_bar=True, logger=False, batch_size=1)

    def _checked(self, step: int) -> list[Scores]:
        known, scores = set(self.failed), self.validation()
        self._retire(step - 1, {k: self.failed.pop(k) for k in self.failed.keys() - known})
        return scores

    def _validate(self, step: int) -> None:
        scores = self._checked(step)
        self.journal.record(step, by_name(scores, "val/"))
        if self.goal is not None:
            for index in self._active():
                if scores[index] and self.goal.holds(scores[index]):
                    self.history.goal_step[index] = step
                    self.contrastive.stop(index)
            reached = sum(each is not None for each in self.history.goal_step)
            self.journal.log(step, {"val/success": reached / len(self.rates)})
        self._rest()

    def _retire(self, step: int, reasons: dict[int, str]) -> None:
        """Stop the members that have just diverged, at their last good parameters."""
        if fallen := sorted(reasons.keys() - self.failed.keys()):
            for index in fallen:
                self.failed[index] = f"At step {step}: {reasons[index]}"
                self.last_good.restore(self.contrastive.tunables, index)
                self.contrastive.stop(index)
            if not self._surviving():
                raise DivergenceError(f"Every member diverged. {reasons[fallen[0]]}; {REMEDY}.")
            self._rest()

    def _active(self) -> list[int]:
        return self.contrastive.active.nonzero().flatten().tolist()

    def _surviving(self) -> list[int]:
        return [k for k in range(len(self.rates)) if k not in self.failed]

    def _rest(self) -> None:
        """Spare the solver the members that have stopped, and end the run when all have."""
        resting = tuple((~self.contrastive.active).nonzero().flatten().tolist())
        if isinstance(self.system, Ensemble):
            self.system.stopped_members = resting
        if len(resting) == len(self.rates):
            self.trainer.should_stop = True

    def on_train_end(self) -> None:
        if isinstance(self.system, Ensemble):
            self.system.stopped_members = ()

    def _with_regulariser(self, batch: Any) -> Trial | Trials:
        if self.regulariser is None:
            return batch
        if batch is not self._regularised[0]:
            change = functools.partial(Trial.replace, regulariser=self.regulariser)
            own = change(batch) if isinstance(batch, Trial) else Trials(map(change, batch))
            self._regularised = batch, own
        return self._regularised[1]

    def validation_step(self, batch: Trial, *_: Any) -> None:
        self._log_trial("val", batch)

    def test_step(self, batch: Trial, *_: Any) -> None:
        self._log_trial("test", batch)

    def _log_trial(self, split: str, trial: Trial) -> None:
        if not self.tasks:  # a task is scored as a whole, at the epoch's end
            solver = self.scorer if split == "test" else self.solver
            costs = [float(self.runner(k, solver)[1](trial).cost) for k in self._surviving()]
            self.log_dict(summarise({f"{split}/cost": costs}), batch_size=trial.batch)

    def on_validation_epoch_end(self) -> None:
        self._report("val")

    def on_test_epoch_end(self) -> None:
        self._report("test")

    def _report(self, split: str) -> None:
        if not self.tasks:
            return
        fitting = self.trainer.state.fn == TrainerFn.FITTING
        if fitting and not self.trainer.sanity_checking:
            with self._guarded(self.global_step - 1):
                self.scores = self._checked(self.global_step)
        else:
            self.scores = self.score(split, self._surviving())
        # While fitting, the loggers have these already; callbacks do not.
        summary = summarise(by_name(self.scores, f"{split}/"))
        self.log_dict(summary, logger=False if fitting else None, batch_size=1, sync_dist=True)

    def predict_step(self, batch: Trial, *_: Any) -> Run:
        return self.runner(0, self.scorer)[1](batch)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["dynlearn"] = resuming.remembered(self)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        fitting = self._trainer is not None and self.trainer.state.fn == TrainerFn.FITTING
        resuming.recall(self, checkpoint, fitting)


def _set_clock(system: System | Ensemble, time: int) -> None:
    """Make the noise a function of the step, so that a resumed run draws the same."""
    if (imperfections := imperfections_of(unstack(system)[0])) is not None:
        imperfections.clock.fill_(time)
