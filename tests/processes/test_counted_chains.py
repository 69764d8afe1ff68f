"""A chain that is counted from data has the noise of its counts in its errors."""

import bisect
import itertools
import warnings

import numpy as np
import pytest
from scipy import linalg

import ldstop_tf as ld
from ldstop_tf.core.faults import Fault
from ldstop_tf.errors import ConvergenceWarning, InputWarning
from ldstop_tf.inputs.order import markov_p_value

THREE = np.array([[0.5, 0.3, 0.2], [0.1, 0.6, 0.3], [0.4, 0.0, 0.6]])
STICKY = np.array([[0.99, 0.01], [0.02, 0.98]])
RARE = np.array([[0.6, 0.395, 0.005], [0.5, 0.495, 0.005], [0.4, 0.4, 0.2]])
DENSE = np.random.default_rng(0).dirichlet(np.full(20, 0.5), 20)
VALUES = np.arange(3.0)


def simulated(matrix, steps, seed):
    rows, states = np.cumsum(matrix, axis=1)[:, :-1].tolist(), [0]
    for uniform in np.random.default_rng(seed).random(steps).tolist():
        states.append(bisect.bisect(rows[states[-1]], uniform))
    return states


def trainer(states, f, sampled=False, **options):
    chain = ld.MarkovChain.from_sequence(states, x0=0, **options)
    made = ld.LDSTOPTrainer(chain, ld.Observable(f=dict(enumerate(f))), seed=0)
    made.compile(sampled=sampled)
    return made


def estimates(matrix, f, k):
    """λ, a and I, from a dense eigenvalue."""
    behind, scgf, ahead = (
        np.log(linalg.eigvals(matrix * np.exp(each * f)).real.max())
        for each in k + np.array([-1e-5, 0, 1e-5])
    )
    a = (ahead - behind) / 2e-5
    return np.array([scgf, a, k * a - scgf])


def scatter(states, value):
    """Of `value(matrix)`, over multinomial draws of each row of the counts."""
    counts = np.zeros((max(states) + 1,) * 2, int)
    np.add.at(counts, (states[:-1], states[1:]), 1)
    visits, random = counts.sum(axis=1), np.random.default_rng(0)
    drawn = (random.multinomial(visits, counts / visits[:, None]) for _ in range(400))
    return np.std([value(each / visits[:, None]) for each in drawn], axis=0)


def log_tail(matrix, f, steps, low, high=np.inf):
    """By the joint law of the state and the total, for whole values of f."""
    law = np.zeros((len(matrix), steps * max(f) + 1))
    law[0, 0] = 1
    for _ in range(steps):
        law = np.array([np.roll(row, gain) for row, gain in zip(matrix.T @ law, f, strict=True)])
    totals = np.arange(law.shape[1])
    return np.log(law[:, (low <= totals) & (totals <= high)].sum())


@pytest.fixture(scope="module")
def states():
    return simulated(THREE, 20_000, 0)


@pytest.mark.filterwarnings("ignore::ldstop_tf.errors.ConvergenceWarning")
@pytest.mark.parametrize(
    ("matrix", "f", "steps"),
    [
        (THREE, VALUES, 20_000),
        pytest.param(THREE, VALUES, 600, marks=pytest.mark.slow),
        pytest.param(STICKY, VALUES[:2], 10_000, marks=pytest.mark.slow),
        pytest.param(RARE, np.array([0, 0, 1.0]), 20_000, marks=pytest.mark.slow),
        pytest.param(DENSE, np.cos(np.arange(20)), 5000, marks=pytest.mark.slow),
    ],
)
def test_two_errors_cover_the_truth(matrix, f, steps):
    k, misses = [-1.0, 0.1, 0.5], []
    exact = np.transpose([estimates(matrix, f, each) for each in k])
    for seed in range(100):
        found = trainer(simulated(matrix, steps, seed), f).fit(k, verbose=0)
        assert np.mean(found.status == "ok") > 0.5
        errors = [found.scgf_err, found.a_err, found.rate_err]
        misses.append(np.abs([found.scgf, found.a, found.rate] - exact) / errors)

    covered = np.mean(np.array(misses) <= 2, axis=0)
    print(covered, np.max(misses))
    assert covered.min() >= 0.9
    assert np.median(misses) > 0.4  # it is 0.67 for errors of the right size


@pytest.mark.parametrize("route", ["summed", "own control", "sampled", "refined"])
def test_every_route_has_the_noise_once(states, route):
    made = trainer(states, VALUES, sampled=route in ("sampled", "refined"))
    found = made.fit(0.5, verbose=0, **({"epochs": 20} if route == "own control" else {}))
    if route == "refined":
        found = made.refine(found, verbose=0)

    noise = scatter(states, lambda matrix: estimates(matrix, VALUES, 0.5))
    assert found.status[0] == "ok"
    assert found.scgf_err[0] == pytest.approx(noise[0], rel=0.2)
    assert 0.85 < found.a_err[0] / noise[1] < (1.2 if route != "refined" else 2)


def test_refining_a_summed_point_changes_nothing(states):
    made = trainer(states, VALUES + 1e6)
    found = made.fit([0.0, 0.5], verbose=0)
    refined = made.refine(found, verbose=0)
    for name in ("scgf", "scgf_err", "a", "a_err"):
        np.testing.assert_array_equal(getattr(refined, name), getattr(found, name))

    noise = scatter(states, lambda matrix: estimates(matrix, VALUES, 0.0))
    assert found.scgf_err[0] == 0
    assert found.typical_value_err == pytest.approx(noise[1], rel=0.2)


def test_a_killed_chain_has_the_noise(states):
    found = trainer(states, VALUES, absorbing=[2]).fit([0.0, 0.5], verbose=0)
    assert list(found.status) == ["ok"] * 2
    for place, k in enumerate(found.k):
        noise = scatter(states, lambda matrix, k=k: estimates(matrix[:2, :2], VALUES[:2], k))
        errors = [each[place] for each in (found.scgf_err, found.a_err, found.rate_err)]
        np.testing.assert_allclose(errors, noise, rtol=0.2)


def test_a_stack_has_the_noise(states):
    chain = ld.MarkovChain.from_sequence(states)
    parts = np.eye(3)[:2]
    stack = ld.Observable.stack([ld.Observable(f=dict(enumerate(part))) for part in parts])
    found = ld.LDSTOPTrainer(chain, stack, seed=0).fit([[0.5, -0.3]], verbose=0)

    def joint(matrix):
        tilts = [0.5, -0.3] + 1e-5 * np.array([[0, 0], [1, 0], [0, 1]])
        scgf, *moved = (estimates(matrix, each @ parts, 1.0)[0] for each in tilts)
        return [scgf, *((np.array(moved) - scgf) / 1e-5)]

    noise = scatter(states, joint)
    assert found.status[0] == "ok"
    assert found.scgf_err[0] == pytest.approx(noise[0], rel=0.2)
    np.testing.assert_allclose(found.a_err[0], noise[1:], rtol=0.2)
    assert np.all(np.abs(found.a[0] - joint(THREE)[1:]) < 3 * found.a_err[0])


def test_a_value_that_few_counts_decide_is_not_ok():
    made = trainer(simulated(RARE, 20_000, 0), [0, 0, 1])
    with pytest.warns(ConvergenceWarning, match="observed transitions"):
        assert list(made.fit([-1.0, 4.0], verbose=0).status) == ["ok", "unconverged"]
    with pytest.warns(ConvergenceWarning, match="observed transitions"):
        assert list(made.log_mgf([-1.0, 4.0], 50, verbose=0).status) == ["ok", "unconverged"]
    with pytest.warns(ConvergenceWarning, match="observed transitions"):
        assert made.log_probability(50, above=0.8, verbose=0).status[0] == "unconverged"

    # Many counts share the weight here, but the few changes of state decide the mean.
    with pytest.warns(ConvergenceWarning):
        found = trainer(simulated(STICKY, 600, 0), [0, 1]).fit(0.0, verbose=0)
    assert Fault.of(found.reasons[0]) is Fault.FEW_COUNTS


@pytest.mark.parametrize(
    ("steps", "low", "high"),
    [(2, 4, np.inf), (100, 150, np.inf), (100, 100, np.inf), (100, 105, 111), (100, 200, 200)],
)
def test_a_probability_has_the_noise(states, steps, low, high):
    found = trainer(states, VALUES).log_probability(steps, low / steps, high / steps, verbose=0)
    noise = scatter(states, lambda matrix: log_tail(matrix, [0, 1, 2], steps, low, high))
    assert found.status[0] == "ok"
    assert found.error[0] == pytest.approx(noise, rel=0.25)


@pytest.mark.parametrize("low", [100, 150])
def test_so_has_one_that_is_sampled(states, low):
    """These values have no common step, but the totals are nearly those of 0, 1 and 2."""
    made = trainer(states, [0, 1, 2 + np.pi * 1e-5])
    found = made.log_probability(100, (low - 0.5) / 100, verbose=0)
    noise = scatter(states, lambda matrix: log_tail(matrix, [0, 1, 2], 100, low))
    assert found.status[0] == "ok" and "populations" in found.method[0]
    assert found.error[0] == pytest.approx(noise, rel=0.25)


def test_the_mgf_and_the_survival_have_the_noise(states):
    def log_mgf(matrix):
        return np.log(np.linalg.matrix_power(matrix * np.exp(0.5 * VALUES), 30)[0].sum())

    def log_survival(matrix):
        return np.log(np.linalg.matrix_power(matrix[:2, :2], 30)[0].sum())

    found = trainer(states, VALUES).log_mgf(0.5, 30, verbose=0)
    assert found.error[0] == pytest.approx(scatter(states, log_mgf), rel=0.15)
    found = trainer(states, VALUES, absorbing=[2]).log_survival(30, verbose=0)
    assert found.error[0] == pytest.approx(scatter(states, log_survival), rel=0.15)


def test_data_with_memory_give_a_warning_and_pairs_remove_it():
    pairs = np.array([[0.7, 0.3, 0, 0], [0, 0, 0.4, 0.6], [0.5, 0.5, 0, 0], [0, 0, 0.4, 0.6]])
    states = [pair % 2 for pair in simulated(pairs, 3000, 0)]
    with pytest.warns(InputWarning, match="not Markov"):
        ld.MarkovChain.from_sequence(states)
    with warnings.catch_warnings(action="error"):
        ld.MarkovChain.from_sequence(list(itertools.pairwise(states)))


@pytest.mark.parametrize(
    ("matrix", "steps"), [(THREE, 100), (THREE, 3000), (STICKY, 3000), (RARE, 3000), (DENSE, 3000)]
)
def test_markov_data_seldom_look_otherwise(matrix, steps):
    values = np.array([markov_p_value([simulated(matrix, steps, seed)]) for seed in range(200)])
    assert np.mean(values < 0.05) < 0.05 + 3 * np.sqrt(0.05 / 200)
    assert values.min() > 1e-4
