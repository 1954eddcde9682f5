"""A classifier's answers against the true classes: the confusion matrix."""

from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from dynlearn.errors import InputError, require_choice
from dynlearn.learning.simulate import Run
from dynlearn.plot.arguments import is_trained, refuse
from dynlearn.plot.figures import figure_of, panel
from dynlearn.plot.style import INK, plain
from dynlearn.trial import Trial

if TYPE_CHECKING:
    from dynlearn.training.trained import Trained

_MOST_LABELS = 20  # classes; with more, the counts would not fit
_MOST = 2000  # classes; with more, the labels are surely not classes


def confusion(
    labels: "Trained | Iterable[Any]",
    answers: Iterable[Any] | None = None,
    *,
    classes: Iterable[Any] | None = None,
    split: str = "test",
    ax: Axes | None = None,
) -> Figure:
    """Draw the confusion matrix: how often each true class (row) got each answer (column).

    The title gives the accuracy. For a `Trained` it is that of `trained.score(split)`.

    Args:
        labels: A `Trained` whose task has classes, as `Classification` has. Or the true class
            of each example, as numbers or texts in a list, an array or a tensor.
        answers: The class that was answered for each of those examples. Leave it out for a
            `Trained`, which gives its own.
        classes: All the classes, in the order of the rows. By default those of the task, or those
            that occur, sorted.
        split: For a `Trained`, whether to use the `"test"` or the `"val"` examples.
        ax: The matplotlib axes to draw into. By default a new figure is made.

    Returns:
        The figure.

    Raises:
        InputError: If the task has no classes, or there is not one answer for each label.

    Examples:
        >>> dl.plot.confusion(["cat", "dog", "dog"], ["cat", "dog", "cat"])
    """
    if is_trained(labels):
        if answers is not None:
            raise InputError("A Trained gives its own answers; choose its examples with split=.")
        require_choice("split", split, ("val", "test"))
        known = classes_of(labels)
        true, given = answers_of(labels, scored_runs(labels, split), split)
    else:
        true, given = _listed("labels", labels), _listed("answers", answers)
        if len(true) != len(given):
            raise InputError(f"There are {len(true)} labels and {len(given)} answers; match them.")
        if len({isinstance(each, str) for each in (*true, *given)}) > 1:
            raise InputError("The labels and answers mix texts with numbers; use one kind.")
        known = sorted({*true, *given})
    known = known if classes is None else _listed("classes", classes)
    if missing := {*true, *given} - {*known}:
        raise InputError(f"The class {min(missing)!r} is not in classes; list them all.")
    if len({*known}) < len(known):
        raise InputError("A class stands twice in classes; list each once.")
    if len(known) > _MOST:
        raise InputError(f"There are {len(known):,} classes; a picture can hold {_MOST:,}.")
    side = min(3.2 + 0.15 * len(known), 6.5)
    with panel(ax, side + 0.3, side) as axes:
        draw_confusion(axes, true, given, known)
    return figure_of(axes)


def scored_runs(trained: "Trained", split: str) -> Iterator[tuple[Trial, Run]]:
    """A split's trials, run as `score` runs them: on its solver, on a device, with its noise."""
    learner = trained.learner
    play = learner.runner(trained.member, learner.scorer if split == "test" else learner.solver)[1]
    return ((trial, play(trial)) for trial in trained.task.trials(split).values())


def classes_of(trained: "Trained") -> list[Any]:
    from dynlearn.tasks import AudioMNISTDataModule  # they need Lightning
    from dynlearn.tasks.examples import Examples

    if isinstance(task := trained.task, Examples) and task.classes:
        return task.classes
    if isinstance(task, AudioMNISTDataModule):
        return task.digits
    kind = "no task" if task is None else f"a task without classes, {type(task).__name__}"
    raise InputError(f"This Trained has {kind}; give the labels and the answers themselves.")


def answers_of(
    trained: "Trained", runs: Iterable[tuple[Any, Run]], split: str
) -> tuple[list[Any], list[Any]]:
    """The true class of each example in the runs of a split, and the answer to it."""
    task: Any = trained.task
    classes, true, given = classes_of(trained), list[int](), list[Any]()
    for trial, run in runs:
        (decided,) = task.decisions(run).values()
        given += decided
        true += trial.labels.tolist() if hasattr(trial, "labels") else []  # as utterances have
    return [classes[k] for k in true or task.split(split)[1].tolist()], given


def draw_confusion(
    axes: Axes, labels: Sequence[Any], answers: Sequence[Any], classes: Sequence[Any]
) -> None:
    count, place = len(classes), {name: k for k, name in enumerate(classes)}
    counts = np.zeros((count, count), int)
    np.add.at(counts, ([place[name] for name in labels], [place[name] for name in answers]), 1)
    # The root, or the few mistakes would be as pale as the zeros.
    axes.imshow(counts, "Blues", PowerNorm(0.5, 0), origin="upper", interpolation="nearest")
    for true, taken in np.argwhere(counts) if count <= _MOST_LABELS else ():
        n = counts[true, taken]
        colour = "white" if n > 0.35 * counts.max() else INK
        size = "medium" if count < 6 else "small"
        axes.text(taken, true, str(n), ha="center", va="center", color=colour, fontsize=size)
    ticks = range(0, count, -(-count // _MOST_LABELS))
    names = [plain(classes[k]) for k in ticks]
    long = len(names) * max(map(len, names)) > 32
    axes.set_xticks(ticks, names, rotation=90 * long)
    axes.set_yticks(ticks, names)
    axes.set(xlabel="answer", ylabel="true class")
    axes.grid(False)
    title = f"Accuracy {counts.trace() / len(labels):.3f} on {len(labels):,} examples"
    axes.set_title(title, loc="left", fontsize="medium")


def _listed(name: str, values: Any) -> list[Any]:
    if not isinstance(values, Iterable) or isinstance(values, str):
        refuse(name, values, "a class for each example" + ", or a Trained" * (name == "labels"))
    try:
        found = values.tolist() if hasattr(values, "tolist") else values
        found = [each.tolist() if hasattr(each, "tolist") else each for each in found]
    except TypeError:
        found = []
    if not found or not all(isinstance(each, str | int | float) for each in found):
        raise InputError(
            f"{name} must be a flat list of one or more numbers or texts; of a table of scores, "
            "take argmax(1)."
        )
    if odd := [each for each in found if isinstance(each, float) and not each.is_integer()]:
        raise InputError(f"{name} holds {odd[0]:g}; a class is a whole number or a text.")
    return [int(each) if isinstance(each, float) else each for each in found]
