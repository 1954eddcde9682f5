"""MNIST, by LeCun, Cortes and Burges: 70,000 handwritten digits of 28 by 28 pixels."""

from pathlib import Path

from dynlearn._files import PathLike
from dynlearn.datasets.download import download_files
from dynlearn.errors import MissingDataError

FILE = "mnist.npz"
URL = "https://storage.googleapis.com/tensorflow/tf-keras-datasets/mnist.npz"
SHA256 = "731c5ac602752760c8e48fbffcf8c3b850d9dc2a2aedcf2cc48468fc17b673d1"


def mnist(root: PathLike, download: bool = False) -> Path:
    """Find mnist.npz in the folder `root`, or with `download` fetch it as Keras publishes it."""
    if not (path := Path(root).expanduser() / FILE).is_file():
        if not download:
            raise MissingDataError(
                f"There is no {FILE} in {path.parent}; put it there, or pass download=True (in a "
                "config, --data.download true)."
            )
        download_files({FILE: URL}, path.parent, SHA256)
    return path
