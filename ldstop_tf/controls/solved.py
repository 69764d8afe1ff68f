"""The base of potentials that a solver fills in, whose size changes from one k to the next."""

import contextlib
from collections.abc import Iterator, MutableMapping
from dataclasses import dataclass

import numpy as np
import tensorflow as tf

from ldstop_tf.controls.base import Potential


@dataclass
class _Held:
    """Out of sight of Keras's attribute tracking."""

    flat: np.ndarray | tf.Tensor


class SolvedPotential(Potential):
    """Its weights are one float64 vector of any length, which a Keras variable cannot be.

    A subclass writes `evaluate`, and `blank` for the weights at which V = 0.
    """

    linear = True

    def build(self, input_shape: tuple[int | None, ...]) -> None:
        self._held = _Held(self.blank())

    def blank(self) -> np.ndarray:
        """Weights at which V is zero everywhere."""
        raise NotImplementedError

    def evaluate(self, flat: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """V at the float64 states `x`. The length of `flat` may be unknown while tracing."""
        raise NotImplementedError

    def call(self, x: tf.Tensor) -> tf.Tensor:
        return self.evaluate(tf.convert_to_tensor(self._held.flat), tf.cast(x, tf.float64))

    def get_flat(self) -> np.ndarray:
        return np.array(self._held.flat)

    def set_flat(self, flat: np.ndarray) -> None:
        self._held.flat = np.array(flat, np.float64)

    @contextlib.contextmanager
    def holding(self, flat: tf.Tensor) -> Iterator[None]:
        before, self._held.flat = self._held.flat, flat
        try:
            yield
        finally:
            self._held.flat = before

    def fingerprint(self) -> str:
        return type(self).__name__

    def get_weights(self) -> list[np.ndarray]:
        return [self.get_flat()]

    def set_weights(self, weights: list[np.ndarray]) -> None:
        self.set_flat(*weights)

    def save_own_variables(self, store: MutableMapping[str, np.ndarray]) -> None:
        store["flat"] = self.get_flat()

    def load_own_variables(self, store: MutableMapping[str, np.ndarray]) -> None:
        self.set_flat(store["flat"][...])
