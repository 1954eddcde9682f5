"""A run's settings, as its row in TensorBoard's HParams tab.

The tab opens with five columns: first those that differ between the runs, in alphabetical order.
The main settings have capitals, so that they sort before the config's keys.

A column must hold only numbers or only text in all runs, or the tab's filter drops rows. So a
setting has one column for a number and another for anything else.
"""

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams import api_pb2, metadata, plugin_data_pb2

from dynlearn.training.description import Description
from dynlearn.training.rebuilding import PYTHON_CLASS

Columns = dict[str, float | str]
_SHOWN = ("seed_everything", "model", "data", "lr_scheduler")
_LONGEST = 200  # characters in a cell


def columns_of(learner: Any) -> Columns:
    """Make the row of a Learner that is about to train, with or without a config."""
    supervisor, trainer, description = learner.supervisor, learner.trainer, learner.description
    eta = getattr(supervisor, "eta", None)
    optimizer = description.model.get("optimizer") or "SGD"
    main = {
        "Experiment": description.name,
        "Control": "none",
        "System": type(learner.member(0)).__name__,
        "Task": type(learner.tasks[0]).__name__ if learner.tasks else None,
        "Supervisor": supervisor_name(supervisor),
        "Optimizer": optimizer[PYTHON_CLASS] if isinstance(optimizer, dict) else optimizer,
        "Time step": learner.solver.dt,
        "Updates": trainer.max_steps if trainer.max_steps >= 0 else None,
        "Updates before": trainer.global_step,
    }
    main |= _per_member("Learning rate", learner.rates) | _per_member("Seed", learner.seeds)
    main |= _per_member("Supervisor eta", eta if isinstance(eta, Sequence) else [eta])
    others = dict(_flattened(config_settings(description)))
    named = {k if _is_number(v) else f"{k} (text)": v for k, v in others.items()}
    return {name: _cell(value) for name, value in (main | named).items() if value is not None}


def config_settings(description: Description | None) -> dict[str, Any]:
    """Pick the sections of a run's description that a logger is told."""
    sections = description.as_dict() if description else {}
    return {key: sections[key] for key in _SHOWN if sections.get(key) is not None}


def supervisor_name(supervisor: Any) -> str:
    """Return the short name of one of dynlearn's supervisors, or the import path of another."""
    kind = type(supervisor)
    if not kind.__module__.startswith("dynlearn."):
        return f"{kind.__module__}.{kind.__name__}"
    variants = {"centred": "centred", "random": "random_feedback"}
    chosen = (name for name, flag in variants.items() if getattr(supervisor, flag, False))
    return next(chosen, kind.__name__.removesuffix("Supervisor").lower())


def start_summary(columns: Mapping[str, float | str]) -> Any:
    """Encode a row, without the list of columns that torch's `hparams` writes beside it.

    TensorBoard would take one run's list for all. With none, it gathers the columns of every run,
    and offers every scalar as a metric, even one that another process adds later.
    """
    start = plugin_data_pb2.SessionStartInfo(start_time_secs=time.time())
    for name, value in columns.items():
        if isinstance(value, str):
            start.hparams[_text(name)].string_value = _text(value)
        else:
            start.hparams[_text(name)].number_value = value
    return _summary(metadata.SESSION_START_INFO_TAG, session_start_info=start)


def end_summary(succeeded: bool) -> Any:
    """Encode how a run ended, for the tab's Status filter."""
    status = api_pb2.STATUS_SUCCESS if succeeded else api_pb2.STATUS_FAILURE
    end = plugin_data_pb2.SessionEndInfo(status=status, end_time_secs=time.time())
    return _summary(metadata.SESSION_END_INFO_TAG, session_end_info=end)


def _summary(tag: str, **content: Any) -> Any:
    about = metadata.create_summary_metadata(plugin_data_pb2.HParamsPluginData(**content))
    return Summary(value=[Summary.Value(tag=tag, metadata=about, tensor=metadata.NULL_TENSOR)])


def _per_member(name: str, values: Sequence[Any]) -> dict[str, Any]:
    """Make one cell: a number if all members share it, and else a list under the plural."""
    if not all(map(_is_number, values)):
        return {}
    first, *others = dict.fromkeys(values)
    return {f"{name}s": ", ".join(map(str, (first, *others)))} if others else {name: first}


def _flattened(settings: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in settings.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}/")
        else:
            yield f"{prefix}{key}", value


def _is_number(value: Any) -> bool:
    """Tell whether a value is a finite number. TensorBoard's JSON has no infinity."""
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < math.inf


def _cell(value: Any) -> float | str:
    return float(value) if _is_number(value) else str(value)[:_LONGEST]


def _text(text: str) -> str:
    """Replace a path's bytes that are not UTF-8, which a protocol buffer refuses."""
    return text.encode(errors="replace").decode()
