"""Estimates from a fresh run of a frozen control. Errors come from the spread between walkers."""

import math
from typing import NamedTuple

import numpy as np

from ldstop_tf._numerics import statistics
from ldstop_tf._numerics.statistics import Estimate, ratio
from ldstop_tf.core.faults import Fault
from ldstop_tf.core.methods import Aim, Tolerance
from ldstop_tf.core.point import Point
from ldstop_tf.core.policies import EFFORT, GAPS
from ldstop_tf.sampling.step_bias import SHARE_BEFORE_BIAS, with_step_bias
from ldstop_tf.sampling.walkers import SNAPSHOTS, Sample, Walkers

_LEAST_ROUNDS = 2


class Sums(NamedTuple):
    """By walker. A route leaves those that it has no use for at zero."""

    time: np.ndarray = np.zeros(())
    scgf: np.ndarray = np.zeros(())
    plain_a: np.ndarray = np.zeros(())
    a: np.ndarray = np.zeros(())  # with the control variate
    square: np.ndarray = np.zeros(())
    curvature: np.ndarray = np.zeros(())
    tilt: np.ndarray = np.zeros(())  # these three weighted by e^Λ
    tilt_square: np.ndarray = np.zeros(())
    tilt_a: np.ndarray = np.zeros(())

    def plus(self, other: "Sums") -> "Sums":
        return Sums(*map(np.add, self, other))


def measure(
    walkers: Walkers, weights: np.ndarray, k: float, aim: Aim, snapshots: "type[Snapshots]"
) -> Point:
    """Run until the error of λ is within the tolerance, or the effort is spent."""
    has_step_bias = aim.is_final and walkers.simulator.resizable is not None
    if not has_step_bias:
        return _sampled(walkers, weights, k, aim, snapshots)[0]

    drawn = walkers.pool.drawn
    with walkers.clock.share(SHARE_BEFORE_BIAS):
        point, route = _sampled(walkers, weights, k, aim, snapshots)
    local_a = route.slope if isinstance(route, Snapshots) and point.a_share < 1 else None
    return with_step_bias(walkers, weights, point, walkers.pool.drawn - drawn, local_a)


def _sampled(
    walkers: Walkers, weights: np.ndarray, k: float, aim: Aim, snapshots: "type[Snapshots]"
) -> tuple[Point, "Snapshots | _Paths | None"]:
    """The point with its statistical errors, and the estimator that gave a."""
    simulator, tolerance, insist = walkers.simulator, aim.tolerance, aim.insist
    first = (
        walkers.sample(weights, k, adapt=False)
        if walkers.mixed
        else walkers.equilibrate(weights, k)
    )
    if not first.is_finite:
        return Point(k).doubted(Fault.NOT_MIXED), None
    route: Snapshots | _Paths
    if simulator.potential:
        route = snapshots(walkers, weights, k, first, aim)
    else:
        route = _Paths(walkers, weights, k, first)
    work = walkers.count * SNAPSHOTS * walkers.stride * simulator.footprint
    usual = int(np.clip(EFFORT.snapshot_work / work, _LEAST_ROUNDS, EFFORT.usual_rounds))
    most = EFFORT.rounds_asked if insist else usual

    is_plain = simulator.traits.is_plain(k)
    wanted, steady = min(most, 8) if is_plain else _LEAST_ROUNDS, walkers.mixed
    halves = [route.run(wanted // 2), route.run(wanted // 2)]
    for retries in (2, 1, 0):
        if not _drifts(*halves):
            break
        if walkers.clock.is_out:
            steady = False
            break
        steady &= retries > 0
        halves = [halves[1], route.run(wanted // 2)] if retries else halves
    sums = halves[0].plus(halves[1])
    point = route.point(sums)
    limited = not is_plain and point.gap > GAPS.needs_paths * point.scale
    if limited and route.misses_correlations:
        # Snapshots then give a alone. They miss how fast the residual of Λ averages out.
        point = _extended(route, sums, wanted, usual, tolerance, insist=False)
        paths = _Paths(walkers, weights, k, first)

        def enough(whole: Point) -> float:
            return max(tolerance(point), 0.0 if insist else whole.gap / 20)

        point = _with_scgf_of(point, _extended(paths, paths.run(1), 1, most, enough, insist))
    else:
        point = _extended(route, sums, wanted, most, tolerance, insist)
    point = point.replace(a_spread=np.sqrt(first.variance(first.a)))
    return point.doubted(None if steady else Fault.NOT_MIXED), route


def _extended(
    route: "Snapshots | _Paths",
    sums: Sums,
    rounds: int,
    most: int,
    tolerance: Tolerance,
    insist: bool,
) -> Point:
    """Add rounds to `sums` until the error is within `tolerance`, up to `most` in all."""
    point = route.point(sums)
    clock, pace = route.walkers.clock, np.inf  # seconds a round
    while rounds < most and point.scgf_err > tolerance(point) > 0 and (left := clock.left) > 0:
        needed = rounds * (point.scgf_err / tolerance(point)) ** 2
        if insist and needed > 8 * most:  # hopeless, and long
            break
        more = int(min(1.2 * needed + 1, 8 * rounds, most)) - rounds
        if clock.is_limited:
            more = int(np.clip(left / pace, 1, more))
        sums, rounds = sums.plus(route.run(more)), rounds + more
        pace = (left - clock.left) / more
        point = route.point(sums)
    return point


def _with_scgf_of(point: Point, whole: Point) -> Point:
    return point.replace(
        scgf=whole.scgf,
        scgf_err=whole.scgf_err,
        rate=point.k * point.a - whole.scgf,
        rate_err=float(np.hypot(point.k * point.a_err, whole.scgf_err)),
        gap=whole.gap,
    )


@np.errstate(all="ignore")
def _drifts(first: Sums, second: Sums) -> bool:
    both = first.plus(second)
    mean, unit = both.plain_a.sum() / both.time.sum(), first.time.mean()
    earlier, later = (mean + (half.plain_a - mean * half.time) / unit for half in (first, second))
    return statistics.drifts(earlier, later)


def point_from(k: float, scgf: Estimate, a: Estimate, rate: Estimate) -> Point:
    """A point with I = k a − λ to the last bit."""
    return Point(
        k,
        scgf=scgf.value + 0.0,
        scgf_err=scgf.error,
        a=a.value,
        a_err=a.error,
        rate=k * a.value - scgf.value + 0.0,
        rate_err=rate.error,
    )


def spread_rate(totals: np.ndarray, times: np.ndarray) -> float:
    """The variance of a time integral per unit time."""
    return float(np.var(totals - totals.sum() / times.sum() * times, ddof=1) / times.mean())


class _Paths:
    """Sums along whole paths, for controls whose local SCGF does not become constant."""

    misses_correlations = False

    def __init__(self, walkers: Walkers, weights: np.ndarray, k: float, first: Sample) -> None:
        self.walkers, self.weights, self.k = walkers, weights, k
        affordable = EFFORT.path_work / (
            walkers.count * walkers.stride * walkers.simulator.footprint
        )
        self.steps = int(np.clip(affordable, *EFFORT.path_strides)) * walkers.stride
        self.time = self.steps * float(first.weight.mean())
        self.variance = first.variance(first.scgf)
        if walkers.simulator.space.continuous_time:  # from the law at jumps to the law in time
            self.run(4 * walkers.stride / self.steps)

    def run(self, rounds: float) -> Sums:
        sums = self.walkers.run_for(rounds * self.time, rounds * self.steps, self.weights, self.k)
        time = np.full(self.walkers.count, rounds * self.time)
        return Sums(time, sums.log_weight, sums.observable)

    @np.errstate(all="ignore")
    def point(self, sums: Sums) -> Point:
        time, scgf, a, k = sums.time, sums.scgf, sums.plain_a, self.k
        curvature = spread_rate(a, time)
        return point_from(k, ratio(scgf, time), ratio(a, time), ratio(k * a - scgf, time)).replace(
            curvature=curvature,
            curvature_err=curvature * np.sqrt(2 / (len(time) - 1)),
            local_variance=self.variance,
            gap=spread_rate(scgf, time) / 2,
        )


class Snapshots:
    """Averages of the local SCGF and of its derivatives in k."""

    misses_correlations = True

    def __init__(
        self, walkers: Walkers, weights: np.ndarray, k: float, first: Sample, aim: Aim
    ) -> None:
        self.walkers, self.weights, self.k = walkers, weights, k
        self.centre = first.mean(first.scgf)
        self.a_centre = first.mean(first.a)
        self.direction = np.zeros_like(weights)
        if aim.tangent is not None:
            self.direction[: len(aim.tangent)] = aim.tangent
        size = np.sqrt(first.mean(first.a**2)) * first.weight.mean()
        unit = min(aim.reach, max(abs(k), 1 / size if size > 0 else 1.0))
        single = walkers.simulator.control.control_traits.single_precision
        self.nudge = unit * (1e-2 if single else 1e-4)
        self.a_spread, self.draws = np.sqrt(first.variance(first.a)), 0

    def run(self, rounds: int) -> Sums:
        sums = Sums()
        for _ in range(rounds):
            sums = sums.plus(self._round())
        return sums

    @np.errstate(all="ignore")
    def _round(self) -> Sums:
        walkers, nudge = self.walkers, self.nudge
        sample = walkers.sample(self.weights, self.k, adapt=False)
        self.draws += sample.scgf.size
        above, below = self._on_both_sides(sample.rows).reshape(2, *sample.scgf.shape)
        residual, slope = sample.scgf - self.centre, (above - below) / (2 * nudge)
        bend = (above - 2 * sample.scgf + below) / nudge**2
        values = Sums(np.ones(()), residual, sample.a, slope, residual**2, bend)
        return Sums(*(np.sum(sample.weight * part, axis=1) for part in self._more(values)))

    def _on_both_sides(self, states: np.ndarray) -> np.ndarray:
        """Λ just above and just below k, with the weights moved along their tangent."""
        return np.array(
            [
                self.walkers.local(states, self.weights + step * self.direction, self.k + step).scgf
                for step in (self.nudge, -self.nudge)
            ]
        )

    def slope(self, states: np.ndarray) -> np.ndarray:
        """dΛ/dk, which is the local observable with its control variate."""
        above, below = self._on_both_sides(states)
        return (above - below) / (2 * self.nudge)

    def _more(self, values: Sums) -> Sums:
        """With further values at each snapshot."""
        return values

    def _spread(self, totals: np.ndarray, time: np.ndarray) -> float:
        # Snapshots stand for the steps between them too.
        return self.walkers.stride * 7 / 8 * spread_rate(totals, time)

    def _curvature(self, sums: Sums) -> Estimate:
        """What the tangent misses lies between none and the spread of a."""
        seen, half = ratio(sums.curvature, sums.time), self._spread(sums.a, sums.time) / 2
        return Estimate(seen.value + half, np.hypot(seen.error, half))

    def _shares(self, sums: Sums) -> tuple[np.ndarray, np.ndarray]:
        """Each walker's share of λ, less the centre, and of a."""
        poor_tangent = ratio(sums.a, sums.time).error > ratio(sums.plain_a, sums.time).error
        return sums.scgf, sums.plain_a if poor_tangent else sums.a

    @np.errstate(all="ignore")
    def point(self, sums: Sums) -> Point:
        simulator, time, k = self.walkers.simulator, sums.time, self.k
        variance = max(sums.square.sum() / time.sum() - (sums.scgf.sum() / time.sum()) ** 2, 0.0)
        (scgf, a), curvature = self._shares(sums), self._curvature(sums)
        mean, typical, rate = ratio(scgf, time), ratio(a, time), ratio(k * a - scgf, time)
        # The states that n draws miss have a probability near 1/n, and a control that interpolates
        # may be exact on all the others.
        unseen = (
            self.a_spread / self.draws if simulator.control.control_traits.interpolates else 0.0
        )
        return point_from(
            k,
            Estimate(mean.value + self.centre, np.hypot(mean.error, k * unseen)),
            Estimate(typical.value, np.hypot(typical.error, unseen)),
            Estimate(rate.value, np.hypot(rate.error, k * unseen)),
        ).replace(
            curvature=curvature.value,
            curvature_err=curvature.error,
            local_variance=variance,
            gap=self._spread(sums.scgf, time) / 2,
            a_share=float(
                np.fmin(typical.error / np.float64(ratio(sums.plain_a, time).error), 1.0)
            ),
        )


def with_unseen(point: Point, error: float) -> Point:
    """With a further error in λ, from excursions whose weight grows at least as k²."""
    return point.replace(
        scgf_err=math.hypot(point.scgf_err, error),
        a_err=math.hypot(point.a_err, 2 * error / point.k if point.k else 0.0),
        rate_err=math.hypot(point.rate_err, error),
    )
