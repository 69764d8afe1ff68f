"""Refining a result, one point at a time."""

from collections.abc import Callable

import numpy as np

from ldstop_tf._io.records import from_tree, to_tree
from ldstop_tf.core.point import OK, Point
from ldstop_tf.core.policies import TOLERANCES
from ldstop_tf.core.settings import Settings
from ldstop_tf.sampling.walkers import Walkers
from ldstop_tf.training import far_states, finishing, plan, verdict
from ldstop_tf.training.hooks import Hooks, Host


class Refinement:
    """Runs guided populations with the weights of each point. A checkpoint holds those finished.

    Args:
        walkers: From the name of a point's control to all the populations' walkers.
    """

    def __init__(
        self,
        starts: list[Point],
        typical: Point | None,
        walkers: Callable[[str], Walkers],
        settings: Settings,
        populations: int,
    ) -> None:
        self.starts, self.typical, self._walkers = starts, typical, walkers
        self.settings, self.populations = settings, populations
        self.finished: dict[float, Point] = {}

    @property
    def points(self) -> list[Point]:
        return [self.finished[point.k] for point in self.starts if point.k in self.finished]

    def state(self) -> object:
        return to_tree(list(self.finished.values()))

    def restore(self, tree: object) -> None:
        self.finished = {point.k: point for point in from_tree(list[Point], tree)}

    def run(self, trainer: Host, hooks: Hooks) -> None:
        for point in self.starts:
            if not (trainer.stop_sweep or point.k in self.finished):
                hooks.k_begin(point.k)
                self.finished[point.k] = self._refined(point)
                trainer.publish()
                hooks.k_end(self.finished[point.k])

    def _tolerance(self, point: Point) -> float:
        return finishing.tolerance(self.settings, point, TOLERANCES.populations)

    def _needs_no_population(self, point: Point, walkers: Walkers) -> bool:
        """Whether the walkers would have equal weights, so that resampling adds only noise."""
        if point.status != OK or walkers.simulator.traits.needs_populations:
            return False
        asked_for_more = self.settings.horizon or self.settings.has_tolerance
        if walkers.simulator.control.control_traits.interpolates and not asked_for_more:
            # Its error bar allows for the states that no walker visits, and a population's cannot.
            return point.gap <= 0.1 * self._tolerance(point)
        return max(point.scgf_err, point.gap) <= 1e-9 * point.scale

    def _refined(self, point: Point) -> Point:
        if not point.is_usable or point.control.startswith((plan.GRID, plan.REGION, plan.TABLE)):
            return point
        if point.mean_state.size and point.status == OK:  # Gaussian, or a settled matrix product
            return point
        if point.mean_state.size:  # or one that has not, and that no walker has run under
            point = finishing.as_guide(point).replace(local_variance=0.0, gap=point.scgf_err)
        walkers = self._walkers(point.control)
        if self._needs_no_population(point, walkers):
            bounded = point.replace(bound=point.scgf, bound_err=point.scgf_err)
            return bounded if np.isnan(point.bound) else point
        refined = finishing.by_populations(
            walkers, self.populations, point, self.settings, self._tolerance
        )
        simulator = walkers.simulator
        simulator.compare_with_numpy(walkers.states)
        refined = simulator.dynamics.checks.doubted(simulator, refined)
        unvisited = plan.unvisited_states(simulator.dynamics)
        refined = far_states.with_unvisited_states(refined, unvisited, walkers)
        if not self.settings.has_tolerance:
            return refined
        # The tolerance is for what walkers can lower, which the time step's bias is not.
        step = simulator.dynamics.checks.step_error(simulator, point) ** 2 * point.local_variance
        sampled = refined.replace(scgf_err=np.sqrt(max(refined.scgf_err**2 - step, 0.0)))
        return refined.doubted(verdict.beyond_tolerance(sampled, self._tolerance(refined), 0.0))
