"""The dominant mode of a discretised generator."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse

from ldstop_tf._numerics.resolvent import dominant_lu
from ldstop_tf.exact.mesh import TiltedGenerator
from ldstop_tf.exact.perron import noda
from ldstop_tf.exact.stencils import fine_matrix, rough_matrix

MOST_SHIFTS = 30
SOLVES_A_SHIFT = 12


@dataclass(frozen=True)
class Mode:
    """An eigenvalue (NaN if none was found), its rounding error, and the driven density."""

    value: float
    rounding: float
    density: np.ndarray


def rough_densities(generator: TiltedGenerator) -> tuple[np.ndarray, np.ndarray]:
    """Where the paths that stay in the box spend their time, and where they end up."""
    jumps = rough_matrix(generator)
    log_right = noda(jumps, tolerance=1e-9, steps=30).log_vector
    driven = jumps.rescaled(log_right).to_sparse()
    shifts = driven.sum(axis=1) + 1e-13 * abs(driven).sum(axis=1)
    factors = dominant_lu(sparse.diags_array(shifts) - driven)
    density = np.ones(shifts.size)
    for _ in range(4):
        density = np.abs(factors.solve(density, trans="T"))
        density /= density.sum()
    log_left = np.log(density) - log_right
    return density, np.exp(log_left - log_left.max())


def fine_mode(generator: TiltedGenerator) -> Mode:
    """Inverse iteration on both sides, with a shift that closes in from the right.

    From there the dominant mode is the nearest. Unlike Arnoldi's method, the two-sided quotient
    is not upset by eigenvectors that span many orders of magnitude.
    """
    matrix = fine_matrix(generator)
    rates, identity = np.abs(matrix.diagonal()), sparse.eye_array(matrix.shape[0])
    left = right = np.ones(rates.size)
    value, shift = np.nan, generator.potential.max() + rates.mean() / generator.mesh.points**2
    for _ in range(MOST_SHIFTS):
        factors = dominant_lu(shift * identity - matrix)
        for _ in range(SOLVES_A_SHIFT):
            left, right = factors.solve(left, trans="T"), factors.solve(right)
            left, right = left / np.abs(left).max(), right / np.abs(right).max()
        # Smoothing cancels the ripples that a barely resolved eigenvector has in its tails.
        signed = ndimage.gaussian_filter((left * right).reshape(generator.mesh.shape), 1.0).ravel()
        density = np.abs(signed) / np.abs(signed).sum()
        previous, value = value, float(left @ (matrix @ right) / (left @ right))
        rounding = 1e-14 * float(density @ rates)
        if abs(value - previous) <= 1e-11 * abs(value) + rounding:
            keeps_one_sign = abs(signed.sum()) > 0.9 * np.abs(signed).sum()
            return Mode(value if keeps_one_sign else np.nan, rounding, density)
        if not np.isfinite(value):
            break
        shift = value + abs(shift - value) / 4
    return Mode(np.nan, np.nan, density)
