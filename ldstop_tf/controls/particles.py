"""A potential for identical particles in a periodic box, and the geometry of their pairs."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, Unpack

import numpy as np
import tensorflow as tf
from numpy.polynomial import Chebyshev, Polynomial, polynomial

from ldstop_tf._backend.neighbours import over_partners
from ldstop_tf.controls import layers
from ldstop_tf.controls.base import InputShape, ModelOptions, Potential, serializable
from ldstop_tf.errors import InputError
from ldstop_tf.inputs import options

MOST_PARTICLES, _MOST_BY_PRODUCTS = 256, 48
_DEGREES = (0, 1, 0, 2, 2, 1)  # of each angular term, as a polynomial in the separation


def cosine_and_sine(angle: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """A series in the half angle is exact to rounding, and XLA vectorises it, unlike `tf.sin`."""
    half = angle / 2 - np.pi * tf.stop_gradient(tf.floor(angle / (2 * np.pi) + 0.5))
    square, cos, sin = half * half, 0.0, 0.0
    for n in range(10, -1, -1):
        cos = cos * square + (-1) ** n / math.factorial(2 * n)
        sin = sin * square + (-1) ** n / math.factorial(2 * n + 1)
    sin *= half
    return cos * cos - sin * sin, 2 * sin * cos


def interleave(*parts: tf.Tensor) -> tf.Tensor:
    """States `[batch, 3 * particles]` from their x, y and angle parts."""
    return tf.reshape(tf.stack(parts, axis=2), [-1, 3 * parts[0].shape[1]])


class Pairs:
    """Every pair of particles once. Matrix products move values between particles and pairs."""

    def __init__(self, particles: int, box: np.ndarray) -> None:
        self.box = box.tolist()
        self.first, self.second = (np.eye(particles)[:, i] for i in np.triu_indices(particles, 1))
        self.count = self.first.shape[1]

    def separations(self, places: Sequence[tf.Tensor]) -> list[tf.Tensor]:
        """From the first particle to the nearest image of the second: x and y, `[batch, pairs]`."""
        parts = []
        for along, length in zip(places, self.box, strict=True):
            # In double even in an export, where a GPU's TF32 would round the positions.
            apart = tf.matmul(tf.cast(along, tf.float64), self.second - self.first)
            apart = tf.cast(apart, along.dtype)
            parts.append(apart - length * tf.stop_gradient(tf.floor(apart * (1 / length) + 0.5)))
        return parts

    def spread(self, values: tf.Tensor) -> list[tf.Tensor]:
        """From one value a particle, those of each pair's first and second."""
        return [tf.matmul(values, tf.constant(m, values.dtype)) for m in (self.first, self.second)]

    def collect(self, on_first: tf.Tensor, on_second: tf.Tensor) -> tf.Tensor:
        """Each particle's sum over its pairs."""
        first, second = (tf.constant(m.T, on_first.dtype) for m in (self.first, self.second))
        return tf.matmul(on_first, first) + tf.matmul(on_second, second)

    def collect_opposite(self, on_second: tf.Tensor) -> tf.Tensor:
        """The same, where the first of each pair gets minus what the second gets."""
        return tf.matmul(on_second, tf.constant((self.second - self.first).T, on_second.dtype))

    def total(self, values: tf.Tensor) -> tf.Tensor:
        """The sum over all pairs. XLA would fuse a plain sum with its terms into a slow loop."""
        return tf.matmul(values, tf.ones([self.count, 2], values.dtype))[:, 0]


class _BothWays:
    """As `Pairs`, for terms that a swap leaves alone: each particle visits all the others.

    That is twice the pairs, but it needs no products whose cost is cubic in the particles.
    """

    def __init__(self, particles: int, box: np.ndarray) -> None:
        self.box, self.count = box.tolist(), particles * particles // 2

    def separations(self, places: Sequence[tf.Tensor]) -> list[tf.Tensor]:
        """A particle is a box away from itself, where every term is zero."""
        parts = []
        for along, length in zip(places, self.box, strict=True):
            apart = along[:, None] - along[:, :, None]
            turns = tf.stop_gradient(tf.floor(apart * (1 / length) + 0.5))
            parts.append(apart - length * (turns + tf.eye(along.shape[1], dtype=along.dtype)))
        return parts

    def spread(self, values: tf.Tensor) -> list[tf.Tensor]:
        # Through a product, or XLA would compute them again for every pair.
        values = tf.matmul(values, np.eye(values.shape[1], dtype=values.dtype.name))
        return [values[:, :, None], values[:, None]]

    def collect(self, on_first: tf.Tensor, on_second: tf.Tensor) -> tf.Tensor:
        return over_partners(on_first)

    def collect_opposite(self, on_second: tf.Tensor) -> tf.Tensor:
        return -over_partners(on_second)

    def total(self, values: tf.Tensor) -> tf.Tensor:
        return tf.reduce_sum(over_partners(values), axis=1) / 2


class _Geometry(NamedTuple):
    """Each by pair, with lengths in the potential's own unit."""

    dx: tf.Tensor
    dy: tf.Tensor
    cos_1: tf.Tensor
    cos_2: tf.Tensor
    sin_1: tf.Tensor
    sin_2: tf.Tensor
    square: tf.Tensor
    towards_1: tf.Tensor  # each heading, dotted with the vector to the partner
    towards_2: tf.Tensor
    aligned: tf.Tensor

    def angular(self) -> list[tf.Tensor | float]:
        a, b, c = self.towards_1, self.towards_2, self.aligned
        return [1.0, a + b, c, a * b, a * a + b * b, c * (a + b)]


def _dot(first: Sequence[tf.Tensor], second: Sequence[tf.Tensor | float]) -> tf.Tensor:
    return sum(a * b for a, b in zip(first, second, strict=True))


@serializable
class ParticlePotential(Potential):
    """A sum over pairs of oriented particles in the plane: it can attract, align and steer them.

    It is unchanged by relabelling, shifting, turning or reflecting them, and has `6 * radial`
    weights however many they are. A state is (x, y, angle) for each particle in turn, in a
    periodic box, as in `ld.models.ActiveBrownian`.

    Args:
        cutoff: The distance beyond which particles do not interact through V; at most, and by
            default, half the box.
        radial: The number of radial basis functions.
        core: The distance below which pairs are hardly ever found.
    """

    kinds = ("continuous",)
    linear = True
    tolerated_gap = np.inf  # pairs only bound λ; `refine` measures the rest

    def __init__(
        self,
        cutoff: float | None = None,
        radial: int = 4,
        core: float = 0.0,
        **kwargs: Unpack[ModelOptions],
    ) -> None:
        super().__init__(**kwargs)
        self.cutoff = None if cutoff is None else options.positive("cutoff", cutoff)
        self.radial = options.count("radial", radial)
        self.core = options.positive("core", core, or_zero=True)

    def build(self, input_shape: InputShape) -> None:
        periods = layers.periods_of(self.space)
        if (
            len(periods) % 3
            or len(periods) < 6
            or not periods.all()
            or not np.allclose(periods.reshape(-1, 3), [*periods[:2], 2 * np.pi])
        ):
            raise InputError(
                "ParticlePotential needs states (x, y, angle) for each of two or more particles, "
                "in one periodic box and with period 2π in the angles. Use NeuralPotential for "
                "other diffusions."
            )
        reach = float(min(self.cutoff or np.inf, periods[:2].min() / 2))
        if self.core >= reach:
            raise InputError(
                f"core={self.core:g} must be less than the cutoff and half the box, {reach:g}."
            )
        count, remedy = len(periods) // 3, "All pairs are visited: use MessagePotential."
        options.within_limit("The number of particles", count, remedy, MOST_PARTICLES)
        self._pairs = (Pairs if count <= _MOST_BY_PRODUCTS else _BothWays)(count, periods[:2])
        self._unit = max(self.core, 0.2 * reach)
        self._outer = (reach / self._unit) ** 2
        # Chebyshev polynomials in 1/(r² + 1) resolve contact more finely than the tail.
        domain = [1 / (self._outer + 1), 1 / ((self.core / self._unit) ** 2 + 1)]
        powers = np.zeros((self.radial, self.radial))
        for n in range(self.radial):
            powers[: n + 1, n] = Chebyshev.basis(n, domain).convert(kind=Polynomial).coef
        self._powers = [polynomial.polyder(powers, order) for order in range(3)]
        start = np.zeros((self.radial, len(_DEGREES)))
        self.coefficients = layers.weight(self, "coefficients", start)
        self.footprint = 16 * self._pairs.count

    def _geometry(self, x: tf.Tensor) -> _Geometry:
        apart = self._pairs.separations([x[:, 0::3], x[:, 1::3]])
        dx, dy = (part * (1 / self._unit) for part in apart)
        (cos_1, cos_2), (sin_1, sin_2) = (
            self._pairs.spread(part) for part in cosine_and_sine(x[:, 2::3])
        )
        return _Geometry(
            *(dx, dy, cos_1, cos_2, sin_1, sin_2),
            square=dx * dx + dy * dy,
            towards_1=dx * cos_1 + dy * sin_1,
            towards_2=-dx * cos_2 - dy * sin_2,
            aligned=cos_1 * cos_2 + sin_1 * sin_2,
        )

    def _polynomials(self, square: tf.Tensor, order: int) -> list[tf.Tensor]:
        """Each angular term's polynomial in u = 1/(r² + 1), differentiated `order` times in u."""
        u = 1 / (square + 1)
        coefficients = tf.cast(self.coefficients, square.dtype)
        powers = tf.matmul(tf.constant(self._powers[order], square.dtype), coefficients)
        columns = [tf.unstack(column)[::-1] for column in tf.unstack(powers, axis=1)]
        return [functools.reduce(lambda total, c: total * u + c, column) for column in columns]

    def _fade(self, square: tf.Tensor) -> list[tf.Tensor]:
        """A cube, which keeps V twice differentiable at the cutoff, and its derivatives in r²."""
        slope = -1 / self._outer
        left = tf.maximum(1 + slope * square, 0)
        return [left * left * left, 3 * slope * left * left, 6 * slope**2 * left]

    def call(self, x: tf.Tensor) -> tf.Tensor:
        p = self._geometry(x)
        energy = self._fade(p.square)[0] * _dot(self._polynomials(p.square, 0), p.angular())
        return self._pairs.total(energy)

    def force(self, x: tf.Tensor) -> tf.Tensor:
        """In closed form, which compiles to far fewer passes over the pairs."""
        if type(self).call is not ParticlePotential.call:
            return super().force(x)
        p = self._geometry(x)
        r, slopes = (self._polynomials(p.square, order) for order in range(2))
        fade, angular, soft = self._fade(p.square), p.angular(), (p.square + 1) ** 2
        # Ending in a division makes XLA compute this once, and not again for each use.
        outward = 2 * (fade[1] * soft * _dot(r, angular) - fade[0] * _dot(slopes, angular)) / soft
        shared = r[1] + r[5] * p.aligned
        by_1 = fade[0] * (shared + r[3] * p.towards_2 + 2 * r[4] * p.towards_1)
        by_2 = fade[0] * (shared + r[3] * p.towards_1 + 2 * r[4] * p.towards_2)
        twist = fade[0] * (r[2] + r[5] * angular[1]) * (p.sin_1 * p.cos_2 - p.cos_1 * p.sin_2)
        pull = self._pairs.collect_opposite
        return interleave(
            pull(outward * p.dx + by_1 * p.cos_1 - by_2 * p.cos_2) / self._unit,
            pull(outward * p.dy + by_1 * p.sin_1 - by_2 * p.sin_2) / self._unit,
            self._pairs.collect(
                by_1 * (p.dy * p.cos_1 - p.dx * p.sin_1) - twist,
                by_2 * (p.dx * p.sin_2 - p.dy * p.cos_2) + twist,
            ),
        )

    def curvature(self, x: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        """In closed form where all positions have one noise, and all angles another."""
        given = tf.get_static_value(noise) if noise.shape.rank == 1 else None
        if (
            type(self).call is not ParticlePotential.call
            or given is None
            or (given.reshape(-1, 3) != given[[0, 0, 2]]).any()
        ):
            return super().curvature(x, noise)
        p = self._geometry(x)
        r, slopes, bends = (self._polynomials(p.square, order) for order in range(3))
        fade, angular, u = self._fade(p.square), p.angular(), 1 / (p.square + 1)
        raised = [(1 + degree) * term for degree, term in zip(_DEGREES, angular, strict=True)]
        # The Laplacian of R(r²) A, with A of degree n, is 4 r² R''A + 4 (1 + n) R'A + R ∇²A.
        slope = -u * u * _dot(slopes, angular)
        bend = (u * u) ** 2 * _dot(bends, angular) - 2 * u * slope
        second = fade[2] * _dot(r, angular) + 2 * fade[1] * slope + fade[0] * bend
        first = fade[1] * _dot(r, raised) - fade[0] * u * u * _dot(slopes, raised)
        in_separation = 4 * (p.square * second + first + fade[0] * (r[4] - r[3] * p.aligned / 2))
        in_angles = fade[0] * (
            4 * r[4] * (p.square - angular[4])
            - (r[1] + r[5] * (2 + 5 * p.aligned)) * angular[1]
            - 2 * (r[2] * angular[2] + r[3] * angular[3])
        )
        moving, turning = 2 * float(given[0] / self._unit) ** 2, float(given[2]) ** 2
        return self._pairs.total(moving * in_separation + turning * in_angles)
