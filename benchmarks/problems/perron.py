"""The dominant eigenvalue of a sparse tilted generator, with both of its eigenvectors."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg


class Mode(NamedTuple):
    value: float
    left: np.ndarray  # scaled so that left · right = 1
    right: np.ndarray

    def mean(self, matrix: sparse.sparray) -> float:
        """For the generator's derivative in k, this is a."""
        return float(self.left @ (matrix @ self.right))


def by_arnoldi(matrix: sparse.sparray, tolerance: float) -> Mode:
    """For a generator that is too well connected to factorise, and not stiff."""
    start = np.ones(matrix.shape[0])
    left, right = (
        linalg.eigs(side.tocsr(), 1, which="LR", v0=start, ncv=30, tol=tolerance)[1][:, 0].real
        for side in (matrix.T, matrix)
    )
    return _mode(matrix, left, right)


def by_shift(matrix: sparse.sparray, above: float, tolerance: float) -> Mode:
    """No eigenvalue is nearer than the dominant one to a real number `above` it."""
    factors, start = _factorise(matrix, above, pivoting=0.01), np.ones(matrix.shape[0])

    def vector(side: str) -> np.ndarray:
        inverse = linalg.LinearOperator(matrix.shape, lambda x: factors.solve(x, side), dtype=float)
        return linalg.eigs(inverse, 1, v0=start, ncv=16, tol=tolerance)[1][:, 0].real

    return _mode(matrix, vector("T"), vector("N"))


def by_noda(matrix: sparse.sparray) -> Mode:
    """Inverse iteration, shifted to the Collatz–Wielandt bound, for non-negative off-diagonals.

    Every vector stays positive, so entries many decades below the largest keep their digits.
    """
    left = right = np.ones(matrix.shape[0])
    margin = 1e-10 * np.abs(matrix.diagonal()).max()  # keeps the shift above λ despite rounding
    upper = matrix.sum(axis=1).max()
    for _ in range(200):
        shift = upper + margin
        factors = _factorise(matrix, shift, pivoting=0.0)
        for _ in range(8):
            image, left = factors.solve(right), factors.solve(left, "T")
            bounds = shift - right / image
            left, right = left / left.max(), image / image.max()
        upper = bounds.max()
        if shift - bounds.min() < 2 * margin:  # so these last steps were at the closest shift
            return _mode(matrix, left, right)
    raise ArithmeticError("Noda's iteration did not converge.")


def jump_generators(
    targets: np.ndarray, rates: np.ndarray, f: np.ndarray, g: np.ndarray, k: float
) -> tuple[sparse.sparray, sparse.sparray]:
    """The tilted generator and its derivative in k, from tables `[states, moves]`."""
    possible = rates > 0
    places = np.nonzero(possible)[0], targets[possible]
    tilted = rates * np.exp(k * g)

    def matrix(moves: np.ndarray, diagonal: np.ndarray) -> sparse.sparray:
        jumps = sparse.csr_array((moves[possible], places), shape=(len(f), len(f)))
        return jumps + sparse.diags_array(diagonal, dtype=float)

    return matrix(tilted, k * f - rates.sum(axis=1)), matrix(tilted * g, f)


def _factorise(matrix: sparse.sparray, shift: float, pivoting: float) -> linalg.SuperLU:
    shifted = (shift * sparse.eye_array(matrix.shape[0]) - matrix).tocsc()
    return linalg.splu(shifted, "MMD_AT_PLUS_A", pivoting, options={"SymmetricMode": True})


def _mode(matrix: sparse.sparray, left: np.ndarray, right: np.ndarray) -> Mode:
    left = left / (left @ right)
    return Mode(float(left @ (matrix @ right)), left, right)
