"""Figures of a trained network. The class of its task chooses them, so any config has some."""

from collections.abc import Callable

from dynlearn import tasks
from dynlearn.paper.figures import (
    allostery,
    audio,
    classification,
    ecology,
    gait,
    gates,
    general,
    kinetics,
    rest,
    sheet,
    stream,
    synchronisation,
    tanks,
    tracking,
    waypoints,
)

Draw = Callable[..., str]  # draw(figure, stages, task) sets the height, and returns the caption

# Each figure by the suffix of its file's name; the main one has none.
_FAMILIES: dict[type, dict[str, Draw]] = {
    tasks.Task: {"": general.draw},
    tasks.Tracking: {"": tracking.draw},
    tasks.Allostery: {"": allostery.draw},
    tasks.Synchronisation: {"": synchronisation.draw},
    tasks.Waypoints: {"": waypoints.draw},
    tasks.AudioMNISTDataModule: {"": audio.draw},
    tasks.TruthTable: {"": gates.draw},
    tasks.Circle: {"": sheet.draw_paths, ".motion": sheet.draw},
    tasks.Classification: {"": classification.draw},
    tasks.Static: {"": rest.draw_table},
    tasks.ElasticAllostery: {"": rest.draw_network},
    tasks.Streaming: {"": stream.draw},
    tasks.Gait: {"": gait.draw},
    tasks.CascadedTanksDataModule: {"": tanks.draw},
    tasks.Kinetics: {"": kinetics.draw},
    tasks.Fixation: {"": ecology.draw, ".census": ecology.draw_census},
}


def figures_for(task: tasks.Task) -> dict[str, Draw]:
    """The figures of the nearest class of `task` that has any."""
    return next(_FAMILIES[kind] for kind in type(task).__mro__ if kind in _FAMILIES)
