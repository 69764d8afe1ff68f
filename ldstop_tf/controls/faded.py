"""A potential times a number, which lets it depend on time."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from ldstop_tf.controls import layers
from ldstop_tf.controls.base import InputShape, Potential
from ldstop_tf.core.lattices import LocalForm
from ldstop_tf.core.space import Changes


class Faded(Potential):
    """`base`, which must be built, at a `strength` that is one more weight."""

    def __init__(self, base: Potential) -> None:
        super().__init__()
        self.base = base

    def build(self, input_shape: InputShape) -> None:
        self.factor = layers.weight(self, "factor", np.ones(()), trainable=False)
        self.footprint = self.base.footprint
        self.footprint_of_differences = self.base.footprint_of_differences

    def flat(self, weights: np.ndarray, strength: float) -> np.ndarray:
        """Its own weights, from those of `base`."""
        return np.insert(weights, self.parameters, strength)

    @property
    def strength(self) -> tf.Tensor:
        return tf.cast(self.factor, self.space.precision)

    def call(self, x: tf.Tensor) -> tf.Tensor:
        return self.strength * self.base.value(x)

    def force(self, x: tf.Tensor) -> tf.Tensor:
        return self.strength * self.base.force(x)

    def curvature(self, x: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        return self.strength * self.base.curvature(x, noise)

    @property
    def has_fast_curvature(self) -> bool:
        return self.base.has_fast_curvature

    def differences(self, changes: Changes) -> Callable[[tf.Tensor], tf.Tensor] | None:
        whole = self.base.differences(changes)
        return None if whole is None else lambda x: self.strength * whole(x)

    def local_form(self) -> LocalForm | None:
        if (form := self.base.local_form()) is None:
            return None
        strength = float(self.strength)
        windows = tuple(each._replace(tables=strength * each.tables) for each in form.windows)
        return LocalForm(strength * form.couplings, strength * form.field, windows)


class Flat(Potential):
    """V = 0, for paths of the original process that need not pay for evaluating a network."""

    def build(self, input_shape: InputShape) -> None:
        self.spare = layers.weight(self, "spare", np.zeros(1))  # so that no array is empty
        self.footprint = 0

    def call(self, x: tf.Tensor) -> tf.Tensor:
        return tf.zeros(tf.shape(x)[:1], self.space.precision)

    def force(self, x: tf.Tensor) -> tf.Tensor:
        return tf.zeros_like(x)

    def curvature(self, x: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        return self.call(x)
