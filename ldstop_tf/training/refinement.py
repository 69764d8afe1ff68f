"""Refining a result, one point at a time."""

from ldstop_tf.core.faults import Fault
from ldstop_tf.core.point import OK, UNCONVERGED, Point
from ldstop_tf.core.policies import EFFORT, TOLERANCES
from ldstop_tf.core.settings import Settings
from ldstop_tf.sampling.population import Populations
from ldstop_tf.sampling.walkers import Walkers
from ldstop_tf.training import verdict

_PURPOSE = 2**16  # sets the seeds apart from those of training


class Refinement:
    """Runs guided populations with the weights of each point."""

    def __init__(self, walkers: Walkers, settings: Settings, populations: int, size: int) -> None:
        self.walkers, self.settings, self.populations = walkers, settings, populations
        self.simulator, self.steps = (
            walkers.simulator,
            settings.steps(walkers.simulator.traits.step_time),
        )
        walkers.populate(populations * size)

    def _tolerance(self, point: Point) -> float:
        size = max(abs(point.scgf), 0.1 * point.scale)
        return self.settings.tolerance(point.scgf, TOLERANCES.populations * size)

    def _needs_no_population(self, point: Point) -> bool:
        """Whether the walkers would have equal weights, so that resampling adds only noise."""
        if point.status != OK:
            return False
        asked_for_more = self.steps is not None or self.settings.has_tolerance
        if self.simulator.control.control_traits.interpolates and not asked_for_more:
            # Its error bar allows for the states that no walker visits, and a population's cannot.
            return point.gap <= 0.1 * self._tolerance(point)
        return point.scgf_err == 0 and point.gap <= 1e-9 * point.scale

    def __call__(self, point: Point) -> Point:
        if not point.is_usable:
            return point
        size = self.walkers.count // self.populations
        if self._needs_no_population(point):
            return point.replace(
                bound=point.scgf, bound_err=point.scgf_err, gap=0.0, ess=float(size)
            )
        self.walkers.restart(point.k, _PURPOSE)
        work = EFFORT.population_work * (
            EFFORT.extra_work_asked if self.settings.has_tolerance else 1
        )
        most_steps = (
            work / (self.walkers.count * (self.simulator.footprint + 200)) / self.walkers.step_cost
        )
        try:
            populations = Populations(self.walkers, self.populations, point, most_steps)
            refined = populations.measure(self._tolerance, self.steps)
        except FloatingPointError:
            return point.replace(status=UNCONVERGED, reason=Fault.POPULATIONS_BLEW_UP.reason())
        # A population cures a limited control, but not walkers that never reach some states.
        if refined.status == OK and point.fault in (Fault.NOT_MIXED, Fault.OTHER_BASIN):
            refined = refined.replace(status=UNCONVERGED, reason=point.reason)
        refined = self.simulator.dynamics.checks.doubted(self.simulator, refined)
        if self.settings.has_tolerance:
            refined = refined.doubted(
                verdict.beyond_tolerance(refined, self._tolerance(refined), 0.0)
            )
        return refined
