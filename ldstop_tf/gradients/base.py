"""What the trainer needs from a way of improving the control."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ldstop_tf._backend.runtime import Runtime
from ldstop_tf._numerics import statistics
from ldstop_tf._numerics.statistics import Estimate
from ldstop_tf.core.dynamics import Simulator
from ldstop_tf.core.point import Point
from ldstop_tf.core.settings import Settings
from ldstop_tf.errors import InputError
from ldstop_tf.sampling import frozen, scouts
from ldstop_tf.sampling.walkers import Walkers

Logs = dict[str, float]
_GROUPS = 128  # of walkers, whose sums are kept for the epoch average
_LEAST_GROUPS = 8


@dataclass(frozen=True)
class Gradient:
    """A choice of method with its options. It holds no state, so it can be used again."""

    uses_optimizer: ClassVar[bool] = True

    def check(self, simulator: Simulator) -> None:
        """Raise if this gradient cannot serve the process and its control."""

    def bind(
        self, simulator: Simulator, runtime: Runtime, settings: Settings, seed: int
    ) -> "Method":
        """The method for one sweep."""
        raise NotImplementedError


class Method:
    """Gives the updates at one k, says when they have settled, and makes the estimate.

    All that changes during a k is in `walkers` and in `memory`, a tree of numbers and arrays, so
    that a checkpoint can hold it.

    Attributes:
        most_epochs: The limit where `epochs` is left out.
        tolerated_gap: The least bias of the control, relative to the rate, that is a fault.
    """

    most_epochs: int
    tolerated_gap: float = 0.0
    walkers: Walkers

    def __init__(self, simulator: Simulator, settings: Settings) -> None:
        self.simulator, self.settings, self.control = simulator, settings, simulator.control
        self.memory: dict[str, Any] = {}

    def warm_up(self) -> tuple[Point, list[list[float]]]:
        """Bring the walkers to the original process's typical states; also find other basins."""
        simulator, walkers = self.simulator, self.walkers
        sample = walkers.equilibrate(self.control.get_flat(), 0.0)
        simulator.inspect(sample.rows)
        if not sample.is_finite:
            raise InputError(
                "The process itself, at k = 0, gave NaN or infinity. " + simulator.explain_blow_up()
            )
        simulator.require_stable(walkers.states)
        before = self.control.get_flat()
        if not np.any(sample.scgf):  # new units would change a control that already acts
            self.control.adapt(sample.rows, simulator.diffusivity(sample.rows))
        start = Point(
            0.0,
            a=sample.mean(sample.a),
            a_spread=np.sqrt(sample.variance(sample.a)),
            weights=self.control.get_flat(),
            walkers=walkers.states,
            stride=walkers.stride,
        )
        return start, scouts.hidden_basins(walkers, before, sample)

    def begin(self, k: float, anchor: Point, attempt: int) -> None:
        """Start `k` from the weights and walkers of a finished point."""
        self.walkers.restart(k, 1 + attempt)
        self.walkers.adopt(anchor.walkers, anchor.stride)
        self.control.set_flat(anchor.weights)
        self.memory = {"losses": [], "sums": []}

    def compute(self, k: float) -> tuple[np.ndarray, Logs]:
        """One epoch: the vector to step against, and the logs."""
        raise NotImplementedError

    @property
    def settled(self) -> bool:
        """Whether more epochs would not help."""
        raise NotImplementedError

    def estimate(self, k: float, reported: bool) -> Point:
        """The estimates. Those of an unreported step need only be good enough to go on from."""
        raise NotImplementedError

    def unsettled(self, point: Point) -> str:
        """Cause and remedy if training stopped too early, else `""`."""
        return ""

    def looks_past_edge(self, k: float, usual_size: float, origin: Point) -> bool:
        """Whether the fit so far, though finite, is what a k past the edge of the domain gives."""
        return False

    def own_fault(self) -> str:
        """Cause and remedy if a blow-up was the optimisation's doing, else `""`."""
        return ""

    def state(self) -> dict[str, Any]:
        return {"memory": self.memory, "walkers": self.walkers.state()}

    def restore(self, state: dict[str, Any]) -> None:
        self.memory = state["memory"]
        self.walkers.restore(state["walkers"])

    def _record(
        self,
        k: float,
        time: np.ndarray,
        observable: np.ndarray,
        kl: np.ndarray,
        martingale: Any = 0.0,
    ) -> Logs:
        """Keep one epoch's sums, by walker, and give its logs."""
        with np.errstate(all="ignore"):
            a, rate = observable.sum() / time.sum(), kl.sum() / time.sum()
            loss = float(rate - k * a)
        self.memory["losses"].append(loss)
        if self.settings.average_last:
            group = np.arange(len(time)) % _GROUPS
            parts = (time, observable, kl, kl + martingale)
            sums = np.array([np.bincount(group, part) for part in parts])
            self.memory["sums"] = [*self.memory["sums"], sums][-self.settings.average_last :]
        return {"loss": loss, "A": float(a), "K": float(rate)}

    @np.errstate(all="ignore")
    def _epoch_average(self, k: float) -> Point:
        """The paper's estimate. Its error is the larger of those between epochs and walkers."""
        time, observable, kl, log_ratio = np.moveaxis(np.array(self.memory["sums"]), 1, 0)
        by_walker = time.shape[1] >= _LEAST_GROUPS

        def average(sums: np.ndarray) -> Estimate:
            series = sums.sum(axis=1) / time.sum(axis=1)
            between = statistics.ratio(sums.sum(axis=0), time.sum(axis=0)).error
            error = np.fmax(statistics.series_error(series), between if by_walker else np.nan)
            return Estimate(float(series.mean()), float(error if error == error else between))

        axis = 0 if by_walker else 1
        log_weight, times = (k * observable - log_ratio).sum(axis=axis), time.sum(axis=axis)
        gap = frozen.spread_rate(log_weight, times) / 2 if len(times) > 1 else np.nan
        scgf = average(k * observable - kl)
        return frozen.point_from(k, scgf, average(observable), average(kl), gap=gap)

    def _carrying(self, point: Point, **more: Any) -> Point:
        """With what the next k starts from."""
        walkers = self.walkers
        carried = {
            "weights": self.control.get_flat(),
            "walkers": walkers.states,
            "stride": walkers.stride,
        }
        return point.replace(**carried, **more)
