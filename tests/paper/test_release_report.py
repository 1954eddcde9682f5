"""The report reads the first release's results.json. No public name does that, so this is apart."""

import json
from pathlib import Path

from dynlearn.analysis.verdicts import Verdict
from dynlearn.paper import report

RESULTS = Path(__file__).parents[1] / "data/stored/ab072b8/out/results.json"


def test_the_report_shows_the_rows_that_the_first_release_wrote():
    rows = json.loads(RESULTS.read_bytes())
    verdicts = [
        Verdict(name, [row for row in rows if row["experiment"] == name], "error < 1.0", 0.8)
        for name in ("plain", "diverging")
    ]
    page = report.page(verdicts, "dynlearn reproduce", {})
    assert [row["status"] for row in rows] == ["finished"] * 2 + ["diverged"] * 2
    for row in rows:
        shown = f"{row['metrics']['error']:.3g}" if row["metrics"] else row["reason"].split(";")[0]
        assert shown in page
