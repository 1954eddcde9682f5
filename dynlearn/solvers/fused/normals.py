"""NumPy's normal draws, made sooner by normals.c: they can take longer than a small run."""

import ctypes
import functools
from collections.abc import Sequence
from importlib import resources
from typing import Any

import numpy as np

from dynlearn.compiler import build
from dynlearn.compiler.tracing.private import UnsupportedError
from dynlearn.systems.imperfections import normals


def compiled_normals(seed: Sequence[int], scale: float, shape: tuple[int, ...]) -> np.ndarray:
    """The numbers of `np.random.default_rng(seed).normal(0, scale, shape)`."""
    fill = _compiled()
    return normals(seed, scale, shape) if fill is None else _drawn(fill, seed, scale, shape)


def _drawn(fill: Any, seed: Sequence[int], scale: float, shape: tuple[int, ...]) -> np.ndarray:
    out = np.empty(shape)
    words = np.random.SeedSequence(seed).generate_state(4, np.uint64)
    fill(words.tobytes(), scale, out.ctypes.data, out.size)
    return out


@functools.cache
def _compiled() -> Any:
    """None unless it gives what this NumPy gives."""
    try:
        function = ctypes.CDLL(np.random._generator.__file__).random_standard_normal  # type: ignore[attr-defined]
        library = build.load(resources.files(__package__).joinpath("normals.c").read_text())
    except (AttributeError, OSError, UnsupportedError):
        return None
    library.prepare(function)
    fill, sample = library.fill, ([1, 2], 0.3, (2**16,))
    fill.argtypes = [ctypes.c_void_p, ctypes.c_double, ctypes.c_void_p, ctypes.c_int64]
    return fill if np.array_equal(_drawn(fill, *sample), normals(*sample)) else None
