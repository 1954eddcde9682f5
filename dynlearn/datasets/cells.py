"""The decimal mark, and the numbers that pandas leaves as text, such as 1.234,5 or 1.5D-3."""

import math
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from dynlearn.datasets.records import NUMERIC
from dynlearn.errors import InputError

MISSING = {"", "nan", "-nan", "na", "n/a", "n.a.", "#n/a", "<na>", "null", "none", "missing", "\\n"}
MISSING |= {"?", ".", "-", "--", "---", "\u2013", "\u2014", "\u2212", "+nan"}
# A number written with each decimal mark, whose thousands may be set off by the other.
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:[1-9]\d{{0,2}}(?:[{other} '\u2019]\d{{3}})+|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eEdD][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_TRUTHS = {"true": 1.0, "false": 0.0}
_PLAIN = str.maketrans("\u2212\u2013\u00a0\u202f\u2009dD", "--   ee", "\u200b\ufeff")


def to_numbers(cells: pd.Series, name: str, decimal: str) -> np.ndarray:
    """A column that is indexed by line, as floats. A missing value becomes NaN."""
    if cells.dtype.kind in "bif":
        return cells.to_numpy(np.float64)
    # pandas' own `thousands` would read 2.5 as 25 in a file of decimal commas.
    numbers = np.array([_number(str(cell), decimal) for cell in cells.tolist()], np.float64)
    for line, cell in cells[np.isinf(numbers)].head(1).astype(str).items():
        fault = "is not a number; write a finite one without a unit, or NaN for a gap"
        if math.isfinite(_number(cell, "," if decimal == "." else ".")):
            fault = f'lacks the decimal mark "{decimal}"; use one throughout, or set decimal'
        raise InputError(f"line {line}: {cell.strip()[:40]!r} in column {name!r} {fault}.")
    return numbers


def to_labels(
    cells: pd.Series, name: str, decimal: str | None, counted: str = "line", names: bool = False
) -> np.ndarray:
    """A column that may hold text: as floats if every cell is a number, and otherwise as texts.

    `names` are always texts, since 1.1 and 1.10 are two. Only the ".0" of a float is dropped.
    """
    texts = cells.astype(object).where(cells.notna(), "").map(str).str.strip().str.strip("'")
    for row in texts.index[texts == ""][:1]:
        raise InputError(
            f"{counted} {row}: column {name!r} has no value; fill it in or remove the row."
        )
    if names:
        return texts.str.replace(r"^(\d+)[.,]0$", r"\1", regex=True).to_numpy(str)
    distinct = texts.drop_duplicates()
    if not all(NUMERIC.fullmatch(each) or each.lower() in MISSING for each in distinct):
        return texts.to_numpy(str)
    mark = decimal or decimal_mark(((row, name, cell) for row, cell in distinct.items()), "") or "."
    if any(math.isinf(_number(each, mark)) for each in distinct):  # such as 01-002
        return texts.to_numpy(str)
    return to_numbers(texts, name, mark)


def _number(cell: str, decimal: str) -> float:
    """Read one cell: NaN if it is missing, infinity if it is no number with this decimal mark."""
    # float() reads 1_0 as ten, and 1.234 as a fraction even in a file of decimal commas.
    if "_" not in cell and (decimal == "." or "." not in cell):
        try:
            return float(cell.replace(decimal, "."))
        except ValueError:
            pass
    text = cell.translate(_PLAIN).strip().removeprefix("=").strip("'\" ")
    if _NUMBER[decimal].fullmatch(text):
        return float(re.sub(rf"[^-+\deE{decimal}]", "", text).replace(",", "."))
    return math.nan if text.lower() in MISSING else _TRUTHS.get(text.lower(), math.inf)


def decimal_mark(cells: Iterable[tuple[int, str, str]], delimiter: str) -> str | None:
    """Let the first number that can be read in only one way settle it. None if there is none.

    Each of `cells` is a line's number, a column's name and the text there.
    """
    doubt, commas = "", False
    for line, name, cell in cells:
        if "." not in cell and "," not in cell:
            continue
        point, comma = _number(cell, "."), _number(cell, ",")
        if math.isinf(point) != math.isinf(comma):
            return "," if math.isinf(point) else "."
        if math.isfinite(point):
            commas |= "," in cell
            doubt = doubt or f"line {line}: {cell!r} in column {name!r} could be {comma} or {point}"
    # Semicolons suggest a locale in which 1.234 is a thousand and more.
    if doubt and (commas or delimiter == ";"):
        raise InputError(f'{doubt}; set decimal: "," for the first or decimal: "." for the second.')
    return None
