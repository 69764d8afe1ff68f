"""The law of the observable's total, on a ledger or over a quadrature, and answers from it."""

import functools

import numpy as np
from scipy import sparse, special

from ldstop_tf._backend import ranges
from ldstop_tf._numerics import escape, resolvent
from ldstop_tf._numerics.inversion import Contour, Inversion, Structure, span_of
from ldstop_tf._numerics.ledger import Budget, Ledger, UnaffordableError
from ldstop_tf._numerics.propagation import Propagator, Transform, Window
from ldstop_tf._numerics.statistics import Estimate
from ldstop_tf.core.events import Event, Finding, Question
from ldstop_tf.sampling.absorbed import dominant

_MOST_PATH_WORK, _MOST_LEVELS = 2e7, 4096
_LONG, _CLOSE = 1e9, 1e-5  # jumps, after which rounding matters; a relative error


class LedgerTotal:
    """`revival` is given for a grid, whose own discreteness is to be ignored."""

    def __init__(self, source: "Listed", horizon: float, revival: float | None) -> None:
        self.source, self.ledger, self.horizon, self.revival = (
            source,
            source.ledger,
            horizon,
            revival,
        )

    def transform(self, k: float, omegas: np.ndarray, window: Window) -> Transform:
        if not (k or len(omegas) or self.ledger.loss.any()):
            return Transform(0.0, omegas, 0.0)
        return self.source.propagator(k, self.horizon, omegas, window)

    @functools.cached_property
    def extent(self) -> tuple[float, float]:
        least, most = (way * self._furthest(way) for way in (-1, 1))
        if not self.ledger.timed:
            return least, most
        return least + self.horizon * self.ledger.f.min(), most + self.horizon * self.ledger.f.max()

    def _furthest(self, way: int) -> float:
        """The most that the moves of any path add, times `way`."""
        ledger, gains = self.ledger, way * self.ledger.gains
        steps = ledger.size + 1 if ledger.timed else round(self.horizon)
        plain = ranges.product(
            (gains.max(initial=0.0),) * 2, (np.inf if ledger.timed else steps,) * 2
        )
        if steps * (len(gains) + 2000) > _MOST_PATH_WORK or not gains.any():
            return max(plain[1], 0.0) if ledger.timed or not len(gains) else steps * gains.max()
        best = np.zeros(ledger.size)
        for _ in range(steps):
            before, best = best, best.copy() if ledger.timed else np.full(ledger.size, -np.inf)
            np.maximum.at(best, ledger.sources, gains + before[ledger.targets])
            if ledger.timed and np.all(best <= before + 1e-12 * np.abs(gains).max()):
                break
        else:
            if ledger.timed:  # a cycle gains
                return np.inf
        return float(best[self.source.start != 0].max())

    @functools.cached_property
    def structure(self) -> Structure:
        ledger, horizon = self.ledger, self.horizon
        # In discrete time, what every step gains alike does not make S fluctuate.
        gains = ledger.gains
        if not ledger.timed:
            gains = gains - np.average(gains, weights=ledger.weights)
        pace = np.median(ledger.by_state(ledger.weights * gains**2)) * horizon
        unit = horizon * np.ptp(ledger.f) + np.sqrt(pace) + np.abs(gains).max(initial=0.0)
        plain = Structure(*self.extent, unit)
        if self.revival is not None:
            return plain._replace(revival=self.revival)
        offset = 0.0 if ledger.timed else ledger.gains[0]
        span, misfit = span_of(ledger.gains, offset)
        if span and not np.ptp(ledger.f):
            moves = horizon * (ledger.by_state(ledger.weights).max() if ledger.timed else 1)
            origin = horizon * (offset + ledger.f[0])
            return plain._replace(span=span, origin=origin, blur=misfit * (moves + 1))
        if ledger.gains.any():  # its values are dense, and the spectrum never dies out for good
            raise UnaffordableError
        return plain._replace(atoms=self._atoms())

    def _atoms(self) -> np.ndarray:
        """Paths that stay where f has its first value."""
        ledger, start = self.ledger, self.source.start
        levels, which = np.unique(ledger.f, return_inverse=True)
        level = ledger.without(which[ledger.sources] != which[ledger.targets])
        still = level.by_state(level.weights) == 0
        logs = np.full(len(levels), -np.inf)
        np.logaddexp.at(logs, which[still], (np.log(start) - level.loss * self.horizon)[still])
        for place in np.unique(which[~still & (start > 0)]):
            own = which == place
            within = Propagator(level.only(own), start[own] / start[own].sum(), self.source.budget)
            logs[place] = within(0.0, self.horizon).log_mgf + np.log(start[own].sum())
        kept = np.argsort(-logs)[: min(_MOST_LEVELS, np.isfinite(logs).sum())]
        return np.column_stack([self.horizon * levels[kept], logs[kept]])


class Listed:
    """Answers on one ledger from one start. Questions at one horizon share their transforms.

    Args:
        contours: By horizon. Ledgers that approximate one process may share them.
    """

    def __init__(
        self,
        ledger: Ledger,
        start: np.ndarray,
        budget: Budget,
        revival: float | None = None,
        contours: dict[float, list[Contour]] | None = None,
    ) -> None:
        self.reached = reached = ledger.reached(np.flatnonzero(start))
        self.ledger, self.start, self.budget = ledger.only(reached), start[reached], budget
        self.propagator = Propagator(self.ledger, self.start, budget)
        self.revival, self.contours = revival, {} if contours is None else contours
        self._inversions: dict[float, Inversion] = {}
        self.total = functools.cache(lambda horizon: LedgerTotal(self, horizon, revival))

    def inversion(self, horizon: float) -> Inversion:
        if horizon not in self._inversions:
            contours = self.contours.setdefault(horizon, [])
            self._inversions[horizon] = Inversion(self.total(horizon), contours)
        return self._inversions[horizon]

    @np.errstate(all="ignore")
    def log_mgf(self, k: float, horizon: float) -> Estimate:
        ledger, careful = self.ledger, None
        is_escape = not k and ledger.timed and ledger.loss.any()
        survival = functools.partial(
            escape.log_survival, loss=ledger.loss, start=self.start, horizon=horizon
        )
        if is_escape and ledger.weights.max(initial=0.0) * horizon > _LONG:
            careful = survival(ledger.matrix(ledger.weights))
            if careful and careful.error < _CLOSE * -careful.value:
                return careful
        found = self.total(horizon).transform(k, np.zeros(0), Window())
        plain = Estimate(found.log_mgf, found.error)
        if is_escape and not careful and plain.error > _CLOSE * min(-plain.value, 1):
            careful = survival(ledger.matrix(ledger.weights))
        return careful if careful and careful.error < plain.error else plain

    @np.errstate(all="ignore")
    def answer(self, question: Question) -> Finding:
        horizon, k, event = question
        settled = True if event is None else event.settled_by(*self.total(horizon).extent)
        if settled is False:
            return Finding(-np.inf, 0.0)
        if settled or event is None:
            return Finding(*self.log_mgf(k, horizon), k=k)
        return inverted(self.inversion(horizon), event)


def inverted(inversion: Inversion, event: Event) -> Finding:
    ends = wide = event.widened(inversion.structure.unit)
    if not inversion.structure.span:  # rounding then matters only at an atom
        atoms = inversion.structure.atoms[:, 0]
        atoms = atoms[wide.holds(atoms)]
        ends = Event(atoms.min(initial=event.low), atoms.max(initial=event.high))
    found = inversion.log_probability(*ends)
    if not found.error < np.inf:
        raise UnaffordableError
    return Finding(*found, k=inversion.k)


def stationary_law(ledger: Ledger) -> np.ndarray:
    """Where paths end, the law of those that have lived long."""
    if ledger.loss.any():
        pair = dominant(ledger, 0.0, np.zeros(ledger.size))
        if not (pair.is_sound and np.isfinite(pair.log_law).all()):
            raise UnaffordableError
        return special.softmax(pair.log_law - pair.potential)
    rates = ledger.matrix(ledger.weights * (ledger.sources != ledger.targets))
    method = "elimination" if rates.nnz <= 3 * ledger.size else resolvent.method_for(rates)
    return resolvent.stationary(sparse.csr_array(rates), method).probabilities
