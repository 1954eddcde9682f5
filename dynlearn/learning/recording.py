"""What a supervisor did for one contrast, noted so that it can be done again in compiled code."""

from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from dynlearn.solvers.plan import Made


@dataclass
class Recording:
    """`gridded` has an entry for each flow that was solved, and `made` for each call used again.

    `updates` are those that were made into a contrast. `reads_values` says that something which a
    flow was given had been worked out from the system's values, in Python.
    """

    gridded: list[Any] = field(default_factory=list)
    made: list[Made] = field(default_factory=list)
    updates: list[dict[str, Tensor]] = field(default_factory=list)
    reads_values: bool = False

    def solving(self, gridded: Any) -> list[Made]:
        self.gridded.append(gridded)
        return self.made


RECORDING: ContextVar[Recording | None] = ContextVar("recording", default=None)
