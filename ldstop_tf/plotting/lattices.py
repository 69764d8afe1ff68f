"""A path of a lattice in space and time."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

SIZE = (9.0, 3.6)
_COLUMNS = 1000


def middle(states: np.ndarray, axes: int) -> np.ndarray:
    """The line or plane through the middle of each of a batch of lattices, along its last axes."""
    states = states.reshape(len(states), *([n for n in states.shape[1:] if n > 1] or [1]))
    while states.ndim > axes + 1:
        states = states[:, states.shape[1] // 2]
    return states


def draw(
    figure: Figure,
    lines: np.ndarray,
    waits: np.ndarray,
    last: np.ndarray,
    profile: np.ndarray,
    title: str,
) -> None:
    """`lines` holds each state's middle line, and `waits` how long it lasted."""
    plane, sites, ends = middle(last[None], 2)[0], lines.shape[1], np.cumsum(waits)
    widths = [4, 1, 2][: 1 + plane.ndim]
    history, means, *others = figure.subplots(1, len(widths), width_ratios=widths)
    shown = lines[np.searchsorted(ends, (np.arange(_COLUMNS) + 0.5) * ends[-1] / _COLUMNS)]
    low, high = min(lines.min(), last.min(), 0), max(lines.max(), last.max(), 1)
    style = {"cmap": "Greys", "vmin": low, "vmax": high, "origin": "lower", "interpolation": "none"}
    image = history.imshow(shown.T, aspect="auto", extent=(0, ends[-1], -0.5, sites - 0.5), **style)
    history.set(xlabel="time", ylabel="site", title=title)
    history.yaxis.set_major_locator(MaxNLocator(integer=True))
    means.sharey(history)
    means.plot(middle(profile[None], 1)[0], np.arange(sites), color="black")
    means.set(xlabel="mean", xlim=(low - 0.03 * (high - low), high + 0.03 * (high - low)))
    means.tick_params(labelleft=False)
    for snapshot in others:
        snapshot.imshow(plane, **style)
        snapshot.set(title="last state", xticks=[], yticks=[])
    figure.colorbar(image, ax=figure.axes, label="value", ticks=MaxNLocator(integer=True), pad=0.02)
