"""A process of a few coordinates, or on a list of states: typical beside driven."""

import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ldstop_tf._io.text import plot_text
from ldstop_tf.plotting.figures import state_label

MOST_COORDINATES = 3
_MOST_BARS, _BINS, _PATHS_SHOWN = 15, 50, 8
_COLOURS = ("0.45", "tab:blue")  # typical, and driven


class Bundle(NamedTuple):
    """Some paths of one process."""

    title: str
    times: np.ndarray  # `[paths, steps + 1]`
    states: np.ndarray  # `[paths, steps + 1, coordinates]`
    totals: np.ndarray  # the observable, accumulated up to each time


def size(coordinates: int) -> tuple[float, float]:
    """Of the figure; for listed states there are no coordinates."""
    return 10.0, 2.4 + 1.8 * max(min(coordinates, MOST_COORDINATES), 1)


def draw(figure: Figure, bundles: Sequence[Bundle], name: str) -> None:
    """A row for each coordinate: one path of each process, and their stationary laws."""
    count = bundles[0].states.shape[2]
    rows = min(count, MOST_COORDINATES)
    grid = figure.add_gridspec(2, height_ratios=[0.6 + 1.8 * rows, 1.8])
    upper, lower = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    widths = [3] * len(bundles) + [1]
    panels = upper.subplots(rows, len(widths), sharey="row", squeeze=False, width_ratios=widths)
    end = _common_end(bundles)
    for row, (*histories, law) in enumerate(panels):
        everything = np.concatenate([each.states[:, :, row].ravel() for each in bundles])
        everything = everything[np.isfinite(everything)]
        is_count, edges = _bins(everything)
        for panel, each, colour in zip(histories, bundles, _colours(bundles), strict=True):
            times, values = each.times[0], each.states[0, :, row]
            if is_count:
                panel.step(times, values, where="post", color=colour, lw=0.8)
            else:  # dots, since a line would cross the panel at each jump or turn of a ring
                panel.plot(times, values, ".", color=colour, ms=min(4, 60 / len(times) ** 0.5))
            panel.set(xlim=(0, end), title="" if row else each.title)
            panel.set_xlabel("time" if row == rows - 1 else "")
            # The states of a jump process count by their waits.
            waits = np.nan_to_num(np.diff(each.times), posinf=0.0)
            heights = np.histogram(each.states[:, :-1, row], edges, weights=waits)[0]
            shape = {"orientation": "horizontal", "fill": True, "alpha": 0.5}
            law.stairs(heights / (heights.sum() or 1), edges, color=colour, **shape)
        histories[0].set_ylabel(f"$x_{row + 1}$" if count > 1 else "$x$")
        law.set(xticks=[], title="" if row else "Stationary law")
        if is_count:
            law.yaxis.set_major_locator(MaxNLocator("auto", integer=True))
    if count == 1:
        return _accumulated(lower.subplots(), bundles, name)
    plane, totals = lower.subplots(1, 2, width_ratios=[1, 3])
    for each, colour in zip(bundles, _colours(bundles), strict=True):
        plane.plot(*each.states[0, :, :2].T, ".", color=colour, ms=1, alpha=0.5)
    plane.set(xlabel="$x_1$", ylabel="$x_2$")
    _accumulated(totals, bundles, name)


def draw_listed(
    figure: Figure,
    bundles: Sequence[Bundle],
    labels: Sequence[object],
    laws: Sequence[np.ndarray],
    name: str,
) -> None:
    """Bars for the states that are most probable under either process."""
    bars, totals = figure.subplots(1, 2)
    ranks = np.min([np.argsort(np.argsort(-law, kind="stable")) for law in laws], axis=0)
    shown = np.sort(np.argsort(ranks, kind="stable")[:_MOST_BARS])
    if len(labels) > _MOST_BARS:
        shown = shown[np.argsort(-laws[-1][shown], kind="stable")]
        bars.set_title(f"The most probable of {len(labels):,} states")
    places, height = np.arange(len(shown)), 0.8 / len(laws)
    for index, (law, colour) in enumerate(zip(laws, _colours(bundles), strict=True)):
        bars.barh(places - 0.4 + index * height, law[shown], height, align="edge", color=colour)
    bars.set_yticks(places, [state_label(labels[index]) for index in shown])
    bars.set(xlabel="stationary probability", ylim=(len(shown) - 0.4, -0.6))
    _accumulated(totals, bundles, name)


def _colours(bundles: Sequence[Bundle]) -> Sequence[str]:
    return _COLOURS[-len(bundles) :]


def _common_end(bundles: Sequence[Bundle]) -> float:
    """The time that the first path of every process reaches."""
    return min(each.times[0][np.isfinite(each.times[0])][-1] for each in bundles) or 1.0


def _bins(values: np.ndarray) -> tuple[bool, np.ndarray]:
    """Whether they are whole numbers, and the edges for their histogram."""
    if np.any(values != np.rint(values)):
        return False, np.histogram_bin_edges(values, _BINS)
    width = np.ceil((np.ptp(values) + 1) / _BINS)
    return True, np.arange(values.min() - 0.5, values.max() + width, width)


def _accumulated(axes: Axes, bundles: Sequence[Bundle], name: str) -> None:
    """The slope of each line is the time average."""
    end = _common_end(bundles)
    for each, colour in zip(bundles, _colours(bundles), strict=True):
        times = np.where(each.times <= end, each.times, np.nan)[:_PATHS_SHOWN]
        totals = np.where(np.isnan(times), np.nan, each.totals[:_PATHS_SHOWN])
        axes.plot(times.T, totals.T, color=colour, lw=0.8, alpha=0.7)[0].set_label(each.title)
    label = textwrap.fill(plot_text(name or "observable"), 18)
    axes.set(xlabel="time", ylabel=f"accumulated\n{label}", xlim=(0, end))
    axes.legend(frameon=False)
