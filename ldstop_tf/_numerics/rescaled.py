"""The potential of a large table from a guess, by linear algebra on the matrix that it rescales.

The right eigenvector of that matrix is near 1 in every state, so the smallest entries of exp(V)
keep their digits. Nothing here is trusted: Newton's method goes on from whatever it gives.
"""

import functools
from collections.abc import Callable

import numpy as np

from ldstop_tf._numerics import blocks, resolvent
from ldstop_tf._numerics.table import FIRST_RADIUS, Table, Tilt

_MOST_ROUNDS, _MOST_SWEEPS, _SWEEPS_BETWEEN_LOOKS, _MOST_SOLVES = 40, 256, 8, 12
# Widths of the bracket, in escape rates, above which sweeps pay before the other two steps.
_FAR, _BEYOND_NEWTON = 0.02, 0.5
_STEEPEST, _TINY = 300.0, 1e-280


@np.errstate(all="ignore")
def solved(table: Table, tilt: Tilt) -> Tilt:
    """The tilt with the narrowest bracket that was met."""
    best, idle, trusted, top = tilt, 0, np.inf, np.inf
    for _ in range(_MOST_ROUNDS):
        if not 0 < tilt.spread < np.inf or idle > 2:
            break
        before, problem = tilt, _Shifted(table, tilt)
        is_newtons = resolvent.prefers_krylov(table.method) and tilt.spread < trusted
        if (width := problem.width()) > (_BEYOND_NEWTON if is_newtons else _FAR):
            tilt = _moved(table, tilt, problem.swept())
            if not 0 < tilt.spread < np.inf:
                return min(best, tilt, key=lambda each: each.spread)
            problem = _Shifted(table, tilt)
            width = problem.width()
        trial = None
        if resolvent.prefers_krylov(table.method) and tilt.spread < trusted:
            # The linear error need be no smaller than the quadratic one, nor than rounding.
            tolerance = np.clip(max(width, 0.03 * problem.rounding / tilt.spread), 1e-8, 1e-3)
            trial = table.newton(tilt, FIRST_RADIUS, tolerance)[0]
            if not trial.spread < tilt.spread / 2:  # traps compete, and Newton's steps would circle
                trial, trusted = None, tilt.spread / 30
        try:
            tilt = trial or _moved(table, tilt, problem.inverse_iterated())
        except RuntimeError:  # the shift is the eigenvalue, as far as LU can tell
            break
        gains = tilt.spread < 0.9 * best.spread or tilt.top < top - 0.01 * before.spread
        idle, top = 0 if gains else idle + 1, min(top, tilt.top)
        best = min(best, tilt, key=lambda each: each.spread)
    return best


def _moved(table: Table, tilt: Tilt, vector: np.ndarray) -> Tilt:
    potential = tilt.potential + np.log(np.maximum(vector, _TINY))
    return table.tilt(potential - potential.max(), tilt.k)


class _Shifted:
    """The eigenproblem `rates @ u = (holding + s * weight) * u`, with s = 0 atop the bracket."""

    def __init__(self, table: Table, tilt: Tilt) -> None:
        self.rates, self.method = table.rates(tilt.entries), table.method
        self.ones, self.rounding = np.ones(len(tilt.scgf)), tilt.rounding.min()
        below = np.max(tilt.scgf + tilt.rounding) - tilt.scgf
        self.killing = below if table.timed else np.expm1(np.minimum(below, _STEEPEST))
        self.weight = self.ones if table.timed else 1 + self.killing
        self.escape = self.rates.sum(axis=1)
        self.holding = self.killing + self.escape

    @functools.cached_property
    def _moved(self) -> Callable[[np.ndarray], np.ndarray]:
        return blocks.product(self.rates, float)

    def _quotients(self, u: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Of each state's inflow over its outflow, for the least s that keeps them at most 1."""
        inflow = self.escape if u is None else self._moved(u) / u
        top = np.max((inflow - self.holding) / self.weight)
        return inflow, np.maximum(self.holding + top * self.weight, inflow)

    def width(self, u: np.ndarray | None = None) -> float:
        """Of the bracket that `u` gives, in escape rates; by default u is 1."""
        inflow, outflow = self._quotients(u)
        return float(-np.log(np.min(inflow / outflow)))

    def swept(self) -> np.ndarray:
        """Jacobi's sweeps, each half a step in V, which damps a period and suits steep tails."""
        u, width = self.ones.copy(), np.inf
        for _ in range(0, _MOST_SWEEPS, _SWEEPS_BETWEEN_LOOKS):
            kept, outflow = u, self._quotients(u if width < np.inf else None)[1]
            for _ in range(_SWEEPS_BETWEEN_LOOKS):
                u = np.sqrt(u) * np.sqrt(self._moved(u) / outflow)
            u /= u.max()
            if not u.min() > _TINY:
                return np.fmax(u, _TINY) if np.isfinite(u).all() else kept
            before, width = width, self.width(u)
            if width < _FAR or 0.97 * before < width < 10 * _FAR:
                break
        return u

    def inverse_iterated(self) -> np.ndarray:
        """Noda's shift keeps the vector positive, and one factorisation serves many steps."""
        if resolvent.prefers_krylov(self.method):
            return np.abs(resolvent.lifetimes(self.rates, self.killing, self.weight, self.method))
        solve, u = resolvent.factorise(self.rates, self.killing, self.method), self.ones
        for _ in range(_MOST_SOLVES):
            new = np.abs(solve(self.weight * u, False))
            width, u = np.ptp(u / new), new / new.max()
            if not (width > self.rounding and u.min() > _TINY):
                break
        return u
