"""Chains given only by a simulator in NumPy."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from ldstop_tf import controls
from ldstop_tf._backend import python_calls
from ldstop_tf._backend.rows import Size
from ldstop_tf._numerics.digest import digest
from ldstop_tf._numerics.mirrored import Mirrored
from ldstop_tf.core.dynamics import (
    Checks,
    Dynamics,
    Fingerprint,
    RunawayPaths,
    Search,
    Simulator,
    Steering,
    Terms,
    Traits,
)
from ldstop_tf.core.faults import Fault
from ldstop_tf.core.point import Point
from ldstop_tf.core.space import Space
from ldstop_tf.errors import FunctionError, InputError
from ldstop_tf.inputs import functions, options
from ldstop_tf.inputs.combinations import Combination
from ldstop_tf.inputs.lifting import lifted
from ldstop_tf.processes.base import Process, attach
from ldstop_tf.processes.observable import Observable
from ldstop_tf.processes.outward_steps import UnknownPaths
from ldstop_tf.processes.picking import Picked, seed_of, seeds_as_noise
from ldstop_tf.processes.unvisited import UnvisitedSteps

Step = Callable[[np.ndarray, np.random.Generator], ArrayLike]

_CANDIDATES, _MANY = 8, 2048  # successors of a state: for walkers; for checks
_DRIVEN_CANDIDATES = 256
_PROBES, _PROBE_STEPS, _STEP_WORK = 13, 24, 60
_LEAST_EFFECTIVE = 0.02  # of the successors


class BlackBox(Process):
    """A chain in discrete time, from any simulator that can be restarted from a state.

    It needs no density and no gradient. Several successors of each state are drawn, and one is
    picked by the learned potential. Its observables, and `where` in `killed`, are NumPy functions.

    Args:
        step: `step(x, rng)` gives the next states of the NumPy batch `x`, `[batch, *state]`. It
            must take all its randomness from `rng`, a `numpy.random.Generator`, and leave `x` as
            it is. A subclass may write `step(self, x, rng)` instead.
        x0: The starting state; a number stands for shape `[1]`. States are floats, unless `x0`
            holds integers and `step` keeps them so.
    """

    step: Step

    def __init__(self, step: Step | None = None, x0: ArrayLike | None = None) -> None:
        if not callable(self._given("step", step)):
            raise TypeError("`step` must be a function `step(x, rng)` that gives the next states.")
        if step is not None:
            self.step = step
        given = self._given("x0", x0)
        self.x0 = np.atleast_1d(options.finite_array("x0", given))
        self.starts_whole = np.asarray(given).dtype.kind in "iub"

    def make_dynamics(self, observable: Observable | None, precision: str) -> Dynamics:
        return BlackBoxDynamics(self, self._require_ready("x0", observable), precision)


def _called(name: str, function: Callable[..., Any], shape: tuple[int, ...], *given: Any) -> Any:
    """Its result, checked. The arrays that it gets are copies."""
    copies = [each.copy() if isinstance(each, np.ndarray) else each for each in given]
    try:
        found = np.asarray(function(*copies))
    except Exception as error:
        raise FunctionError(
            f"{name} raised {type(error).__name__}: {error}. It must work on a NumPy batch of "
            f"shape {given[0].shape}, at every state that the process can reach."
        ) from error
    wanted = (len(given[0]), *shape)
    if found.dtype.kind not in "fiub" or np.squeeze(found).shape != tuple(
        n for n in wanted if n > 1
    ):
        what = f"shape {found.shape}" if found.dtype.kind in "fiub" else "no array of numbers"
        raise FunctionError(
            f"{name} returned {what}, and must return shape {wanted}. The first axis is the batch."
        )
    if any(np.any(one != other) for one, other in zip(given, copies, strict=True)):
        raise FunctionError(f"{name} changes its input. Work on `x.copy()`, and return that.")
    if not (finite := np.isfinite(found).reshape(wanted[0], -1).all(axis=1)).all():
        state = np.array2string(given[0][finite.argmin()], threshold=32, max_line_width=999)
        raise FunctionError(
            f"{name} returned NaN or infinity from the state {state}. Make it finite there, or end "
            "such paths with `killed`."
        )
    return found.reshape(wanted)


def _part(name: str, given: Any) -> Callable[..., Any]:
    if isinstance(given, Combination):
        return given.function(functools.partial(_part, name))
    if callable(given):
        return functools.partial(_called, name, given, ())
    constant = options.number(f"For a BlackBox, {name}, if not a function,", given or 0.0)
    return lambda *states: constant


class BlackBoxDynamics(Dynamics):
    """The simulator is called from inside the graphs, one call at a time."""

    def __init__(self, process: BlackBox, observable: Observable, precision: str) -> None:
        self._step, self._shape, self._lock = process.step, process.x0.shape, threading.Lock()
        self._f, self._g = _part("`f`", observable.f), _part("`g`", observable.g)
        self.observable = observable
        self._ends = [_part("`where`", where) for where in process.ends]
        self.killing = bool(self._ends)
        start, self._type = np.broadcast_to(process.x0, (_PROBES, *self._shape)), np.dtype(float)
        if process.starts_whole and self._keeps_whole(start.astype(np.int64)):
            self._type = np.dtype(np.int64)
        if not self.is_alive(start).all():
            raise InputError("`where` is true at x0, so every path ends at once. Start elsewhere.")
        self._path, self._gains = self._probed(start)
        whole = not np.mod(self._path, 1).any()
        self.space = Space("local" if whole else "continuous", self._shape, precision)
        self.checks, self.search = _Checks(self), _Search(self)
        self.traits = Traits(
            process.x0,
            observable_varies=bool(np.ptp(self._gains) > 0),
            whole_numbers=whole,
            compiles_faster=False,
            chunk=1,
            killed=self.killing,
            needs_populations=True,
        )

    def _keeps_whole(self, x: np.ndarray) -> bool:
        try:
            return np.asarray(self._step(x, np.random.default_rng(0))).dtype.kind in "iub"
        except Exception:  # it is tried with floats next, where a fault gets its message
            return False

    def _probed(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        path, gains, is_random = [], [], False
        for step in range(_PROBE_STEPS):
            (y, gain, _), again, other = (self.drawn(x, 1, [n, step]) for n in (0, 0, 1))
            if not np.array_equal(y, again[0]):
                raise FunctionError(
                    "`step` gives different states for the same `rng`, so it ignores it in part. "
                    "Draw every random number from `rng`, and keep no state between calls."
                )
            is_random |= not np.array_equal(y, other[0])
            path.append(x := y[:, 0])
            gains.append(gain)
        if not (is_random or self._draws_numbers(x)):
            raise FunctionError(
                "`step` ignores `rng`: it draws nothing from it. Use it for every random number, "
                "as in `rng.normal(size=x.shape)`."
            )
        return np.array(path), np.array(gains)

    def _draws_numbers(self, x: np.ndarray) -> bool:
        random = np.random.default_rng(0)
        before = random.bit_generator.state
        self._step(x.astype(self._type), random)
        return random.bit_generator.state != before

    def is_alive(self, states: np.ndarray) -> np.ndarray:
        typed = states.astype(self._type)
        return ~np.any([np.zeros(len(states)), *(where(typed) for where in self._ends)], axis=0)

    def drawn(self, x: np.ndarray, count: int, seed: ArrayLike) -> tuple[np.ndarray, ...]:
        """`[batch, count]` successors, their gains, and whether they live. Others stay put."""
        key = np.asarray(seed).astype(np.uint32)
        if count % 2:
            return self._successors(x, count, np.random.default_rng(key))
        halves = (self._successors(x, count // 2, Mirrored(key, side)) for side in (0, 1))
        return tuple(np.concatenate(parts, axis=1) for parts in zip(*halves, strict=True))

    def _successors(
        self, x: np.ndarray, count: int, random: np.random.Generator
    ) -> tuple[np.ndarray, ...]:
        before = np.repeat(x, count, axis=0).astype(self._type)
        after = _called("`step`", self._step, self._shape, before, random).astype(self._type)
        alive = self.is_alive(after)
        after[~alive] = before[~alive]
        gain = self._f(after) + self._g(before, after) + np.zeros(len(after))
        parts = after.astype(x.dtype), gain.astype(x.dtype), alive
        return tuple(part.reshape(len(x), count, *part.shape[1:]) for part in parts)

    def terms(self, x: tf.Tensor, seed: tf.Tensor | None = None, count: int = _CANDIDATES) -> Terms:
        def draw(x: np.ndarray, seed: np.ndarray) -> tuple[np.ndarray, ...]:
            with self._lock:
                if not python_calls.is_failing() and np.isfinite(x).all():
                    try:
                        return self.drawn(x, count, seed)
                    except FunctionError as error:
                        python_calls.defer(error)
            nothing = np.full((len(x), count, *self._shape), np.nan, x.dtype)
            return (
                nothing,
                nothing.reshape(len(x), count, -1)[..., 0],
                np.ones((len(x), count), bool),
            )

        arguments = [tf.stop_gradient(x), seed_of(x) if seed is None else seed]
        y, gain, alive = tf.numpy_function(draw, arguments, [x.dtype, x.dtype, tf.bool])
        gain, alive = (tf.ensure_shape(part, [x.shape[0], count]) for part in (gain, alive))
        y = tf.ensure_shape(y, [x.shape[0], count, *self._shape])
        return y, tf.zeros_like(gain) - np.log(count), gain, alive

    def unvisited_steps(self) -> UnvisitedSteps | None:
        """None unless the observable can be traced, which nothing else here needs."""

        def traceable(given: Any) -> Callable[..., tf.Tensor]:
            function = lifted(given) if callable(given) else lambda *states: 0.0
            return lambda *states: functions.tidy(function(*states), states[0])

        f, g = traceable(self.observable.f), traceable(self.observable.g)
        x = functions.probe_batch(self.traits.start, self.space.precision)
        try:
            functions.trace("The observable", lambda x: f(x) + g(x, x), x)
        except InputError:
            return None
        return UnvisitedSteps(f, g, self.terms, self.space.shape, self.space.precision)

    def fingerprint(self) -> Fingerprint:
        return Fingerprint(digest(self.traits.start, self._path), digest(self._gains))

    def noise(self, seed: tf.Tensor, steps: int, batch: Size) -> tf.Tensor:
        return seeds_as_noise(seed, steps, batch)

    def steer(self, control: Steering, seed: int) -> Simulator:
        if not isinstance(control, controls.Potential):
            raise InputError(
                f"{type(control).__name__} cannot control a BlackBox. Give a potential, or leave "
                "`control` out."
            )
        model = attach(control, self, seed)
        at = functools.partial(_Picked, self, model)
        footprint = _CANDIDATES * (_STEP_WORK + 8 * self.space.size + model.footprint)
        return Simulator(self, model, at, model.value, self.terms, footprint=footprint)


class _Picked(Picked):
    def generate(self, x: tf.Tensor, noise: tf.Tensor) -> Any:
        """From many more successors, since no weights make up for their being few."""
        return self.picked(x, self.dynamics.terms(x, noise[0], _DRIVEN_CANDIDATES), noise)


class _Search(Search):
    def __init__(self, dynamics: BlackBoxDynamics) -> None:
        self._dynamics = dynamics

    def is_alive(self, states: np.ndarray) -> np.ndarray:
        return self._dynamics.is_alive(states)

    def runaway_paths(self, typical: np.ndarray) -> RunawayPaths | None:
        dynamics = self._dynamics
        has_tails = callable(dynamics.observable.g) and not dynamics.traits.whole_numbers
        return UnknownPaths() if has_tails else None


class _Checks(Checks):
    blow_up = "Check that the simulator has a stationary state."

    def __init__(self, dynamics: BlackBoxDynamics) -> None:
        self.dynamics = dynamics

    def why_not_pathwise(self, simulator: Simulator) -> str:
        return 'A BlackBox has no gradient. Use gradient="newton".'

    def doubted(self, simulator: Simulator, point: Point) -> Point:
        """The successors come from the original law, and may not reach the tilted one."""
        x = tf.constant(point.walkers[:16])
        terms = self.dynamics.terms(x, count=_MANY)
        python_calls.raise_deferred()
        with simulator.control.holding(tf.constant(point.weights)):
            picked = Picked(self.dynamics, simulator.control, tf.constant(point.k, tf.float64))
            shares = np.exp(picked.tilt(x, terms)[0])
        effective = 1 / np.mean(np.sum(shares**2, axis=1)) / _MANY
        return point.doubted(None if effective > _LEAST_EFFECTIVE else Fault.FEW_SUCCESSORS)
