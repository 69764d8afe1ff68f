"""Means over states that can be listed: sampled and then bracketed, or summed."""

import numpy as np
import tensorflow as tf

from ldstop_tf._backend.runtime import Runtime
from ldstop_tf._numerics.table import Averages, Table, Tilt
from ldstop_tf.core.dynamics import Simulator
from ldstop_tf.core.faults import Fault
from ldstop_tf.core.methods import Aim
from ldstop_tf.core.point import Point
from ldstop_tf.sampling.sampled import SampledMean


class BracketedMean(SampledMean):
    """For any control on a matrix. Sums over the table give the bracket, and the true gap."""

    def __init__(self, table: Table, simulator: Simulator, runtime: Runtime, seed: int) -> None:
        super().__init__(simulator, runtime, seed)
        self.table = table

    def audited(self, point: Point) -> Point:
        simulator, k, states = self.simulator, point.k, tf.range(self.simulator.space.states)
        with simulator.control.holding(tf.constant(point.weights)):
            if simulator.potential:
                potential = simulator.potential(states).numpy()
            else:
                (view,), tilt = simulator.views.values(), tf.constant(k, tf.float64)
                reward = simulator.at(tilt).local(states, ()).scgf.numpy()
                potential = self.table.value_of(view(tilt, states)[0].numpy(), reward)
        lower, upper, limit = self.table.bracket(potential, k)
        return point.replace(
            scgf_lower=min(lower, point.scgf),
            scgf_upper=max(upper, point.scgf),
            gap=limit - point.scgf,
        )


class TableMean(BracketedMean):
    """For one value of V a state. Walkers are kept only as starts for the driven process."""

    name, is_summed = "sums over all states", True
    _latest: tuple[Tilt, Averages] | None = None

    def warm_up(self) -> tuple[Point, list[list[float]]]:
        return Point(0.0, weights=self.simulator.control.get_flat(), walkers=self.states), []

    def evaluate(self, potential: np.ndarray, k: float) -> tuple[Tilt, Averages | None]:
        """The process that `potential` gives, and its averages if it is finite."""
        latest = self._latest
        if latest and latest[0].k == k and np.array_equal(latest[0].potential, potential):
            return latest
        self._latest = None
        return self.hold(self.table.tilt(potential, k))

    def hold(self, tilt: Tilt) -> tuple[Tilt, Averages | None]:
        """The same for a tilt that is at hand, which `evaluate` then need not make again."""
        if tilt.spread == np.inf:
            return tilt, None
        self._latest = tilt, self.table.averages(tilt)
        return self._latest

    def measure(self, weights: np.ndarray, k: float, aim: Aim) -> Point:
        """Nothing is sampled, so the errors are zero and the bracket says how exact λ is."""
        tilt, averages = self.evaluate(weights, k)
        if averages is None:
            return Point(k)
        averages, response = self.table.response(tilt, averages)
        law, (lower, upper) = averages.probabilities, tilt.bounds
        tangent = np.nan_to_num(response.tangent, posinf=0.0, neginf=0.0)
        if not np.isfinite(law).all():
            return Point(k)
        scgf = float(np.clip(averages.scgf, lower, upper))
        self.states = self.random().choice(len(law), self.count, p=law).astype(np.int32)
        limit = self.table.bracket(weights, k).limit if aim.insist else tilt.top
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
            a_share=response.doubt,
            local_variance=averages.variance,
            gap=max(limit - scgf, 0.0),
            scgf_lower=lower,
            scgf_upper=upper,
            tangent=tangent,
            reach=np.inf,  # Newton's steps on a table converge from any start
        )
        return point.doubted(None if response.is_trusted else Fault.NEARLY_REDUCIBLE)

    def audited(self, point: Point) -> Point:
        return point
