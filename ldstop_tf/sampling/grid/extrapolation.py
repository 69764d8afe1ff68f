"""The limit of values on finer and finer grids, and its error."""

import numpy as np


def extrapolate(
    multiples: np.ndarray, values: np.ndarray, noise: np.ndarray, highest_order: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each column of `values`, the polynomial in h² whose limit has moved least lately.

    The error is that movement over the last three grids, taken as if convergence were only of
    first order. So it still holds where a wall or a rough field spoils the expansion.
    """
    limits, errors = [], []
    for order in range(min(highest_order, len(values) - 3) + 1):
        lately = []
        for end in range(len(values) - 2, len(values) + 1):
            used = slice(end - order - 1, end)
            squares = (multiples[used] / multiples[-1]) ** 2.0
            apart = squares[:, None] - squares + np.diag(squares)
            weights = np.prod(squares[:, None] / apart, axis=1)
            lately.append(weights @ values[used])
        moved = np.abs(lately[2] - lately[:2]) / (multiples[-1] / multiples[-3:-1, None] - 1)
        limits.append(lately[2])
        errors.append(moved.max(axis=0) / 2 + np.sqrt(weights**2 @ noise[used] ** 2))
    best, columns = np.argmin(errors, axis=0), np.arange(values.shape[1])
    return np.array(limits)[best, columns], np.array(errors)[best, columns]
