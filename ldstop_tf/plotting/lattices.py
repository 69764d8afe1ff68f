"""A path of a chain of sites in space and time."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

SIZE = (9.0, 3.6)


def middle(states: np.ndarray, axes: int) -> np.ndarray:
    """The line or plane through the middle of each of a batch of lattices, along its last axes."""
    states = states.reshape(len(states), *([n for n in states.shape[1:] if n > 1] or [1]))
    while states.ndim > axes + 1:
        states = states[:, states.shape[1] // 2]
    return states


def shading(states: np.ndarray) -> dict[str, Any]:
    """The options of an image of sites, from white to black."""
    limits = {"vmin": min(states.min(), 0), "vmax": max(states.max(), 1)}
    return {"cmap": "Greys", "origin": "lower", "interpolation": "none", **limits}


def draw(
    figure: Figure, times: np.ndarray, lines: np.ndarray, profile: np.ndarray, title: str
) -> None:
    """`lines` are the states at equally spaced `times`."""
    history, means = figure.subplots(1, 2, width_ratios=[4, 1])
    style, sites = shading(lines), lines.shape[1]
    low, high = style["vmin"], style["vmax"]
    image = history.imshow(
        lines.T, aspect="auto", extent=(0, times[-1], -0.5, sites - 0.5), **style
    )
    history.set(xlabel="time", ylabel="site", title=title)
    history.yaxis.set_major_locator(MaxNLocator(integer=True))
    means.sharey(history)
    means.plot(profile, np.arange(sites), color="black")
    means.set(xlabel="mean", xlim=(low - 0.03 * (high - low), high + 0.03 * (high - low)))
    means.tick_params(labelleft=False)
    figure.colorbar(image, ax=figure.axes, label="value", ticks=MaxNLocator(integer=True), pad=0.02)
