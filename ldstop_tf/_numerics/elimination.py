"""Solving (killing − L) u = source with pivots that are sums of positive terms.

Nothing is subtracted (Grassmann, Taksar and Heyman, 1985), so rare moves keep their digits.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

Solve = Callable[[np.ndarray, bool], np.ndarray]  # right-hand side, transposed

LEAST_PIVOT = 1e-150
_ALWAYS_DENSE, _MOST_DENSE = 100, 1500
_MOST_ENTRIES, _MOST_WORK = 2e7, 2e8  # in one round, and in all


class FillError(Exception):
    """Elimination would make too many new moves."""


class _Round(NamedTuple):
    """States with no moves between them, removed together."""

    removed: np.ndarray
    pivots: np.ndarray
    inward: sparse.csr_array  # rates from the kept states to the removed ones
    outward: sparse.csr_array  # probabilities of the moves back


def factorise(rates: sparse.csr_array, killing: np.ndarray) -> Solve:
    """Remove states in sparse rounds, then the rest as a dense matrix. `rates` has no diagonal."""
    rounds, work = [], 0
    while (size := len(killing)) > _ALWAYS_DENSE:
        if size <= _MOST_DENSE and rates.nnz > 0.1 * size**2:
            break
        removed = _far_apart(rates)
        leaving, staying = rates[removed], rates[~removed]
        pivots = np.maximum(killing[removed] + leaving.sum(axis=1), LEAST_PIVOT)
        inward, outward = staying[:, removed], sparse.diags_array(1 / pivots) @ leaving[:, ~removed]
        entries = rates.nnz + np.diff(outward.indptr)[inward.indices].sum()
        work += entries
        if entries > _MOST_ENTRIES or work > _MOST_WORK:
            raise FillError
        rounds.append(_Round(removed, pivots, inward, outward))
        rates = staying[:, ~removed] + inward @ outward
        rates = rates - sparse.diags_array(rates.diagonal())
        killing = killing[~removed] + inward @ (killing[removed] / pivots)
    core = _dense(rates.toarray(), killing.copy())

    def solve(source: np.ndarray, transposed: bool) -> np.ndarray:
        parts = []
        for removed, pivots, inward, outward in rounds:
            own = source[removed]
            parts.append(own)
            source = source[~removed] + (outward.T @ own if transposed else inward @ (own / pivots))
        answer = core(source, transposed)
        for (removed, pivots, inward, outward), own in zip(rounds[::-1], parts[::-1], strict=True):
            kept, answer = answer, np.empty(len(removed))
            answer[~removed] = kept
            back = inward.T @ kept / pivots if transposed else outward @ kept
            answer[removed] = own / pivots + back
        return answer

    return solve


def _far_apart(rates: sparse.csr_array) -> np.ndarray:
    """A mask of the states that have fewer neighbours than any of their neighbours has."""
    size = rates.shape[0]
    pattern = sparse.csr_array(rates + rates.T + sparse.eye_array(size))
    degree = np.diff(pattern.indptr)
    rank = degree + np.random.RandomState(0).permutation(size) / size
    lowest = rank == np.minimum.reduceat(rank[pattern.indices], pattern.indptr[:-1])
    return lowest & (rank < rank.max())


def _dense(rates: np.ndarray, killing: np.ndarray) -> Solve:
    size = len(killing)
    pivots = np.zeros(size)
    for state in range(size):
        done, later = slice(state), slice(state + 1, None)
        rates[state, later] += rates[state, done] @ rates[done, later]
        killing[state] += rates[state, done] @ killing[done]
        pivots[state] = max(killing[state] + rates[state, later].sum(), LEAST_PIVOT)
        rates[later, state] += rates[later, done] @ rates[done, state]
        rates[later, state] /= pivots[state]
    factors = -rates
    np.fill_diagonal(factors, pivots)
    order = np.arange(size, dtype=np.int32)
    return lambda source, transposed: linalg.lu_solve(
        (factors, order), source, trans=int(transposed), check_finite=False
    )
