"""What populations will cost under a control, which sizes them and says if a wider one pays."""

import math
from typing import NamedTuple

import numpy as np

from ldstop_tf._numerics.statistics import log_spread
from ldstop_tf.core.clock import Clock
from ldstop_tf.core.dynamics import Simulator
from ldstop_tf.core.point import Point
from ldstop_tf.core.policies import EFFORT, PHASES, TRAINING
from ldstop_tf.core.settings import Settings
from ldstop_tf.sampling.walkers import SNAPSHOTS, Walkers

POPULATIONS = 16
MORE_TRAINING = 8  # times the usual work, which a new control may take where no clock limits it
SMALLEST, _USUAL, _ERRATIC = 32, 128, 512  # walkers in one
_MOST_NUMBERS = 2**23  # in the states of all
_LEAST_STRIDES, _LEISURELY_STRIDES = 50, 150  # that they must run: at all, and to be made larger
_BIAS_SHARE = 0.25  # of the error aimed at, which the size may cost
_EPOCHS, _COMPILING, _JACOBIAN = 20, 1e10, 30  # the work of a new control


def step_work(simulator: Simulator) -> float:
    """About the nanoseconds of one core that a step takes."""
    stepper = simulator.stepper()
    return (stepper.sizes if stepper else simulator).footprint + 200


def spare_share(simulator: Simulator, usual: float) -> float:
    """Of the time, for what comes before populations. Where steps are dear they need most of it."""
    return PHASES.dear_share if simulator.footprint > TRAINING.dear else usual


def usual_work(settings: Settings) -> float:
    """For the populations at one k, where no clock limits them."""
    return EFFORT.population_work * (EFFORT.extra_work_asked if settings.has_tolerance else 1)


class Forecast(NamedTuple):
    """For a control with this `gap`, which is to give λ to within `aim`."""

    gap: float
    aim: float
    stride: int
    step_time: float
    work: float  # of one step of one walker
    speed: float  # work in a second, as measured; infinite with no clock
    is_erratic: bool  # the gap is then no safe guide

    @classmethod
    def of(cls, walkers: Walkers, point: Point, aim: float) -> "Forecast":
        """It takes a sample. The walkers must have taken one before, which compiles."""
        clock, work, left = walkers.clock, step_work(walkers.simulator), walkers.clock.left
        weights, k, gap, steps = point.weights, point.k, point.gap, SNAPSHOTS * walkers.stride
        sample = walkers.sample(weights, k, adapt=False)
        step_time = float(sample.weight.mean())
        seconds = max(left - clock.left, 1e-9) if clock.is_limited else 0.0
        if walkers.stepper:  # snapshots miss how fast Λ averages out, and paths are then cheap
            sums = walkers.run_for(steps * step_time, steps, weights, k)
            gap = float(log_spread(sums.log_weight) / (2 * steps * step_time))
        speed = walkers.count * steps * work / seconds if seconds else math.inf
        return cls(gap, aim, walkers.stride, step_time, work, speed, walkers.is_erratic(sample))

    @property
    def spread(self) -> float:
        """Half the variance of the log weights over a stride."""
        return float(np.nan_to_num(self.gap * self.stride * self.step_time))

    @property
    def needed_size(self) -> float:
        """The bias is the gap over the size, or more if the weights spread within a stride."""
        least = max(
            _ERRATIC if self.is_erratic else _USUAL, SMALLEST * math.exp(min(self.spread, 50))
        )
        return max(least, self.gap / (_BIAS_SHARE * self.aim + 1e-300))

    @property
    def total(self) -> float:
        """The work to reach the aim. The variance of λ is twice the gap, over the time."""
        steps = 2 * self.gap / (self.aim**2 * self.step_time + 1e-300)
        return self.work * max(steps, POPULATIONS * self.needed_size * _LEAST_STRIDES * self.stride)

    def training(self, simulator: Simulator) -> float:
        """The work to train the control of `simulator`."""
        one = self.stride * step_work(simulator) + _JACOBIAN * simulator.footprint
        return _COMPILING + _EPOCHS * TRAINING.newton_walkers[0] * SNAPSHOTS * one

    def budget(self, clock: Clock, settings: Settings) -> float:
        """The work that is left for this k."""
        return clock.left * self.speed if clock.is_limited else usual_work(settings)

    def affords(self, size: int, budget: float, entries: int) -> bool:
        """Whether populations of this size, of states with so many entries, can run long enough."""
        work = POPULATIONS * size * _LEAST_STRIDES * self.stride * self.work
        return work <= budget and POPULATIONS * size * entries <= _MOST_NUMBERS

    def size(self, budget: float, is_firm: bool, entries: int) -> int:
        """Of each population: 0 if even the smallest would overrun a firm `budget` of work."""
        affordable = budget / (POPULATIONS * self.stride * self.work)
        most = min(affordable / _LEISURELY_STRIDES, _MOST_NUMBERS / (POPULATIONS * entries))
        size = _USUAL
        while size < self.needed_size and 2 * size <= most:
            size *= 2
        while is_firm and size * _LEAST_STRIDES > affordable and size > SMALLEST:
            size //= 2
        # The smallest are better than none even if the clock will cut them short.
        return 0 if is_firm and size * _LEAST_STRIDES > 2 * affordable else size
