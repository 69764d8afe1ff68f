"""The mean over independent draws: reweighted, and checked by sums over the whole support."""

import contextlib
import functools
from collections.abc import Callable

import numpy as np
import tensorflow as tf

from ldstop_tf._backend.runtime import Runtime
from ldstop_tf._numerics.newton_steps import share_of_natural_step
from ldstop_tf._numerics.statistics import Estimate, ratio
from ldstop_tf.controls import Tilted
from ldstop_tf.core.dynamics import Simulator
from ldstop_tf.core.faults import Fault
from ldstop_tf.core.point import OK, Point
from ldstop_tf.core.policies import EFFORT, TOLERANCES, TRAINING
from ldstop_tf.core.settings import Settings
from ldstop_tf.processes.iid import IIDDynamics, density_of
from ldstop_tf.sampling import adaptive
from ldstop_tf.sampling.frozen import Snapshots, Sums, spread_rate
from ldstop_tf.sampling.outliers import Outliers
from ldstop_tf.sampling.sampled import SampledMean
from ldstop_tf.sampling.walkers import LEAST_WALKERS, SNAPSHOTS, Sample

_MOST_ADAPTED = 12  # coordinates; beyond them a proposal is too hard to fit
_EXAMINED = 2**14  # draws, for the terms of f that they leave unchanged
_ROUGH = 0.5  # in λ: how far off a quadrature may be, if its two rules agree only roughly
_PURPOSE = 2**17  # sets the seeds apart from those of training


class _Independent(Snapshots):
    misses_correlations = False

    @functools.cached_property
    def _slope_error(self) -> float:
        """Of the difference in k that gives a. It is all the error where the control is exact."""
        walkers, steps = self.walkers, self.nudge * np.array([1, -1, 2, -2])
        above, below, far_above, far_below = (
            walkers.local(walkers.states, self.weights + h * self.direction, self.k + h).scgf
            for h in steps
        )
        change = np.mean((far_above - far_below) / 2 - (above - below)) / (2 * self.nudge)
        return float(np.nan_to_num(abs(change) / 3 + self._rounding / self.nudge))

    @property
    def _rounding(self) -> float:
        eps = float(np.finfo(self.walkers.simulator.space.precision).eps)
        return 4 * eps * (1 + abs(self.centre) + abs(self.k * self.a_centre))

    @np.errstate(all="ignore")
    def point(self, sums: Sums) -> Point:
        point, slope = super().point(sums), self._slope_error if self.a_spread else 0.0
        return point.replace(
            scgf_err=float(np.hypot(point.scgf_err, self._rounding if self.k else 0.0)),
            a_err=float(np.hypot(point.a_err, slope)),
            rate_err=float(np.hypot(point.rate_err, self.k * slope)),
        )

    def _spread(self, totals: np.ndarray, time: np.ndarray) -> float:
        return spread_rate(totals, time)

    def _curvature(self, sums: Sums) -> Estimate:
        seen, missing = ratio(sums.curvature, sums.time), self._spread(sums.a, sums.time)
        error = np.hypot(seen.error, missing * np.sqrt(2 / len(sums.time)))
        return Estimate(seen.value + missing, error)


class _Reweighted(_Independent):
    """Weights e^Λ turn the control's law into the tilted one."""

    def _more(self, values: Sums) -> Sums:
        tilt = np.exp(values.scgf)
        tilt_a = tilt * (values.plain_a - self.a_centre)
        return values._replace(tilt=np.expm1(values.scgf), tilt_square=tilt**2, tilt_a=tilt_a)

    def _shares(self, sums: Sums) -> tuple[np.ndarray, np.ndarray]:
        """To first order, of ln⟨e^Λ⟩ and of the tilted mean of f."""
        time, tilt = sums.time, sums.tilt + sums.time
        excess, mean = sums.tilt.sum() / time.sum(), sums.tilt_a.sum() / tilt.sum()
        scgf = np.log1p(excess) * time + (sums.tilt - excess * time) / (1 + excess)
        a = (self.a_centre + mean) * time + (sums.tilt_a - mean * tilt) / (1 + excess)
        return scgf, a + sums.a - sums.plain_a

    @np.errstate(all="ignore")
    def point(self, sums: Sums) -> Point:
        effective = (sums.tilt + sums.time).sum() ** 2 / (sums.time.sum() * sums.tilt_square.sum())
        fault = None if effective > EFFORT.least_effective_share else Fault.FEW_EFFECTIVE
        return super().point(sums).replace(gap=0.0).doubted(fault)


def _with(point: Point, scgf: Estimate, a: Estimate, rate: Estimate, curvature: Estimate) -> Point:
    return point.replace(
        status=OK,
        reason="",
        gap=0.0,
        scgf=scgf.value if point.k else 0.0,
        scgf_err=scgf.error if point.k else 0.0,
        a=a.value,
        a_err=a.error,
        rate=rate.value if point.k else 0.0,
        rate_err=rate.error if point.k else 0.0,
        curvature=curvature.value,
        curvature_err=curvature.error,
    )


def _agree(point: Point, tilt: adaptive.Tilt) -> bool:
    pairs = (point.scgf, point.scgf_err, tilt.scgf), (point.a, point.a_err, tilt.a)
    return all(
        abs(value - other.value) <= 5 * np.hypot(error, other.error) + 1e-12 * abs(value)
        for value, error, other in pairs
    )


class DrawnMean(SampledMean):
    """A step replaces a walker, so a horizon is only more draws, and all are made at once.

    Without `sums` it uses no quadrature, and treats a scalar law by draws alone.
    """

    name = "independent draws"
    step_cost, longest_interval, longest_lag = 30, 1, EFFORT.lag[0]  # each step is its own call

    def __init__(
        self,
        dynamics: IIDDynamics,
        simulator: Simulator,
        runtime: Runtime,
        seed: int,
        sums: bool = True,
    ) -> None:
        super().__init__(simulator, runtime, seed)
        self.dynamics, self.control = dynamics, density_of(simulator)
        self.reweights = isinstance(self.control, Tilted)
        self.snapshots = _Reweighted if self.reweights else _Independent
        self.sums = sums
        self._settings: Settings | None = None
        self._tilts: dict[float, adaptive.Tilt | None] = {}

    def populate(self, count: int, fixed_stride: int | None = None) -> None:
        super().populate(count, 1)

    def for_snapshots(self, settings: Settings, usual: int) -> None:
        self._settings = settings
        draws = (settings.trajectories or 1) * (settings.steps(1.0) or 1)
        given = settings.trajectories or settings.horizon
        count = -(-draws // SNAPSHOTS) if given else TRAINING.newton_walkers[1]
        self.populate(max(count, LEAST_WALKERS))

    def for_paths(self, settings: Settings) -> tuple[int, int | None]:
        count = (settings.trajectories or 1) * (settings.steps(1.0) or TRAINING.draws)
        self.populate(max(count, LEAST_WALKERS))
        return count, 1

    def _trapped(self, sample: Sample) -> np.ndarray:
        return np.zeros(self.count, bool)

    def share_of_step(
        self, before: np.ndarray, after: Callable[[], np.ndarray], weight: np.ndarray
    ) -> float:
        return share_of_natural_step(before, after(), weight)

    def completed(self, point: Point) -> Point:
        if not self.reweights:
            return point
        if not self.sums or self.dynamics.quadrature is None:
            return self._completed_by_draws(point)
        sums = self.dynamics.quadrature.at(point.k)
        # Draws that find more weight than the nodes have hit a feature that lies between them.
        missed = point.scgf > sums.values[0] + 6 * point.scgf_err + 1e-3
        if not (sums.resolved and sums.contained) or (missed and point.status == OK):
            return point
        point = point.replace(method="quadrature over the support")
        return _with(point, *map(Estimate, sums.values.tolist(), sums.errors.tolist()))

    def _tilt(self, k: float) -> adaptive.Tilt | None:
        """By adaptive importance sampling, which owes nothing to the control."""
        if k not in self._tilts:
            size, self._tilts = self.dynamics.space.size, {k: None}
            if size <= _MOST_ADAPTED and self.dynamics.charts:
                stream = [self.seed, int(np.float64(k + 0.0).view(np.uint64)), _PURPOSE]
                random = np.random.default_rng(stream)
                insist = self._settings is not None and self._settings.has_tolerance
                with contextlib.suppress(tf.errors.InvalidArgumentError):  # far values are refused
                    self._tilts[k] = adaptive.tilt(
                        self.dynamics.charts, size, k, random, self._tolerance, insist
                    )
        return self._tilts[k]

    def _tolerance(self, scgf: float) -> float:
        usual = TOLERANCES.populations * abs(scgf)
        return usual if self._settings is None else self._settings.tolerance(scgf, usual)

    def _completed_by_draws(self, point: Point) -> Point:
        tilt = self._tilt(point.k)
        if tilt is None or not tilt.trusted:
            return point
        # A control whose weights are all but equal has the smaller error, and one to be believed.
        if point.status == OK and point.local_variance < 1e-12 and _agree(point, tilt):
            return point
        found = _with(point, tilt.scgf, tilt.a, tilt.rate, tilt.curvature)
        # The driven process of a vector law has only the control to draw from.
        serves = not self.dynamics.space.shape or (point.status == OK and _agree(point, tilt))
        return found.replace(method="adaptive importance sampling") if serves else point

    def audited(self, point: Point) -> Point:
        if Fault.NOT_MIXED in point.faults:  # independent draws only seem so, under a heavy tail
            point = point.cleared([Fault.NOT_MIXED]).doubted(Fault.FAR_TAIL)
        if not self.sums or self.dynamics.quadrature is None:
            return self._checked_by_draws(self._with_distant_draws(point))
        sums = self.dynamics.quadrature.at(point.k)
        if not sums.resolved:
            point = self._checked_by_outliers(point)
        noise = 6 * np.nan_to_num(point.scgf_err) + sums.errors[0] + 1e-9 * abs(point.scgf)
        # Nodes that stop short can only give too little. Those too far apart give a rough value.
        noise += 0.0 if sums.resolved else _ROUGH + 10 * sums.errors[0]
        shortfall = np.nan_to_num(sums.values[0] - point.scgf - noise)
        shortfall = shortfall if sums.resolved else max(shortfall, 0.0)
        if not sums.contained and not point.local_variance <= (1e-6 * point.scgf) ** 2 > 0:
            point = point.doubted(Fault.FAR_TAIL)
        if self.reweights and shortfall > 0.02 * point.scale + 1e-12:
            point = point.doubted(Fault.MISSED_VALUES)
        return point.replace(gap=float(np.fmax(point.gap, shortfall)))

    def _with_distant_draws(self, point: Point) -> Point:
        """With the errors, or the fault, from windows and thresholds that no draw reaches."""
        if not (self.reweights and point.is_usable) or self.dynamics.outcomes is not None:
            return point
        with self.control.holding(tf.constant(point.weights)):
            draws = self.control.distribution().sample(_EXAMINED, seed=(0, _PURPOSE))
        try:
            missed = self.dynamics.distant_draws.oversight(np.asarray(draws), point.k)
        except tf.errors.InvalidArgumentError:  # the law refuses far values
            return point
        return missed.counted_in(point)

    def _checked_by_draws(self, point: Point) -> Point:
        tilt = self._tilt(point.k) if self.reweights and point.status == OK else None
        if tilt is not None and not self.dynamics.space.shape:
            if not tilt.trusted:
                return point.doubted(Fault.FAR_TAIL)
            return point.doubted(None if _agree(point, tilt) else Fault.MISSED_VALUES)
        if tilt is not None and tilt.trusted and not _agree(point, tilt):
            return point.doubted(Fault.RARE_VALUES)
        return self._checked_by_outliers(point)

    @functools.cached_property
    def _outliers(self) -> Outliers:
        return Outliers(self.dynamics.law, self.dynamics.f, self.dynamics.space.precision)

    def _checked_by_outliers(self, point: Point) -> Point:
        if not self.reweights or self.dynamics.traits.bounded or point.k == 0 or point.status != OK:
            return point
        rounding = 1e3 * float(np.finfo(self.dynamics.space.precision).eps) * (1 + abs(point.scgf))
        allowed = 3 * point.scgf_err + rounding
        with self.control.holding(tf.constant(point.weights)):
            bias = self._outliers.bias(self.control.distribution(), point, allowed)
        return point.doubted(None if abs(bias) <= allowed else Fault.RARE_VALUES)
