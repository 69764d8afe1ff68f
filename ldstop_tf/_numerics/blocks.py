"""A large sparse matrix in blocks of rows, which fit the cache and run side by side.

The blocks do not depend on the number of cores, so neither does any result.
"""

import functools
import itertools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np
from scipy import sparse

_ENTRIES, _MOST_THREADS = 2**17, 8
_Part = TypeVar("_Part")
_Value = TypeVar("_Value")


def cores() -> int:
    """Those that this process may use, which on a cluster are fewer than the machine has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _threads(process: int) -> ThreadPoolExecutor:
    """By process, since a forked one inherits none."""
    return ThreadPoolExecutor(min(cores(), _MOST_THREADS))


def each(function: Callable[[_Part], _Value], parts: Sequence[_Part]) -> list[_Value]:
    """`function` of every part. NumPy and SciPy let other threads run meanwhile."""
    if len(parts) == 1:
        return [function(parts[0])]
    return list(_threads(os.getpid()).map(function, parts))


class Block:
    """Some consecutive `rows`, and the `moves` that are their entries."""

    def __init__(self, matrix: sparse.csr_array, rows: slice) -> None:
        first, last = matrix.indptr[rows.start], matrix.indptr[rows.stop]
        self.rows, self.moves, self._width = rows, slice(first, last), matrix.shape[1]
        self.starts = (matrix.indptr[rows.start : rows.stop + 1] - first).astype(np.int32)
        self.targets, self._degrees = matrix.indices[self.moves], np.diff(self.starts)

    @classmethod
    def all_of(cls, matrix: sparse.csr_array) -> list["Block"]:
        cuts = np.searchsorted(matrix.indptr, np.arange(_ENTRIES, matrix.nnz, _ENTRIES))
        edges = np.unique([0, *cuts, matrix.shape[0]]).tolist()
        return [cls(matrix, slice(*pair)) for pair in itertools.pairwise(edges)]

    def part_of(self, entries: np.ndarray) -> sparse.csr_array:
        """These rows of a matrix with the same pattern."""
        parts = entries[self.moves], self.targets.astype(np.int32, copy=False), self.starts
        return sparse.csr_array(parts, (len(self._degrees), self._width))

    def spread(self, on_rows: np.ndarray) -> np.ndarray:
        """Each row's value at each of its moves."""
        return np.repeat(on_rows, self._degrees)

    def sum(self, on_moves: np.ndarray) -> np.ndarray:
        """Over each row."""
        return self._summing @ on_moves

    @functools.cached_property
    def stays(self) -> np.ndarray:
        """The moves that lead back to their own row."""
        return np.flatnonzero(self.targets == self.spread(np.r_[self.rows]))

    @functools.cached_property
    def _summing(self) -> sparse.csr_array:
        # A product with it is several times faster than `np.bincount`.
        count = len(self.targets)
        parts = np.ones(count), np.arange(count, dtype=np.int32), self.starts
        return sparse.csr_array(parts, (len(self._degrees), count))


def is_huge(matrix: sparse.csr_array) -> bool:
    """Whether a product with it waits for memory."""
    return matrix.nnz > 2 * _ENTRIES


def product(matrix: sparse.csr_array, dtype: type) -> Callable[[np.ndarray], np.ndarray]:
    """`matrix @ vector`, for many vectors."""
    entries: np.ndarray = matrix.data.astype(dtype, copy=False)
    if not is_huge(matrix):
        return sparse.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape).__matmul__
    parts = [block.part_of(entries) for block in Block.all_of(matrix)]
    return lambda vector: np.concatenate(each(lambda part: part @ vector, parts))
