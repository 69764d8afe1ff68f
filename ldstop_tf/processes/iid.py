"""Independent, identically distributed variables."""

import functools
from typing import Any, cast

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike
from scipy import special

from ldstop_tf import controls
from ldstop_tf._backend import calculus, distributions, laws, measures, pieces, ranges
from ldstop_tf._backend.distributions import log_density, parameter_fault, tfd
from ldstop_tf._backend.graphs import Reading
from ldstop_tf._backend.rows import Size, batch_size
from ldstop_tf._numerics.statistics import grows_without_bound
from ldstop_tf.core.dynamics import (
    Checks,
    Controlled,
    Dynamics,
    Fingerprint,
    Local,
    Move,
    Search,
    Simulator,
    Steering,
    Terms,
    Traits,
)
from ldstop_tf.core.faults import Fault
from ldstop_tf.core.point import Point
from ldstop_tf.core.space import Space
from ldstop_tf.errors import InputError
from ldstop_tf.inputs import functions, options, other_laws
from ldstop_tf.inputs.lifting import lifted
from ldstop_tf.processes import details
from ldstop_tf.processes.base import Process, attach
from ldstop_tf.processes.charts import Chart
from ldstop_tf.processes.distant_draws import DistantDraws
from ldstop_tf.processes.observable import Observable
from ldstop_tf.processes.quadrature import Quadrature, quadrature_for

_CANDIDATES = 1024  # from which the driven process picks each draw, by weight
_PROBES, _FEWEST_DATA = 256, 100
_DECADES = {  # of the distances along a ray, in widths of the law
    "float64": (0, 1, 2, 3, 12, 13, 14, 98, 99, 100),
    "float32": (0, 1, 2, 3, 4, 5, 6, 7, 8),
}


class IID(Process):
    """Independent draws from one law. With no observable, the sample mean is studied.

    Args:
        distribution: Any `tfp.distributions` object, with a scalar or vector event. A batch of
            laws counts as one vector law. Or a frozen `scipy.stats` law; or an array of independent
            data, whose noise `fit` then adds to its errors. A subclass may write
            `distribution(self)` instead.
    """

    distribution: tfd.Distribution
    _data: np.ndarray | None = None

    def __init__(self, distribution: Any = None) -> None:
        law = self._given("distribution", distribution)
        if callable(law) and not (
            isinstance(law, type | tfd.Distribution) or other_laws.is_scipy(law)
        ):
            law = law()
        if other_laws.is_scipy(law):
            law = other_laws.from_scipy(law)
        elif isinstance(law, list | tuple) or hasattr(law, "__array__"):
            self._data = other_laws.read_data(law)
            law = tfd.Empirical(np.sort(self._data))
        if not isinstance(law, tfd.Distribution):
            raise TypeError(
                "IID takes a distribution from tfp.distributions, such as "
                f"tfd.Exponential(1.0), a frozen SciPy law or an array of data, not {law!r}."
            )
        if fault := parameter_fault(law):
            raise InputError(f"{type(law).__name__} has a parameter out of range: {fault}")
        self.law = law
        if distribution is not None:
            self.distribution = law

    def make_dynamics(self, observable: Observable | None, precision: str) -> Dynamics:
        self._require_ready("law", observable or Observable(f=0.0))
        dynamics = IIDDynamics(self.law, observable, precision)
        if self._data is not None:
            dynamics.checks = _DataChecks(dynamics, self._data)
        return dynamics

    def _read_end(self, where: object) -> object:
        raise InputError(
            "IID variables have no state to be killed in. Use the law that is left once those "
            "values are cut out, or `ld.KernelChain(kernel, x0).killed(where)`."
        )

    def kernel(self, x: ArrayLike) -> tfd.Distribution:
        law = tfd.Independent(self.law, self.law.batch_shape.rank)
        return tfd.BatchBroadcast(law, [batch_size(laws.as_batch(x, tuple(law.event_shape)))])


class _FarField(Search):
    def __init__(self, dynamics: "IIDDynamics") -> None:
        self.f, self._draws, self.space = dynamics.f, dynamics.draws, dynamics.space
        self.pieces, self.bounded = dynamics.pieces, dynamics.outcomes is not None
        self._law, self._outcomes = dynamics.law, dynamics.outcomes
        self._has_overflowed = False

    def varies(self) -> bool:
        values = np.concatenate([self.f(self._draws), self._far_field[0].ravel()])
        return len(np.unique(values[np.isfinite(values)])) > 1

    @functools.cached_property
    def _far_field(self) -> tuple[np.ndarray, np.ndarray]:
        """f and ln p along rays into the tails of every piece, each `[distances, rays]`."""
        f, density = zip(*map(self._tails, self.pieces), strict=True)
        return np.hstack(f), np.hstack(density)

    def _tails(self, piece: pieces.Piece) -> tuple[np.ndarray, np.ndarray]:
        law, nothing = piece.law, np.zeros((3, 0))
        if distributions.outcomes(law) is not None:
            return nothing, nothing
        draws = piece.draws(_PROBES).reshape(_PROBES, -1)
        centre, size = np.median(draws, axis=0), draws.shape[1]
        signs = np.random.RandomState(0).choice([-1.0, 1.0], (8, size))
        rays = np.unique(np.vstack([np.eye(min(size, 32), size), np.ones(size), signs]), axis=0)
        rays *= np.ptp(draws, axis=0) + 1e-300
        ends = distributions.support_ends(law)
        if ends is None:  # counts
            centre, rays = np.rint(centre), np.ceil(rays)
        rays = np.vstack([rays, -rays])
        stretch = 10.0 ** np.array(_DECADES[self.space.precision])
        far = (centre + stretch[:, None, None] * rays).reshape(-1, len(rays), *self.space.shape)
        far = far[:, _in_support(law, far[-4], ends)]
        if not far.size:
            return nothing, nothing
        z = tf.constant(far.reshape(-1, *self.space.shape))
        x = tf.cast(piece.forward(z), self.space.precision)
        f, density = np.reshape([self.f(x), log_density(law, z)], (2, len(stretch), -1))
        # The last three before f overflows, which says nothing of its size: think of ln cosh x.
        self._has_overflowed |= bool(np.isinf(f[np.isfinite(density)]).any())
        finite = np.cumprod(np.isfinite(f), axis=0).sum(axis=0)
        last = np.maximum(finite, 3) + np.arange(-3, 0)[:, None]
        f = np.where(np.isfinite(f), f, np.nan)
        return np.take_along_axis(f, last, axis=0), np.take_along_axis(density, last, axis=0)

    def diverges(self, k: float) -> bool:
        f, density = self._far_field
        with np.errstate(all="ignore"):
            return grows_without_bound(k * f + density * (1 - 1e-9))

    def overflows(self) -> bool:
        return bool(self._far_field[0].size) and self._has_overflowed

    def explodes(self, k: float) -> bool:
        return self.diverges(k)

    def extent(self) -> tuple[float, float]:
        if self._outcomes is not None:
            values = self.f(tf.constant(self._outcomes, self.space.precision)).numpy()
            return float(values.min()), float(values.max())
        ends = distributions.support_ends(self._law)
        given = ranges.ANY if ends is None else (float(ends.min()), float(ends.max()))
        return ranges.range_of(self.f, given, self._draws)


def _in_support(law: tfd.Distribution, x: np.ndarray, ends: np.ndarray | None) -> np.ndarray:
    inside = np.ones(len(x), bool)
    if ends is not None:
        inside = ((x > ends.min(axis=0)) & (x < ends.max(axis=0))).reshape(len(x), -1).all(axis=1)
    if inside.any() and not distributions.covers(law, x[inside]):
        inside[inside] = [distributions.covers(law, row[None]) for row in x[inside]]
    return inside


class _LawChecks(Checks):
    def __init__(self, dynamics: "IIDDynamics") -> None:
        self.f, self._draws = dynamics.f, dynamics.draws

    def why_not_pathwise(self, simulator: Simulator) -> str:
        law = density_of(simulator).distribution()
        if law.reparameterization_type != tfd.FULLY_REPARAMETERIZED:
            return (
                f"A pathwise gradient needs reparameterised draws, and {type(law).__name__} is "
                'discrete or has none. Use gradient="score" or "newton".'
            )
        if np.ptp(self.f(self._draws)) > 0 and not np.any(calculus.gradient(self.f, self._draws)):
            return 'A pathwise gradient needs the derivative of `f`, which has none. Use "score".'
        return ""


class _DataChecks(_LawChecks):
    def __init__(self, dynamics: "IIDDynamics", data: np.ndarray) -> None:
        super().__init__(dynamics)
        self._values = np.asarray(self.f(tf.constant(data, dynamics.space.precision)), float)
        self.data = self._values

    def with_input_errors(self, point: Point) -> Point:
        """By the influence of each datum, which holds only while many share the weight."""
        shares, count = special.softmax(point.k * self._values), len(self._values)
        on_scgf, on_a = shares - 1 / count, shares * (self._values - shares @ self._values)
        influences = {"scgf_err": on_scgf, "a_err": on_a, "rate_err": point.k * on_a - on_scgf}
        errors = {
            name: float(np.hypot(getattr(point, name), np.linalg.norm(influence)))
            for name, influence in influences.items()
        }
        effective = 1 / (shares @ shares)
        is_thin = effective < min(_FEWEST_DATA, count / 2)
        return point.replace(**errors).doubted(
            Fault.FEW_DATA if is_thin else None, effective, count
        )


def density_of(simulator: Simulator) -> controls.Density:
    """The control of IID variables."""
    return cast(controls.Density, simulator.control)


class IIDDynamics(Dynamics):
    """A walker is one draw, and a step replaces it. Λ is k f − ln(p̃/p), and V is ln p̃."""

    def __init__(
        self, law: tfd.Distribution, observable: Observable | None, precision: str
    ) -> None:
        self.law = distributions.in_precision(law, precision)
        draws = self.law.sample(_PROBES, seed=(0, 1))
        if not tf.is_tensor(draws):
            raise InputError("IID needs a law whose draws are single tensors, not structures.")
        self.draws = tf.cast(draws, precision)
        self.start = self.draws[0].numpy()
        self.space = Space("iid", self.start.shape, precision)
        self._f = self._read_observable(observable)
        functions.require_by_row("`f`", self.f, self.draws)
        self.pieces, self.outcomes = pieces.pieces_of(self.law), pieces.outcomes(self.law)
        self.inner_ends = distributions.inner_ends(self.law, precision)
        self.checks, self.search = _LawChecks(self), (far := _FarField(self))
        self.traits = Traits(
            self.start,
            bounded=far.bounded,
            observable_varies=not far.bounded and far.varies(),
            compiles_faster=False,
            chunk=1,
        )

    def _read_observable(self, observable: Observable | None) -> calculus.Field:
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
        functions.check("`f`", f := lifted(observable.f), (), batch)
        return f

    def f(self, x: tf.Tensor) -> tf.Tensor:
        return functions.tidy(self._f(x), x)

    def fingerprint(self) -> Fingerprint:
        x = np.random.RandomState(0).uniform(size=(16, *self.space.shape))
        x = np.concatenate([x, 10 * x - 5, np.floor(4 * x), self.draws[:4].numpy()])
        x = tf.constant(x, self.space.precision)
        try:
            density = distributions.unchecked_log_density(self.law, x)
        except tf.errors.InvalidArgumentError:  # a law that validates its arguments
            density = distributions.unchecked_log_density(self.law, self.draws)
        probes = details.decades(self.start, self.space.precision)
        if self.outcomes is not None:
            probes = self.outcomes[None].astype(self.space.precision)
        elif measures.has_atoms(self.law):
            probes = np.rint(probes)
        return details.fingerprint(
            [density],
            [self.f(self.draws[:16])],
            details.of_law(self.law),
            details.detail([Reading(self.f, self.draws)], [self.f], probes),
        )

    def noise(self, seed: tf.Tensor, steps: int, batch: Size) -> tf.Tensor:
        """Seeds, since tfp makes the draws."""
        seeds = tf.random.stateless_uniform([steps, 1, 2], seed, 0, 2**31 - 1, tf.int32)
        return tf.broadcast_to(seeds, [steps, batch, 2])

    def steer(self, control: Steering, seed: int) -> Simulator:
        is_own = isinstance(control, controls.Tilted) and control.start_from(self.law)
        model = attach(control, self, seed)
        own, name = model.distribution(), type(control).__name__
        draws = own.sample(1, seed=(0, 2))
        if tuple(draws.shape[1:]) != self.space.shape:
            raise InputError(
                f"{name} draws shape {tuple(draws.shape[1:])}, and the process {self.space.shape}. "
                "Give its parameters the shape of the process's."
            )
        if not (is_own or pieces.same_support(self.law, own)):
            raise InputError(
                f"The support of the control ({type(own).__name__}) differs from that of the "
                f"process ({type(self.law).__name__}), so their KL divergence is infinite or "
                "misses values. Make a new control with the same support, or leave `control` out."
            )
        # Walkers are then the logits of the draws.
        in_logits = all(isinstance(law, tfd.RelaxedBernoulli) for law in (self.law, own))
        at = functools.partial(_ControlledLaw, self, model, in_logits)
        return Simulator(
            *(self, model, at),
            potential=lambda x: log_density(_working_law(model.distribution(), in_logits), x),
            terms=functools.partial(self.terms, in_logits),
            log_prob=lambda k, x, y, scgf: at(k).log_prob(y, scgf),
            footprint=self.space.size + model.footprint,
        )

    def terms(self, in_logits: bool, x: tf.Tensor) -> Terms:
        """f and ln p."""
        f = self.f(tf.sigmoid(x) if in_logits else x)
        return f, log_density(_working_law(self.law, in_logits), x)

    @functools.cached_property
    def quadrature(self) -> Quadrature | None:
        """Sums over the support, for a scalar law in double precision."""
        if self.start.ndim or self.space.precision != "float64":
            return None
        with tf.init_scope():
            return quadrature_for(self.pieces, self.f)

    @functools.cached_property
    def distant_draws(self) -> DistantDraws:
        """What bounds the weight of the features of f that draws miss."""
        ends = distributions.support_ends(self.law)
        if ends is not None:
            ends = np.reshape([ends[0], ends[1]], (2, -1, self.space.size))
            ends = np.array([ends[0].min(axis=0), ends[1].max(axis=0)])
        density = functools.partial(log_density, self.law)
        return DistantDraws(self.f, density, self.space.shape, self.space.precision, ends)

    @functools.cached_property
    def charts(self) -> list[Chart]:
        """For importance sampling: one for each piece, or none if the law has no such form."""
        shape, precision = self.space.shape, self.space.precision
        try:
            found = [Chart(p, lambda x: self.f(tf.cast(x, precision))) for p in self.pieces]
        except (tf.errors.InvalidArgumentError, ValueError, NotImplementedError):
            return []
        # Rounding finds the values of a scalar count, but not those of a vector on a simplex.
        fit = all(c.width.size == self.space.size and (c.bijector or not shape) for c in found)
        return found if fit else []


def _working_law(law: tfd.Distribution, in_logits: bool) -> tfd.Distribution:
    return distributions.logistic_of(law) if in_logits else law


class _ControlledLaw(Controlled):
    def __init__(
        self, dynamics: IIDDynamics, control: controls.Control, in_logits: bool, k: tf.Tensor
    ) -> None:
        self.dynamics, self.control, self.in_logits = dynamics, control, in_logits
        self.k, self.reweights = (
            tf.cast(k, dynamics.draws.dtype),
            isinstance(control, controls.Tilted),
        )
        self.law = _working_law(control.distribution(), in_logits)

    def log_prob(self, y: tf.Tensor, scgf: tf.Tensor) -> tf.Tensor:
        if not self.reweights:
            return log_density(self.control.distribution(), y)
        f, density = self.dynamics.terms(False, y)
        return density + self.k * f - tf.cast(scgf, f.dtype)

    def _draw(self, count: Size, seed: tf.Tensor) -> tf.Tensor:
        draws = tf.cast(self.law.sample(count, seed=seed), self.k.dtype)
        draws = tf.reshape(draws, [count, *self.dynamics.space.shape])
        inner = self.dynamics.inner_ends
        return draws if inner is None or self.in_logits else tf.clip_by_value(draws, *inner)

    def move(self, x: tf.Tensor, noise: tf.Tensor, pathwise: bool = False) -> Move:
        state = self._draw(batch_size(x), noise[0])
        state = state if pathwise else tf.stop_gradient(state)
        f, density = self.dynamics.terms(self.in_logits, state)
        log_prob = log_density(self.law, state)
        kl, zero = log_prob - density, tf.zeros_like(log_prob)
        if pathwise:  # the direct gradient has zero mean, and is left out
            direct = log_density(self.law, tf.stop_gradient(state))
            kl -= direct - tf.stop_gradient(direct)
        else:
            kl = tf.stop_gradient(kl)
        return Move(state, zero + 1, zero, kl, zero, f, zero, log_prob)

    def step(self, x: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        outcomes, count = self.dynamics.outcomes, batch_size(x)
        if outcomes is None:
            return self._draw(count, noise[0])
        # Every outcome is seen, however rare; `local` weights it by its probability.
        index = tf.random.stateless_uniform([count], noise[0], 0, len(outcomes), tf.int32)
        return tf.gather(tf.constant(outcomes, x.dtype), index)

    def local(self, x: tf.Tensor, terms: Terms) -> Local:
        (f, density), log_prob, outcomes = terms, log_density(self.law, x), self.dynamics.outcomes
        scgf = self.k * f - (log_prob - density)
        weight = tf.ones_like(scgf) if outcomes is None else tf.exp(log_prob) * len(outcomes)
        return Local(scgf, f, weight)

    def generate(self, x: tf.Tensor, noise: tf.Tensor) -> Move:
        dynamics, move = self.dynamics, self.move(x, noise)
        state = move.state
        if self.reweights:
            seeds = tf.random.experimental.stateless_split(noise[0], 3)
            pool = self._draw(_CANDIDATES + 8 * tf.shape(x)[0], seeds[0])
            logits = tf.cast(
                self.local(pool, dynamics.terms(self.in_logits, pool)).scgf, tf.float64
            )
            chosen = tf.random.stateless_categorical(logits[None], tf.shape(x)[0], seeds[1])[0]
            equal = tf.reduce_max(logits) - tf.reduce_min(logits) < 1e-4
            state = tf.where(equal, state, tf.gather(pool, chosen))
            if dynamics.quadrature is not None:
                listed, scgf, serves = dynamics.quadrature.draw(self.k, tf.shape(x)[0], seeds[2])
                is_exact = equal & (tf.abs(logits[0] - scgf) < 1e-4)
                state = tf.where(serves & ~is_exact, listed, state)
        state = tf.sigmoid(state) if self.in_logits else state
        return move._replace(state=state, observable_jump=dynamics.f(state))
