"""What `check` finds."""

from typing import NamedTuple

from dynlearn.systems.constraints import effective_name
from dynlearn.tuning.tabular import Tabular


class Finding(NamedTuple):
    """One line of what `check` prints."""

    level: str
    topic: str
    text: str

    def __str__(self) -> str:
        return f"{self.level:<8}{self.topic + ':':<13}{self.text}"


def shown_name(label: str) -> str:
    """Spell a parameter, or a group such as `weight/hidden`, as the user named it."""
    return "/".join(map(effective_name, label.split("/")))


class Findings(Tabular, list[Finding]):
    """What `check` found. It prints as a table.

    It is also a list. Each finding has a `level` ("ok", "note", "warning" or "FAIL"), a `topic`
    and a `text`.

    Attributes:
        device_runs: How many runs a device made for it.
    """

    device_runs = 0
    _whole = 2

    @property
    def failed(self) -> bool:
        """Whether a finding is a "FAIL", so that training cannot work."""
        return any(each.level == "FAIL" for each in self)

    def _table(self) -> tuple[tuple[str, ...], list[Finding]]:
        return Finding._fields, self
