"""Insets of the relative error, placed where they hide no data."""

import math
from collections.abc import Sequence
from typing import TypedDict

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator

_WIDTH, _HEIGHT = 0.36, 0.3
_PLACES = (
    *((left, 0.62) for left in (0.36, 0.26, 0.46, 0.14, 0.6)),
    (0.6, 0.1),
    (0.14, 0.1),
)
_LEFT_MARGIN, _MARGIN = 0.12, 0.08  # room for tick labels and the title
_MACHINE_PRECISION = 1e-16


class Style(TypedDict, total=False):
    """How markers are drawn, under Matplotlib's names."""

    color: str
    marker: str
    ms: float
    mfc: str
    mec: str
    mew: float
    ls: str


_SMALL: Style = {"ms": 3, "mew": 0.8}


def relative_error(estimate: np.ndarray, exact: np.ndarray) -> np.ndarray:
    """|estimate / exact − 1|, no less than rounding, and NaN where the exact value is zero."""
    size = np.abs(exact)
    meaningful = size > 1e-10 * np.max(size, initial=0.0, where=np.isfinite(size))
    error = np.abs(estimate - exact) / np.where(meaningful, size, np.nan)
    return np.maximum(error, _MACHINE_PRECISION)


def error_inset(axes: Axes, series: Sequence[tuple[np.ndarray, np.ndarray, Style]]) -> None:
    """Add an inset with each (position, error, style), unless there is no error to show."""
    errors = np.concatenate([error for _, error, _ in series])
    errors = errors[np.isfinite(errors)]
    if not len(errors):
        return
    inset = axes.inset_axes((*_emptiest_place(axes), _WIDTH, _HEIGHT))
    for position, error, style in series:
        inset.plot(position, error, **(style | _SMALL))
    low = math.floor(math.log10(errors.min()))
    high = math.floor(math.log10(errors.max())) + 1
    step = math.ceil((high - low) / 3)
    inset.set(yscale="log", xlim=axes.get_xlim())
    inset.set_yticks(10.0 ** np.arange(high, low - 1, -step))
    inset.set_ylim(10.0 ** (low - 0.2 * step), 10.0 ** (high + 0.2 * step))
    inset.yaxis.set_minor_locator(NullLocator())
    inset.locator_params(axis="x", nbins=4)
    inset.ticklabel_format(axis="x", scilimits=(-3, 4), useMathText=True)
    inset.xaxis.get_offset_text().set_fontsize(8)
    inset.tick_params(labelsize=8, length=2, pad=2)
    inset.set_title("relative error", fontsize=8, pad=3)


def _emptiest_place(axes: Axes) -> tuple[float, float]:
    (x0, x1), (y0, y1) = axes.get_xlim(), axes.get_ylim()
    data = np.concatenate([np.asarray(line.get_xydata()) for line in axes.lines])
    x, y = (data[:, 0] - x0) / (x1 - x0), (data[:, 1] - y0) / (y1 - y0)

    def hidden(place: tuple[float, float]) -> int:
        left, bottom = place
        across = (left - _LEFT_MARGIN < x) & (x < left + _WIDTH + _MARGIN / 2)
        return int(np.sum(across & (bottom - _MARGIN < y) & (y < bottom + _HEIGHT + _MARGIN)))

    return min(_PLACES, key=hidden)
