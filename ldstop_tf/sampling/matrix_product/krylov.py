"""A few steps towards the eigenvector with the largest real eigenvalue."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from ldstop_tf.processes.tables import UnsuitableError
from ldstop_tf.sampling.matrix_product.policy import POLICY

_CHECK_EVERY = 4
_CANCELLED = 1e-4  # of a squared length; the rest is then made orthogonal once more


def improve(
    apply: Callable[[np.ndarray], np.ndarray], start: np.ndarray, symmetric: bool, most: int
) -> tuple[np.ndarray, float, int]:
    """A better unit vector, its eigenvalue, and the number of products used.

    It stops at a share of the first residual, never at a fixed one, so that every visit gains.
    """
    basis, small = np.empty((most + 1, start.size)), np.zeros((most + 1, most))
    if not start @ start > 0:
        raise UnsuitableError("the sweeps do not settle")
    basis[0] = start / math.sqrt(start @ start)
    for count in range(1, most + 1):
        known, new = basis[:count], apply(basis[count - 1])
        if count == 1:
            shift = basis[0] @ new  # λ grows with the sites, and would cancel at every step
        new -= shift * basis[count - 1]
        small[:count, count - 1] = overlaps = known @ new
        new -= overlaps @ known
        if (squared := new @ new) < _CANCELLED * (overlaps @ overlaps) or not symmetric:
            overlaps = known @ new
            new -= overlaps @ known
            small[:count, count - 1] += overlaps
            squared = new @ new
        length = small[count, count - 1] = math.sqrt(squared)
        rounding = 2e-15 * (abs(shift) + 1)
        if length <= rounding or count == most or count % _CHECK_EVERY == 0:
            value, vector = _top(small[:count, :count], symmetric)
            if (residual := length * abs(vector[-1])) <= max(
                POLICY.reduction * small[1, 0], rounding
            ):
                break
        basis[count] = new / length
    # Without symmetry a Ritz value can lie far from any eigenvalue.
    if not symmetric and residual > max(small[1, 0], value):
        return basis[0], shift, count
    return np.copysign(1.0, vector[0]) * (vector @ known), shift + value, count


def _top(matrix: np.ndarray, symmetric: bool) -> tuple[float, np.ndarray]:
    if symmetric:
        values, vectors, _ = lapack.dsyev(matrix)
        return values[-1], vectors[:, -1]
    values, _, _, vectors, _ = lapack.dgeev(matrix, compute_vl=False)
    best = values.argmax()  # of a complex pair, the column with the real part
    return values[best], vectors[:, best] / np.linalg.norm(vectors[:, best])
