"""Potentials for diffusions and counts. Each starts at V = 0 and learns the process's units."""

from collections.abc import Sequence
from typing import Unpack

import numpy as np
import tensorflow as tf

from ldstop_tf._backend import calculus
from ldstop_tf.controls import layers
from ldstop_tf.controls.base import InputShape, ModelOptions, Potential, serializable
from ldstop_tf.errors import InputError
from ldstop_tf.inputs import options

# Newton's method moves a trend this much more freely than the network beside it, so that what
# the trend can explain is not learned by a network that extrapolates badly.
TREND_FREEDOM = 100.0


@serializable
class QuadraticPotential(Potential):
    """V = b·x + ½ x·Qx: exact for a linear diffusion with a linear or quadratic observable."""

    kinds = ("local", "continuous")
    linear = True

    def build(self, input_shape: InputShape) -> None:
        if layers.periods_of(self.space).any():
            raise InputError(
                "QuadraticPotential is not periodic, and the process is. Use FourierPotential "
                "or NeuralPotential."
            )
        size = self.space.size
        terms = size * (size + 1) // 2
        options.within_limit(
            "The number of quadratic terms", terms, "Use a NeuralPotential.", layers.MOST_TERMS
        )
        self.coordinates = layers.Coordinates(self.space)
        upper = np.zeros((size, size), np.int32)
        upper[np.triu_indices(size)] = np.arange(terms)
        self.entries = np.maximum(upper, upper.T)
        self.slope = layers.weight(self, "slope", np.zeros(size))
        self.triangle = layers.weight(self, "triangle", np.zeros(terms))
        self.footprint = 4 * size

    @staticmethod
    def weights_for(
        gradient: np.ndarray, centre: np.ndarray, scale: np.ndarray, diffusivity: np.ndarray
    ) -> np.ndarray:
        """For `set_flat`. With z = (x − centre) / scale, ∂V/∂z is `gradient` times (z, 1)."""
        triangle = gradient[np.triu_indices(len(centre))]
        return np.concatenate([gradient[:, -1], triangle, centre, scale, diffusivity / scale, [1]])

    def _matrix(self) -> tf.Tensor:
        return tf.gather(self.triangle, self.entries)

    def call(self, x: tf.Tensor) -> tf.Tensor:
        z = self.coordinates(x)
        return tf.reduce_sum(z * (self.slope + 0.5 * tf.matmul(z, self._matrix())), axis=1)

    def force(self, x: tf.Tensor) -> tf.Tensor:
        z = self.coordinates(x)
        return (self.slope + tf.matmul(z, self._matrix())) / self.coordinates.scale

    def curvature(self, x: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        scale = tf.convert_to_tensor(self.coordinates.scale)
        hessian = self._matrix() / (scale[:, None] * scale)
        return tf.reduce_sum(calculus.covariance(noise) * hessian, [-2, -1]) + 0 * x[:, 0]


@serializable
class FourierPotential(Potential):
    """A Fourier series with `modes` harmonics a coordinate, for a torus of low dimension."""

    kinds = ("continuous",)
    linear = True

    def __init__(self, modes: int, **kwargs: Unpack[ModelOptions]) -> None:
        super().__init__(**kwargs)
        self.modes = options.count("modes", modes)

    def build(self, input_shape: InputShape) -> None:
        self.coordinates = layers.Coordinates(self.space)
        self.vectors = layers.wavevectors(self.coordinates.periods, self.modes, "FourierPotential")
        # High harmonics get small amplitudes from weights of the same size.
        self.amplitudes = np.tile(1 / (self.vectors**2).sum(axis=1), 2)
        self.coefficients = layers.weight(self, "coefficients", np.zeros(len(self.amplitudes)))
        self.footprint = 4 * len(self.amplitudes)

    def call(self, x: tf.Tensor) -> tf.Tensor:
        waves = layers.waves(self.coordinates.standard(x), self.vectors)
        amplitudes = tf.constant(self.amplitudes, waves.dtype)
        return tf.reduce_sum(waves * (self.coefficients * amplitudes), axis=1)

    def step_scales(self) -> np.ndarray:
        return np.ones(self.parameters)


@serializable
class NeuralPotential(Potential):
    """A dense SiLU network, for a potential of unknown form.

    Args:
        hidden: The widths of the hidden layers.
        quadratic: Add a quadratic term in the unbounded coordinates. It holds far from the
            sampled states, where a network alone only grows linearly.
    """

    def __init__(
        self,
        hidden: Sequence[int] = (16, 16),
        quadratic: bool = False,
        **kwargs: Unpack[ModelOptions],
    ) -> None:
        super().__init__(**kwargs)
        self.hidden = layers.widths(hidden)
        self.quadratic = options.one_of("quadratic", quadratic, [False, True])

    def build(self, input_shape: InputShape) -> None:
        free = 0
        if self.space.kind == "listed":
            inputs = self.space.states
        else:
            self.coordinates = layers.Coordinates(self.space)
            inputs, free = self.coordinates.size, len(self.coordinates.free)
        self.factors = layers.monomial_factors(free if self.quadratic else 0, 2)[1:]
        if len(self.factors):
            self.trend = layers.weight(self, "trend", np.zeros((len(self.factors), 1)))
        sizes = (inputs, *self.hidden, 1)
        self.network = layers.Network(sizes, self.random(), self.space.precision, offset=False)
        self.footprint = 4 * sum(sizes) + len(self.factors)

    def call(self, x: tf.Tensor) -> tf.Tensor:
        if self.space.kind == "listed":
            size = self.space.states
            return self.network(tf.one_hot(x, size, dtype=self.compute_dtype) * size**0.5)[:, 0]
        z = self.coordinates(x)
        value = self.network(z)
        if len(self.factors):
            value += tf.matmul(layers.monomials(z, self.factors), self.trend)
        return value[:, 0]

    def step_scales(self) -> np.ndarray:
        return np.where(np.arange(self.parameters) < len(self.factors), TREND_FREEDOM, 1.0)


@serializable
class CountPotential(Potential):
    """For unbounded counts, as in reaction networks: a linear term plus a network.

    V grows at most linearly, so each rate changes by a bounded factor however large the counts.
    The linear term is exact for networks of first-order reactions.
    """

    kinds = ("local",)

    def __init__(self, hidden: Sequence[int] = (16, 16), **kwargs: Unpack[ModelOptions]) -> None:
        super().__init__(**kwargs)
        self.hidden = layers.widths(hidden)

    def build(self, input_shape: InputShape) -> None:
        size = self.space.size
        self.coordinates = layers.Coordinates(self.space)
        self.trend = layers.weight(self, "trend", np.zeros((size, 1)))
        sizes = (2 * size, *self.hidden, 1)
        self.network = layers.Network(sizes, self.random(), self.space.precision, offset=False)
        self.footprint = 2 * sum(sizes)

    def call(self, x: tf.Tensor) -> tf.Tensor:
        z = self.coordinates(x)
        # Resolves small counts, where V bends most.
        logarithm = tf.math.log1p(tf.abs(tf.reshape(x, [-1, self.space.size])))
        logarithm -= tf.math.log1p(tf.abs(tf.convert_to_tensor(self.coordinates.centre)))
        return (tf.matmul(z, self.trend) + self.network(tf.concat([z, logarithm], axis=1)))[:, 0]

    def step_scales(self) -> np.ndarray:
        return np.where(np.arange(self.parameters) < self.space.size, TREND_FREEDOM, 1.0)
