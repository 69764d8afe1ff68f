"""A diffusion's fields as NumPy functions, in coordinates z that the grid's axes follow."""

import contextlib
from collections.abc import Callable

import numpy as np
import tensorflow as tf

from ldstop_tf._backend import calculus
from ldstop_tf.processes.fields import Fields
from ldstop_tf.structure import Expression, UnreadableError, expression_of
from ldstop_tf.structure.expression import TIE


class Model:
    """The state is x = basis z. Each function takes points `[..., d]`."""

    def __init__(self, fields: Fields, basis: np.ndarray, axes: np.ndarray | None = None) -> None:
        self._own = slice(None) if axes is None else axes  # of the state's coordinates
        self.fields, self.basis, self.inverse = fields, basis, np.linalg.inv(basis)
        self.periods, self.size = fields.periods[self._own], len(basis)
        self.is_open = self.periods == 0
        self.walls = fields.bounds[:, self._own]  # those that the user gave
        self.faces = self.walls.copy()  # and with them, planes where paths end
        self._sheared = not np.array_equal(basis, np.eye(self.size))
        self._noise = None if fields.noise_varies else self._covariance(fields.x0[self._own])
        self._expressions: dict[str, Expression | None] = {}

    def states(self, z: np.ndarray) -> np.ndarray:
        """As the user's functions take them."""
        x = z @ self.basis.T if self._sheared else z.copy()
        for axis in np.flatnonzero(self.periods):
            x[..., axis] %= self.periods[axis]
        return x

    def _call(self, field: Callable[[tf.Tensor], tf.Tensor], z: np.ndarray) -> np.ndarray:
        values = np.asarray(field(tf.constant(self.states(z.reshape(-1, self.size)))))
        return values.reshape(z.shape[:-1] + values.shape[1:])

    def expression(self, name: str, rounding: float = TIE) -> Expression:
        """Of `f`, `g`, `drift`, `variances` or `covariance` as a function of z, unwrapped."""
        fields, origin = self.fields, self.states(np.zeros((1, self.size)))
        own = np.eye(origin.shape[1])[:, self._own]
        along, across = own @ self.basis, self.inverse @ own.T

        def function(z: tf.Tensor) -> tf.Tensor:
            x = origin + z @ along.T
            if name == "f":
                return fields.f(x)
            if name in ("g", "drift"):
                return fields.g(x) @ along if name == "g" else fields.drift(x) @ across.T
            noise = across @ fields.spread(x)[0]
            if name == "variances":
                return tf.reduce_sum(noise**2, axis=2)
            return tf.matmul(noise, noise, transpose_b=True)

        return expression_of(function, [self.size], rounding=rounding)

    def detail(self, name: str, low: np.ndarray, high: np.ndarray) -> np.ndarray | None:
        """`[boxes, components]`: the height of a field's steps and narrow bumps in boxes of z.

        None if it can have none, as for a polynomial.
        """
        if name not in self._expressions:
            self._expressions[name] = None
            if self.fields.reading("noise" if name == "variances" else name).form.degree == np.inf:
                with contextlib.suppress(UnreadableError):
                    self._expressions[name] = self.expression(name)
        if (expression := self._expressions[name]) is None:
            return None

        centres = (low + high) / 2
        turns = self.states(centres)[:, self._own] @ self.inverse.T - centres
        turns = turns if self.periods.any() else 0.0
        return np.nan_to_num(expression.detail(low + turns, high + turns), posinf=0.0)

    def is_killed(self, z: np.ndarray) -> np.ndarray:
        if not self.fields.killing:
            return np.zeros(z.shape[:-1], bool)
        return self._call(self.fields.is_killed, z)

    def is_outside(self, z: np.ndarray) -> np.ndarray:
        """Past a wall, or where paths have ended."""
        return self.is_killed(z) | np.any((z < self.faces[0]) | (z > self.faces[1]), axis=-1)

    def log_room(self, z: np.ndarray) -> np.ndarray:
        return self._call(self.fields.log_room, z)

    def f(self, z: np.ndarray) -> np.ndarray:
        return self._call(self.fields.f, z)

    def g(self, z: np.ndarray) -> np.ndarray:
        values = self._call(self.fields.g, z)[..., self._own]
        return values @ self.basis if self._sheared else values

    def drift(self, z: np.ndarray) -> np.ndarray:
        values = self._call(self.fields.drift, z)[..., self._own]
        return values @ self.inverse.T if self._sheared else values

    def _covariance(self, z: np.ndarray) -> np.ndarray:
        noise = self._call(lambda x: calculus.as_matrices(self.fields.noise(x), x), z)
        noise = self.inverse @ noise if self._sheared else noise[..., self._own, :]
        matrix = np.einsum("...im,...jm->...ij", noise, noise)
        root = np.sqrt(np.einsum("...ii->...i", matrix))
        rounding = np.abs(matrix) < 1e-11 * root[..., None] * root[..., None, :]
        return np.where(rounding, 0.0, matrix)

    def covariance(self, z: np.ndarray) -> np.ndarray:
        """D, as `[..., d, d]`."""
        if self._noise is None:
            return self._covariance(z)
        return np.broadcast_to(self._noise, (*z.shape, self.size))

    def variances(self, z: np.ndarray) -> np.ndarray:
        return np.einsum("...ii->...i", self.covariance(z))

    def over_noise(self, z: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """D⁻¹ times `vectors`; not finite where the noise vanishes."""
        matrix = self._covariance(z) if self._noise is None else self._noise
        root, unit = np.sqrt(np.einsum("...ii->...i", matrix)), np.eye(self.size)
        mixing = np.nan_to_num(matrix / root[..., None] / root[..., None, :] * (1 - unit))
        if not mixing.any():
            return vectors / root**2
        inverse = np.linalg.inv(mixing + (1 + 1e-12) * unit)
        return np.einsum("...ij,...j->...i", inverse, vectors / root) / root

    def merit(self, z: np.ndarray, k: float) -> np.ndarray:
        """k f less the cost of standing still against the drift: λ, were the noise weak."""
        drift = self.drift(z)
        return k * self.f(z) - np.sum(drift * self.over_noise(z, drift), axis=-1) / 2


def uncorrelating_basis(covariance: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """A shear that leaves only periodic axes correlated. It keeps the periods."""
    basis, rest = np.eye(len(periods)), covariance.copy()
    remaining = np.ones(len(periods), bool)
    for axis in np.flatnonzero(periods == 0):
        basis[:, axis] = remaining * rest[:, axis] / rest[axis, axis]
        rest -= np.outer(basis[:, axis], basis[:, axis]) * rest[axis, axis]
        remaining[axis] = False
    return basis
