"""`simulate`: the free run of a trial, on a step that resolves it."""

from dynlearn.compiler.tracing.graph import is_tracing
from dynlearn.learning.arguments import solver_or_default
from dynlearn.learning.free_run import Run, free_run
from dynlearn.learning.members import AnyTrial
from dynlearn.learning.refinement import refined
from dynlearn.solvers import Solver
from dynlearn.systems import Ensemble, System

__all__ = ["Run", "simulate"]


def simulate(system: System | Ensemble, trial: AnyTrial, solver: Solver | None = None) -> Run:
    """Make the free run of a trial: with its inputs, and without a supervisor.

    The states are the true ones, without measurement noise. Autograd does not follow them.

    Args:
        system: A system or an ensemble.
        trial: What to play. An ensemble takes one trial, or a list with one for each member.
        solver: How the run is integrated; by default `Solver()`.
    """
    solver = solver_or_default(solver)
    return free_run(system, trial, solver if is_tracing() else refined(system, trial, solver))
