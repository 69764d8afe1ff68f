"""Convex curves through values and slopes."""

import numpy as np

Node = tuple[float, float, float]  # position, value, slope


def convex_hermite(x: np.ndarray, left: Node, right: Node) -> np.ndarray:
    """The cubic through two nodes, changed where it would not be convex.

    The answer always lies between the chord and the two tangents, so a kink causes no overshoot.
    """
    (x0, y0, slope0), (x1, y1, slope1) = left, right
    width = x1 - x0
    if width == 0:
        return np.full(x.shape, y0)
    t = (x - x0) / width
    chord = (y1 - y0) / width
    if not slope0 < chord < slope1:  # straight, or bent by less than the noise
        return y0 + (y1 - y0) * t
    turn = (slope1 - slope0) * width
    share = (chord - slope0) / (slope1 - slope0)
    # The cubic is convex for a share of 1/3 to 2/3. Beyond, follow a tangent and bend at one end.
    if share < 1 / 3:
        bend = np.clip(1 - (1 - t) / (3 * share), 0, 1)
        return y0 + slope0 * (x - x0) + turn * share * bend**3
    if share > 2 / 3:
        rest = (slope1 - chord) / (slope1 - slope0)
        bend = np.clip(1 - t / (3 * rest), 0, 1)
        return y1 + slope1 * (x - x1) + turn * rest * bend**3
    return y0 + slope0 * (x - x0) + turn * t**2 * (3 * share - 1 + (1 - 2 * share) * t)
