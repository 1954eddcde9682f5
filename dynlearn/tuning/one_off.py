"""Runs and updates that are made only once or twice, such as those on each step that is tried.

`simulate` and a supervisor's call trace and compile all of their work at the first call, which pays
only when it is repeated. These two give the same numbers eagerly, around compiled solves.
"""

from dynlearn.learning import batch_parts
from dynlearn.learning.contrast import Contrast
from dynlearn.learning.drive import FreeFlow
from dynlearn.learning.gridded import GriddedTrial
from dynlearn.learning.simulate import Run, readings
from dynlearn.learning.supervisor import Supervisor
from dynlearn.solvers import Solver
from dynlearn.systems import System
from dynlearn.trial import Trial


def simulate_once(system: System, trial: Trial, solver: Solver) -> Run:
    """Make the free run of a trial."""
    gridded = GriddedTrial(system, trial, solver)
    run = gridded.solve(FreeFlow(gridded.noisy_drive(measured=False)), gridded.start)
    assert run.records is not None
    read = readings(gridded, run.records)
    return Run(gridded.times, run.records, run.cost, layout=gridded.layout, readings=read)


def contrast_once(supervisor: Supervisor, system: System, trial: Trial, solver: Solver) -> Contrast:
    """Compute a supervisor's update for one system."""
    return batch_parts.contrast(supervisor, system, trial, solver)
