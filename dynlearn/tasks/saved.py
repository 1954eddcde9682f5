"""Predictions from a checkpoint alone, which has a task's settings but not its data."""

import functools
from typing import Any

from dynlearn.errors import InputError
from dynlearn.systems import System
from dynlearn.systems.state import Layout
from dynlearn.tasks.answers import in_kind
from dynlearn.tasks.classification import Classification
from dynlearn.tasks.static import Static
from dynlearn.tasks.table_trials import TableTrials
from dynlearn.tasks.task import Runner

_KINDS = {"Classification": Classification, "Static": Static}


def predict_without_data(
    saved: dict[str, Any] | None, system: System, run: Runner, inputs: Any, scores: bool
) -> Any:
    """`saved` is what the task's `_without_data` gave."""
    if saved is None:
        raise InputError(
            "This checkpoint does not say how its task reads new inputs; give dynlearn.load the "
            "task, as data=..., or play a Trial with run()."
        )
    if saved["kind"] == "tables":
        tables = TableTrials.restored(saved["arguments"], Layout.of(system))
        return in_kind(functools.partial(tables.predict, run), inputs, scores)
    task = _KINDS[saved["kind"]](**saved["arguments"])
    task.load_state_dict(saved["state"])
    task.bind(system, run)
    return task.predict(run, inputs, scores)
