"""Populations guided by a control. Their growth rate is λ(k), whatever the control."""

import numpy as np
from scipy.special import logsumexp

from ldstop_tf._numerics.statistics import Estimate, drifts
from ldstop_tf.core.faults import Fault
from ldstop_tf.core.methods import Tolerance
from ldstop_tf.core.point import OK, Point
from ldstop_tf.core.policies import EFFORT, GAPS
from ldstop_tf.sampling.frozen import point_from
from ldstop_tf.sampling.walkers import Walkers


class Populations:
    """Independent populations, weighted by exp ∫Λ dt and resampled at equal times."""

    def __init__(self, walkers: Walkers, populations: int, start: Point, most_steps: float) -> None:
        self.walkers, self.start, self.k, self.most_steps = walkers, start, start.k, most_steps
        self.shape = (populations, walkers.count // populations)
        walkers.adopt(start.walkers, start.stride)
        step_time = float(np.mean(walkers.local(walkers.states, start.weights, self.k).weight))
        if not walkers.simulator.space.continuous_time:
            step_time = walkers.simulator.traits.step_time
        self.step_time, self.stride = step_time, max(start.stride, 1)
        # What a limited control misses may relax far more slowly than the stride shows.
        limited = start.gap > GAPS.needs_long_lag * start.scale
        affordable = most_steps / (4 * self.stride) if limited else 0.0
        self.lag = float(np.clip(affordable, EFFORT.lag[0], walkers.longest_lag))
        self._set_interval(max(1, self.stride // 4))
        self._run(4)  # parts the copies, and shows how fast the weights spread
        spread = self._variance / self.steps
        longest = max(self.stride, walkers.longest_interval)
        self._set_interval(int(np.clip(EFFORT.interval_variance / (spread + 1e-300), 1, longest)))

    def _set_interval(self, steps: int) -> None:
        self.steps, self.time = steps, steps * self.step_time
        lag = self.intervals(self.lag) + 1  # the interval that is counted, and the lag after it
        # Each walker's own past: its observable over recent intervals, and who it descends from.
        self._past = np.zeros((lag, self.walkers.count))
        self._ancestors = np.arange(self.walkers.count)
        self._clock = 0
        self._forget()

    def _forget(self) -> None:
        self._growth: list[np.ndarray] = []
        self._observed: list[np.ndarray] = []
        self._effective: list[float] = []

    def intervals(self, strides: float) -> int:
        return max(1, int(np.ceil(strides * self.stride / self.steps)))

    def _run(self, intervals: int) -> None:
        for _ in range(intervals):
            sums = self.walkers.run_for(self.time, self.steps, self.start.weights, self.k)
            log_weight = sums.log_weight.reshape(self.shape)
            if not np.isfinite(log_weight).all():
                self.walkers.simulator.dynamics.checks.inspect(self.walkers.states)
                raise FloatingPointError
            growth = logsumexp(log_weight, axis=1, keepdims=True)
            shares = np.exp(log_weight - growth)
            self._variance = float(log_weight.var(axis=1).mean())
            self._growth.append(growth[:, 0] - np.log(self.shape[1]))
            # Weighted by its descendants a lag later, a walker samples the true driven process.
            # Its moves must count as they were made, not as expected, since descendants depend on
            # them. Before any weighting the difference has mean zero, so that noise is taken off.
            realised = sums.realised.reshape(self.shape)
            noise = (realised - sums.observable.reshape(self.shape)).mean(axis=1, keepdims=True)
            self._past[self._clock % len(self._past)] = (realised - noise).ravel()
            self._clock += 1
            oldest = self._past[self._clock % len(self._past)]
            self._observed.append(np.sum(shares * oldest.reshape(self.shape), axis=1))
            if self._clock % self.intervals(1) == 0:
                families = np.bincount(self._ancestors, shares.ravel())
                self._effective.append(self.shape[0] / np.sum(families**2))
                self._ancestors = np.arange(self.walkers.count)
            self._resample(shares)

    def _resample(self, shares: np.ndarray) -> None:
        populations, size = self.shape
        offsets = self.walkers.random().uniform(size=(populations, 1))
        edges = np.floor(np.minimum(np.cumsum(shares, axis=1), 1.0) * size + offsets)
        edges[:, -1] = size
        copies = np.diff(edges, axis=1, prepend=0).astype(int)
        parents = np.repeat(np.arange(populations * size), copies.ravel())
        self.walkers.states = self.walkers.states[parents]
        self._past, self._ancestors = self._past[:, parents], self._ancestors[parents]

    def measure(self, tolerance: Tolerance, steps: int | None) -> Point:
        """Run for `steps`, or else until the error is within `tolerance` or at `most_steps`."""
        self._run(self.intervals(self.lag + 2) + 1)
        self._forget()
        if steps is not None:
            self._run(max(2, round(steps / self.steps)))
            return self._point()
        self._run(max(8, self.intervals(EFFORT.shortest_population)))
        most, burned = self.most_steps / self.steps, 0
        while len(self._growth) < most:
            done, point = len(self._growth), self._point()
            if self._drifts() and burned < 3:
                burned += 1
                self._forget()
                self._run(2 * done)
                continue
            needed = done * (point.scgf_err / max(tolerance(point), 1e-300)) ** 2
            if needed <= done:
                break
            self._run(int(min(1.3 * needed, 4 * done, most)) - done + 1)
        return self._point()

    def _drifts(self) -> bool:
        growth = np.array(self._growth)
        early = max(1, len(growth) // 4)
        return drifts(growth[:early].mean(axis=0), growth[early:].mean(axis=0), errors=4.0)

    def _point(self) -> Point:
        start, k, count = self.start, self.k, self.shape[0]
        duration = len(self._growth) * self.time
        totals = np.sum(self._growth, axis=0)
        # ln Z falls short of ln⟨Z⟩ by half its variance. Short blocks give that more precisely.
        block = max(1, min(self.intervals(4), len(self._growth)))
        blocks = np.add.reduceat(np.array(self._growth), np.arange(0, len(self._growth), block))
        variance = float(blocks.var(axis=1, ddof=1).sum())
        bias = variance / (2 * duration)
        scgf = totals / duration + bias
        a = np.sum(self._observed, axis=0) / duration

        def estimate(values: np.ndarray) -> Estimate:
            return Estimate(float(values.mean()), float(values.std(ddof=1) / np.sqrt(count)))

        growth, typical, rate = estimate(scgf), estimate(a), estimate(k * a - scgf)
        # The control's own a is off by at most about this; where that is small it is the better.
        control_gap = bias * self.shape[1]
        if np.sqrt(2 * control_gap * abs(start.curvature)) + start.a_err < typical.error:
            typical = Estimate(start.a, start.a_err)
            rate = Estimate(0.0, float(np.hypot(k * start.a_err, growth.error)))
        ess = float(np.mean(self._effective)) if self._effective else float(self.shape[1])
        bound, bound_err = (
            (start.scgf, start.scgf_err)
            if np.isnan(start.bound)
            else (start.bound, start.bound_err)
        )
        new = point_from(k, growth, typical, rate)
        estimates = {
            name + end: getattr(new, name + end)
            for name in ("scgf", "a", "rate")
            for end in ("", "_err")
        }
        point = start.replace(status=OK, reason="", bound=bound, bound_err=bound_err, **estimates)
        return self._doubted(point.replace(gap=growth.value - bound, ess=ess), bias)

    def _doubted(self, point: Point, bias: float) -> Point:
        small = Fault.SMALL_POPULATIONS
        if point.ess < EFFORT.least_effective_walkers:
            return point.doubted(small, f"each has about {point.ess:.2g} effective walkers")
        if bias > 2 * point.scgf_err + 2e-3 * max(point.scale, abs(point.scgf)):
            return point.doubted(small, "the correction for their size is large")
        if point.gap < -5 * np.hypot(point.scgf_err, point.bound_err) - 1e-3 * point.scale:
            return point.doubted(small, "the estimate lies below the variational bound")
        return point.doubted(Fault.NOT_MIXED if self._drifts() and len(self._growth) >= 8 else None)
