"""A traced contrast on the memory of one system or ensemble, ready to be called."""

import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dynlearn.compiler.program import Counter, MemberAxis, program
from dynlearn.compiler.tracing.private import UnsupportedError
from dynlearn.costs import L2
from dynlearn.learning.batch import BatchBuffers, Draw
from dynlearn.learning.contrast import Contrast
from dynlearn.learning.members import Memory, etas_of, trial_of
from dynlearn.learning.traced_contrast import TracedContrast, inputs_of, memory_with
from dynlearn.learning.trial_grid import TrialGrid
from dynlearn.solvers import Solver
from dynlearn.systems import Ensemble, System
from dynlearn.systems.ensemble import members_of, unstack
from dynlearn.systems.imperfections import imperfections_of
from dynlearn.trial import Trial, Trials


class CompiledContrast:
    """A compiled contrast reads the system's tensors in place, and has buffers for other inputs.

    Hold `lock` from `prepare` until the results have been read.
    """

    def __init__(
        self,
        traced: TracedContrast,
        memory: Memory,
        system: System | Ensemble,
        trial: Trial | Trials,
        solver: Solver,
    ) -> None:
        module, count = unstack(system)
        self.traced, self.lock = traced, threading.Lock()
        self.members, self.counter = MemberAxis(count), Counter()
        tensors = dict([*module.named_parameters(), *module.named_buffers()])
        self.tensors = {name: tensors[name].detach() for name in traced.names}
        if not all(x.is_contiguous() for x in self.tensors.values()):
            raise UnsupportedError("it has a tensor that is not contiguous")
        self.coordinates = [*traced.numbers, *self._coordinates(system, trial, solver)]
        lead, like = self.members.shape, traced.sources[0][1]
        self.memory = [x.new_zeros((*lead, *x.shape)) for x in inputs_of(memory)]
        self.settings = [like.new_ones(lead), like.new_ones(())]  # eta, and the strength of L2
        self._eta, self._strength = (x.numpy() for x in self.settings)
        self.batch = BatchBuffers(
            traced.sources, self.members, isinstance(trial, Trials), self.counter
        )
        instructions, results = traced.function.bind(self.inputs, self.members)
        self.results = traced.named(results)
        self.nbytes = 2 * sum(x.nbytes for x in (*results, *self.batch.tensors))
        self._program = program([*self.batch.instructions, *instructions])
        # NumPy copies a small array sooner than torch does. A run has its times before its members.
        self._cost = self.results.cost.numpy()
        self._update = {name: x.numpy() for name, x in self.results.update.items()}
        self._runs = {n: x.numpy().swapaxes(0, len(lead)) for n, x in self.results.runs.items()}
        self._stopped: Sequence[int] = ()

    @property
    def inputs(self) -> list[Tensor]:
        fixed = *self.tensors.values(), *self.coordinates
        return [*fixed, *self.memory, *self.settings, *self.batch.tensors]

    def prepare(
        self,
        supervisor: Any,
        memories: Sequence[Memory],
        system: System | Ensemble,
        trials: Sequence[Trial | Trials],
        clock_step: int = 0,
    ) -> int:
        """Fill the inputs for an update on each trial, and return for how many that was done.

        A noisy system's clock is to go on by `clock_step` from each update to the next.
        """
        members, eta = self.members, vars(supervisor).get("eta")
        etas = eta if type(eta) is float else etas_of(supervisor, unstack(system)[1])
        if etas is not None:
            self._eta[...] = etas
        if type(regulariser := trial_of(trials[0], 0).regulariser) is L2:
            self._strength[...] = float(regulariser.strength)
        if self.memory:
            for buffer, *rows in zip(self.memory, *map(inputs_of, memories), strict=True):
                buffer.copy_(torch.stack(rows).view(buffer.shape))
        if isinstance(system, Ensemble) and system.stopped_members != self._stopped:
            self._stopped = system.stopped_members
            members.stopped[:] = np.isin(np.arange(members.count), self._stopped)
        members.flagged.fill(0)
        self.counter.restart()
        systems = members_of(system) if self.batch.draws else []

        def counts(draw: Draw, k: int) -> list[tuple[System, int]]:
            noisy = draw.counter is None
            first = _clock(system) if noisy else self.memory[draw.counter]  # type: ignore[index]
            ahead = k * clock_step + draw.earlier if noisy else k
            return [
                (s, int(n) + ahead) for s, n in zip(systems, first.view(-1).tolist(), strict=True)
            ]

        try:
            return self.batch.fill(trials, counts)
        except BaseException:
            self.batch.clear()
            raise

    def run(self) -> Contrast:
        """Make one pass. The members that are then `flagged` have no usable result."""
        self._program.run()
        blank = self.traced.blank
        found = object.__new__(type(blank))  # `dataclasses.replace` is as slow as a small run
        vars(found).update(vars(blank))
        for name, run in self._runs.items():
            setattr(found, name, torch.from_numpy(run.copy("K")))
        found.update = {name: torch.from_numpy(x.copy()) for name, x in self._update.items()}
        found.cost, found.failed = torch.from_numpy(self._cost.copy()), {}
        return found

    def memories(self, before: Sequence[Memory], values: Sequence[Tensor]) -> list[Memory]:
        """Each member's memory, from such `values` as the function gives, if the member ran."""
        if not before[0]:
            return list(before)
        idle, after = self.members.stopped | self.members.flagged, self.traced.after
        rows = [values] if not self.members.shape else zip(*values, strict=True)
        return [before[k] if idle[k] else memory_with(after, row) for k, row in enumerate(rows)]

    def advance_clock(self, system: System | Ensemble, by: int = 0, ran: Any = 1) -> None:
        """Count the last pass's draws of noise, for the members that `ran`."""
        if self.batch.noises:
            _clock(system).numpy()[...] += ran * (by + self.batch.noises)

    def _coordinates(
        self, system: System | Ensemble, trial: Trial | Trials, solver: Solver
    ) -> list[Tensor]:
        one, trials = members_of(system)[0], [trial] if isinstance(trial, Trial) else trial
        if len({each.form.values for each in trials}) > 1:  # type: ignore[union-attr]
            raise UnsupportedError("its members' signals differ in shape")
        rows = [TrialGrid.of(each, one, solver).coordinates for each in trials]
        own = [[row[k] for row in rows] for k in self.traced.coordinates]
        return [each[0] if isinstance(trial, Trial) else torch.stack(each) for each in own]


def _clock(system: System | Ensemble) -> Tensor:
    return imperfections_of(unstack(system)[0]).clock  # type: ignore[union-attr]
