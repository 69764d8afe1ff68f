"""Choosing among the points, problems and settings of several runs."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ldstop_tf.core.dynamics import STANDS_ALONE
from ldstop_tf.core.point import DIVERGED, OK, UNCONVERGED, Point
from ldstop_tf.errors import InputError

_STATUS_ORDER = (OK, UNCONVERGED, DIVERGED)
_ROUNDING = 1e-12
DETAILS = "fingerprints"  # in the settings: finer ones than `problem` has, which 0.1 lacked


def best_point(points: Iterable[Point]) -> Point:
    """The best by status, then refined before variational, then by error."""
    return min(points, key=_shortcomings)


def _shortcomings(point: Point) -> tuple[int, bool, float]:
    variational = math.isnan(point.bound)
    bias = point.gap if variational and math.isfinite(point.gap) else 0.0
    error = math.hypot(point.scgf_err, bias)
    return _STATUS_ORDER.index(point.status), variational, math.inf if math.isnan(error) else error


def distinct_points(points: Iterable[Point]) -> list[Point]:
    """The best point at each k, taking values of k that differ only by rounding as one."""
    ordered = sorted(points, key=lambda point: point.k)
    slack = _ROUNDING * max((abs(point.k) for point in ordered), default=0.0)
    groups: list[list[Point]] = []
    for point in ordered:
        if groups and point.k - groups[-1][0].k <= slack:
            groups[-1].append(point)
        else:
            groups.append([point])
    return [best_point(group) for group in groups]


def differences(
    problems: Sequence[Mapping[str, object]], details: Sequence[Mapping[str, str] | None]
) -> list[str]:
    """The entries in which two fingerprints differ. Files of version 0.1 have no details."""

    def differs(name: str) -> bool:
        first, second = (each.get(name, "") if all(details) and each else "" for each in details)
        if first != second or first.startswith(STANDS_ALONE):
            return first != second
        return len({_canonical(problem.get(name)) for problem in problems}) > 1

    return list(filter(differs, {**problems[0], **problems[1]}))


def check_same_problem(
    problems: Sequence[dict[str, object]], settings: Sequence[dict[str, Any]]
) -> None:
    """Refuse fingerprints that differ, naming the entries that do."""
    details = [each.get(DETAILS) for each in settings]
    for position, (other, own) in enumerate(zip(problems, details, strict=True), start=1):
        differing = sorted(differences([problems[0], other], [details[0], own]))
        if differing:
            raise InputError(
                f"Results 1 and {position} belong to different problems: they differ in "
                f"{', '.join(differing)}. Merge only runs of one process, observable and control; "
                "to see different ones together, use result.plot(compare=...)."
            )


def merged_settings(settings: Sequence[Mapping[str, Any]], k: list[float]) -> dict[str, Any]:
    """The first run's settings over the whole grid, with each run's own under "merged_from"."""
    runs = [run for entry in settings for run in entry.get("merged_from", [entry])]
    return {**settings[0], "k": k, "merged_from": runs}


def _canonical(value: object) -> str:
    # As JSON, so that a tuple equals the list it becomes in a file, and NaN equals NaN.
    return json.dumps(value, sort_keys=True, default=str)
