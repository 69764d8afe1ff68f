"""What every way of improving the control starts from."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from ldstop_tf._numerics import statistics
from ldstop_tf._numerics.statistics import Estimate
from ldstop_tf.controls import Control
from ldstop_tf.core.dynamics import Simulator
from ldstop_tf.core.faults import Fault
from ldstop_tf.core.methods import Aim, Limits, Logs, Memory, Method, Outlook
from ldstop_tf.core.point import Point
from ldstop_tf.core.policies import TOLERANCES, TRAINING
from ldstop_tf.core.settings import Settings
from ldstop_tf.gradients.legacy import takes_parts_of_a_job
from ldstop_tf.sampling import frozen
from ldstop_tf.sampling.sampled import SampledMean
from ldstop_tf.sampling.step_bias import with_step_bias
from ldstop_tf.sampling.walkers import Sample

_GROUPS = 128  # of walkers, whose sums are kept for the epoch average
_LEAST_GROUPS = 8


class Job(NamedTuple):
    """What the plan hands a gradient for one sweep."""

    simulator: Simulator
    mean: SampledMean
    settings: Settings
    new_potential: Callable[[], Control]  # makes the default control of Newton's method


@dataclass(frozen=True)
class Gradient:
    """A choice of method with its options. It holds no state, so it can be used again."""

    uses_optimizer: ClassVar[bool] = True

    def check(self, simulator: Simulator) -> None:
        """Raise if this gradient cannot serve the process and its control."""

    def bind(self, job: Job) -> Method:
        """The method for one sweep."""
        raise NotImplementedError


class BaseMethod(Method):
    """A `Method` that lacks only `compute`. It runs its `limits.most_epochs` at each k.

    It samples snapshots with `self.mean.sample`; override `populate` to follow paths.
    """

    limits = Limits(most_epochs=100)

    @takes_parts_of_a_job
    def __init__(self, job: Job) -> None:
        self.simulator, self.mean, self.settings = job.simulator, job.mean, job.settings
        self.control = job.simulator.control
        self.memory = self.new_memory()
        self.populate()

    @property
    def walkers(self) -> SampledMean:
        """The name of `mean` in version 0.1."""
        return self.mean

    def new_memory(self) -> Memory:
        return Memory()

    def populate(self) -> None:
        self.mean.for_snapshots(self.settings, TRAINING.newton_walkers[0])

    def begin(self, k: float, anchor: Point) -> None:
        self.memory = self.new_memory()

    def outlook(self, k: float, usual_size: float, origin: Point | None) -> Outlook:
        return Outlook.IMPROVING

    def tolerance(self, point: Point) -> float:
        size = max(point.scale, abs(point.scgf))
        return self.settings.tolerance(point.scgf, TOLERANCES.path_gradients * size)

    def estimate(self, k: float, reported: bool) -> Point:
        weights = self.control.get_flat()
        if not (self.settings.average_last and k != 0):
            insist = self.settings.has_tolerance and reported
            aim = Aim(self.tolerance, insist, is_final=reported or k == 0)
            return self.mean.measure(weights, k, aim).replace(reach=np.inf)
        local = self.mean.local(self.mean.states, weights, k)
        point = self._epoch_average(k).replace(a_spread=float(np.std(local.a)), reach=np.inf)
        # Walkers that keep their own value of a through all these epochs have not mixed.
        time, observable = np.moveaxis(np.array(self.memory.sums), 0, 2)[:2]
        epochs = time.shape[1]
        stuck = epochs > 1 and statistics.lag_correlation(observable / time) > 0.5 ** (1 / epochs)
        point = point.doubted(Fault.NOT_MIXED if stuck else None)
        return with_step_bias(self.mean, weights, point, epochs) if reported else point

    def fault(self, point: Point) -> Fault | None:
        return None

    def record(
        self,
        k: float,
        time: np.ndarray,
        observable: np.ndarray,
        kl: np.ndarray,
        martingale: np.ndarray | float = 0.0,
    ) -> Logs:
        """Keep one epoch's sums along each walker's path, and give its logs."""
        with np.errstate(all="ignore"):
            a, rate = observable.sum() / time.sum(), kl.sum() / time.sum()
            loss = float(rate - k * a)
        self.memory.losses.append(loss)
        if self.settings.average_last:
            group = np.arange(len(time)) % _GROUPS
            parts = (time, observable, kl, kl + martingale)
            sums = np.array([np.bincount(group, part) for part in parts])
            self.memory.sums = [*self.memory.sums, sums][-self.settings.average_last :]
        return {"loss": loss, "A": float(a), "K": float(rate)}

    @np.errstate(all="ignore")
    def record_sample(self, k: float, sample: Sample) -> Logs:
        """The same from snapshots."""
        time, a, scgf = (np.sum(sample.weight * part, 1) for part in (1, sample.a, sample.scgf))
        logs = self.record(k, time, a, k * a - scgf)
        return {**logs, "local_variance": sample.variance(sample.scgf)}

    @np.errstate(all="ignore")
    def _epoch_average(self, k: float) -> Point:
        """The paper's estimate. Its error is the larger of those between epochs and walkers."""
        time, observable, kl, log_ratio = np.moveaxis(np.array(self.memory.sums), 1, 0)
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
        return frozen.point_from(k, scgf, average(observable), average(kl)).replace(gap=gap)
