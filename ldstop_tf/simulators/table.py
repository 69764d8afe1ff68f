"""The Doob transforms of a listed process on all its states at once, in NumPy and SciPy."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ldstop_tf import resolvent
from ldstop_tf.simulators.base import Bracket

FIRST_RADIUS = 4.0
MOST_STEPS = 2000
_LEAST_RADIUS = 0.25
_ROUNDING = 8 * np.finfo(float).eps


class Tilt(NamedTuple):
    """The process that a potential gives at one k."""

    potential: np.ndarray
    k: float
    entries: np.ndarray  # its probabilities or rates
    scgf: np.ndarray
    rounding: np.ndarray  # how closely floating point can set each local SCGF

    @property
    def top(self) -> float:
        return float(np.max(self.scgf - self.rounding))

    @property
    def spread(self) -> float:
        """The range of the local SCGF beyond rounding: zero at the solution."""
        spread = self.top - float(np.min(self.scgf + self.rounding))
        return max(spread, 0.0) if np.isfinite(self.scgf).all() else np.inf

    @property
    def bounds(self) -> tuple[float, float]:
        allowance = 16 * self.rounding
        return float(np.min(self.scgf - allowance)), float(np.max(self.scgf + allowance))


class Averages(NamedTuple):
    """Stationary properties of a `Tilt`."""

    probabilities: np.ndarray
    scgf: float
    a: float
    a_spread: float
    variance: float
    poisson: Callable[[np.ndarray], np.ndarray]


class Table:
    """A matrix with its observable: `on_move` is added at each move, `in_state` over time."""

    def __init__(
        self, matrix: sparse.csr_array, f: np.ndarray, g: np.ndarray, continuous_time: bool
    ) -> None:
        self.matrix, self.timed = matrix, continuous_time
        self.sources = np.repeat(np.arange(len(f), dtype=np.int32), np.diff(matrix.indptr))
        self.targets = matrix.indices
        self.on_move = g if continuous_time else g + f[self.targets]
        self.in_state = f if continuous_time else np.zeros_like(f)

    @functools.cached_property
    def method(self) -> resolvent.Method:
        return resolvent.method_for(self.matrix)

    def _sum(self, on_moves: np.ndarray) -> np.ndarray:
        return np.bincount(self.sources, on_moves, len(self.in_state))

    def _rates(self, entries: np.ndarray) -> sparse.csr_array:
        leaving = np.where(self.sources == self.targets, 0.0, entries)
        return sparse.csr_array((leaving, self.targets, self.matrix.indptr), self.matrix.shape)

    @np.errstate(all="ignore")
    def tilt(self, potential: np.ndarray, k: float) -> Tilt:
        """Everything stays in the log domain, where V may span thousands."""
        base, here, there = self.matrix.data, potential[self.sources], potential[self.targets]
        factor = k * self.on_move + (there - here)
        size = np.where(self.sources == self.targets, 0.0, np.abs(here) + np.abs(there))
        size += np.abs(k * self.on_move)
        if self.timed:
            entries = base * np.exp(factor)
            excess = base * np.expm1(factor)
            scgf = self._sum(excess) + k * self.in_state
            size = self._sum(entries * size + np.abs(excess)) + np.abs(k * self.in_state)
        else:
            logits = np.log(base) + factor
            top = np.maximum.reduceat(logits, self.matrix.indptr[:-1])
            scgf = top + np.log(self._sum(np.exp(logits - top[self.sources])))
            entries = np.exp(logits - scgf[self.sources])
            # Near zero, the logarithm of a sum near one would lose the digits that matter.
            excess = base * np.expm1(factor)
            small = self._sum(np.abs(excess)) < 0.5
            scgf = np.where(small, np.log1p(self._sum(excess)), scgf)
            size = self._sum(entries * size) + np.where(small, self._sum(np.abs(excess)), 1.0)
            size += np.where(small, 0.0, np.abs(top) - self._sum(entries * np.log(base)))
        return Tilt(potential, k, entries, scgf, _ROUNDING * size)

    def improve(self, tilt: Tilt, radius: float) -> tuple[Tilt, float]:
        """One Newton step, which changes V by at most about `radius`; and the next radius."""
        spread, rates = tilt.spread, self._rates(tilt.entries)
        if not 0 < spread < np.inf:
            return tilt, radius
        while True:
            with np.errstate(all="ignore"):
                source = tilt.scgf - tilt.top
                step = resolvent.solve_shifted(rates, spread / radius, source, self.method)
            moved = tilt.potential + step
            trial = self.tilt(moved - moved.max(), tilt.k)
            if trial.spread <= spread * (1 + 1e-6):
                return trial, min(2 * radius, 1e12)
            if trial.spread <= 2 * spread:
                return trial, max(radius / 2, _LEAST_RADIUS)
            if radius <= _LEAST_RADIUS:
                return (trial if trial.spread < np.inf else tilt), radius
            radius = max(radius / 4, _LEAST_RADIUS)

    def local_a(self, tilt: Tilt) -> np.ndarray:
        return self.in_state + self._sum(tilt.entries * self.on_move)

    @np.errstate(all="ignore")
    def averages(self, tilt: Tilt) -> Averages:
        law, poisson = resolvent.stationary(self._rates(tilt.entries), self.method)
        local_a = self.local_a(tilt)
        scgf, a = float(law @ tilt.scgf), float(law @ local_a)
        spread = float(np.sqrt(law @ (local_a - a) ** 2))
        return Averages(law, scgf, a, spread, float(law @ (tilt.scgf - scgf) ** 2), poisson)

    @np.errstate(all="ignore")
    def response(self, tilt: Tilt, averages: Averages) -> tuple[np.ndarray, float]:
        """dV/dk and λ''."""
        law = averages.probabilities
        tangent = averages.poisson(self.local_a(tilt))
        tangent -= law @ tangent
        change = self.on_move + tangent[self.targets] - tangent[self.sources]
        if not self.timed:
            change -= self._sum(tilt.entries * change)[self.sources]
        return tangent, float(law @ self._sum(tilt.entries * change**2))

    def value_of(self, entries: np.ndarray, reward: np.ndarray) -> np.ndarray:
        """The potential that a control which has none implies: its differential value."""
        with np.errstate(all="ignore"):
            value = resolvent.stationary(self._rates(entries), self.method).poisson(reward)
        return np.nan_to_num(value, posinf=0.0, neginf=0.0)

    def bracket(self, potential: np.ndarray, k: float) -> Bracket:
        tilts = self.tilt(potential, k), self.tilt(np.zeros_like(potential), k)
        tilt, radius = min(tilts, key=lambda tilt: tilt.spread), FIRST_RADIUS
        lower, upper = tilt.bounds
        for _ in range(MOST_STEPS):
            if not 1e-8 * abs(tilt.top) < tilt.spread < np.inf:
                break
            tilt, radius = self.improve(tilt, radius)
        return Bracket(lower, upper, tilt.top)
