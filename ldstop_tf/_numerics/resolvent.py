"""Linear systems in the generator L of a Markov process, given its rates between states."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse import linalg as sparse_linalg

from ldstop_tf._numerics import elimination
from ldstop_tf._numerics.elimination import LEAST_PIVOT, Solve

Method = Literal["elimination", "direct", "iterative"]

_STIFF = 1e5
_MOST_STATES_ELIMINATED = 400
_MOST_DIRECT_WORK = 2e10
_LEAST_SHIFT = 1e-15  # of a state's escape rate; LU cannot see a smaller one
_MOST_ITERATIONS = 3000


def method_for(rates: sparse.csr_array) -> Method:
    """Subtraction-free elimination if small and stiff; LU unless it would fill in; else Krylov."""
    size = rates.shape[0]
    if size <= _MOST_STATES_ELIMINATED:
        positive = rates.data[rates.data > 0]
        stiff = positive.size and positive.max() > _STIFF * positive.min()
        return "elimination" if stiff or size <= 16 else "direct"
    pattern = sparse.csr_array(rates + rates.T + sparse.eye_array(size))
    position = np.argsort(csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True))
    width = position - np.minimum.reduceat(position[pattern.indices], pattern.indptr[:-1])
    return "direct" if np.sum(width.astype(float) ** 2) <= _MOST_DIRECT_WORK else "iterative"


def solve_shifted(
    rates: sparse.csr_array, shift: float, source: np.ndarray, method: Method
) -> np.ndarray:
    """u with (shift − L) u = source, up to a constant."""
    if method == "iterative":
        return _krylov(rates, shift, tolerance=1e-4)(source, False)
    solve = _factorise(rates, np.full(len(source), shift), method)
    # The constant in u is of size source / shift, and would drown a small step in rounding.
    level = shift * solve(source, False)[source.argmax()]
    return solve(source - level, False)


def lifetimes(rates: sparse.csr_array, killing: np.ndarray, method: Method) -> np.ndarray:
    """u with (killing − L) u = 1, by a factorisation."""
    return _factorise(rates, killing, method)(np.ones(len(killing)), False)


class Stationary(NamedTuple):
    """The stationary law, and the solver of −L u = source − mean(source)."""

    probabilities: np.ndarray
    poisson: Callable[[np.ndarray], np.ndarray]


def stationary(rates: sparse.csr_array, method: Method) -> Stationary:
    """Solve for the stationary law. `rates` has no diagonal."""
    size = rates.shape[0]
    escape = np.maximum(rates.sum(axis=1), LEAST_PIVOT)
    if method == "iterative":
        solve = _krylov(rates, 0.0, tolerance=1e-11)
        law = solve(escape / escape.sum(), True)
    else:
        # Killing at one state makes L invertible and changes neither answer.
        home = _home(rates, escape, method)
        killing = np.where(np.arange(size) == home, escape.max(), 0.0)
        solve = _factorise(rates, killing, method)
        law = solve(killing, True)
    law = np.maximum(law, 0.0)
    law /= law.sum()
    return Stationary(law, lambda source: solve(source - law @ source, False))


def _home(rates: sparse.csr_array, escape: np.ndarray, method: Method) -> int:
    """A state that the process soon returns to: in time, or for LU's rounding, in moves."""
    ones = np.ones(len(escape))
    if method == "elimination":
        return int(_factorise(rates, LEAST_PIVOT * ones, method)(ones, True).argmax())
    nearly_singular = _factorise(rates, 1e-13 * escape, method)
    visits = np.abs(nearly_singular(ones, True))
    return int(np.argmax(np.abs(nearly_singular(visits / visits.max() * escape, True)) * escape))


def dominant_lu(dominant: sparse.sparray) -> sparse_linalg.SuperLU:
    """LU of a diagonally dominant matrix, without the pivoting that would spoil its signs."""
    return sparse_linalg.splu(
        sparse.csc_array(dominant),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
    )


def _factorise(rates: sparse.csr_array, killing: np.ndarray, method: Method) -> Solve:
    if method == "elimination":
        return elimination.factorise(rates, killing)
    escape = rates.sum(axis=1)
    diagonal = escape + np.maximum(killing, _LEAST_SHIFT * escape + LEAST_PIVOT)
    factors = dominant_lu(sparse.diags_array(diagonal) - rates)
    return lambda source, transposed: factors.solve(source, "T" if transposed else "N")


def _krylov(rates: sparse.csr_array, shift: float, tolerance: float) -> Solve:
    """Adds a term of rank one, which lifts the eigenvalue of the constants away from zero."""
    size = rates.shape[0]
    diagonal = np.maximum(rates.sum(axis=1) + shift, LEAST_PIVOT)
    lift = diagonal / diagonal.sum() * np.median(diagonal)

    def solve(source: np.ndarray, transposed: bool) -> np.ndarray:
        def apply(u: np.ndarray) -> np.ndarray:
            if transposed:
                return diagonal * u - rates.T @ u + lift * u.sum()
            return diagonal * u - rates @ u + lift @ u

        unit = np.abs(source).max() or 1.0
        operator = sparse_linalg.LinearOperator((size, size), apply, dtype=float)
        jacobi = sparse_linalg.LinearOperator((size, size), lambda u: u / diagonal, dtype=float)
        answer, failed = sparse_linalg.bicgstab(
            operator, source / unit, rtol=tolerance, maxiter=_MOST_ITERATIONS, M=jacobi
        )
        if failed:
            answer, _ = sparse_linalg.lgmres(
                operator, source / unit, rtol=tolerance, maxiter=_MOST_ITERATIONS // 30, M=jacobi
            )
        return answer * unit

    return solve
