"""Drawing the figures of finished runs, and writing the report."""

import contextlib
import functools
import hashlib
import json
import struct
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any

from dynlearn import analysis
from dynlearn._files import atomic_write, write_json
from dynlearn.analysis import figures, report
from dynlearn.analysis.figures import progress
from dynlearn.analysis.figures import theory as theory_figure
from dynlearn.analysis.report import OVERVIEW, THEORY, Picture
from dynlearn.analysis.theory import alignment_theory
from dynlearn.analysis.verdicts import Verdict
from dynlearn.runs.jobs import describe_error
from dynlearn.runs.workers import Workers


@dataclass
class _Drawn:
    """The figures of one order, and the numbers behind them that the report needs too."""

    pictures: list[Picture]
    numbers: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class _Order:
    """Work for a worker: `draw(stem, *arguments)`. A Path among the arguments is a checkpoint."""

    stem: str
    draw: Callable[..., _Drawn]
    arguments: tuple[Any, ...] = ()


def write_report(
    out: Path, verdicts: list[Verdict], command: str, pool: Workers | None, theory: bool
) -> None:
    """Write `out`/report.html; with a pool, also the figures, to `out`/figures and TensorBoard."""
    drawn: dict[str, _Drawn] = {}
    if pool is not None:
        orders = [_Order(THEORY, _draw_theory)] if theory else []
        for verdict, stem in zip(verdicts, report.stems(verdicts), strict=True):
            if row := report.drawn_row(verdict):
                run = out / row["checkpoint"], row["member"], row["steps"]
                orders.append(_Order(stem, _draw_run, run))
        drawn = _fulfil(orders, out, pool)
        curves = {n: drawn[n].numbers for n in progress.OVERVIEW if n in drawn and drawn[n].numbers}
        if curves:
            drawn |= _fulfil([_Order(OVERVIEW, _draw_overview, (curves,))], out, pool)
    elif theory:
        drawn[THEORY] = _Drawn([], alignment_theory().metrics)
    if metrics := drawn[THEORY].numbers if theory else None:
        write_json(out / f"{THEORY}.json", metrics)
    pictures = {stem: each.pictures for stem, each in drawn.items()}
    with atomic_write(out / "report.html") as file:
        # A command line can hold bytes that are not UTF-8.
        file.write(report.page(verdicts, command, pictures, metrics).encode(errors="replace"))


def _fulfil(orders: list[_Order], out: Path, pool: Workers) -> dict[str, _Drawn]:
    """Each order's figures: those on disk if nothing has changed, else new ones."""
    folder, board = out / "figures", out / "runs" / "report.figures"
    keys = {order.stem: _key(order) for order in orders}
    drawn = {stem: kept for stem, key in keys.items() if (kept := _recall(folder, stem, key))}
    unlogged = [] if board.exists() else [p for each in drawn.values() for p in each.pictures]
    if waiting := [order for order in orders if order.stem not in drawn]:
        for order, result in pool.each(_carry_out, waiting):
            if isinstance(result, BaseException):
                result = _Drawn([Picture(order.stem, describe_error(result))])
            _keep(folder, order.stem, keys[order.stem], result)
            drawn[order.stem] = result
            unlogged += result.pictures
    _log(board, unlogged)
    return drawn


def _carry_out(order: _Order) -> _Drawn:
    try:
        return order.draw(order.stem, *order.arguments)
    except Exception as error:  # here, as not every exception survives the trip between processes
        return _Drawn([Picture(order.stem, describe_error(error))])


def _draw_run(stem: str, checkpoint: Path, member: int, steps: int) -> _Drawn:
    from dynlearn.runs.loading import load

    # Trusted: this command wrote the checkpoint, from a config that the user named.
    network = load(checkpoint, member, trust=True)
    course, curves = figures.Course(network, steps), progress.curves_of(network)
    pictures = [
        _picture(stem + suffix, painter, course)
        for suffix, painter in figures.painters(network.task).items()
    ]
    return _Drawn([*pictures, _picture(f"{stem}.training", progress.draw, curves)], dict(curves))


def _draw_overview(stem: str, curves: dict[str, progress.Curves]) -> _Drawn:
    return _Drawn([_picture(stem, progress.draw_overview, curves)])


def _draw_theory(stem: str) -> _Drawn:
    theory = alignment_theory()
    return _Drawn([_picture(stem, theory_figure.draw, theory)], theory.metrics)


def _picture(name: str, painter: Callable[[Any], figures.Drawing], subject: Any) -> Picture:
    try:
        drawing, png = figures.render(functools.partial(painter, subject))
    except Exception as error:
        return Picture(name, describe_error(error))
    return Picture(name, drawing.caption, png, drawing.table)


def _key(order: _Order) -> str:
    """Changes with the order, with its checkpoint's content, and with the code that draws."""

    def content(path: Path) -> str | None:
        with contextlib.suppress(OSError), path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
        return None

    code = sorted(Path(analysis.__file__).parent.rglob("*.py"))
    text = json.dumps([metadata.version("dynlearn"), code, order.arguments], default=content)
    return _digest(text.encode())


def _keep(folder: Path, stem: str, key: str, drawn: _Drawn) -> None:
    record = folder / ".drawn" / f"{stem}.json"
    record.unlink(missing_ok=True)
    # What an earlier run left under this name must not pass for a figure of this one.
    for old in (folder / f"{stem}{suffix}.png" for suffix in ("", ".census", ".training")):
        old.unlink(missing_ok=True)
    entries = []
    for picture in drawn.pictures:
        if picture.png is not None:
            with atomic_write(folder / f"{picture.name}.png") as file:
                file.write(picture.png)
            entries.append({**vars(picture), "png": _digest(picture.png)})
    if len(entries) == len(drawn.pictures):  # a failure may go better next time
        # Not write_json, which would turn an infinite cost into null.
        with atomic_write(record) as file:
            file.write(json.dumps([key, entries, drawn.numbers]).encode())


def _recall(folder: Path, stem: str, key: str) -> _Drawn | None:
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        known, entries, numbers = json.loads((folder / ".drawn" / f"{stem}.json").read_bytes())
        files = [(entry, (folder / f"{entry['name']}.png").read_bytes()) for entry in entries]
        if known == key and all(entry["png"] == _digest(png) for entry, png in files):
            return _Drawn([Picture(**{**entry, "png": png}) for entry, png in files], numbers)
    return None


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _log(folder: Path, pictures: Iterable[Picture]) -> None:
    """Hand TensorBoard the PNGs as they are; `add_image` would decode and encode each again."""
    if not (images := {picture.name: picture.png for picture in pictures if picture.png}):
        return
    from tensorboard.compat.proto.summary_pb2 import Summary
    from torch.utils.tensorboard import FileWriter

    with contextlib.closing(FileWriter(str(folder))) as writer:
        for name, png in images.items():
            width, height = struct.unpack(">II", png[16:24])
            image = Summary.Image(height=height, width=width, encoded_image_string=png)
            writer.add_summary(Summary(value=[Summary.Value(tag=f"figures/{name}", image=image)]))
