"""Finding the poles and jumps of a function along segments, by closing in on where it is rough."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# From the numbers of some segments `[n]` and shares of their lengths `[n, m]` to `[n, m, values]`.
Along = Callable[[np.ndarray, np.ndarray], np.ndarray]

_POINTS, _ZOOMS = 49, 6  # each zoom keeps 6 of the 48 cells


class Singularities(NamedTuple):
    """For each segment."""

    pole: np.ndarray  # or a stretch where the function is not finite
    jump: np.ndarray
    place: np.ndarray  # a share of the length, just before it


@np.errstate(all="ignore")
def singularities(along: Along, count: int, eps: float) -> Singularities:
    """With each zoom, fourth differences fall where a function is continuous, stay the same at a
    jump, and rise all around a pole. So no scale need be known. `eps` is that of the values.
    """
    place, width, active = np.zeros(count), 1.0, np.arange(count)
    undefined, rises, jump = np.zeros(count, bool), np.zeros(count, int), np.zeros(count, bool)
    usual = peak = last = size = np.zeros(0)
    for zoom in range(_ZOOMS):
        shares = place[active, None] + width * np.linspace(0, 1, _POINTS)
        values, rows = along(active, shares), np.arange(len(active))
        bad = np.any(~np.isfinite(values), axis=2)
        rough = np.abs(np.diff(values, 4, axis=1))
        # Near a zero of the function, rounding is that of the terms which cancel there.
        size = size if zoom else np.median(np.abs(values), axis=1)
        rounding = eps * np.maximum(np.abs(values).max(axis=1), size)
        rough[rough <= 1e3 * rounding[:, None]] = 0.0
        middle, top = np.median(rough, axis=1), rough.max(axis=1)
        if zoom:
            rises[active] += ((middle > 2 * usual) & (usual > 0)).any(axis=1)
            jump[active] = ((top > 0.25 * peak) & (last > 0)).any(axis=1)
        # Against its own surroundings, so that a large smooth part hides nothing.
        floor = np.maximum(middle, rounding) + 1e-300
        cell = np.nan_to_num(rough / floor[:, None]).max(axis=2).argmax(axis=1)
        cell = np.clip(cell - 1, 0, _POINTS - 7)
        ended = undefined[active] = bad.any(axis=1)
        place[active] = shares[rows, np.where(ended, np.maximum(bad.argmax(axis=1) - 1, 0), cell)]
        going = ~ended & top.any(axis=1)
        peak = (np.maximum(top, last) if zoom else top)[going]
        active, usual, last, size = active[going], middle[going], top[going], size[going]
        width /= 8
        if not active.size:
            break
    pole = undefined | (rises >= 2)
    return Singularities(pole, jump & ~pole, place)
