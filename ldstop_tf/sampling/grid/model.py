"""A diffusion's fields as NumPy functions, in coordinates z that the grid's axes follow."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from ldstop_tf._backend import calculus
from ldstop_tf.processes.fields import Fields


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

    def states(self, z: np.ndarray) -> np.ndarray:
        """As the user's functions take them."""
        x = z @ self.basis.T if self._sheared else z.copy()
        for axis in np.flatnonzero(self.periods):
            x[..., axis] %= self.periods[axis]
        return x

    def _call(self, field: Callable[[tf.Tensor], tf.Tensor], z: np.ndarray) -> np.ndarray:
        values = np.asarray(field(tf.constant(self.states(z.reshape(-1, self.size)))))
        return values.reshape(z.shape[:-1] + values.shape[1:])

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
