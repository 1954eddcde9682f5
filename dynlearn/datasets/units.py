"""Units are never converted, so the tables of one data set must agree on them."""

import re
import unicodedata
from collections.abc import Mapping

from dynlearn.errors import InputError

_WORDS = {"milli": "m", "micro": "\u03bc", "nano": "n", "kilo": "k", "second": "s", "sec": "s"}
_WORDS |= {"minute": "min", "hour": "h", "hr": "h", "volt": "V", "ampere": "A", "amp": "A"}
_WORDS |= {"meter": "m", "metre": "m", "ohm": "\u03a9", "degree": "°", "deg": "°", "radian": "rad"}
_SPELT = re.compile(rf"({'|'.join(_WORDS)})(?:s$)?", re.IGNORECASE)
_SI = r"(?:[fpn\u03bcmckMG]?(?:[smgAVNKWJTF\u03a9]|Hz|Pa|bar|rad)|min|h|°[CF]?)"
_KNOWN = re.compile(rf"{_SI}(?:/{_SI}2?)?")
_SAVED = "the checkpoint's "

# For each column, its unit and the table that first stated it. A checkpoint stores this as it is.
Seen = dict[str, tuple[str, str]]


def require_same_units(source: object, units: Mapping[str, str], seen: Seen) -> None:
    """Refuse units that differ from those of earlier tables, and add new ones to `seen`."""
    for name, written in units.items():
        unit = re.sub(r"^\s*/|[][()\s^]", "", unicodedata.normalize("NFKC", written))
        unit = re.sub("^u", "\u03bc", _SPELT.sub(lambda word: _WORDS[word[1].lower()], unit))
        if not unit:
            continue
        first, file = seen.setdefault(name, (unit, str(source)))
        known = _KNOWN.fullmatch(unit) and _KNOWN.fullmatch(first)  # mV and MV differ
        if unit != first and (known or unit.casefold() != first.casefold()):
            raise InputError(
                f"{source} gives {name!r} in {unit!r}, but {file} in {first!r}; units are not "
                "converted, so save all tables in one. If these are no units, give the column "
                "one name in all tables, or replace the headers with `names`."
            )


def restore_units(saved: Seen, seen: Seen) -> None:
    """Add a checkpoint's units to those of the tables read so far, which must agree with them."""
    for name, (unit, file) in saved.items():
        require_same_units(_SAVED + file.removeprefix(_SAVED), {name: unit}, seen)
