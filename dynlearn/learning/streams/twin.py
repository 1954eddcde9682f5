"""The frozen twin's run beside the system that learns."""

import contextlib
import math
from collections.abc import Iterator, Sequence

from torch import Tensor

from dynlearn.errors import DivergenceError
from dynlearn.learning.drive import FreeFlow
from dynlearn.learning.streams.gridded import GriddedStretch
from dynlearn.systems import System


def run_twin(twin: GriddedStretch, learning: GriddedStretch) -> tuple[float, Tensor | None]:
    """Its squared error and its last state. A twin that diverges does not end the run."""
    read = learning._outside.names() if learning._outside else []
    with _frozen_values(learning.system, twin.system, read):
        try:
            run = twin.solve(FreeFlow(twin.noisy_drive(measured=False)), twin.start, name="twin's")
        except DivergenceError:
            return math.inf, None
        assert run.records is not None
        return (twin if read else learning).squared_error(twin.outputs(run.records)), run.final


@contextlib.contextmanager
def _frozen_values(system: System, twin: System, names: Sequence[str]) -> Iterator[None]:
    """A signal that reads a parameter reads the system's own, so that takes the twin's value."""
    present = {name: system._tensor(name).data.clone() for name in names}
    try:
        for name in names:
            system._tensor(name).data.copy_(twin._tensor(name).data)
        yield
    finally:
        for name, value in present.items():
            system._tensor(name).data.copy_(value)
