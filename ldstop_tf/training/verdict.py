"""Deciding whether a finished point can be trusted, and telling the user where not."""

from collections.abc import Sequence

import numpy as np

from ldstop_tf.core.point import DIVERGED, UNCONVERGED, Point
from ldstop_tf.errors import ConvergenceWarning, DivergenceWarning, warn_at_caller
from ldstop_tf.gradients import Method

CHOSEN_CONTROL_GAP = 0.05  # a user's control may be limited on purpose
_LISTED_GAP = 0.02
_ROUNDING = 1e-13
_VALUES_SHOWN = 8


def judge(
    point: Point, origin: Point, method: Method, least_gap: float, settles: bool = True
) -> Point:
    """Add the bracket, and give the status.

    `least_gap` is the bias, relative to the rate, that is allowed whatever the control.
    """
    simulator, settings = method.simulator, method.settings
    point = simulator.cross_checked(point)
    scale, exact = point.scale_beyond(origin), point.scgf_err == 0 and np.isfinite(point.scgf_lower)
    allowed = max(simulator.control.tolerated_gap, method.tolerated_gap, least_gap)
    if method.tolerated_gap or np.isfinite(point.scgf_lower):
        scale = max(scale, abs(point.scgf))
    elif allowed > _LISTED_GAP:  # a limited control: near k = 0 the rate is a small part of λ
        scale = float(np.clip(abs(point.scgf) / 5, scale, 4 * scale))
    bracket = None if exact else simulator.bracket(point.weights, point.k)
    if bracket is not None:  # here the gap is known, not estimated
        point = point.replace(
            scgf_lower=min(bracket.lower, point.scgf),
            scgf_upper=max(bracket.upper, point.scgf),
            gap=bracket.limit - point.scgf,
        )
        scale, allowed = max(scale, abs(bracket.limit)), _LISTED_GAP
    noise = (
        4 * np.nan_to_num(point.scgf_err) * (bracket is not None) + _ROUNDING / simulator.step_time
    )
    if settles:
        point = point.doubted(method.unsettled(point))
    if point.local_variance > (1e-6 * scale) ** 2 and point.k != 0:
        point = point.doubted(simulator.step_problem(point.weights, point.k, point.walkers))
    if np.isfinite(allowed) and abs(point.gap) > allowed * scale + noise:
        point = point.doubted(
            "The control is far from the driven process, so λ is only a lower bound (see "
            "`result.gap`). Call `trainer.refine(result)`, train longer, or use a richer control."
        )
    if settings.has_tolerance and point.k != 0:
        point = point.doubted(
            beyond_tolerance(point, settings.tolerance(point.scgf, 0.0), point.gap)
        )
    return point


def beyond_tolerance(point: Point, tolerance: float, bias: float) -> str:
    """Cause and remedy if the precision asked for was not reached, else `""`."""
    tolerance += _ROUNDING * abs(point.scgf)
    if bias > 2 * tolerance:
        return (
            "The control's bias is above the tolerance asked for. Call `trainer.refine(result)`, "
            "use a richer control, or raise `atol` and `rtol`."
        )
    if point.scgf_err > 1.5 * tolerance:
        return (
            "The standard error is above the tolerance asked for. Give more walkers, or raise "
            "`atol` and `rtol`."
        )
    return ""


def diverged(k: float, inside: float, outside: float) -> Point:
    """A point past the edge of the domain, which lies between `inside` and `outside`."""
    low, high = sorted((inside, outside))
    return Point(
        k, DIVERGED, f"λ(k) is infinite past an edge between k = {low:g} and k = {high:g}."
    )


def warn_of(points: Sequence[Point]) -> None:
    """One warning for all diverged points, and one for all unconverged ones."""
    remedy = " The points before the edge are kept; fit values of k on that side of it."
    for status, category, end in (
        (DIVERGED, DivergenceWarning, remedy),
        (UNCONVERGED, ConvergenceWarning, ""),
    ):
        by_reason: dict[str, list[str]] = {}
        for point in points:
            if point.status == status:
                by_reason.setdefault(point.reason, []).append(f"{point.k:g}")
        lines = [f"k = {_some(values)}: {status}. {reason}" for reason, values in by_reason.items()]
        if lines:
            warn_at_caller("\n".join(lines) + end, category)


def _some(values: list[str]) -> str:
    if len(values) <= _VALUES_SHOWN:
        return ", ".join(values)
    return f"{', '.join(values[:3])}, …, {values[-1]} ({len(values)} values)"
