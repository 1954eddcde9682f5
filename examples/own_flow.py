"""A supervisor with a state of its own, within a run and between runs, at compiled speed."""

from dataclasses import dataclass

import torch
from torch import Tensor

import dynlearn as dl

State = dict[str, Tensor]


@dataclass
class FilteredNudge(dl.Flow):
    """The free run, the clamped run, and a sensor that follows the error with a time constant."""

    drive: dl.Drive
    eta: float
    lag: float

    def field(self, system: dl.System, y: State) -> State:
        drive, runs = self.drive, self.drive.hold(y["runs"])
        free, clamped = drive.rate(system, runs)
        clamped = drive.add(clamped, drive.pushed, -self.eta * y["sensor"])
        sensor = (drive.error(drive.measured(runs)[0]) - y["sensor"]) / self.lag
        return {"runs": torch.stack([free, clamped]), "sensor": sensor}

    def cost(self, system: dl.System, y: State) -> Tensor:
        return self.drive.cost(self.drive.measured(self.drive.hold(y["runs"]))[0])

    def rule_potential(self, system: dl.System, y: State) -> Tensor:
        free, clamped = self.drive.measured(self.drive.hold(y["runs"]))
        return self.drive.rule_potential(system, free, (clamped - free) / self.eta)


class SlowSensor(dl.Supervisor):
    """Nudges with a filtered error. The sensor is not reset: a run begins with its last reading."""

    needs = dl.Needs(push=True)

    def __init__(self, lag: float = 0.2, eta: float = 1e-3) -> None:
        self.lag, self.eta, self.reading = lag, eta, torch.zeros(())

    def contrast(self, system: dl.System, trial: dl.Trial, solver: dl.Solver) -> dl.Contrast:
        gridded = dl.GriddedTrial(system, trial, solver, self.needs)
        if gridded.drive.impulsive:
            raise dl.InputError("SlowSensor needs a target over time, and not at instants.")
        sensor = torch.zeros_like(gridded.drive.output(gridded.start)) + self.reading
        flow = FilteredNudge(gridded.noisy_drive(runs=2), self.eta, self.lag)
        solution = gridded.solve(flow, {"runs": gridded.stacked_start(2), "sensor": sensor})
        self.reading = solution.final["sensor"]
        return gridded.contrast(solution.update, solution.cost)

    def state_dict(self) -> State:
        return {"reading": self.reading}

    def load_state_dict(self, state: State) -> None:
        self.reading = state["reading"]
