"""Rounding parts to the preferred numbers of IEC 60063, such as E24 and E96."""

import operator

import numpy as np
import torch

from dynlearn._functional import copied
from dynlearn.compiler.tracing.edges import coupling_candidates
from dynlearn.errors import InputError, require_choice
from dynlearn.learning.exported import set_value
from dynlearn.systems import System
from dynlearn.systems.constraints import effective_name
from dynlearn.systems.logarithms import logarithm_of

_E24 = np.round(10 ** (np.arange(24) / 24), 1)
_E24[[10, 11, 12, 13, 14, 15, 16, 22]] = 2.7, 3.0, 3.3, 3.6, 3.9, 4.3, 4.7, 8.2  # by custom
_E192 = np.round(10 ** (np.arange(192) / 192), 2)
_E192[185] = 9.2  # likewise
SERIES = {f"E{n}": _E24[:: 24 // n] for n in (3, 6, 12, 24)}
SERIES |= {f"E{n}": _E192[:: 192 // n] for n in (48, 96, 192)}


def nearest(values: np.ndarray, series: str) -> np.ndarray:
    """The series' nearest values, by ratio. Zeros and signs are kept."""
    steps, size = np.append(SERIES[series], 10.0), np.where(values == 0, 1.0, np.abs(values))
    decade = 10.0 ** np.floor(np.log10(size))
    return (
        np.sign(values)
        * decade
        * steps[np.sqrt(steps[:-1] * steps[1:]).searchsorted(size / decade)]
    )


def factor_of(unit: str, impedance: float) -> float:
    """What multiplies a value in this unit when all resistances are multiplied by `impedance`."""
    if unit in ("ohm", "H"):
        return impedance
    return 1 / impedance if unit in ("S", "F") or unit.partition("/")[0] == "A" else 1.0


def rounded(system: System, series: str, impedance: float = 1.0) -> System:
    """A copy whose resistors, and whose capacitors and inductors if they learn, are of the series.

    They are so once they are scaled by `impedance`. A conductance is rounded as a resistance.
    """
    require_choice("series", series := str(series).strip().upper(), SERIES)
    twin, learning = copied(system), {*map(effective_name, system.tunables())}
    names = {
        *map(effective_name, coupling_candidates(system)),
        *dict(system.named_buffers(recurse=False)),
    }
    units = {name: system.unit_of(name) for name in names}
    parts = [
        n
        for n, u in units.items()
        if u == "S" or (u in ("ohm", "F", "H") and (n in learning or ("." not in n and u == "ohm")))
    ]
    if not parts:
        raise InputError(
            f"{type(system).__name__} has no resistor to round to {series}; give it a method "
            'unit_of(name) that returns "S", "ohm", "F" or "H" for its parts.'
        )
    for name in parts:
        factor = factor_of(units[name], impedance)
        value = set_value(system, name).double().numpy(force=True) * factor
        value = (
            _inverse(nearest(_inverse(value), series))
            if units[name] == "S"
            else nearest(value, series)
        )
        new = torch.as_tensor(value / factor).to(operator.attrgetter(name)(twin))
        logarithm = logarithm_of(twin, name)
        twin._tensor(name).data.copy_(new if logarithm is None else logarithm.right_inverse(new))
    return twin


def _inverse(values: np.ndarray) -> np.ndarray:
    return np.divide(1, values, np.zeros_like(values), where=values != 0)
