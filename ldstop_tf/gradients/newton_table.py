"""Newton's method on all the states of a listed process, with sparse solves."""

from dataclasses import dataclass, field

import numpy as np

from ldstop_tf._numerics import rescaled, table
from ldstop_tf.core.faults import Fault
from ldstop_tf.core.methods import Aim, Limits, Logs, Memory, Outlook
from ldstop_tf.core.point import Point
from ldstop_tf.core.policies import TRAINING
from ldstop_tf.gradients.base import BaseMethod, Job
from ldstop_tf.sampling.listed import TableMean


@dataclass
class _Memory(Memory):
    radius: float = table.FIRST_RADIUS
    spreads: list[float] = field(default_factory=list)
    done: bool = False


class TableNewton(BaseMethod):
    memory: _Memory
    limits = Limits(table.MOST_STEPS)

    def __init__(self, job: Job, mean: TableMean) -> None:
        super().__init__(job)
        self.evaluate, self.hold, self.table = mean.evaluate, mean.hold, mean.table

    def new_memory(self) -> _Memory:
        return _Memory()

    def populate(self) -> None:
        self.mean.populate(TRAINING.newton_walkers[0])

    def begin(self, k: float, anchor: Point) -> None:
        super().begin(k, anchor)
        if anchor.tangent.size:
            tilt = self.table.tilt(anchor.weights + (k - anchor.k) * anchor.tangent, k)
            if not tilt.spread < abs(k - anchor.k) * anchor.a_spread:  # else the anchor's is wider
                tilt = min(self.table.tilt(anchor.weights, k), tilt, key=lambda each: each.spread)
            if self.table.is_large:  # each epoch takes the averages, which cost more than a step
                tilt = rescaled.solved(self.table, tilt)
            self.control.set_flat(tilt.potential)
            self.hold(tilt)

    def compute(self, k: float) -> tuple[np.ndarray, Logs]:
        memory, (tilt, averages) = self.memory, self.evaluate(self.control.get_flat(), k)
        if averages is None:
            logs = dict.fromkeys(("loss", "A", "K", "local_variance"), np.nan)
            return np.full_like(tilt.potential, np.nan), logs
        rate, stall = averages.rate, TRAINING.stall
        spreads = memory.spreads = [*memory.spreads, tilt.spread][-2 * stall :]
        stalled = len(spreads) > stall and min(spreads[-stall:]) > 0.9 * min(spreads[:-stall])
        stalled &= tilt.spread < 1e-9 * max(abs(averages.scgf), abs(rate))
        memory.done = bool(stalled or tilt.spread <= self.settings.tolerance(averages.scgf, 0.0))
        improved = tilt
        if not memory.done:
            improved, memory.radius = self.table.improve(tilt, memory.radius)
        logs = {"loss": -averages.scgf, "A": averages.a, "K": rate}
        return tilt.potential - improved.potential, {**logs, "local_variance": averages.variance}

    def outlook(self, k: float, usual_size: float, origin: Point | None) -> Outlook:
        return Outlook.SETTLED if self.memory.done else Outlook.IMPROVING

    def estimate(self, k: float, reported: bool) -> Point:
        return self.mean.measure(
            self.control.get_flat(), k, Aim(self.tolerance, not self.memory.done)
        )

    def fault(self, point: Point) -> Fault | None:
        is_open = point.scgf_upper - point.scgf_lower > 1e-8 * point.scale
        return Fault.OPEN_BRACKET if is_open and not self.memory.done else None
