"""Diffusions."""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from ldstop_tf import controls
from ldstop_tf._backend import calculus, laws
from ldstop_tf._backend.distributions import tfd
from ldstop_tf._backend.rows import Size, where_rows
from ldstop_tf._backend.tracing import traced
from ldstop_tf.controls.solved import SolvedPotential
from ldstop_tf.core.dynamics import (
    Controlled,
    Dynamics,
    Fingerprint,
    Local,
    Move,
    Refinable,
    Resizable,
    Simulator,
    Steering,
    Substeps,
    Terms,
    Traits,
)
from ldstop_tf.core.space import Space
from ldstop_tf.errors import FunctionError, InputError
from ldstop_tf.inputs import functions, options
from ldstop_tf.processes import details
from ldstop_tf.processes.base import Process, attach
from ldstop_tf.processes.diffusion_probes import DiffusionChecks, DiffusionSearch
from ldstop_tf.processes.fields import Fields, Given
from ldstop_tf.processes.fine_step import FineStep
from ldstop_tf.processes.jumps import JumpTerms
from ldstop_tf.processes.observable import Observable
from ldstop_tf.processes.reflection import Walled, read_bounds
from ldstop_tf.processes.substeps import relative_step_error

MOST_COORDINATES = 4096  # some checks hold several d × d matrices
_MOST_SHIFT = 1.5  # of the noise in one step, near where paths end


class Diffusion(Process):
    """The Itô equation dX = drift(X) dt + noise(X) dW, simulated with Euler steps.

    A subclass may write `drift(self, x)` and `noise(self, x)` instead of passing them.

    Args:
        drift: A function `[batch, d] -> [batch, d]` in NumPy or TensorFlow, or a constant.
        noise: A number, `[d]` (diagonal), a `[d, m]` matrix (it may be degenerate), or a function
            that gives `[batch, d, m]`, or `[batch, d]` for a diagonal.
        x0: The starting state: `[d]`, or a number in one dimension.
        dt: The time step, 0.01 by default. Keep it well below the fastest relaxation time.
        period: Makes the space a torus: one number, or one a coordinate, with None for those
            that are not periodic. States are kept in [0, period).
        bounds: Reflecting walls `(low, high)`: each a number, one a coordinate, or None.
        jumps: It also jumps, as for resetting or switching. This is a function like `moves` of a
            `LocalJumpProcess`: `[batch, d] -> ([batch, m, d], [batch, m])`. `noise` may be 0.
        cycle: The period in time of a driving that starts at t = 0. `drift`, `noise`, `jumps` and
            the observable's `f` and `g` may then take `(x, t)`, with t as `[batch, 1]`.
    """

    drift: Any
    noise: Any
    dt: float = 0.01

    def __init__(
        self,
        drift: Given | None = None,
        noise: Given | None = None,
        x0: ArrayLike | None = None,
        dt: float | None = None,
        period: float | Sequence[float | None] | np.ndarray | None = None,
        *,
        bounds: Any = None,
        jumps: Callable[..., Terms] | None = None,
        cycle: float | None = None,
    ) -> None:
        for name, value in (("drift", drift), ("noise", noise)):
            self._given(name, value)
            if value is not None:
                setattr(self, name, value)
        self.x0 = np.atleast_1d(options.finite_array("x0", self._given("x0", x0)))
        if self.x0.ndim != 1 or not self.x0.size:
            raise InputError(
                f"x0 has shape {self.x0.shape}, and must be one state: a number, or d numbers."
            )
        options.within_limit(
            "The number of coordinates", self.x0.size, "Use a smaller system.", MOST_COORDINATES
        )
        self.dt = options.positive("dt", self._given("dt", dt))
        self._is_dt_passed = dt is not None
        period = getattr(self, "period", None) if period is None else period
        misfit = (
            f"`period` has {{}} entries and x0 has {len(self.x0)}. Give one number, or one a "
            "coordinate with None where there is no period."
        )
        self.periods = read_periods("period", period, len(self.x0), misfit, or_zero=True)
        # Under other names, since a subclass from version 0.1 may use these three for its own ends.
        self.reflecting_walls = read_bounds(bounds, self.x0, self.periods)
        if jumps is not None and not callable(jumps):
            raise TypeError(
                "`jumps` must be a function from a batch of states to (next states, rates)."
            )
        self.jump_rule = jumps
        self.time_period = None if cycle is None else options.positive("cycle", cycle)

    def make_dynamics(self, observable: Observable | None, precision: str) -> Dynamics:
        fields = Fields(self, self._require_ready("periods", observable), precision)
        dynamics = DiffusionDynamics(fields, self.dt)
        dynamics.is_dt_given = self._is_dt_passed or self.dt != Diffusion.dt
        return dynamics

    def kernel(self, x: ArrayLike) -> tfd.Distribution:
        if self.jump_rule or self.time_period or np.isfinite(self.reflecting_walls).any():
            raise InputError(
                "With `bounds`, `jumps` or `cycle`, a step is no normal law of the state, so there "
                "is no `kernel`. Use `driven.simulate`."
            )
        fields = Fields(self, Observable(f=0.0), "float64", check=False)
        states = laws.as_batch(x, self.x0.shape)
        noise, periods = fields.spread(states)
        mean = states + fields.drift(states) * self.dt
        return laws.EulerStep(mean, noise * self.dt**0.5, periods)

    def tabulate(self, observable: Observable, x: np.ndarray) -> tuple[np.ndarray, ...]:
        """The drift `[b, d]`, noise `[b, d, m]`, f `[b]` and g `[b, d]` at `x`, as arrays."""
        fields = Fields(self, observable, "float64", check=False)
        states = tf.constant(x, tf.float64)
        parts = (fields.drift(states), fields.spread(states)[0], fields.f(states), fields.g(states))
        return tuple(part.numpy() for part in parts)


def read_periods(name: str, given: Any, size: int, misfit: str, or_zero: bool) -> np.ndarray:
    """One an axis, 0 where it is open. `misfit` is the error for another count, put in at `{}`."""
    entries = [given] * size if given is None or np.ndim(given) == 0 else list(given)
    if len(entries) != size:
        raise InputError(misfit.format(len(entries)))
    return np.array(
        [
            0.0
            if entry is None or entry == np.inf
            else options.positive(name, entry, or_zero=or_zero)
            for entry in entries
        ]
    )


class _Terms(NamedTuple):
    drift: tf.Tensor
    f: tf.Tensor
    g: tf.Tensor
    bend: tf.Tensor  # Σ D_ij ∂_i g_j
    noise: tf.Tensor | tuple[()]  # only where it varies
    barrier: Terms  # where paths are killed: the slope and the bend of `log_room`
    jumps: JumpTerms | tuple[()]


class DiffusionDynamics(Dynamics):
    """The control shifts the noise by u dt, which also serves where the noise is degenerate."""

    is_dt_given = True

    def __init__(self, fields: Fields, dt: float, checks: DiffusionChecks | None = None) -> None:
        self.fields, periods = fields, tuple(fields.periods.tolist())
        self.space = Space("continuous", fields.x0.shape, fields.precision, periods=periods)
        varies = fields.reading("f").form.degree > 0
        killing, batch = fields.killing, functions.probe_batch(fields.x0, fields.precision)
        is_seen = killing is None or (fields.has_barrier and killing.is_smooth(batch))
        is_seen &= fields.reflection is None or fields.reflection.is_exact
        self.traits = Traits(
            *(fields.x0, dt),
            bounded=bool(np.all((fields.periods > 0) | np.isfinite(fields.bounds).all(axis=0))),
            cycle=fields.cycle,
            observable_varies=varies,
            killed=killing is not None,
            needs_populations=not is_seen,
        )
        self.checks, self.search = checks or DiffusionChecks(fields, dt), DiffusionSearch(fields)
        self.checks.require_stable(fields.x0[None])

    def fingerprint(self) -> Fingerprint:
        fields, x, dt = self.fields, self.fields.probes(), self.traits.step_time
        given: Terms = (fields.drift(x), fields.noise(x), fields.x0, dt, fields.periods)
        probes, periods = details.decades(fields.x0, fields.precision), fields.periods
        probes = np.where(periods > 0, probes % np.where(periods > 0, periods, 1.0), probes)

        def detail(*names: str) -> str:
            called = [getattr(fields, name) for name in names]
            return details.detail(
                map(fields.reading, names), called, probes.astype(fields.precision)
            )

        given += (fields.bounds,) * bool(fields.reflection)
        observed = [fields.f(x), fields.g(x)]
        if fields.jumps:
            following, rates, gains, loss = fields.jumps.terms(x)
            given, observed = (*given, following, rates, loss), [*observed, gains]
        return details.fingerprint(
            given,
            observed,
            detail("drift", *["noise"] * fields.noise_varies, *["log_room"] * self.traits.killed),
            detail("f", "g") if fields.g_varies else detail("f"),
        )

    def noise(self, seed: tf.Tensor, steps: int, batch: Size) -> tf.Tensor:
        # Single precision halves the cost, and its rounding is far below any sampling error.
        columns = self.fields.columns + bool(self.fields.jumps)
        normal = tf.random.stateless_normal([steps, batch, columns], seed)
        return tf.cast(normal, self.space.precision)

    def merged_noise(self, first: tf.Tensor, second: tf.Tensor) -> tf.Tensor:
        """The noise of one step that follows the same path as two steps of half its length."""
        merged = (first + second) * 0.5**0.5
        if not self.fields.jumps:
            return merged

        # A large number in the last column makes a jump, so the long step takes the larger one,
        # made standard normal again.
        larger = tf.cast(tf.maximum(first, second)[..., -1:], tf.float64)
        tail = tf.math.erfc(larger * 0.5**0.5) / 2
        normal = -tf.math.ndtri(tail * (2 - tail))
        return tf.concat([merged[..., :-1], tf.cast(normal, merged.dtype)], axis=-1)

    def controlled(self, control: controls.Control, k: tf.Tensor) -> "ControlledDiffusion":
        return ControlledDiffusion(self.fields, self.traits.step_time, control, k)

    def steer(self, control: Steering, seed: int) -> Simulator:
        model, fields, size = attach(control, self, seed), self.fields, self.space.size
        if not isinstance(model, controls.Potential):
            if why := self.checks.why_no_bound(by_newton=False):
                raise InputError(why)
            batch = functions.probe_batch(fields.x0, self.space.dtype)
            functions.check(f"{type(model).__name__}.call", model, self.space.shape, batch)
        elif not model.is_built_in:
            self._check_own_potential(model)
        general = isinstance(model, controls.Potential) and not model.has_fast_curvature
        at = functools.partial(self.controlled, model)
        footprint = (4 + (fields.jumps.rule.count + 1 if fields.jumps else 0)) * (
            size + model.footprint
        )
        views = {"drift": lambda k, x: at(k).drift(x)}
        if fields.jumps:
            views["jumps"] = lambda k, x: at(k).jump_rates(x)
        elif not (fields.reflection or fields.cycle):
            views["noise"] = lambda k, x: fields.spread(x)
        for_local = fields.columns * (model.footprint * general + size * fields.g_varies)
        steps = FineStep(self, model, (footprint + for_local) * (1 + self.traits.killed))
        fine, potential = None, None
        if isinstance(model, controls.Potential):
            fine = steps
            potential = at(0.0).potential if fields.killing or fields.reflection else model.value
        return Simulator(
            *(self, model, at, potential, self.terms),
            views,
            exact=type(model) is controls.QuadraticPotential and fields.is_linear_quadratic(),
            footprint=footprint,
            more_for_local=for_local,
            stepper=lambda: fine if self.traits.needs_populations else None,
            refinable=lambda: Refinable(fields.weak_order, fine.resized) if fine else None,
            resizable=Resizable(steps.resized, self.merged_noise),
            substeps=Substeps(
                lambda k, parts: at(k).with_step(
                    self.traits.step_time / tf.cast(parts, tf.float64)
                ),
                lambda k, x, parts: relative_step_error(at(k), x, parts, self.is_dt_given),
            ),
        )

    def _check_own_potential(self, control: controls.Potential) -> None:
        """A kink or a jump in V adds a term to Λ that no sample sees."""
        name, x = type(control).__name__, self.fields.probes()[8:32]
        weights = control.get_flat()
        weights[: control.parameters] += np.random.RandomState(0).normal(0, 0.3, control.parameters)
        with control.holding(tf.constant(weights)):
            self.fields.require_periodic(name, control.value)
            graph = traced(control.value).get_concrete_function(x).graph
        kinked = {op.type for op in graph.get_operations()} & {"Relu", "Relu6", "LeakyRelu", "Selu"}
        layered = any(hasattr(layer, "kernel") for layer in control._flatten_layers())
        if kinked and layered:
            raise FunctionError(
                f"{name} uses {min(kinked)}, and a diffusion's potential must be twice "
                'differentiable. Use a smooth activation, such as "silu" or "tanh".'
            )

    def terms(self, x: tf.Tensor) -> _Terms:
        fields, noise = self.fields, self.fields.noise(x)
        bend = calculus.divergence(fields.g, x, noise) if fields.g_varies else 0 * x[:, 0]
        given = fields.drift(x), fields.f(x), fields.g(x)
        barrier: Terms = ()
        jumps = fields.jumps.terms(x) if fields.jumps else ()
        if fields.has_barrier:
            pull = functools.partial(calculus.gradient, fields.log_room)
            barrier = pull(x), calculus.divergence(pull, x, noise)
        return _Terms(*given, bend, noise if fields.noise_varies else (), barrier, jumps)


class ControlledDiffusion(Controlled):
    def __init__(self, fields: Fields, dt: float, control: controls.Control, k: tf.Tensor) -> None:
        self.fields, self.dt = fields, dt
        self.control: Any = control
        self.k = tf.cast(k, fields.precision)
        self.is_potential = isinstance(control, controls.Potential)
        self.avoids_ends = fields.killing is not None
        self.walled = None
        if fields.reflection and not isinstance(control, SolvedPotential):  # which meets the walls
            self.control = self.walled = Walled(control, fields.reflection, self.k)

    @property
    def unkilled(self) -> "ControlledDiffusion":
        """With steps that may land where paths end."""
        other = copy.copy(self)
        other.avoids_ends = False
        return other

    def with_step(self, dt: tf.Tensor) -> "ControlledDiffusion":
        """With steps of another size."""
        other = copy.copy(self)
        other.dt = tf.cast(dt, self.fields.precision)
        return other

    def potential(self, x: tf.Tensor) -> tf.Tensor:
        """V, with the barrier where paths end."""
        if not self.fields.has_barrier:
            return self.control.value(x)
        return self.control.value(x) + self.control.strength * self.fields.log_room(x)

    def _tilted(self, x: tf.Tensor, terms: JumpTerms) -> tuple[tf.Tensor, tf.Tensor]:
        return self.fields.jumps.tilted(x, terms, self.potential, self.k)  # type: ignore[union-attr]

    def jump_rates(self, x: tf.Tensor) -> Terms:
        """The next states and the controlled rates."""
        terms = self.fields.jumps.terms(x)  # type: ignore[union-attr]
        return terms.following, self._tilted(x, terms)[0]

    def jumped(self, x: tf.Tensor, noise: tf.Tensor, dt: tf.Tensor | float) -> Terms:
        """After any jump within `dt`: the state, what that adds, and its log likelihood ratio."""
        if not self.fields.jumps:
            return x, tf.zeros_like(x[:, 0]), tf.zeros_like(x[:, 0])
        return self.fields.jumps.step(x, noise[:, -1], dt, self._tilted)

    def bounded_shift(self, x: tf.Tensor, noise: tf.Tensor, dt: tf.Tensor | float) -> tf.Tensor:
        """The barrier has a pole, which would throw a walker far."""
        shift = self._shift(x, noise)
        if not self.fields.killing:
            return shift
        size = tf.sqrt(tf.reduce_sum(shift**2, axis=1, keepdims=True) * dt)
        return shift * _MOST_SHIFT / tf.maximum(size, _MOST_SHIFT)

    def _shift(self, x: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        """u, where the drift changes by σu."""
        if self.is_potential:
            force = self.control.force(x)
            if self.fields.has_barrier:
                force += self.control.strength * calculus.gradient(self.fields.log_room, x)
            if self.fields.has_g:
                force += self.k * self.fields.g(x)
            return calculus.to_noise(noise, force)
        change = functions.tidy(self.control(x), x, x.shape[1:])
        if noise.shape.rank == 1:
            return change * tf.math.reciprocal_no_nan(noise)
        if noise.shape.rank == 2:
            inverse = np.linalg.pinv(tf.get_static_value(noise))
            return calculus.to_noise(tf.constant(inverse.T), change)
        gram = tf.matmul(noise, noise, transpose_a=True)
        ridge = 100 * np.finfo(x.dtype.as_numpy_dtype).eps * tf.linalg.trace(gram) + 1e-30
        gram += ridge[:, None, None] * tf.eye(gram.shape[-1], dtype=x.dtype)
        projected = calculus.to_noise(noise, change)
        if gram.shape[-1] == 1:
            return projected / gram[:, 0]
        return tf.linalg.cholesky_solve(tf.linalg.cholesky(gram), projected[..., None])[..., 0]

    def drift(self, x: tf.Tensor) -> tf.Tensor:
        noise = self.fields.noise(x)
        return self.fields.drift(x) + calculus.to_state(noise, self._shift(x, noise))

    def wrapped(self, x: tf.Tensor) -> tf.Tensor:
        x = self.fields.wrapped(x)  # rounding must not take a mirrored step past its wall
        return (
            tf.clip_by_value(x, *self.fields.bounds.astype(self.fields.precision))
            if self.fields.reflection
            else x
        )

    def avoiding_ends(self, x: tf.Tensor, change: tf.Tensor) -> tf.Tensor:
        if not self.avoids_ends:
            return change
        return where_rows(self.fields.is_killed(x + change), tf.zeros_like(change), change)

    def taken(self, x: tf.Tensor, change: tf.Tensor, kick: tf.Tensor) -> tf.Tensor:
        """The step, of which `kick` is the noise. One out of the domain, as of √x, is not taken."""
        if self.fields.reflection:
            change = self.fields.reflection.mirrored(x + change) - x
        change = self.avoiding_ends(x, change)
        if not self.fields.noise_varies:
            return change
        landed = tf.stop_gradient(self.fields.noise(x + change))
        inside = tf.reduce_all(tf.math.is_finite(landed), axis=[1, 2])
        huge = ~tf.reduce_all(tf.abs(x + change) < 1e15, axis=1)
        return tf.where((inside | huge)[:, None], change, tf.zeros_like(change))

    def move(self, x: tf.Tensor, noise: tf.Tensor, pathwise: bool = False) -> Move:
        return self.moved(x, noise, pathwise, self.taken)

    def moved(
        self, x: tf.Tensor, noise: tf.Tensor, pathwise: bool, taken: Callable[..., tf.Tensor]
    ) -> Move:
        fields, dt, sigma = self.fields, self.dt, self.fields.noise(x)
        shift, kick = self.bounded_shift(x, sigma, dt), noise[:, : fields.columns] * dt**0.5
        acting = shift if pathwise else tf.stop_gradient(shift)
        change = fields.drift(x) * dt + calculus.to_state(sigma, acting * dt + kick)
        change = taken(x, change, calculus.to_state(sigma, kick))
        zero = tf.zeros_like(x[:, 0])
        midpoint = self.wrapped(x + change / 2)
        work = tf.reduce_sum(fields.g(midpoint) * change, axis=1) if fields.has_g else zero
        martingale = tf.reduce_sum(shift * kick, axis=1)
        state, gain, log_ratio = self.jumped(self.wrapped(x + change), noise, dt)
        return Move(
            state=state,
            time=zero + dt,
            kl_rate=0.5 * tf.reduce_sum(shift**2, axis=1),
            kl_jump=log_ratio,
            observable_rate=fields.f(x),
            observable_jump=work + gain if fields.jumps else work,
            martingale=martingale,
            log_prob=martingale,
        )

    def local(self, x: tf.Tensor, terms: Terms) -> Local:
        (drift, f, g, g_bend, noise, barrier, jumps), k = terms, self.k
        noise = noise if self.fields.noise_varies else self.fields.noise(x)
        if self.is_potential:
            force = self.control.force(x) + k * g
            force += self.control.strength * barrier[0] if barrier else 0
            shift = calculus.to_noise(noise, force)
        else:
            shift = self._shift(x, noise)
        kl = 0.5 * tf.reduce_sum(shift**2, axis=1)
        a = f + tf.reduce_sum(g * (drift + calculus.to_state(noise, shift)), 1) + g_bend / 2
        if self.is_potential:
            bend = self.control.curvature(x, noise) + k * g_bend
            bend += self.control.strength * barrier[1] if barrier else 0
            scgf = k * f + tf.reduce_sum(drift * force, axis=1) + kl + bend / 2
        else:
            scgf = k * a - kl
        if jumps:
            rates = self._tilted(x, jumps)[0]
            scgf += tf.reduce_sum(rates - jumps.rates, axis=1) - jumps.loss
            a += tf.reduce_sum(rates * jumps.gains, axis=1)
        return Local(scgf, a, tf.zeros_like(a) + self.dt)
