"""The noise of a counted chain's answers at finite times, by a parametric bootstrap.

Each question is asked again of replicas of the chain, in which a count N is off by about √N.
"""

import contextlib
import functools
import math
from collections.abc import Callable

import numpy as np
from scipy import special

from ldstop_tf._numerics.ledger import Budget, UnaffordableError
from ldstop_tf._numerics.propagation import Propagator
from ldstop_tf.core.counts import Counts
from ldstop_tf.core.events import Event, Finding, Question, Start
from ldstop_tf.core.faults import Fault
from ldstop_tf.sampling.finite.lists import MatrixSums
from ldstop_tf.sampling.finite.totals import Listed

_REPLICAS = 32
_SLIGHT = 1e-3  # of the noise, for a linear response
_EXACT_SHARE = 0.2  # of the work, before a normal approximation takes over


class CountNoise:
    """It serves summed and sampled answers alike. Its `budget` is set for each question."""

    def __init__(self, counts: Counts, start: Start) -> None:
        self.counts, self.start = counts, start
        self.ledger, self.alive, _ = counts
        self.budget = Budget(0.0)

    @functools.cached_property
    def _shifts(self) -> np.ndarray:
        """Of the logarithm of each count, `[replicas, moves]`."""
        counts = self.ledger.weights * self.counts.visits[self.ledger.sources]
        normal = np.random.RandomState(0).standard_normal((_REPLICAS, len(counts)))
        if len(counts) <= _REPLICAS:  # orthogonal columns give a linear response's exact variance
            normal = np.linalg.qr(normal).Q * math.sqrt(_REPLICAS)
        return normal / np.sqrt(np.maximum(counts, 1.0))

    @functools.cached_property
    def _chains(self) -> list[Listed]:
        """The chain itself, and then its replicas."""
        chains = []
        for shift in (0.0, *self._shifts):
            weights = self.ledger.weights * np.exp(shift)
            weights /= self.ledger.by_state(weights)[self.ledger.sources]
            ledger = self.ledger._replace(weights=weights)
            chains.append(MatrixSums(ledger, self.alive, self.start, self.budget).listed)
        return chains

    @np.errstate(all="ignore")
    def added(self, question: Question, finding: Finding, work: float) -> Finding:
        """`finding`, with the noise in its error."""
        if not (np.isfinite(finding.value) and finding.error):  # no count can change a certainty
            return finding

        self.budget.left = work
        try:
            k, noise = self._tilt_and_noise(question)
            effective = self._effective(k, question.horizon)
        except UnaffordableError:
            return finding.doubted(Fault.UNKNOWN_NOISE)

        finding = finding._replace(error=math.hypot(finding.error, noise))
        is_thin = self.counts.are_too_few(effective)
        return finding.doubted(Fault.FEW_COUNTS if is_thin else None, effective, self.counts.total)

    def _scatter(self, value: Callable[[Listed], float]) -> float:
        own, *others = map(value, self._chains)
        scatter = math.sqrt(np.mean((np.array(others) - own) ** 2))
        if not math.isfinite(scatter):
            raise UnaffordableError
        return scatter

    def _tilt_and_noise(self, question: Question) -> tuple[float, float]:
        horizon, k, event = question
        own = self._chains[0]
        if event is None or event.settled_by(*own.total(horizon).extent):
            return k, self._scatter(lambda chain: chain.log_mgf(k, horizon).value)

        # The tilt needs no lattice of totals, so their discreteness is ignored.
        inversion = Listed(own.ledger, own.start, self.budget, revival=0.0).inversion(horizon)
        k, step = inversion.tilt_towards(*event), inversion.small_step()

        kept = (1 - _EXACT_SHARE) * self.budget.left
        self.budget.left -= kept
        try:
            with contextlib.suppress(UnaffordableError):
                return k, self._scatter(lambda chain: chain.answer(question).value)
        finally:
            self.budget.left += kept
        return k, self._scatter(lambda chain: _as_if_normal(chain, horizon, event, k, step))

    def _effective(self, k: float, horizon: float) -> float:
        """How many of the observed transitions carry the weight of the tilted paths.

        If those take a move M times on average, it is (Σ M)² / Σ (M² / N). The denominator is the
        variance of ln E when the rows are not normalised again, and Σ M is the horizon.
        """
        own = self._chains[0]
        values = []
        for shift in (0.0, *self._shifts):
            ledger = self.ledger._replace(weights=self.ledger.weights * np.exp(_SLIGHT * shift))
            ledger = ledger.only(self.alive).only(own.reached)
            values.append(Propagator(ledger, own.start, self.budget)(k, horizon).log_mgf)
        return float((_SLIGHT * horizon) ** 2 / np.mean((np.array(values[1:]) - values[0]) ** 2))


def _as_if_normal(chain: Listed, horizon: float, event: Event, k: float, step: float) -> float:
    """ln P if the law tilted by `k` is normal. Only its changes between replicas are used."""
    behind, here, ahead = (chain.log_mgf(k + way * step, horizon).value for way in (-1, 0, 1))
    mean = (ahead - behind) / (2 * step)
    spread = math.sqrt(max(ahead - 2 * here + behind, 1e-6)) / step

    # An event of one value gets a little width. The tail that is taken keeps its digits.
    low, high = (np.array(event) - mean) / spread + k * spread + [-0.01, 0.01]
    near, far = special.log_ndtr([-low, -high] if low > 0 else [high, low])
    return here - k * mean + (k * spread) ** 2 / 2 + near + np.log(-np.expm1(far - near))
