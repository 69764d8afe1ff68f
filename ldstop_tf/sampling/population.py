"""Populations guided by a control. Their growth rate is λ(k), whatever the control."""

import math

import numpy as np
from scipy.special import logsumexp

from ldstop_tf._numerics.statistics import Estimate, drifts, log_spread, resampled
from ldstop_tf.core.faults import Fault
from ldstop_tf.core.methods import Tolerance
from ldstop_tf.core.point import Point
from ldstop_tf.core.policies import EFFORT, GAPS
from ldstop_tf.sampling.frozen import with_unseen
from ldstop_tf.sampling.step_bias import SHARE_BEFORE_BIAS, StepBias, with_step_bias
from ldstop_tf.sampling.walkers import SNAPSHOTS, Walkers

# What the growth of a population measures. It is blind to states that walkers never reach.
ANSWERED = (
    *(Fault.POOR_CONTROL, Fault.UNSETTLED, Fault.OPEN_BRACKET, Fault.STILL_FALLING),
    *(Fault.BIAS_ABOVE_TOLERANCE, Fault.ERROR_ABOVE_TOLERANCE, Fault.IMPRECISE),
    *(Fault.SMALL_POPULATIONS, Fault.POPULATIONS_BLEW_UP, Fault.OUT_OF_TIME, Fault.TRUNCATED),
)
_LONGER_IF_CARRIED = 2


class Populations:
    """Independent populations, weighted by exp ∫Λ dt and resampled at equal times."""

    def __init__(self, walkers: Walkers, populations: int, start: Point, most_steps: float) -> None:
        self.walkers, self.start, self.k, self.most_steps = walkers, start, start.k, most_steps
        self.shape = (populations, walkers.count // populations)
        # Each population starts from its own range of a, so that they disagree unless they mix.
        order = np.argsort(walkers.local(start.walkers, start.weights, self.k).a, kind="stable")
        places = np.arange(walkers.count) * len(order) // walkers.count
        walkers.adopt(start.walkers[order[places]], start.stride)
        self._step_error = walkers.simulator.dynamics.checks.step_error(walkers.simulator, start)
        step_time = float(np.mean(walkers.local(walkers.states, start.weights, self.k).weight))
        if not walkers.simulator.space.continuous_time:
            step_time = walkers.simulator.traits.step_time
        self.step_time, self.stride = step_time, max(start.stride, 1)
        self.lag = float(EFFORT.lag[0])
        self._set_interval(max(1, self.stride // 4))
        self._run(1)  # compiles
        left = walkers.clock.left
        self._run(3)  # parts the copies, and shows how fast the weights spread
        if walkers.clock.is_limited:
            self.most_steps = 3 * self.steps * left / (left - walkers.clock.left)
        # What a limited control misses may relax far more slowly than the stride shows.
        if start.gap > GAPS.needs_long_lag * start.scale:
            affordable = self.most_steps / (4 * self.stride)
            self.lag = float(np.clip(affordable, EFFORT.lag[0], walkers.longest_lag))
        # A stepper pays to begin each interval, and to wait for its slowest walker.
        longer = _LONGER_IF_CARRIED if walkers.stepper else 1
        longest = max(self.stride * longer**2, walkers.longest_interval)
        self._fit_interval(EFFORT.interval_variance * longer, longest)
        if walkers.stepper:  # over a short interval the weights spread more slowly
            self._run(1)
            self._fit_interval(EFFORT.interval_variance * longer, self.steps)

    def _fit_interval(self, variance: float, longest: int) -> None:
        spread = self._variance / self.steps
        self._set_interval(int(np.clip(variance / (spread + 1e-300), 1, longest)))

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
        self._half_observed: list[np.ndarray] = []  # with half the lag
        self._effective: list[float] = []

    def intervals(self, strides: float) -> int:
        return max(1, int(np.ceil(strides * self.stride / self.steps)))

    def _run(self, intervals: int, in_time: bool = False) -> None:
        for _ in range(intervals):
            if in_time and self.walkers.clock.is_out:
                return
            sums = self.walkers.run_for(self.time, self.steps, self.start.weights, self.k)
            log_weight = sums.log_weight.reshape(self.shape)
            is_killed = self.walkers.simulator.traits.killed  # a population must outlive that
            if not np.isfinite(log_weight.max(axis=1) if is_killed else log_weight).all():
                self.walkers.simulator.dynamics.checks.inspect(self.walkers.states)
                raise FloatingPointError
            growth = logsumexp(log_weight, axis=1, keepdims=True)
            shares = np.exp(log_weight - growth)
            self._variance = log_spread(log_weight)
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
            middle = self._past[(self._clock + len(self._past) // 2) % len(self._past)]
            self._half_observed.append(np.sum(shares * middle.reshape(self.shape), axis=1))
            if self._clock % self.intervals(1) == 0:
                families = np.bincount(self._ancestors, shares.ravel())
                self._effective.append(self.shape[0] / np.sum(families**2))
                self._ancestors = np.arange(self.walkers.count)
            self._resample(shares)

    def _resample(self, shares: np.ndarray) -> None:
        parents = resampled(shares, self.walkers.random())
        self.walkers.states = self.walkers.states[parents]
        self._past, self._ancestors = self._past[:, parents], self._ancestors[parents]

    def measure(self, tolerance: Tolerance, steps: int | None) -> Point:
        """Run for `steps`, or else until the error is within `tolerance` or at `most_steps`."""
        walkers, start = self.walkers, self.start
        if walkers.simulator.resizable is None:
            return self._sampled(tolerance, steps)

        with walkers.clock.share(SHARE_BEFORE_BIAS):
            point = self._sampled(tolerance, steps)
        allowed = (
            self._step_error * np.sqrt(start.local_variance),
            self._step_error * start.a_spread,
        )
        if walkers.simulator.traits.needs_populations:
            dt = walkers.simulator.traits.step_time
            return self._bias_from_longer_steps().counted_in(point, dt, allowed)

        rounds = len(self._growth) * self.steps / (SNAPSHOTS * self.stride)
        counted = with_step_bias(walkers, start.weights, point, rounds / 2, allowed=allowed)
        if point.a == start.a:  # the control's own, whose error has its bias already
            rate_err = math.hypot(self.k * point.a_err, counted.scgf_err)
            return counted.replace(a_err=point.a_err, rate_err=rate_err)
        return counted

    def _bias_from_longer_steps(self) -> StepBias:
        """From a second run with steps of 2 dt, where the weights are no function of the states.

        At weak order one, the change is the bias at dt. Resampling would part common noise.
        """
        walkers, simulator = self.walkers, self.walkers.simulator
        own_stepper, resizable = walkers.stepper, simulator.resizable
        if own_stepper is None or resizable is None:
            return StepBias()

        before = self._estimates()
        duration = len(self._growth) * self.steps
        walkers.stepper = resizable.resized(2 * simulator.traits.step_time)
        try:
            self._set_interval(self.steps + self.steps % 2)
            self._run(self.intervals(self.lag + 2) + 1)
            self._forget()
            self._run(2)
            self._run(duration // self.steps - 2, in_time=True)
        except FloatingPointError:
            return StepBias(Estimate(np.inf, 0.0), Estimate(np.inf, 0.0))
        finally:
            walkers.stepper = own_stepper

        changes = (
            Estimate(new.value - old.value, math.hypot(new.error, old.error))
            for new, old in zip(self._estimates()[:2], before[:2], strict=True)
        )
        return StepBias(*changes)

    def _sampled(self, tolerance: Tolerance, steps: int | None) -> Point:
        self._run(self.intervals(self.lag + 2) + 1)
        self._forget()
        if steps is not None:
            self._run(max(2, round(steps / self.steps)))
            return self._point()
        self._run(8)
        self._run(self.intervals(EFFORT.shortest_population) - 8, in_time=True)
        most, burned = 2**31 if self.walkers.clock.is_limited else self.most_steps / self.steps, 0
        while len(self._growth) < most and not self.walkers.clock.is_out:
            done, point = len(self._growth), self._point()
            if self._drifts() and burned < 3:
                burned += 1
                self._forget()
                self._run(8)
                self._run(2 * done - 8, in_time=True)
                continue
            # More time lowers only the noise.
            noise = np.std(np.sum(self._growth, axis=0), ddof=1) / (done * self.time)
            aim = max(tolerance(point), point.scgf_err / 3, 1e-300)
            needed = done * (noise / aim) ** 2 / self.shape[0]
            if needed <= done:
                break
            self._run(int(min(1.3 * needed, 4 * done, most)) - done + 1, in_time=True)
        return self._point()

    def _drifts(self) -> bool:
        growth = np.array(self._growth)
        early = max(1, len(growth) // 4)
        return drifts(growth[:early].mean(axis=0), growth[early:].mean(axis=0), errors=4.0)

    def _estimates(self) -> tuple[Estimate, Estimate, float]:
        """λ and a with their standard errors, and the correction for the size that λ includes."""
        count = self.shape[0]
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

        return estimate(scgf), estimate(a), bias

    def _point(self) -> Point:
        start, k, count = self.start, self.k, self.shape[0]
        duration = len(self._growth) * self.time
        growth, typical, bias = self._estimates()
        # Besides the noise: the correction for the size, a lag that is too short, the time step.
        step = self._step_error
        error = math.hypot(growth.error, bias, step * np.sqrt(start.local_variance))
        unfinished = typical.value - np.sum(self._half_observed) / (duration * count)
        biases = unfinished, 4 * bias / abs(k) if k else 0.0, step * start.a_spread
        typical = Estimate(typical.value, math.hypot(typical.error, *biases))
        # The control's own a is off by at most about this; where that is small it is the better.
        own = whole_a_error(start.replace(gap=bias * self.shape[1]), step)
        own = np.inf if self.walkers.simulator.traits.needs_populations else own
        if own < typical.error and Fault.NOT_MIXED not in start.faults and np.isnan(start.ess):
            typical = Estimate(start.a, own)
        ess = float(np.mean(self._effective)) if self._effective else float(self.shape[1])
        if np.isnan(start.bound):
            start = start.replace(bound=start.scgf, bound_err=start.scgf_err)
        point = start.cleared(ANSWERED).replace(
            scgf=growth.value + 0.0,
            scgf_err=error,
            a=typical.value,
            a_err=typical.error,
            rate=k * typical.value - growth.value + 0.0,
            rate_err=math.hypot(k * typical.error, error),
            gap=growth.value - start.bound,
            ess=ess,
        )
        unseen = np.nan_to_num(start.exposure) / (duration * self.walkers.count)
        return self._doubted(with_unseen(point, unseen), growth.error, bias)

    def _doubted(self, point: Point, noise: float, bias: float) -> Point:
        small = Fault.SMALL_POPULATIONS
        if point.ess < EFFORT.least_effective_walkers:
            return point.doubted(small, f"each has about {point.ess:.2g} effective walkers")
        if bias > 2 * noise + 2e-3 * max(point.scale, abs(point.scgf)):
            return point.doubted(small, "the correction for their size is large")
        if self.walkers.simulator.traits.needs_populations:
            point = point.replace(bound=np.nan, bound_err=np.nan, gap=np.nan)
        if point.gap < -5 * np.hypot(point.scgf_err, point.bound_err) - 1e-3 * point.scale:
            return point.doubted(small, "the estimate lies below the variational bound")
        return point.doubted(Fault.NOT_MIXED if self._drifts() and len(self._growth) >= 8 else None)


def whole_a_error(point: Point, step_error: float) -> float:
    """With the bias of a frozen control's a, which is a covariance: at most √(2 gap λ″)."""
    biases = np.sqrt(2 * abs(point.gap * point.curvature)), step_error * point.a_spread
    return math.hypot(point.a_err, np.nan_to_num(point.a_share, nan=1.0) * math.hypot(*biases))
