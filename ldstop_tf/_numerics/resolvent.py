"""Linear systems in the generator L of a Markov process, given its rates between states."""

import functools
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse import linalg as sparse_linalg

from ldstop_tf._numerics import blocks, elimination, krylov
from ldstop_tf._numerics.elimination import LEAST_PIVOT, Solve
from ldstop_tf._numerics.newton_steps import threads_for

_STIFF = 1e5
MOST_STATES_ELIMINATED = 400
_MOST_DIRECT_WORK = 2e10
_SHARP = 1e-11  # the residual of a solve whose answer is reported
_LEAST_SHIFT = 1e-15  # of a state's escape rate; LU cannot see a smaller one
_FEW_ITERATIONS, _MOST_ITERATIONS = 150, 3000
_WORK_OF_AN_ITERATION = 4  # for each move, in the multiplications of a factorisation


class Ordered:
    """LU of many matrices with the entries of one, whose ordering is found once.

    Attributes:
        iterations: How many of Krylov's cost as much as one factorisation; 0 if too few to try.
    """

    def __init__(self, pattern: sparse.csr_array) -> None:
        size = pattern.shape[0]
        sources, states = np.repeat(np.arange(size), np.diff(pattern.indptr)), np.arange(size)
        rows, columns = np.append(sources, states), np.append(pattern.indices, states)
        entries = np.append(np.full(len(sources), -1.0), np.diff(pattern.indptr) + 1.0)
        factors = dominant_lu(sparse.coo_array((entries, (rows, columns))))
        work = np.sum(np.diff(factors.L.indptr).astype(float) ** 2) / (len(sources) + 4 * size)
        iterations = int(work / _WORK_OF_AN_ITERATION)
        self._place, self.iterations = factors.perm_c, iterations * (iterations > _FEW_ITERATIONS)
        self._order, place = np.argsort(self._place), self._place.astype(np.int64)
        keys, self._slots = np.unique(place[columns] * size + place[rows], return_inverse=True)
        starts = np.searchsorted(keys, np.arange(size + 1) * size)
        self._layout = (keys % size).astype(np.int32), starts.astype(np.int32)

    def factorise(self, rates: np.ndarray, diagonal: np.ndarray) -> Solve:
        """Of the diagonal less the rates, which are in the order of the pattern's entries."""
        entries = np.bincount(self._slots, np.append(-rates, diagonal))
        matrix = sparse.csc_array((entries, *self._layout), (len(diagonal),) * 2)
        # Graphs this sparse have no dense blocks, and looking for them doubles the time.
        factors = sparse_linalg.splu(matrix, "NATURAL", 0.0, 1, 4, {"SymmetricMode": True})

        def solve(source: np.ndarray, transposed: bool) -> np.ndarray:
            return factors.solve(source[self._order], "T" if transposed else "N")[self._place]

        return solve


Method = Literal["elimination", "direct", "iterative"] | Ordered


def method_for(rates: sparse.csr_array) -> Method:
    """Subtraction-free elimination if small and stiff; LU unless it would fill in; else Krylov."""
    size = rates.shape[0]
    if size <= MOST_STATES_ELIMINATED:
        positive = rates.data[rates.data > 0]
        stiff = positive.size and positive.max() > _STIFF * positive.min()
        return "elimination" if stiff or size <= 16 else "direct"
    parts = np.ones(rates.nnz, bool), rates.indices.astype(np.int32), rates.indptr.astype(np.int32)
    links = sparse.csr_array(parts, rates.shape)
    pattern = sparse.csr_array(links + links.T + sparse.eye_array(size, dtype=bool, format="csr"))
    position = np.argsort(csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True))
    width = position - np.minimum.reduceat(position[pattern.indices], pattern.indptr[:-1])
    return "direct" if np.sum(width.astype(float) ** 2) <= _MOST_DIRECT_WORK else "iterative"


def prefers_krylov(method: Method) -> bool:
    """Whether it is tried before any factorisation."""
    return method == "iterative" or (isinstance(method, Ordered) and method.iterations > 0)


def more_careful(method: Method) -> list[Method]:
    """The methods that keep more digits of rare moves, the cheapest first."""
    if isinstance(method, Ordered) and method.iterations:
        return ["direct", "elimination"]
    return [] if method == "elimination" else ["elimination"]


def solve_shifted(
    rates: sparse.csr_array, shift: float, source: np.ndarray, method: Method, tolerance: float
) -> np.ndarray:
    """u with (shift − L) u = source, up to a constant. `tolerance` is for Krylov's method."""
    if (answer := _krylov(rates, shift, source, method, tolerance)) is not None:
        return answer
    solve = factorise(rates, np.full(len(source), shift), method)
    # The constant in u is of size source / shift, and would drown a small step in rounding.
    level = shift * solve(source, False)[source.argmax()]
    return solve(source - level, False)


def lifetimes(
    rates: sparse.csr_array, killing: np.ndarray, source: np.ndarray, method: Method
) -> np.ndarray:
    """u with (killing − L) u = source, which are both positive."""
    # A residual below the source in every state keeps u positive.
    tolerance = 0.1 / len(source) ** 0.5
    answer = _krylov(rates, killing, source, method, tolerance, lifted=False)
    return factorise(rates, killing, method)(source, False) if answer is None else answer


class Stationary(NamedTuple):
    """The stationary law, and the solver of −L u = source − mean(source)."""

    probabilities: np.ndarray
    poisson: Callable[[np.ndarray], np.ndarray]


def stationary(
    rates: sparse.csr_array, method: Method, known: np.ndarray | None = None
) -> Stationary:
    """Solve for the stationary law, unless it is `known`. `rates` has no diagonal."""
    escape = np.maximum(rates.sum(axis=1), LEAST_PIVOT)

    @functools.cache
    def killed() -> tuple[Solve, np.ndarray]:
        # Killing at one state makes L invertible and changes neither answer.
        home = _home(rates, escape, method) if known is None else np.argmax(known * escape)
        killing = np.where(np.arange(len(escape)) == home, escape.max(), 0.0)
        return factorise(rates, killing, method), killing

    def poisson(source: np.ndarray) -> np.ndarray:
        source = source - law @ source
        answer = _krylov(rates, 0.0, source, method, _SHARP)
        return killed()[0](source, False) if answer is None else answer

    found = known
    if found is None:
        found = _krylov(rates, 0.0, escape / escape.sum(), method, _SHARP, transposed=True)
    law = np.maximum(killed()[0](killed()[1], True) if found is None else found, 0.0)
    law /= law.sum()
    return Stationary(law, poisson)


def _home(rates: sparse.csr_array, escape: np.ndarray, method: Method) -> int:
    """A state that the process soon returns to: in time, or for LU's rounding, in moves."""
    ones = np.ones(len(escape))
    if method == "elimination":
        return int(factorise(rates, LEAST_PIVOT * ones, method)(ones, True).argmax())
    nearly_singular = factorise(rates, 1e-13 * escape, method)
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


def factorise(rates: sparse.csr_array, killing: np.ndarray, method: Method) -> Solve:
    """For (killing − L) u = source."""
    if method == "elimination":
        return elimination.factorise(rates, killing)
    escape = rates.sum(axis=1)
    diagonal = escape + np.maximum(killing, _LEAST_SHIFT * escape + LEAST_PIVOT)
    if isinstance(method, Ordered):
        return method.factorise(rates.data, diagonal)
    factors = dominant_lu(sparse.diags_array(diagonal) - rates)
    return lambda source, transposed: factors.solve(source, "T" if transposed else "N")


def _krylov(
    rates: sparse.csr_array,
    killing: np.ndarray | float,
    source: np.ndarray,
    method: Method,
    tolerance: float,
    transposed: bool = False,
    lifted: bool = True,
) -> np.ndarray | None:
    """None where a factorisation is to do it instead.

    If `lifted`, a term of rank one moves the eigenvalue of the constants away from zero.
    """
    if not prefers_krylov(method):
        return None
    moves, unit = sparse.csr_array(rates.T) if transposed else rates, np.abs(source).max() or 1.0
    diagonal = np.maximum(rates.sum(axis=1) + killing, LEAST_PIVOT)
    level = lifted * np.median(diagonal) / diagonal.sum()

    def operator(dtype: type) -> krylov.Operator:
        moved, scales = blocks.product(moves, dtype), diagonal.astype(dtype, copy=False)

        def apply(y: np.ndarray) -> np.ndarray:  # to u = y / diagonal, which is Jacobi's scaling
            u = y / scales
            image = moved(u)
            image -= float(level * u.sum()) * scales if transposed else float(level * y.sum())
            return np.subtract(y, image, out=image)

        return apply

    most = method.iterations if isinstance(method, Ordered) else _MOST_ITERATIONS
    with threads_for(0), np.errstate(all="ignore"):  # pools of threads would wait for each other
        apply, rough = operator(np.float64), operator(np.float32) if blocks.is_huge(moves) else None
        answer = krylov.solve(apply, source / unit, tolerance, most, rough)
    if answer is None and method == "iterative":
        whole = sparse_linalg.LinearOperator(rates.shape, apply, dtype=float)
        answer, _ = sparse_linalg.lgmres(whole, source / unit, rtol=tolerance, maxiter=most // 30)
    return None if answer is None else answer * (unit / diagonal)
