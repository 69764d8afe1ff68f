"""A potential for a single count, linear in its weights."""

import numpy as np
import tensorflow as tf

from ldstop_tf.controls import layers
from ldstop_tf.controls.base import InputShape, Potential, serializable
from ldstop_tf.errors import InputError

_EVEN_KNOTS, _FAR_KNOTS = 48, 64  # on each side of the typical count
_WIDENING = 12.0  # far knots over which the spacing grows e-fold
_MOST_KNOTS_A_DEVIATION = 24
# A cubic B-spline's four pieces, as coefficients of 1, t, t² and t³.
_PIECES = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6


@serializable
class SplinePotential(Potential):
    """For a state that is one integer, as in a queue or a birth-and-death process.

    It is a linear term plus a cubic spline, with a knot at each typical count and wider ones
    further out. Newton's method can weigh two basins against each other with it, which it seldom
    can with the network of `CountPotential`.
    """

    kinds = ("local",)
    linear = interpolates = True

    def build(self, input_shape: InputShape) -> None:
        if self.space.size != 1:
            raise InputError(
                f"SplinePotential is for one count, and the state has {self.space.size}. Use "
                "CountPotential."
            )
        self.coordinates = layers.Coordinates(self.space)
        self.trend = layers.weight(self, "trend", np.zeros(1))
        # Rises between knots, not heights: where no walker has been, V then has no cliff.
        self.rises = layers.weight(self, "rises", np.zeros(2 * (_EVEN_KNOTS + _FAR_KNOTS) + 2))
        self.footprint = 16

    def call(self, x: tf.Tensor) -> tf.Tensor:
        spacing = tf.math.ceil(self.coordinates.scale / _MOST_KNOTS_A_DEVIATION)
        z = (tf.reshape(x, [-1]) - tf.round(self.coordinates.centre)) / spacing
        near, side = tf.clip_by_value(z, -_EVEN_KNOTS, _EVEN_KNOTS), _EVEN_KNOTS + _FAR_KNOTS
        place = side + near + _WIDENING * tf.asinh((z - near) / _WIDENING)
        place = tf.clip_by_value(place, 0, 2 * side)
        knot = tf.clip_by_value(tf.cast(place, tf.int32), 0, 2 * side - 1)
        t = place - tf.cast(knot, place.dtype)
        heights = tf.pad(tf.cumsum(self.rises), [[1, 0]])
        value = self.trend * z
        for offset, (a, b, c, d) in enumerate(_PIECES.tolist()):
            value += tf.gather(heights, knot + offset) * (a + t * (b + t * (c + t * d)))
        return value

    def step_scales(self) -> np.ndarray:
        return np.ones(self.parameters)
