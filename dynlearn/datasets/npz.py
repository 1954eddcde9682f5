"""The arrays of an NPZ file as the columns of a table. Nothing is unpickled."""

import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np

from dynlearn.datasets.arrays import read_arrays
from dynlearn.datasets.columns import Columns, Request, locate
from dynlearn.errors import InputError


def read_npz(file: Path, request: Request, check_size: Callable[[int], None]) -> Columns:
    values = {}
    try:
        with zipfile.ZipFile(file) as archive:
            members = [info for info in archive.infolist() if info.filename.endswith(".npy")]
            if not members:
                raise InputError(
                    "a workbook or archive of another kind; save it as CSV, XLSX or NPZ."
                )
            names = [info.filename[:-4] for info in members]
            request = request.among(names)
            places = locate(names, request.wanted, request.optional)
            check_size(sum(members[place].file_size for place in places.values()))
            for place in places.values():
                with archive.open(members[place]) as stream:
                    values[names[place]] = np.lib.format.read_array(stream, allow_pickle=False)
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError) as error:
        raise InputError(
            f"not an NPZ file of plain numbers ({error}); save float arrays with numpy.savez."
        ) from None
    samples = next(iter(values.values())).size
    for name, column in values.items():
        if column.shape != (samples,) or not samples:
            raise InputError(
                f"array {name!r} has shape {column.shape} for {samples} times; "
                "save one 1-D array per column, with a value for each time."
            )
    return read_arrays(values, request._replace(names=None), "index")
