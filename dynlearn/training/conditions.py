"""Conditions on a task's metrics, as goals and bars are written in a config."""

import math
import operator
import re
from collections.abc import Mapping

from dynlearn.errors import InputError, require_choice

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_CLAUSE = re.compile(
    rf"(?P<metric>\w+)\s*(?:(?P<sign><=|>=|<|>)\s*(?:(?P<limit>{_NUMBER})|(?P<other>\w+)\s*/\s*"
    rf"(?P<divisor>{_NUMBER}))|\s(?P<side>within|beyond)\s+(?P<radius>{_NUMBER})\s+of\s+"
    rf"(?P<centre>{_NUMBER}))"
)
_COMPARE = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_COMPARE |= {"within": operator.le, "beyond": operator.gt}


class Condition:
    """A test of a task's metrics. Its clauses are joined by "and", and have these forms:

        error < 0.03      error <= transfer_error / 3      frequency within 0.03 of 1  (or: beyond)

    Attributes:
        metrics: The names of the metrics that it reads.
        worst: For each of those, a value that fails.
    """

    def __init__(self, text: str) -> None:
        self.text = text
        found = [_CLAUSE.fullmatch(part.strip()) for part in re.split(r"\s+and\s+", text)]
        self._clauses = [clause for clause in found if clause]
        if len(self._clauses) < len(found):
            raise InputError(
                f"Cannot read the condition {text!r}; write it like 'error < 0.03', or "
                "'order > 0.95 and frequency within 0.03 of 1'."
            )
        names = (clause[key] for clause in self._clauses for key in ("metric", "other"))
        self.metrics = list(dict.fromkeys(filter(None, names)))
        self.worst: dict[str, float] = {}
        for clause in self._clauses:
            far = -math.inf if clause["sign"] in (">", ">=") else math.inf
            if clause["other"]:
                self.worst[clause["other"]] = -far
            beyond = clause["side"] == "beyond"
            self.worst[clause["metric"]] = float(clause["centre"]) if beyond else far

    def holds(self, scores: Mapping[str, float | None]) -> bool:
        """Tell whether every clause holds. A clause on a metric that is None or NaN does not."""

        def value(name: str) -> float:
            require_choice("metric", name, scores)
            return math.nan if (score := scores[name]) is None else score

        def sides(clause: re.Match[str]) -> tuple[float, float]:
            left = value(clause["metric"])
            if clause["side"]:
                return abs(left - float(clause["centre"])), float(clause["radius"])
            if clause["other"]:
                return left, value(clause["other"]) / float(clause["divisor"])
            return left, float(clause["limit"])

        verdicts = [_COMPARE[c["sign"] or c["side"]](*sides(c)) for c in self._clauses]
        return all(verdicts)
