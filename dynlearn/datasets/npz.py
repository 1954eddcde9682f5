"""The arrays of an NPZ file as the columns of a table. Nothing is unpickled."""

import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np

from dynlearn.datasets.columns import Columns, locate
from dynlearn.errors import InputError


def read_npz(
    file: Path, wanted: list[str], optional: list[str], check_size: Callable[[int], None]
) -> Columns:
    values = {}
    try:
        with zipfile.ZipFile(file) as archive:
            members = [info for info in archive.infolist() if info.filename.endswith(".npy")]
            if not members:
                raise InputError(
                    "a workbook or archive of another kind; save it as CSV, XLSX or NPZ."
                )
            places = locate([info.filename[:-4] for info in members], wanted, optional)
            check_size(sum(members[place].file_size for place in places.values()))
            for name, place in places.items():
                with archive.open(members[place]) as stream:
                    values[name] = np.lib.format.read_array(stream, allow_pickle=False)
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError) as error:
        raise InputError(
            f"not an NPZ file of plain numbers ({error}); save float arrays with numpy.savez."
        ) from None
    samples = values[wanted[0]].size
    for name, column in values.items():
        if column.dtype.kind not in "biuf":
            raise InputError(f"array {name!r} holds {column.dtype}; save it as real numbers.")
        if column.shape != (samples,) or not samples:
            raise InputError(
                f"array {name!r} has shape {column.shape} for {samples} times; "
                "save one 1-D array per column, with a value for each time."
            )
    floats = {name: column.astype(np.float64) for name, column in values.items()}
    return Columns(floats, np.arange(samples), "index", {})
