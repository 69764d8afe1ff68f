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


def leeway(x: np.ndarray, left: Node, right: Node) -> np.ndarray:
    """`[2, len(x)]`: the curve twice; or the tangents and the chord, where no cubic is convex.

    Such a bend is too sharp for its nodes, and the truth may lie anywhere between those.
    """
    (x0, y0, slope0), (x1, y1, slope1) = left, right
    third = (slope1 - slope0) / 3
    if x1 == x0 or slope0 + third <= (y1 - y0) / (x1 - x0) <= slope1 - third:
        return np.array([convex_hermite(x, left, right)] * 2)
    tangents = np.maximum(y0 + slope0 * (x - x0), y1 + slope1 * (x - x1))
    return np.sort([tangents, np.interp(x, [x0, x1], [y0, y1])], axis=0)
