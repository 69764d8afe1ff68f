"""Reading SciPy's laws as tfp distributions, and checking data."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from scipy import stats

from ldstop_tf._backend.distributions import tfb, tfd
from ldstop_tf.errors import InputError
from ldstop_tf.inputs.containers import dense_numbers, is_frame

_ZERO, _ONE = np.float64(0), np.float64(1)

# From SciPy's shapes and its scale. Those in the first table take its `loc` too.
_PLACED: dict[str, Callable[..., tfd.Distribution]] = {
    "norm": tfd.Normal,
    "laplace": tfd.Laplace,
    "logistic": tfd.Logistic,
    "cauchy": tfd.Cauchy,
    "gumbel_r": tfd.Gumbel,
    "t": lambda df, *rest: tfd.Normal(*rest) if np.isinf(df).all() else tfd.StudentT(df, *rest),
    "uniform": lambda loc, scale: tfd.Uniform(loc, loc + scale),
    "triang": lambda c, loc, scale: tfd.Triangular(loc, loc + scale, loc + c * scale),
    "truncnorm": lambda a, b, loc, s: _truncated_normal(loc, s, loc + a * s, loc + b * s),
}
_SCALED: dict[str, Callable[..., tfd.Distribution]] = {
    "expon": lambda scale: tfd.Exponential(1 / scale),
    "gamma": lambda a, scale: tfd.Gamma(a, 1 / scale),
    "erlang": lambda a, scale: tfd.Gamma(a, 1 / scale),
    "chi2": lambda df, scale: tfd.Gamma(df / 2, 0.5 / scale),
    "invgamma": tfd.InverseGamma,
    "invgauss": lambda mu, scale: tfd.InverseGaussian(mu * scale, scale),
    "lognorm": lambda s, scale: tfd.LogNormal(np.log(scale), s),
    "halfnorm": tfd.HalfNormal,
    "weibull_min": tfd.Weibull,
    "rayleigh": lambda scale: tfd.Weibull(2 * _ONE, scale * np.sqrt(2)),
    "pareto": tfd.Pareto,
    "beta": lambda a, b, scale: _moved(tfd.Beta(a, b), _ZERO, scale),
}
_COUNTS: dict[str, Callable[..., tfd.Distribution]] = {
    "poisson": tfd.Poisson,
    "binom": lambda n, p: tfd.Binomial(n, probs=p),
    "bernoulli": lambda p: tfd.Binomial(_ONE, probs=p),
    "nbinom": lambda n, p: tfd.NegativeBinomial(n, probs=1 - p, require_integer_total_count=False),
    "geom": lambda p: _moved(tfd.Geometric(probs=p), _ONE, _ONE),
}
_HAVE_LIMITS = ("t", "truncnorm")  # which are laws also where a shape is infinite
_MOST_OUTCOMES = 1000


def is_scipy(law: object) -> bool:
    return type(law).__module__.startswith("scipy.stats") or isinstance(law, stats.rv_discrete)


def from_scipy(law: Any) -> tfd.Distribution:
    """The same law. Drawing, densities and their derivatives must all run in a graph."""
    if type(law).__name__ == "multivariate_normal_frozen":
        return _multivariate_normal(law)
    if isinstance(law, stats.rv_continuous | stats.rv_discrete):
        if law.shapes:
            raise InputError(f"Give the law its parameters, as in {law.name}({law.shapes}).")
        law = law()
    family = getattr(law, "dist", None)
    name = getattr(family, "name", type(law).__name__)
    is_known = type(family) is type(getattr(stats, name, None))
    if family is not None and np.isnan(law.support()).any():
        raise InputError(f"scipy.stats.{name} has a parameter out of range.")
    if is_known and name in _PLACED | _SCALED | _COUNTS:
        *shapes, loc, scale = _parameters(law)
        bounded = [loc, scale] if name in _HAVE_LIMITS else [*shapes, loc, scale]
        if not all(np.isfinite(part).all() for part in bounded):
            raise InputError(f"scipy.stats.{name} has an infinite parameter. Give finite ones.")
        if name in _PLACED:
            return _PLACED[name](*shapes, loc, scale)
        made = _SCALED[name](*shapes, scale) if name in _SCALED else _COUNTS[name](*shapes)
        return _moved(made, loc, _ONE)
    if isinstance(family, stats.rv_discrete) and np.ptp(law.support()) < _MOST_OUTCOMES:
        return _finite_law(law)
    raise InputError(
        f"The SciPy law {name} has no known form in tfp. Use one from tfp.distributions, or any of "
        f"{', '.join(sorted(_PLACED | _SCALED | _COUNTS))}, multivariate_normal, or a finite law."
    )


def read_data(data: Any) -> np.ndarray:
    """One finite number a draw."""
    values = dense_numbers(data.to_numpy() if is_frame(data) else data, "The data").squeeze()
    if values.ndim != 1 or len(values) < 2:
        raise InputError(
            f"The data have shape {values.shape}. Give at least two draws, each one number: for "
            "vectors, give the observable's value at each."
        )
    if not np.isfinite(values).all():
        raise InputError("The data hold NaN or infinity. Drop those draws, or mend them.")
    return values.copy()


def _truncated_normal(
    loc: np.ndarray, scale: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tfd.Distribution:
    if np.isinf(low).all() and np.isinf(high).all():
        return tfd.Normal(loc, scale)
    return tfd.TruncatedNormal(loc, scale, low, high)


def _multivariate_normal(law: Any) -> tfd.Distribution:
    rank = law.cov_object.rank
    if rank < law.dim:
        raise InputError(
            f"The covariance is singular, with rank {rank} in {law.dim} dimensions, so the law has "
            f"no density. Draw z from `multivariate_normal(np.zeros({rank}))` instead, and let `f` "
            "compute x = mean + z @ L.T, where L @ L.T is the covariance."
        )
    return tfd.MultivariateNormalTriL(law.mean, np.linalg.cholesky(law.cov))


def _finite_law(law: Any) -> tfd.Distribution:
    """It is shifted last, since SciPy gives no mass to a value that rounding has moved."""
    family = law.dist
    *shapes, loc, _ = _parameters(law)
    if hasattr(family, "xk"):
        values, weights = family.xk, family.pk
    else:
        low, high = family.support(*shapes)
        values = np.arange(low, high + 1)
        weights = family.pmf(values, *shapes)

    kept = weights > 0
    return tfd.FiniteDiscrete(values[kept] + loc, probs=weights[kept] / weights.sum())


def _parameters(law: Any) -> list[np.ndarray]:
    """The shapes, `loc` and `scale`, however they were passed."""
    names = [*(law.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0, "scale": 1} | dict(zip(names, law.args, strict=False)) | law.kwds
    return [np.asarray(given[name], float) for name in names]


def _moved(law: tfd.Distribution, loc: np.ndarray | float, scale: Any) -> tfd.Distribution:
    if np.any(scale != 1):
        law = tfd.TransformedDistribution(law, tfb.Scale(scale))
    return (
        tfd.TransformedDistribution(law, tfb.Shift(tf.constant(loc, tf.float64)))
        if np.any(loc)
        else law
    )
