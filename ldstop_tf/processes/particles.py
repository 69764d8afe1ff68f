"""The steps of identical particles, which survive a steep repulsion."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from ldstop_tf import controls
from ldstop_tf._backend.neighbours import Neighbours
from ldstop_tf._backend.rows import where_rows
from ldstop_tf.controls.messages import MessagePotential
from ldstop_tf.controls.particles import cosine_and_sine
from ldstop_tf.core.arrangement import Arrangement
from ldstop_tf.core.dynamics import Move, Resizable, Simulator, Steering
from ldstop_tf.core.faults import Fault
from ldstop_tf.core.point import Point
from ldstop_tf.errors import FunctionError, SizeError
from ldstop_tf.processes.base import parts_of
from ldstop_tf.processes.diffusion import ControlledDiffusion, DiffusionDynamics
from ldstop_tf.processes.diffusion_probes import DiffusionChecks, DiffusionSearch
from ldstop_tf.processes.fields import Fields
from ldstop_tf.processes.held_step import Among, HeldStep

_LONGEST_PUSH = 0.5  # of the core, or else of the spacing, in one step
_NEAR_WALL, _MOST_HELD = 1.5, 0.01  # of the walkers' particles may be that near, or pushed that far
_MOST_COORDINATES_SEARCHED = 64
_SAMPLED_NUMBERS = 2**22


def positions(x: tf.Tensor, given: Arrangement) -> list[tf.Tensor]:
    """One `[batch, particles]` an axis."""
    return [x[:, axis :: given.width] for axis in range(given.dimensions)]


def headings(x: tf.Tensor, given: Arrangement) -> list[tf.Tensor]:
    """The same for the direction of propulsion. On a line it is the cosine of an angle."""
    entries = [x[:, i :: given.width] for i in range(given.dimensions, given.width)]
    if len(entries) == 1:
        return list(cosine_and_sine(entries[0]))[: given.dimensions]
    return [part * tf.math.rsqrt(tf.add_n([each * each for each in entries])) for part in entries]


def as_states(by_axis: Sequence[tf.Tensor], given: Arrangement) -> tf.Tensor:
    """The inverse of `positions`, with zeros for the headings."""
    entries = [*by_axis, *[tf.zeros_like(by_axis[0])] * (given.width - len(by_axis))]
    return tf.reshape(tf.stack(entries, axis=2), [-1, given.count * given.width])


def _takes_heun_steps(control: Steering, given: Arrangement) -> bool:
    """They err at second order in dt, but not on a sphere. Other controls keep Euler's, as
    their checkpoints expect.
    """
    return (
        given.width < 6
        and isinstance(control, controls.Potential)
        and bool(parts_of(control, MessagePotential))
    )


class _Limits:
    """Euler steps go wrong only where the true process hardly ever is, so they are mended there."""

    def __init__(self, given: Arrangement) -> None:
        self.given, self.longest = given, _LONGEST_PUSH * (given.core or given.spacing)
        self.neighbours = Neighbours(
            given.count, given.box, _NEAR_WALL * given.wall or np.inf, given.density
        )

    def excess(self, push: tf.Tensor) -> tf.Tensor:
        """The part of each particle's drift in one step that goes beyond the longest."""
        parts = positions(push, self.given)
        square = tf.maximum(tf.add_n([part * part for part in parts]), self.longest**2)
        share = tf.where(square > self.longest**2, 1 - self.longest * tf.math.rsqrt(square), 0)
        return as_states([share * part for part in parts], self.given)

    def nearness(self, x: tf.Tensor) -> tf.Tensor:
        """`[batch, particles]`: positive near the wall, and the more so the nearer a partner is."""
        partners = self.neighbours(positions(tf.stop_gradient(x), self.given))
        return tf.reduce_max(partners.counts * (self.neighbours.reach**2 - partners.square), 2)

    def is_blocked(self, x: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
        """Whether the step from x to y crosses the wall. A start with overlaps is left free."""
        before, after = (tf.reduce_max(self.nearness(each), 1) for each in (x, y))
        at_wall = self.neighbours.reach**2 - self.given.wall**2
        return (before <= at_wall) & (after > at_wall)


class _Checks(DiffusionChecks):
    def __init__(self, fields: Fields, dt: float, limits: _Limits, lists: list[Neighbours]) -> None:
        super().__init__(fields, dt)
        self.limits, self.lists = limits, lists

    def _some(self, states: np.ndarray) -> np.ndarray:
        slots = max(each.slots for each in self.lists)
        return states[: max(2, _SAMPLED_NUMBERS // (16 * self.limits.given.count * slots))]

    def inspect(self, states: np.ndarray) -> None:
        listed = [each for each in self.lists if each.is_listed]
        for part in (
            np.array_split(states, -(-len(states) // len(self._some(states)))) if listed else ()
        ):
            x = positions(tf.constant(part[np.isfinite(part).all(axis=1)]), self.limits.given)
            if any(np.isnan(each(x).counts).any() for each in listed):
                raise SizeError(
                    "The particles crowd more than their lists of neighbours hold. Give Particles "
                    f"a `most_density` above {2 * self.limits.given.density:.3g}."
                )

    def require_stable(self, states: np.ndarray) -> None:
        if len(states) > 1:  # x0 may have overlaps, which the steps undo
            super().require_stable(self._some(states))

    def _held(self, simulator: Simulator, point: Point) -> float:
        """The share of particles whose steps the limits change."""
        x = tf.constant(self._some(point.walkers), self.fields.precision)
        with simulator.control.holding(tf.constant(point.weights)):
            drift = simulator.views["drift"](tf.constant(point.k, tf.float64), x)
        push = tf.multiply(drift, self.dt)
        held = np.any(positions(self.limits.excess(push), self.limits.given), axis=0)
        return float(np.mean(held | (self.limits.given.wall > 0 and self.limits.nearness(x) > 0)))

    def doubted(self, simulator: Simulator, point: Point) -> Point:
        if self._held(simulator, point) > _MOST_HELD:
            return point.doubted(Fault.COARSE_STEP, self.dt)
        some = super().doubted(simulator, point.replace(walkers=self._some(point.walkers)))
        return some.replace(walkers=point.walkers)

    def step_error(self, simulator: Simulator, point: Point) -> float:
        some = point.replace(walkers=self._some(point.walkers))
        error = super().step_error(simulator, some)
        if simulator.stepper() or _takes_heun_steps(simulator.control, self.limits.given):
            error = min(error, 2 * error**2)
        return error + self._held(simulator, point)


class _Search(DiffusionSearch):
    """States that are made up have overlaps, and say nothing about the particles."""

    def runaway_paths(self, typical: np.ndarray) -> None:
        """Rays would push particles through one another."""

    def diverges(self, k: float) -> bool:
        return self.start.size <= _MOST_COORDINATES_SEARCHED and super().diverges(k)

    def diffusivity(self, states: np.ndarray) -> np.ndarray:
        return self.fields.noise(tf.constant(states[:1])).numpy() ** 2

    def tail_states(self, states: np.ndarray, random: np.random.Generator) -> None:
        return None

    def scattered(self, states: np.ndarray, random: np.random.Generator) -> None:
        return None


class ParticleDynamics(DiffusionDynamics):
    """A heading in three dimensions takes a free step, and is then made a unit vector again."""

    def __init__(
        self,
        fields: Fields,
        dt: float,
        given: Arrangement,
        own: Neighbours,
        among: Among,
        held: int,
    ) -> None:
        self.arrangement, self._limits, self._lists = given, _Limits(given), [own]
        self._among, self._held = among, held
        super().__init__(fields, dt, _Checks(fields, dt, self._limits, self._lists))
        if given.count > 1 or given.width == 6:
            self.search = _Search(fields)

    def controlled(self, control: controls.Control, k: tf.Tensor) -> ControlledDiffusion:
        return _Controlled(self.fields, self.traits.step_time, control, k, self._limits)

    def steer(self, control: Steering, seed: int) -> Simulator:
        listeners = parts_of(control, MessagePotential)
        for listener in listeners:
            listener.arrange(self.arrangement)
        simulator, given = super().steer(control, seed), self.arrangement
        self._lists += [listener.neighbours for listener in listeners]
        if given.width == 6 and isinstance(control, controls.Potential):
            self._require_directions(control)

        def particles(k: tf.Tensor, x: tf.Tensor) -> tuple[tf.Tensor, ...]:
            places = tf.stack(positions(x, given), 2)
            facing = tf.stack(headings(x, given), 2) if given.is_active else 0 * places
            sizes = [given.core or given.spacing / 3, *given.box]
            return places, facing, tf.constant(sizes, tf.float64)

        footprint = simulator.footprint + 2 * given.count * self._lists[0].slots
        views = {**simulator.views, "particles": particles}
        stepper, resizable = simulator.stepper(), simulator.resizable
        if self._held and not self.traits.killed and isinstance(control, controls.Potential):
            steps = given, self.traits.step_time, self._held, footprint
            stepper = HeldStep(self.fields, self._among, self._limits.excess, control, *steps)
            resizable = Resizable(stepper.resized, self.merged_noise)
        return dataclasses.replace(
            simulator,
            views=views,
            footprint=footprint,
            exact=False,
            stepper=lambda: stepper,
            resizable=resizable,
            substeps=None,  # `_Limits` mends the steps where a repulsion is steep
        )

    def _require_directions(self, control: controls.Potential) -> None:
        x, weights = self.fields.probes()[:2], control.get_flat()
        weights[: control.parameters] += np.random.RandomState(0).normal(0, 0.3, control.parameters)
        with control.holding(tf.constant(weights)):
            here, there = (
                control.value(x * np.resize([1, 1, 1, n, n, n], x.shape)) for n in (1, 2)
            )
        if not np.allclose(here, there, rtol=1e-4):
            raise FunctionError(
                f"{type(control).__name__} depends on the length of a heading, which is always 1. "
                "Divide each heading by its length first, or leave `control` out."
            )


class _Controlled(ControlledDiffusion):
    def __init__(
        self, fields: Fields, dt: float, control: controls.Control, k: tf.Tensor, limits: _Limits
    ) -> None:
        super().__init__(fields, dt, control, k)
        self.limits, self.given = limits, limits.given

    def _limited(self, x: tf.Tensor, change: tf.Tensor, kick: tf.Tensor) -> tf.Tensor:
        change = self.avoiding_ends(x, change - self.limits.excess(change - kick))
        if not self.given.wall:
            return change
        return where_rows(self.limits.is_blocked(x, x + change), tf.zeros_like(change), change)

    def taken(self, x: tf.Tensor, change: tf.Tensor, kick: tf.Tensor) -> tf.Tensor:
        """A walker whose lists overflow stays where it is, so that the fault can be named."""
        change = self._limited(x, change, kick)
        return where_rows(tf.math.is_nan(tf.reduce_sum(change, 1)), tf.zeros_like(change), change)

    def _corrected(self, x: tf.Tensor, change: tf.Tensor, kick: tf.Tensor) -> tf.Tensor:
        change -= self.limits.excess(change - kick)
        push = self.drift(self.wrapped(x + change)) * self.dt
        return self.taken(x, (change + kick + push - self.limits.excess(push)) / 2, kick)

    def walk(self, x: tf.Tensor, noise: tf.Tensor) -> Move:
        is_heun = _takes_heun_steps(self.control, self.given)
        return self.moved(x, noise, False, self._corrected if is_heun else self.taken)

    def generate(self, x: tf.Tensor, noise: tf.Tensor) -> Move:
        return self.moved(x, noise, False, self._limited)  # nobody inspects these, so NaN shows

    def wrapped(self, x: tf.Tensor) -> tf.Tensor:
        if self.given.width == 6:
            x = as_states([*positions(x, self.given), *headings(x, self.given)], self.given)
        return super().wrapped(x)
