"""Diffusions with a linear drift."""

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from ldstop_tf.errors import InputError
from ldstop_tf.inputs import options
from ldstop_tf.processes.diffusion import Diffusion
from ldstop_tf.processes.observable import Observable


class LinearDiffusion(Diffusion):
    """The Ornstein–Uhlenbeck process dX = −MX dt + σ dW, in any dimension.

    With any of its observables the driven process is linear too, so the default control is exact.

    Args:
        matrix: M, `[d, d]`, or a number in one dimension. Mind the sign: its eigenvalues must
            have positive real parts.
        noise: σ: a number, `[d]` (diagonal) or a `[d, m]` matrix, which may be degenerate.
        x0: The starting state; by default the origin.
        dt: The time step; by default 0.01 of the time scale of M, or less if it turns fast.
    """

    def __init__(
        self,
        matrix: ArrayLike,
        noise: ArrayLike = 1.0,
        x0: ArrayLike | None = None,
        dt: float | None = None,
    ) -> None:
        self.matrix = np.atleast_2d(options.finite_array("matrix", matrix))
        size = len(self.matrix)
        if self.matrix.shape != (size, size):
            raise InputError(f"`matrix` has shape {np.shape(matrix)}, and must be square.")
        rates = np.linalg.eigvals(self.matrix)
        if not rates.real.min() > 1e-12 * np.abs(rates).max():
            raise InputError(
                f"`matrix` has an eigenvalue with real part {rates.real.min():.3g}, so there is no "
                "stationary state. The drift is −Mx: all real parts must be positive."
            )
        noise = options.finite_array("noise", noise)
        if noise.size == 1:
            noise = np.full(size, noise.item())
        if noise.ndim > 2 or len(noise) != size:
            raise InputError(
                f"`noise` has shape {noise.shape}. Give a number, shape ({size},) for a diagonal, "
                f"or a matrix of shape ({size}, m)."
            )
        if dt is None:
            # Euler steps feed an oscillation at the rate |μ|² dt / 2, which damping must outweigh.
            dt = min(0.01 / rates.real.max(), 0.1 * np.min(rates.real / np.abs(rates) ** 2))
        super().__init__(
            noise=np.diag(noise) if noise.ndim == 1 else noise,
            x0=np.zeros(size) if x0 is None else x0,
            dt=dt,
        )
        if len(self.x0) != size:
            raise InputError(f"x0 has {len(self.x0)} coordinates, and `matrix` has {size}.")

    def drift(self, x: tf.Tensor) -> tf.Tensor:
        """−Mx."""
        return _apply(-self.matrix, x)

    def _shaped(self, name: str, value: ArrayLike, axes: int) -> np.ndarray:
        array, shape = options.finite_array(name, value), (len(self.matrix),) * axes
        if array.shape != shape and not array.size == 1 == len(self.matrix):
            raise InputError(f"`{name}` has shape {array.shape}, and must have shape {shape}.")
        return array.reshape(shape)

    def linear(self, weights: ArrayLike) -> Observable:
        """The time average of `weights`·x."""
        row = self._shaped("weights", weights, 1)[None]
        return Observable(f=lambda x: _apply(row, x)[:, 0])

    def quadratic(self, matrix: ArrayLike | None = None) -> Observable:
        """The time average of x·Qx, with Q the given `matrix`; by default that of |x|²."""
        form = np.eye(len(self.matrix)) if matrix is None else self._shaped("matrix", matrix, 2)
        return Observable(f=lambda x: tf.reduce_sum(x * _apply(form, x), axis=1))

    def current(self, matrix: ArrayLike) -> Observable:
        """Γx∘dX in unit time, with Γ the given `matrix`.

        Γ = [[0, −½], [½, 0]] gives the area swept around the origin. A symmetric part of Γ only
        adds a term at the ends of the path, and narrows the range of k where λ is finite.
        """
        form = self._shaped("matrix", matrix, 2)
        return Observable(g=lambda x: _apply(form, x), name="current")

    def entropy_production(self) -> Observable:
        """The work of the non-conservative force, in unit time: λ(k) = λ(−1 − k).

        It is the current with Γ = −(D⁻¹M − (D⁻¹M)ᵀ), where D = σσᵀ. The entropy given to the
        medium, `current(−2 D⁻¹M)`, differs from it by a term at the ends of the path. All
        coordinates are taken to be even under time reversal.
        """
        covariance = self.noise @ self.noise.T
        if np.linalg.matrix_rank(covariance) < len(covariance):
            raise InputError(
                "The entropy production needs noise in every direction, and this noise is "
                "degenerate. For a model with velocities, write the heat with `current`."
            )
        force = np.linalg.solve(covariance, self.matrix)
        return self.current(force.T - force).named("entropy production")


def _apply(matrix: np.ndarray, x: tf.Tensor) -> tf.Tensor:
    return tf.matmul(x, tf.constant(matrix.T, x.dtype))
