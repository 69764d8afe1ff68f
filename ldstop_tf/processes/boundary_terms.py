"""Paths that end far away, and whether what they earn from g outweighs their cost.

With r = exp V the right eigenfunction, E[exp(k T A)] = exp(λT) r(x₀) E[exp(−V(X_T))] under the
driven process. So the eigenvalue is the SCGF only if exp(−V) has a finite stationary mean. That
fails when g adds a boundary term, such as the energy in the heat, which grows too fast.

Steering the process along any path gives a lower bound on λ. Two kinds of outward path are tried:
straight rays, and the flow of the drift F + k D g, which needs no invertible noise.
"""

import functools

import numpy as np
import tensorflow as tf

from ldstop_tf._backend import calculus
from ldstop_tf._backend.tracing import traced
from ldstop_tf.processes.fields import Fields
from ldstop_tf.processes.walls import Walls

_RADII = 2.0 ** np.arange(4, 60, 0.5)  # in standard deviations of the typical states
_RISES = 12  # the radii over which a rate must keep rising
_RAYS, _ROUNDS = 64, 12
_BLUR = 1e-4  # a path cannot be held on a line, so each ray is a cone of this angle
_FLOWS, _MOST_STEPS, _STEP_ERROR = 16, 4000, 1e-4
_DECADES = 10.0 ** np.arange(2, 9)  # of the distance that a flow covers, from 10


class BoundaryTerms:
    """For a diffusion with a `g`, and some of its typical states."""

    def __init__(self, fields: Fields, typical: np.ndarray) -> None:
        self.fields = fields
        self._is_open = (fields.periods == 0) & ~np.isfinite(fields.bounds).all(axis=0)
        self._centre = typical.mean(axis=0).astype(float)
        spread = typical.std(axis=0).astype(float)
        self._unit = np.where(spread > 0, spread, 1 + np.abs(self._centre))
        self._bounds: dict[float, float] = {}

    @property
    def needs_tail_test(self) -> bool:
        """Whether a curved path may beat those that are tried. On one axis a ray is the best."""
        return bool(self._is_open.any() and len(self._centre) > 1)

    def lower_bound(self, k: float) -> float:
        """On λ(k), from paths that run off. It is infinite if they earn ever faster."""
        if not (k and self.fields.has_g and self._is_open.any()):
            return -np.inf
        if k not in self._bounds:
            bound = self._along_rays(k)
            tries_flow = bound < np.inf and self.needs_tail_test and self.fields.g_varies
            self._bounds[k] = np.inf if tries_flow and self._flows_off(k) else bound
        return self._bounds[k]

    def is_gradient(self) -> bool:
        """Whether g has no curl far away, so that all it adds there is a boundary term."""
        random = np.random.RandomState(0)
        ways = random.standard_normal((3, 8, len(self._centre))) * self._unit
        x = tf.constant(self._centre + 1e3 * ways[0] * self._is_open, self.fields.precision)

        def slope(of: np.ndarray, along: np.ndarray) -> np.ndarray:
            gradient = calculus.gradient(lambda y: self.fields.g(y) * of.astype(x.numpy().dtype), x)
            return np.sum(gradient * along, axis=1)

        one, other = slope(ways[1], ways[2]), slope(ways[2], ways[1])
        return not np.any(np.abs(one - other) > 1e-3 * np.abs(one + other))

    @np.errstate(all="ignore")
    def _along_rays(self, k: float) -> float:
        random, size = np.random.RandomState(0), len(self._centre)
        rays = np.vstack([np.eye(size), -np.eye(size), random.standard_normal((_RAYS, size))])
        rays = rays[np.any(rays * self._is_open, axis=1)]
        rays = rays[random.permutation(len(rays))[: 2 * _RAYS]]

        # The search for the best ray is as far out as is short of any overflow.
        gross = self._earnings(k, np.tile(rays[:8], (len(_RADII), 1)), np.repeat(_RADII, 8))[1]
        is_finite = np.isfinite(gross).reshape(-1, 8).any(axis=1)
        radius = _RADII[max(int(np.cumprod(is_finite).sum()) - 3, 0)]
        for spread in 0.5 * 0.7 ** np.arange(_ROUNDS if size > 1 else 1):
            net, gross = self._earnings(k, rays, np.full(len(rays), radius))
            best = rays[np.nan_to_num(net / gross, nan=-2.0).argmax()]
            best = best / np.linalg.norm(best)
            rays = np.vstack([best, best + spread * random.standard_normal((_RAYS, size))])

        blur = _BLUR * random.standard_normal(size)
        cone = np.repeat([best + blur, best - blur], len(_RADII), axis=0)
        net, gross = np.reshape(self._earnings(k, cone, np.tile(_RADII, 2)), (2, 2, -1))
        net = np.min(net - 1e-9 * gross, axis=0)
        last = np.flatnonzero(np.isfinite(gross).all(axis=0))[-_RISES - 1 :]
        if len(last) <= _RISES or not np.all(net[last] > -np.inf):
            return -np.inf
        if not self._is_reachable(self._ends(best[None], _RADII[last[-1:]])[0][0]):
            return -np.inf
        rises = np.diff(net[last])
        grows = np.all(rises > 1e-6 * np.abs(net[last[1:]])) and np.all(
            rises[1:] > 0.999 * rises[:-1]
        )
        if grows and net[last[0]] > 0:
            return np.inf
        return float(net[last].min()) if np.all(rises > -1e-3 * np.abs(net[last[1:]])) else -np.inf

    def _is_reachable(self, state: np.ndarray) -> bool:
        return Walls(self.fields).is_open(self._centre, state)

    def _ends(self, rays: np.ndarray, radii: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The states, and the headings there. A ray into a wall is mirrored."""
        low, high = np.isfinite(self.fields.bounds)
        rays = np.where(low, np.abs(rays), np.where(high, -np.abs(rays), rays)) * self._is_open
        headings = rays / np.linalg.norm(rays, axis=1, keepdims=True) * self._unit
        return self._centre + radii[:, None] * headings, headings

    def _earnings(self, k: float, rays: np.ndarray, radii: np.ndarray) -> tuple[np.ndarray, ...]:
        """k a less the cost of steering outward at the best speed; and the size of its terms."""
        fields = self.fields
        states, headings = self._ends(rays, radii)
        x = tf.constant(states, fields.precision)
        f, drift, g = (np.asarray(field(x), float) for field in (fields.f, fields.drift, fields.g))
        noise = np.asarray(fields.spread(x if fields.noise_varies else x[:1])[0], float)
        is_defined = np.isfinite(noise).all(axis=(1, 2))
        noise = np.where(is_defined[:, None, None], noise, 0.0) / self._unit[:, None]

        inverse = np.linalg.pinv(noise)
        wanted = np.stack([headings, drift], axis=2) / self._unit[:, None]
        pushes = inverse @ wanted
        missed = np.abs(noise @ pushes - wanted).max(axis=1) > 1e-8 * np.abs(wanted).max(axis=1)
        heading, holding = np.moveaxis(pushes, 2, 0)

        pull = k * np.sum(g * headings, axis=1) + np.sum(heading * holding, axis=1)
        moving = pull**2 / np.sum(heading**2, axis=1) / 2
        cost = np.sum(holding**2, axis=1) / 2 + np.asarray(self._interruptions(x), float)
        gross = np.abs(k * f) + moving + cost
        # Where the best speed is inward, staying is the best that an outward path can do.
        net = k * f + np.where(pull > 0, moving, 0.0) - cost
        return np.where(is_defined & ~missed.any(axis=1), net, -np.inf), gross

    def _interruptions(self, x: tf.Tensor) -> tf.Tensor:
        """The rate of the jumps, which a steered path must do without."""
        if not self.fields.jumps:
            return tf.zeros_like(x[:, 0])
        terms = self.fields.jumps.terms(x)
        return tf.reduce_sum(terms.rates, axis=1) + terms.loss

    @np.errstate(all="ignore")
    def _flows_off(self, k: float) -> bool:
        """Whether a flow is still leaving when it is stopped, and earns faster in each decade."""
        rays = np.random.RandomState(0).standard_normal((_FLOWS, len(self._centre)))
        starts = self._ends(rays, np.full(_FLOWS, _DECADES[0] / 10))[0]
        given = (tf.constant(each, self.fields.precision) for each in (starts, k))
        ends, clocks, marks = (np.asarray(part, float) for part in self._flow(*given))
        for end, (now, _), crossings in zip(ends, clocks, marks, strict=True):
            times, earned = crossings[crossings[:, 0] > 0].T
            if len(times) < 2:
                continue
            durations = np.diff(times, prepend=0.0)
            rates = np.diff(earned, prepend=0.0) / durations
            is_leaving = now - times[-1] < 2 * durations[-1]
            earns = np.all(rates[-2:] > 0) and rates[-1] > 3 * rates[-2]
            if is_leaving and earns and self._is_reachable(end):
                return True
        return False

    @functools.cached_property
    def _flow(self) -> tf.types.experimental.PolymorphicFunction:
        """Gives the last states, their times and earnings, and both at each of `_DECADES`."""
        fields, dtype = self.fields, self.fields.precision
        centre, unit = self._centre.astype(dtype), self._unit.astype(dtype)
        decades, is_open = _DECADES.astype(dtype), self._is_open.astype(dtype)

        def distance(x: tf.Tensor) -> tf.Tensor:
            return tf.norm((x - centre) / unit * is_open, axis=1)

        def slopes(x: tf.Tensor, k: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            """Of the state, and of the time and the earnings."""
            x = fields.placed(x)
            noise, g = fields.noise(x), k * fields.g(x)
            shift = calculus.to_noise(noise, g)
            velocity = fields.drift(x) + calculus.to_state(noise, shift)
            rate = k * fields.f(x) + tf.reduce_sum(g * velocity, 1) - tf.reduce_sum(shift**2, 1) / 2
            rate -= self._interruptions(x)
            return velocity, tf.stack([tf.ones_like(rate), rate], axis=1)

        def flow(x: tf.Tensor, k: tf.Tensor) -> tuple[tf.Tensor, ...]:
            def is_going(x: tf.Tensor, h: tf.Tensor) -> tf.Tensor:
                return (distance(x) > decades[0] / 50) & (distance(x) < decades[-1]) & (h > 0)

            def step(x: tf.Tensor, h: tf.Tensor, clock: tf.Tensor, marks: tf.Tensor) -> tuple:
                """Kutta's third-order step, with the midpoint rule for its error."""
                dt = h[:, None]
                first = slopes(x, k)
                second = slopes(x + dt * first[0] / 2, k)
                third = slopes(x + dt * (2 * second[0] - first[0]), k)
                move, gain = (
                    dt * (a + 4 * b + c) / 6 for a, b, c in zip(first, second, third, strict=True)
                )
                error = tf.norm((move - dt * second[0]) / unit, axis=1) / distance(x) / _STEP_ERROR
                error = tf.where(tf.math.is_finite(error), error, 1e3)

                is_taken = (is_going(x, h) & (error < 1))[:, None]
                x = tf.where(is_taken, fields.placed(x + move), x)
                clock = tf.where(is_taken, clock + gain, clock)
                is_new = (distance(x)[:, None] >= decades) & (marks[:, :, 0] <= 0)
                marks = tf.where(is_new[:, :, None], clock[:, None], marks)
                return x, h * tf.clip_by_value(0.8 * error ** (-1 / 3), 0.1, 4.0), clock, marks

            h = 1e-3 * distance(x) / tf.norm(slopes(x, k)[0] / unit, axis=1)
            clock = tf.zeros([_FLOWS, 2], dtype)
            marks = tf.zeros([_FLOWS, len(decades), 2], dtype)
            x, _, clock, marks = tf.while_loop(
                lambda x, h, *_: tf.reduce_any(is_going(x, h)),
                step,
                (x, h, clock, marks),
                maximum_iterations=_MOST_STEPS,
            )
            return x, clock, marks

        return traced(flow)
