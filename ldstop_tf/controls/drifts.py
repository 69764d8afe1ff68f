"""The paper's drifts for diffusions. Each starts at ΔF = 0 and learns the process's units."""

from collections.abc import Sequence
from typing import Unpack

import numpy as np
import tensorflow as tf

from ldstop_tf.controls import layers
from ldstop_tf.controls.base import Drift, InputShape, ModelOptions, serializable
from ldstop_tf.inputs import options


@serializable
class PolynomialDrift(Drift):
    """ΔF is a polynomial; in the cosine and sine of periodic coordinates.

    A degree above that of the process's own drift can make the controlled process explode.
    """

    def __init__(self, degree: int, **kwargs: Unpack[ModelOptions]) -> None:
        super().__init__(**kwargs)
        self.degree = options.count("degree", degree, least=0)

    def build(self, input_shape: InputShape) -> None:
        self.coordinates = layers.Coordinates(self.space)
        self.factors = layers.monomial_factors(self.coordinates.size, self.degree)
        start = np.zeros((len(self.factors), self.space.size))
        self.coefficients = layers.weight(self, "coefficients", start)

    def call(self, x: tf.Tensor) -> tf.Tensor:
        terms = layers.monomials(self.coordinates(x), self.factors)
        return tf.matmul(terms, self.coefficients) * self.coordinates.drift_unit


@serializable
class LinearDrift(PolynomialDrift):
    """ΔF = Ax + b: exact for a linear diffusion with a linear or quadratic observable."""

    def __init__(self, **kwargs: Unpack[ModelOptions]) -> None:
        super().__init__(1, **kwargs)


@serializable
class RationalDrift(PolynomialDrift):
    """A polynomial of `degree` over a positive one of twice `denominator`.

    It suits drifts that level off or decay far from the typical states.
    """

    def __init__(
        self, degree: int = 3, denominator: int = 1, **kwargs: Unpack[ModelOptions]
    ) -> None:
        super().__init__(degree, **kwargs)
        self.denominator = options.count("denominator", denominator)

    def build(self, input_shape: InputShape) -> None:
        super().build(input_shape)
        self.squares = layers.monomial_factors(self.coordinates.size, self.denominator)[1:]
        start = np.full((len(self.squares), self.space.size), -2.0)
        self.log_weights = layers.weight(self, "log_weights", start)

    def call(self, x: tf.Tensor) -> tf.Tensor:
        squares = layers.monomials(self.coordinates(x), self.squares) ** 2
        return super().call(x) / (1 + tf.matmul(squares, tf.exp(self.log_weights)))


@serializable
class FourierDrift(Drift):
    """ΔF is a constant plus a Fourier series with `modes` harmonics a coordinate, on a torus."""

    def __init__(self, modes: int, **kwargs: Unpack[ModelOptions]) -> None:
        super().__init__(**kwargs)
        self.modes = options.count("modes", modes)

    def build(self, input_shape: InputShape) -> None:
        self.coordinates = layers.Coordinates(self.space)
        self.vectors = layers.wavevectors(self.coordinates.periods, self.modes, "FourierDrift")
        start = np.zeros((2 * len(self.vectors), self.space.size))
        self.coefficients = layers.weight(self, "coefficients", start)
        self.constant = layers.weight(self, "constant", np.zeros(self.space.size))

    def call(self, x: tf.Tensor) -> tf.Tensor:
        waves = layers.waves(self.coordinates.standard(x), self.vectors)
        return (tf.matmul(waves, self.coefficients) + self.constant) * self.coordinates.drift_unit


@serializable
class NeuralDrift(Drift):
    """ΔF is a dense SiLU network, as in the paper: the choice when its form is unknown."""

    def __init__(self, hidden: Sequence[int] = (16, 16), **kwargs: Unpack[ModelOptions]) -> None:
        super().__init__(**kwargs)
        self.hidden = layers.widths(hidden)

    def build(self, input_shape: InputShape) -> None:
        self.coordinates = layers.Coordinates(self.space)
        sizes = (self.coordinates.size, *self.hidden, self.space.size)
        self.network = layers.Network(sizes, self.random(), self.space.precision, offset=True)

    def call(self, x: tf.Tensor) -> tf.Tensor:
        return self.network(self.coordinates(x)) * self.coordinates.drift_unit
