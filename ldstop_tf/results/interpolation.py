"""λ(k) and I(a) between the points. Each point gives a slope too: λ' = a and I' = k."""

import warnings
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from ldstop_tf.errors import ConvergenceWarning, InputError
from ldstop_tf.results.point import DIVERGED, UNCONVERGED, Point

Node = tuple[float, float, float]  # position, value, slope

_ROUNDING = 1e-12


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


def interpolate(
    points: Sequence[Point], where: ArrayLike, *, position: str, value: str, slope: str
) -> np.ndarray:
    """The field `value` at `where`, from `points` sorted by k. The keywords name `Point` fields."""

    def node(point: Point) -> Node:
        return getattr(point, position), getattr(point, value), getattr(point, slope)

    def usable(point: Point) -> bool:
        return point.status != DIVERGED and bool(np.isfinite(node(point)[:2]).all())

    known = [point for point in points if usable(point)]
    x = np.asarray(where, dtype=float)
    answer = np.full(x.shape, np.nan)
    slack = _ROUNDING * max((abs(node(point)[0]) for point in known), default=0.0)
    spans = [(point, point) for point in known]
    spans += [pair for pair in pairwise(points) if all(map(usable, pair))]
    doubtful: set[float] = set()
    for pair in spans:
        # Noise can put the values of a out of order where they saturate.
        left, right = sorted(map(node, pair))
        inside = np.isnan(answer) & (left[0] - slack <= x) & (x <= right[0] + slack)
        if inside.any():
            answer[inside] = convex_hermite(x[inside], left, right)
            doubtful.update(point.k for point in pair if point.status == UNCONVERGED)

    if np.isnan(answer).any():
        missed = float(x[np.isnan(answer)][0])
        raise InputError(_why_not(position, missed, [node(point)[0] for point in known]))
    if doubtful:
        listed = ", ".join(f"{k:g}" for k in sorted(doubtful))
        warnings.warn(
            f"This value rests on unconverged points (k = {listed}). See result.reasons.",
            ConvergenceWarning,
            stacklevel=3,
        )
    return answer[()]


def _why_not(name: str, missed: float, known: list[float]) -> str:
    if not known:
        return "There are no estimates to interpolate. Fit values of k that do not diverge."
    if min(known) < missed < max(known):
        return f"{name} = {missed:g} lies next to a diverged point. Fit values of k closer to it."
    return (
        f"{name} = {missed:g} is outside the range with estimates, {min(known):.10g} to "
        f"{max(known):.10g}, and nothing is extrapolated. Fit a wider range of k."
    )
