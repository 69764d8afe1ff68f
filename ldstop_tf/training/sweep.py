"""What every sweep over k has: finished points, epochs, and a state that can be stored."""

import functools
from collections.abc import Mapping
from numbers import Real

import numpy as np

from ldstop_tf._io.records import from_tree, to_tree
from ldstop_tf.core.dynamics import RunawayPaths
from ldstop_tf.core.faults import Fault
from ldstop_tf.core.methods import Mean, Memory, Method, Outlook
from ldstop_tf.core.point import UNCONVERGED, Point
from ldstop_tf.core.policies import STEPPING
from ldstop_tf.gradients import Job
from ldstop_tf.sampling import scouts
from ldstop_tf.schedules import Grid
from ldstop_tf.training import far_states, plan, verdict
from ldstop_tf.training.hooks import Hooks, Host
from ldstop_tf.training.progress import Approach, Findings, Polynomial, Progress, Snapshot, Working
from ldstop_tf.training.updates import Updates


class Sweep:
    """Subclasses write `run`, so that it can go on from any state that `state` gave.

    Attributes:
        finished: The reported points by k, those of earlier grids too.
        origin: The point at k = 0.
        donors: Another problem's points, whose weights are a good start.
    """

    def __init__(
        self,
        trainer: Host,
        job: Job,
        method: Method,
        updates: Updates,
        schedule: Grid,
        hooks: Hooks,
        least_gap: float,
    ) -> None:
        self.trainer, self.method, self.updates, self.schedule = trainer, method, updates, schedule
        self.simulator, self.settings, self.hooks = job.simulator, job.settings, hooks
        self.mean: Mean = job.mean
        self.least_gap, self.control = (
            max(least_gap, method.limits.tolerated_gap),
            job.simulator.control,
        )
        self.finished: dict[float, Point] = {}
        self.origin: Point | None = None
        self.start: Point | None = None
        self.basins: list[list[float]] = []
        self.donors: list[Point] = []
        self.progress: Progress | None = None
        self.approach = Approach()
        self.waypoint: Point | None = None  # the last unreported step
        self.model: Polynomial | None = None
        self.findings: Findings | None = None
        self.clock, self._mean_name = job.mean.clock, job.mean.name
        self._counters: list[dict[str, object]] = []

    def run(self) -> None:
        raise NotImplementedError

    def state(self) -> object:
        """A `Snapshot`, as a tree."""
        held = self.control.get_flat(), self.updates.state(), self._working, self.hooks.state()
        return to_tree(
            Snapshot(
                list(self.finished.values()),
                self.origin,
                self.start,
                self.basins,
                *held,
                self.progress,
                self.approach,
                self.waypoint,
                self.model,
                self.findings,
            )
        )

    def restore(self, tree: object) -> None:
        state = from_tree(Snapshot, tree, {Memory: type(self.method.memory)})
        self.finished = {p.k: p for p in state.points if Fault.OUT_OF_TIME not in p.faults}
        self.findings = state.findings
        self.origin, self.start, self.basins = state.origin, state.start, state.basins
        self.control.set_flat(state.weights)
        self.updates.restore(state.optimizer)
        self.method.memory, self.mean.pool = state.method
        self._counters, self.progress, self.approach = (
            state.callbacks,
            state.progress,
            state.approach,
        )
        self.waypoint, self.model, self.approach.announced = state.waypoint, state.model, False

    @property
    def points(self) -> list[Point]:
        return self.schedule.reported(self.finished)

    @property
    def typical(self) -> Point | None:
        """The result's point at k = 0."""
        return self.origin

    @property
    def _working(self) -> Working:
        return Working(self.method.memory, self.mean.pool)

    def _warm_up(self) -> Point:
        if self.start is None:
            self.start, self.basins = self.mean.warm_up()
        return self.start

    @functools.cached_property
    def _runaway_paths(self) -> RunawayPaths | None:
        typical = self.typical or self._warm_up()
        return self.simulator.dynamics.search.runaway_paths(typical.walkers)

    def _begin(self, k: float, anchor: Point, attempt: int) -> None:
        self.control.set_flat(anchor.weights)
        self.mean.begin(k, anchor, attempt)
        self.method.begin(k, anchor)

    def _estimate(self, progress: Progress) -> Point:
        """With what the next k starts from; empty if training failed."""
        if progress.failed:
            return Point(progress.k)
        point, pool = self.method.estimate(progress.k, progress.reported), self.mean.pool
        return point.replace(
            weights=self.control.get_flat(), walkers=pool.states, stride=pool.stride
        )

    def _new_progress(self, k: float, reported: bool, anchor: Point) -> Progress:
        # The observable may pass through zero, with no spread, at one k.
        size = max(
            abs(point.a) + point.a_spread + abs((k - point.k) * np.nan_to_num(point.curvature))
            for point in (anchor, self.origin or anchor)
        )
        return Progress(k, reported, float(size))

    def _epoch(self, progress: Progress, origin: Point | None = None) -> None:
        """With `origin`, it also watches for the edge of the domain."""
        k, epoch, reported = progress.k, progress.epoch, progress.reported
        self.hooks.epoch_begin(epoch, k, reported)
        self.trainer.refused_update = False
        logs = self.trainer.train_step(k)
        if not isinstance(logs, Mapping) or not {"loss", "A"} <= logs.keys():
            raise TypeError(
                "train_step must return the logs: the dict from `super().train_step(k)` or "
                "`compute_gradients(k)`, with any entries of your own."
            )
        logs = {"k": k, **{name: _plain(value) for name, value in logs.items()}}
        for name, value in logs.items():
            if name != "k" and isinstance(value, Real):
                progress.history.setdefault(name, []).append(float(value))
        progress.epoch += 1
        progress.refused = (progress.refused + 1) * self.trainer.refused_update
        bounded, history = self.simulator.traits.bounded, progress.history
        ran_away = not bounded and abs(history["A"][-1]) > STEPPING.runaway * progress.size > 0
        progress.failed = bool(
            ran_away
            or not np.isfinite(history["loss"][-1])
            or progress.refused >= STEPPING.most_refused
        )
        if not progress.failed:
            outlook = self.method.outlook(k, progress.size, None if bounded else origin)
            progress.failed = outlook is Outlook.PAST_EDGE
            if progress.settled_at is None and outlook is Outlook.SETTLED:
                progress.settled_at = progress.epoch
        self.hooks.epoch_end(epoch, logs, reported)

    def _has_ended(self, progress: Progress) -> bool:
        settings, epoch, settled_at = self.settings, progress.epoch, progress.settled_at
        if progress.failed or (epoch > 0 and self.clock.is_out):
            return True
        if settled_at is not None and progress.k == 0 and not progress.reported:
            return True
        if settings.epochs is not None:
            return epoch >= settings.epochs
        more = settings.average_last or 0
        return (
            epoch >= (self.method.limits.most_epochs if settled_at is None else settled_at) + more
        )

    def _judged(self, point: Point, progress: Progress, settles: bool = True) -> Point:
        history = {name: np.array(values) for name, values in progress.history.items()}
        method = point.method or f"bound of {type(self.control).__name__}, from {self._mean_name}"
        point = point.replace(history=history, method=method)
        self.simulator.dynamics.checks.inspect(point.walkers)
        typical = self.start.a if self.start else np.nan
        point = self.mean.audited(scouts.missed_basin(point, typical, self.basins))
        point = point.doubted(self.method.fault(point) if settles else None)
        point = verdict.judge(
            point, self.origin or point, self.simulator, self.settings, self.least_gap
        )
        if point.k:
            point = far_states.with_boundary_term(point, self._runaway_paths, self.simulator)
        return self.simulator.dynamics.checks.with_input_errors(point)

    def _report(self, point: Point) -> None:
        # A point that failed has no states, and every point rests on the one at k = 0.
        if self.typical is not None and not (self.finished and point.walkers.size):
            self.simulator.compare_with_numpy(self.typical.walkers)
        self.simulator.compare_with_numpy(point.walkers)

        if point.is_usable and self.simulator.traits.killed:
            is_summed = point.stride == 1  # only walkers have a longer one
            point = point.doubted(plan.singular_end(self.simulator.dynamics, is_summed))
        if point.status == UNCONVERGED and self.clock.is_out:
            point = point.doubted(Fault.OUT_OF_TIME)
        self.finished[point.k] = point
        self.trainer.publish()
        self.hooks.k_end(point)


def _plain(value: object) -> object:
    return np.asarray(value).item() if getattr(value, "shape", None) == () else value
