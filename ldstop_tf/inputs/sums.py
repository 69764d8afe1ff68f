"""Telling from a matrix's sums what it is, allowing for rounding."""

import numpy as np
from scipy import sparse

# Lets through 0.33 three times, the coarsest rounding that tables are printed with.
PRINTED_ROUNDING = 1e-2 + 1e-9
ROWS, COLUMNS = 1, 0


def machine_rounding(matrix: sparse.csr_array) -> float:
    """The relative error of a sum that floating point alone explains."""
    with np.errstate(over="ignore"):
        was_float32 = np.array_equal(matrix.data, matrix.data.astype(np.float32))
    longest_row = np.diff(matrix.indptr).max()
    return float(4 * np.finfo(np.float32).eps * np.sqrt(longest_row)) if was_float32 else 1e-12


def stochastic_error(matrix: sparse.csr_array, axis: int, total: float = 1.0) -> np.ndarray:
    """How far each row or column is from summing to `total`, relative to it."""
    return np.abs(matrix.sum(axis=axis) / total - 1.0)


def generator_error(matrix: sparse.csr_array, axis: int) -> np.ndarray:
    """How far each row or column is from summing to 0, relative to its own rates."""
    scale = abs(matrix).sum(axis=axis) / 2
    return np.abs(matrix.sum(axis=axis)) / np.where(scale > 0, scale, 1.0)


def is_stochastic(matrix: sparse.csr_array, axis: int = ROWS, total: float = 1.0) -> bool:
    """Whether every row or column sums to `total`, as far as a printed table would."""
    return bool(stochastic_error(matrix, axis, total).max() <= PRINTED_ROUNDING)


def is_generator(matrix: sparse.csr_array, axis: int = ROWS) -> bool:
    """Whether a negative diagonal balances every row or column."""
    balanced = generator_error(matrix, axis).max() <= PRINTED_ROUNDING
    return bool(balanced and matrix.diagonal().min() < 0)


def is_transposed(row_error: np.ndarray, column_error: np.ndarray, exact: float) -> bool:
    """Whether the columns add up where the rows should.

    A slow process has rows that nearly add up even when transposed, so exact
    columns count against rows that are merely close.
    """
    rows, columns = row_error.max(), column_error.max()
    return bool(columns <= PRINTED_ROUNDING < rows or (columns <= exact and rows > 100 * exact))
