"""The report's figures as images: drawn, written to files, and handed to TensorBoard."""

import contextlib
import io
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from PIL import Image
from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard import FileWriter

from dynlearn._files import atomic_write
from dynlearn.analysis.theory import alignment_theory
from dynlearn.errors import describe_error
from dynlearn.paper import figures
from dynlearn.paper.figures import progress, theory as theory_figure
from dynlearn.paper.figures.stages import Stages
from dynlearn.paper.report import Picture
from dynlearn.plot.page import page_figure
from dynlearn.training.trained import Trained

Drawn = tuple[list[Picture], dict[str, Any]]  # and the numbers behind them that the report needs


def render(name: str, draw: Callable[..., str], *subject: Any) -> Picture:
    """Call `draw(figure, *subject)`, which returns the caption. A failure becomes the caption."""
    try:
        with page_figure() as figure:
            return Picture(name, draw(figure, *subject), figure.image(), figure.table)
    except Exception as error:
        return Picture(name, describe_error(error))


def draw_network(
    stem: str, network: Trained, steps: int, controls: Mapping[str, Trained | None] | None = None
) -> Drawn:
    stages, task = Stages(network, steps, controls or {}), network.task
    own = [
        render(stem + end, draw, stages, task) for end, draw in figures.figures_for(task).items()
    ]
    if network.learner.stream is not None:  # its own figure already shows how training went
        return own, {}
    curves = progress.curves_of(network)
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
    for end in (".png", ".census.png", ".training.png", ".motion.png", ".motion.gif"):
        (folder / f"{stem}{end}").unlink(missing_ok=True)
    for each in pictures:
        if each.image:
            with atomic_write(folder / f"{each.name}.{each.kind}") as file:
                file.write(each.image)


def log(folder: Path, pictures: Sequence[Picture]) -> None:
    """Hand TensorBoard the images as they are; `add_image` would decode and encode each again."""
    if not (images := {each.name: each.image for each in pictures if each.image}):
        return
    with contextlib.closing(FileWriter(str(folder))) as writer:
        for name, png in images.items():
            width, height = Image.open(io.BytesIO(png)).size
            image = Summary.Image(height=height, width=width, encoded_image_string=png)
            writer.add_summary(Summary(value=[Summary.Value(tag=f"figures/{name}", image=image)]))
