"""What every sweep over k has: finished points, epochs, and a state that can be stored."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from ldstop_tf.core.point import Point
from ldstop_tf.gradients import Method
from ldstop_tf.results import storage
from ldstop_tf.sampling import scouts
from ldstop_tf.schedules import Grid
from ldstop_tf.training import verdict
from ldstop_tf.training.hooks import Hooks
from ldstop_tf.training.updates import Updates

Progress = dict[str, Any]  # of one k: a tree of numbers and lists

_RUNAWAY = 300.0  # times the observable's size at the last good k
_MOST_REFUSED = 3


class Sweep:
    """Subclasses write `run`, so that it can go on from any state that `state` gave.

    Attributes:
        finished: The reported points by k, those of earlier grids too.
        origin: The point at k = 0.
        donors: Another problem's points, whose weights are a good start.
    """

    def __init__(
        self, trainer: Any, method: Method, updates: Updates, schedule: Grid, least_gap: float
    ) -> None:
        self.trainer, self.method, self.updates, self.schedule = trainer, method, updates, schedule
        self.simulator, self.settings, self.least_gap = method.simulator, method.settings, least_gap
        self.hooks: Hooks
        self.finished: dict[float, Point] = {}
        self.origin: Point | None = None
        self.start: Point | None = None
        self.basins: list[list[float]] = []
        self.donors: list[Point] = []

    def run(self) -> None:
        raise NotImplementedError

    def state(self) -> dict[str, Any]:
        """Everything needed to go on to the same result, bit for bit."""
        return {
            "points": [storage.point_to_tree(point) for point in self.finished.values()],
            "origin": optional_tree(self.origin),
            "start": optional_tree(self.start),
            "basins": self.basins,
            "weights": self.method.control.get_flat(),
            "optimizer": self.updates.state(),
            "method": self.method.state(),
            "callbacks": self.hooks.state(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        points = [storage.point_from_tree(tree) for tree in state["points"]]
        self.finished = {point.k: point for point in points}
        self.origin, self.start = optional_point(state["origin"]), optional_point(state["start"])
        self.basins = state["basins"]
        self.method.control.set_flat(state["weights"])
        self.updates.restore(state["optimizer"])
        self.method.restore(state["method"])
        self._counters = state["callbacks"]

    def _warm_up(self) -> Point:
        if self.start is None:
            self.start, self.basins = self.method.warm_up()
        return self.start

    def _new_progress(self, k: float, reported: bool, anchor: Point) -> Progress:
        # The observable may pass through zero, with no spread, at one k.
        size = max(
            abs(point.a) + point.a_spread + abs((k - point.k) * np.nan_to_num(point.curvature))
            for point in (anchor, self.origin or anchor)
        )
        return {
            "k": k,
            "reported": reported,
            "epoch": 0,
            "history": {},
            "size": float(size),
            "refused": 0,
            "settled_at": None,
            "failed": False,
        }

    def _epoch(self, progress: Progress) -> None:
        k, epoch, reported = progress["k"], progress["epoch"], progress["reported"]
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
                progress["history"].setdefault(name, []).append(float(value))
        progress["epoch"] += 1
        progress["refused"] = (progress["refused"] + 1) * self.trainer.refused_update
        ran_away = not self.simulator.bounded and abs(logs["A"]) > _RUNAWAY * progress["size"] > 0
        progress["failed"] = bool(
            ran_away or not np.isfinite(logs["loss"]) or progress["refused"] >= _MOST_REFUSED
        )
        if progress["settled_at"] is None and not progress["failed"] and self.method.settled:
            progress["settled_at"] = progress["epoch"]
        self.hooks.epoch_end(epoch, logs, reported)

    def _has_ended(self, progress: Progress) -> bool:
        settings, epoch, settled_at = self.settings, progress["epoch"], progress["settled_at"]
        if progress["failed"]:
            return True
        if settled_at is not None and progress["k"] == 0 and not progress["reported"]:
            return True
        if settings.epochs is not None:
            return epoch >= settings.epochs
        more = settings.average_last or 0
        return epoch >= (self.method.most_epochs if settled_at is None else settled_at) + more

    def _judged(self, point: Point, progress: Progress, settles: bool = True) -> Point:
        history = {name: np.array(values) for name, values in progress["history"].items()}
        point = point.replace(history=history)
        self.simulator.inspect(point.walkers)
        typical = self.start.a if self.start else np.nan
        point = point.doubted(scouts.missed_basin(point, typical, self.basins))
        return verdict.judge(point, self.origin or point, self.method, self.least_gap, settles)

    def _report(self, point: Point) -> None:
        self.finished[point.k] = point
        self.trainer.publish()
        self.hooks.k_end(point)


def is_usable(point: Point) -> bool:
    """Whether a point has estimates and a control."""
    return bool(np.isfinite(point.scgf) and np.isfinite(point.a) and point.walkers.size)


def optional_tree(point: Point | None) -> Any:
    return None if point is None else storage.point_to_tree(point)


def optional_point(tree: Any) -> Point | None:
    return None if tree is None else storage.point_from_tree(tree)


def _plain(value: Any) -> Any:
    return np.asarray(value).item() if getattr(value, "shape", None) == () else value
