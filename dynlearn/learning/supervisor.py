"""What every supervisor is."""

import abc
import inspect
from typing import Any

from dynlearn.errors import InputError
from dynlearn.learning.arguments import solver_or_default
from dynlearn.learning.contrast import Contrast
from dynlearn.learning.executors import execute
from dynlearn.learning.gridded import Needs
from dynlearn.learning.members import AnyTrial, save_memories_too
from dynlearn.learning.refinement import refined
from dynlearn.learning.streams.gridded import GriddedStretch
from dynlearn.solvers import Solver
from dynlearn.systems import Ensemble, System
from dynlearn.trial import Trial

Carried = dict[str, Any]  # tensors and plain values


class Supervisor(abc.ABC):
    """The base of the supervisors, which make a clamped run to contrast with the free one.

    A subclass writes `contrast`, for one system and one update. If it remembers something from one
    update to the next, it also writes `state_dict` and `load_state_dict`. A rule that needs no
    reset also writes `continued`.

    Under the fused solver `contrast` is traced and compiled, so its Python runs only at the first
    call; debug it with `fused=False`. After a call on an ensemble, `state_dict` also has each
    member's memory, under "members", and `load_state_dict` takes that back.

    Attributes:
        needs: Set in the class: what the supervisor asks of a system, as `Needs`.
        runs: Set in the class: how often hardware plays each item for one update, if that is known.
        warm_up: Set in the class: how many updates its memory needs before `check` judges one.
        device: The device that makes the runs, if the supervisor takes one and was given one.
    """

    needs = Needs()
    runs: int | None = None
    warm_up = 0
    device: Any = None
    _why_reset = "it has no method `continued`"

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        save_memories_too(cls)
        if "contrast" in vars(cls) and "continued" not in vars(cls):
            cls.continued = Supervisor.continued  # type: ignore[method-assign]
            cls._why_reset = vars(cls).get("_why_reset", Supervisor._why_reset)

    @abc.abstractmethod
    def contrast(self, system: System, trial: Trial, solver: Solver) -> Contrast:
        """Compute the update for one trial. A subclass writes this; users call the supervisor."""

    def continued(
        self, gridded: GriddedStretch, carried: Carried | None
    ) -> tuple[Contrast, Carried]:
        """Compute the update for one stretch of a run that is never reset.

        A subclass that has a `contrast` of its own does not inherit this method.

        Args:
            gridded: The stretch.
            carried: What the call before returned, or `None` at first. It must not be changed.

        Returns:
            The contrast, which must have the free run, and what to carry to the next stretch.
        """
        raise InputError(
            f"{type(self).__name__} needs a reset before each update, since {self._why_reset}. To "
            "learn while the system runs, use the relay, trace, probe or forward supervisor."
        )

    def require_continuous(self) -> None:
        """Refuse, before a stream is played, if this rule or these settings need a reset."""
        if type(self).continued is Supervisor.continued:
            self.continued(None, None)  # type: ignore[arg-type]
        if self.device is not None:
            raise InputError(
                "A device is reset for each run, so it cannot learn while it runs; simulate it, "
                "with imperfections."
            )

    def state_dict(self) -> dict[str, Any]:
        """What the supervisor carries from one update to the next: tensors and plain values.

        It is saved in checkpoints, and given back to `load_state_dict`.
        """
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:  # noqa: B027
        """Go on from a `state_dict`."""

    def __call__(
        self, system: System | Ensemble, trial: AnyTrial, solver: Solver | None = None
    ) -> Contrast:
        """Play a trial on a system, and return the update with the free run's cost.

        Args:
            system: A system or an ensemble.
            trial: One trial, or for an ensemble a list with one for each member.
            solver: How the run is integrated; by default `Solver()`.
        """
        return execute(self, system, trial, refined(system, trial, solver_or_default(solver)))

    def __repr__(self) -> str:
        listed = (f"{name}={value!r}" for name, value in self._arguments().items())
        return f"{type(self).__name__}({', '.join(listed)})"

    def _arguments(self) -> dict[str, Any]:
        """The constructor's, as far as they are kept under their names and are not the default."""
        known, kept = inspect.signature(type(self)).parameters, vars(self)
        return {n: kept[n] for n in known if n in kept and repr(kept[n]) != repr(known[n].default)}
