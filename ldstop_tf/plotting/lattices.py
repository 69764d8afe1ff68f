"""A path of a chain of sites in space and time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator


def size(rows: int) -> tuple[float, float]:
    """Of the figure."""
    return 9.0, 1.2 + 2.2 * rows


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
    figure: Figure,
    times: np.ndarray,
    lines: Mapping[str, np.ndarray],
    profiles: Sequence[np.ndarray],
) -> None:
    """A row for each title of `lines`, which are the states at equally spaced `times`."""
    shared = {"sharex": "col", "sharey": True, "squeeze": False}
    panels = figure.subplots(len(lines), 2, width_ratios=[4, 1], **shared)  # type: ignore[call-overload]
    style, sites = shading(np.concatenate(list(lines.values()))), len(profiles[0])
    low, high = style["vmin"], style["vmax"]
    extent, margin = (0, times[-1], -0.5, sites - 0.5), 0.03 * (high - low)
    for (history, means), title, profile in zip(panels, lines, profiles, strict=True):
        image = history.imshow(lines[title].T, aspect="auto", extent=extent, **style)
        history.set(ylabel="site", title=title)
        means.plot(profile, np.arange(sites), color="black")
    history.set_xlabel("time")
    history.yaxis.set_major_locator(MaxNLocator(integer=True))
    means.set(xlabel="mean", xlim=(low - margin, high + margin))
    figure.colorbar(image, ax=figure.axes, label="value", ticks=MaxNLocator(integer=True), pad=0.02)
