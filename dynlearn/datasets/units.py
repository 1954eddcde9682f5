"""Units are never converted, so the tables of one data set must agree on them."""

import re
import unicodedata
import warnings
from pathlib import Path

from dynlearn.errors import InputError

_WORDS = {"milli": "m", "micro": "\u03bc", "nano": "n", "kilo": "k", "second": "s", "sec": "s"}
_WORDS |= {"minute": "min", "hour": "h", "hr": "h", "volt": "V", "ampere": "A", "amp": "A"}
_WORDS |= {"meter": "m", "metre": "m", "ohm": "\u03a9", "degree": "°", "deg": "°", "radian": "rad"}
_SPELT = re.compile(rf"({'|'.join(_WORDS)})(?:s$)?", re.IGNORECASE)
_SI = r"(?:[fpn\u03bcmckMG]?(?:[smgAVNKWJTF\u03a9]|Hz|Pa|bar|rad)|min|h|°[CF]?)"
_KNOWN = re.compile(rf"{_SI}(?:/{_SI}2?)?")

# For each column, the units seen so far and the first file with each.
Seen = dict[str, dict[str, Path]]


def require_same_units(path: Path, units: dict[str, str], seen: Seen) -> None:
    """Refuse units that surely differ from earlier tables', and warn of those that may."""
    for name, written in units.items():
        unit = re.sub(r"^\s*/|[][()\s^]", "", unicodedata.normalize("NFKC", written))
        unit = re.sub("^u", "\u03bc", _SPELT.sub(lambda word: _WORDS[word[1].lower()], unit))
        earlier = seen[name] = {u: file for u, file in seen.get(name, {}).items() if file != path}
        for other, file in list(earlier.items())[:1] if unit and unit not in earlier else ():
            fault = f"{path} gives {name!r} in {unit!r}, but {file} in {other!r}"
            if _KNOWN.fullmatch(unit) and _KNOWN.fullmatch(other):
                raise InputError(f"{fault}; units are not converted, so save all tables in one.")
            warnings.warn(
                f"{fault}; if these are units, note that none is converted.", stacklevel=3
            )
        if unit:
            earlier.setdefault(unit, path)
