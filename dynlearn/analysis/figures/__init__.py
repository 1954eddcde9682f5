"""Figures of a trained network. The class of its task chooses them, so any config has some."""

from dynlearn.analysis.figures import (
    allostery,
    audio,
    ecology,
    gates,
    general,
    synchronisation,
    tracking,
    waypoints,
)
from dynlearn.analysis.figures.drawing import Course, Drawing, Painter, render
from dynlearn.tasks import (
    Allostery,
    AudioMNISTDataModule,
    Fixation,
    Synchronisation,
    Task,
    Tracking,
    TruthTable,
    Waypoints,
)

__all__ = ["Course", "Drawing", "Painter", "painters", "render"]

# Each figure by the suffix of its file's name; the main one has none.
_FAMILIES: dict[type, dict[str, Painter]] = {
    Task: {"": general.draw},
    Tracking: {"": tracking.draw},
    Allostery: {"": allostery.draw},
    Synchronisation: {"": synchronisation.draw},
    Waypoints: {"": waypoints.draw},
    AudioMNISTDataModule: {"": audio.draw},
    TruthTable: {"": gates.draw},
    Fixation: {"": ecology.draw, ".census": ecology.draw_census},
}


def painters(task: Task) -> dict[str, Painter]:
    """The figures of the nearest class of `task` that has any."""
    return next(_FAMILIES[kind] for kind in type(task).__mro__ if kind in _FAMILIES)
