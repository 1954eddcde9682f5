"""Many updates on one trial in one compiled call, with the same bits as one at a time."""

import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from dynlearn.compiler.tracing.private import is_observed
from dynlearn.learning.optimizer import ContrastiveOptimizer
from dynlearn.learning.replay import Replay, on_update, replays_of
from dynlearn.learning.supervisor import Supervisor
from dynlearn.solvers import Solver, fused
from dynlearn.trial import Trial, Trials

MOST = 1000  # updates in one call
_COUNT, _DONE = 2, 4  # places in the record of a loop


class Repeats:
    """The contrast, `accumulate` and `step`, over and over, while they hold no surprise.

    An update that diverges, or that `clip` would touch, is left for the caller to make as usual.
    Each `run` is followed by `take_count`.
    """

    def __init__(self, optimizer: ContrastiveOptimizer) -> None:
        self.optimizer = optimizer
        self._grads = {name: torch.empty_like(w.detach()) for name, w in optimizer.tunables.items()}
        self._rates, self._limit = np.zeros(MOST), np.zeros(1)
        self._squares = np.zeros(optimizer.members or 1)
        self._loops = weakref.WeakKeyDictionary[Replay, tuple[Any, fused.Instruction]]()
        self._record: Any = None

    def take_count(self) -> int:
        """How many updates the last `run` made, also if it was then interrupted."""
        record, self._record = self._record, None
        if record is None or not (done := record[_DONE]):
            return 0
        self.optimizer._count_compiled(done, float(self._rates[done - 1]))
        return done

    def before_last(self) -> dict[str, torch.Tensor]:
        """The parameters as they were before the last update."""
        pairs = zip(self.optimizer._distinct, self.optimizer._previous, strict=True)
        return {name: before.clone() for name, (_, before) in pairs}

    def run(
        self,
        supervisor: Supervisor,
        system: Any,
        trial: Trial | Trials,
        solver: Solver,
        rates: Sequence[float],
        clip: float | None,
        clocks: Sequence[int],
    ) -> int:
        """An update at each of the learning `rates`, as far as they can be made in this way.

        `clocks` has the time of a noisy system's clock at the start of each.
        """
        optimizer = self.optimizer
        replays = supervisor.replayable and replays_of(supervisor, system, trial)
        if not replays or (replay := replays.replay) is None or is_observed(optimizer):
            return 0
        if replay.update.keys() != optimizer._distinct.keys() or not replays.lock.acquire(False):
            return 0
        try:
            if not replay.takes(supervisor, system, trial, solver):
                return 0
            for name, w in optimizer._distinct.items():
                w.grad = self._grads[name]
            if (step := optimizer._compiled_step()) is None:
                return 0
            loop = self._loop(replay, step, clip is not None)
            self._rates[: len(rates)], self._limit[0] = rates, clip or 0.0
            loop.record[_DONE], self._record = 0, loop.record
            for count in [len(rates)] if replay.is_one_program else range(1, len(rates) + 1):
                loop.record[_COUNT] = count
                if replay.clock is not None:
                    replay.clock[...] = clocks[count - 1]
                if not replay.prepare() or loop.run():
                    break
        finally:
            replays.lock.release()
        replay.uses += loop.record[_DONE]
        return loop.record[_DONE]

    def _loop(self, replay: Replay, step: fused.Instruction, clips: bool) -> fused.Instruction:
        made_for, loop = self._loops.get(replay, (None, None))
        if loop is None or made_for != (step, clips):
            members, squares = self.optimizer.members, self._squares if clips else None
            parts = [replay.program]
            for name, update in replay.update.items():
                parts.append(on_update("negate", update, members, self._grads[name], squares))
            parts += [fused.Instruction("within", squares, members or 1, self._limit)] * clips
            program, lr = fused.program([*parts, step]), self.optimizer._compiled.lr
            loop = fused.Instruction("loop", program, self._rates, 0, lr, 0)
            self._loops[replay] = (step, clips), loop
        return loop
