"""The layers from which the built-in controls are made."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from ldstop_tf.core.space import Space
from ldstop_tf.errors import InputError
from ldstop_tf.inputs import options

MOST_TERMS = 200_000


def weight(
    layer: keras.Layer, name: str, start: np.ndarray, trainable: bool = True
) -> keras.Variable:
    """Add a weight with the given first value."""
    return layer.add_weight(
        name=name,
        shape=start.shape,
        initializer=lambda shape, dtype: tf.constant(start, dtype),
        trainable=trainable,
    )


def revived(config: object) -> dict[str, Any]:
    """The fields of a frozen record, from a `.keras` file."""
    fields = keras.saving.deserialize_keras_object(config).items()
    return {name: tuple(v) if isinstance(v, list | tuple) else v for name, v in fields}


def widths(hidden: int | Sequence[int]) -> tuple[int, ...]:
    """The checked widths of hidden layers."""
    layers = hidden if isinstance(hidden, Sequence) else [hidden]
    return tuple(options.count("Each width in `hidden`", width) for width in layers)


def periods_of(space: Space) -> np.ndarray:
    """One period an entry of the state, 0 where there is none."""
    return np.array(space.periods or [0.0] * space.size)


class Coordinates(keras.Layer):
    """Inputs of order one, whatever the process's units.

    The unbounded coordinates come first, centred and scaled; then the cosine and sine of each
    periodic one.
    """

    def __init__(self, space: Space) -> None:
        super().__init__(dtype=space.precision)
        self.periods = periods_of(space)
        self.free, self.angles = np.flatnonzero(self.periods == 0), np.flatnonzero(self.periods)
        self.size = len(self.free) + 2 * len(self.angles)
        self.least_scale = 1.0 if space.kind == "local" else 0.0
        scale = np.where(self.periods > 0, self.periods / (2 * np.pi), 1.0)
        self.centre = weight(self, "centre", np.zeros(space.size), trainable=False)
        self.scale = weight(self, "scale", scale, trainable=False)
        self.drift_unit = weight(self, "drift_unit", np.ones(space.size), trainable=False)
        self.adapted = weight(self, "adapted", np.zeros(1), trainable=False)
        self.built = True

    def adapt_to_process(self, states: np.ndarray, diffusivity: np.ndarray) -> None:
        if self.adapted.numpy().any():
            return
        states = states.reshape(len(states), -1)
        centre, spread = states.mean(axis=0), np.maximum(states.std(axis=0), self.least_scale)
        usable = (self.periods == 0) & (spread > 1e-12 * np.abs(centre))
        scale = np.where(usable, spread, self.scale.numpy())
        self.centre.assign(np.where(self.periods == 0, centre, 0.0))
        self.scale.assign(scale)
        self.drift_unit.assign(diffusivity / scale)
        self.adapted.assign(np.ones(1))

    def standard(self, x: tf.Tensor) -> tf.Tensor:
        """Each coordinate in its own unit; periodic ones in radians."""
        flat = tf.reshape(tf.cast(x, self.compute_dtype), [-1, len(self.periods)])
        return (flat - self.centre) / self.scale

    def call(self, x: tf.Tensor) -> tf.Tensor:
        z = self.standard(x)
        if not len(self.angles):
            return z
        angles = tf.gather(z, self.angles, axis=1)
        return tf.concat([tf.gather(z, self.free, axis=1), tf.cos(angles), tf.sin(angles)], 1)


class Network(keras.Layer):
    """Dense layers with SiLU between them. The last starts at zero."""

    def __init__(
        self, sizes: Sequence[int], random: np.random.Generator, precision: str, offset: bool
    ) -> None:
        super().__init__(dtype=precision)
        shapes = list(itertools.pairwise(sizes))
        total = sum(inputs * outputs for inputs, outputs in shapes)
        options.within_limit("The network's size", total, "Use narrower layers.", 10**7)
        self.kernels, self.biases = [], []
        for place, (inputs, outputs) in enumerate(shapes[:-1]):
            kernel = random.normal(size=(inputs, outputs)) / np.sqrt(inputs)
            self.kernels.append(weight(self, f"kernel_{place}", kernel))
            self.biases.append(weight(self, f"bias_{place}", random.uniform(-1, 1, outputs)))
        self.last = weight(self, "last", np.zeros(shapes[-1]))
        self.offset = weight(self, "offset", np.zeros(sizes[-1])) if offset else None
        self.built = True

    def call(self, x: tf.Tensor) -> tf.Tensor:
        for kernel, bias in zip(self.kernels, self.biases, strict=True):
            x = tf.matmul(x, kernel) + bias
            x = x * tf.sigmoid(x)
        x = tf.matmul(x, self.last)
        return x if self.offset is None else x + self.offset


def monomial_factors(inputs: int, degree: int) -> np.ndarray:
    """For each monomial up to `degree`, its factors; index 0 is the constant 1."""
    terms = math.comb(inputs + degree, degree)
    options.within_limit("The number of monomials", terms, "Lower the degree.", MOST_TERMS)
    factors = itertools.combinations_with_replacement(range(inputs + 1), degree)
    return np.array(list(factors), dtype=np.int32).reshape(terms, degree)


def monomials(z: tf.Tensor, factors: np.ndarray) -> tf.Tensor:
    """`[batch, terms]`. Products, not powers, whose gradient at 0 is NaN."""
    padded = tf.concat([tf.ones_like(z[:, :1]), z], axis=1)
    product = padded[:, :1]
    for column in factors.T:
        product = product * tf.gather(padded, column, axis=1)
    return product


def wavevectors(periods: np.ndarray, modes: int, name: str) -> np.ndarray:
    """Integer wavevectors with entries up to `modes`, one of each ± pair."""
    if not periods.all():
        raise InputError(
            f"{name} needs every coordinate to be periodic. Give the Diffusion a `period`, or "
            "use a neural control."
        )
    terms = (2 * modes + 1) ** len(periods)
    options.within_limit("The number of Fourier terms", terms, "Use fewer modes.", MOST_TERMS)
    vectors = np.array(list(itertools.product(range(-modes, modes + 1), repeat=len(periods))))
    return vectors[terms // 2 + 1 :].astype(float)


def waves(angles: tf.Tensor, vectors: np.ndarray) -> tf.Tensor:
    """The cosines, then the sines."""
    phases = tf.matmul(angles, tf.constant(vectors.T, angles.dtype))
    return tf.concat([tf.cos(phases), tf.sin(phases)], axis=1)
