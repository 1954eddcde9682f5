"""Writing a system to the kind of file that a name's suffix asks for."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dynlearn._files import PathLike, atomic_write, write_csv, write_text
from dynlearn.compiler.tracing.edges import placements
from dynlearn.errors import InputError, require_positive
from dynlearn.export.netlist import netlist, node_names
from dynlearn.export.series import factor_of, rounded
from dynlearn.learning.exported import Entry, entries, set_value
from dynlearn.systems import System
from dynlearn.systems.constraints import effective_name
from dynlearn.systems.records import PREFIX, offsets_of
from dynlearn.systems.state import Layout
from dynlearn.trial import Trial

_COLUMNS = [*Entry._fields, "source_name", "target_name", "unit", "ohms"]


class Exported(NamedTuple):
    """What `Trained.export` has written.

    Attributes:
        system: The system with the values that were written, before any scaling by `impedance`.
        nodes: Each node's name in a netlist, in the order of the nodes; otherwise empty.
        score: After rounding to a series, the test scores of that system; otherwise None. It is
            None too if the test trials are not at hand.
        unrounded: The scores before the rounding, likewise.
    """

    system: System
    nodes: list[str]
    score: dict[str, float] | None = None
    unrounded: dict[str, float] | None = None

    def __repr__(self) -> str:
        pairs = [(name, self.unrounded[name], now) for name, now in (self.score or {}).items()]  # type: ignore[index]
        scores = "".join(f"; {name} {was:.4g}, rounded {now:.4g}" for name, was, now in pairs)
        return f"<Exported {type(self.system).__name__}{scores}>"


def write(
    system: System,
    output: PathLike,
    series: str | None = None,
    impedance: float = 1.0,
    trial: Trial | None = None,
    item: int = 0,
    dt: float = np.inf,
) -> Exported:
    """Write the file. The arguments are those of `Trained.export`, and `dt` resolves the trial."""
    require_positive("impedance", impedance)
    path, nodes = Path(output).expanduser(), []
    if (suffix := path.suffix.lower()) not in (".npz", ".csv", ".cir"):
        raise InputError(f"Cannot export to {path.name}; name a .npz, a .csv or a .cir file.")
    system = system if series is None else rounded(system, series, impedance)
    if suffix == ".npz":
        hidden = ("constraints.", "imperfections.", "share/")
        stored = [name for name in system.state_dict() if not name.startswith(hidden)]
        if impedance != 1:
            raise InputError(
                "A .npz file holds the system as it is; leave impedance out, or use .csv."
            )
        names = [*stored, *map(effective_name, stored)]  # learned as a logarithm, say
        arrays: Any = {name: set_value(system, name).cpu().numpy() for name in names}
        with atomic_write(path) as file:
            np.savez(file, **arrays)
    elif suffix == ".csv":
        write_csv(path, _COLUMNS, _rows(system, impedance))
    else:
        write_text(path, netlist(system, trial, item, impedance, dt))
        nodes = node_names(system)
    return Exported(system, nodes)


def _rows(system: System, impedance: float) -> Iterator[list[Any]]:
    names: dict[Any, str] = dict(enumerate(map(str, Layout.of(system).node_names)))
    for entry in entries(system, placements(system)):
        if entry.parameter.startswith(PREFIX):  # offsets, for which the values follow
            continue
        unit = system.unit_of(entry.parameter)
        entry = entry._replace(value=entry.value * factor_of(unit, impedance))
        ohms = float(f"{1 / entry.value:.7g}") if unit == "S" and entry.value else None
        yield [*entry, names.get(entry.source), names.get(entry.target), unit, ohms]
    for name in offsets_of(system):
        for record, values in system.per_record(name).items():
            for k, value in enumerate(values.flatten().tolist()):
                row = dict.fromkeys(_COLUMNS) | {"parameter": f"{name}[{record}]", "channel": k}
                unit = system.unit_of(name)
                yield [
                    *(row | {"value": value * factor_of(unit, impedance), "unit": unit}).values()
                ]
