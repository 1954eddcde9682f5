"""The report: one HTML page that needs no other file, no network and no scripts."""

import base64
import contextlib
import math
import platform
import re
import statistics
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from importlib import metadata, resources
from pathlib import Path
from typing import Any

import jinja2
import psutil

from dynlearn.analysis.claims import CLAIMS
from dynlearn.analysis.verdicts import Row, Verdict

OVERVIEW, THEORY = "overview", "alignment_theory"
_PACKAGES = ("dynlearn", "torch", "torchdiffeq", "lightning", "numpy", "scipy", "matplotlib")


@dataclass
class Picture:
    """A figure, saved as `name`.`kind`. Without an `image` it failed, and the caption says why."""

    name: str
    caption: str
    image: bytes | None = None
    table: list[list[str]] = field(default_factory=list)

    @property
    def kind(self) -> str:
        """The file's extension is gif for an animation, and otherwise png."""
        return "gif" if self.image and self.image.startswith(b"GIF") else "png"


def page(
    verdicts: Sequence[Verdict],
    command: str,
    pictures: Mapping[str, Sequence[Picture]],
    theory: Mapping[str, float] | None = None,
) -> str:
    """Return the report's HTML. `pictures` are keyed by `stems`, OVERVIEW and THEORY."""
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"number": _number, "base64": lambda b: base64.b64encode(b).decode()}
    template = resources.files(__package__).joinpath("report.html.jinja").read_text("utf-8")
    return environment.from_string(template).render(
        command=command,
        machine=_machine(),
        sections=[
            _section(verdict, stem, pictures.get(stem, ()))
            for verdict, stem in zip(verdicts, stems(verdicts), strict=True)
        ],
        overview=pictures.get(OVERVIEW, ()),
        theory=theory or {},
        theory_pictures=pictures.get(THEORY, ()),
    )


def stems(verdicts: Sequence[Verdict]) -> list[str]:
    """Give each experiment a name of its own that is safe for a file and for an anchor."""
    taken, found = {OVERVIEW, THEORY}, []
    for verdict in verdicts:
        stem = base = re.sub(r"[^A-Za-z0-9_-]+", "_", verdict.name)[:80] or "run"
        count = 1
        while stem.lower() in taken:  # some file systems ignore case
            count += 1
            stem = f"{base}-{count}"
        taken.add(stem.lower())
        found.append(stem)
    return found


def drawn_row(verdict: Verdict) -> Row | None:
    """Choose the first seed that finished, however it scored: a figure must not flatter."""
    return next((row for row in verdict.rows if row["status"] == "finished"), None)


def _section(verdict: Verdict, stem: str, pictures: Sequence[Picture]) -> dict[str, Any]:
    rows = verdict.rows
    finished = [row for row in rows if row["status"] == "finished"]
    metrics = []
    for name in sorted(verdict.medians, key=lambda name: name not in verdict.headline):
        values = _known(row["metrics"].get(name) for row in rows)
        ends = min(values, default=None), max(values, default=None)
        metrics.append((name, verdict.medians[name], *ends))
    troubles: dict[tuple[str, str], list[int]] = {}
    for row in rows:
        if row["status"] != "finished":
            troubles.setdefault((row["status"], row.get("reason") or ""), []).append(row["seed"])
    return {
        "verdict": verdict,
        "anchor": stem,
        "pictures": pictures,
        "drawn": drawn_row(verdict),
        "metrics": metrics,
        "troubles": troubles,
        "supervisors": sorted({row["supervisor"] for row in rows if row.get("supervisor")}),
        "speakers": sorted({speaker for row in rows for speaker in row.get("speaker") or ()}),
        "par": _par(rows),
        "wiring": _wiring(finished),
    }


def _par(rows: Sequence[Row]) -> dict[str, Any] | None:
    """Summarise the PAR condition over all seeds that measured it, even those that diverged."""
    if not (inner := _known(row.get("mean_inner") for row in rows)):
        return None
    measured = [row.get("alignment") or {} for row in rows]
    groups = dict.fromkeys(group for each in measured for group in each)
    cosines = {group: _known(each.get(group) for each in measured) for group in groups}
    return {
        "positive": sum(value > 0 for value in inner),
        "measured": len(inner),
        "cosines": {
            g: statistics.fmean(values) if values else None for g, values in cosines.items()
        },
    }


def _wiring(rows: Sequence[Row]) -> list[tuple[str, int, int, int]]:
    """Count the seeds on which each claim held before and after training, and all seeds."""
    counts = []
    for name, text in CLAIMS.items():
        if found := [row["wiring"][name] for row in rows if name in (row.get("wiring") or {})]:
            before, after = (sum(each[when] for each in found) for when in ("before", "after"))
            counts.append((text, before, after, len(found)))
    return counts


def _known(values: Iterable[float | None]) -> list[float]:
    return [value for value in values if value is not None and math.isfinite(value)]


def _number(value: float | None) -> str:
    if value is None or math.isnan(value):
        return "\N{EN DASH}"
    if math.isinf(value):
        return "∞" if value > 0 else "-∞"
    return f"{value:,.0f}" if 999.5 <= abs(value) < 1e7 else f"{value:.3g}"


def _machine() -> dict[str, str]:
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError):  # on Linux, `platform` knows only the architecture
        named = re.search(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text())
        processor = named[1] if named else processor
    process, memory = psutil.Process(), psutil.virtual_memory().total / 2**30
    cores = len(process.cpu_affinity()) if hasattr(process, "cpu_affinity") else psutil.cpu_count()
    versions = [f"{name} {metadata.version(name)}" for name in _PACKAGES]
    return {
        "Written": datetime.now().astimezone().strftime("%Y-%m-%d %H:%M %Z"),
        "Hardware": f"{processor}, {cores} logical cores, {memory:.0f} GiB, {platform.system()}",
        "Versions": ", ".join([f"Python {platform.python_version()}", *versions]),
    }
