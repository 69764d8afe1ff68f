"""λ(k) of a diffusion in one or two dimensions, by finite differences."""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ldstop_tf.errors import InputError, SizeError
from ldstop_tf.exact import bounds as boxes
from ldstop_tf.exact.kinds import is_diffusion, require_plain
from ldstop_tf.exact.mesh import Mesh, Tabulate, tilt
from ldstop_tf.exact.modes import fine_mode
from ldstop_tf.exact.sweep import Answer, sweep
from ldstop_tf.inputs.containers import dense_numbers
from ldstop_tf.processes.base import Process
from ldstop_tf.processes.diffusion import Diffusion
from ldstop_tf.processes.observable import Observable

# By dimension.
DEFAULT_POINTS = {1: 1000, 2: 80}
MOST_POINTS = {1: 100_000, 2: 300}
TOLERANCE = {1: 1e-5, 2: 1e-3}
FEWEST_POINTS = 16
NO_BOX = (
    "no box was found that holds the driven process, so λ may be infinite. To look closer, give "
    "`bounds` and more `points`."
)


def scgf_grid(
    process: Process,
    observable: Observable,
    k: ArrayLike,
    *,
    bounds: ArrayLike | None = None,
    points: int | None = None,
) -> float | np.ndarray:
    """λ(k) of any diffusion in one or two dimensions, in continuous time (`dt` plays no part).

    For smooth functions the relative error is typically under 1e-6 in 1-D and 1e-4 in 2-D. Each
    value is computed again on a coarser grid, with a `ConvergenceWarning` if the two differ.

    Args:
        process: a `Diffusion`; its noise may be multiplicative or degenerate.
        observable: an `Observable`.
        k: a number or a list.
        bounds: `(low, high)`, or one such pair a coordinate; those of periodic coordinates are
            ignored. Paths that leave are dropped. By default a box is fitted to the driven
            process at each k. If none holds it, λ is `inf` where `f` plainly outgrows the
            drift, and otherwise NaN or a lower bound, with a warning. The search can miss a
            distant well behind a barrier that is all but never crossed: give bounds then.
        points: cells along each coordinate: by default 1,000 in 1-D and 80 in 2-D, and at most
            100,000 and 300. Raise it for weak noise or a discontinuous `f`.
    """
    require_plain(process)
    if not is_diffusion(process) or len(process.periods) > 2:
        raise InputError(
            "`scgf_grid` needs a diffusion in one or two dimensions. `ld.exact.scgf` picks "
            "another solver where there is one."
        )
    tabulate = partial(process.tabulate, observable)
    # Looking for the edge of the functions' domain means stepping over it.
    with np.errstate(all="ignore"):
        mesh = _first_mesh(process, tabulate, bounds, _read_points(points, len(process.periods)))
        return sweep(partial(_search_and_solve if bounds is None else _solve, tabulate, mesh), k)


def _read_points(points: int | None, dimension: int) -> int:
    if points is None:
        return DEFAULT_POINTS[dimension]
    if not isinstance(points, int | np.integer) or points < FEWEST_POINTS:
        raise InputError(f"points={points!r} must be an integer, at least {FEWEST_POINTS}.")
    if points > MOST_POINTS[dimension]:
        raise SizeError(
            f"points={points} is past the limit of {MOST_POINTS[dimension]:,} in {dimension}-D. "
            "Use fewer, with tighter `bounds`."
        )
    return points


def _first_mesh(
    process: Diffusion, tabulate: Tabulate, bounds: ArrayLike | None, points: int
) -> Mesh:
    """The given box, or else one that holds the untilted process."""
    periods = np.asarray(process.periods, dtype=np.float64)
    periodic, cycles = periods > 0, np.outer(periods, [0, 1])
    if bounds is not None:
        given = _read_bounds(bounds, periods.size)
        return Mesh(np.where(periodic[:, None], cycles, given), periodic, points)
    start = np.where(periodic[:, None], cycles, np.outer(process.x0, [1, 1]))
    start = boxes.widen(tabulate, start, start + np.outer(~periodic, [-1, 1]))
    box = boxes.fit_box(tabulate, Mesh(start, periodic, points), k=0.0, attempts=60)
    if box is None:
        raise InputError(
            "The diffusion does not settle in any box, so it seems to have no stationary state. "
            "Give `period` if a coordinate is an angle, or `bounds` if it does settle."
        )
    if periodic.tolist() == [False]:
        box = boxes.with_other_wells(tabulate, box)
    return Mesh(box, periodic, points)


def _read_bounds(bounds: ArrayLike, dimension: int) -> np.ndarray:
    box = dense_numbers(bounds, "`bounds`")
    if box.shape not in ((2,), (dimension, 2)) or not np.all(
        (np.diff(box) > 0) & np.isfinite(np.diff(box))
    ):
        raise InputError(
            f"bounds={bounds!r} must be a finite (low, high), or {dimension} such pair(s), with "
            "low below high."
        )
    return np.broadcast_to(box, (dimension, 2))


def _search_and_solve(tabulate: Tabulate, mesh: Mesh, k: float) -> Answer:
    box = boxes.fit_box(tabulate, mesh, k, attempts=16)
    value, doubt = (np.nan, NO_BOX) if box is None else _solve(tabulate, replace(mesh, box=box), k)
    if doubt and boxes.pays_to_run_away(tabulate, mesh.box, k):
        return np.inf, ""
    return value, doubt


def _solve(tabulate: Tabulate, mesh: Mesh, k: float) -> Answer:
    generator = tilt(tabulate, mesh, k)
    mode, tolerance = fine_mode(generator), TOLERANCE[len(mesh.box)]
    if np.isnan(mode.value):
        return np.nan, "the grid is too coarse. Raise `points`, or give tighter `bounds`."
    held = boxes.occupied(mesh, mode.density, negligible=tolerance / 10)
    if np.any(boxes.is_crowded(mesh, held) & ~generator.walls):
        return mode.value, (
            "the driven process reaches the bounds, so this is only a lower bound. Widen "
            "`bounds` and raise `points`; if λ keeps growing, it is infinite."
        )
    coarser = fine_mode(tilt(tabulate, replace(mesh, points=3 * mesh.points // 4 + 1), k))
    size = abs(mode.value) + mode.density @ np.abs(generator.potential)
    if not abs(mode.value - coarser.value) <= tolerance * size + mode.rounding:
        return mode.value, (
            f"λ changes by more than {tolerance:g} of its size on a coarser grid. Raise `points`, "
            "or give tighter `bounds`."
        )
    return mode.value, ""
