"""IID variables with default settings: each point is right, or says that it is not."""

import cases
import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from cases import Case, tfd
from numpy import expm1, log, log1p, logaddexp
from numpy.testing import assert_allclose
from scipy import special, stats

import ldstop_tf as ld
from ldstop_tf.errors import ConvergenceWarning, DivergenceWarning

pytestmark = pytest.mark.filterwarnings("error::ldstop_tf.errors.LDSTOPWarning")

NORMAL, PLANE = tfd.Normal(0.0, 1.0), tfd.Normal([0.0, 0.0], 1.0)
FAR_BUMP = tfd.MixtureSameFamily(
    tfd.Categorical(probs=[0.999, 0.001]), tfd.Normal([0.0, 30.0], [1.0, 0.5])
)


def total(x):
    return tf.reduce_sum(x, axis=1)


def first(x):
    return x[:, 0]


def iid(law, f=None, scgf=None):
    return Case(ld.IID(law), f and ld.Observable(f), scgf)


def far_bump_scgf(k):
    return logaddexp(log(0.999) + k**2 / 2, log(0.001) + 30 * k + k**2 / 8)


def beta_scgf(a, b):
    return lambda k: log(special.hyp1f1(a, a + b, k))


def each(table, quick):
    """The rows of `table`; all but those named in `quick` are slow."""
    return pytest.mark.parametrize(
        "row",
        [
            pytest.param(row, id=name, marks=[] if name in quick else pytest.mark.slow)
            for name, row in table.items()
        ],
    )


@pytest.mark.parametrize(
    ("case", "k"), [(cases.exponential, (-2, 0.7, 0.05)), (cases.bernoulli, (-3, 3, 0.2))]
)
def test_the_papers_grids(case, k):
    result = case().fit(ld.k_grid(*k))
    assert_allclose(result.scgf, case().exact(result.k), rtol=0, atol=1e-6)
    assert_allclose(result.a, case().slope(result.k), rtol=0, atol=1e-6)


def test_the_exponential_keeps_the_points_before_its_edge():
    with pytest.warns(DivergenceWarning, match="between k = 0.9 and k = 1.2") as caught:
        result = cases.exponential().fit([0.9, 1.2])
    assert sum(warning.category is DivergenceWarning for warning in caught) == 1
    assert list(result.status) == ["ok", "diverged"]
    assert_allclose(result.scgf, [log(10), np.nan])


EXACT = {
    "normal": (tfd.Normal(1.0, 2.0), None, [-3, 10], lambda k: k + 2 * k**2),
    "gamma": (tfd.Gamma(0.1, 2.0), None, [-5, 1.9], lambda k: -0.1 * log(1 - k / 2)),
    "gamma that underflows": (tfd.Gamma(0.005, 1.0), None, [-30, 0.9], lambda k: -log(1 - k) / 200),
    "poisson": (tfd.Poisson(3.0), None, [-5, 3], lambda k: 3 * expm1(k)),
    "binomial": (tfd.Binomial(20.0, probs=0.25), None, [-2, 5], lambda k: 20 * log1p(expm1(k) / 4)),
    "geometric": (tfd.Geometric(probs=0.5), None, [0.6], lambda k: -log(2 - np.exp(k))),
    "uniform": (tfd.Uniform(0.0, 1.0), None, [-50, 2], lambda k: log(expm1(k) / k)),
    "arcsine": (tfd.Beta(0.5, 0.5), None, [-3, 10], beta_scgf(0.5, 0.5)),
    "beta that rounds to 1": (tfd.Beta(0.5, 0.125), None, [-30, 10], beta_scgf(0.5, 0.125)),
    "categorical": (
        tfd.Categorical(probs=[0.5, 0, 0.5 - 1e-9, 1e-9]),
        None,
        [-3, 30],
        lambda k: log((1 + np.exp(2 * k)) / 2 + 1e-9 * np.exp(3 * k)),
    ),
    "empirical": (
        tfd.Empirical([0.0, 0.5, 0.5, 3.25]),
        None,
        [-1, 2],
        lambda k: log((1 + 2 * np.exp(k / 2) + np.exp(3.25 * k)) / 4),
    ),
    "shifted": (
        tfd.TransformedDistribution(tfd.Exponential(1.0), tfp.bijectors.Shift(2.0)),
        None,
        [0.5],
        lambda k: 2 * k - log(1 - k),
    ),
    "pareto": (tfd.Pareto(3.0, 1.0), None, [-1], lambda k: log(3 * special.expn(4, -k))),
    "far bump": (FAR_BUMP, None, [-1, 0.1, 1], far_bump_scgf),
    "unlike parts": (
        tfd.Mixture(tfd.Categorical(probs=[0.5, 0.5]), [NORMAL, tfd.Laplace(0.0, 1.0)]),
        None,
        [0.5],
        lambda k: log(np.exp(k**2 / 2) / 2 + 0.5 / (1 - k**2)),
    ),
    "logarithm": (tfd.LogNormal(0.0, 1.0), tf.math.log, [-3, 3], lambda k: k**2 / 2),
    "rare event": (
        NORMAL,
        lambda x: tf.cast(x > 5, tf.float32),
        [1, 20],
        lambda k: log1p(stats.norm.sf(5) * expm1(k)),
    ),
    "f that overflows": (
        NORMAL,
        lambda x: tf.math.log(tf.cosh(x)),
        [1],
        lambda k: log(stats.norm.expect(lambda x: np.cosh(x) ** k, lb=-12, ub=12, epsabs=1e-13)),
    ),
    "vector normal": (
        tfd.MultivariateNormalTriL([0.0, 1.0], [[1.0, 0.0], [0.5, 2.0]]),
        total,
        [-1, 2],
        lambda k: k + 6.25 * k**2 / 2,
    ),
    "multinomial": (
        tfd.Multinomial(5.0, probs=[0.25, 0.25, 0.5]),
        first,
        [1, 4],
        lambda k: 5 * log1p(expm1(k) / 4),
    ),
}


@each(EXACT, quick={"beta that rounds to 1", "far bump"})
def test_exact_laws(row):
    law, f, k, scgf = row
    case = iid(law, f, scgf)
    result = case.fit(k)
    assert_allclose(result.scgf, case.exact(k), rtol=0, atol=1e-6)
    assert_allclose(result.a, case.slope(k), rtol=1e-6, atol=1e-6)


SAMPLED = {
    "product": (PLANE, lambda x: x[:, 0] * x[:, 1], 0.3, lambda k: -log(1 - k**2) / 2),
    "cube": (tfd.Uniform([0.0] * 3, 1.0), total, 2, lambda k: 3 * log(expm1(k) / k)),
    "dirichlet": (tfd.Dirichlet([1.0] * 3), first, 1, beta_scgf(1, 2)),
}


@each(SAMPLED, quick={"product"})
def test_vector_laws_that_leave_their_family_are_right_within_errors(row):
    law, f, k, scgf = row
    case = iid(law, f, scgf)
    result = case.fit(k)
    assert abs(result.scgf - case.exact(k)) < 4 * result.scgf_err < 0.02
    assert abs(result.a - case.slope(k)) < 4 * result.a_err


INFINITE = {
    "student": (tfd.StudentT(30.0, 0.0, 1.0), None, [-0.1, 0.01]),
    "lognormal": (tfd.LogNormal(0.0, 0.1), None, [0.01]),
    "weibull": (tfd.Weibull(0.9, 1.0), None, [0.01]),
    "gamma at its edge": (tfd.Gamma(0.1, 2.0), None, [2]),
    "squared counts": (tfd.Poisson(1.0), tf.square, [0.01]),
    "cubed normal": (NORMAL, lambda x: x**3, [-1e-3, 1e-3]),
    "exponential f": (NORMAL, tf.exp, [0.1]),
    "product": (PLANE, lambda x: x[:, 0] * x[:, 1], [-1.2, 1.2]),
    "vector student": (tfd.StudentT([30.0, 30.0], 0.0, 1.0), lambda x: x[:, 0] - x[:, 1], [0.05]),
}


@each(INFINITE, quick={"lognormal", "weibull"})
def test_heavy_tails_diverge(row):
    law, f, k = row
    with pytest.warns(DivergenceWarning):
        result = iid(law, f).fit(k)
    assert set(result.status) == {"diverged"}
    assert np.isnan(result.scgf).all()


OUT_OF_REACH = {
    "second mode": (PLANE, lambda x: tf.abs(x[:, 0]), 6),
    "rare coin": (tfd.Bernoulli(probs=[0.5, 1e-6]), total, 20),
    "rare event": (PLANE, lambda x: x[:, 1] + 20 * tf.cast(x[:, 0] > 5, x.dtype), 1),
    "rare component": (
        tfd.MixtureSameFamily(
            tfd.Categorical(probs=[1 - 1e-7, 1e-7]),
            tfd.MultivariateNormalDiag([[0.0, 0.0], [20.0, 20.0]]),
        ),
        total,
        1,
    ),
    "pole": (NORMAL, lambda x: tf.math.log(tf.abs(x - 1)), -1.2),
    "infinite mean": (tfd.Pareto(0.9, 1.0), None, 0),
    "no mean": (tfd.Cauchy(0.0, 1.0), None, 0),
}


@each(OUT_OF_REACH, quick={"second mode", "rare coin", "infinite mean"})
def test_what_draws_cannot_reach_is_not_ok(row):
    law, f, k = row
    with pytest.warns(ConvergenceWarning):
        assert list(iid(law, f).fit(k).status) == ["unconverged"]


@pytest.mark.slow
def test_an_infinite_variance_is_not_given_a_number():
    result = iid(tfd.StudentT(1.9, 3.0, 1.0)).fit(0)
    assert result.typical_value == pytest.approx(3)
    assert result.asymptotic_variance == np.inf


def test_a_failed_fit_does_not_make_a_finite_sum_diverge():
    class Failing(ld.LDSTOPTrainer):
        def train_step(self, k):
            return super().train_step(k) | ({"loss": np.nan} if k else {})

    result = Failing(ld.IID(tfd.Exponential(1.0)), seed=0).fit(0.5, verbose=0)
    assert_allclose([result.scgf, result.a], [[log(2)], [2]])
    draws = result.driven(0.5).simulate(1000, 4, seed=0).states[:, 1:]
    assert abs(draws.mean() - 2) < 4 * 2 / np.sqrt(draws.size)
