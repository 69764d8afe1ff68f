"""From a trained control to the true λ, with its whole error."""

import functools
import math
from typing import NamedTuple

import numpy as np

from ldstop_tf.core.dynamics import Simulator
from ldstop_tf.core.faults import Fault
from ldstop_tf.core.methods import Aim, Tolerance
from ldstop_tf.core.point import Point
from ldstop_tf.core.policies import GAPS, PHASES, TOLERANCES
from ldstop_tf.core.settings import Settings
from ldstop_tf.gradients import Job
from ldstop_tf.sampling.population import Populations, whole_a_error
from ldstop_tf.sampling.walkers import Walkers
from ldstop_tf.training import costs, verdict

_PURPOSE = 2**16  # sets the seeds apart from those of training
_DIFFERENCE = 1e-8  # the square of the share of k over which it is taken
_CLOSED = 0.1  # the width of a bracket, as a share of the whole error
_BEFORE_DEADLINE = 0.97  # since an interval is not cut short
_SMALL_SHARE = 0.3  # of the time, for populations that only show the bias
_GROWTH, _STRAINED = 4, 0.4  # from one size to the next; a spread from which on two are run
_NEAR_ENOUGH = 1.5  # times the aim, since the bias comes on top of the noise
_MARGIN = 0.4  # of an error that was asked for: it is then rarely missed by chance


def with_whole_errors(point: Point, step_error: float, simulator: Simulator) -> Point:
    """The bound plus its gap, which is the next order and also counts as its error."""
    if not point.is_usable:
        return point
    k, gap = point.k, max(np.nan_to_num(point.gap), 0.0)
    precision, is_plain = simulator.space.precision, simulator.traits.is_plain(k)
    digits = TOLERANCES.rounding if precision == "float64" else 2 * float(np.finfo(precision).eps)
    a_rounding = digits * (abs(point.a) + np.nan_to_num(point.a_spread))
    if np.isfinite(point.scgf_lower):  # summed: the bracket is the error, besides that of any data
        error, gap = (point.scgf_upper - point.scgf_lower) / 2, 0.0
        unfinished = np.sqrt(2 * error * abs(point.curvature)) if error > 1e-9 * point.scale else 0
        a_error = math.hypot(point.a_share * point.a_spread, unfinished, 10 * a_rounding)
        rate_error = math.hypot(point.rate_err, k * a_error, error)
        error = math.hypot(point.scgf_err, error)
        a_error = math.hypot(point.a_err, a_error)
    else:
        steps = step_error * np.sqrt(np.nan_to_num(point.local_variance))
        error = math.hypot(point.scgf_err, gap, steps, digits * abs(point.scgf), k * a_rounding)
        if point.stride > 1:  # walkers get a from a finite difference in k
            a_rounding += _DIFFERENCE * abs(point.a)
        a_error = math.hypot(whole_a_error(point.replace(gap=gap), step_error), a_rounding)
        rate_error = math.hypot(k * a_error, error)
    return point.replace(
        scgf=point.scgf + gap,
        scgf_err=0.0 if is_plain else error,
        a_err=a_error,
        rate=point.rate - gap,
        rate_err=0.0 if is_plain else rate_error,
        bound=point.scgf,
        bound_err=point.scgf_err,
    )


def as_guide(summed: Point) -> Point:
    """A solver's point as a start for walkers, which need about a move a site to forget."""
    return summed.replace(stride=summed.walkers[0].size, reach=np.inf, mean_state=np.zeros(0))


def tolerance(settings: Settings, point: Point, share: float) -> float:
    return settings.tolerance(point.scgf, share * max(abs(point.scgf), 0.1 * point.scale))


def aim_for(settings: Settings, point: Point) -> float:
    """The error at which the default fit stops sampling."""
    return tolerance(settings, point, TOLERANCES.whole) * (_MARGIN if settings.has_tolerance else 1)


def by_populations(
    walkers: Walkers, populations: int, point: Point, settings: Settings, aim: Tolerance
) -> Point:
    """Refine a finished point with populations of `walkers`, guided by its control."""
    if point.scgf_upper - point.scgf_lower < _CLOSED * point.scgf_err:
        return point  # the error is that of the data, which no walker can lower

    refined = _run_populations(walkers, populations, point, settings, aim)
    if Fault.POPULATIONS_BLEW_UP in refined.faults:
        return refined

    # The populations measure no λ″, so its error holds that of the data already.
    noisy = walkers.simulator.dynamics.checks.with_input_errors(refined)
    return noisy.replace(curvature_err=refined.curvature_err)


def _run_populations(
    walkers: Walkers, populations: int, point: Point, settings: Settings, aim: Tolerance
) -> Point:
    simulator = walkers.simulator
    walkers.restart(point.k, _PURPOSE)
    work = walkers.count * costs.step_work(simulator) * walkers.step_cost
    try:
        run = Populations(walkers, populations, point, costs.usual_work(settings) / work)
        refined = run.measure(aim, settings.steps(simulator.traits.step_time))
    except FloatingPointError:
        return point.doubted(Fault.POPULATIONS_BLEW_UP)
    name, size = type(simulator.control).__name__, walkers.count // populations
    return refined.replace(method=f"{populations} populations of {size}, guided by {name}")


def finish(job: Job, spare: Walkers, trained: Point) -> Point:
    """Measure the frozen control; unless that is precise enough, run populations of `spare`."""
    mean, simulator, settings, k = job.mean, job.simulator, job.settings, trained.k
    checks, clock = simulator.dynamics.checks, mean.clock

    def aim(point: Point) -> float:
        return tolerance(settings, point, TOLERANCES.whole)

    mean.begin(k, trained, _PURPOSE)
    with clock.share(costs.spare_share(simulator, 1.0)):
        selected = mean.equilibrate(trained.weights, k)
    states, stride, mixed = mean.states, mean.stride, mean.mixed
    forecast = costs.Forecast.of(mean, trained, aim_for(settings, trained))
    with clock.share(costs.spare_share(simulator, PHASES.measuring_share)):
        wanted = Aim(
            lambda p: max(aim(p) / 2, p.gap / 3),
            settings.has_tolerance,
            trained.tangent,
            trained.reach,
        )
        bound = mean.measure(trained.weights, k, wanted)
    if not (selected.is_finite and np.isfinite(bound.scgf)):
        return trained.replace(method="one epoch's sample").doubted(Fault.NOT_MIXED)
    carried = {
        name: getattr(trained, name)
        for name in ("weights", "tangent", "reach", "history", "control")
    }
    bound = bound.replace(walkers=states, stride=mean.stride, **carried)
    checks.inspect(states)
    point = with_whole_errors(bound, checks.step_error(simulator, bound), simulator)
    point = point.replace(
        method=f"bound of {type(simulator.control).__name__} from walkers, plus its gap"
    )
    is_poor = bound.gap * stride * selected.weight.mean() > GAPS.second_order
    if is_poor or simulator.traits.needs_populations:
        point = point.doubted(Fault.POOR_CONTROL)
    # Without a stepper, the local SCGF is now needed at every step.
    slower = 1 if mean.stepper else 2 + simulator.more_for_local / simulator.footprint
    gap = forecast.gap if mean.stepper else bound.gap
    forecast = forecast._replace(gap=gap, stride=mean.stride, work=forecast.work * slower)
    is_erratic = forecast.is_erratic and simulator.traits.is_lattice
    sizing = _Sizing(spare, settings, forecast._replace(is_erratic=is_erratic))
    if mixed and sizing.first() and (point.reason or bound.gap > aim(point)):
        spare.stepper = mean.stepper
        if bound.reason:  # the frozen walkers leaked, which populations make up for
            bound = bound.cleared([Fault.NOT_MIXED]).replace(a_err=np.inf)
        with clock.share(_BEFORE_DEADLINE):
            point = _better(point, sizing.run(bound))
    if point.faults[:1] == [Fault.POOR_CONTROL] and point.scgf_err > abs(point.bound):
        # So large a gap is no correction, and the reason promises a lower bound.
        point = point.replace(scgf=point.bound, rate=k * point.a - point.bound)
    point = checks.doubted(simulator, point)
    if point.scgf_err > TOLERANCES.imprecise * max(abs(point.scgf), abs(point.rate)):
        point = point.doubted(Fault.IMPRECISE)
    if settings.has_tolerance:
        point = point.doubted(verdict.beyond_tolerance(point, aim(point), 0.0))
    return checks.with_input_errors(point)


class _Sizing(NamedTuple):
    """Populations as large as the forecast says; then larger, while their bias is what limits."""

    walkers: Walkers
    settings: Settings
    forecast: costs.Forecast

    def first(self) -> int:
        clock = self.walkers.clock
        return self.forecast.size(self._budget, clock.is_limited, self.walkers.simulator.space.size)

    @property
    def _budget(self) -> float:
        return self.forecast.budget(self.walkers.clock, self.settings)

    def _one(self, size: int, bound: Point) -> Point:
        self.walkers.populate(costs.POPULATIONS * size)
        aim = functools.partial(aim_for, self.settings)
        return _run_populations(self.walkers, costs.POPULATIONS, bound, self.settings, aim)

    def run(self, bound: Point) -> Point:
        size, small, is_erratic = max(self.first(), costs.SMALLEST), None, self.forecast.is_erratic
        walkers, entries = self.walkers, self.walkers.simulator.space.size
        if walkers.stepper and (is_erratic or self.forecast.spread > _STRAINED):
            with walkers.clock.share(_SMALL_SHARE):
                small = self._one(size // _GROWTH, bound)
        large = self._one(size, bound)
        while walkers.stepper and large.scgf_err > _NEAR_ENOUGH * aim_for(self.settings, large):
            growths = [
                g for g in (2, _GROWTH) if self.forecast.affords(g * size, self._budget, entries)
            ]
            if not growths:
                break
            size *= growths[-1]
            if not (larger := self._one(size, bound)).scgf_err < large.scgf_err:
                break
            small, large = large if growths[-1] == _GROWTH else small or large, larger
        return large if small is None else _with_change(large, small, is_erratic)


def _with_change(large: Point, small: Point, of_scgf: bool) -> Point:
    """A bias that falls as the root of the size is the change from a quarter of that size.

    It falls so slowly for a once few ancestors survive, and for λ too where rare states matter.
    """

    def widened(name: str) -> float:
        own, theirs = (getattr(each, f"{name}_err") for each in (large, small))
        change = getattr(large, name) - getattr(small, name)
        return math.sqrt(own**2 + max(change**2 - min(theirs, 2 * own) ** 2, 0.0))  # less its noise

    error, a_error = widened("scgf") if of_scgf else large.scgf_err, widened("a")
    rate_error = math.hypot(large.k * a_error, error)
    return large.replace(scgf_err=error, a_err=a_error, rate_err=rate_error)


def _better(plain: Point, refined: Point) -> Point:
    """Populations see more, so the estimate without them stands only where they agree with it."""
    if np.isnan(refined.ess):
        return plain.doubted(Fault.POPULATIONS_BLEW_UP)
    agree = abs(plain.scgf - refined.scgf) < 2 * refined.scgf_err
    return plain if agree and not plain.reason and plain.scgf_err < refined.scgf_err else refined
