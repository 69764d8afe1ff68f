"""The mean over walkers, which serves any process."""

from collections.abc import Callable

import numpy as np

from ldstop_tf.core.methods import Aim, Mean
from ldstop_tf.core.point import Point
from ldstop_tf.core.policies import TRAINING
from ldstop_tf.core.settings import Settings
from ldstop_tf.errors import FunctionError, InputError
from ldstop_tf.sampling import frozen, scouts
from ldstop_tf.sampling.walkers import LEAST_WALKERS, SNAPSHOTS, Sample, Walkers


class SampledMean(Walkers, Mean):
    """A method sizes it with `for_snapshots` or `for_paths`, and then draws samples from it."""

    snapshots: type[frozen.Snapshots] = frozen.Snapshots
    name = "walkers"
    is_summed = False
    pull = 0.0  # the shift of a Gauss–Newton step, in standard deviations of Λ

    def for_snapshots(self, settings: Settings, usual: int) -> None:
        """Make the walkers for a method that calls `sample`: as many as asked, or `usual`."""
        steps = settings.steps(self.simulator.traits.step_time)
        stride = None if steps is None else max(2, steps // SNAPSHOTS)
        self.populate(max(settings.trajectories or usual, LEAST_WALKERS), stride)

    def for_paths(self, settings: Settings) -> tuple[int, int | None]:
        """The same for one that follows paths. Gives their number, and their steps if known."""
        count = settings.trajectories or TRAINING.trajectories
        self.populate(max(count, LEAST_WALKERS))
        return count, settings.steps(self.simulator.traits.step_time)

    def further_states(self, sample: Sample) -> tuple[np.ndarray | None, float]:
        """States beyond these typical ones for a fit to cover, and their share of its weight."""
        tails = self.simulator.dynamics.search.tail_states(sample.rows, self.random())
        return None if self.simulator.exact else tails, TRAINING.tail_weight

    def share_of_step(
        self, before: np.ndarray, after: Callable[[], np.ndarray], weight: np.ndarray
    ) -> float:
        """How much of a Newton step to take, from Λ before and after it on one sample."""
        return 1.0

    def warm_up(self) -> tuple[Point, list[list[float]]]:
        simulator, control = self.simulator, self.simulator.control
        sample = self.equilibrate(control.get_flat(), 0.0)
        simulator.dynamics.checks.inspect(sample.rows)
        if not sample.is_finite:
            if why := simulator.dynamics.checks.why_undefined(sample.rows):
                raise FunctionError(why)
            raise InputError(
                "The process itself, at k = 0, gave NaN or infinity. "
                + simulator.dynamics.checks.blow_up
            )
        simulator.dynamics.checks.require_stable(self.states)
        before = control.get_flat()
        acts = np.any(sample.scgf)
        if simulator.traits.killed:  # Λ is then not zero even where V is
            blank = np.append(np.zeros(control.parameters), before[control.parameters :])
            acts = np.any(self.local(sample.rows, blank, 0.0).scgf != sample.scgf.ravel())
        if not acts:  # new units would change a control that already acts
            control.adapt(sample.rows, simulator.dynamics.search.diffusivity(sample.rows))
        start = Point(
            0.0,
            a=sample.mean(sample.a),
            a_spread=np.sqrt(sample.variance(sample.a)),
            weights=control.get_flat(),
            walkers=self.states,
            stride=self.stride,
        )
        return start, self._basins(before, sample)

    def _basins(self, weights: np.ndarray, typical: Sample) -> list[list[float]]:
        return scouts.hidden_basins(self, weights, typical)

    def begin(self, k: float, anchor: Point, attempt: int) -> None:
        self.restart(k, 1 + attempt)
        self.adopt(anchor.walkers, anchor.stride)

    def measure(self, weights: np.ndarray, k: float, aim: Aim) -> Point:
        return frozen.measure(self, weights, k, aim, self.snapshots)

    def completed(self, point: Point) -> Point:
        return point

    def audited(self, point: Point) -> Point:
        return point
