"""Parameters that have a value for each record, such as each subject's own volume.

A record's value is the parameter itself plus an offset. The offsets count from their mean, so the
parameter stays the mean over the records, and serves for a record that was never seen. For a
parameter that is learned as a logarithm, all of this holds for the logarithm.
"""

import functools
import json
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from dynlearn.errors import InputError
from dynlearn.systems.constraints import constraints_of
from dynlearn.systems.interface import interface_of, made_interface
from dynlearn.systems.logarithms import logarithm_of, stored_name

PREFIX = "interface.records."
_NAMES = "record names"  # no parameter can have that name


class Records(nn.Module):
    """For each such parameter, its offsets, with a row for each record.

    The records' names are a buffer of character codes, so that they are saved with the offsets.
    """

    def __init__(self, names: Sequence[str]) -> None:
        super().__init__()
        self.register_buffer(_NAMES, torch.tensor([*json.dumps([*names]).encode()]))

    @property
    def rows(self) -> dict[str, int]:
        """Each record's row, by its name."""
        return _rows(self.get_buffer(_NAMES).numpy(force=True).tobytes())

    def row(self, name: str) -> int | None:
        """A record's row, if it is known. pandas reads 007 as 7, so that finds it too."""
        if (found := self.rows.get(name)) is not None or not name.isdigit():
            return found
        alike = [row for own, row in self.rows.items() if own.lstrip("0") == name.lstrip("0")]
        return alike[0] if len(alike) == 1 else None

    def offsets(self) -> dict[str, Tensor]:
        """The offsets, by the plain name of their parameter."""
        return {name.replace("/", "."): w for name, w in self._parameters.items() if w is not None}


def records_of(system: nn.Module) -> Records | None:
    return getattr(interface_of(system), "records", None)


def offsets_of(system: nn.Module) -> dict[str, Tensor]:
    """The system's `Records.offsets`; none if it has no records."""
    return (records_of(system) or Records([])).offsets()


def offsets_name(name: str) -> str:
    """The name of a parameter's offsets among the system's tunables."""
    return PREFIX + name.replace(".", "/")


def add_records(system: nn.Module, parameters: Sequence[str], names: Sequence[str]) -> None:
    """Give these parameters a value for each of these records. Those that exist keep theirs."""
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError('Give the records as a list of names, such as ["A", "B"].')
    old = records_of(system) or Records([])
    known, rows = old.offsets(), [*dict.fromkeys([*old.rows, *names])]
    if len(rows) == len(old.rows) and known.keys() >= {*parameters}:
        return
    new = Records(rows)
    for name in dict.fromkeys([*known, *parameters]):
        stored = system.get_parameter(stored_name(system, name))
        offsets = stored.new_zeros(len(rows), *stored.shape)
        if name in known:
            offsets[: len(old.rows)] = (known[name] - known[name].mean(0)).detach()
        new.register_parameter(name.replace(".", "/"), nn.Parameter(offsets))
    made_interface(system).records = new.to(stored.device)


def restore_records(system: nn.Module, state: Mapping[str, Tensor]) -> None:
    """Make room for the records of a saved system, in place of any others."""
    if (codes := state.get(PREFIX + _NAMES)) is None:
        return
    names = [*_rows(codes.numpy(force=True).tobytes())]
    if (own := records_of(system)) is not None and [*own.rows] != names:
        made_interface(system).records = None
    saved = [key.removeprefix(PREFIX) for key in state if key.startswith(PREFIX)]
    add_records(system, [key.replace("/", ".") for key in saved if key != _NAMES], names)


def stored_values(system: nn.Module, name: str, row: int | slice) -> tuple[Tensor, Tensor]:
    """What is stored for a parameter in some records: within its bounds, and without them."""
    records = records_of(system)
    assert records is not None
    offsets = records.offsets()[name].detach()
    value = system.get_parameter(stored_name(system, name)).detach() + (
        offsets[row] - offsets.mean(0)
    )
    if (limits := constraints_of(system).get(name)) is None or not limits.bounded:
        return value, value
    if (log := logarithm_of(system, name)) is None:
        return value.clamp(limits.lower, limits.upper), value
    bounded = log(value).clamp(limits.lower, limits.upper)
    return value.where(bounded == log(value), log.right_inverse(bounded)), value


@functools.lru_cache(maxsize=16)
def _rows(codes: bytes) -> dict[str, int]:
    names = json.loads(np.frombuffer(codes, np.int64).astype(np.uint8).tobytes())
    return {name: row for row, name in enumerate(names)}
