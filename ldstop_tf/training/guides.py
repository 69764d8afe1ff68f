"""The controls that guide paths at finite times: those of `fit`, and more as they are needed."""

import contextlib
import functools
from collections.abc import Iterable

import numpy as np

from ldstop_tf.core.point import OK, Point
from ldstop_tf.core.policies import GAPS
from ldstop_tf.errors import InputError
from ldstop_tf.gradients import Job, Newton
from ldstop_tf.sampling import homes
from ldstop_tf.training import plan
from ldstop_tf.training.branches import Branch
from ldstop_tf.training.hooks import Hooks

_PURPOSE = 2**12
_MOST_STAGES, _GROWTH = 12, 3.0  # of k, from one guide to the next
_FINISHED = 0.1  # the largest gap, as a share of the rate, if time cut the training short
_OVERSHOOT = 1.3  # of the way from the typical value to the target


class Guides:
    """Any guide gives unbiased answers, so none need be exact. A poor one hides their noise."""

    def __init__(self, job: Job, hooks: Hooks, blank: np.ndarray) -> None:
        self.simulator, self.mean, self._blank = job.simulator, job.mean, blank
        self._branch = Branch(job, Newton().bind(job), hooks)
        self.known: dict[float, Point] = {}
        self.curve: dict[float, Point] = {}  # also those of other controls, for their k, a and I
        self._failed: list[float] = []
        self._was_rushed = False  # whether the time ran out before the walkers had mixed

    def learn_from(self, points: Iterable[Point]) -> None:
        for point in points:
            if point.status == OK and point.is_usable:
                self.curve[point.k] = point
                if not point.control and len(point.weights) == len(self._blank):
                    self.known[point.k] = point

    @functools.cached_property
    def _start(self) -> tuple[Point, bool]:
        self.simulator.control.set_flat(self._blank)
        self.mean.restart(0.0, _PURPOSE)
        try:
            origin = self.mean.warm_up()[0]
        except InputError:  # it may blow up in the long run, and still not by the horizon
            first = self.simulator.traits.start[None].astype(self.simulator.space.dtype)
            return Point(0.0, weights=self._blank, walkers=first), False

        has_mixed = self.mean.mixed or self.mean.is_summed
        self._was_rushed = not has_mixed and self.mean.clock.is_out
        return origin, has_mixed

    @property
    def origin(self) -> Point:
        """Typical states, with weights that do not steer."""
        return self._start[0]

    @property
    def is_stationary(self) -> bool:
        """Whether the process settles. If not, there is nothing for a control to learn."""
        return self._start[1]

    @functools.cached_property
    def homes(self) -> list[Point]:
        """Other basins, which paths may reach too rarely to be sampled."""
        if self.simulator.exact or not self.is_stationary:
            return []
        self.mean.restart(0.0, _PURPOSE)
        return homes.other_basins(self.mean, self.origin)

    def at(self, k: float, target: float = np.nan) -> Point:
        """The guide at `k`; or an earlier one, if that is as far as it gets or is past `target`."""
        if k in self.known:
            return self.known[k]
        if self._was_rushed and not self.mean.clock.is_out:
            self._was_rushed = False
            for name in ("_start", "homes"):
                vars(self).pop(name, None)
        if self.simulator.traits.is_plain(k) or not self.is_stationary:
            return self.origin
        for _ in range(_MOST_STAGES):
            before = [p for p in self.known.values() if p.k * k > 0 and abs(p.k) <= abs(k)]
            before = [self.known.get(0.0, self.origin), *sorted(before, key=lambda p: abs(p.k))]
            way = (target - self.origin.a) * np.sign(k)
            # A short time needs a large k, but no more extreme states for that.
            past = [p for p in before[1:] if abs(p.a - self.origin.a) > _OVERSHOOT * way > 0]
            if past or k in self.known:
                return self.known.get(k) or past[0]
            reached = before[-1]
            edge = min(
                (abs(each) for each in self._failed if each * k > 0 or not each), default=np.inf
            )
            if edge <= 1.2 * abs(reached.k) or self.mean.clock.is_out:
                break
            aim = min(abs(k), max(_GROWTH * abs(reached.k), self._first_k))
            aim = float(np.sign(k) * (aim if aim < edge else (edge + abs(reached.k)) / 2))
            near = min([reached, *self.known.values()], key=lambda point: abs(point.k - aim))
            if not (self._walk(near, aim) or self.mean.clock.is_out):
                self._failed.append(aim)
        return reached

    def falls_short(self, guide: Point, k: float) -> bool:
        """Whether training could give a guide that is much nearer to `k`."""
        may_settle = self.is_stationary or self._was_rushed
        is_needed = may_settle and not self.simulator.traits.is_plain(k)
        return is_needed and (guide is self.origin or abs(guide.k) < abs(k) / 2)

    @functools.cached_property
    def _first_k(self) -> float:
        """About where the driven process is far from the typical one."""
        spread = self.origin.a_spread
        return _GROWTH / (spread * self.relaxation(self.origin)) if spread > 0 else np.inf

    def relaxation(self, guide: Point) -> float:
        """The time in which its walkers forget their states."""
        steps = self.mean.local(guide.walkers, guide.weights, guide.k).weight
        return guide.stride * float(np.mean(steps))

    @functools.cached_property
    def unvisited_states(self) -> plan.UnvisitedStates | None:
        return plan.unvisited_states(self.simulator.dynamics)

    def _walk(self, start: Point, k: float) -> bool:
        if not self.simulator.dynamics.search.diverges(k):
            with contextlib.suppress(InputError), np.errstate(all="ignore"):
                for point in self._branch.walk(start, k):
                    is_past_edge = self.simulator.exact and point.gap > GAPS.past_edge * point.scale
                    is_unfinished = self.mean.clock.is_out and point.gap > _FINISHED * point.scale
                    if is_past_edge or is_unfinished or not point.is_usable:
                        break
                    self.known[point.k] = point
        return k in self.known
