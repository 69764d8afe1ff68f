"""The asymptotic variance λ''(0), from the better of two estimates."""

import math
from collections.abc import Sequence

import numpy as np

from ldstop_tf._numerics.statistics import Estimate
from ldstop_tf.core.point import OK, Point

_STENCIL_SIZES = (3, 4, 6)
_CLEARLY_SMALLER = 0.5
_AGREEMENT_IN_ERRORS = 4.0


def asymptotic_variance(origin: Point, points: Sequence[Point]) -> Estimate:
    """The curvature measured at k = 0, or the slope of a(k) where that is clearly more precise."""
    direct = Estimate(origin.curvature, origin.curvature_err)
    neighbours = sorted(
        (p for p in points if p.status == OK and p.k not in (0, origin.k) and math.isfinite(p.a)),
        key=lambda point: abs(point.k),
    )
    slopes = [_slope_of_a(origin, neighbours[:n]) for n in _STENCIL_SIZES if n <= len(neighbours)]
    slopes = [slope for slope in slopes if math.isfinite(slope.error)]
    if not slopes:
        return direct
    best = min(slopes, key=lambda slope: slope.error)
    if math.isnan(direct.value):
        return best
    # A limited control, or a transition between the points, can give a precise but wrong slope.
    agrees = abs(best.value - direct.value) <= _AGREEMENT_IN_ERRORS * direct.error
    return best if agrees and best.error < _CLEARLY_SMALLER * direct.error else direct


def _slope_of_a(origin: Point, neighbours: list[Point]) -> Estimate:
    nodes = [origin, *neighbours]
    k = np.array([point.k for point in nodes])
    a = np.array([point.a for point in nodes])
    weights = _derivative_weights(k)
    slope = float(weights @ a)
    noise = float(np.linalg.norm(weights * [point.a_err for point in nodes]))
    # Two orders down, because one order down changes nothing where λ is even.
    truncation = slope - float(_derivative_weights(k[:-2]) @ a[:-2])
    nearest = neighbours[0]
    is_bound = math.isnan(nearest.bound) and math.isfinite(nearest.gap)
    control_bias = 2 * nearest.gap / nearest.k**2 if is_bound else 0.0
    return Estimate(slope, math.hypot(noise, truncation, control_bias))


def _derivative_weights(k: np.ndarray) -> np.ndarray:
    """Weights that give the slope at 0 of the polynomial through values at `k`."""
    scale = np.abs(k).max()
    powers = np.vander(k / scale, increasing=True)
    return np.linalg.solve(powers.T, np.eye(len(k))[1]) / scale
