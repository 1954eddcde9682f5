"""The report's figures as PNGs: drawn, written to files, and handed to TensorBoard."""

import contextlib
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard import FileWriter

from dynlearn._files import atomic_write
from dynlearn.analysis import figures
from dynlearn.analysis.figures import progress
from dynlearn.analysis.figures import theory as theory_figure
from dynlearn.analysis.figures.drawing import Course, render
from dynlearn.analysis.report import Picture
from dynlearn.analysis.theory import alignment_theory
from dynlearn.errors import describe_error
from dynlearn.training.trained import Trained

Drawn = tuple[list[Picture], dict[str, Any]]  # and the numbers behind them that the report needs


def draw_network(stem: str, network: Trained, steps: int) -> Drawn:
    course, curves, task = Course(network, steps), progress.curves_of(network), network.task
    own = [render(stem + end, draw, course, task) for end, draw in figures.painters(task).items()]
    return [*own, render(f"{stem}.training", progress.draw, curves)], dict(curves)


def draw_overview(stem: str, curves: dict[str, progress.Curves]) -> Drawn:
    return [render(stem, progress.draw_overview, curves)], {}


def draw_theory(stem: str) -> Drawn:
    theory = alignment_theory()
    return [render(stem, theory_figure.draw, theory)], theory.metrics


def failure(stem: str, error: BaseException) -> Drawn:
    return [Picture(stem, describe_error(error))], {}


def save(folder: Path, stem: str, pictures: Sequence[Picture]) -> None:
    # What an earlier run left under this name must not pass for a figure of this one.
    for suffix in ("", ".census", ".training"):
        (folder / f"{stem}{suffix}.png").unlink(missing_ok=True)
    for name, png in ((each.name, each.png) for each in pictures if each.png):
        with atomic_write(folder / f"{name}.png") as file:
            file.write(png)


def log(folder: Path, pictures: Sequence[Picture]) -> None:
    """Hand TensorBoard the PNGs as they are; `add_image` would decode and encode each again."""
    if not (images := {each.name: each.png for each in pictures if each.png}):
        return
    with contextlib.closing(FileWriter(str(folder))) as writer:
        for name, png in images.items():
            width, height = struct.unpack(">II", png[16:24])
            image = Summary.Image(height=height, width=width, encoded_image_string=png)
            writer.add_summary(Summary(value=[Summary.Value(tag=f"figures/{name}", image=image)]))
