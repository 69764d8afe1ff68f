"""Newton's method on all the states of a listed process, with sparse solves."""

from typing import Any

import numpy as np

from ldstop_tf._backend.runtime import Runtime
from ldstop_tf._numerics import table
from ldstop_tf._numerics.table import Averages, Tilt
from ldstop_tf.core.point import Point
from ldstop_tf.core.settings import Settings
from ldstop_tf.gradients.base import Logs, Method
from ldstop_tf.sampling.walkers import Walkers

_WALKERS = 256  # kept only as starting states for the driven process
_STALL = 8
_NEARLY_REDUCIBLE = (
    "Parts of the process are so weakly linked that the time spent in each could not be found. "
    "λ lies in the bracket, but a and I may be wrong. Fit each part alone, or use another k."
)


class TableNewton(Method):
    """Nothing is sampled, so the errors are zero and the bracket says how exact λ is."""

    most_epochs = table.MOST_STEPS

    def __init__(self, simulator: Any, runtime: Runtime, settings: Settings, seed: int) -> None:
        super().__init__(simulator, settings)
        self.table: table.Table = simulator.table
        self.walkers = Walkers(simulator, runtime, _WALKERS, seed)
        self._latest: tuple[Tilt, Averages] | None = None

    def warm_up(self) -> tuple[Point, list[list[float]]]:
        return Point(0.0, weights=self.control.get_flat(), walkers=self.walkers.states), []

    def begin(self, k: float, anchor: Point, attempt: int) -> None:
        super().begin(k, anchor, attempt)
        self.memory |= {"radius": table.FIRST_RADIUS, "spreads": [], "done": False}
        if anchor.tangent.size:
            starts = anchor.weights, anchor.weights + (k - anchor.k) * anchor.tangent
            self.control.set_flat(min(starts, key=lambda start: self.table.tilt(start, k).spread))

    def _evaluate(self, k: float) -> tuple[Tilt, Averages | None]:
        potential, latest = self.control.get_flat(), self._latest
        if latest and latest[0].k == k and np.array_equal(latest[0].potential, potential):
            return latest
        self._latest, tilt = None, self.table.tilt(potential, k)
        if tilt.spread == np.inf:
            return tilt, None
        self._latest = tilt, self.table.averages(tilt)
        return self._latest

    def compute(self, k: float) -> tuple[np.ndarray, Logs]:
        memory, (tilt, averages) = self.memory, self._evaluate(k)
        if averages is None:
            logs = dict.fromkeys(("loss", "A", "K", "local_variance"), np.nan)
            return np.full_like(tilt.potential, np.nan), logs
        rate = averages.rate
        spreads = memory["spreads"] = [*memory["spreads"], tilt.spread][-2 * _STALL :]
        stalled = len(spreads) > _STALL and min(spreads[-_STALL:]) > 0.9 * min(spreads[:-_STALL])
        stalled &= tilt.spread < 1e-9 * max(abs(averages.scgf), abs(rate))
        memory["done"] = bool(stalled or tilt.spread <= self.settings.tolerance(averages.scgf, 0.0))
        improved = tilt
        if not memory["done"]:
            improved, memory["radius"] = self.table.improve(tilt, memory["radius"])
        logs = {"loss": -averages.scgf, "A": averages.a, "K": rate}
        return tilt.potential - improved.potential, {**logs, "local_variance": averages.variance}

    @property
    def settled(self) -> bool:
        return bool(self.memory["done"])

    def estimate(self, k: float, reported: bool) -> Point:
        tilt, averages = self._evaluate(k)
        if averages is None:
            return Point(k)
        averages, response = self.table.response(tilt, averages)
        law, (lower, upper) = averages.probabilities, tilt.bounds
        tangent = np.nan_to_num(response.tangent, posinf=0.0, neginf=0.0)
        if not np.isfinite(law).all():
            return Point(k)
        scgf = float(np.clip(averages.scgf, lower, upper))
        random = np.random.default_rng(self.walkers.next_seed())
        self.walkers.states = random.choice(len(law), _WALKERS, p=law).astype(np.int32)
        limit = tilt.top if self.settled else self.table.bracket(tilt.potential, k).limit
        point = Point(
            k,
            scgf=scgf,
            a=averages.a,
            rate=averages.rate,
            curvature=response.curvature,
            scgf_err=0.0,
            a_err=0.0,
            rate_err=0.0,
            curvature_err=0.0,
            a_spread=averages.a_spread,
            local_variance=averages.variance,
            gap=max(limit - scgf, 0.0),
            scgf_lower=lower,
            scgf_upper=upper,
        )
        point = point.doubted("" if response.is_trusted else _NEARLY_REDUCIBLE)
        # These steps converge from any start, so no gap in k is too wide.
        return self._carrying(point, tangent=tangent, reach=np.inf)

    def unsettled(self, point: Point) -> str:
        if self.settled or point.scgf_upper - point.scgf_lower <= 1e-8 * point.scale:
            return ""
        return "The bracket has not closed. Give more `epochs`, or leave them out."
