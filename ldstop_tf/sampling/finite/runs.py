"""Populations of weighted paths, resampled on the way. Each gives E[exp(k S) h] without bias."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from scipy import special

from ldstop_tf._backend.runtime import Compile, Runtime
from ldstop_tf._numerics import statistics
from ldstop_tf.controls import Potential
from ldstop_tf.controls.faded import Faded
from ldstop_tf.core.dynamics import Simulator
from ldstop_tf.core.point import Point
from ldstop_tf.core.policies import FINITE
from ldstop_tf.sampling import kernels
from ldstop_tf.sampling.finite.course import Course, Leg, fading
from ldstop_tf.sampling.walkers import Run, Walkers

_ENDED = -5e5  # a log likelihood ratio below this stands for a path that was killed
_LONGEST_LEG, _MOST_AT_ONCE = 2048, 32  # steps


class Outcome(NamedTuple):
    """`[populations, size]`. The weights of a population add up to its estimate of E[exp(k S)]."""

    log_weight: np.ndarray
    totals: np.ndarray


class Frame(NamedTuple):
    """The walkers after one step: each was `parents` before it, and has `moved` at `times`."""

    states: np.ndarray
    times: np.ndarray
    moved: np.ndarray
    parents: np.ndarray | None


class Runner:
    """Runs courses under one control, whatever its weights, with kernels that compile once."""

    def __init__(self, plain: Simulator, runtime: Runtime, seed: int) -> None:
        control, self._faded = plain.control, None
        self.blank = control.get_flat()  # any weights serve a course that does not steer
        if isinstance(control, Potential):
            self._faded = Faded(control)
            simulator = plain.dynamics.steer(self._faded, seed)
        else:  # a density: its weights are likelihood ratios, and nothing is left at the ends
            simulator = dataclasses.replace(plain, potential=None)
        self.simulator, self.refinable = simulator, simulator.refinable()
        self.walkers = walkers = Walkers(simulator, runtime, seed)
        walkers.stepper = self.refinable.resized(1.0) if self.refinable else walkers.stepper
        footprint = (walkers.stepper.sizes if walkers.stepper else simulator).footprint
        self.step_work = footprint + FINITE.step_overhead
        self.least_size = FINITE.sizes[footprint > FINITE.dear]
        walkers.count = FINITE.populations * self.least_size
        walkers.most_at_once = _MOST_AT_ONCE
        self.has_whole_steps = not (simulator.space.continuous_time or self.refinable)

    def _flat(self, weights: np.ndarray, strength: float) -> np.ndarray:
        return self._faded.flat(weights, strength) if self._faded else weights

    def _potential(self, states: np.ndarray, weights: np.ndarray) -> np.ndarray:
        simulator, potential = self.simulator, self.simulator.potential
        if potential is None:
            return np.zeros(len(states))

        def build(compiled: Compile) -> kernels.Run:
            @compiled
            def evaluate(x: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
                with simulator.control.holding(weights):
                    return kernels.wide(potential(x))

            return lambda x, seed, weights: ({"potential": evaluate(x, weights)}, {})

        kernel = self.walkers.runtime.kernel("V", build, self.walkers.count, simulator.footprint)
        return kernel(states, 0, self._flat(weights, 1.0))[0]["potential"]

    @np.errstate(all="ignore")
    def course(
        self, guide: Point, k: float, horizon: float, lead: float, steers: bool = True
    ) -> Course | None:
        """With the guide faded towards the end, and in over a `lead` time. None if it blows up."""
        states, traits = guide.walkers[: FINITE.fading_states], self.simulator.traits
        potential = self._potential(states, guide.weights)
        potential, spread = potential - potential.mean(), float(potential.std())

        def local(tilt: float, strength: float) -> tuple[np.ndarray, ...]:
            return self.walkers.local(
                states, self._flat(guide.weights, strength), tilt, len(states)
            )

        def legs(tilt: float, time: float, strength: float, counts: bool) -> list[Leg] | None:
            def growth(strength: float) -> float:
                return float(np.mean(local(tilt, strength)[0] * potential)) / spread**2

            found = [(time, 0.0)]
            if steers and spread > 1e-6:
                found = fading(growth, spread, time, strength, self.has_whole_steps) or []
            return [Leg(each[0], tilt, each[1], counts) for each in found[::-1]] or None

        # A barrier is no use at no strength, and so would never grow from there.
        first = FINITE.first_strength * (traits.killed and bool(self.refinable))
        if (main := legs(k, horizon, first, True)) is None:
            return None
        if lead:
            ramp = None if traits.killed else legs(0.0, lead, main[0].strength, False)
            main = [*(ramp or [Leg(lead, 0.0, 0.0, False)]), *main]
        pace = traits.step_time
        if self.simulator.space.continuous_time:
            rates = 1 / local(k, max(leg.strength for leg in main))[2]
            pace = min(1 / np.nan_to_num(rates, posinf=0.0).mean(), horizon)
        elif self.refinable:
            pace = min(self._longest_step(guide, k, main[0].strength), horizon / FINITE.least_steps)
        return Course(k, guide.weights, main, pace)

    def _longest_step(self, guide: Point, k: float, strength: float) -> float:
        simulator, dt = self.simulator, self.simulator.traits.step_time
        if simulator.traits.killed or not self.refinable:
            return dt
        errors = [
            simulator.dynamics.checks.step_error(
                simulator, guide.replace(k=k, weights=self._flat(guide.weights, each))
            )
            for each in (0.0, strength)
        ]
        factor = FINITE.step_error ** (1 / self.refinable.order) / (max(errors) + 1e-300)
        return dt * float(np.clip(factor, *FINITE.step_factors))

    def work(self, course: Course) -> float:
        """For one walker."""
        steps = sum(leg.time / course.pace + 2 for leg in course.legs)
        return steps * self.step_work + len(course.legs) * FINITE.leg_work

    def pilot(self, course: Course, starts: np.ndarray) -> tuple[Course, Outcome]:
        """One small run, which also cuts the legs where the weights need resampling."""
        run, legs = _Populations(self, course, starts, FINITE.populations, self.least_size), []
        least = course.pace * (2 if self.refinable else 1)
        piece = least * max(4, self.simulator.traits.moves // 8)
        for leg in course.legs:
            left = leg.time
            while left > 0:
                time = left if left < 1.5 * piece else round(piece / least) * least
                legs.append(leg._replace(time=time))
                variance = statistics.log_spread(run.take(legs[-1]).log_weight)
                wanted = time * FINITE.leg_variance / (variance + 1e-300)
                piece = np.clip(wanted, max(piece / 4, least), min(4 * piece, _LONGEST_LEG * least))
                left -= time
        return course._replace(legs=legs), run.finish()

    def run(
        self,
        course: Course,
        starts: np.ndarray,
        shape: tuple[int, int],
        coarse: bool = False,
        film: list[Frame] | None = None,
    ) -> Outcome:
        """`shape` is the number and the size of the populations. `film` gets every step."""
        run = _Populations(self, course, starts, *shape, coarse, film)
        for leg in course.legs:
            run.take(leg)
        return run.finish()


class _Populations:
    """Between legs, the weights aim at exp(k S + strength × V)."""

    def __init__(
        self,
        runner: Runner,
        course: Course,
        starts: np.ndarray,
        count: int,
        size: int,
        coarse: bool = False,
        film: list[Frame] | None = None,
    ) -> None:
        self.runner, self.walkers, self.course = runner, runner.walkers, course
        self.shape, self.coarse, self.film = (count, size), coarse, film
        places = self.walkers.random().uniform(size=(count, 1)) + np.arange(size)
        self.walkers.states = starts[(places * len(starts) / size).astype(int).ravel()]
        self.log_weight, self.totals = np.full(self.shape, -np.log(size)), np.zeros(self.shape)
        self.strength, self.time, self.is_counting = 0.0, 0.0, False
        self._parents: np.ndarray | None = None

    def _twist(self, strength: float) -> None:
        if strength != self.strength:
            potential = self.runner._potential(self.walkers.states, self.course.weights)
            self.log_weight += (strength - self.strength) * potential.reshape(self.shape)
            self.strength = strength

    @np.errstate(all="ignore")
    def _resample(self) -> None:
        totals = special.logsumexp(self.log_weight, axis=1, keepdims=True)
        shares = np.where(np.isfinite(totals), np.exp(self.log_weight - totals), 1 / self.shape[1])
        uneven = self.shape[1] * np.sum(shares**2, axis=1, keepdims=True) > FINITE.unevenness
        if uneven.any():
            chosen = statistics.resampled(shares, self.walkers.random()).reshape(self.shape)
            parents = np.where(uneven, chosen, np.arange(chosen.size).reshape(self.shape)).ravel()
            self.log_weight = np.where(uneven, totals - np.log(self.shape[1]), self.log_weight)
            self.walkers.states = self.walkers.states[parents]
            self.totals = self.totals.ravel()[parents].reshape(self.shape)
            self._parents = parents if self._parents is None else self._parents[parents]

    @np.errstate(all="ignore")
    def take(self, leg: Leg) -> Run:
        if leg.counts and not self.is_counting and self.runner.simulator.traits.killed:
            total = special.logsumexp(self.log_weight, axis=1, keepdims=True)
            self.log_weight -= np.where(np.isfinite(total), total, 0.0)  # the start is given alive
        self._twist(leg.strength)
        self._resample()
        if leg.counts and not self.is_counting:
            self.is_counting = True
            self._record(np.zeros(self.totals.size), np.ones(self.totals.size, bool))
        weights = self.runner._flat(self.course.weights, leg.strength)
        is_filmed = self.film is not None and leg.counts
        sums = self._filmed(leg, weights) if is_filmed else self._advance(leg.time, leg.k, weights)
        if np.isnan(sums.log_weight + sums.realised).any() or np.isposinf(sums.log_weight).any():
            self.runner.simulator.dynamics.checks.inspect(self.walkers.states)
            raise FloatingPointError
        if self.runner.simulator.traits.killed:
            sums.log_weight[sums.log_weight - leg.k * sums.realised < _ENDED] = -np.inf
        self.log_weight += sums.log_weight.reshape(self.shape)
        self.totals += leg.counts * sums.realised.reshape(self.shape)
        self.time += leg.counts * leg.time
        return sums

    def _advance(self, time: float, k: float, weights: np.ndarray) -> Run:
        steps = time / self.course.pace
        if refinable := self.runner.refinable:
            steps = math.ceil(steps / 2 - 1e-6) * (1 if self.coarse or self.film is not None else 2)
            self.walkers.stepper = refinable.resized(time / steps)
        return self.walkers.run_for(time, max(steps, 1.0), weights, k)

    def _filmed(self, leg: Leg, weights: np.ndarray) -> Run:
        count, parts = self.totals.size, []
        if self.runner.simulator.space.continuous_time:
            left = np.full(count, leg.time)
            while left.any():
                left, sums = self.walkers.step_within(left, weights, leg.k)
                parts.append(sums)
                self._record(self.time + leg.time - left, left > 0)
        else:
            for step in range(1, round(leg.time / self.course.pace) + 1):
                parts.append(self._advance(self.course.pace, leg.k, weights))
                self._record(np.full(1, self.time + step * self.course.pace), np.ones(1, bool))
        return Run(*np.sum(parts, axis=0))

    def _record(self, times: np.ndarray, moved: np.ndarray) -> None:
        if self.film is not None:
            times, moved = (np.broadcast_to(part, self.totals.size) for part in (times, moved))
            self.film.append(Frame(self.walkers.states, times, moved, self._parents))
            self._parents = None

    def finish(self) -> Outcome:
        self._twist(0.0)
        return Outcome(self.log_weight, self.totals)
