"""States of a lattice or of particles side by side, still or moving."""

from collections.abc import Sequence
from typing import BinaryIO, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import EllipseCollection
from matplotlib.figure import Figure
from PIL import Image

from ldstop_tf.plotting import figures, lattices

SIZE = (8.0, 4.3)
_MILLISECONDS, _DPI = 80, 80


class Film(NamedTuple):
    """One path at equal times.

    Attributes:
        frames: `[frames, *lattice]`; or positions, `[frames, particles, dimensions]`.
        headings: In the shape of the positions; None for a lattice.
        sizes: A particle's diameter, and then the sides of the box, 0 where it is open.
    """

    title: str
    times: np.ndarray
    frames: np.ndarray
    headings: np.ndarray | None = None
    sizes: np.ndarray = np.zeros(0)


def draw(figure: Figure, films: Sequence[Film]) -> None:
    """The last frame of each; or whole paths, for particles on a line."""
    for panel, film in zip(_panels(figure, films), films, strict=True):
        if film.headings is not None and film.frames.shape[2] == 1:
            panel.plot(film.times, film.frames[:, :, 0], ".", markersize=1.5)
            panel.set(title=film.title, xlabel="time", ylabel="position")
        else:
            _show(panel, film, -1, films)


def write_gif(file: BinaryIO, films: Sequence[Film]) -> None:
    figure, images = figures.detached_figure(SIZE), []
    figure.set_dpi(_DPI)
    canvas, panels = FigureCanvasAgg(figure), _panels(figure, films)
    for frame, time in enumerate(films[0].times):
        for panel, film in zip(panels, films, strict=True):
            panel.clear()
            _show(panel, film, frame, films)
        figure.supxlabel(f"time {time:.3g}")
        canvas.draw()
        figure.set_layout_engine("none")  # or the panels would shake
        images.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    images[0].save(
        file, "GIF", save_all=True, append_images=images[1:], duration=_MILLISECONDS, loop=0
    )


def _panels(figure: Figure, films: Sequence[Film]) -> np.ndarray:
    return figure.subplots(1, len(films), sharey=True, squeeze=False)[0]


def _show(panel: Axes, film: Film, frame: int, films: Sequence[Film]) -> None:
    """All `films` share their scales."""
    everything = np.concatenate([each.frames for each in films])
    panel.set_title(film.title)
    if film.headings is None:
        plane = np.atleast_2d(lattices.middle(film.frames[frame][None], 2)[0])
        panel.imshow(plane, **lattices.shading(everything))
        panel.set(xticks=[], yticks=[])
        return

    def in_plane(vectors: np.ndarray) -> np.ndarray:
        return np.pad(vectors, [(0, 0)] * (vectors.ndim - 1) + [(0, 1)])[..., :2]

    diameter, box = film.sizes[0], in_plane(film.sizes[1:])
    images = np.unique(box * (np.indices((3, 3)).reshape(2, -1).T - 1), axis=0)
    places = np.concatenate(in_plane(film.frames[frame]) + images[:, None])
    style = {"facecolors": "lightsteelblue", "edgecolors": "grey", "alpha": 0.85}
    where = {"offsets": places, "offset_transform": panel.transData}
    panel.add_collection(EllipseCollection(diameter, diameter, 0, units="xy", **where, **style))
    if film.headings.any():
        arrows = np.tile(in_plane(film.headings[frame]), (len(images), 1))
        shape = {"scale": 1.3 / diameter, "width": 0.07 * diameter}
        panel.quiver(*places.T, *arrows.T, pivot="middle", units="xy", **shape)
    reached = in_plane(everything).reshape(-1, 2)
    low = np.where(box > 0, 0.0, np.nanmin(reached, axis=0) - diameter)
    high = np.where(box > 0, box, np.nanmax(reached, axis=0) + diameter)
    panel.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
