"""A potential for identical particles in a periodic box."""

from typing import Any, ClassVar

import numpy as np
import tensorflow as tf

from ldstop_tf import calculus
from ldstop_tf.controls import layers
from ldstop_tf.controls.base import Potential, serializable
from ldstop_tf.errors import InputError
from ldstop_tf.inputs import options

ANGULAR_TERMS = 6


@serializable
class ParticlePotential(Potential):
    """A sum over pairs of oriented particles in the plane.

    It is unchanged by relabelling, shifting or turning them. A state is (x, y, angle) for each
    particle in turn, in a periodic box, as in `ld.models.ActiveBrownian`.

    Args:
        cutoff: The distance beyond which particles do not interact through V; at most, and by
            default, half the box.
        radial: The number of radial basis functions.
        core: The distance below which pairs are never found.
    """

    kinds: ClassVar[tuple[str, ...]] = ("continuous",)
    linear = True
    tolerated_gap = np.inf  # pairs only bound λ; `refine` measures the rest

    def __init__(
        self, cutoff: float | None = None, radial: int = 6, core: float = 0.0, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.cutoff = None if cutoff is None else options.positive("cutoff", cutoff)
        self.radial = options.count("radial", radial)
        self.core = options.positive("core", core, or_zero=True)

    def build(self, input_shape: Any) -> None:
        periods = layers.periods_of(self.space)
        if len(periods) % 3 or len(periods) < 6 or not periods.all():
            raise InputError(
                "ParticlePotential needs states (x, y, angle) for each of two or more particles, "
                "all periodic. Use NeuralPotential for other diffusions."
            )
        self.box = periods[:2]
        self.range = float(min(self.cutoff or np.inf, self.box.min() / 2))
        particles = len(periods) // 3
        first, second = np.triu_indices(particles, 1)
        self.first, self.second = np.eye(particles)[:, first], np.eye(particles)[:, second]
        start = np.zeros((self.radial, ANGULAR_TERMS))
        self.coefficients = layers.weight(self, "coefficients", start)
        self.footprint = 100 * len(first)

    def _pairs(self, x: tf.Tensor) -> list[tf.Tensor]:
        """Each `[batch, pairs]`: the separation, and each partner's heading."""
        first, second = tf.constant(self.first, x.dtype), tf.constant(self.second, x.dtype)
        parts = []
        for axis, length in enumerate(self.box.tolist()):
            apart = tf.matmul(x[:, axis::3], second - first)
            parts.append(apart - length * tf.stop_gradient(tf.floor(apart / length + 0.5)))
        cos, sin = tf.cos(x[:, 2::3]), tf.sin(x[:, 2::3])
        return parts + [tf.matmul(part, one) for one in (first, second) for part in (cos, sin)]

    def _radial(self, square: tf.Tensor) -> list[tf.Tensor]:
        """For each angular term, a smooth function of distance that vanishes at the cutoff."""
        soft = max(self.core, 0.1 * self.range) ** 2
        fade = tf.nn.relu(1 - square / self.range**2) ** 3
        # Chebyshev polynomials in 1/(r² + soft) resolve contact more finely than the tail.
        near, far = 1 / (self.core**2 + soft), 1 / (self.range**2 + soft)
        z = (2 / (square + soft) - (near + far)) / (near - far)
        basis = [fade, fade * z]
        while len(basis) < self.radial:
            basis.append(2 * z * basis[-1] - basis[-2])
        coefficients = tf.convert_to_tensor(self.coefficients)
        return [
            tf.add_n([coefficients[n, term] * basis[n] for n in range(self.radial)])
            for term in range(ANGULAR_TERMS)
        ]

    def _energy(self, parts: list[tf.Tensor]) -> tf.Tensor:
        dx, dy, cos_1, sin_1, cos_2, sin_2 = parts
        unit = max(self.core, 0.1 * self.range)
        towards_1, towards_2 = (dx * cos_1 + dy * sin_1) / unit, -(dx * cos_2 + dy * sin_2) / unit
        aligned = cos_1 * cos_2 + sin_1 * sin_2
        angular = [
            1.0,
            towards_1 + towards_2,
            aligned,
            towards_1 * towards_2,
            towards_1**2 + towards_2**2,
            aligned * (towards_1 + towards_2),
        ]
        radial = self._radial(dx**2 + dy**2)
        return tf.add_n([r * a for r, a in zip(radial, angular, strict=True)])

    def call(self, x: tf.Tensor) -> tf.Tensor:
        return tf.reduce_sum(self._energy(self._pairs(x)), axis=1)

    def curvature(self, x: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        """Four second derivatives a pair, in place of one pass for each coordinate."""
        if noise.shape.rank != 1:
            return super().curvature(x, noise)
        first, second = tf.constant(self.first, x.dtype), tf.constant(self.second, x.dtype)
        variance = noise[None, :] ** 2
        parts = self._pairs(x)

        def second_derivative(move: Any) -> tf.Tensor:
            def slope(t: tf.Tensor) -> tf.Tensor:
                return calculus.gradient(lambda u: self._energy(move(u)), t)

            return calculus.gradient(slope, tf.zeros_like(parts[0]))

        def shift(axis: int) -> Any:
            return lambda t: [*parts[:axis], parts[axis] + t, *parts[axis + 1 :]]

        def turn(place: int) -> Any:
            cos, sin = parts[place : place + 2]
            return (
                lambda t: [  # a rotation, to second order in t
                    *parts[:place],
                    cos * (1 - t * t / 2) - sin * t,
                    sin * (1 - t * t / 2) + cos * t,
                    *parts[place + 2 :],
                ]
            )

        total = tf.add_n(
            [
                tf.matmul(variance[:, 0::3], first + second) * second_derivative(shift(0)),
                tf.matmul(variance[:, 1::3], first + second) * second_derivative(shift(1)),
                tf.matmul(variance[:, 2::3], first) * second_derivative(turn(2)),
                tf.matmul(variance[:, 2::3], second) * second_derivative(turn(4)),
            ]
        )
        return tf.reduce_sum(total, axis=1)
