"""A trained potential with a second one added, which starts at zero."""

from collections.abc import Callable, Sequence
from typing import Unpack

import numpy as np
import tensorflow as tf

from ldstop_tf._backend.calculus import Field
from ldstop_tf.controls import layers
from ldstop_tf.controls.base import InputShape, ModelOptions, Potential, serializable
from ldstop_tf.core.lattices import LocalForm
from ldstop_tf.core.space import Changes

_RIDGES, _STEPS = 3, 32


@serializable
class RidgePotential(Potential):
    """A free curve along each of a few directions, as a sum of smooth steps.

    Between two basins V is a sharp step, which a network from random weights does not find.
    """

    kinds = ("local", "continuous")

    def build(self, input_shape: InputShape) -> None:
        self.coordinates = layers.Coordinates(self.space)
        self.heights = layers.weight(self, "heights", np.zeros((_RIDGES, _STEPS)))
        self.directions = layers.weight(
            self, "directions", np.zeros((self.coordinates.size, _RIDGES))
        )
        self.offsets = layers.weight(self, "offsets", np.zeros(_RIDGES), trainable=False)
        self.footprint = 2 * _RIDGES * _STEPS

    def aim(self, states: np.ndarray, a: np.ndarray, basins: Sequence[np.ndarray]) -> None:
        """Towards the other basins; then up the local observable `a`; then along wide axes."""
        here, *others = (np.asarray(self.coordinates(x), float) for x in (states, *basins))
        centre, covariance = here.mean(axis=0), np.atleast_2d(np.cov(here.T))
        inverse = np.linalg.pinv(covariance, rtol=1e-10)
        ways = [inverse @ (there.mean(axis=0) - centre) for there in others]
        ways += [
            inverse @ (here - centre).T @ (a - a.mean()),
            *np.linalg.eigh(covariance)[1].T[::-1],
        ]
        chosen = np.resize([way for way in ways if way.any()], (_RIDGES, len(centre))).T
        along = np.vstack([here, *others]) @ chosen
        margin = (here @ chosen).std(axis=0) + 1e-100
        low, high = along.min(axis=0) - margin, along.max(axis=0) + margin
        self.directions.assign(chosen / (high - low))
        self.offsets.assign(low / (high - low))

    def call(self, x: tf.Tensor) -> tf.Tensor:
        along = tf.matmul(self.coordinates(x), self.directions) - self.offsets
        steps = tf.sigmoid(_STEPS * along[:, :, None] - np.arange(0.5, _STEPS))
        return tf.reduce_sum(steps * self.heights, axis=[1, 2])


@serializable
class WidenedPotential(Potential):
    """The sum of `base` and `extra`. The default fit turns to it where its control is too poor."""

    def __init__(self, base: Potential, extra: Potential, **kwargs: Unpack[ModelOptions]) -> None:
        super().__init__(**kwargs)
        self.base, self.extra = base, extra

    def build(self, input_shape: InputShape) -> None:
        for place, part in enumerate((self.base, self.extra)):
            example = tf.ones([1, *self.space.shape], self.space.dtype)
            part.attach(self.space, example, self._seed + place)
        self.footprint = self.base.footprint + self.extra.footprint
        self.linear = self.base.linear and self.extra.linear
        self.footprint_of_differences = sum(
            part.footprint_of_differences for part in (self.base, self.extra)
        )

    def start_from(
        self, weights: np.ndarray, states: np.ndarray, a: np.ndarray, basins: Sequence[np.ndarray]
    ) -> None:
        """Take the base's weights. The extra part learns its units from where they lead."""
        self.base.set_flat(weights)
        self.extra.adapt(states, np.ones(self.space.size))
        if isinstance(self.extra, RidgePotential):
            self.extra.aim(states, a, basins)

    def call(self, x: tf.Tensor) -> tf.Tensor:
        return self.base.value(x) + self.extra.value(x)

    @property
    def has_fast_curvature(self) -> bool:
        return self.base.has_fast_curvature and self.extra.has_fast_curvature

    def force(self, x: tf.Tensor) -> tf.Tensor:
        return (
            self.base.force(x) + self.extra.force(x)
            if self.has_fast_curvature
            else super().force(x)
        )

    def curvature(self, x: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        if not self.has_fast_curvature:
            return super().curvature(x, noise)
        return self.base.curvature(x, noise) + self.extra.curvature(x, noise)

    def step_scales(self) -> np.ndarray:
        scales = [(part.step_scales(), part.parameters) for part in (self.base, self.extra)]
        return np.concatenate([np.ones(size) if own is None else own for own, size in scales])

    def flip_differences(self, flips: np.ndarray) -> Callable[[tf.Tensor], tf.Tensor] | None:
        return _added(self.base.flip_differences(flips), self.extra.flip_differences(flips))

    def differences(self, changes: Changes) -> Callable[[tf.Tensor], tf.Tensor] | None:
        return _added(self.base.differences(changes), self.extra.differences(changes))

    def local_form(self) -> LocalForm | None:
        return LocalForm.total([self.base.local_form(), self.extra.local_form()])


def _added(one: Field | None, other: Field | None) -> Field | None:
    return None if one is None or other is None else lambda x: one(x) + other(x)
