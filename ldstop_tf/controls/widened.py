"""A trained potential with a second one added, which starts at zero."""

from collections.abc import Callable
from typing import Unpack

import numpy as np
import tensorflow as tf

from ldstop_tf.controls.base import InputShape, ModelOptions, Potential, serializable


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

    def start_from(self, weights: np.ndarray, states: np.ndarray, diffusivity: np.ndarray) -> None:
        """Take the base's weights. The extra part learns its units from where they lead."""
        self.base.set_flat(weights)
        self.extra.adapt(states, diffusivity)

    def call(self, x: tf.Tensor) -> tf.Tensor:
        return self.base.value(x) + self.extra.value(x)

    def step_scales(self) -> np.ndarray:
        scales = [(part.step_scales(), part.parameters) for part in (self.base, self.extra)]
        return np.concatenate([np.ones(size) if own is None else own for own, size in scales])

    def flip_differences(self, flips: np.ndarray) -> Callable[[tf.Tensor], tf.Tensor] | None:
        one, other = self.base.flip_differences(flips), self.extra.flip_differences(flips)
        return None if one is None or other is None else lambda x: one(x) + other(x)
