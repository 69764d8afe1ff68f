"""The paper's Algorithm 1: one k at a time, outward from 0, carrying weights and walkers."""

import numpy as np

from ldstop_tf.core.faults import Fault
from ldstop_tf.core.point import DIVERGED, UNCONVERGED, Point
from ldstop_tf.core.policies import PHASES, STEPPING
from ldstop_tf.errors import InputError
from ldstop_tf.sampling.step_bias import is_unstable
from ldstop_tf.sampling.walkers import Walkers
from ldstop_tf.training import far_states, verdict
from ldstop_tf.training.progress import Approach, Progress
from ldstop_tf.training.sweep import Sweep


class SequentialSweep(Sweep):
    """Puts in unreported steps where a gap in k is too wide, and halves a step that fails."""

    def run(self) -> None:
        while (
            not self.trainer.stop_sweep and (k := self.schedule.next_k(self.finished)) is not None
        ):
            if self.clock.is_out:
                self._report(Point(k).doubted(Fault.OUT_OF_TIME))
                continue
            with self.clock.share(self._share()):
                self._reach(k)

    def _share(self) -> float:
        """Of the time left, for the next k."""
        left = max(sum(k not in self.finished for k in self.schedule.k), 1)
        return PHASES.first_k / (left + PHASES.first_k - 1) if self.typical is None else 1 / left

    def _reach(self, k: float) -> None:
        with self.clock.share(PHASES.origin_share if k else 1.0):
            while self.origin is None and not self.trainer.stop_sweep:
                self._aim_at(0.0)
                self._take_step(0.0)
        while k not in self.finished and self.origin is not None and not self.trainer.stop_sweep:
            self._aim_at(k)
            if (known := self.origin if k == 0 else self._edge_before(k)) is not None:
                self._report(known)
            else:
                self._take_step(k)

    def _aim_at(self, k: float) -> None:
        if k != self.approach.target:
            self.approach, self.progress = Approach(k), None

    def _known_edge(self, k: float) -> Point | None:
        for point in self.finished.values():
            if point.status == DIVERGED and point.k * k > 0 and abs(point.k) < abs(k):
                return point.replace(k=k)
        return None

    def _edge_before(self, k: float) -> Point | None:
        if (edge := self._known_edge(k)) is not None:
            return edge
        if k != 0 and self.simulator.dynamics.search.diverges(k):
            return verdict.diverged(k, self._anchor(k).k, k)
        return far_states.past_boundary_edge(self._runaway_paths, k, self._anchor(k).k)

    def _anchor(self, k: float) -> Point:
        """The furthest good point on the way from 0 to `k`."""
        if self.origin is None:
            return self._warm_up()
        known = [self.origin, *self.finished.values(), self.waypoint or self.origin]
        known = [point for point in known if not point.control]
        before = [p for p in known if p.is_usable and p.k * k >= 0 and abs(p.k) <= abs(k)]
        return max(before, key=lambda point: abs(point.k))

    def _plan(self, target: float, anchor: Point) -> tuple[float, Point]:
        """The next k on the way to `target`, and the point to start it from."""
        approach = self.approach
        if approach.halve:
            return (anchor.k + approach.failed[-1]) / 2, anchor
        donor = min(self.donors, key=lambda point: abs(point.k - target), default=anchor)
        if target != 0 and not approach.tries and abs(donor.k - target) < abs(anchor.k - target):
            anchor = donor.replace(walkers=anchor.walkers, critic=anchor.critic)
        longest = np.fmax(anchor.reach, STEPPING.growth * abs(anchor.k))
        distance = abs(target - anchor.k)
        if not distance > 1.2 * longest > 0 or self.clock.is_out:
            return target, anchor
        return anchor.k + (target - anchor.k) / max(
            2, np.ceil(min(distance / longest, 1e300))
        ), anchor

    def _take_step(self, target: float) -> None:
        approach, anchor = self.approach, self._anchor(target)
        resumed = self.progress is not None
        if self.progress is None:
            k, start = self._plan(target, anchor)
            reported = k == target and (k != 0 or 0.0 in {*self.schedule.k} - {*self.finished})
            self.updates.reset()
            self._begin(float(k), start, len(approach.failed))
            self.progress = self._new_progress(float(k), bool(reported), start)
            approach.tries += 1
        progress = self.progress
        if progress.reported and not approach.announced:
            approach.announced = True
            self.hooks.k_begin(target)
        self._train(progress, resumed)
        if self.trainer.stop_sweep and not self._has_ended(progress):
            return
        k, point = progress.k, self._estimate(progress)
        self.progress = None
        if not point.is_usable:
            self._after_failure(progress, target, anchor)
            return
        approach.halve = False
        approach.failed = [failed for failed in approach.failed if abs(failed) > abs(k)]
        if k != target:
            self.waypoint = point
            return
        point = self._judged(point, progress)
        if k == 0:
            self.origin = point
            self.trainer.publish()
        if progress.reported:
            self._report(point)

    def _train(self, progress: Progress, resumed: bool) -> None:
        self.trainer.stop_training = False
        if progress.reported:
            self.hooks.epochs_begin()
        if resumed:
            self.hooks.restore(self._counters)
        while not self._has_ended(progress) and not self.trainer.stop_sweep:
            self._epoch(progress, self.origin)
            if self.trainer.stop_training:
                break
        if progress.reported:
            self.hooks.epochs_end()

    def _after_failure(self, progress: Progress, target: float, anchor: Point) -> None:
        k, weights = progress.k, self.control.get_flat()
        if k == 0 and _had_nan_gradients(progress):
            raise InputError(f"Training at k = 0 failed. {Fault.NAN_GRADIENT.reason()}")
        if k == 0:
            raise InputError(
                "Training at k = 0 gave NaN or infinity. Start the control nearer to the process, "
                "or lower the learning rate. " + self.simulator.dynamics.checks.blow_up
            )
        approach = self.approach
        approach.failed.append(k)
        approach.halve = True
        self.control.set_flat(anchor.weights)
        if len(approach.failed) < STEPPING.most_failures:
            return
        # Where there is a sum over all states, a failed fit does not make λ infinite.
        last = Point(anchor.k, weights=anchor.weights, walkers=anchor.walkers)
        summed = self.mean.completed(last.replace(k=target))
        reason = (
            self._fault_of_functions(progress)
            or self.simulator.dynamics.checks.doubted(self.simulator, last).reason
            or Point(k).doubted(self.method.fault(Point(k))).reason
            or self._fault_of_step(progress, anchor, weights)
            or (Fault.NOT_FINITE.reason() if self.simulator.traits.bounded else "")
        )
        if reason:
            self._report(Point(target, UNCONVERGED, reason))
        else:
            self._report(summed if summed.is_usable else self._ran_away(target, anchor))

    def _fault_of_functions(self, progress: Progress) -> str:
        """The reason, if training failed where a function has no value or no derivative."""
        if _had_nan_gradients(progress):
            return Fault.NAN_GRADIENT.reason()
        return self.simulator.dynamics.checks.why_undefined(self.mean.pool.states)

    def _fault_of_step(self, progress: Progress, anchor: Point, weights: np.ndarray) -> str:
        """The reason, if the walkers blew up under these weights only because of the time step."""
        limit = STEPPING.runaway * progress.size
        if isinstance(self.mean, Walkers) and is_unstable(
            self.mean, anchor, weights, progress.k, limit
        ):
            return Fault.COARSE_STEP.reason(self.simulator.traits.step_time)
        return ""

    def _ran_away(self, k: float, anchor: Point) -> Point:
        if self.simulator.dynamics.search.overflows():
            return Point(k).doubted(Fault.RAN_AWAY)
        return verdict.diverged(k, anchor.k, k)


def _had_nan_gradients(progress: Progress) -> bool:
    """Whether the last update was refused, although the paths gave a finite, ordinary loss."""
    if not progress.refused:
        return False
    is_ordinary = abs(progress.history["A"][-1]) <= (STEPPING.runaway * progress.size or np.inf)
    return bool(is_ordinary and np.isfinite(progress.history["loss"][-1]))
