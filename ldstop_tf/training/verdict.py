"""Deciding whether a finished point can be trusted, and telling the user where not."""

from collections.abc import Sequence

import numpy as np

from ldstop_tf.core.dynamics import Simulator
from ldstop_tf.core.faults import Fault
from ldstop_tf.core.point import DIVERGED, UNCONVERGED, Point
from ldstop_tf.core.policies import GAPS, TOLERANCES
from ldstop_tf.core.settings import Settings
from ldstop_tf.errors import ConvergenceWarning, DivergenceWarning, warn_at_caller

_VALUES_SHOWN = 8


def judge(
    point: Point, origin: Point, simulator: Simulator, settings: Settings, least_gap: float
) -> Point:
    """Give the status. `least_gap` is the bias, relative to the rate, allowed to any control."""
    scale, noise = point.scale_beyond(origin), TOLERANCES.rounding / simulator.traits.step_time
    allowed = max(simulator.control.control_traits.tolerated_gap, least_gap)
    bracketed = np.isfinite(point.scgf_lower)
    if bracketed or least_gap >= GAPS.path_gradients:
        scale = max(scale, abs(point.scgf))
    elif allowed > GAPS.listed:  # a limited control: near k = 0 the rate is a small part of λ
        scale = float(np.clip(abs(point.scgf) / 5, scale, 4 * scale))
    if bracketed and point.scgf_err != 0:  # sampled, and the gap is known
        scale, allowed = max(scale, abs(point.scgf + point.gap)), GAPS.listed
        noise += 4 * np.nan_to_num(point.scgf_err)
    is_plain = simulator.traits.is_plain(point.k)
    if not is_plain:
        point = simulator.dynamics.checks.doubted(simulator, point)
    if np.isfinite(allowed) and abs(point.gap) > allowed * scale + noise:
        point = point.doubted(Fault.POOR_CONTROL)
    if settings.has_tolerance and not is_plain:
        point = point.doubted(
            beyond_tolerance(point, settings.tolerance(point.scgf, 0.0), point.gap)
        )
    return point


def beyond_tolerance(point: Point, tolerance: float, bias: float) -> Fault | None:
    """The fault if the precision asked for was not reached."""
    tolerance += TOLERANCES.rounding * abs(point.scgf)
    if bias > 2 * tolerance:
        return Fault.BIAS_ABOVE_TOLERANCE
    return Fault.ERROR_ABOVE_TOLERANCE if point.scgf_err > 1.5 * tolerance else None


def diverged(k: float, inside: float, outside: float) -> Point:
    """A point past the edge of the domain, which lies between `inside` and `outside`."""
    return Point(
        k,
        DIVERGED,
        Fault.INFINITE.reason(*sorted((inside, outside))),
        method="growth without bound",
    )


def diverged_at_boundary(k: float) -> Point:
    """A point at which a function of the final state has no finite exponential moment."""
    return Point(k, DIVERGED, Fault.BOUNDARY_TERM.reason(), method="growth without bound")


def warn_of(points: Sequence[Point], names: Sequence[str] = ()) -> None:
    """One warning for all diverged points, and one for all unconverged ones."""
    remedy = " The points before the edge are kept; fit values of k on that side of it."
    for status, category, end in (
        (DIVERGED, DivergenceWarning, remedy),
        (UNCONVERGED, ConvergenceWarning, ""),
    ):
        by_reason: dict[str, list[str]] = {}
        for point, name in zip(points, names or [f"{p.k:g}" for p in points], strict=True):
            if point.status == status:
                by_reason.setdefault(point.reason, []).append(name)
        lines = [f"k = {_some(values)}: {status}. {reason}" for reason, values in by_reason.items()]
        if lines:
            warn_at_caller("\n".join(lines) + end, category)


def _some(values: list[str]) -> str:
    if len(values) <= _VALUES_SHOWN:
        return ", ".join(values)
    return f"{', '.join(values[:3])}, …, {values[-1]} ({len(values)} values)"
