"""Reflecting walls: steps are mirrored in them, and V is made to meet their boundary condition."""

import functools
from typing import TYPE_CHECKING, Any

import numpy as np
import tensorflow as tf

from ldstop_tf._backend import calculus
from ldstop_tf.controls import Control
from ldstop_tf.errors import InputError

if TYPE_CHECKING:
    from ldstop_tf.processes.fields import Fields

_LENGTHS = 2.0 ** np.arange(-100, 100)


def read_bounds(given: Any, x0: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """`[2, d]`, infinite where there is no wall."""
    bounds = np.outer([-np.inf, np.inf], np.ones(len(x0)))
    if given is None:
        return bounds
    form = "Give `bounds=(low, high)`, each a number, one number a coordinate, or None."
    if not hasattr(given, "__len__") or len(given) != 2:
        raise InputError(f"`bounds` is {given!r}. {form}")
    for side, ends in enumerate(given):
        ends = [ends] * len(x0) if ends is None or np.ndim(ends) == 0 else list(ends)
        if len(ends) != len(x0):
            raise InputError(
                f"A side of `bounds` has {len(ends)} entries, and x0 {len(x0)}. {form}"
            )
        bounds[side] = [
            own if end is None else end for end, own in zip(ends, bounds[side], strict=True)
        ]
    if not np.all(bounds[0] < bounds[1]):
        raise InputError(f"Each lower bound must be below its upper one. {form}")
    if np.any((x0 < bounds[0]) | (x0 > bounds[1])):
        raise InputError(f"x0 = {x0} lies outside `bounds`. Start between the walls.")
    if np.any(np.isfinite(bounds) & (periods > 0)):
        raise InputError("A periodic coordinate cannot have walls. Give it None in `bounds`.")
    return bounds


class Reflection:
    """The condition is that ∂V + k g vanishes across each wall."""

    def __init__(self, fields: "Fields", bounds: np.ndarray) -> None:
        self.fields, self.bounds, self.is_wall = fields, bounds, np.isfinite(bounds)
        self._walls = np.where(self.is_wall, bounds, 0.0)
        self._between = self.is_wall.all(axis=0)

    def require_uncorrelated(self) -> None:
        x = self.fields.probes()[:8]
        covariance = np.nan_to_num(calculus.covariance(self.fields.spread(x)[0]))
        sizes = np.sqrt(np.einsum("nii->ni", covariance))
        is_mixed = np.abs(covariance) > 1e-6 * sizes[:, None] * sizes[:, :, None]
        if (is_mixed & ~np.eye(len(self._between), dtype=bool))[:, self.is_wall.any(axis=0)].any():
            raise InputError(
                "The noise of a coordinate with a wall is correlated with another's, so the "
                "direction of reflection is ambiguous. Shear the other coordinates until it is not."
            )

    def mirrored(self, x: tf.Tensor) -> tf.Tensor:
        """In the walls, as often as it takes."""
        low, high = self._walls
        length = np.where(self._between, high - low, 1.0)
        inside = (x >= self.bounds[0]) & (x <= self.bounds[1])
        once = tf.where(self.is_wall[0], low + tf.abs(x - low), high - tf.abs(high - x))
        folded = high - tf.abs((x - low) % (2 * length) - length)
        return tf.where(inside, x, tf.where(self._between, folded, once))

    @functools.cached_property
    def _layers(self) -> np.ndarray:
        """For each coordinate, how far from its walls the drift starts to beat the noise."""
        fields, layers = self.fields, np.ones(len(self._between))
        with tf.init_scope(), np.errstate(all="ignore"):
            for axis in np.flatnonzero(self.is_wall.any(axis=0)):
                side, most = int(not self.is_wall[0, axis]), np.ptp(self.bounds[:, axis]) / 3
                states = np.tile(fields.x0, (len(_LENGTHS), 1))
                states[:, axis] = self.bounds[side, axis] + (1 - 2 * side) * np.minimum(
                    _LENGTHS, most
                )
                x = tf.constant(states, fields.precision)
                variance = np.sum(fields.spread(x)[0].numpy()[:, axis] ** 2, axis=1)
                beats = np.abs(fields.drift(x).numpy()[:, axis]) * _LENGTHS > variance / 2
                found = _LENGTHS[beats.argmax()] if beats.any() and variance.any() else np.inf
                layers[axis] = min(found, most) if min(found, most) < np.inf else 1.0
        return layers

    def _nearness(self, x: tf.Tensor) -> tuple[tf.Tensor, ...]:
        """To the lower and the upper walls: 1 on them, and 0 far away or where there is none."""
        return tuple(
            tf.exp(way * (x - wall) * is_wall / self._layers) * is_wall.astype(float)
            for way, wall, is_wall in zip((-1, 1), self._walls, self.is_wall, strict=True)
        )

    def flattened(self, x: tf.Tensor) -> tf.Tensor:
        """Nearly x, with no slope on the walls. So any function of it has none."""
        below, above = self._nearness(x)
        across = np.exp(-np.ptp(self.bounds, axis=0) / self._layers)
        return x + (x - self._walls[0]) * across + (below - above) * self._layers

    def against_current(self, x: tf.Tensor) -> tf.Tensor:
        """A function whose slope across each wall is −g."""
        below, above = self._nearness(x)
        across = np.exp(-np.ptp(self.bounds, axis=0) / self._layers)
        from_low = (1 - below) * below * (1 - above) ** 2
        from_high = (1 - above) * above * (1 - below) ** 2
        ramps = (from_low - from_high) * self._layers / (1 - across) ** 2
        return -tf.reduce_sum(self.fields.g(x) * ramps, axis=1)

    @property
    def is_exact(self) -> bool:
        """Whether that holds. Along one wall, the ramp of another may vary with g."""
        return not (self.fields.g_varies and self.is_wall.any(axis=0).sum() > 1)


class Walled:
    """A potential that is made to meet the walls. It stands in for one, at one k."""

    def __init__(self, control: Control, reflection: Reflection, k: tf.Tensor) -> None:
        self._control, self._reflection, self._k = control, reflection, k
        self.strength = control.strength

    def offset(self, x: tf.Tensor) -> tf.Tensor:
        """The part of V that no weight or strength changes."""
        reflection = self._reflection
        return self._k * reflection.against_current(x) if reflection.fields.has_g else 0 * x[:, 0]

    def value(self, x: tf.Tensor) -> tf.Tensor:
        return self._control.value(self._reflection.flattened(x)) + self.offset(x)

    def force(self, x: tf.Tensor) -> tf.Tensor:
        return calculus.gradient(self.value, x)

    def curvature(self, x: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        return calculus.divergence(self.force, x, noise)
