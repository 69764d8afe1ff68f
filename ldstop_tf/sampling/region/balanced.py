"""The dominant eigenpair of a region from a good guess, by two-sided inverse iteration.

The matrix is rescaled so that both eigenvectors are the square root of the driven law. That halves
their range of magnitudes, and makes a reversible process symmetric.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import blas
from scipy.sparse import linalg

from ldstop_tf.sampling.region.listing import Listing
from ldstop_tf.sampling.region.whole import EPS, Eigenpair

Solve = Callable[[np.ndarray, bool, float], np.ndarray]  # source, transposed, tolerance

_MOST_SHIFTS, _MOST_SOLVES, _MOST_ITERATIONS, _MOST_BLOCKS, _SWEEPS = 24, 16, 300, 2500, 12
_LEAST_SHIFT = 1e-13  # of the rates; a factorisation cannot see a smaller one
_TINY = 1e-300


class _Tilted:
    """The tilted generator with the paths that leave ended. For a chain, exp(−level) Π − 1."""

    def __init__(self, listing: Listing, timed: bool, k: float, level: float) -> None:
        inside, self.k, self.size = listing.targets >= 0, k, len(listing.f)
        self.sources, self.targets = np.nonzero(inside)[0], listing.targets[inside]
        self.base, self.gain, self.level = listing.weights[inside], listing.g[inside], 0.0
        self.in_state = listing.f * timed
        if not timed:
            self.gain, self.level = self.gain + listing.f[self.targets], level
        self.lost = (listing.weights * ~inside).sum(axis=1)
        self.diagonal = k * self.in_state - listing.weights.sum(axis=1)
        self._rows = np.append(0, np.cumsum(inside.sum(axis=1))).astype(np.int32)

    def factors(self, gauge: np.ndarray) -> np.ndarray:
        return (self.k * self.gain - self.level) + (gauge[self.targets] - gauge[self.sources])

    def matrix(self, entries: np.ndarray) -> sparse.csr_array:
        parts = entries, self.targets.astype(np.int32), self._rows
        return sparse.csr_array(parts, (self.size, self.size))


@np.errstate(all="ignore")
def solve_balanced(
    listing: Listing, timed: bool, k: float, guess: Eigenpair, cheap: bool, tolerance: float
) -> Eigenpair | None:
    """None if it does not converge. `tolerance` is for the residual of Krylov's method."""
    tilted = _Tilted(listing, timed, k, guess.values[0])
    potential, log_law, margin = guess.potential, guess.log_law, 1.0
    blocks = np.zeros(0, int) if cheap else _blocks(listing.states)
    for attempt in range(_MOST_SHIFTS if cheap else _MOST_SHIFTS // 2):
        half = np.maximum(log_law - log_law.max(), np.log(_TINY)) / 2
        gauge, right = potential - half, np.exp(half) / np.linalg.norm(np.exp(half))
        entries = tilted.base * np.exp(tilted.factors(gauge))
        jumps, left = tilted.matrix(entries), right
        if not timed:  # so that the eigenvalue of the jumps is near 1
            growth = left @ (jumps @ right)
            tilted.level, entries = tilted.level + np.log(growth), entries / growth
            jumps = tilted.matrix(entries)
        matrix = sparse.csr_array(jumps + sparse.diags_array(tilted.diagonal))
        scale = left @ (jumps @ right + np.abs(tilted.diagonal) * right)
        value, residual = _quotient(matrix, right, left)
        if not np.isfinite(residual):
            return None
        shift = value + margin * max(residual, _LEAST_SHIFT * scale)
        shifted = sparse.csr_array(shift * sparse.eye_array(tilted.size) - matrix)
        if cheap:
            solve = _factorised(shifted)
            right, left, converged = _iterate(solve, right)
            if not min(right.min(), left.min()) >= 0:  # the shift is below the eigenvalue
                margin *= 8
                continue
            margin = max(margin / 8, 1.0)
            converged &= shift - _quotient(matrix, right, left)[0] < 1e-4 * scale
        else:
            enough = max(tolerance, 1e-14 * scale)
            solve = _krylov(shifted, right, blocks, 1e-5 * scale)
            converged = residual <= enough
            if not converged and attempt:
                aim = float(min(max(0.3 * enough / residual, 30 * residual / scale, 1e-5), 0.05))
                right = np.abs(right + solve(matrix @ right - value * right, False, aim))
                left = np.abs(left + solve(left @ matrix - value * left, True, aim))
            if not converged and (residual > 1e4 * enough or not attempt):
                # Positive sweeps smooth a rough guess, and the noise in the smallest entries.
                holding, left = np.maximum(value - tilted.diagonal, EPS * scale), left.copy()
                for _ in range(_SWEEPS):
                    right += 0.7 * (jumps @ right / holding - right)
                    left += 0.7 * (left @ jumps / holding - left)
        log_right, log_left = np.log(np.maximum([right, left], _TINY))
        potential, log_law = gauge + log_right, log_right + log_left
        if converged and left @ right > 0.5 * np.linalg.norm(left) * np.linalg.norm(right):
            left = left / (left @ right)
            value, residual = _quotient(matrix, right, left)
            sizes = residual + 4 * EPS * scale, scale, shift - value
            return _measure(tilted, timed, entries, potential, right, left, solve, *sizes)
    return None


def _quotient(matrix: sparse.csr_array, right: np.ndarray, left: np.ndarray) -> tuple[float, float]:
    """Rayleigh's quotient, and the larger of the two residuals."""
    image = matrix @ right
    value = left @ image / (left @ right)
    pairs = (image, right), (left @ matrix, left)
    return value, np.max([np.linalg.norm(y - value * x) / np.linalg.norm(x) for y, x in pairs])


def _iterate(solve: Solve, start: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    """Exact solves subtract nothing, so even the smallest entries converge."""
    vectors, change = np.array([start, start]), np.inf
    for count in range(_MOST_SOLVES):
        before, last = vectors, change
        vectors = np.array([solve(before[0], False, 0.0), solve(before[1], True, 0.0)])
        vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
        change = np.abs(np.log((vectors + 1e-140) / (before + 1e-140))).max()
        if not change > 1e-12 or (count > 5 and change > last / 4):
            break
    return vectors[0], vectors[1], bool(change <= 1e-10)


def _factorised(shifted: sparse.csr_array) -> Solve:
    try:
        factors = linalg.splu(
            sparse.csc_array(shifted),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,  # an M-matrix needs no pivoting
            options={"SymmetricMode": True},
        )
    except RuntimeError:  # singular, so the shift is too low
        return lambda source, transposed, tolerance: -source
    return lambda source, transposed, tolerance: factors.solve(source, "T" if transposed else "N")


def _blocks(states: np.ndarray) -> np.ndarray:
    """Labels that group neighbouring states into few enough blocks to factorise."""
    ranks = np.array([np.unique(column, return_inverse=True)[1] for column in states.T]).T
    codes, side = np.random.RandomState(0).randint(2**40, size=states.shape[1], dtype=np.int64), 2
    while (labels := np.unique(ranks // side @ codes, return_inverse=True)[1]).max() > _MOST_BLOCKS:
        side += 1 + side // 4
    return labels


def _krylov(shifted: sparse.csr_array, null: np.ndarray, blocks: np.ndarray, guard: float) -> Solve:
    """Slow modes are solved for on the blocks, where `guard` keeps the shift above λ.

    A term of rank one lifts the eigenvalue of `null` away from zero.
    """
    diagonal, size = np.abs(shifted.diagonal()), len(null)
    shape = null / np.sqrt(np.bincount(blocks, null**2))[blocks]
    spread = sparse.csr_array((shape, blocks, np.arange(size + 1)))
    coarse = spread.T @ shifted @ spread
    coarse_solve = _factorised(coarse + guard * sparse.eye_array(coarse.shape[0]))

    def solve(source: np.ndarray, transposed: bool, tolerance: float) -> np.ndarray:
        matrix, unit = shifted.T if transposed else shifted, np.linalg.norm(source) or 1.0

        def apply(x: np.ndarray) -> np.ndarray:
            return blas.daxpy(null, matrix @ x, a=guard * (null @ x))

        def approximate(x: np.ndarray) -> np.ndarray:
            return x / diagonal + spread @ coarse_solve(x @ spread, transposed, 0.0)

        operator, inverse = (
            linalg.LinearOperator(matrix.shape, f, dtype=float) for f in (apply, approximate)
        )
        options = {"rtol": tolerance, "maxiter": _MOST_ITERATIONS, "M": inverse}
        return unit * linalg.bicgstab(operator, source / unit, **options)[0]

    return solve


def _measure(
    tilted: _Tilted,
    timed: bool,
    entries: np.ndarray,
    potential: np.ndarray,
    right: np.ndarray,
    left: np.ndarray,
    solve: Solve,
    residual: float,
    scale: float,
    offset: float,
) -> Eigenpair:
    """λ and its derivatives by perturbation theory. `offset` is how far `solve` is shifted."""
    law, k = left * right, tilted.k
    # In this form a λ far smaller than the rates keeps its digits.
    excess = law[tilted.sources] * tilted.base * np.expm1(tilted.factors(potential))
    value = excess.sum() + law @ (k * tilted.in_state - tilted.lost)
    rounding = np.abs(excess).sum() + law @ np.abs(k * tilted.in_state) + abs(tilted.level)
    slope = tilted.matrix(entries * tilted.gain / (1.0 if timed else 1 + value))
    pushed, pulled = slope @ right + tilted.in_state * right, left @ slope + tilted.in_state * left
    a = left @ pushed
    flux = np.abs(left[tilted.sources] * slope.data * right[tilted.targets])
    gross = flux.sum() + law @ np.abs(tilted.in_state)
    pushed, pulled = pushed - a * right, pulled - a * left
    # At k = 0 these give λ'', and must be freed of the shift. Elsewhere only their size matters.
    rise, fall, change = np.zeros_like(right), np.zeros_like(left), np.inf
    for _ in range(1 if k else _MOST_SOLVES):
        before, tolerance = rise, 0.05 if k else float(np.clip(300 * residual / scale, 1e-10, 1e-2))
        rise = solve(pushed + offset * rise, False, tolerance)
        fall = solve(pulled + offset * fall, True, tolerance)
        rise, fall = rise - (left @ rise) * right, fall - (right @ fall) * left
        change = float(np.linalg.norm(rise - before))
        if abs(offset) * change <= tolerance * np.linalg.norm(pushed):
            break
    direct = flux @ np.abs(tilted.gain) - (0.0 if timed else a**2)
    lever = np.linalg.norm(rise) + np.linalg.norm(fall)
    spread = np.linalg.norm(pushed) + np.linalg.norm(pulled)
    slowness = lever / spread if spread else 0.0
    errors = [
        16 * EPS * rounding + min(residual, 100 * residual**2 * slowness),
        2 * residual * lever + 64 * EPS * gross,
        abs(pulled @ rise - pushed @ fall)
        + (4 * abs(offset) * change + 10 * residual * lever) * lever
        + tolerance * (spread * lever + flux @ np.abs(tilted.gain)),
    ]
    scgf = value if timed else tilted.level + np.log1p(value)
    values = np.array([scgf, a, direct + pulled @ rise + pushed @ fall])
    log_law = np.log(np.maximum(right, _TINY)) + np.log(np.maximum(left, _TINY))
    a_spread = float(np.sqrt(left / np.maximum(right, _TINY) @ pushed**2))
    return Eigenpair(potential, log_law, values, np.array(errors), a_spread)
