"""The mean over walkers that are selected by Λ, and so need to mix only within their basin."""

from collections.abc import Sequence

import numpy as np

from ldstop_tf._numerics import statistics
from ldstop_tf.core.methods import Aim
from ldstop_tf.core.point import Point
from ldstop_tf.core.policies import MIXING, TRAINING
from ldstop_tf.sampling import frozen
from ldstop_tf.sampling.sampled import SampledMean
from ldstop_tf.sampling.walkers import Sample

_LEAST_SAMPLES = 4  # that a measurement takes, however little time there is


class _Wary(frozen.Snapshots):
    """An excursion that no walker made in a total time T has a rate of up to about 1/T."""

    misses_correlations = False  # where they would matter, populations follow

    def __init__(
        self, walkers: "GuidedMean", weights: np.ndarray, k: float, first: Sample, aim: Aim
    ) -> None:
        super().__init__(walkers, weights, k, first, aim)
        # One death more or less would change the log weight by 1.
        self.exposure = max(
            walkers.exposure(weights, k, first) if k else 0.0, 1.0 * walkers.simulator.traits.killed
        )

    def point(self, sums: frozen.Sums) -> Point:
        unseen = self.exposure / (sums.time.sum() * self.walkers.stride)
        return frozen.with_unseen(super().point(sums), unseen).replace(exposure=self.exposure)


class GuidedMean(SampledMean):
    """While a control trains, selection takes the place of waiting for rare crossings.

    A walker that leaks to where Λ is low is replaced at the rate that the weights e^Λ give. Which
    basin is the right one is for the search for phases to say.
    """

    snapshots, pull = _Wary, TRAINING.pull
    basins: Sequence[np.ndarray] = ()  # the states of each known one, if there are several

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
        """Within the usual walker's own series, whose shortness shrinks it by about 1.6."""
        moving = values[np.ptp(values, axis=1) > 0]
        own = 1 - np.mean(np.diff(moving) ** 2, axis=1) / (2 * moving.var(axis=1, ddof=1))
        usual = 1.6 * np.median(own) if own.size else 1.0
        return float(np.minimum(statistics.lag_correlation(values), usual))

    def further_states(self, sample: Sample) -> tuple[np.ndarray | None, float]:
        """Also states on the way to the other basins. V there decides how many walkers leak."""
        (tails, share), states = super().further_states(sample), sample.rows
        if self.simulator.traits.is_lattice and self.stepper and self.is_erratic(sample):
            return self._unsteered(), share
        if not self.basins:
            return tails, share
        random, count = self.random(), len(states) // 2
        here, one, other = states[random.integers(len(states), size=(3, count))]
        there = np.concatenate([random.choice(basin, count) for basin in self.basins])[
            :: len(self.basins)
        ]
        along = np.minimum(random.uniform(0, 1.25, (count, *[1] * (states.ndim - 1))), 1.0)
        bridges = here + along * (there - here) + np.sqrt(along * (1 - along)) * (one - other)
        if self.simulator.traits.whole_numbers:
            bridges = np.clip(np.rint(bridges), np.minimum(here, there), np.maximum(here, there))
        found = bridges if tails is None else np.concatenate([tails, bridges])
        return found.astype(states.dtype), TRAINING.bridge_weight

    def _unsteered(self) -> np.ndarray:
        """Where the walkers would go with no control."""
        blank = np.zeros_like(self.simulator.control.get_flat())
        found = self._snapshots(self.states[::4], blank, 0.0, max(self.stride // 2, 2))["states"]
        return found.reshape(-1, *found.shape[2:])

    @np.errstate(all="ignore")
    def measure(self, weights: np.ndarray, k: float, aim: Aim) -> Point:
        """Walkers that stay in different basins count as one, since their shares are unknown."""
        left, first = self.clock.left, self.sample(weights, k, adapt=False)
        slowest = statistics.lag_correlation(_without_outliers(first.a))
        if slowest > MIXING.most_correlation:
            factor = np.log(MIXING.aim) / np.log(min(slowest, 0.999))
            if self.clock.is_limited:
                affordable = self.clock.left / (_LEAST_SAMPLES * (left - self.clock.left) + 1e-9)
                factor = np.clip(affordable, 1.0, factor)
            self.stride = round(self.stride * min(factor, MIXING.most_lengthening))
        point = super().measure(weights, k, aim)
        sample = self.sample(weights, k, adapt=False)
        if not (np.isfinite(point.scgf) and sample.is_finite):
            return point
        slowest = statistics.lag_correlation(_without_outliers(sample.a))
        factor = np.sqrt(self.count) if slowest > MIXING.slow_correlation else 1.0
        errors = {name: factor * getattr(point, name) for name in ("scgf_err", "a_err", "rate_err")}
        return point.replace(**errors)

    @np.errstate(all="ignore")
    def exposure(self, weights: np.ndarray, k: float, sample: Sample) -> float:
        """The log weight of one rare excursion: into the tails, or for long into another basin."""
        scgf, a, time = (
            sample.mean(sample.scgf),
            sample.mean(sample.a),
            self.stride * sample.weight.mean(),
        )
        tails = self.simulator.dynamics.search.tail_states(sample.rows, self.random())
        if tails is None:
            found = min(1.0, abs(k) * np.sqrt(sample.variance(sample.a)) * time)
        else:
            found = np.fmin(np.abs(self.local(tails, weights, k).scgf - scgf) * time, 1.0).mean()
        for basin in self.basins:
            there = self.local(basin, weights, k)
            # Were Λ flat there, the stay would not count; with no control, it would be cut short.
            found = max(
                found,
                np.fmin(
                    np.median(np.abs(there.scgf - scgf)) / np.mean(np.abs(k * (there.a - a))), 1.0
                ),
            )
        return float(found)


def _without_outliers(values: np.ndarray) -> np.ndarray:
    """A few walkers that have leaked should not set the pace, unless nothing else varies."""
    low, high = np.quantile(values, [0.03, 0.97])
    return np.clip(values, low, high) if low < high else values
