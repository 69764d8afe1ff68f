"""Simulating a diffusion with Euler steps."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from ldstop_tf import controls
from ldstop_tf._backend import calculus
from ldstop_tf._backend.tracing import traced
from ldstop_tf._numerics.digest import digest
from ldstop_tf.core.dynamics import Controlled, Local, Move, Simulator, grows_without_bound
from ldstop_tf.core.space import Space
from ldstop_tf.errors import FunctionError, TimeStepError
from ldstop_tf.inputs import functions
from ldstop_tf.processes.fields import Fields

_FOURIER_MODES = {1: 32, 2: 7}
_MOST_QUADRATIC_COORDINATES = 24  # beside a network
_MOST_COORDINATES_WITH_TAILS = 6
_UNSTABLE, _COARSE = 2.0, 0.6  # dt times the drift's restoring rate


class DiffusionSimulator(Simulator):
    """The control shifts the noise by u dt, which also serves where the noise is degenerate."""

    def __init__(self, fields: Fields, dt: float, suggestion: Callable[[], Any]) -> None:
        self.fields, self.step_time, self._suggestion = fields, dt, suggestion
        self.start = fields.x0
        periods = tuple(fields.periods.tolist())
        self.space = Space("continuous", self.start.shape, fields.precision, periods=periods)
        self.bounded = bool(fields.periods.all())
        f = fields.f(fields.probes()).numpy()
        self.observable_varies = len(np.unique(f[np.isfinite(f)])) > 1
        self.require_stable(self.start[None])

    def default_control(self, potential: bool) -> controls.Control:
        suggested, size = self._suggestion(), self.space.size
        if suggested is not None:
            return suggested
        if self.fields.is_linear_quadratic():
            return controls.QuadraticPotential() if potential else controls.LinearDrift()
        if not potential:
            return controls.NeuralDrift()
        if self.bounded and size in _FOURIER_MODES:
            return controls.FourierPotential(_FOURIER_MODES[size])
        return controls.NeuralPotential(quadratic=size <= _MOST_QUADRATIC_COORDINATES)

    def attach(self, control: controls.Control, seed: int) -> None:
        super().attach(control, seed)
        name = type(control).__name__
        quadratic = type(control) is controls.QuadraticPotential
        self.exact_control = quadratic and self.fields.is_linear_quadratic()
        if isinstance(control, controls.Drift):
            batch = functions.probe_batch(self.start, self.space.dtype)
            functions.check(f"{name}.call", control, self.space.shape, batch)
        elif not control.is_built_in:
            self._check_own_potential(name)

    def _check_own_potential(self, name: str) -> None:
        """A kink or a jump in V adds a term to Λ that no sample sees."""
        control, x = self.control, self.fields.probes()[8:32]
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

    @property
    def footprint(self) -> int:
        return 4 * (self.space.size + self.control.footprint)

    @property
    def local_footprint(self) -> int:
        general = getattr(type(self.control), "curvature", None) is controls.Potential.curvature
        by_column = self.control.footprint * general + self.space.size * self.fields.g_varies
        return self.footprint + self.fields.columns * by_column

    def noise(self, seed: tf.Tensor, steps: Any, batch: Any) -> tf.Tensor:
        # Single precision halves the cost, and its rounding is far below any sampling error.
        normal = tf.random.stateless_normal([steps, batch, self.fields.columns], seed)
        return tf.cast(normal, self.space.precision)

    def at(self, k: tf.Tensor) -> "_ControlledDiffusion":
        return _ControlledDiffusion(self, tf.cast(k, self.space.precision))

    def terms(self, x: tf.Tensor) -> dict[str, tf.Tensor]:
        fields, noise = self.fields, self.fields.noise(x)
        terms = {"drift": fields.drift(x), "f": fields.f(x), "g": fields.g(x)}
        terms["bend"] = calculus.divergence(fields.g, x, noise) if fields.g_varies else 0 * x[:, 0]
        return {**terms, "noise": noise} if fields.noise_varies else terms

    def views(self) -> dict[str, Any]:
        return {"drift": lambda k, x: self.at(k).drift(x)}

    def fingerprint(self) -> dict[str, str]:
        fields, x = self.fields, self.fields.probes()
        given = (fields.drift(x), fields.noise(x), self.start, self.step_time, fields.periods)
        return {"process": digest(*given), "observable": digest(fields.f(x), fields.g(x))}

    def require_pathwise(self) -> None:
        reason = 'A pathwise gradient needs it; gradient="score" and "newton" do not.'
        for name in ("drift", "f"):
            self.fields.require_differentiable(name, reason)

    def require_stable(self, states: np.ndarray) -> None:
        stiffness = self._stiffness(self.fields.drift, states)
        if stiffness > _UNSTABLE:
            raise TimeStepError(
                f"dt = {self.step_time:g} is too large for the drift: Euler steps overshoot and "
                f"grow. Use a dt below about {0.1 * self.step_time / stiffness:.1g}, or start x0 "
                "where the drift is gentler."
            )

    def explain_blow_up(self) -> str:
        return (
            f"Either dt = {self.step_time:g} is too large for the drift, so lower it, or the "
            "process has no stationary state, or it leaves the domain of your functions."
        )

    def _stiffness(self, drift: calculus.Field, states: np.ndarray) -> float:
        """dt times the restoring rate along a step, for the median walker."""
        x = tf.constant(states[:64], self.space.precision)
        here = drift(x).numpy()
        with np.errstate(all="ignore"):
            there = drift(x + here * self.step_time).numpy()
            ratio = np.sum((here - there) * here, axis=1) / np.sum(here**2, axis=1)
        return float(np.median(np.nan_to_num(ratio, nan=0.0, posinf=1e6, neginf=0.0)))

    def step_problem(self, weights: np.ndarray, k: float, states: np.ndarray) -> str:
        with self.control.holding(tf.constant(weights)):
            stiffness = self._stiffness(self.at(tf.constant(k, tf.float64)).drift, states)
        if stiffness < _COARSE:
            return ""
        return f"dt = {self.step_time:g} is too large for the driven drift. Lower dt."

    def diffusivity(self, states: np.ndarray) -> np.ndarray:
        x = tf.constant(states[:256], self.space.precision)
        noise = calculus.as_matrices(self.fields.noise(x), x).numpy()
        return np.mean(np.sum(noise**2, axis=2), axis=0)

    def diverges(self, k: float) -> bool:
        """Holding a walker at x costs ½ F·D⁻¹F, so λ is infinite if k f outgrows that."""
        if self._far_field is None:
            return False
        f, cost = self._far_field
        with np.errstate(all="ignore"):
            return grows_without_bound(k * f - cost * (1 + 1e-6))

    def _within_walls(self, states: np.ndarray) -> np.ndarray:
        """A drift such as 1/x keeps a coordinate on its side of 0: mirror those that are not."""
        zeroed = tf.constant(self.start * (1 - np.eye(self.space.size)), self.space.precision)
        walled = ~np.isfinite(self.fields.drift(zeroed).numpy()).all(axis=1)
        return np.where(walled, np.abs(states) * np.sign(self.start), states)

    @functools.cached_property
    def _far_field(self) -> tuple[np.ndarray, np.ndarray] | None:
        fields, size = self.fields, self.space.size
        if self.bounded or fields.noise_varies:
            return None
        covariance = calculus.covariance(fields.noise(fields.probes())).numpy()
        if np.linalg.matrix_rank(covariance) < size:
            return None
        rays = np.vstack([np.eye(size), np.random.RandomState(0).standard_normal((8, size))])
        rays = np.vstack([rays, -rays]) * (fields.periods == 0) * (1 + np.abs(self.start))
        far = self._within_walls(self.start + 10.0 ** np.arange(10, 13)[:, None, None] * rays)
        x = tf.constant(far.reshape(-1, size), self.space.precision)
        drift = fields.drift(x).numpy().astype(float)
        if fields.has_g or not np.isfinite(drift).all():
            return None
        cost = 0.5 * np.sum(drift * np.linalg.solve(covariance, drift.T).T, axis=1)
        return fields.f(x).numpy().reshape(3, -1), cost.reshape(3, -1)

    def tail_states(self, states: np.ndarray, random: np.random.Generator) -> np.ndarray | None:
        if self.exact_control or self.space.size > _MOST_COORDINATES_WITH_TAILS:
            return None
        centre, one, other = states[random.integers(len(states), size=(3, len(states) // 4))]
        moved, periods = centre + 1.5 * (one - other), self.fields.periods
        around = random.uniform(size=moved.shape) * periods
        return np.where(periods > 0, around, moved).astype(states.dtype)

    def scattered(self, states: np.ndarray, random: np.random.Generator) -> np.ndarray | None:
        periods = self.fields.periods
        if self.exact_control or self.space.size > _MOST_QUADRATIC_COORDINATES:
            return None
        reach = 100.0 ** random.uniform(size=(len(states), 1)) * states.std(axis=0)
        far = self._within_walls(states + reach * random.standard_normal(states.shape))
        return np.where(periods > 0, random.uniform(size=states.shape) * periods, far)


class _ControlledDiffusion(Controlled):
    def __init__(self, simulator: DiffusionSimulator, k: tf.Tensor) -> None:
        self.fields, self.control, self.k = simulator.fields, simulator.control, k
        self.dt, self.is_potential = simulator.step_time, simulator.has_local_scgf

    def _shift(self, x: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        """u, where the drift changes by σu."""
        if self.is_potential:
            force = self.control.force(x)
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

    def _wrap(self, x: tf.Tensor) -> tf.Tensor:
        periods = self.fields.periods
        if not periods.any():
            return x
        turns = tf.stop_gradient(tf.floor(x / np.where(periods > 0, periods, 1.0)))
        return x - turns * periods

    def move(self, x: tf.Tensor, noise: tf.Tensor, pathwise: bool = False) -> Move:
        fields, dt, sigma = self.fields, self.dt, self.fields.noise(x)
        shift, kick = self._shift(x, sigma), noise * dt**0.5
        acting = shift if pathwise else tf.stop_gradient(shift)
        change = fields.drift(x) * dt + calculus.to_state(sigma, acting * dt + kick)
        if fields.noise_varies:  # a step out of the domain, as below zero for √x, is not taken
            landed = tf.stop_gradient(fields.noise(x + change))
            inside = tf.reduce_all(tf.math.is_finite(landed), axis=[1, 2])
            huge = ~tf.reduce_all(tf.abs(x + change) < 1e15, axis=1)
            change = tf.where((inside | huge)[:, None], change, tf.zeros_like(change))
        zero = tf.zeros_like(x[:, 0])
        midpoint = self._wrap(x + change / 2)
        work = tf.reduce_sum(fields.g(midpoint) * change, axis=1) if fields.has_g else zero
        martingale = tf.reduce_sum(shift * kick, axis=1)
        return Move(
            state=self._wrap(x + change),
            time=zero + dt,
            kl_rate=0.5 * tf.reduce_sum(shift**2, axis=1),
            kl_jump=zero,
            observable_rate=fields.f(x),
            observable_jump=work,
            martingale=martingale,
            log_prob=martingale,
        )

    def local(self, x: tf.Tensor, terms: dict[str, tf.Tensor]) -> Local:
        noise = terms["noise"] if "noise" in terms else self.fields.noise(x)
        drift, f, g, k = terms["drift"], terms["f"], terms["g"], self.k
        if self.is_potential:
            force = self.control.force(x) + k * g
            shift = calculus.to_noise(noise, force)
        else:
            shift = self._shift(x, noise)
        kl = 0.5 * tf.reduce_sum(shift**2, axis=1)
        a = f + tf.reduce_sum(g * (drift + calculus.to_state(noise, shift)), 1) + terms["bend"] / 2
        if self.is_potential:
            bend = self.control.curvature(x, noise) + k * terms["bend"]
            scgf = k * f + tf.reduce_sum(drift * force, axis=1) + kl + bend / 2
        else:
            scgf = k * a - kl
        return Local(scgf, a, tf.zeros_like(a) + self.dt)
