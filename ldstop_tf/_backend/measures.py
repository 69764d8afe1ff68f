"""Log densities that are −∞ outside the support, where tfp's `log_prob` may be anything."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from tensorflow_probability import bijectors as tfb
from tensorflow_probability import distributions as tfd

_UNBOUNDED_COUNTS = tfd.Poisson, tfd.Geometric, tfd.NegativeBinomial
_OTHER_DISCRETE = (
    *(tfd.FiniteDiscrete, tfd.Empirical, tfd.Deterministic, tfd.VectorDeterministic),
    *(tfd.Multinomial, tfd.DirichletMultinomial, tfd.OneHotCategorical, tfd.QuantizedDistribution),
)


class _Measure(NamedTuple):
    """Logarithms. A bijector stretches the density and leaves the mass alone."""

    mass: tf.Tensor | None = None
    density: tf.Tensor | None = None

    def whole(self) -> tf.Tensor:
        if self.mass is None or self.density is None:
            return self.density if self.mass is None else self.mass
        return tf.where(self.mass > -math.inf, self.mass, self.density)

    def map(self, change: Callable[[tf.Tensor], tf.Tensor]) -> "_Measure":
        return _Measure(*(None if part is None else change(part) for part in self))


def log_prob(law: tfd.Distribution, x: tf.Tensor) -> tf.Tensor:
    """Like `law.log_prob`, in the type of `x`: the mass at an atom, and elsewhere the density."""
    return _measure(law, x, None).whole()


def is_transformed(law: tfd.Distribution) -> bool:
    """Whether it is a law put through a one-to-one bijector, and not a family with its own name."""
    plain = type(law).__name__.lstrip("_") == "TransformedDistribution"
    return plain and law.bijector._is_injective


def parts_of(law: tfd.Distribution) -> Sequence[tfd.Distribution]:
    """The laws that this one mixes, repeats or transforms."""
    if isinstance(law, tfd.Mixture):
        return law.components
    if isinstance(law, tfd.MixtureSameFamily):
        return [law.components_distribution]
    wraps = isinstance(law, tfd.Independent | tfd.Sample | tfd.BatchBroadcast)
    return [law.distribution] if wraps or is_transformed(law) else []


def has_atoms(law: tfd.Distribution) -> bool:
    """Whether any single value is known to have a probability."""
    if parts := parts_of(law):
        return any(map(has_atoms, parts))
    counts = tfd.Bernoulli, tfd.Binomial, tfd.BetaBinomial, tfd.Categorical, tfd.Zipf, tfd.Skellam
    return isinstance(law, (*counts, *_UNBOUNDED_COUNTS, *_OTHER_DISCRETE))


def support_bijector(law: tfd.Distribution) -> tfb.Bijector | None:
    """tfp's bijector from the real numbers onto the support, mended where it is unusable."""
    if is_transformed(law) and not law.event_shape.rank:
        inner = support_bijector(law.distribution)
        return None if inner is None else law.bijector(inner)
    if isinstance(law, tfd.InverseGamma):  # tfp's refuses the ends when it validates them
        return tfb.Exp()
    if isinstance(law, tfd.InverseGaussian):  # tfp's has float32 built in
        return tfb.Softplus(low=tf.zeros([], law.dtype))
    if _is_cut_on_one_side(law):  # tfp's is a sigmoid, which needs two finite ends
        is_above = bool(np.isfinite(tf.get_static_value(law.low)).all())
        end, way = (law.low, 1) if is_above else (law.high, -1)
        return tfb.Chain([tfb.Shift(end), tfb.Scale(tf.constant(way, law.dtype)), tfb.Softplus()])
    try:
        return law.experimental_default_event_space_bijector()
    except (NotImplementedError, TypeError):  # tfp's simplex fails with NumPy 2.4
        return None


def _is_cut_on_one_side(law: tfd.Distribution) -> bool:
    if not isinstance(law, tfd.TruncatedNormal | tfd.TruncatedCauchy):
        return False
    ends = [tf.get_static_value(end) for end in (law.low, law.high)]
    if any(end is None for end in ends):
        return False
    return bool(np.all(np.isinf(ends[0]) != np.isinf(ends[1])))


def _measure(law: tfd.Distribution, x: tf.Tensor, slack: tf.Tensor | None) -> _Measure:
    """`slack` is how far the rounding in bijectors may have moved `x` off an atom."""
    if isinstance(law, tfd.Mixture):
        return _mixed(law, x, slack)
    if isinstance(law, tfd.MixtureSameFamily):
        axis, weights = -1 - law.event_shape.rank, _log_weights(law.mixture_distribution, x)
        slack = None if slack is None else tf.expand_dims(slack, axis)
        each = _measure(law.components_distribution, tf.expand_dims(x, axis), slack)
        return each.map(lambda part: _log_sum(part + weights))
    if is_transformed(law):
        return _transformed(law, x, slack)
    repeats = isinstance(law, tfd.Sample) and not law.batch_shape.rank
    if repeats or isinstance(law, tfd.Independent | tfd.BatchBroadcast):
        each = _measure(law.distribution, x, slack)
        axes = list(range(law.distribution.event_shape.rank - law.event_shape.rank, 0))
        total = tf.reduce_sum(each.whole(), axes)
        return _Measure(mass=total) if each.density is None else _Measure(density=total)
    if has_atoms(law):
        return _Measure(mass=_mass(law, x, slack))
    return _Measure(density=_density(law, x))


def _log_weights(choice: tfd.Categorical, like: tf.Tensor) -> tf.Tensor:
    return tf.nn.log_softmax(tf.cast(choice.logits_parameter(), like.dtype))


def _log_sum(terms: tf.Tensor) -> tf.Tensor:
    """Over the last axis, with a finite gradient where every term is −∞."""
    empty = tf.reduce_all(tf.equal(terms, -math.inf), axis=-1)
    total = tf.reduce_logsumexp(tf.where(empty[..., None], tf.zeros_like(terms), terms), axis=-1)
    return _without(empty, total)


def _without(outside: tf.Tensor, values: tf.Tensor) -> tf.Tensor:
    return tf.where(outside, tf.constant(-math.inf, values.dtype), values)


def _mixed(law: tfd.Mixture, x: tf.Tensor, slack: tf.Tensor | None) -> _Measure:
    weights, totals = _log_weights(law.cat, x), []
    for kind in zip(*(_measure(part, x, slack) for part in law.components), strict=True):
        terms = [part + weights[..., i] for i, part in enumerate(kind) if part is not None]
        totals.append(_log_sum(tf.stack(terms, axis=-1)) if terms else None)
    return _Measure(*totals)


def _transformed(law: tfd.Distribution, x: tf.Tensor, slack: tf.Tensor | None) -> _Measure:
    y = tf.cast(x, law.dtype)
    z = law.bijector.inverse(y)
    if has_atoms(law) and y.dtype.is_floating:
        rounding = 8 * float(np.finfo(y.dtype.as_numpy_dtype).eps)
        nudge = rounding * tf.abs(y) + (0 if slack is None else tf.cast(slack, y.dtype))
        slack = tf.abs(law.bijector.inverse(y + nudge) - z) + rounding * (1 + tf.abs(z))
        slack = tf.cast(slack, x.dtype)
    z = tf.cast(z, x.dtype)
    unreached = ~tf.math.is_finite(z)
    mass, density = _measure(law.distribution, tf.where(unreached, tf.zeros_like(z), z), slack)
    if density is not None:
        density += tf.cast(law.bijector.inverse_log_det_jacobian(y, law.event_shape.rank), x.dtype)
    outside = tf.reduce_any(unreached, list(range(-law.distribution.event_shape.rank, 0)))
    return _Measure(mass, density).map(functools.partial(_without, outside))


def _plain(law: tfd.Distribution, x: tf.Tensor) -> tf.Tensor:
    return tf.cast(law.log_prob(tf.cast(x, law.dtype or x.dtype)), x.dtype)


def _range_of_counts(law: tfd.Distribution) -> tuple[float, float | tf.Tensor] | None:
    if isinstance(law, tfd.Bernoulli):
        return 0.0, 1.0
    if isinstance(law, tfd.Binomial | tfd.BetaBinomial):
        return 0.0, law.total_count
    if isinstance(law, tfd.Categorical):
        return 0.0, law.logits_parameter().shape[-1] - 1.0
    if isinstance(law, tfd.Zipf | tfd.Skellam):
        return 1.0 if isinstance(law, tfd.Zipf) else -math.inf, math.inf
    return (0.0, math.inf) if isinstance(law, _UNBOUNDED_COUNTS) else None


def _mass(law: tfd.Distribution, x: tf.Tensor, slack: tf.Tensor | None) -> tf.Tensor:
    if (ends := _range_of_counts(law)) is not None:
        whole = tf.round(x)
        inside = tf.abs(x - whole) <= (0 if slack is None else slack)
        inside &= (whole >= ends[0]) & (whole <= tf.cast(ends[1], x.dtype))
        least = tf.constant(max(ends[0], 0.0), x.dtype)
        return _without(~inside, _plain(law, tf.where(inside, whole, least)))
    names = [name for name in ("outcomes", "samples", "loc") if hasattr(law, name)]
    if slack is not None and names and not law.event_shape.rank:
        atoms = tf.sort(tf.reshape(tf.cast(getattr(law, names[0]), x.dtype), [-1]))
        above = tf.searchsorted(atoms, tf.reshape(x - slack, [-1]))
        nearest = tf.reshape(tf.gather(atoms, tf.minimum(above, tf.size(atoms) - 1)), tf.shape(x))
        x = tf.where(tf.abs(nearest - x) <= slack, nearest, x)
    if isinstance(law, tfd.Empirical) and law.samples.shape.rank == 1:
        # By a search: tfp compares each value with every sample.
        atoms, flat = tf.sort(tf.cast(law.samples, x.dtype)), tf.reshape(x, [-1])
        count = tf.searchsorted(atoms, flat, "right") - tf.searchsorted(atoms, flat, "left")
        return tf.reshape(tf.math.log(tf.cast(count, x.dtype) / atoms.shape[0]), tf.shape(x))
    return _plain(law, x)


def _half_normal_density(law: tfd.TruncatedNormal, x: tf.Tensor) -> tf.Tensor:
    """tfp's own has a NaN gradient, from the end that is infinite."""
    loc, scale, low, high = (tf.cast(p, x.dtype) for p in (law.loc, law.scale, law.low, law.high))
    whole = tfd.Normal(loc, scale)
    is_above = tf.math.is_finite(low)
    end = tf.where(is_above, low, high)
    kept = tf.where(is_above, whole.log_survival_function(end), whole.log_cdf(end))
    return _without((x < low) | (x > high), whole.log_prob(x) - kept)


def _density(law: tfd.Distribution, x: tf.Tensor) -> tf.Tensor:
    if isinstance(law, tfd.MultivariateNormalDiag):  # tfp's own takes tens of milliseconds
        loc, scale = (law.parameters.get(name) for name in ("loc", "scale_diag"))
        if tf.is_tensor(loc) and tf.is_tensor(scale):
            loc, scale = tf.cast(loc, x.dtype), tf.cast(scale, x.dtype)
            each = ((x - loc) / scale) ** 2 + 2 * tf.math.log(tf.abs(scale) * math.tau**0.5)
            return -tf.reduce_sum(each, axis=-1) / 2
    if isinstance(law, tfd.TruncatedNormal) and _is_cut_on_one_side(law):
        return _half_normal_density(law, x)
    if law.event_shape.rank != 0 or isinstance(law, tfd.Normal | tfd.Uniform):
        return _plain(law, x)
    onto = support_bijector(law)
    if onto is None or isinstance(onto, tfb.Identity):
        return _plain(law, x)
    one, inner, other = (
        tf.stop_gradient(tf.cast(onto.forward(tf.constant(u, law.dtype)), x.dtype))
        for u in (-math.inf, 0.0, math.inf)
    )
    outside = ((x < one) & (x < other)) | ((x > one) & (x > other))
    # A value from inside stands in, since a NaN would reach the gradient through `where`.
    return _without(outside, _plain(law, tf.where(outside, inner, x)))
