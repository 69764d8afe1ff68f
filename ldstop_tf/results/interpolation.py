"""λ(k) and I(a) between the points. Each point gives a slope too: λ' = a and I' = k."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from ldstop_tf._numerics.hermite import Node, convex_hermite
from ldstop_tf.core.point import DIVERGED, UNCONVERGED, Point
from ldstop_tf.errors import ConvergenceWarning, InputError, warn_at_caller

_ROUNDING = 1e-12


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
        message = f"This value rests on unconverged points (k = {listed}). See result.reasons."
        warn_at_caller(message, ConvergenceWarning)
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
