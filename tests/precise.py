"""λ, a and λ'' of a small matrix process in arbitrary precision, by bisection on M-matrices."""

import mpmath
import numpy as np


def _tilted(matrix, f, g, k, timed):
    size = len(matrix)
    rows = []
    for x in range(size):
        row = [mpmath.mpf(float(entry)) for entry in matrix[x]]
        total = mpmath.fsum(row)
        if timed:
            row = [row[y] * mpmath.exp(k * float(g[x, y])) for y in range(size)]
            row[x] += k * float(f[x]) - total
        else:
            gain = [mpmath.mpf(float(f[y])) + float(g[x, y]) for y in range(size)]
            row = [row[y] / total * mpmath.exp(k * gain[y]) for y in range(size)]
        rows.append(row)
    return rows


def _is_above_root(value, rows):
    """value − matrix has positive pivots exactly when value exceeds the top eigenvalue."""
    left = [[value * (x == y) - entry for y, entry in enumerate(row)] for x, row in enumerate(rows)]
    while left:
        (pivot, *first), *left = left
        if pivot <= 0:
            return False
        left = [
            [entry - row[0] / pivot * top for entry, top in zip(row[1:], first, strict=True)]
            for row in left
        ]
    return True


def _scgf(rows, timed):
    totals = [mpmath.fsum(row) if timed else mpmath.log(mpmath.fsum(row)) for row in rows]
    low, high = min(totals), max(totals)
    for _ in range(300):
        middle = (low + high) / 2
        above = _is_above_root(middle if timed else mpmath.exp(middle), rows)
        low, high = (low, middle) if above else (middle, high)
    return high


def cumulants(matrix, f, g, k, timed):
    """λ, a, I and λ'' at k. For a jump process `matrix` has a zero diagonal."""
    g = np.zeros(np.shape(matrix)) + g
    with mpmath.workdps(120):
        k, step = mpmath.mpf(float(k)), mpmath.mpf(10) ** -28
        below, here, above = (
            _scgf(_tilted(matrix, f, g, k + shift, timed), timed) for shift in (-step, 0, step)
        )
        a = (above - below) / (2 * step)
        curvature = (above - 2 * here + below) / step**2
        return np.array([here, a, k * a - here, curvature], float)
