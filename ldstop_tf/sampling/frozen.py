"""Estimates from a fresh run of a frozen control. Errors come from the spread between walkers."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ldstop_tf._numerics import statistics
from ldstop_tf._numerics.statistics import Estimate, ratio
from ldstop_tf.core.point import UNCONVERGED, Point
from ldstop_tf.sampling.walkers import SNAPSHOTS, Sample, Walkers

Tolerance = Callable[[Point], float]
Sums = dict[str, np.ndarray]  # by walker

NOT_MIXED = (
    "The walkers have not mixed: the process is too slow or has no stationary state, or the "
    "observable changes only in states that are never reached. Give a longer `horizon`, a larger "
    "dt, or an x0 among the typical states."
)
_FEW_EFFECTIVE = (
    "A few draws carry nearly all the weight, because the process's family is far from the "
    "tilted law. Give a `Family` control that is closer to it."
)
_LEAST_ROUNDS, _MOST_ROUNDS, _MOST_ROUNDS_ASKED = 2, 32, 4096
_USUAL_WORK, _PATH_WORK = 2e8, 2e9  # steps times footprint
_PATH_STRIDES = 8, 32  # the least and the most in one round
_LEAST_GAP_FOR_PATHS = 5e-4  # of the rate
_LEAST_EFFECTIVE_SHARE = 0.02


def measure(
    walkers: Walkers,
    weights: np.ndarray,
    k: float,
    tolerance: Tolerance,
    *,
    insist: bool,
    tangent: np.ndarray | None = None,
    reach: float = np.inf,
) -> Point:
    """Run until the error of λ is within `tolerance`, or the usual effort is spent.

    `insist` allows far more effort. With `tangent`, dθ/dk, the local SCGF's derivative along it
    serves as a control variate for a.
    """
    simulator = walkers.simulator
    first = (
        walkers.sample(weights, k, adapt=False)
        if walkers.mixed
        else walkers.equilibrate(weights, k)
    )
    if not first.is_finite:
        return Point(k, UNCONVERGED, NOT_MIXED)
    route: _Snapshots | _Paths
    if simulator.has_local_scgf:
        route = _Snapshots(walkers, weights, k, first, tangent, reach)
    else:
        route = _Paths(walkers, weights, k, first)
    work = walkers.count * SNAPSHOTS * walkers.stride * simulator.footprint
    usual = int(np.clip(_USUAL_WORK / work, _LEAST_ROUNDS, _MOST_ROUNDS))
    most = _MOST_ROUNDS_ASKED if insist else usual

    wanted, steady = _LEAST_ROUNDS if k else min(most, 8), walkers.mixed
    halves = [route.run(wanted // 2), route.run(wanted // 2)]
    for retries in (2, 1, 0):
        if not _drifts(*halves):
            break
        steady &= retries > 0
        halves = [halves[1], route.run(wanted // 2)] if retries else halves
    sums = _add(*halves)
    point = route.point(sums)
    limited = k != 0 and point.gap > _LEAST_GAP_FOR_PATHS * point.scale
    if limited and isinstance(route, _Snapshots) and not simulator.independent:
        # Snapshots then give a alone. They miss how fast the residual of Λ averages out.
        point = _extended(route, sums, wanted, usual, tolerance, insist=False)
        paths = _Paths(walkers, weights, k, first)

        def aim(whole: Point) -> float:
            return max(tolerance(point), 0.0 if insist else whole.gap / 20)

        point = _with_scgf_of(point, _extended(paths, paths.run(1), 1, most, aim, insist))
    else:
        point = _extended(route, sums, wanted, most, tolerance, insist)
    changes: dict[str, Any] = {"a_spread": np.sqrt(first.variance(first.a))}
    if not steady:
        changes |= {"status": UNCONVERGED, "reason": NOT_MIXED}
    return point.replace(**changes)


def _extended(
    route: "_Snapshots | _Paths",
    sums: Sums,
    rounds: int,
    most: int,
    tolerance: Tolerance,
    insist: bool,
) -> Point:
    """Add rounds to `sums` until the error is within `tolerance`, up to `most` in all."""
    point = route.point(sums)
    while rounds < most and point.scgf_err > tolerance(point) > 0:
        needed = rounds * (point.scgf_err / tolerance(point)) ** 2
        if insist and needed > 8 * most:  # hopeless, and long
            break
        more = int(min(1.2 * needed + 1, 8 * rounds, most)) - rounds
        sums, rounds = _add(sums, route.run(more)), rounds + more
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


def _add(first: Sums, second: Sums) -> Sums:
    return {name: first.get(name, 0.0) + second[name] for name in second}


@np.errstate(all="ignore")
def _drifts(first: Sums, second: Sums) -> bool:
    both = _add(first, second)
    mean, unit = both["plain_a"].sum() / both["time"].sum(), first["time"].mean()
    earlier, later = (
        mean + (half["plain_a"] - mean * half["time"]) / unit for half in (first, second)
    )
    return statistics.drifts(earlier, later)


def point_from(k: float, scgf: Estimate, a: Estimate, rate: Estimate, **more: Any) -> Point:
    """A point with I = k a − λ to the last bit."""
    return Point(
        k,
        scgf=scgf.value + 0.0,
        scgf_err=scgf.error,
        a=a.value,
        a_err=a.error,
        rate=k * a.value - scgf.value + 0.0,
        rate_err=rate.error,
        **more,
    )


def spread_rate(totals: np.ndarray, times: np.ndarray) -> float:
    """The variance of a time integral per unit time."""
    return float(np.var(totals - totals.sum() / times.sum() * times, ddof=1) / times.mean())


class _Paths:
    """Sums along whole paths, for controls whose local SCGF does not become constant."""

    def __init__(self, walkers: Walkers, weights: np.ndarray, k: float, first: Sample) -> None:
        self.walkers, self.weights, self.k = walkers, weights, k
        affordable = _PATH_WORK / (walkers.count * walkers.stride * walkers.simulator.footprint)
        self.steps = int(np.clip(affordable, *_PATH_STRIDES)) * walkers.stride
        self.time = self.steps * float(first.weight.mean())
        self.variance = first.variance(first.scgf)
        if walkers.simulator.space.continuous_time:  # from the law at jumps to the law in time
            self.run(4 * walkers.stride / self.steps)

    def run(self, rounds: float) -> Sums:
        sums = self.walkers.run_for(rounds * self.time, rounds * self.steps, self.weights, self.k)
        time = np.full(self.walkers.count, rounds * self.time)
        return {"time": time, "scgf": sums["log_weight"], "plain_a": sums["observable"]}

    @np.errstate(all="ignore")
    def point(self, sums: Sums) -> Point:
        time, scgf, a, k = sums["time"], sums["scgf"], sums["plain_a"], self.k
        curvature = spread_rate(a, time)
        return point_from(
            k,
            ratio(scgf, time),
            ratio(a, time),
            ratio(k * a - scgf, time),
            curvature=curvature,
            curvature_err=curvature * np.sqrt(2 / (len(time) - 1)),
            local_variance=self.variance,
            gap=spread_rate(scgf, time) / 2,
        )


class _Snapshots:
    """Averages of the local SCGF and of its derivatives in k."""

    def __init__(
        self,
        walkers: Walkers,
        weights: np.ndarray,
        k: float,
        first: Sample,
        tangent: np.ndarray | None,
        reach: float,
    ) -> None:
        self.walkers, self.weights, self.k = walkers, weights, k
        self.centre = first.mean(first.scgf)
        self.a_centre = first.mean(first.a)
        self.direction = np.zeros_like(weights)
        if tangent is not None:
            self.direction[: len(tangent)] = tangent
        size = np.sqrt(first.mean(first.a**2)) * first.weight.mean()
        unit = min(reach, max(abs(k), 1 / size if size > 0 else 1.0))
        control = walkers.simulator.control
        single = any(weight.dtype != "float64" for weight in control.weights)
        self.nudge = unit * (1e-2 if single else 1e-4)
        self.a_spread, self.draws = np.sqrt(first.variance(first.a)), 0

    def run(self, rounds: int) -> Sums:
        sums: Sums = {}
        for _ in range(rounds):
            sums = _add(sums, self._round())
        return sums

    @np.errstate(all="ignore")
    def _round(self) -> Sums:
        walkers, nudge = self.walkers, self.nudge
        sample = walkers.sample(self.weights, self.k, adapt=False)
        self.draws += sample.scgf.size
        above, below = (
            walkers.local(sample.rows, self.weights + step * self.direction, self.k + step)[
                "scgf"
            ].reshape(sample.scgf.shape)
            for step in (nudge, -nudge)
        )
        residual, slope = sample.scgf - self.centre, (above - below) / (2 * nudge)
        values = {
            "time": 1.0,
            "scgf": residual,
            "square": residual**2,
            "a": slope,
            "plain_a": sample.a,
            "curvature": (above - 2 * sample.scgf + below) / nudge**2,
        }
        if walkers.simulator.reweights:
            tilt = np.exp(residual)
            values |= {
                "tilt": np.expm1(residual),
                "tilt_square": tilt**2,
                "tilt_a": tilt * (sample.a - self.a_centre),
            }
        return {name: np.sum(sample.weight * value, axis=1) for name, value in values.items()}

    @np.errstate(all="ignore")
    def point(self, sums: Sums) -> Point:
        simulator, time, k = self.walkers.simulator, sums["time"], self.k
        scgf, a = sums["scgf"], sums["a"]
        variance = max(sums["square"].sum() / time.sum() - (scgf.sum() / time.sum()) ** 2, 0.0)
        # Snapshots stand for the steps between them too.
        stride = self.walkers.stride * (1.0 if simulator.independent else 7 / 8)
        gap, missing = stride * spread_rate(scgf, time) / 2, stride * spread_rate(a, time)
        curvature = ratio(sums["curvature"], time)
        if simulator.independent:
            error = np.hypot(curvature.error, missing * np.sqrt(2 / len(time)))
            curvature = Estimate(curvature.value + missing, error)
        else:  # what the tangent misses lies between none and this much
            curvature = Estimate(
                curvature.value + missing / 2, np.hypot(curvature.error, missing / 2)
            )
        more: dict[str, Any] = {}
        if simulator.reweights:
            scgf, a, effective = self._reweighted(sums)
            gap = 0.0
            if not effective > _LEAST_EFFECTIVE_SHARE:
                more = {"status": UNCONVERGED, "reason": _FEW_EFFECTIVE}
        elif ratio(a, time).error > ratio(sums["plain_a"], time).error:  # a poor tangent
            a = sums["plain_a"]
        mean, typical, rate = ratio(scgf, time), ratio(a, time), ratio(k * a - scgf, time)
        # The states that n draws miss have a probability near 1/n, and a control that interpolates
        # may be exact on all the others.
        unseen = self.a_spread / self.draws if simulator.control.interpolates else 0.0
        return point_from(
            k,
            Estimate(mean.value + self.centre, np.hypot(mean.error, k * unseen)),
            Estimate(typical.value, np.hypot(typical.error, unseen)),
            Estimate(rate.value, np.hypot(rate.error, k * unseen)),
            curvature=curvature.value,
            curvature_err=curvature.error,
            local_variance=variance,
            gap=gap,
            **more,
        )

    def _reweighted(self, sums: Sums) -> tuple[np.ndarray, np.ndarray, float]:
        """Each walker's share, to first order, of ln⟨e^Λ⟩ and of the tilted mean of f."""
        time = sums["time"]
        excess = sums["tilt"].sum() / time.sum()
        scgf = np.log1p(excess) * time + (sums["tilt"] - excess * time) / (1 + excess)
        tilt = sums["tilt"] + time
        mean = sums["tilt_a"].sum() / tilt.sum()
        a = (self.a_centre + mean) * time + (sums["tilt_a"] - mean * tilt) / (1 + excess)
        effective = tilt.sum() ** 2 / (time.sum() * sums["tilt_square"].sum())
        return scgf, a + sums["a"] - sums["plain_a"], effective
