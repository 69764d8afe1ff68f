"""The bias of a diffusion's time step, measured with two step sizes on common random numbers.

Each walker gets a twin that follows the same Brownian path in steps of dt/2. For a method of weak
order one, Richardson's estimate of the bias at dt is twice the difference of their stationary
means. For one of higher order that is an overestimate.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ldstop_tf._backend.runtime import Build, Compile
from ldstop_tf._numerics import statistics
from ldstop_tf._numerics.statistics import Estimate
from ldstop_tf.core.dynamics import Resizable, Terms
from ldstop_tf.core.faults import Fault
from ldstop_tf.core.point import Point
from ldstop_tf.sampling.kernels import Results, Run
from ldstop_tf.sampling.walkers import SNAPSHOTS, Walkers

SHARE_BEFORE_BIAS = 0.7  # of the time left, for the estimate whose bias is then measured
_SNAPSHOTS = SNAPSHOTS // 2  # of each twin in one round, so that the kernel for Λ serves as it is
_MOST_WALKERS = 1024
_LEAST_ROUNDS, _MOST_ROUNDS_TO_RELAX = 7, 63  # that the measurement may take
_STILL_GROWING = 0.3  # a share of the bias, from one window of time to the next
_TOO_LARGE = 0.1  # in standard deviations; beyond it the first order in dt says little
_NEGLIGIBLE = 1e-6  # the relative spread of an estimator that is constant
_PURPOSE = 2**20  # sets the seeds apart from those of the walkers

LocalObservable = Callable[[np.ndarray], np.ndarray]  # its stationary mean is the estimate of a


class StepBias(NamedTuple):
    """What finite steps add to the estimates of λ and a."""

    scgf: Estimate = Estimate(0.0, 0.0)
    a: Estimate = Estimate(0.0, 0.0)

    def counted_in(self, point: Point, dt: float, allowed: tuple[float, float] = (0, 0)) -> Point:
        """With the bias in its errors, which hold `allowed` for λ and a already; or a fault."""
        scgf, a = (_size(part) for part in self)
        if a > max(_TOO_LARGE * point.a_spread, point.a_err, 3 * self.a.error):
            # It goes first, since walkers that the steps heat also seem not to have mixed.
            flagged = point.cleared([Fault.NOT_MIXED]).doubted(Fault.TIME_STEP_BIAS, dt)
            return flagged.doubted(Fault.NOT_MIXED if Fault.NOT_MIXED in point.faults else None)

        scgf = math.sqrt(max(scgf**2 - allowed[0] ** 2, 0.0))
        a = math.sqrt(max(a**2 - allowed[1] ** 2, 0.0))
        return point.replace(
            scgf_err=math.hypot(point.scgf_err, scgf),
            a_err=math.hypot(point.a_err, a),
            rate_err=math.hypot(point.rate_err, point.k * a, scgf),
        )


def _size(bias: Estimate) -> float:
    """Its magnitude, less what the noise of its measurement adds on average."""
    return math.sqrt(max(bias.value**2 - bias.error**2, 0.0))


def with_step_bias(
    walkers: Walkers,
    weights: np.ndarray,
    point: Point,
    rounds: float,
    local_a: LocalObservable | None = None,
    allowed: tuple[float, float] = (0.0, 0.0),
) -> Point:
    """A point from these walkers, with the bias of their steps counted. They are left as they are.

    Args:
        rounds: How many samples of all the walkers the point took, which limits the effort here.
        local_a: The estimator of a, if it is not the local observable.
        allowed: What the errors of λ and a hold for the time step already.
    """
    simulator = walkers.simulator
    if simulator.resizable is None or simulator.traits.needs_populations:
        return point
    if not np.isfinite([point.scgf, point.a]).all():
        return point

    def estimators(states: np.ndarray) -> np.ndarray:
        local = walkers.local(states, weights, point.k)
        return np.array([local.scgf, local_a(states) if local_a else local.a])

    # Under an exact control both are constant, so it does not matter which states are sampled.
    scales = np.array([point.scale, point.a_spread])
    if np.all(estimators(walkers.states).std(axis=1) <= _NEGLIGIBLE * scales):
        return point

    twins = Twins(walkers, simulator.resizable, walkers.states, walkers.stride, weights, point.k)
    most_rounds = max(_LEAST_ROUNDS, rounds * walkers.count / twins.count / 2)
    limits = most_rounds, _MOST_ROUNDS_TO_RELAX
    if Fault.NOT_MIXED in point.faults:  # such rounds are slow, and the point is not "ok" anyway
        limits = 1, 1
    bias = _measure(twins, estimators, np.array([point.scgf_err, point.a_err]), *limits)
    return bias.counted_in(point, simulator.traits.step_time, allowed)


@np.errstate(all="ignore")
def _measure(
    twins: "Twins",
    estimators: Callable[[np.ndarray], np.ndarray],
    errors: np.ndarray,
    most_rounds: float,
    most_rounds_to_relax: int,
) -> StepBias:
    """Double the window of time until the twins have relaxed and the bias is known well enough."""

    def window(rounds: int) -> np.ndarray:
        total = np.zeros((2, twins.count))
        for _ in range(rounds):
            states = twins.advance()
            values = estimators(states.reshape(-1, states.shape[-1])).reshape(2, *states.shape[:-1])
            total += np.mean(values[:, :, 0] - values[:, :, 1], axis=-1)
        return 2 * total / rounds

    later, rounds, done = window(1), 1, 1
    while True:
        earlier, later = later, window(rounds)
        done += rounds
        rounds = done

        is_finite = np.isfinite(earlier + later).all(axis=0)
        if is_finite.sum() < 2:
            return StepBias()
        bias, noise = _mean_and_error(later[:, is_finite])
        change, change_noise = _mean_and_error((later - earlier)[:, is_finite])

        is_growing = np.abs(change) > np.maximum(_STILL_GROWING * np.abs(bias), 3 * change_noise)
        is_growing &= np.abs(bias) > errors / 100
        is_noisy = noise > np.hypot(errors, bias) / 2
        goes_on = (is_growing.any() and done <= most_rounds_to_relax) or (
            is_noisy.any() and done <= most_rounds
        )
        if not goes_on or twins.walkers.clock.is_out:
            # A bias that is still growing may grow by as much again.
            bias += np.where(is_growing, change, 0.0)
            return StepBias(*map(Estimate, bias.tolist(), noise.tolist()))


def _mean_and_error(values: np.ndarray) -> np.ndarray:
    """For each row, over the walkers."""
    return np.transpose([statistics.ratio(row, np.ones(len(row))) for row in values])


@np.errstate(all="ignore")
def is_unstable(
    walkers: Walkers, start: Point, weights: np.ndarray, k: float, limit: float
) -> bool:
    """Whether walkers from `start` blow up in steps of dt, and do not in steps of dt/8.

    They have blown up where the local observable is beyond `limit`, or is not finite.
    """
    resizable = walkers.simulator.resizable
    if resizable is None:
        return False

    def blows_up(divisions: int, twin: int) -> bool:
        twins = Twins(walkers, resizable, start.walkers, start.stride, weights, k, divisions)
        for _ in range(_LEAST_ROUNDS + 1):
            states = twins.advance()[:, twin, -1]
            if not np.all(np.abs(walkers.local(states, weights, k).a) <= (limit or np.inf)):
                return True
        return False

    return blows_up(divisions=1, twin=0) and not blows_up(divisions=4, twin=1)


class Twins:
    """Pairs of walkers on one Brownian path, with steps of dt / `divisions` and of half that."""

    def __init__(
        self,
        walkers: Walkers,
        resizable: Resizable,
        states: np.ndarray,
        stride: int,
        weights: np.ndarray,
        k: float,
        divisions: int = 1,
    ) -> None:
        self.walkers = walkers
        self.count = min(walkers.count, _MOST_WALKERS)
        chosen = states[np.arange(self.count) * len(states) // self.count]
        self._states = np.stack([chosen, chosen], axis=1).astype(walkers.simulator.space.dtype)

        step = walkers.simulator.traits.step_time / divisions
        coarse, fine = resizable.resized(step), resizable.resized(step / 2)
        steps = np.array(stride * divisions, np.int32)
        self._shared = [steps, *coarse.shared(weights, k), *fine.shared(weights, k)]

        build, footprint = _coupled_snapshots(resizable, step), 3 * coarse.sizes.memory
        self._kernel = walkers.runtime.kernel("twins", build, self.count, footprint)
        pool = walkers.pool
        self._random = np.random.default_rng([pool.seed, *pool.stream, pool.drawn, _PURPOSE])

    def advance(self) -> np.ndarray:
        """Snapshots a stride apart, as `[walkers, 2, snapshots, d]` with the coarse twin first."""
        seed = int(self._random.integers(2**62))
        states = self._kernel(self._states, seed, *self._shared)[0]["states"]
        self._states = states[:, :, -1]
        return states


def _coupled_snapshots(resizable: Resizable, step: float) -> Build:
    stepper = resizable.resized(step)
    chunk = stepper.sizes.chunk

    def build(compiled: Compile) -> Run:
        @compiled
        def advance(x: tf.Tensor, steps: tf.Tensor, noise: tf.Tensor, shared: Terms) -> tf.Tensor:
            left = tf.fill([1, x.shape[0]], tf.cast(steps, tf.float64))
            carry = stepper.advance(stepper.begin(x, shared), left, noise, shared, False)[0]
            return stepper.read(carry, shared)[0]

        def run(x: tf.Tensor, seed: tf.Tensor, stride: tf.Tensor, *shared: tf.Tensor) -> Results:
            for_coarse, for_fine = shared[: len(shared) // 2], shared[len(shared) // 2 :]

            def snapshot(before: Terms, index: tf.Tensor) -> Terms:
                def leg(done: tf.Tensor, coarse: tf.Tensor, fine: tf.Tensor) -> Terms:
                    first = stepper.noise(seed + tf.stack([index, 2 * done]), x.shape[0])
                    second = stepper.noise(seed + tf.stack([index, 2 * done + 1]), x.shape[0])
                    both = tf.concat([first, second], axis=0)
                    merged = resizable.merged(both[0::2], both[1::2])

                    # One compiled function serves all three calls.
                    left = stride - done
                    coarse = advance(coarse, left, merged, for_coarse)
                    fine = advance(fine, 2 * left, first, for_fine)
                    fine = advance(fine, tf.maximum(2 * left - chunk, 0), second, for_fine)
                    return done + chunk, coarse, fine

                after = tf.while_loop(
                    lambda done, *_: done < stride, leg, (0, *before), parallel_iterations=1
                )
                return tuple(after[1:])

            start = x[:, 0], x[:, 1]
            states = tf.scan(snapshot, tf.range(_SNAPSHOTS), start, parallel_iterations=1)
            return {"states": tf.transpose(tf.stack(states), [2, 0, 1, 3])}, {}

        return run

    return build
