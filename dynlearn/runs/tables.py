"""The tables under `--out`, to which several commands add rows, in turn or at once."""

import csv
import json
import uuid
import warnings
from pathlib import Path
from typing import Any

from filelock import FileLock

from dynlearn._files import write_csv, write_json
from dynlearn.analysis.verdicts import Row

_SEED = ("experiment", "seed")
_RUN: tuple[str, ...] = (*_SEED, "options", "split")


def add_rows(path: Path, rows: list[Row]) -> None:
    """Put rows at the top of a JSON or CSV table, in place of earlier rows of the same runs."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(path.with_name(".tables.lock")):
        new = {(keys, _cells(row, keys)) for row in rows for keys in (_RUN, _SEED)}
        rows = list(rows)
        for old in _read(path):
            # A run that was skipped comes back with further options, which say where its data is.
            keys = _RUN if "options" in old and old.get("status") != "skipped" else _SEED
            rows += [] if (keys, _cells(old, keys)) in new else [old]
        if path.suffix == ".json":
            write_json(path, rows)
        else:
            columns = list(dict.fromkeys(name for row in rows for name in row))
            write_csv(path, columns, ([row.get(name) for name in columns] for row in rows))


def number_or_text(value: Any) -> Any:
    """Read a number from text, since text that starts with a minus is escaped as a formula."""
    try:
        return int(value) if str(value).lstrip("-").isdigit() else float(str(value))
    except ValueError:
        return value


def _cells(row: Row, keys: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(str(row.get(key, "")).lstrip("'") for key in keys)


def _read(path: Path) -> list[Row]:
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            rows = json.load(file) if path.suffix == ".json" else list(csv.DictReader(file))
        if not all({"seed", "experiment"} & row.keys() and None not in row for row in rows):
            raise ValueError
    except FileNotFoundError:
        return []
    except (ValueError, TypeError, AttributeError, csv.Error):
        kept = path.rename(path.with_stem(f"{path.stem}.{uuid.uuid4().hex[:6]}"))
        warnings.warn(f"Cannot add rows to {path} as it is; it is now {kept.name}.", stacklevel=1)
        return []
    if path.suffix == ".json":
        return list(rows)
    return [{k: number_or_text(v) if str(v)[:1] == "-" else v for k, v in r.items()} for r in rows]
