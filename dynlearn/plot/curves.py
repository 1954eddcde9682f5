"""The course of training: the cost, a metric, the alignment, or a stream's error."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter

from dynlearn.errors import InputError, require_choice
from dynlearn.plot.arguments import is_trained, refuse
from dynlearn.plot.figures import figure_of, legend, panel
from dynlearn.plot.style import BLUE, COLOURS, GREY, RED, plain

if TYPE_CHECKING:
    from dynlearn.training.trained import Trained

Curve = tuple[Sequence[int], Sequence[float]]  # steps and values
COST, ALIGNMENT = "train/cost", "alignment/all"
STREAM_POINTS = 200  # pooling a stream's errors hides their ripple within a signal's period
_FEW = 15  # points, which are then marked lest the lines between them pass for data
_SPLITS = {"train": "training", "val": "validation"}


def learning(
    trained: "Trained | Mapping[Any, Trained]",
    metric: str | None = None,
    *,
    ax: Axes | None = None,
) -> Figure:
    """Draw the training cost, or another metric, against the number of updates.

    For a system that learned on a stream, it draws the error against time, with the error of the
    frozen twin (a copy that stopped learning) and a line at each event. The axis is logarithmic
    if the values are positive and span more than a factor of 100, and always for a stream.

    Args:
        trained: What `fit` or `load` returned. To compare several, give a dict of them by label.
        metric: Draw this in place of the cost: a validation metric, such as `"error"` or
            `"accuracy"`, or any tag of `Trained.curve`.
        ax: The matplotlib axes to draw into. By default a new figure is made.

    Returns:
        The figure.

    Raises:
        InputError: If the metric was not recorded. The message lists those that were.

    Examples:
        >>> dl.plot.learning({"forward": first, "trace": second})
    """
    several = _by_label(trained)
    streams = {each.learner.stream is not None for each in several.values()}
    if metric is None and len(streams) > 1:
        raise InputError(
            "Only some of these learned on a stream, whose error is drawn against time and not "
            "against updates; draw them apart."
        )
    with panel(ax, 6.4, 3.4) as axes:
        if metric is None and True in streams:
            draw_streams(axes, several)
        else:
            tags = {label: _tag(each, metric or COST) for label, each in several.items()}
            draw_curves(axes, {k: each.curve(tags[k]) for k, each in several.items()})
            split, _, name = (tag := next(iter(tags.values()))).partition("/")
            axes.set_ylabel(plain(f"{_SPLITS[split]} {name}" if split in _SPLITS else tag))
        legend(axes, beside=ax is None)
    return figure_of(axes)


def alignment(
    trained: "Trained | Mapping[Any, Trained]", *, groups: bool = False, ax: Axes | None = None
) -> Figure:
    """Draw how well each update pointed downhill, against the number of updates.

    The alignment is the cosine between the rule's update and steepest descent on the cost. At 1
    the rule follows the exact gradient, and below 0 a small step raises the cost.

    Args:
        trained: What `fit` or `load` returned. To compare several, give a dict of them by label.
        groups: Also draw each parameter alone, and each coupling's edges into the outputs apart
            from its hidden ones. It is for one `Trained`.
        ax: The matplotlib axes to draw into. By default a new figure is made.

    Returns:
        The figure.

    Raises:
        InputError: If alignment was not measured, as on a stream or with `align_every=0`.
    """
    several = _by_label(trained)
    if groups and len(several) > 1:
        raise InputError("groups is for one Trained; draw each in a panel of its own, with ax.")
    curves = {label: each.curve(ALIGNMENT) for label, each in several.items()}
    if not any(steps for steps, _ in curves.values()):
        raise InputError(
            "No alignment was measured; train with align_every above 0. A stream has none."
        )
    parts: dict[str, Curve] = {}
    if groups:
        (only,) = several.values()
        parts = alignment_groups({tag: only.curve(tag) for tag in only.learner.history.curves})
    with panel(ax, 6.4, 3.4) as axes:
        draw_alignment(axes, curves, parts)
        legend(axes, beside=ax is None)
    return figure_of(axes)


def draw_curves(axes: Axes, curves: Mapping[str, Curve], colours: Sequence[Any] = COLOURS) -> None:
    """Draw curves by label, on a logarithmic axis if they need one."""
    _draw_lines(axes, curves, colours)
    values = np.concatenate([np.asarray(values, float) for _, values in curves.values()])
    values = values[np.isfinite(values)]
    # Over less than two decades a logarithmic axis may have only one labelled tick.
    if len(values) and values.min() > 0 and values.max() > 100 * values.min():
        axes.set_yscale("log")
        axes.yaxis.set_minor_formatter(NullFormatter())


def draw_alignment(axes: Axes, curves: Mapping[str, Curve], groups: Mapping[str, Curve]) -> None:
    """Draw cosines by label, and those of the `groups` of parameters as thinner lines."""
    axes.axhline(0, color=GREY, linestyle="--", linewidth=0.9)
    _draw_lines(axes, {label or "all" * bool(groups): c for label, c in curves.items()}, COLOURS)
    for k, (name, curve) in enumerate(groups.items()):
        colour = COLOURS[1 + k % (len(COLOURS) - 1)]
        axes.plot(*curve, color=colour, linewidth=0.8, alpha=0.8, label=plain(name))
    axes.set(ylim=(-1.08, 1.08), yticks=[-1, 0, 1], ylabel="alignment")
    if not any(len(steps) for steps, _ in curves.values()):
        axes.text(0.5, 0.6, "not measured", ha="center", color=BLUE, transform=axes.transAxes)


def alignment_groups(curves: Mapping[str, Curve]) -> dict[str, Curve]:
    """Pick the alignment curves of the groups of parameters, unless one group is the whole."""
    tags = [tag for tag in curves if tag.startswith("alignment/") and tag != ALIGNMENT]
    return {tag.removeprefix("alignment/"): curves[tag] for tag in tags if len(tags) > 1}


def draw_streams(axes: Axes, several: Mapping[str, "Trained"]) -> None:
    """Draw each one's error against time. One alone also shows its frozen twin's."""
    for k, (label, each) in enumerate(several.items()):
        curve, colour = each.error_curve(STREAM_POINTS), COLOURS[k % len(COLOURS)]
        draw_errors(axes, curve, events_of(each.task), label, colour, twin=len(several) == 1)


def draw_errors(
    axes: Axes,
    curve: Any,
    events: Sequence[Any],
    label: str = "",
    colour: str = BLUE,
    twin: bool = True,
) -> None:
    """Draw a stream's `error_curve`, with the frozen twin's if it has one, and the events."""
    if twin and not np.isnan(curve.frozen_error).all():
        axes.plot(curve.times, curve.frozen_error, color=GREY, label="frozen twin")
    axes.plot(curve.times, curve.error, color=colour, label=plain(label or "learning"))
    for event in events:
        if len(curve.times) and event.time <= curve.times[-1]:
            kind = type(event).__name__
            axes.axvline(event.time, color=RED, linestyle=":", linewidth=1.1, label=kind)
    axes.set(xlabel="time", ylabel="error", yscale="log" if (curve.error > 0).any() else "linear")


def events_of(task: Any) -> Sequence[Any]:
    """The events of a task on a stream. A `Trained` that was loaded without its task has none."""
    return task.played.events if hasattr(task, "played") else ()


def _draw_lines(axes: Axes, curves: Mapping[str, Curve], colours: Sequence[Any]) -> None:
    for k, (label, (steps, values)) in enumerate(curves.items()):
        turn, colour = divmod(k, len(colours))
        axes.plot(
            steps,
            values,
            color=colours[colour],
            linestyle=("-", "--", ":")[turn % 3],
            linewidth=1.4,
            marker="." * (len(steps) < _FEW),
            clip_on=len(steps) != 1,
            zorder=3,
            label=plain(label) + " (not measured)" * bool(label and not len(steps)),
        )
    axes.set_xlabel("updates")
    axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))


def _by_label(trained: Any) -> dict[str, "Trained"]:
    several = trained if isinstance(trained, Mapping) else {"": trained}
    if not several:
        raise InputError("The dict is empty; give a Trained under each label.")
    for label, each in several.items():
        if not is_trained(each):
            name = f"The entry {label!r}" if each is not trained else "The first argument"
            refuse(name, each, "a Trained, or a dict of them by label")
    return {str(label): each for label, each in several.items()}


def _tag(trained: "Trained", metric: str) -> str:
    """The curve that a metric's name stands for."""
    if not (known := trained.learner.history.curves):
        raise InputError("This Trained has no curves; it has made no update that was logged.")
    tags = (metric, f"train/{metric}", f"val/{metric}", f"stream/{metric}")
    require_choice("metric", tag := next((tag for tag in tags if tag in known), metric), known)
    return tag
