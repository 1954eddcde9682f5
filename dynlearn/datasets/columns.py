"""Matching the names that are asked for with those that a file gives its columns."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dynlearn.errors import InputError, require_choice

UNIT = re.compile(r"\s*(?:\((?!\d+\))[^()]*\)|\[(?!\d+\])[^][]*\]| / \S+)$")
EXCEL_DATES, PLAIN_NUMBERS = "excel", "number"  # the values of time_format that are for numbers


class Request(NamedTuple):
    """What to read from a table. `wanted` starts with the time; see `read_table` for the rest.

    With a `period` there is no time, and `wanted` starts with a column that has no gaps if any has.
    """

    wanted: list[str]
    optional: list[str]
    decimal: str | None
    delimiter: str | None
    encoding: str | None
    names: Sequence[str] | None
    time_format: str | None
    period: float | str | None = None
    labels: Sequence[str] = ()  # those of `wanted` that may hold text
    rest: bool = False  # every other column that has a name is wanted too
    by_record: bool = False  # the labels are names, kept as written, and the rows have no order

    def among(self, names: Sequence[str], first: int | None = None) -> "Request":
        """The request for a table with these columns. The one at `first` holds numbers."""
        if not self.rest:
            return self
        taken = locate(names, self.wanted, self.optional).values()
        order = sorted(range(len(names)), key=lambda k: k != first)
        others = [names[k].strip() for k in order if k not in taken and names[k].strip()]
        return self._replace(wanted=[*dict.fromkeys([*others, *self.wanted])], rest=False)


class Columns(NamedTuple):
    """What was read from a table: the wanted columns, and the units that they state.

    `rows` has the number by which a message names each row, and `counted` says what that counts.
    `decimal` is the decimal mark, if the numbers of a text file settle it.
    """

    values: dict[str, np.ndarray]
    rows: np.ndarray
    counted: str
    units: dict[str, str]
    decimal: str | None = None

    def where(self, row: Any) -> str:
        return f"{self.counted} {self.rows[row]}"


def normalise(name: str) -> str:
    plain = unicodedata.normalize("NFKC", name).casefold().replace("_", " ")
    return " ".join(re.sub("[\u200b\ufeff]", "", plain).split()).strip("'\"")


def require_one_spelling(labels: np.ndarray, column: str) -> None:
    """Refuse texts that may be one name typed in two ways. Single letters may differ in case."""
    seen: dict[str, str] = {}
    for label in np.unique(labels).tolist() if labels.dtype.kind == "U" else ():
        if (
            len(label) > 1
            and (other := seen.setdefault(normalise(label).rstrip("."), label)) != label
        ):
            raise InputError(
                f"column {column!r} has both {other!r} and {label!r}; spell them alike if they "
                "are the same, or else make them differ by more."
            )


def unit_in(name: str) -> str:
    """Return the unit that ends a column's name, as it is written, or else an empty text."""
    found = UNIT.search(name.strip())
    return found[0] if found else ""


def match_columns(names: Sequence[str], wanted: Sequence[str]) -> dict[str, list[int]]:
    """Match the closest spellings first, so that `V` and `v` can be different columns."""
    matches: dict[str, list[int]] = {name: [] for name in wanted}
    for spell, unit in ((str.strip, "$"), (normalise, "$"), (normalise, UNIT)):
        free: dict[str, list[int]] = {}
        for i in sorted(set(range(len(names))).difference(*matches.values())):
            free.setdefault(re.sub(unit, "", spell(names[i])), []).append(i)
        matches = {name: found or free.pop(spell(name), []) for name, found in matches.items()}
    return matches


def locate(names: Sequence[str], wanted: Sequence[str], optional: Sequence[str]) -> dict[str, int]:
    """Give the position of each wanted column, refusing one that is absent or there twice."""
    matches = match_columns(names, wanted)
    for name, places in matches.items():
        if len(places) > 1:
            rivals = " and ".join(f"column {i + 1} ({names[i].strip()!r})" for i in places[:2])
            raise InputError(f"{name!r} could be {rivals}; rename one, or give the full name.")
        if not places and name not in optional:
            require_choice("column", name, [" ".join(n.split())[:60] for n in names if n.strip()])
            raise InputError(f"column {name!r} is asked for under two names; keep one.")
    return {name: places[0] for name, places in matches.items() if places}
