"""`kernel(x)` against the fast sampler, and against the law written out by hand."""

from pathlib import Path

import cases
import numpy as np
import pytest
import tensorflow as tf
from cases import Case, tfd
from scipy import stats
from workflows import compiled, lazy_walk

import ldstop_tf as ld

pytestmark = pytest.mark.filterwarnings("ignore::ldstop_tf.errors.ConvergenceWarning")
DRAWS = 4000


def wide_noise():
    process = ld.Diffusion(lambda x: -x, [[1.0, 0.5, 0.3], [0.0, 1.0, -2.0]], [0.0, 0.0], dt=0.05)
    return Case(process, ld.Observable(f=lambda x: x[:, 0] ** 2), None)


def pair_of_normals():
    return Case(
        ld.IID(tfd.Normal([0.0, 1.0], 1.0)), ld.Observable(f=lambda x: x[:, 0] + x[:, 1]), None
    )


def assert_same_law(one, other):
    one, other = (np.reshape(part, (DRAWS, -1)).astype(float) for part in (one, other))
    for way in (*np.eye(one.shape[1]), np.random.default_rng(0).normal(size=one.shape[1])):
        assert stats.ks_2samp(np.round(one @ way, 9), np.round(other @ way, 9)).pvalue > 1e-4


@pytest.mark.parametrize(
    ("make", "x"),
    [
        (cases.small_chain, 1),
        (cases.three_states, 2),
        (lazy_walk, [2.0]),
        (lambda: cases.ising(4), [0.0, 1.0, 1.0, 0.0]),
        (cases.ring, [6.25]),  # so near the period that steps wrap
        (cases.degenerate_noise, [1.0, -0.5]),
        (wide_noise, [1.0, -0.5]),
        (cases.exponential, 1.0),
        (pair_of_normals, [0.0, 0.0]),
        pytest.param(cases.birth_and_death, [2.0], marks=pytest.mark.slow),
        pytest.param(cases.multiplicative_noise, [3.0], marks=pytest.mark.slow),
    ],
)
def test_draws_agree_with_the_fast_sampler(make, x):
    case = make()
    result = compiled(case).fit(0.1, epochs=2, trajectories=64, average_last=1, verbose=0)
    step = getattr(case.process, "dt", 1)
    for k, owner in ((0.0, case.process), (0.1, result.driven(0.1))):
        law = owner.kernel([x, x])
        assert isinstance(law, tfd.Distribution) and law.batch_shape == [2]
        fast = result.driven(k).simulate(DRAWS, step, seed=1, x0=x).states[:, 1]
        assert_same_law(law.sample(DRAWS, seed=(0, 1))[:, 1], fast)


def test_densities_from_a_stored_result_inside_a_graph(tmp_path):
    compiled(cases.ornstein_uhlenbeck()).fit(0.3, verbose=0).save(tmp_path / "result")
    driven = ld.Result.load(tmp_path / "result").driven(0.3)
    density = tf.function(lambda x, y: driven.kernel(x).log_prob(y))
    found = density(*(tf.constant([[value]], tf.float64) for value in (2.0, 2.1)))
    assert found.numpy() == pytest.approx(
        stats.norm.logpdf(2.1, 2 - 0.02 * np.sqrt(0.4), 0.1), rel=1e-6
    )


def test_densities_of_a_tilted_law_a_wrapped_step_and_a_jump_chain():
    tilted = cases.exponential().fit(0.5).driven(0.5).kernel([1.0, 2.0])
    np.testing.assert_allclose(
        tilted.log_prob([[3.0], [1.0]]), [[np.log(0.5) - y / 2] * 2 for y in (3, 1)]
    )
    mean = 6.25 + 0.01 * (1.5 + np.sin(6.25)) - 2 * np.pi
    assert cases.ring().process.kernel(6.25).log_prob([0.05]).numpy() == pytest.approx(
        stats.norm.logpdf(0.05, mean, 0.1)
    )
    np.testing.assert_allclose(cases.birth_and_death().process.kernel(1).prob([2.0]), 0.75)


def test_a_result_of_the_first_release_gives_a_kernel_or_says_why_not():
    stored = Path(__file__).parents[1] / "stored" / "v1"
    chain = ld.Result.load(stored / "chain.ldstop").driven(0.3)
    np.testing.assert_allclose(chain.kernel([0, 1]).probs, chain.transition_matrix().toarray())
    with pytest.raises(ld.errors.InputError, match="Fit again"):
        ld.Result.load(stored / "spring.ldstop").driven(0.3).kernel(0.0)
