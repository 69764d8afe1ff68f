"""What can go wrong with a diffusion's steps, and where to look beyond its walkers."""

import functools

import numpy as np
import tensorflow as tf

from ldstop_tf._backend import calculus, ranges
from ldstop_tf._numerics.statistics import grows_without_bound
from ldstop_tf.core.dynamics import Checks, Search, Simulator
from ldstop_tf.core.faults import Fault
from ldstop_tf.core.point import Point
from ldstop_tf.core.policies import STEPPING
from ldstop_tf.errors import TimeStepError
from ldstop_tf.processes import far_trips
from ldstop_tf.processes.boundary_terms import BoundaryTerms
from ldstop_tf.processes.fields import Fields
from ldstop_tf.processes.walls import Walls, g_jumps

_MOST_COORDINATES_WITH_TAILS, _MOST_COORDINATES_SCATTERED = 6, 24
_DECADES = np.array([10, 11, 12, 24, 48])  # the last two only confirm, in whatever units
_CLOUD, _MOST_RAYS_FOLLOWED, _PHASES = 1e-4, 8, 31
_HUGE = 1e15  # a walker so far out has blown up


class DiffusionChecks(Checks):
    def __init__(self, fields: Fields, dt: float) -> None:
        self.fields, self.dt = fields, dt
        self.blow_up = (
            f"Either dt = {dt:g} is too large for the drift, so lower it, or the "
            "process has no stationary state, or it leaves the domain of your functions."
        )

    def why_not_pathwise(self, simulator: Simulator) -> str:
        reason = 'A pathwise gradient needs it; gradient="score" and "newton" do not.'
        for name in ("drift", "f"):
            self.fields.require_differentiable(name, reason)
        return ""

    def why_no_bound(self, by_newton: bool) -> str:
        fields = self.fields
        if fields.killing or (fields.reflection and not fields.reflection.is_exact):
            return (
                "A diffusion that is killed, or has a varying `g` and walls on several axes, needs "
                "the default fit. Leave out the control, the gradient, the paper's settings and "
                "any `train_step`."
            )
        if not by_newton and (fields.jumps or fields.reflection):
            return (
                "With `bounds` or `jumps`, the control must be a potential that Newton's method "
                "trains. Leave the gradient out, and any control that is a drift."
            )
        return ""

    def inspect(self, states: np.ndarray) -> None:
        self.fields.require_rates(states[np.isfinite(states).all(axis=1)])

    def why_undefined(self, states: np.ndarray) -> str:
        fields = self.fields
        x = tf.constant(states[np.all(np.abs(states) < _HUGE, axis=1)], fields.precision)
        if not len(x):
            return ""

        is_sound = np.isfinite(fields.drift(x)).all(axis=1)
        for name in ("f", "g"):
            is_nan = np.isnan(getattr(fields, name)(x)).reshape(len(x), -1).any(axis=1)
            if not (found := x.numpy()[is_sound & is_nan]).size:
                continue
            state = found[np.linalg.norm(found - fields.x0, axis=1).argmin()]
            if Walls(fields).is_open(fields.x0, state):
                return (
                    f"`{name}` is NaN at the state {state}, which the process reaches. Define it "
                    "there, or keep the process away with `bounds`."
                )
            return (
                f"`{name}` is NaN at the state {state}, which only a step across a pole of the "
                "drift or a zero of the noise can reach. Lower dt, or give `bounds` there."
            )
        return ""

    def require_stable(self, states: np.ndarray) -> None:
        stiffness = self._stiffness(self.fields.drift, states)
        if stiffness > STEPPING.unstable:
            raise TimeStepError(
                f"dt = {self.dt:g} is too large for the drift: Euler steps overshoot and "
                f"grow. Use a dt below about {0.1 * self.dt / stiffness:.1g}, or start x0 "
                "where the drift is gentler."
            )

    def _stiffness(self, drift: calculus.Field, states: np.ndarray) -> float:
        """dt times the restoring rate along a step, for the median walker."""
        x = tf.constant(states[:64], self.fields.precision)
        here = drift(x).numpy()
        with np.errstate(all="ignore"):
            later = x + here * self.dt
            there = drift(self.fields.placed(later) if self.fields.reflection else later).numpy()
            ratio = np.sum((here - there) * here, axis=1) / np.sum(here**2, axis=1)
        return float(np.median(np.nan_to_num(ratio, nan=0.0, posinf=1e6, neginf=0.0)))

    def doubted(self, simulator: Simulator, point: Point) -> Point:
        if point.stride > 1 and simulator.traits.needs_populations:
            # A step takes the drift and the rim to be flat.
            bias = self.dt * abs(point.scgf) * max(abs(point.scgf), abs(point.rate)) / 4
            bias += abs(point.scgf) * self._stiffness(self.fields.drift, point.walkers) / 2
            point = point.replace(
                scgf_err=np.hypot(point.scgf_err, bias), rate_err=np.hypot(point.rate_err, bias)
            )
        # Only walkers have a stride. A sum over cells counts a jump rightly.
        if point.stride > 1 and g_jumps(self.fields, point.walkers):
            return point.doubted(Fault.G_JUMPS)
        if point.local_variance <= (1e-6 * point.scale) ** 2:  # a constant Λ needs no steps
            return point
        drift = functools.partial(simulator.views["drift"], tf.constant(point.k, tf.float64))
        with simulator.control.holding(tf.constant(point.weights)):
            coarse = self._stiffness(drift, point.walkers) >= STEPPING.coarse
        return point.doubted(Fault.COARSE_STEP, self.dt) if coarse else point

    def step_error(self, simulator: Simulator, point: Point) -> float:
        """Half of dt times the driven drift's slope along a step, plus the steps not taken."""
        x, k = (
            tf.constant(point.walkers[:256], self.fields.precision),
            tf.constant(point.k, tf.float64),
        )
        noise = self.fields.noise(x)
        kick = np.random.default_rng(0).normal(0, self.dt**0.5, (len(x), noise.shape[-1]))
        with simulator.control.holding(tf.constant(point.weights)), np.errstate(all="ignore"):
            here = np.asarray(simulator.views["drift"](k, x))
            step = here * self.dt + calculus.to_state(noise, tf.constant(kick, x.dtype))
            if self.fields.reflection:
                step = self.fields.reflection.mirrored(x + step) - x
            change = np.asarray(simulator.views["drift"](k, x + step)) - here
            taken = np.isfinite(change + np.sum(self.fields.spread(x + step)[0], axis=2)).all(
                axis=1
            )
            unit = np.std(point.walkers, axis=0) + 1e-300
            slope = np.linalg.norm(change[taken] / unit) / np.linalg.norm(step[taken] / unit)
            if self.fields.jumps:
                slope = np.nan_to_num(slope) + np.mean(
                    np.sum(simulator.views["jumps"](k, x)[1], axis=1)
                )
        return float(np.nan_to_num(self.dt * slope / 2) + np.mean(~taken))


class DiffusionSearch(Search):
    def __init__(self, fields: Fields) -> None:
        self.fields, self.start, self.walls = fields, fields.x0, Walls(fields)

    def first_states(self, count: int, random: np.random.Generator) -> np.ndarray | None:
        """At every phase alike, since nothing mixes the phases."""
        if not self.fields.cycle:
            return None
        states = np.tile(self.start, (count, 1))
        states[:, -1] = random.permutation(count) / count * self.fields.cycle
        return states

    def diffusivity(self, states: np.ndarray) -> np.ndarray:
        x = tf.constant(states[:256], self.fields.precision)
        noise = calculus.as_matrices(self.fields.noise(x), x).numpy()
        return np.mean(np.sum(noise**2, axis=2), axis=0)

    def diverges(self, k: float) -> bool:
        """Holding a walker at x costs ½ F·D⁻¹F, so λ is infinite if k f outgrows that."""
        return self._outgrows(k, 1 + 1e-6, 0)

    def runaway_paths(self, typical: np.ndarray) -> BoundaryTerms | None:
        return BoundaryTerms(self.fields, typical) if self.fields.has_g else None

    def explodes(self, k: float) -> bool:
        """Getting there in time costs a multiple of x², and at most as much again as holding."""
        if self.fields.noise_varies:
            return far_trips.earns_without_bound(self.fields, k)
        return self._outgrows(k, 2, 2)

    def extent(self) -> tuple[float, float]:
        fields, x = self.fields, self._batch
        if fields.has_g and ranges.range_of(fields.g, ranges.ANY, x) != (0, 0):
            return ranges.ANY
        states = fields.bounds.min(), fields.bounds.max()
        gains = ranges.range_of(
            lambda x: fields.jumps.terms(x).gains if fields.jumps else 0.0 * tf.sin(x), states, x
        )
        return ranges.total(
            ranges.range_of(fields.f, states, x), ranges.product(gains, (0.0, np.inf))
        )

    @property
    def _batch(self) -> tf.Tensor:
        return tf.constant(self.start[None], self.fields.precision)

    def is_alive(self, states: np.ndarray) -> np.ndarray:
        return ~self.fields.is_killed(tf.constant(states, self.fields.precision)).numpy()

    def _outgrows(self, k: float, costs: float, power: int) -> bool:
        if self._far_field is None:
            return False
        ends, f, cost = self._far_field
        with np.errstate(all="ignore"):
            gain = (k * f - cost * costs) / 10.0 ** (power * _DECADES[:, None])
        lasts = ~((gain[3:] <= gain[2]) & np.isfinite(f[3:])).any(axis=0)
        rays = [ray for ray in np.flatnonzero(lasts) if grows_without_bound(gain[:3, ray, None])]
        return any(self.walls.is_open(self.start, ends[ray]) for ray in rays[:_MOST_RAYS_FOLLOWED])

    def _within_walls(self, states: np.ndarray) -> np.ndarray:
        """A drift such as 1/x keeps a coordinate on its side of 0: mirror those that are not."""
        zeroed = tf.constant(self.start * (1 - np.eye(self.start.size)), self.fields.precision)
        walled = ~np.isfinite(self.fields.drift(zeroed).numpy()).all(axis=1)
        return np.where(walled, np.abs(states) * np.sign(self.start), states)

    @functools.cached_property
    def _far_field(self) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """The ends of some rays; and f and the cost along them, each `[distances, rays]`."""
        fields, size = self.fields, self.start.size
        if fields.periods.all() or fields.noise_varies or fields.has_g:
            return None
        covariance = calculus.covariance(fields.noise(fields.probes())).numpy()
        own = slice(size - bool(fields.cycle))  # the phase goes round by itself
        if np.linalg.matrix_rank(covariance[own, own]) < len(covariance[own]):
            return None
        rays = np.vstack([np.eye(size), np.random.RandomState(0).standard_normal((8, size))])
        rays = np.vstack([rays, -rays]) * (fields.periods == 0) * (1 + np.abs(self.start))
        # A walker cannot be held on a line, such as the floor of a valley that grows ever narrower.
        blur = _CLOUD * np.random.RandomState(1).standard_normal(size) * (1 + np.abs(self.start))
        cloud = rays + np.array([blur, -blur])[:, None, None] * (fields.periods == 0)
        far = self._within_walls(self.start + 10.0 ** _DECADES[:, None, None] * cloud)
        if fields.reflection:
            far = np.clip(far, *fields.bounds)
        if fields.cycle:
            far = np.repeat(far, _PHASES, axis=0)
            far[..., -1] = (np.arange(len(far)) % _PHASES / _PHASES * fields.cycle)[:, None, None]
        with np.errstate(all="ignore"):
            x = tf.constant(far.reshape(-1, size).astype(fields.precision))
            drift = fields.drift(x).numpy().astype(float)[:, own]
            cost = 0.5 * np.sum(drift * (drift @ np.linalg.inv(covariance[own, own])), axis=1)
            if fields.jumps:
                _, rates, _, loss = fields.jumps.terms(x)
                cost += np.sum(rates, axis=1) + loss.numpy()
            f, cost = np.reshape([fields.f(x), cost], (2, *far.shape[:3])).mean(axis=1)
        return far[0, 2], f, np.nan_to_num(cost, nan=np.inf, posinf=np.inf)

    def tail_states(self, states: np.ndarray, random: np.random.Generator) -> np.ndarray | None:
        if self.start.size > _MOST_COORDINATES_WITH_TAILS:
            return None
        centre, one, other = states[random.integers(len(states), size=(3, len(states) // 4))]
        moved, periods = centre + 1.5 * (one - other), self.fields.periods
        around = random.uniform(size=moved.shape) * periods
        return self._reachable(centre, np.where(periods > 0, around, moved)).astype(states.dtype)

    def _reachable(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """A coordinate that only jumps keeps its value, since others may make no sense."""
        if self.fields.jumps:
            x = tf.constant(starts, self.fields.precision)
            noisy = np.any(self.fields.spread(x)[0], axis=(0, 2))
            ends = np.where(noisy | (self.fields.periods > 0), ends, starts)
        if self.fields.reflection:
            ends = self.fields.reflection.mirrored(tf.constant(ends, tf.float64)).numpy()
        return self.walls.stopped(starts, ends)

    def scattered(self, states: np.ndarray, random: np.random.Generator) -> np.ndarray | None:
        periods = self.fields.periods
        if self.start.size > _MOST_COORDINATES_SCATTERED:
            return None
        reach = 100.0 ** random.uniform(size=(len(states), 1)) * states.std(axis=0)
        far = self._within_walls(states + reach * random.standard_normal(states.shape))
        far = np.where(periods > 0, random.uniform(size=states.shape) * periods, far)
        return self._reachable(states, far)
