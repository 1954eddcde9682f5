"""The order of TensorBoard's charts: the cost and the task's metrics, and then the diagnostics.

The Custom Scalars tab takes a layout. The other tabs go by the alphabet, where `alignment` would
come first, so the main curves are copied to tags that begin with a capital.
"""

import re
from collections.abc import Collection, Sequence
from typing import Any

from tensorboard.compat.proto.summary_pb2 import DATA_CLASS_TENSOR, Summary
from tensorboard.plugins.custom_scalar import layout_pb2, metadata
from tensorboard.util.tensor_util import make_tensor_proto

COST = "train/cost"
_MAIN_METRICS = ("error", "accuracy")
_QUANTILES = ("_q10", "_q90")
_NOT_A_QUANTILE = "(?!.*_q[19]0$)"
_NOT_METRICS = ("val/success", "val/learning_speed", "stream/time", "stream/learning_speed")
# By category: each chart's title, and a pattern for its tags.
_DIAGNOSTICS = {
    "Diagnostics: does the update follow the gradient?": {
        "Cosine with -dC/dw": "alignment/all$",
        "Cosine, by group of parameters": "alignment/(?!all$)",
        "Inner product with -dC/dw, and its mean so far": "par/",
    },
    "Diagnostics: how large is the update?": {
        "Learning rate": "train/lr$",
        "Share of updates clipped": "train/clipped$",
        "Norm over the gradient's": "norm_ratio/all$",
        "Norm over the gradient's, by group of parameters": "norm_ratio/(?!all$)",
    },
    "Diagnostics: the stream": {
        "Learning speed": "stream/learning_speed$",
        "Time": "stream/time$",
    },
}


def overview_tags(tags: Collection[str]) -> dict[str, str]:
    """Map the main ones of some tags that are logged together to their copies in the Overview.

    They are the cost, and a split's error and accuracy or, if it has neither, its first metric.
    That makes at most five, as many as the HParams tab shows when it opens.
    """
    copies = {COST: "Overview/cost"} if COST in tags else {}
    for split in ("val", "test"):
        metrics = _metrics(tags, split)
        for tag in [t for t in metrics if t.partition("/")[2] in _MAIN_METRICS] or metrics[:1]:
            copies[tag] = "Overview/" + tag.replace("/", "_")
    return copies


def layout_summary(tags: Collection[str]) -> Any:
    """Lay out the Custom Scalars tab for a run that has logged these tags.

    TensorBoard merges the layouts of all runs, and drops a chart only if it equals another. So a
    chart must not depend on the run, though whether it is there may.
    """
    main = [COST, *_metrics(tags, "stream"), *_metrics(tags, "val")]
    main += ["val/success"] if "val/success" in tags else []
    # `dynlearn test` adds its scores later, under names that are not known yet.
    tests = [_lines("Test metrics", "test/")]
    categories = [
        ("Cost and metrics", [_lines(tag, f"{re.escape(tag)}$") for tag in main], False),
        ("Test", tests, False),
        ("Ensemble: median, 10% and 90%", [_band(t) for t in main if f"{t}_q10" in tags], True),
    ]
    for title, patterns in _DIAGNOSTICS.items():
        found = [(n, p) for n, p in patterns.items() if any(re.match(p, tag) for tag in tags)]
        categories.append((title, [_lines(*each) for each in found], True))
    layout = layout_pb2.Layout()
    for title, charts, closed in categories:
        if charts:
            layout.category.add(title=title, chart=charts, closed=closed)
    about = metadata.create_summary_metadata()
    about.data_class = DATA_CLASS_TENSOR
    tensor = make_tensor_proto(layout.SerializeToString())
    value = Summary.Value(tag=metadata.CONFIG_SUMMARY_TAG, metadata=about, tensor=tensor)
    return Summary(value=[value])


def _metrics(tags: Collection[str], split: str) -> Sequence[str]:
    own = (tag for tag in tags if tag.startswith(f"{split}/") and not tag.endswith(_QUANTILES))
    return [tag for tag in own if tag not in _NOT_METRICS]


def _lines(title: str, pattern: str) -> Any:
    content = layout_pb2.MultilineChartContent(tag=[f"^{_NOT_A_QUANTILE}{pattern}"])
    return layout_pb2.Chart(title=title, multiline=content)


def _band(tag: str) -> Any:
    series = layout_pb2.MarginChartContent.Series(value=tag, lower=f"{tag}_q10", upper=f"{tag}_q90")
    return layout_pb2.Chart(title=tag, margin=layout_pb2.MarginChartContent(series=[series]))
