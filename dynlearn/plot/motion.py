"""A run in motion."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dynlearn._files import PathLike, atomic_write
from dynlearn.errors import InputError, require_choice, require_count, require_positive
from dynlearn.learning.simulate import Run
from dynlearn.plot.arguments import is_trained, layout_of, refuse, run_and_trial
from dynlearn.plot.couplings import edges_of
from dynlearn.plot.figures import figure_of, legend_in_a_row, panel
from dynlearn.plot.frames import Frames
from dynlearn.plot.placement import marks_of
from dynlearn.plot.runs import is_graded
from dynlearn.plot.scenes import (
    draw_on_network,
    draw_profile,
    draw_springs,
    magnification,
    states_at,
)
from dynlearn.systems import SpringNetwork, System
from dynlearn.systems.state import Layout
from dynlearn.trial import Trial

if TYPE_CHECKING:
    from dynlearn.training.trained import Trained

_FRAMES, _FPS = 1000, 50  # at most: all frames are held in memory, and no faster GIF plays


def animation(
    run: "Run | Trained",
    trial: Trial | None = None,
    *,
    system: System | None = None,
    item: int = 0,
    variable: str | None = None,
    window: tuple[float, float] | None = None,
    frames: int = 60,
    fps: float = 12.5,
    magnify: float | None = None,
    path: PathLike | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Show a run in motion.

    A `SpringNetwork` is shown as masses and springs in the plane of x and y, with stiffer springs
    wider. Any other network has its nodes coloured by their state. Without a system, or for one
    without couplings, each node's state is a dot that moves up and down.

    The figure plays in a notebook, and in the window of `matplotlib.pyplot.show()`. Its `savefig`
    gives the last frame; for all of them, give `path`. Panels of one figure play together.

    Args:
        run: What `simulate` returned. Or a `Trained`, which then plays `trial`, or without one
            the first test trial of its task.
        trial: The trial that was run. Its inputs and outputs are marked.
        system: The system that was run, whose network is drawn. A `Trained` has its own.
        item: Which item of the batch to show.
        variable: The variable that colours the nodes; by default the first. Naming one shows a
            `SpringNetwork` in that way too.
        window: The span of time to show, as (start, end); by default the whole run.
        frames: How many pictures to make, up to 1,000. They are evenly spaced in time, or in its
            logarithm where `run` would draw a logarithmic axis. Fast motion needs more.
        fps: Pictures per second, up to 50.
        magnify: The factor on the displacements of masses. By default a small motion is enlarged
            until it can be seen, and the picture says by how much.
        path: Also write the animation to this GIF file.
        ax: The matplotlib axes to draw into. By default a new figure is made.

    Returns:
        The figure.

    Raises:
        InputError: If the run is an ensemble's, or is not of this trial or this system.

    Examples:
        >>> dl.plot.animation(trained, path="motion.gif")
        >>> dl.plot.animation(dl.simulate(system, trial, solver), trial, system=system)
    """
    _require_settings(frames, fps, magnify, path)
    if is_trained(run) and system is not None:
        raise InputError("A Trained has its own system; for another, give trained.run(trial, it).")
    system = run.system if is_trained(run) else system
    if not isinstance(system, System | None):
        refuse("system", system, "the System that was run")
    result, trial = run_and_trial(run, trial, item, "plot.animation(run, trial, system=system)")
    layout = layout_of(result) if system is None else Layout.of(system)
    if layout.width != result.states.shape[-1]:
        raise InputError(
            f"The run is not of this system: its states have {result.states.shape[-1]} "
            f"coordinates, and the system's {layout.width}; give the system that was simulated."
        )
    require_choice("variable", name := variable or layout.names[0], layout.names)
    frames = 2 if len(result.times) == 1 else frames  # a steady state stands still
    times, note = _times(result, window, frames), ""
    states = states_at(result, item, times).reshape(frames, layout.count, layout.nodes)
    values = states[:, layout.names.index(name)]
    edges = None if system is None else edges_of(system)
    springs = isinstance(system, SpringNetwork) and variable is None
    with panel(ax, *((5.2, 5.0) if edges and not springs else (6.0, 3.8))) as axes:
        if springs and isinstance(system, SpringNetwork):
            magnify = magnify or max(1.0, magnification(system, np.abs(states[:, :2]).max()))
            note = f"displacements \N{MULTIPLICATION SIGN} {magnify:g}" * (magnify != 1)
            scene = draw_springs(axes, system, result, trial, item, times, magnify)
            legend_in_a_row(axes, above=False)
        elif system is not None and edges is not None:
            scene = draw_on_network(
                axes, system, edges, marks_of(system, trial, item), values, name
            )
        else:
            scene = draw_profile(axes, result, values, name)
        axes.set_title(note, loc="right", fontsize="medium")
        clock, stamps = axes.set_title("", loc="left", fontsize="medium"), _stamps(times)

        def move(frame: int) -> None:
            scene(frame)
            clock.set_text(stamps[frame])

        moving = Frames.add(figure := figure_of(axes), move, frames, fps)
        if path is not None:
            with atomic_write(Path(path).expanduser()) as file:
                file.write(moving.gif())
    moving.play()
    return figure


def _require_settings(frames: int, fps: float, magnify: float | None, path: Any) -> None:
    require_count("frames", frames, least=2)
    require_positive("fps", fps)
    require_positive("magnify", 1.0 if magnify is None else magnify)
    if frames > _FRAMES:
        raise InputError(f"frames is {frames:,}; give at most {_FRAMES:,}, or a shorter window.")
    if not 0.1 <= fps <= _FPS:
        raise InputError(f"fps is {fps:g}; give 0.1 to {_FPS}.")
    if path is not None and Path(path).suffix.lower() != ".gif":
        raise InputError(f"path is {str(path)!r}; an animation is a GIF, so end it in .gif.")


def _times(run: Run, window: Any, frames: int) -> np.ndarray:
    first, last = float(run.times[0]), float(run.times[-1])
    if window is None:
        if is_graded(run):
            return np.geomspace(float(run.times[run.times > 0][0]), last, frames)
        return np.linspace(first, last, frames)
    if np.shape(window) != (2,) or not first <= window[0] < window[1] <= last * (1 + 1e-9):
        raise InputError(f"window is {window}; give (start, end), within {first:g} to {last:g}.")
    return np.linspace(window[0], window[1], frames)


def _stamps(times: np.ndarray) -> list[str]:
    """Each frame's time, with enough digits to tell it from the next."""
    steps = np.diff(times)
    if not steps.any():
        return ["at rest"] * len(times)
    if steps[-1] > 2 * steps[0]:
        return [f"t = {time:.3g}" for time in times]
    return [f"t = {time:.{max(0, 1 - int(np.floor(np.log10(steps[0]))))}f}" for time in times]
