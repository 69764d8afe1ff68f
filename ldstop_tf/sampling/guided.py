"""The mean over walkers that are selected by Λ, and so need to mix only within their basin."""

import numpy as np

from ldstop_tf._numerics import statistics
from ldstop_tf.core.methods import Aim
from ldstop_tf.core.point import Point
from ldstop_tf.core.policies import MIXING
from ldstop_tf.sampling import frozen
from ldstop_tf.sampling.sampled import SampledMean
from ldstop_tf.sampling.walkers import SNAPSHOTS, Sample


class _Brief(frozen.Snapshots):
    misses_correlations = False  # where they would matter, populations follow


class GuidedMean(SampledMean):
    """While a control trains, selection takes the place of waiting for rare crossings.

    A walker that leaks to where Λ is low is replaced at the rate that the weights e^Λ give. Which
    basin is the right one is for the search for phases to say.
    """

    snapshots = _Brief

    def _basins(self, weights: np.ndarray, typical: Sample) -> list[list[float]]:
        return []

    def _trapped(self, sample: Sample) -> np.ndarray:
        excess = self.stride * np.sum(sample.weight * (sample.scgf - sample.mean(sample.scgf)), 1)
        low, middle, high = np.quantile(excess, [0.16, 0.5, 0.84])
        # Tempered, so that a poor control's ordinary scatter costs few walkers.
        survival = np.exp(np.minimum(excess - middle, 0.0) / max(1.0, 2 * (high - low)))
        return self.random().uniform(size=self.count) >= survival

    @np.errstate(all="ignore")
    def _judge(self, sample: Sample) -> None:
        super()._judge(Sample(sample.states, *map(_without_outliers, sample[1:])))

    def _correlation(self, values: np.ndarray) -> float:
        overall = statistics.lag_correlation(values)
        own = statistics.lag_correlation(values - values.mean(axis=1, keepdims=True))
        apart = overall > MIXING.hopeless_correlation and own < MIXING.most_own_correlation
        return MIXING.aim if apart else overall

    @np.errstate(all="ignore")
    def measure(self, weights: np.ndarray, k: float, aim: Aim) -> Point:
        """The errors also allow for basins that walkers do not leave, and states that none saw."""
        point = super().measure(weights, k, aim)
        sample = self.sample(weights, k, adapt=False)
        if not (np.isfinite(point.scgf) and sample.is_finite):
            return point
        slowest = statistics.lag_correlation(_without_outliers(sample.a))
        factor = np.sqrt(self.count) if slowest > MIXING.slow_correlation else 1.0
        unseen = self._unseen(point, weights, sample)
        return point.replace(
            scgf_err=float(np.hypot(factor * point.scgf_err, unseen)),
            a_err=float(np.hypot(factor * point.a_err, 2 * unseen / abs(k) if k else 0.0)),
            rate_err=float(np.hypot(factor * point.rate_err, unseen)),
        )

    def _unseen(self, point: Point, weights: np.ndarray, sample: Sample) -> float:
        """What n draws miss has a probability near 1/n, and Λ there is like that in the tails."""
        k, search = point.k, self.simulator.dynamics.search
        most = abs(k) * point.a_spread + (k != 0) / (self.stride * sample.weight.mean())
        draws = np.fmax(np.divide(point.local_variance, point.scgf_err**2), self.count * SNAPSHOTS)
        tails = search.tail_states(sample.rows, self.random())
        if tails is None:
            return abs(k) * point.a_spread / draws
        residual = np.fmin(np.abs(self.local(tails, weights, k).scgf - point.scgf), most)
        return float(residual.mean() / min(draws, 32 * self.count * SNAPSHOTS))


def _without_outliers(values: np.ndarray) -> np.ndarray:
    """A few walkers that have leaked should not set the pace, unless nothing else varies."""
    low, high = np.quantile(values, [0.03, 0.97])
    return np.clip(values, low, high) if low < high else values
