"""Drawing the figures of finished runs, and writing the report."""

import contextlib
import functools
import struct
from collections.abc import Callable
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard import FileWriter

from dynlearn import analysis
from dynlearn._files import atomic_write, write_json
from dynlearn.analysis import figures, report
from dynlearn.analysis.figures import progress
from dynlearn.analysis.figures import theory as theory_figure
from dynlearn.analysis.report import OVERVIEW, THEORY, Picture
from dynlearn.analysis.theory import alignment_theory
from dynlearn.analysis.verdicts import Verdict
from dynlearn.runs.loading import load
from dynlearn.runs.messages import describe_error
from dynlearn.runs.sources import fingerprint
from dynlearn.runs.store import Store
from dynlearn.runs.workers import Workers

Call = tuple[Any, ...]  # a function, the stem of its figures' names, and further arguments
Drawn = tuple[list[Picture], dict[str, Any]]  # and the numbers behind them that the report needs


def write_report(
    out: Path, verdicts: list[Verdict], command: str, pool: Workers | None, theory: bool
) -> None:
    """Write `out`/report.html; with a pool, also the figures, to `out`/figures and TensorBoard."""
    drawn: dict[str, Drawn] = {}
    if pool is not None:
        calls: list[Call] = [(_draw_theory, THEORY)] if theory else []
        for verdict, stem in zip(verdicts, report.stems(verdicts), strict=True):
            if row := report.drawn_row(verdict):
                calls += [(_draw_run, stem, out / row["checkpoint"], row["member"], row["steps"])]
        drawn = _draw_all(calls, out, pool)
        if curves := {n: drawn[n][1] for n in progress.OVERVIEW if n in drawn and drawn[n][1]}:
            drawn |= _draw_all([(_draw_overview, OVERVIEW, curves)], out, pool)
    elif theory:
        drawn[THEORY] = [], alignment_theory().metrics
    if metrics := drawn[THEORY][1] if theory else None:
        write_json(out / f"{THEORY}.json", metrics)
    pictures = {stem: each for stem, (each, _) in drawn.items()}
    with atomic_write(out / "report.html") as file:
        # A command line can hold bytes that are not UTF-8.
        file.write(report.page(verdicts, command, pictures, metrics).encode(errors="replace"))


def _draw_all(calls: list[Call], out: Path, pool: Workers) -> dict[str, Drawn]:
    """By stem: the stored figures if their checkpoint and the code are the same, else new ones."""
    store, board = Store(out / "finished"), out / "runs" / "report.figures"
    code = fingerprint(str(Path(analysis.__file__).parent / "**/*.py"))
    keys, drawn = {}, {}
    for _, stem, *rest in calls:
        keys[stem] = code, repr([fingerprint(str(a)) if isinstance(a, Path) else a for a in rest])
        if (stored := store.get(stem)) and stored[0] == keys[stem]:
            drawn[stem] = stored[1]
    logged = set(drawn) if board.exists() else set()
    for (_, stem, *_), result in pool.each(_draw, [call for call in calls if call[1] not in drawn]):
        drawn[stem] = _failure(stem, result) if isinstance(result, BaseException) else result
        if all(picture.png for picture in drawn[stem][0]):  # a failure may go better next time
            store.put(stem, (keys[stem], drawn[stem]))
    for stem, (pictures, _) in drawn.items():
        # What an earlier run left under this name must not pass for a figure of this one.
        for suffix in ("", ".census", ".training"):
            (out / "figures" / f"{stem}{suffix}.png").unlink(missing_ok=True)
        for name, png in ((each.name, each.png) for each in pictures if each.png):
            with atomic_write(out / "figures" / f"{name}.png") as file:
                file.write(png)
    _log(board, {p.name: p.png for s in drawn.keys() - logged for p in drawn[s][0] if p.png})
    return drawn


def _draw(call: Call) -> Drawn:
    try:
        return call[0](*call[1:])
    except Exception as error:  # here, as not every exception survives the trip between processes
        return _failure(call[1], error)


def _failure(stem: str, error: BaseException) -> Drawn:
    return [Picture(stem, describe_error(error))], {}


def _draw_run(stem: str, checkpoint: Path, member: int, steps: int) -> Drawn:
    # Trusted: this command wrote the checkpoint, from a config that the user named.
    network = load(checkpoint, member, trust=True)
    course, curves = figures.Course(network, steps), progress.curves_of(network)
    own = [
        _picture(stem + end, draw, course) for end, draw in figures.painters(network.task).items()
    ]
    return [*own, _picture(f"{stem}.training", progress.draw, curves)], dict(curves)


def _draw_overview(stem: str, curves: dict[str, progress.Curves]) -> Drawn:
    return [_picture(stem, progress.draw_overview, curves)], {}


def _draw_theory(stem: str) -> Drawn:
    theory = alignment_theory()
    return [_picture(stem, theory_figure.draw, theory)], theory.metrics


def _picture(name: str, painter: Callable[[Any], figures.Drawing], subject: Any) -> Picture:
    try:
        drawing, png = figures.render(functools.partial(painter, subject))
    except Exception as error:
        return Picture(name, describe_error(error))
    return Picture(name, drawing.caption, png, drawing.table)


def _log(folder: Path, images: dict[str, bytes]) -> None:
    """Hand TensorBoard the PNGs as they are; `add_image` would decode and encode each again."""
    if not images:
        return
    with contextlib.closing(FileWriter(str(folder))) as writer:
        for name, png in images.items():
            width, height = struct.unpack(">II", png[16:24])
            image = Summary.Image(height=height, width=width, encoded_image_string=png)
            writer.add_summary(Summary(value=[Summary.Value(tag=f"figures/{name}", image=image)]))
