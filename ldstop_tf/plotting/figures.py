"""Making and saving Matplotlib figures."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from matplotlib.figure import Figure

from ldstop_tf._io.atomic import PathLike, atomic_write
from ldstop_tf._io.text import plot_text
from ldstop_tf.errors import InputError

_SAVED_DPI, _LONGEST_LABEL = 150, 40


class _ShownOnce(Figure):
    """A notebook shows a cell's value and then every open figure, which would make two copies."""

    def _repr_mimebundle_(self, **_: object) -> dict[str, object]:
        from matplotlib import pyplot

        if "inline" in pyplot.get_backend():
            pyplot.close(self)
        return {}


def detached_figure(size: tuple[float, float]) -> Figure:
    """A figure that pyplot does not know of: it opens no window and needs no closing."""
    return Figure(figsize=size, layout="constrained")


def axis_label(symbol: str, name: str) -> str:
    """A symbol, after the user's name for it if there is one."""
    return f"{plot_text(name)}, ${symbol}$" if name else f"${symbol}$"


def state_label(state: object) -> str:
    """Shortened, if it would crowd out the figure."""
    label = str(state)
    return plot_text(label if len(label) <= _LONGEST_LABEL else label[: _LONGEST_LABEL - 1] + "…")


def png_bytes(figure: Figure, dpi: int) -> bytes:
    """`figure` as the content of a PNG file."""
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=dpi)
    return file.getvalue()


@contextmanager
def drawing(size: tuple[float, float], path: PathLike | None) -> Iterator[Figure]:
    """A figure to draw on, which is then saved to `path`, or left for pyplot to show."""
    if path is not None:
        figure = detached_figure(size)
        file_format = _file_format(figure, path)
        yield figure
        with atomic_write(path) as file:
            figure.savefig(file, format=file_format, dpi=_SAVED_DPI)
        return

    from matplotlib import pyplot

    figure = pyplot.figure(figsize=size, layout="constrained", FigureClass=_ShownOnce)
    try:
        yield figure
    except BaseException:
        pyplot.close(figure)
        raise


def _file_format(figure: Figure, path: PathLike) -> str:
    extension = Path(path).suffix.lower().removeprefix(".") or "png"
    if extension not in figure.canvas.get_supported_filetypes():
        raise InputError(f"Cannot save a figure as '{path}'. End the name in .png, .pdf or .svg.")
    return extension
