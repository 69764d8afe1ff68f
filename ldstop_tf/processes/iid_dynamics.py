"""Drawing IID variables. A walker is one draw, and a step replaces it."""

import functools
from typing import Any

import numpy as np
import tensorflow as tf

from ldstop_tf import controls
from ldstop_tf._backend import distributions
from ldstop_tf._backend.distributions import log_density, tfd
from ldstop_tf._backend.rows import batch_size
from ldstop_tf._numerics.digest import digest
from ldstop_tf.core.dynamics import Controlled, Local, Move, Simulator, grows_without_bound
from ldstop_tf.core.point import OK, Point
from ldstop_tf.core.space import Space
from ldstop_tf.errors import InputError
from ldstop_tf.inputs import functions, options
from ldstop_tf.processes.observable import Observable
from ldstop_tf.processes.quadrature import Quadrature, quadrature_for
from ldstop_tf.sampling.outliers import Outliers

_CANDIDATES = 1024  # from which the driven process picks each draw, by weight
_PROBES = 256
_DECADES = {  # of the distances along a ray, in widths of the law
    "float64": (0, 1, 2, 3, 12, 13, 14, 98, 99, 100),
    "float32": (0, 1, 2, 3, 4, 5, 6, 7, 8),
}
_FAR_TAIL = (
    "The tilted law lies too far out in a tail to be summed, and λ or a may be infinite. Use a "
    "smaller k, or an `f` that grows more slowly."
)
_MISSED = (
    "The draws miss values that carry much of the tilted law. Use Newton's method with no "
    "`control` and no `average_last`, or a `Family` that is closer to the tilted law."
)
_UNREACHED = (
    "Values too rare to be drawn carry weight in the tilted law, so λ is off by more than its "
    "error. Use a smaller k, or give the law of f itself as a scalar, which is summed exactly."
)


class IIDSimulator(Simulator):
    """The local SCGF is k f − ln(p̃/p), and ln p̃ stands in for the potential."""

    independent = True
    compiles_faster = False
    chunk = 1

    def __init__(self, law: Any, observable: Observable | None, precision: str) -> None:
        self.law = distributions.in_precision(law, precision)
        draws = self.law.sample(_PROBES, seed=(0, 1))
        if not tf.is_tensor(draws):
            raise InputError("IID needs a law whose draws are single tensors, not structures.")
        self._draws = tf.cast(draws, precision)
        self.start = self._draws[0].numpy()
        self.space = Space("iid", self.start.shape, precision)
        self._f = self._read_observable(observable)
        functions.require_by_row("`f`", self.f, self._draws)
        self.outcomes = distributions.outcomes(self.law)
        self.continuous = distributions.unconstrainer(self.law) is not None
        self.inner_ends = distributions.inner_ends(self.law, precision)
        self.bounded = self.outcomes is not None
        self.observable_varies = self.outcomes is None and self._varies()

    def _read_observable(self, observable: Observable | None) -> Any:
        if observable is None:
            if self.start.size > 1:
                raise InputError(
                    f"The draws have shape {self.start.shape}, so their mean is not one number. "
                    "Give `ld.Observable(f=...)` with f from [batch, ...] to [batch]."
                )
            return lambda x: x
        if observable.g is not None:
            raise InputError("IID variables have no moves, so no `g`. Give `f` alone.")
        if not callable(observable.f):
            constant = options.number("For IID variables, `f`, if not a function,", observable.f)
            return lambda x: constant
        batch = functions.probe_batch(self.start, self.space.precision)
        functions.check("`f`", observable.f, (), batch)
        return observable.f

    def f(self, x: tf.Tensor) -> tf.Tensor:
        return functions.tidy(self._f(x), x)

    def _varies(self) -> bool:
        values = np.concatenate([self.f(self._draws), self._far_field[0].ravel()])
        return len(np.unique(values[np.isfinite(values)])) > 1

    def default_control(self, potential: bool) -> controls.Control:
        return controls.Tilted()

    def attach(self, control: controls.Control, seed: int) -> None:
        if isinstance(control, controls.Tilted):
            control.start_from(self.law)
        super().attach(control, seed)
        self.reweights = isinstance(control, controls.Tilted)
        own, name = self.control.distribution(), type(control).__name__
        draws = own.sample(1, seed=(0, 2))
        if tuple(draws.shape[1:]) != self.space.shape:
            raise InputError(
                f"{name} draws shape {tuple(draws.shape[1:])}, and the process {self.space.shape}. "
                "Give its parameters the shape of the process's."
            )
        if not distributions.same_support(self.law, own):
            raise InputError(
                f"The support of the control ({type(own).__name__}) differs from that of the "
                f"process ({type(self.law).__name__}), so their KL divergence is infinite or "
                "misses values. Choose a family with the same support, or leave `control` out."
            )

    @property
    def has_local_scgf(self) -> bool:
        return True

    def noise(self, seed: tf.Tensor, steps: Any, batch: Any) -> tf.Tensor:
        """Seeds, since tfp makes the draws."""
        seeds = tf.random.stateless_uniform([steps, 1, 2], seed, 0, 2**31 - 1, tf.int32)
        return tf.broadcast_to(seeds, [steps, batch, 2])

    def at(self, k: tf.Tensor) -> "_ControlledLaw":
        return _ControlledLaw(self, tf.cast(k, self.space.precision))

    @functools.cached_property
    def in_logits(self) -> bool:
        """Whether walkers are the logits of relaxed Bernoulli draws."""
        laws = (self.law, self.control.distribution())
        return all(isinstance(law, tfd.RelaxedBernoulli) for law in laws)

    def working_law(self, law: Any) -> Any:
        return distributions.logistic_of(law) if self.in_logits else law

    def terms(self, x: tf.Tensor) -> dict[str, tf.Tensor]:
        f = self.f(tf.sigmoid(x) if self.in_logits else x)
        return {"f": f, "log_density": log_density(self.working_law(self.law), x)}

    def potential(self, x: tf.Tensor) -> tf.Tensor:
        return log_density(self.working_law(self.control.distribution()), x)

    def fingerprint(self) -> dict[str, str]:
        x = np.random.RandomState(0).uniform(size=(16, *self.space.shape))
        x = np.concatenate([x, 10 * x - 5, np.floor(4 * x), self._draws[:4].numpy()])
        x = tf.constant(x, self.space.precision)
        try:
            density = log_density(self.law, x)
        except tf.errors.InvalidArgumentError:  # a law that validates its arguments
            density = log_density(self.law, self._draws)
        return {"process": digest(density), "observable": digest(self.f(self._draws[:16]))}

    def require_pathwise(self) -> None:
        law = self.control.distribution()
        if law.reparameterization_type != tfd.FULLY_REPARAMETERIZED:
            raise InputError(
                f"A pathwise gradient needs reparameterised draws, and {type(law).__name__} is "
                'discrete or has none. Use gradient="score" or "newton".'
            )
        with tf.GradientTape() as tape:
            tape.watch(self._draws)
            f = self.f(self._draws)
        if np.ptp(f) > 0 and not np.any(
            tape.gradient(f, self._draws, unconnected_gradients="zero")
        ):
            raise InputError(
                'A pathwise gradient needs the derivative of `f`, which has none. Use "score".'
            )

    @functools.cached_property
    def _far_field(self) -> tuple[np.ndarray, np.ndarray]:
        """f and ln p along rays into the tails, each `[distances, rays]`."""
        draws = self._draws.numpy().astype(float).reshape(_PROBES, -1)
        centre, size = np.median(draws, axis=0), draws.shape[1]
        signs = np.random.RandomState(0).choice([-1.0, 1.0], (8, size))
        rays = np.unique(np.vstack([np.eye(min(size, 32), size), np.ones(size), signs]), axis=0)
        rays *= np.ptp(draws, axis=0) + 1e-300
        ends = distributions.support_ends(self.law)
        if ends is None:  # counts
            centre, rays = np.rint(centre), np.ceil(rays)
        else:
            rays = np.vstack([rays, -rays])
        stretch = 10.0 ** np.array(_DECADES[self.space.precision])
        far = (centre + stretch[:, None, None] * rays).reshape(-1, len(rays), *self.space.shape)
        far = far[:, [self._in_support(x, ends) for x in far[-4]]]
        if not far.size:
            return np.zeros((3, 0)), np.zeros((3, 0))
        x = tf.constant(far.reshape(-1, *self.space.shape), self.space.precision)
        f, density = np.reshape([self.f(x), log_density(self.law, x)], (2, len(stretch), -1))
        # The last three before f overflows, which says nothing of its size: think of ln cosh x.
        finite = np.cumprod(np.isfinite(f), axis=0).sum(axis=0)
        last = np.maximum(finite, 3) + np.arange(-3, 0)[:, None]
        f = np.where(np.isfinite(f), f, np.nan)
        return np.take_along_axis(f, last, axis=0), np.take_along_axis(density, last, axis=0)

    def _in_support(self, x: np.ndarray, ends: np.ndarray | None) -> bool:
        if ends is not None and ((x <= ends[0]) | (x >= ends[1])).any():
            return False
        return not self.bounded and distributions.covers(self.law, x[None])

    def diverges(self, k: float) -> bool:
        f, density = self._far_field
        with np.errstate(all="ignore"):
            return grows_without_bound(k * f + density * (1 - 1e-9))

    @functools.cached_property
    def quadrature(self) -> Quadrature | None:
        """Sums over the support, for a scalar law in double precision."""
        if self.start.ndim or self.space.precision != "float64":
            return None
        with tf.init_scope():
            return quadrature_for(self.law, self.f, self._draws.numpy())

    def completed(self, point: Point) -> Point:
        if not self.reweights or self.quadrature is None:
            return point
        sums = self.quadrature.at(point.k)
        # Draws that find more weight than the nodes have hit a feature that lies between them.
        missed = point.scgf > sums.values[0] + 6 * point.scgf_err + 1e-3
        if not (sums.resolved and sums.contained) or (missed and point.status == OK):
            return point
        names = ("scgf", "a", "rate", "curvature")
        values: dict[str, Any] = dict(zip(names, sums.values.tolist(), strict=True))
        errors: dict[str, Any] = dict(zip(names, sums.errors.tolist(), strict=True))
        if point.k == 0:
            values |= {"scgf": 0.0, "rate": 0.0}
        errors = {f"{name}_err": error for name, error in errors.items()}
        return point.replace(status=OK, reason="", gap=0.0, **values, **errors)

    def cross_checked(self, point: Point) -> Point:
        if self.quadrature is None:
            return self._checked_by_outliers(point)
        sums = self.quadrature.at(point.k)
        if not sums.resolved:
            point = self._checked_by_outliers(point)
        noise = 6 * np.nan_to_num(point.scgf_err) + sums.errors[0] + 1e-9 * abs(point.scgf)
        # Nodes that stop short can only give too little.
        shortfall = sums.values[0] - point.scgf - noise if sums.resolved else 0.0
        if not sums.contained and not point.local_variance <= (1e-6 * point.scgf) ** 2 > 0:
            point = point.doubted(_FAR_TAIL)
        if self.reweights and shortfall > 0.02 * point.scale + 1e-12:
            point = point.doubted(_MISSED)
        return point.replace(gap=float(np.fmax(point.gap, shortfall)))

    @functools.cached_property
    def _outliers(self) -> Outliers:
        return Outliers(self.law, self.f, self.space.precision)

    def _checked_by_outliers(self, point: Point) -> Point:
        if not self.reweights or self.bounded or point.k == 0 or point.status != OK:
            return point
        rounding = 1e3 * float(np.finfo(self.space.precision).eps) * (1 + abs(point.scgf))
        allowed = 3 * point.scgf_err + rounding
        with self.control.holding(tf.constant(point.weights)):
            bias = self._outliers.bias(self.control.distribution(), point, allowed)
        return point.doubted("" if abs(bias) <= allowed else _UNREACHED)


class _ControlledLaw(Controlled):
    def __init__(self, simulator: IIDSimulator, k: tf.Tensor) -> None:
        self.simulator, self.k = simulator, k
        self.law = simulator.working_law(simulator.control.distribution())

    def _draw(self, count: Any, seed: tf.Tensor) -> tf.Tensor:
        draws = tf.cast(self.law.sample(count, seed=seed), self.k.dtype)
        draws = tf.reshape(draws, [count, *self.simulator.space.shape])
        inner = self.simulator.inner_ends
        return (
            draws if inner is None or self.simulator.in_logits else tf.clip_by_value(draws, *inner)
        )

    def move(self, x: tf.Tensor, noise: tf.Tensor, pathwise: bool = False) -> Move:
        state = self._draw(batch_size(x), noise[0])
        state = state if pathwise else tf.stop_gradient(state)
        terms, log_prob = self.simulator.terms(state), log_density(self.law, state)
        kl, zero = log_prob - terms["log_density"], tf.zeros_like(log_prob)
        if pathwise:  # the direct gradient has zero mean, and is left out
            direct = log_density(self.law, tf.stop_gradient(state))
            kl -= direct - tf.stop_gradient(direct)
        else:
            kl = tf.stop_gradient(kl)
        return Move(state, zero + 1, zero, kl, zero, terms["f"], zero, log_prob)

    def step(self, x: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        outcomes, count = self.simulator.outcomes, batch_size(x)
        if outcomes is None:
            return self._draw(count, noise[0])
        # Every outcome is seen, however rare; `local` weights it by its probability.
        index = tf.random.stateless_uniform([count], noise[0], 0, len(outcomes), tf.int32)
        return tf.gather(tf.constant(outcomes, x.dtype), index)

    def local(self, x: tf.Tensor, terms: dict[str, tf.Tensor]) -> Local:
        log_prob, outcomes = log_density(self.law, x), self.simulator.outcomes
        scgf = self.k * terms["f"] - (log_prob - terms["log_density"])
        weight = tf.ones_like(scgf) if outcomes is None else tf.exp(log_prob) * len(outcomes)
        return Local(scgf, terms["f"], weight)

    def generate(self, x: tf.Tensor, noise: tf.Tensor) -> Move:
        simulator, move = self.simulator, self.move(x, noise)
        state = move.state
        if simulator.reweights:
            seeds = tf.random.experimental.stateless_split(noise[0], 3)
            pool = self._draw(_CANDIDATES + 8 * tf.shape(x)[0], seeds[0])
            logits = tf.cast(self.local(pool, simulator.terms(pool)).scgf, tf.float64)
            chosen = tf.random.stateless_categorical(logits[None], tf.shape(x)[0], seeds[1])[0]
            equal = tf.reduce_max(logits) - tf.reduce_min(logits) < 1e-4
            state = tf.where(equal, state, tf.gather(pool, chosen))
            if simulator.quadrature is not None:
                listed, scgf, serves = simulator.quadrature.draw(
                    self.k, tf.shape(x)[0], seeds[2], simulator.continuous
                )
                is_exact = equal & (tf.abs(logits[0] - scgf) < 1e-4)
                state = tf.where(serves & ~is_exact, listed, state)
        state = tf.sigmoid(state) if simulator.in_logits else state
        return move._replace(state=state, observable_jump=simulator.f(state))
