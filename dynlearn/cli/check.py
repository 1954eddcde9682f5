"""`dynlearn check`: the questions to ask of a set-up before a long run."""

from collections.abc import Sequence

from dynlearn.analysis.checks import checks
from dynlearn.runs.session import Session


def check(arguments: Sequence[str]) -> int:
    """Exits with 1 if something fails; warnings alone leave it at 0."""
    session = Session("check", arguments)
    if session.checkpoint is not None:
        session.restore()
    failed = False
    for finding in checks(session.model, session.config["trainer.max_steps"]):
        print(f"{finding.level:<8}{finding.topic + ':':<12}{finding.text}")
        failed |= finding.level == "FAIL"
    return int(failed)
