"""From V at the nodes to the weights of a `GridPotential`."""

import numpy as np
from scipy import interpolate, ndimage

from ldstop_tf.controls import grids
from ldstop_tf.sampling.grid.model import Model
from ldstop_tf.sampling.grid.perron import Driven

_RIM = 0.04  # of an axis, where killing bends V down


def _smooth_part(model: Model, driven: Driven) -> np.ndarray:
    """Where paths end, V less the barrier that the process adds."""
    mesh, alive = driven.chain.mesh, driven.chain.alive
    if not driven.chain.is_killed:
        return driven.potential
    barrier = model.log_room(mesh.at(mesh.indices())) * model.fields.has_barrier
    values = (driven.potential - barrier).reshape(mesh.shape)
    nearest = ndimage.distance_transform_edt(~alive.reshape(mesh.shape), None, False, True)
    return values[tuple(nearest)].ravel()


def spline_weights(
    model: Model, coarse: Driven, fine: Driven, most_knots: int, power: float = 2.0
) -> np.ndarray:
    """A cubic spline through V, extrapolated from two grids."""
    mesh, lines, rows = fine.chain.mesh, [], []
    for axis, count, fewer in zip(mesh.axes, mesh.shape, coarse.chain.mesh.shape, strict=True):
        rim = [0.5 / fewer + _RIM * axis.leaks(side) for side in (0, 1)]
        if not fine.chain.is_killed:  # up to a wall, whose condition on V then holds
            rim = np.where(axis.faced, 0.0, rim).tolist()
        ends = np.array([0.0, 1.0] if axis.periodic else [rim[0], 1 - rim[1]])
        low, high = axis.stretch(axis.at(ends))
        knots = np.linspace(low, high, min(count, most_knots) + 1)
        lines.append(axis.unstretch(knots))
        rows.append([len(knots) - 1, lines[-1][0], lines[-1][-1], axis.centre, axis.core])
    rough, values = (
        each.chain.mesh.resample(_smooth_part(model, each), lines, 3) for each in (coarse, fine)
    )
    values += (values - rough) / ((mesh.shape[0] / coarse.chain.mesh.shape[0]) ** power - 1)
    for i, line in enumerate(lines):
        along, inward = np.moveaxis(values, i, 0), max(len(line) // 8, 1)
        for way in (1, -1):  # the most concave bend near each side goes on beyond it
            z, (outer, middle, inner) = line[::way][::inward], along[::way][::inward][:3]
            bend = (inner - middle) / (z[2] - z[1]) - (middle - outer) / (z[1] - z[0])
            rows[i].append(max(np.max(-2 * bend / (z[2] - z[0])), 0.0))
    for i, (axis, line) in enumerate(zip(mesh.axes, lines, strict=True)):
        count = len(line) - 1
        if axis.periodic:
            values = ndimage.spline_filter1d(values.take(range(count), i), 3, i, mode="grid-wrap")
            values = values.take(range(-1, count + 2), i, mode="wrap")
        else:
            knots, along = np.arange(-3.0, count + 4), np.moveaxis(values, i, 0)
            start = interpolate.CubicSpline(knots[3:-3], along)
            bends = [[(2, start(end, 2))] for end in (0, count)]
            fitted = interpolate.make_interp_spline(knots[3:-3], along, 3, knots, bends)
            values = np.moveaxis(fitted.c, 0, i)
    return grids.pack(model.inverse, np.array(rows), values)
