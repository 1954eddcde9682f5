"""A figure that moves: in a window by a timer, and everywhere else as a GIF."""

import base64
import io
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

Move = Callable[[int], object]  # sets one panel to the frame of that number
_KEY = "_dynlearn_frames"
_DPI = 100  # at most; every frame is held in memory, and kept in the notebook


class Frames:
    """The moving panels of one figure. They start together and end together."""

    def __init__(self, figure: Figure) -> None:
        self.figure, self.panels = figure, list[tuple[Move, int]]()
        self.frames, self.frame, self.milliseconds = 0, 0, 80
        self.timer: Any = None

    @staticmethod
    def of(figure: Figure) -> "Frames | None":
        return vars(figure).get(_KEY)

    @staticmethod
    def add(figure: Figure, move: Move, frames: int, fps: float = 12.5) -> "Frames":
        """Add a panel to the figure's frames, which the figure keeps alive. It rests at its end."""
        moving: Frames = vars(figure).setdefault(_KEY, Frames(figure))
        moving.panels.append((move, frames))
        moving.frames, moving.milliseconds = max(moving.frames, frames), round(1000 / fps)
        moving.show(moving.frames - 1)
        return moving

    def show(self, frame: int) -> None:
        self.frame = frame
        for move, own in self.panels:
            move(frame * own // self.frames)

    def play(self) -> None:
        """Loop while the figure is in a window. Without one, the timer never fires."""
        canvas = self.figure.canvas
        if self.timer is None:
            self.timer = canvas.new_timer(callbacks=[(self._advance, (), {})])
            canvas.mpl_connect("close_event", lambda _: self.timer.stop())
        self.timer.interval = self.milliseconds
        self.timer.start()

    def gif(self) -> bytes:
        images, file = self._images(), io.BytesIO()
        # One palette, or the background would flicker. It is of several frames, as colours change.
        some = np.concatenate(images[:: max(1, len(images) // 4)])
        palette = Image.fromarray(some).quantize(255, Image.Quantize.FASTOCTREE)
        first, *rest = (
            Image.fromarray(image).quantize(palette=palette, dither=Image.Dither.NONE)
            for image in images
        )
        # The match to a palette is rough, and would tint the background.
        colours = np.reshape(first.getpalette() or [], (-1, 3))
        colours[np.asarray(first)[0, 0]] = images[0][0, 0]
        for image in (first, *rest):
            image.putpalette(colours.ravel().tolist())
        first.save(
            file, "GIF", save_all=True, append_images=rest, duration=self.milliseconds, loop=0
        )
        return file.getvalue()

    def html(self) -> str:
        data = base64.b64encode(self.gif()).decode()
        return f'<img alt="An animation of the run" src="data:image/gif;base64,{data}">'

    def _advance(self) -> None:
        self.show((self.frame + 1) % self.frames)
        self.figure.canvas.draw_idle()

    def _images(self) -> list[np.ndarray]:
        """Every frame's pixels. The figure is left as it was."""
        figure, now, images = self.figure, self.frame, []
        own, engine, dpi = figure.canvas, figure.get_layout_engine(), figure.dpi
        try:
            canvas = FigureCanvasAgg(figure)
            figure.dpi = min(dpi, _DPI)
            canvas.draw()
            figure.set_layout_engine("none")  # so that the panels stay where they are
            for frame in range(self.frames):
                self.show(frame)
                canvas.draw()
                images.append(np.array(canvas.buffer_rgba())[..., :3])
        finally:
            self.show(now)
            figure.dpi = dpi
            figure.set_layout_engine(engine)
            figure.set_canvas(own)
        return images
