"""MNIST-1D, by Greydanus and Kobak (arXiv:2011.14439): ten classes of short, shifted signals."""

import importlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from dynlearn._calls import same_random_state
from dynlearn._files import PathLike, atomic_write
from dynlearn.datasets.labelled import read_labelled
from dynlearn.errors import InputError, MissingDataError

FILE = "mnist1d.npz"


class MNIST1D(Dataset[tuple[Any, int]]):
    """A `Dataset` of MNIST-1D. An item is `(signal, label)`: 40 samples as float32, and a digit.

    Args:
        root: The folder with mnist1d.npz.
        train: The 4,000 training examples, or else the 1,000 for testing.
        download: If the file is missing, make it with the authors' package, `mnist1d`.
        transform: Applied to each signal.
    """

    def __init__(
        self,
        root: PathLike,
        train: bool = True,
        download: bool = False,
        transform: Callable[[Tensor], Any] | None = None,
    ) -> None:
        path = Path(root).expanduser() / FILE
        if not path.is_file():
            _generate(path, download)
        parts = read_labelled(path)
        x, y = parts["train" if train else "test"] if "test" in parts else parts["train"]
        if "test" not in parts or x.shape[2] != 1 or y.dtype.kind != "i":
            raise InputError(f"{path} is not MNIST-1D; delete it, and pass download=True.")
        self.signals, self.labels = torch.tensor(x[..., 0]).float(), torch.tensor(y)
        self.transform = transform

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, index: int) -> tuple[Any, int]:
        signal = self.signals[index].clone()
        return signal if self.transform is None else self.transform(signal), int(self.labels[index])


def _generate(path: Path, allowed: bool) -> None:
    """Run the authors' generator, which is seeded and so gives their published arrays."""
    missing = MissingDataError(
        f"There is no MNIST-1D at {path}. To make it there, run `pip install mnist1d`, and pass "
        "download=True (in a config, --data.download true)."
    )
    if not allowed:
        raise missing
    try:
        generator = importlib.import_module("mnist1d.data")
    except ImportError as error:
        raise missing from error
    with same_random_state():
        made = generator.make_dataset(generator.get_dataset_args())
    arrays: dict[str, Any] = {name: made[name].astype(np.float32) for name in ("x", "x_test")}
    with atomic_write(path) as file:
        np.savez_compressed(file, **arrays, y=made["y"], y_test=made["y_test"])
