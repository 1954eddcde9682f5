"""Timing the training of a real `dynlearn fit`, in turns with the plain loop."""

import contextlib
import gc
import inspect
import io
import math
import statistics
import tempfile
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from lightning.pytorch import Callback, Trainer
from measuring import require_same_change
from workloads import Dynlearn, Workload, state_of

from dynlearn.runs import training
from dynlearn.supervisors.gradient import UnbiasedGradient
from dynlearn.training import Learner
from dynlearn.training.evaluation import set_noise_clock
from dynlearn.training.updater import DRAWS

TURNS = 10
_LOG_EVERY = 25  # updates, as `dynlearn fit` does by default
_ENDLESS = 10**9  # updates
_CHECKED = 24  # updates, enough for the compiled step and for many updates in one call
_PASSES = 8  # through a cycle of trials, to warm up
_STILL = 1e-12  # of the learning rate: all the work is done, and the parameters stay where they are
_LONGEST_TURN, _LONGEST_PERIOD = 0.1, 5.0  # seconds


class Timing(NamedTuple):
    """Seconds of the processor for each update, and the relative difference between the two."""

    fit: float
    plain: float
    difference: float


def time_fit(
    load: Callable[[Sequence[str]], Workload],
    seconds: float,
    after_turn: Callable[[int], None] = lambda turn: None,
) -> Timing:
    """Means over about `seconds` of training, and over whole periods of all that `fit` measures.

    Where such a period would take many seconds, one validation and one alignment are timed apart.
    `load` makes the workload with further options. `after_turn` is called off the clock.
    """
    with tempfile.TemporaryDirectory() as folder:
        options = ["--model.goal", "null", "--model.solver.threads", "1"]
        options += ["--trainer.max_steps", str(_ENDLESS), "--trainer.default_root_dir", folder]
        workload = load(options)
        _log_no_more_than_by_default(workload)
        workload.setup.trainer_args.callbacks = [turns := _Turns(workload, seconds, after_turn)]
        with contextlib.redirect_stderr(io.StringIO()):  # the progress bar
            result = training.train(workload.setup, pictures=True)
    if result.signal is not None:
        raise KeyboardInterrupt
    return turns.timing()


def _log_no_more_than_by_default(workload: Workload) -> None:
    """A few experiments end so soon that they measure more often, for their figures."""
    learner, trainer = workload.learner, workload.setup.trainer_args
    defaults = inspect.signature(Learner).parameters
    for name in ("validate_every", "align_every"):
        setattr(learner, name, max(getattr(learner, name), defaults[name].default))
    trainer.log_every_n_steps = max(trainer.log_every_n_steps, _LOG_EVERY)


class _Turns(Callback):
    """Checks the first updates, lets the run warm up, and then stops it after each turn."""

    sees_every = _CHECKED

    def __init__(
        self, workload: Workload, seconds: float, after_turn: Callable[[int], None]
    ) -> None:
        self.workload, self.seconds, self.after_turn = workload, seconds, after_turn
        self.plain = Dynlearn(workload)
        self.fit_seconds: list[float] = []
        self.plain_seconds: list[float] = []
        self.first = self.difference = self.resumed = math.inf
        self.added = 0.0

    def timing(self) -> Timing:
        fit = statistics.fmean(self.fit_seconds) + self.added
        return Timing(fit, statistics.fmean(self.plain_seconds), self.difference)

    def on_train_batch_end(self, trainer: Trainer, learner: Any, *_: Any) -> None:
        if (step := trainer.global_step) % self.sees_every:
            return
        taken = time.process_time() - self.resumed
        if step == _CHECKED and self.first == math.inf:
            self._plan(trainer, learner, self._check(learner))
        elif step == self.first:
            self._plain_turn(0, step if self.workload.learner.tasks[0].cycle else 1, math.inf)
            gc.collect()  # or what compiling left behind would be collected in someone's turn
        elif step > self.first:
            self.fit_seconds.append(taken / self.sees_every)
            self.plain_seconds.append(self._plain_turn(step, self.sees_every, _LONGEST_TURN))
            self.after_turn(len(self.fit_seconds) - 1)
            trainer.should_stop = len(self.fit_seconds) == TURNS
        self.resumed = time.process_time()

    def _check(self, learner: Learner) -> float:
        """Compare with as many updates of the plain loop. Returns the seconds of its quickest."""
        plain, quickest = self.plain, math.inf
        before = plain.state()
        for step in range(_CHECKED):
            set_noise_clock(plain.system, step * DRAWS)
            quickest = min(quickest, self._plain_turn(step, 1, math.inf))
        states = {"the plain loop": plain.state(), "fit": state_of(learner.contrastive)}
        self.difference = require_same_change(self.workload, before, states)
        return quickest

    def _plan(self, trainer: Any, learner: Learner, each: float) -> None:
        """Go back to the untrained parameters, to stay there, and choose the turns' length."""
        self.plain.reset()
        for name, w in learner.contrastive.tunables.items():
            w.data.copy_(self.plain.untrained[name])
        for optimizer in (learner.contrastive, self.plain.optimizer):
            optimizer.param_groups[0]["lr"] *= _STILL
        learner.score("val")  # which compiles
        intervals = learner.validate_every, learner.align_every or 1, trainer.log_every_n_steps
        period = math.lcm(TURNS, *(n for n in intervals if n < trainer.max_steps))
        if each * (epochs := math.lcm(period, trainer.num_training_batches)) < self.seconds:
            period = epochs
        elif each * period > _LONGEST_PERIOD:
            period, self.added = TURNS, self._measuring_apart(learner)
        self.sees_every = turn = period * math.ceil(self.seconds / each / period) // TURNS
        # Past update 32, at which a relay checks its stability as it does at each power of two.
        warm = _CHECKED + _PASSES * (learner.tasks[0].cycle or 1) + 1
        self.first = turn * math.ceil(warm / turn)

    def _measuring_apart(self, learner: Learner) -> float:
        """Take validation and alignment out of the run. Returns each update's share of them."""
        start = time.process_time()
        learner.score("val")
        share = (time.process_time() - start) / learner.validate_every
        if learner.align_every:
            trial, start = self.workload.trial(0), time.process_time()
            UnbiasedGradient(keep_runs=False)(learner.system, trial, learner.solver)
            share += (time.process_time() - start) / learner.align_every
        learner.validate_every, learner.align_every = _ENDLESS, 0
        return share

    def _plain_turn(self, first: int, most: int, seconds: float) -> float:
        """Seconds for each update. It draws its trials on the clock, as `fit` must."""
        update, trial = self.plain.update, self.workload.trial
        end, start = time.perf_counter() + seconds, time.process_time()
        for step in range(first, first + most):
            update(trial(step))
            if time.perf_counter() > end:
                break
        return (time.process_time() - start) / (step + 1 - first)
