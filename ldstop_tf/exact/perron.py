"""The rightmost eigenvalue of a sparse matrix whose off-diagonal entries are positive.

The eigenvector may span more than floating point holds, and the eigenvalue may be too
ill-conditioned for a general solver. So the matrix is rescaled, in logarithms, until its rows
have equal sums: the eigenvalue always lies between the least and the greatest of them.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from ldstop_tf._numerics.resolvent import dominant_lu

ROUNDING = 16 * np.finfo(np.float64).eps
CHEAP_FACTORISATION = 1e9  # operations


@dataclass(frozen=True)
class PositiveMatrix:
    """`diagonal`, plus exp(`logs`) at (`rows`, `columns`); repeated places add."""

    rows: np.ndarray
    columns: np.ndarray
    logs: np.ndarray
    diagonal: np.ndarray

    def rescaled(self, log_vector: np.ndarray) -> "PositiveMatrix":
        """The similar matrix whose eigenvectors are this one's divided by the vector."""
        return replace(self, logs=self.logs + (log_vector[self.columns] - log_vector[self.rows]))

    def restricted(self, keep: np.ndarray) -> "PositiveMatrix":
        """The rows and columns where the mask `keep` holds."""
        inside, position = keep[self.rows] & keep[self.columns], np.cumsum(keep) - 1
        rows, columns = position[self.rows[inside]], position[self.columns[inside]]
        return PositiveMatrix(rows, columns, self.logs[inside], self.diagonal[keep])

    def row_sums(self, entries: np.ndarray) -> np.ndarray:
        """Add up one number for each of `logs`, by row."""
        return np.bincount(self.rows, entries, minlength=self.diagonal.size)

    def log_row_sums(self) -> np.ndarray:
        """The logarithm of each row's sum, without `diagonal`."""
        peaks = np.full(self.diagonal.size, -np.inf)
        np.maximum.at(peaks, self.rows, self.logs)
        return peaks + np.log(self.row_sums(np.exp(self.logs - peaks[self.rows])))

    def pattern(self) -> sparse.csr_array:
        """Which states lead to which."""
        return self._assemble(np.ones(self.logs.size))

    def to_sparse(self) -> sparse.csr_array:
        """The matrix itself."""
        return self._assemble(np.exp(self.logs)) + sparse.diags_array(self.diagonal)

    def _assemble(self, entries: np.ndarray) -> sparse.csr_array:
        size = self.diagonal.size
        return sparse.csr_array((entries, (self.rows, self.columns)), shape=(size, size))


@dataclass(frozen=True)
class Perron:
    """The eigenvalue is `root` times exp(`log_unit`), which keeps a chain's from overflowing."""

    root: float
    log_unit: float
    log_vector: np.ndarray
    converged: bool


def perron(matrix: PositiveMatrix) -> Perron:
    """Solve an irreducible matrix: by factorising where that is cheap, else by Arnoldi."""
    if _factorisation_cost(matrix) > CHEAP_FACTORISATION:
        return _arnoldi(matrix)
    return noda(matrix)


def noda(matrix: PositiveMatrix, tolerance: float = ROUNDING, steps: int = 500) -> Perron:
    """Noda's inverse iteration, shifted to the greatest row sum so that it stays positive."""
    log_vector, log_unit = np.zeros(matrix.diagonal.size), 0.0
    for _ in range(steps):
        matrix, log_step, log_factor = _tame(matrix)
        log_vector, log_unit = log_vector + log_step, log_unit + log_factor
        entries = np.exp(matrix.logs)
        sums = matrix.row_sums(entries) + matrix.diagonal
        sizes = matrix.row_sums(entries * (1 + np.abs(matrix.logs))) + np.abs(matrix.diagonal)
        slack = tolerance * sizes
        upper, lower = np.max(sums - slack), np.min(sums + slack)
        if upper <= lower:
            break
        shifts = np.max(sums - slack / 4) + slack / 2
        log_step = _inverse_iteration(dominant_lu(sparse.diags_array(shifts) - matrix.to_sparse()))
        matrix, log_vector = matrix.rescaled(log_step), log_vector + log_step
    converged = bool(upper <= lower)
    return Perron(
        float((upper + lower) / 2 if converged else upper), log_unit, log_vector, converged
    )


def _inverse_iteration(factors: linalg.SuperLU) -> np.ndarray:
    vector = np.ones(factors.shape[0])
    for _ in range(20):
        following = np.abs(factors.solve(vector))
        following /= following.max()
        if not following.min() > 1e-280:
            break
        vector = following
    return np.log(vector)


def _tame(matrix: PositiveMatrix) -> tuple[PositiveMatrix, np.ndarray, float]:
    """Shrink rows that are orders of magnitude too large, which Noda's steps only halve.

    Returns the new matrix, the rescaling, and the logarithm of a factor taken out of it.
    """
    log_vector = np.zeros(matrix.diagonal.size)
    is_chain = not matrix.diagonal.any()
    log_reach = -np.inf if is_chain else np.log(2 * np.abs(matrix.diagonal).max())
    log_sums = matrix.log_row_sums()
    for _ in range(200):
        floor = max(log_reach, log_sums.max() - 50)
        if log_sums.max() < max(log_reach, log_sums.min()) + 1:
            break
        log_step = (np.maximum(log_sums, floor) - log_sums.max()) / 2
        previous, matrix, log_vector = log_sums, matrix.rescaled(log_step), log_vector + log_step
        log_sums = matrix.log_row_sums()
        if log_sums.max() > previous.max() - 0.01 and log_sums.max() < 300:
            break
    log_factor = float(log_sums.max()) if is_chain or log_sums.max() > 300 else 0.0
    diagonal = matrix.diagonal if is_chain else matrix.diagonal * np.exp(-log_factor)
    return replace(matrix, logs=matrix.logs - log_factor, diagonal=diagonal), log_vector, log_factor


def _arnoldi(matrix: PositiveMatrix) -> Perron:
    """ARPACK, repeated on the matrix rescaled by its answer until the eigenvalue holds still."""
    matrix, log_vector, log_unit = _tame(matrix)
    root, start = np.nan, np.random.default_rng(0).uniform(0.9, 1.1, log_vector.size)
    for _ in range(10):
        operator = matrix.to_sparse()
        # ARPACK's test is relative, so an eigenvalue near 0 has to be moved away from it.
        shift = np.abs(matrix.diagonal).max()
        shifted = operator + shift * sparse.eye_array(start.size)
        try:
            values, vectors = linalg.eigs(shifted, 1, which="LR", v0=start, ncv=30, maxiter=2000)
        except linalg.ArpackNoConvergence:
            break
        previous, root = root, float(values[0].real - shift)
        if abs(root - previous) <= 1e-11 * abs(values[0]):
            return Perron(root, log_unit, log_vector, converged=True)
        # Entries near the rounding error are noise, and must not shape the matrix.
        vector = np.abs(vectors[:, 0])
        log_step = np.log(vector / vector.max() + 1e-10)
        matrix, log_vector = matrix.rescaled(log_step), log_vector + log_step
    return Perron(root, log_unit, log_vector, converged=False)


def _factorisation_cost(matrix: PositiveMatrix) -> float:
    """The operations that a banded LU would take, which a sparse one rarely exceeds."""
    position = np.argsort(csgraph.reverse_cuthill_mckee(matrix.pattern()))
    rows, columns = position[matrix.rows], position[matrix.columns]
    widths = np.zeros(position.size, dtype=np.int64)
    np.maximum.at(widths, np.maximum(rows, columns), np.abs(rows - columns))
    return float(np.sum(widths.astype(np.float64) ** 2))
