"""Each of SciPy's laws gives the λ of its own density, or is refused clearly."""

import numpy as np
import pytest
from scipy import integrate, special, stats
from scipy.stats._distr_params import distcont, distdiscrete

import ldstop_tf as ld
from ldstop_tf._backend.distributions import tfd
from ldstop_tf.errors import DivergenceWarning, InputError

INF = np.inf


def exact_scgf(law, k):
    """By SciPy's own quantiles or masses."""
    if hasattr(law, "pmf"):
        loc = law.kwds.get("loc", 0)
        counts = np.arange(-2000, 2000)
        return k * loc + special.logsumexp(law.dist.logpmf(counts, *law.args) + k * counts)

    def both_halves(share):
        return np.exp(k * law.ppf(share)) + np.exp(k * law.isf(share))

    return np.log(integrate.tanhsinh(both_halves, 0, 0.5, rtol=1e-10).integral)


def assert_fits(law, k, reference=None):
    found = ld.LDSTOPTrainer(ld.IID(law), seed=0).fit(k, verbose=0)
    assert found.status[0] == "ok", found
    exact = exact_scgf(reference or law, k)
    assert abs(found.scgf[0] - exact) < 3 * found.scgf_err[0] + 1e-7, (found, exact)
    assert found.scgf_err[0] < 1e-4
    return found


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("law", "k"),
    [
        (stats.truncnorm(0, INF), -0.4),
        (stats.invgauss(0.5), 0.4),
        (stats.gamma(0.3, loc=1), 0.4),
        (stats.t(INF), 0.4),
        (stats.nbinom(0.4, 0.4), 0.2),
        (stats.randint(0, 5, loc=0.3), 0.4),
        slow(stats.truncnorm(-INF, 1, 2, 3), 1.5),
        slow(stats.truncnorm(8, INF), 3.0),
        slow(stats.truncnorm(-INF, INF), 0.4),
        slow(stats.gamma(0.02, loc=5, scale=3), -0.4),
        slow(stats.chi2(1, loc=2), 0.3),
        slow(stats.weibull_min(0.3, loc=1), -0.4),
        slow(stats.beta(0.2, 0.2, 1, 3), 0.4),
        slow(stats.invgauss(3, 1, 2), -0.4),
        slow(stats.invgamma(0.3, 1), -0.4),
    ],
)
def test_a_law_with_an_awkward_end_or_parameter(law, k):
    assert_fits(law, k)


def test_a_half_line_in_tfp_too():
    law = tfd.TruncatedNormal(1.0, 2.0, -INF, 0.0)
    found = assert_fits(law, 0.5, stats.truncnorm(-INF, -0.5, 1, 2))
    draws = found.driven(0.5).simulate(trajectories=4000, horizon=1).states[:, -1]
    tilted = stats.truncnorm(-INF, -1.5, 3, 2)
    assert draws.max() <= 0
    assert draws.mean() == pytest.approx(tilted.mean(), abs=4 * tilted.std() / 4000**0.5)


def test_a_power_tail_diverges():
    with pytest.warns(DivergenceWarning):
        found = ld.LDSTOPTrainer(ld.IID(stats.invgamma(4))).fit(0.1, verbose=0)
    assert found.status[0] == "diverged"


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (stats.multivariate_normal([0, 0], np.ones((2, 2)), allow_singular=True), "rank 1 in 2"),
        (stats.norm(0, INF), "infinite parameter"),
        (stats.gamma(INF), "infinite parameter"),
        (stats.dirichlet([1, 2]), "no known form"),
    ],
)
def test_a_law_with_no_density_here_is_refused(law, message):
    with pytest.raises(InputError, match=message):
        ld.IID(law)


@pytest.mark.slow
@pytest.mark.parametrize("listed", [distcont, distdiscrete])
def test_every_law_in_scipy(listed):
    moved, fitted = {"loc": -3.3} | ({"scale": 1.7} if listed is distcont else {}), 0
    for name, shapes in (pair for pair in listed if isinstance(pair[0], str)):
        law = getattr(stats, name)(*shapes, **moved)
        try:
            ld.IID(law)
        except InputError as error:
            assert "no known form" in str(error)
            continue

        if name in ("cauchy", "t"):
            with pytest.warns(DivergenceWarning):
                ld.LDSTOPTrainer(ld.IID(law)).fit(-0.2, verbose=0)
        else:
            assert_fits(law, -0.2)
        fitted += 1
    assert fitted >= 10
