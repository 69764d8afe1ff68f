"""A few steps towards the eigenvector with the largest real eigenvalue."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from ldstop_tf.sampling.matrix_product.policy import POLICY

_CHECK_EVERY = 4


def improve(
    apply: Callable[[np.ndarray], np.ndarray], start: np.ndarray, symmetric: bool, most: int
) -> tuple[np.ndarray, float, int]:
    """A better unit vector, its eigenvalue, and the number of products used.

    It stops at a share of the first residual, never at a fixed one, so that every visit gains.
    """
    basis, small = np.empty((most + 1, start.size)), np.zeros((most + 1, most))
    basis[0] = start / np.linalg.norm(start)
    for count in range(1, most + 1):
        known, new = basis[:count], apply(basis[count - 1])
        for _ in range(2):
            overlaps = known @ new
            new -= overlaps @ known
            small[:count, count - 1] += overlaps
        length = small[count, count - 1] = np.sqrt(new @ new)
        rounding = 2e-15 * (abs(small[0, 0]) + 1)
        if length <= rounding or count == most or count % _CHECK_EVERY == 0:
            value, vector = _top(small[:count, :count], symmetric)
            if (residual := length * abs(vector[-1])) <= max(POLICY.reduction * small[1, 0], rounding):
                break
        basis[count] = new / length
    # Without symmetry a Ritz value can lie far from any eigenvalue.
    if not symmetric and residual > max(small[1, 0], value - small[0, 0]):
        return basis[0], small[0, 0], count
    return np.copysign(1.0, vector[0]) * (vector @ known), value, count


def _top(matrix: np.ndarray, symmetric: bool) -> tuple[float, np.ndarray]:
    if symmetric:
        values, vectors, _ = lapack.dsyev(matrix)
        return values[-1], vectors[:, -1]
    values, _, _, vectors, _ = lapack.dgeev(matrix, compute_vl=False)
    best = values.argmax()  # of a complex pair, the column with the real part
    return values[best], vectors[:, best] / np.linalg.norm(vectors[:, best])
