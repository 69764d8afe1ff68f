"""The Doob transforms of a listed process on all its states at once, in NumPy and SciPy."""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ldstop_tf._numerics import blocks, elimination, resolvent
from ldstop_tf._numerics.balance import Balance

FIRST_RADIUS = 4.0
MOST_STEPS = 2000
_LEAST_RADIUS = 0.25
_SOLVED = 1e-11  # the range of the local SCGF
_ROUNDING = 8 * np.finfo(float).eps
_CLOSE, _TRUSTED = 1e-9, 1e-6  # errors in a, as shares of the range of its local value


class Bracket(NamedTuple):
    """Bounds on λ from a control, and the value at which further Newton steps close them."""

    lower: float
    upper: float
    limit: float


@dataclass(frozen=True)
class Tilt:
    """The process that a potential gives at one k."""

    potential: np.ndarray
    k: float
    entries: np.ndarray  # its probabilities or rates
    scgf: np.ndarray
    rounding: np.ndarray  # how closely floating point can set each local SCGF

    @functools.cached_property
    def top(self) -> float:
        return float(np.max(self.scgf - self.rounding))

    @functools.cached_property
    def spread(self) -> float:
        """The range of the local SCGF beyond rounding: zero at the solution."""
        if not np.isfinite(raised := self.scgf + self.rounding).all():
            return np.inf
        return max(self.top - float(np.min(raised)), 0.0)

    @property
    def bounds(self) -> tuple[float, float]:
        allowance = 16 * self.rounding
        return float(np.min(self.scgf - allowance)), float(np.max(self.scgf + allowance))


class Averages(NamedTuple):
    """Stationary properties of a `Tilt`."""

    probabilities: np.ndarray
    scgf: float
    a: float
    rate: float
    a_spread: float
    variance: float
    poisson: Callable[[np.ndarray], np.ndarray]


class Response(NamedTuple):
    """How a `Tilt` changes with k."""

    tangent: np.ndarray  # dV/dk
    curvature: float  # λ''
    doubt: float  # a bound on the error in a, as a share of the range of its local value

    @property
    def is_trusted(self) -> bool:
        return self.doubt <= _TRUSTED


class Table:
    """A matrix with its observable: `on_move` is added at each move, `in_state` over time.

    `loss` is the rate, or the probability that the rows lack, with which paths end.
    """

    def __init__(
        self,
        matrix: sparse.csr_array,
        f: np.ndarray,
        g: np.ndarray,
        continuous_time: bool,
        loss: np.ndarray | float = 0.0,
    ) -> None:
        self.matrix, self.timed, self.loss = matrix, continuous_time, loss
        self.sources = np.repeat(np.arange(len(f), dtype=np.int32), np.diff(matrix.indptr))
        self.targets = matrix.indices
        self.on_move = g if continuous_time else g + f[self.targets]
        self.in_state = f if continuous_time else np.zeros_like(f)

    @property
    def is_large(self) -> bool:
        """Whether the solves cost more than the bookkeeping around them."""
        return len(self.in_state) > resolvent.MOST_STATES_ELIMINATED

    @functools.cached_property
    def method(self) -> resolvent.Method:
        method = resolvent.method_for(self.matrix)
        return resolvent.Ordered(self.matrix) if method == "direct" and self.is_large else method

    @functools.cached_property
    def _balance(self) -> Balance | None:
        return Balance.of(self.matrix, self.sources, self.on_move) if self.is_large else None

    @functools.cached_property
    def _stays(self) -> np.ndarray:
        return np.flatnonzero(self.sources == self.targets)

    @functools.cached_property
    def _blocks(self) -> list[blocks.Block]:
        return blocks.Block.all_of(self.matrix)

    def _sum(self, on_moves: np.ndarray) -> np.ndarray:
        return np.concatenate([block.sum(on_moves[block.moves]) for block in self._blocks])

    def _spread(self, on_states: np.ndarray) -> np.ndarray:
        return np.repeat(on_states, np.diff(self.matrix.indptr))

    def rates(self, entries: np.ndarray) -> sparse.csr_array:
        """Between states: a move that stays put has none."""
        if self._stays.size:
            entries = entries.copy()
            entries[self._stays] = 0.0
        return sparse.csr_array((entries, self.targets, self.matrix.indptr), self.matrix.shape)

    @np.errstate(all="ignore")
    def tilt(self, potential: np.ndarray, k: float) -> Tilt:
        """Everything stays in the log domain, where V may span thousands."""
        found = blocks.each(functools.partial(self._tilted, potential, k), self._blocks)
        return Tilt(potential, k, *map(np.concatenate, zip(*found, strict=True)))

    @np.errstate(all="ignore")
    def _tilted(self, potential: np.ndarray, k: float, block: blocks.Block) -> list[np.ndarray]:
        rows, moves = block.rows, block.moves
        here, there = block.spread(potential[rows]), potential.take(block.targets)
        base, factor = self.matrix.data[moves], k * self.on_move[moves]
        loss = self.loss[rows] if isinstance(self.loss, np.ndarray) else self.loss
        size = np.abs(here) + np.abs(there)
        size[block.stays] = 0.0
        size += np.abs(factor)
        factor += there - here
        excess = base * np.expm1(factor)
        if self.timed:
            entries, held = base * np.exp(factor), k * self.in_state[rows]
            scgf = block.sum(excess) + held - loss
            size = block.sum(entries * size + np.abs(excess)) + np.abs(held) + loss
        else:
            log_base = np.log(base)
            logits = log_base + factor
            top = np.maximum.reduceat(logits, block.starts[:-1])
            entries = np.exp(logits - block.spread(top))
            total = block.sum(entries)
            scgf, entries = top + np.log(total), entries / block.spread(total)
            # Near zero, the logarithm of a sum near one would lose the digits that matter.
            gross = block.sum(np.abs(excess)) + loss
            small = gross < 0.5
            scgf = np.where(small, np.log1p(block.sum(excess) - loss), scgf)
            size = block.sum(entries * size) + np.where(small, gross, 1.0)
            size += np.where(small, 0.0, np.abs(top) - block.sum(entries * log_base))
        return [entries, scgf, _ROUNDING * size]

    def improve(self, tilt: Tilt, radius: float) -> tuple[Tilt, float]:
        """A step that narrows the bracket, and the next radius for Newton's."""
        trial, radius = self.newton(tilt, radius)
        if self.method == "iterative" or not trial.spread > tilt.spread / 2:
            return trial, radius
        # Across a barrier Newton's steps are short, and inverse iteration's are not.
        start = min(trial, tilt, key=lambda each: each.top)
        other = self._inverse_iteration(start)
        return (other if other.spread <= start.spread * (1 + 1e-6) else trial), radius

    @np.errstate(all="ignore")
    def _inverse_iteration(self, tilt: Tilt) -> Tilt:
        """Noda's step: shifted by the top of the bracket, it keeps the eigenvector positive."""
        killing = np.maximum(tilt.top - tilt.scgf, 0.0) + _ROUNDING * tilt.spread
        rates, ones = self.rates(tilt.entries), np.ones(len(killing))
        moved = tilt.potential + np.log(resolvent.lifetimes(rates, killing, ones, self.method))
        return self.tilt(moved - moved.max(), tilt.k)

    def newton(self, tilt: Tilt, radius: float, tolerance: float = 1e-4) -> tuple[Tilt, float]:
        """One Newton step, which changes V by at most about `radius`; and the next radius."""
        spread, rates = tilt.spread, self.rates(tilt.entries)
        if not 0 < spread < np.inf:
            return tilt, radius
        while True:
            with np.errstate(all="ignore"):
                source = tilt.scgf - tilt.top
                step = resolvent.solve_shifted(
                    rates, spread / radius, source, self.method, tolerance
                )
            moved = tilt.potential + step
            trial = self.tilt(moved - moved.max(), tilt.k)
            if trial.spread <= spread * (1 + 1e-6):
                return trial, min(2 * radius, 1e12)
            if trial.spread <= 2 * spread:
                return trial, max(radius / 2, _LEAST_RADIUS)
            if radius <= _LEAST_RADIUS:
                return (trial if trial.spread < np.inf else tilt), radius
            radius = max(radius / 4, _LEAST_RADIUS)

    def _local_a(self, tilt: Tilt, level: float = 0.0) -> np.ndarray:
        """Less `level`, which is taken off before rounding can hide the rare moves."""
        if self.timed:
            return self.in_state - level + self._sum(tilt.entries * self.on_move)
        return self._sum(tilt.entries * (self.on_move - level))

    def _local_rate(self, tilt: Tilt) -> np.ndarray:
        """The KL rate as a sum of positive terms, since k a − λ may cancel to nothing."""
        change = tilt.potential[self.targets] - self._spread(tilt.potential)
        log_ratio = tilt.k * self.on_move + change
        if not self.timed:
            log_ratio -= self._spread(tilt.scgf)
        terms = tilt.entries * log_ratio - self.matrix.data * np.expm1(np.minimum(log_ratio, 709))
        return self._sum(np.maximum(terms, 0.0)) + self.loss

    @np.errstate(all="ignore")
    def averages(self, tilt: Tilt, method: resolvent.Method | None = None) -> Averages:
        known = None
        if method is None and self._balance is not None:
            log_law = self._balance.at(tilt.k) + 2 * tilt.potential + tilt.scgf * (not self.timed)
            known = np.exp(log_law - log_law.max())
        law, poisson = resolvent.stationary(self.rates(tilt.entries), method or self.method, known)
        local_a = self._local_a(tilt)
        scgf, a, rate = (float(law @ part) for part in (tilt.scgf, local_a, self._local_rate(tilt)))
        spread = float(np.sqrt(law @ (local_a - a) ** 2))
        return Averages(law, scgf, a, rate, spread, float(law @ (tilt.scgf - scgf) ** 2), poisson)

    def response(self, tilt: Tilt, averages: Averages) -> tuple[Averages, Response]:
        """Also the averages, made again with more care if a faster solver lost the rare moves."""
        response = self._respond(tilt, averages, self.method)
        for method in resolvent.more_careful(self.method):
            if not response.doubt <= _CLOSE:
                with contextlib.suppress(elimination.FillError):
                    careful = self.averages(tilt, method)
                    averages, response = careful, self._respond(tilt, careful, method)
        return averages, response

    @np.errstate(all="ignore")
    def _respond(self, tilt: Tilt, averages: Averages, method: resolvent.Method) -> Response:
        law, plain = averages.probabilities, self._local_a(tilt)
        local_a = self._local_a(tilt, plain[law.argmax()])
        tangent = averages.poisson(local_a)
        tangent -= tangent[law.argmax()]
        rise = tangent[self.targets] - self._spread(tangent)
        if method == "elimination":  # only the floor under its pivots can mislead it
            error = elimination.LEAST_PIVOT * np.abs(tangent).max()
        else:  # for any u, a lies between the extremes of its local value plus L u
            error = np.abs(local_a + self._sum(tilt.entries * rise) - law @ local_a).max()
        scale = np.ptp(local_a) + 1e-4 * np.abs(plain).max()
        curvature = self._curvature(tilt, law, local_a, tangent, rise, law @ plain)
        return Response(tangent - law @ tangent, curvature, error / scale if error else 0.0)

    def _curvature(
        self,
        tilt: Tilt,
        law: np.ndarray,
        local_a: np.ndarray,
        u: np.ndarray,
        rise: np.ndarray,
        a: float,
    ) -> float:
        """A sum of squares; multiplied out where u is so large that its differences are noise."""
        flux, here = self._spread(law) * tilt.entries, self._spread(u)
        gain = self.on_move if self.timed else self.on_move - a
        terms = np.array([flux @ gain**2, 2 * flux @ (gain * rise), 0.0])
        terms[2] = 2 * law @ ((local_a - law @ local_a) * u)
        if _ROUNDING * flux @ here**2 > np.abs(terms).sum():
            return float(terms.sum())
        change = self.on_move + rise
        if not self.timed:
            change -= self._spread(self._sum(tilt.entries * change))
        return float(flux @ change**2)

    def value_of(self, entries: np.ndarray, reward: np.ndarray) -> np.ndarray:
        """The potential that a control which has none implies: its differential value."""
        with np.errstate(all="ignore"):
            value = resolvent.stationary(self.rates(entries), self.method).poisson(reward)
        return np.nan_to_num(value, posinf=0.0, neginf=0.0)

    def solved(self, potential: np.ndarray, k: float) -> Tilt:
        """The driven process, from a first potential."""
        tilt, radius = self.tilt(potential, k), FIRST_RADIUS
        for _ in range(MOST_STEPS):
            if not _SOLVED * min(abs(tilt.top), 1.0) < tilt.spread < np.inf:
                break
            tilt, radius = self.improve(tilt, radius)
        return tilt

    def bracket(self, potential: np.ndarray, k: float) -> Bracket:
        tilts = self.tilt(potential, k), self.tilt(np.zeros_like(potential), k)
        tilt, radius = min(tilts, key=lambda tilt: tilt.spread), FIRST_RADIUS
        lower, upper = tilt.bounds
        for _ in range(MOST_STEPS):
            if not 1e-8 * abs(tilt.top) < tilt.spread < np.inf:
                break
            tilt, radius = self.improve(tilt, radius)
        return Bracket(lower, upper, tilt.top)
