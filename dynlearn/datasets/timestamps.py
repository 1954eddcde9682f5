"""Dates and clock times, as seconds from the earliest of them."""

import re
from datetime import datetime
from functools import partial

import numpy as np
import pandas as pd

from dynlearn.datasets.columns import EXCEL_DATES, PLAIN_NUMBERS
from dynlearn.errors import InputError

STAMP = re.compile(
    r"""^[\s'="]*(?=\w)
    (?P<date>\d{4}[-/.]\d\d?[-/.]\d\d? | \d\d?[-/.]\d\d?[-/.](?:\d\d){1,2}
        | (?:\d\d?[- ][a-z]{3} | [a-z]{3}\ \d\d?,?)[- ](?:\d\d){1,2})?
    (?:(?P<days>\d{1,4})\ days?,?\ (?=\d))?
    (?:(?(date)(?:T|,?\s+)) (?P<hours>\d{1,5}):(?P<minutes>[0-5]\d) (?::(?P<seconds>[0-5]\d))?
        (?:[.,](?P<fraction>\d+))? \s*(?P<half>[ap]m)? \s*(?P<zone>Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?)?
    [\s"]*$""",
    re.IGNORECASE | re.VERBOSE,
)
_ISO = r"\d{4}-\d\d-\d\d[T ](?:[01]\d|2[0-3]):[0-5]\d:[0-5]\d(?:\.\d{1,9})?+"
_ALL_ISO = re.compile(rf"(?:{_ISO}\n)++|(?:{_ISO}(?:Z|[-+]\d\d:\d\d)\n)++", re.ASCII)
_DATES = ["%Y-%m-%d", "%d-%m-%Y", "%d-%m-%y", "%d-%b-%Y", "%d-%b-%y", "%b-%d-%Y", "%b-%d-%y"]
_UNDOTTED_DATES = ["%m-%d-%Y", "%m-%d-%y", "%y-%m-%d"]
# Times are summed as whole nanoseconds, so that 12:00:00.1 is exactly 0.1 after noon.
_SECOND = 10**9
_NO_DATE = "is no date in the calendar; correct it"


def has_format(cell: str, time_format: str) -> bool:
    try:
        return bool(datetime.strptime(cell.strip(), time_format))
    except (ValueError, re.error):
        return False


def are_iso(cells: pd.Series) -> bool:
    """Whether all cells are like 2024-03-01 12:00:00, with a time zone either in all or in none.

    Most long logs have this form, which pandas parses far faster than `STAMP` takes cells apart.
    """
    return bool(_ALL_ISO.fullmatch("\n".join([*map(str, cells.tolist()), ""])))


def are_stamps(cells: pd.Series, time_format: str | None) -> bool:
    """Whether a column of text holds dates or clock times. If its first cell does, all must."""
    if time_format in (EXCEL_DATES, PLAIN_NUMBERS):
        return False
    if not time_format and are_iso(cells):
        return True
    fits = cells.map(partial(has_format, time_format=time_format) if time_format else STAMP.match)
    if time_format or fits.iloc[0]:
        _refuse(cells[~fits.astype(bool)], "is not a time in the form expected; correct it")
    return bool(fits.iloc[0])


def since_first(instants: pd.Series) -> np.ndarray:
    """Count pandas' dates in seconds from the earliest."""
    _refuse(instants[instants.isna()].map(str), "is no time; fill it in or remove the row")
    ticks = _ticks(instants)
    if instants.dt.tz is None:
        _require_steady_clock(ticks, instants.iloc[0], instants)
    return ticks / _SECOND


def to_seconds(
    cells: pd.Series, dates: pd.Series | None, time_format: str | None, any_order: bool = False
) -> np.ndarray:
    """Read a time column, indexed by line. `dates` is a column of its own beside clock times."""
    if not time_format and are_iso(cells):
        zoned = not re.fullmatch(_ISO, cells.iloc[0])
        instants = pd.to_datetime(cells, format="ISO8601", utc=zoned, errors="coerce")
        _refuse(cells[instants.isna()], _NO_DATE)
        return since_first(instants)
    remedy = "write the dates as in 2024-03-01"
    if time_format:
        zoned = bool(re.search("%[zZ]", time_format))
        instants = pd.to_datetime(cells.str.strip(), format=time_format, utc=zoned)
        if re.search("%[Yybmdjcx]", time_format):
            return since_first(instants)
        first = instants.iloc[0]
        ticks = (instants - first.normalize()).to_numpy("timedelta64[ns]").astype("int64")
        period = 86400 if re.search("%[HIX]", time_format) else 3600
    else:
        parts = cells.str.extract(STAMP)
        (ticks, period), zoned = _clock(parts, cells), parts["zone"].notna().any()
        if parts["date"].notna().any():
            dates, remedy = cells, 'set time_format, such as "%d/%m/%Y %H:%M:%S"'
    if dates is not None:
        days, midnights = _days(dates, remedy)
        for midnight in () if zoned or any_order else midnights:
            _require_steady_clock(ticks + days, midnight + pd.Timedelta(int(ticks[0])), cells)
        ticks = ticks + days
    elif any_order:
        _refuse(
            cells[ticks - ticks.min() > period * _SECOND // 2],
            "lies so far from the earliest time that the clock may have started again; add a "
            "column named Date, or give the elapsed time",
        )
    elif not (np.diff(ticks) > 0).all():
        ticks = _past_midnight(ticks, period * _SECOND, cells)
    return (ticks - ticks.min()) / _SECOND


def _require_steady_clock(ticks: np.ndarray, first: pd.Timestamp, cells: pd.Series) -> None:
    """Refuse local times that skip an hour when clocks are put forward: early on a spring Sunday.

    Where they are put back, the times repeat, which is refused in any table.
    """
    steps = np.abs(np.diff(ticks)) / _SECOND
    usual = np.median(steps) if len(steps) else 0.0
    for k in np.flatnonzero(np.abs(steps - usual - 3600) <= min(usual / 2, 600)):
        before = first + pd.Timedelta(int(min(ticks[k], ticks[k + 1]) - ticks[0]))
        if before.day_name() == "Sunday" and before.month in (3, 9, 10) and before.hour < 3:
            _refuse(
                cells.iloc[k + 1 : k + 2].map(str),
                "follows a missing hour, as when summer time begins; give the times their offsets, "
                "as in 03:00+02:00 or by .tz_localize, or give the elapsed time",
            )


def _past_midnight(ticks: np.ndarray, period: int, cells: pd.Series) -> np.ndarray:
    """Count the days of clock times that do not rise throughout.

    A step back is the next day if that is at most half a day later. It is a log with its newest row
    first if every step goes back by at most an hour. Anything else could be either.
    """
    steps = np.diff(ticks)
    if (-steps % period <= period // 24).all():
        return np.cumsum([0, *-(-steps % period)])
    _refuse(
        cells.iloc[1:][(steps < 0) & (steps % period > period // 2)],
        "is out of order, or follows a pause of over 12 hours; put the earliest row first, or add "
        "a column named Date",
    )
    return np.cumsum([0, *np.where(steps < 0, steps % period, steps)])


def _clock(parts: pd.DataFrame, cells: pd.Series) -> tuple[np.ndarray, int]:
    """The time of day at Greenwich, and the seconds after which the clock starts again."""
    given = parts.notna()
    mixed = (given != given.iloc[0])[["date", "half", "zone"]].any(axis=1)
    _refuse(cells[mixed], "is not written like the first time; use one form throughout")
    unsure = ~given[["date", "seconds", "fraction", "half"]].any(axis=1)
    _refuse(cells[unsure], 'could start with hours or minutes; set time_format: "%H:%M" or "%M:%S"')
    text = parts.where(given, "0")
    hours, minutes, seconds = (text[n].astype("int64") for n in ("hours", "minutes", "seconds"))
    if given["half"].any():
        hours = hours % 12 + 12 * (text["half"].str.lower() == "pm")
    hours += 24 * text["days"].astype("int64")
    stopwatch = given["fraction"] & ~given["seconds"]  # 59:58.5
    whole = (3600 * hours + 60 * minutes + seconds).where(~stopwatch, 60 * hours + minutes)
    whole -= text["zone"].map({zone: _offset(zone) for zone in text["zone"].unique()})
    fraction = text["fraction"].str[:9].str.ljust(9, "0").astype("int64")
    return (whole * _SECOND + fraction).to_numpy("int64"), 3600 if stopwatch.all() else 86400


def _offset(zone: str) -> int:
    digits = re.sub(r"\D", "", zone).ljust(4, "0")
    return (-60 if zone[0] == "-" else 60) * (60 * int(digits[:2]) + int(digits[2:]))


def _days(cells: pd.Series, remedy: str) -> tuple[np.ndarray, list[pd.Timestamp]]:
    """Return each date's distance from the first, and every date that the first could be.

    The order of day and month need only be known where it changes the elapsed time.
    """
    dates = cells.str.extract(STAMP)["date"]
    _refuse(cells[dates.isna()], "is not a date; write it as in 2024-03-01")
    forms = _DATES if "." in dates.iloc[0] else _DATES + _UNDOTTED_DATES
    dates = dates.str.replace(r"\W+", "-", regex=True)
    readings = [pd.to_datetime(dates, format=form, errors="coerce") for form in forms]
    _refuse(cells[max(readings, key=pd.Series.count).isna()], _NO_DATE)
    readings = [reading for reading in readings if reading.notna().all()]
    days = np.array([*map(_ticks, readings)])
    days -= days[:, :1]
    unsure = (days != days[0]).any(axis=0)
    _refuse(cells[unsure], f"could have the day or the month first; {remedy}")
    return days[0], [reading.iloc[0] for reading in readings]


def _ticks(instants: pd.Series) -> np.ndarray:
    elapsed = instants - instants.min()
    far = instants[elapsed > pd.Timedelta(days=50_000)]
    _refuse(far.astype(str), "is ages after another time; correct it")
    return elapsed.to_numpy("timedelta64[ns]").astype("int64")


def _refuse(cells: pd.Series, fault: str) -> None:
    if len(cells):
        raise InputError(f"line {cells.index[0]}: {cells.iloc[0].strip()[:40]!r} {fault}.")
