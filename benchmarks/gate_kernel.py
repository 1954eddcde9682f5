"""The limit: a gate's update as one C function that was written for nothing else."""

import ctypes
from pathlib import Path

import numpy as np
from workloads import Arrays, Contender, Workload

import dynlearn
from dynlearn import GriddedTrial
from dynlearn.compiler import build

_TUNABLES = ("rate", "constant", "inhibition")


class HandTuned(Contender):
    """Built with the fused solver's compiler and flags."""

    def __init__(self, workload: Workload) -> None:
        learner = workload.learner
        gridded = GriddedTrial(learner.system, workload.trial(0), learner.solver)
        system, drive = gridded.system, gridded.drive
        sizes = {
            "NODES": system.nodes,
            "BATCH": drive.batch,
            "HELD": drive.holds[0].value.shape[-1],
            "POINTS": len(gridded.times),
        }
        source = "".join(f"#define {name} {size}\n" for name, size in sizes.items())
        self.function = build.load(source + Path(__file__).with_suffix(".c").read_text()).update
        self.function.restype = ctypes.c_double
        self.untrained = {name: getattr(system, name).detach().numpy() for name in _TUNABLES}
        self.w = {name: value.copy() for name, value in self.untrained.items()}
        tensors = (
            system.decay,
            drive.hold(gridded.start).T,
            drive.target,
            gridded.times,
            drive.quadrature_weight.values,
            drive.in_window.values,
        )
        least = np.array([system.constraints.get(name).lower for name in _TUNABLES])
        self.arrays = [*self.w.values(), *(t.contiguous().numpy() for t in tensors), least]
        self.arguments = [
            *(ctypes.c_void_p(array.ctypes.data) for array in self.arrays),
            *map(ctypes.c_double, (learner.supervisor.eta, learner.rates[0])),
        ]

    def update(self, trial: dynlearn.Trial) -> float:
        return self.function(*self.arguments)

    def reset(self) -> None:
        for name, value in self.w.items():
            value[...] = self.untrained[name]

    def state(self) -> Arrays:
        return {name: value.copy() for name, value in self.w.items()}
