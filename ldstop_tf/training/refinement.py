"""Refining a result, one point at a time."""

from ldstop_tf._backend.runtime import Runtime
from ldstop_tf.core.dynamics import Simulator
from ldstop_tf.core.point import OK, UNCONVERGED, Point
from ldstop_tf.core.settings import Settings
from ldstop_tf.sampling import frozen, scouts
from ldstop_tf.sampling.population import Populations
from ldstop_tf.sampling.walkers import Walkers
from ldstop_tf.training import verdict
from ldstop_tf.training.sweep import is_usable

_USUAL_TOLERANCE = 1.5e-4  # of λ
_USUAL_WORK = 1.5e10  # steps times footprint, at one k
_EXTRA_WORK_ASKED = 100
_PURPOSE = 2**16  # sets the seeds apart from those of training
_BLEW_UP = "The populations gave NaN or infinity. Fit a better control first."


class Refinement:
    """Runs guided populations with the weights of each point."""

    def __init__(
        self,
        simulator: Simulator,
        runtime: Runtime,
        settings: Settings,
        populations: int,
        size: int,
        seed: int,
    ) -> None:
        self.simulator, self.settings, self.populations = simulator, settings, populations
        self.walkers = Walkers(simulator, runtime, populations * size, seed)
        self.steps = settings.steps(simulator.step_time)

    def _tolerance(self, point: Point) -> float:
        size = max(abs(point.scgf), 0.1 * point.scale)
        return self.settings.tolerance(point.scgf, _USUAL_TOLERANCE * size)

    def _needs_no_population(self, point: Point) -> bool:
        """Whether the walkers would have equal weights, so that resampling adds only noise."""
        if point.status != OK:
            return False
        asked_for_more = self.steps is not None or self.settings.has_tolerance
        if self.simulator.control.interpolates and not asked_for_more:
            # Its error bar allows for the states that no walker visits, and a population's cannot.
            return point.gap <= 0.1 * self._tolerance(point)
        return point.scgf_err == 0 and point.gap <= 1e-9 * point.scale

    def __call__(self, point: Point) -> Point:
        if not is_usable(point):
            return point
        size = self.walkers.count // self.populations
        if self._needs_no_population(point):
            return point.replace(
                bound=point.scgf, bound_err=point.scgf_err, gap=0.0, ess=float(size)
            )
        self.walkers.restart(point.k, _PURPOSE)
        work = _USUAL_WORK * (_EXTRA_WORK_ASKED if self.settings.has_tolerance else 1)
        most_steps = work / (self.walkers.count * (self.simulator.footprint + 200))
        if self.simulator.independent:  # each step is a call of its own
            most_steps /= 30
        try:
            populations = Populations(self.walkers, self.populations, point, most_steps)
            refined = populations.measure(self._tolerance, self.steps)
        except FloatingPointError:
            return point.replace(status=UNCONVERGED, reason=_BLEW_UP)
        # A population cures a limited control, but not walkers that never reach some states.
        if point.reason == frozen.NOT_MIXED or point.reason.startswith(scouts.OTHER_BASIN):
            refined = refined.doubted(point.reason)
        if refined.local_variance > (1e-6 * refined.scale) ** 2:
            refined = refined.doubted(
                self.simulator.step_problem(point.weights, point.k, point.walkers)
            )
        if self.settings.has_tolerance:
            refined = refined.doubted(
                verdict.beyond_tolerance(refined, self._tolerance(refined), 0.0)
            )
        return refined
