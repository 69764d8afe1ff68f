"""The potential of a diffusion that was solved on a grid."""

from collections.abc import Sequence
from typing import Unpack

import numpy as np
import tensorflow as tf

from ldstop_tf.controls.base import ModelOptions, serializable
from ldstop_tf.controls.solved import SolvedPotential

# A cubic B-spline's four pieces, as coefficients of 1, t, t² and t³.
_PIECES = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6
_ROW = 7


def pack(to_axes: np.ndarray, rows: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """The weights of a `GridPotential`.

    Args:
        to_axes: The matrix that takes a state to the grid's coordinates z.
        rows: For each axis: the number of intervals; the lowest and highest z; a centre and a
            length, with knots even in asinh((z − centre) / length) unless the axis is periodic;
            and −V'' below and above the box.
        coefficients: Of the B-splines, three more than intervals along each axis.
    """
    return np.concatenate([to_axes.ravel(), rows.ravel(), coefficients.ravel()])


def join(parts: Sequence[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """The weights of a sum, from each part's map to its coordinates, and its weights."""
    own = []
    for to_part, weights in parts:
        size = len(to_part)
        own.append(np.append(weights[: size**2].reshape(size, size) @ to_part, weights[size**2 :]))
    return np.concatenate([len(own) + np.cumsum([0, *map(len, own[:-1])]), *own])


@serializable
class GridPotential(SolvedPotential):
    """A tensor cubic spline in a box. Outside, V keeps its slope, and its bend if concave.

    So far out the driven drift pulls inward at least as hard as if V went on as a quadratic.

    Args:
        parts: Where the variables separate, V is a sum of splines in so many coordinates each.
    """

    kinds = ("continuous",)
    footprint = 512

    def __init__(self, parts: Sequence[int] = (), **kwargs: Unpack[ModelOptions]) -> None:
        super().__init__(**kwargs)
        self.parts = tuple(parts)

    def blank(self) -> np.ndarray:
        whole = self.space.size
        return (
            join([(np.eye(n, whole), _flat(n)) for n in self.parts]) if self.parts else _flat(whole)
        )

    def evaluate(self, flat: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        if not self.parts:
            return self._spline(flat, x, self.space.periods or (0.0,) * self.space.size)
        starts = tf.unstack(tf.cast(flat[: len(self.parts)], tf.int32), len(self.parts))
        pairs = zip(starts, self.parts, strict=True)
        return tf.add_n([self._spline(flat[start:], x, (0.0,) * size) for start, size in pairs])

    def _spline(self, flat: tf.Tensor, x: tf.Tensor, periods: tuple[float, ...]) -> tf.Tensor:
        size, whole = len(periods), self.space.size
        header = size * (whole + _ROW)
        to_axes = tf.reshape(flat[: size * whole], [size, whole])
        rows = tf.reshape(flat[size * whole : header], [size, _ROW])
        z = tf.matmul(tf.reshape(x, [-1, whole]), to_axes, transpose_b=True)
        index, factors, value = tf.zeros_like(z[:, :1], tf.int32), [], tf.zeros_like(z[:, 0])
        for axis, period in enumerate(periods):
            count, low, high, centre, length, below, above = tf.unstack(rows[axis], _ROW)
            along = z[:, axis]
            if period:
                turns = along / period
                place = count * (turns - tf.stop_gradient(tf.floor(turns)))
                beyond = tf.zeros_like(place)
            else:
                inside = tf.where(along < low, low, tf.where(along > high, high, along))
                first, last, here = (tf.asinh((y - centre) / length) for y in (low, high, inside))
                density, outside = count / (last - first), along - inside
                place = density * (here - first)
                beyond = density * outside * tf.math.rsqrt(length**2 + (inside - centre) ** 2)
                value -= tf.where(outside < 0, below, above) * outside**2 / 2
            # The clip is on integers so that a state that is NaN still has a knot.
            intervals = tf.cast(count, tf.int32)
            knot = tf.clip_by_value(tf.cast(place, tf.int32), 0, intervals - 1)
            t, beyond = (place - tf.cast(knot, tf.float64))[:, None], beyond[:, None]
            a, b, c, d = _PIECES.T
            factors.append(a + t * (b + t * (c + t * d)) + beyond * (b + t * (2 * c + 3 * t * d)))
            index = (index * (intervals + 3) + knot[:, None])[:, :, None] + tf.range(4)
            index = tf.reshape(index, [-1, 4 ** (axis + 1)])
        spline = tf.gather(flat, header + index)
        for axis in reversed(range(size)):
            spline = tf.reduce_sum(tf.reshape(spline, [-1, 4**axis, 4]) * factors[axis][:, None], 2)
        return value + spline[:, 0]


@serializable
class SheetedPotential(GridPotential):
    """A `GridPotential` along the `axes` for each of the `modes`: states that give the rest."""

    def __init__(
        self, axes: Sequence[int], modes: Sequence[Sequence[float]], **kwargs: Unpack[ModelOptions]
    ) -> None:
        super().__init__(**kwargs)
        self.axes, self.modes = tuple(axes), np.array(modes)

    def blank(self) -> np.ndarray:
        return join(
            [(np.eye(self.space.size)[list(self.axes)], _flat(len(self.axes)))] * len(self.modes)
        )

    def evaluate(self, flat: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        periods = tuple(self.space.periods[axis] for axis in self.axes)
        starts = tf.unstack(tf.cast(flat[: len(self.modes)], tf.int32), len(self.modes))
        values = tf.stack([self._spline(flat[start:], x, periods) for start in starts], axis=1)
        fixed = np.isin(np.arange(self.space.size), self.axes, invert=True).astype(float)
        apart = tf.reduce_sum(tf.abs(tf.stop_gradient(x)[:, None] - self.modes) * fixed, axis=2)
        return tf.reduce_sum(
            values * tf.one_hot(tf.argmin(apart, 1), len(self.modes), dtype=x.dtype), 1
        )


def _flat(size: int) -> np.ndarray:
    rows = np.tile([1.0, 0.0, 1.0, 0.0, 1.0, 0.0, 0.0], (size, 1))
    return pack(np.eye(size), rows, np.zeros(4**size))
