"""Escape rates, survival, and the process conditioned to survive."""

import numpy as np
import pytest
import tensorflow as tf
from scipy import integrate, linalg, special, stats

import ldstop_tf as ld
from ldstop_tf._backend.distributions import tfd
from ldstop_tf.errors import FunctionError, InputError, ReducibleError

RATINGS = np.array([[0.8, 0.15, 0.05], [0.2, 0.6, 0.2], [0.0, 0.0, 1.0]])


def trainer(process, observable=None, sampled=False):
    made = ld.LDSTOPTrainer(process, observable, seed=0)
    made.compile(sampled=sampled)
    return made


def assert_covers(found, exact, rtol, floor=1e-10):
    value, error = (
        (found.scgf, found.scgf_err) if hasattr(found, "scgf") else (found.value, found.error)
    )
    assert set(found.status) == {"ok"}, found
    assert np.all(np.abs(value - exact) <= 3.5 * error + floor * np.abs(exact)), (
        value - exact,
        error,
    )
    np.testing.assert_allclose(value, exact, rtol=rtol)


def top(matrix):
    return np.linalg.eigvals(matrix).real.max()


def free(size, where):
    return ld.Diffusion(np.zeros(size), 1.0, np.zeros(size)).killed(where)


def interval():
    return free(1, lambda x: tf.abs(x[:, 0]) >= 1)


def interval_survival(t):
    odd = np.arange(1, 400, 2)[:, None]
    return np.log(
        np.sum(4 / np.pi * np.sin(odd * np.pi / 2) / odd * np.exp(-((odd * np.pi) ** 2) * t / 8), 0)
    )


def test_an_interval(tmp_path):
    made, horizons = trainer(interval()), np.array([0.2, 1.0, 30.0])
    made.fit(0.0).save(tmp_path / "result")
    result, x = ld.Result.load(tmp_path / "result"), np.array([-0.99, 0.2, 0.5, 0.9])
    assert_covers(result, -(np.pi**2) / 8, 1e-8)
    assert result.escape_rate == -result.scgf[0] == result.rate[0]
    np.testing.assert_allclose(
        result.driven(0).drift(x)[:, 0], -np.pi / 2 * np.tan(np.pi * x / 2), 1e-5
    )
    assert np.abs(result.driven(0).simulate(200, 5.0, seed=0).states).max() < 1
    assert_covers(made.log_survival(horizons), interval_survival(horizons), 1e-4)
    assert_covers(made.log_survival(2.0, start="stationary"), -(np.pi**2) / 4, 1e-4)


def test_large_deviations_given_survival():
    modes, x = np.arange(1, 200), np.linspace(-1, 1, 4001)
    waves = np.sin(np.outer(modes, x + 1) * np.pi / 2)
    position = np.trapezoid(waves[:, None, ::10] * waves[:, ::10] * x[::10], x[::10])[:60, :60]
    exact = [top(k * position - np.diag(modes[:60] * np.pi) ** 2 / 8) for k in (-4, 0, 2)]
    result = trainer(interval(), ld.Observable(f=lambda x: x[:, 0])).fit([-4, 0, 2])
    assert_covers(result, np.array(exact), 1e-6, floor=1e-7)
    second = 2 * np.sum(position[0, 1:] ** 2 * 8 / np.pi**2 / (modes[1:60] ** 2 - 1))
    assert result.asymptotic_variance == pytest.approx(second, rel=1e-3)


@pytest.mark.parametrize(("noise", "unit"), [(0.15, 1.0), (0.1, 1e-6)])
def test_a_rate_near_1e_minus_10_keeps_its_digits(noise, unit):
    def well(x):
        return 2 * (x**4 / 4 - x**2 / 2) / noise**2

    inner = integrate.quad(lambda x: np.exp(-well(x)), -3, -0.3, epsabs=0, points=[-1])[0]
    lifetime = 2 / noise**2 * inner * integrate.quad(lambda x: np.exp(well(x)), -1, 0, epsabs=0)[0]
    process = ld.Diffusion(lambda x: x - x**3 / unit**2, noise * unit, -unit)
    made = trainer(process.killed(lambda x: x[:, 0] >= 0))
    assert_covers(made.fit(0.0), -1 / lifetime, 1e-6, floor=1e-6)
    assert_covers(
        made.log_survival([lifetime, 50 * lifetime]), np.array([-1, -50]), 1e-4, floor=1e-6
    )


@pytest.mark.parametrize(
    ("where", "exact"),
    [
        (lambda x: tf.norm(x, axis=1) >= 1, special.jn_zeros(0, 1)[0] ** 2 / 2),
        (lambda x: tf.reduce_any(tf.abs(x) >= [1.0, 2.0], axis=1), np.pi**2 * 5 / 32),
    ],
)
def test_a_disc_and_a_rectangle(where, exact):
    assert_covers(trainer(free(2, where)).fit(0.0), -exact, 1e-4)


def test_a_half_line_and_a_thin_layer():
    horizons = np.array([0.2, 30.0])
    for where in (lambda x: x[:, 0] >= 1, lambda x: (x[:, 0] >= 1) & (x[:, 0] < 1 + 1e-6)):
        found = trainer(free(1, where)).log_survival(horizons)
        assert_covers(found, np.log(special.erf((2 * horizons) ** -0.5)), 1e-4)


def test_sampled_steps_allow_for_crossings_between_them():
    """Looking only at the steps would give a survival that is 15% too likely."""
    found = trainer(interval(), sampled=True).log_survival(1.0, atol=0.01)
    assert_covers(found, interval_survival(1.0), 0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("where", "exact"),
    [
        (lambda x: tf.norm(x, axis=1) >= 2, special.jn_zeros(1, 1)[0] ** 2 / 8),
        (lambda x: tf.reduce_max(tf.abs(x), axis=1) >= 2, np.pi**2 / 8),
    ],
)
def test_four_dimensions_with_a_smooth_rim_and_with_corners(where, exact):
    assert_covers(trainer(free(4, where)).fit(0.0, seconds=90), -exact, 0.01)


@pytest.mark.parametrize("sampled", [False, True])
def test_an_absorbing_chain(sampled):
    made = trainer(
        ld.MarkovChain(RATINGS, x0=1, absorbing=[2]), ld.Observable(f=[0, 1, 9]), sampled
    )
    k, alive = np.array([-0.5, 0.0, 0.5]), RATINGS[:2, :2]
    result = made.fit(k)
    assert_covers(result, np.log([top(alive * np.exp([0, each])) for each in k]), 1e-3)
    values, vectors = np.linalg.eig(alive)
    right = vectors[:, values.argmax()]
    survivor = alive * right / right[:, None] / values.max()
    np.testing.assert_allclose(
        result.driven(0).transition_matrix().toarray()[:2, :2], survivor, 1e-3
    )
    assert result.driven(0).occupation().probabilities[2] == 0
    exact = np.log([np.linalg.matrix_power(alive, n)[1].sum() for n in (1, 10, 500)])
    assert_covers(made.log_survival([1, 10, 500]), exact, 0.01)
    assert_covers(made.log_probability(10, above=[1.0]), 10 * np.log(0.6), 0.01)
    assert made.log_probability(10, above=1.1).value[0] == -np.inf
    assert made.sample_paths(40, trajectories=20).states.max() == 1


def test_credit_ratings(data_dir):
    matrix = np.loadtxt(data_dir / "JLT.csv", delimiter=",", skiprows=1)
    made = trainer(ld.MarkovChain(matrix / matrix.sum(1, keepdims=True), x0=3, absorbing=[7]))
    assert_covers(made.fit(0.0), -0.01884795, 1e-6, floor=1e-6)
    assert_covers(made.log_survival(10), -0.13413362, 1e-7, floor=1e-7)


def test_the_slowest_of_several_classes_sets_the_rate():
    rates = np.diag([3.0, 1.0, 2.0], -1)
    made = trainer(ld.JumpProcess(rates, x0=3, absorbing=0), ld.Observable(f=[0, 1, 2, 3]))
    result = made.fit([-3.0, 0.0, 2.0])
    np.testing.assert_allclose([result.scgf, result.a], [[-6, -1, 4], [1, 2, 3]])
    np.testing.assert_allclose(
        result.driven(0).rate_matrix().toarray()[1:, 1:], np.diag([0, 1], -1), atol=1e-9
    )
    generator = (rates - np.diag(rates.sum(axis=1)))[1:, 1:]
    assert_covers(made.log_survival(2.0), np.log(linalg.expm(2 * generator)[2].sum()), 1e-9)


def test_killing_by_label_leaves_the_original_alone():
    process = ld.JumpProcess(np.ones((3, 3)) - np.eye(3))
    for where in ([2], 2, [False, False, True], lambda x: x == 2):
        assert_covers(trainer(process.killed(where)).fit(0.0), -1.0, 1e-12)
    assert_covers(trainer(process.killed(2).killed(1)).fit(0.0), -2.0, 1e-12)
    assert not process.ends


def logistic(crowding, x0):
    network = ld.models.ReactionNetwork(
        [[1], [1], [2]], [[2], [0], [1]], [2.0, 1.0, crowding], [x0]
    )
    n = np.arange(1, 500)
    return network.killed(lambda x: x[:, 0] == 0), 2.0 * n, n + crowding * n * (n - 1)


def test_extinction_that_takes_1e13_lifetimes():
    process, up, down = logistic(0.01, 100)
    logs = np.cumsum(np.log(np.append(1, up[:-1]) / down))  # of the mean time in each state from 1
    lifetime = sum(np.exp(special.logsumexp(logs[n:]) - logs[n]) / down[n] for n in range(100))
    assert lifetime > 1e12
    assert_covers(trainer(process).fit(0.0), -1 / lifetime, 1e-8, floor=1e-8)


@pytest.mark.parametrize("sampled", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_killed_rule(sampled):
    process, up, down = logistic(0.3, 4)
    up, down = up[:60], down[:60]
    generator = np.diag(up[:-1], 1) + np.diag(down[1:], -1) - np.diag(up + down)
    made = trainer(process, ld.Observable(f=lambda x: x[:, 0]), sampled)
    exact = [top(generator + k * np.diag(np.arange(1, 61))) for k in (-0.1, 0)]
    assert_covers(made.fit([-0.1, 0.0]), np.array(exact), 0.01 if sampled else 1e-8, floor=1e-8)
    exact = np.log(linalg.expm(20 * generator)[3].sum())
    assert_covers(made.log_survival(20), exact, 0.01 if sampled else 1e-7)


def test_a_lattice_that_can_die_out():
    rules = {"1>0": 1.0, "10>11": 1.5, "01>11": 1.5}
    process = ld.LatticeProcess(rules, [1, 1, 1])
    with pytest.raises(ReducibleError, match="killed"):
        trainer(process, process.activity())
    by_number = np.array([[-4, 3, 0], [2, -5, 3], [0, 3, -3]])
    result = trainer(process.killed(lambda x: tf.reduce_sum(x, axis=1) == 0)).fit(0.0)
    assert_covers(result, top(by_number), 1e-10)


@pytest.mark.slow
def test_a_killed_kernel_chain():
    process = ld.KernelChain(lambda x: tfd.Normal(x / 2, np.float64(1)), 0.0)
    nodes, weights = np.polynomial.legendre.leggauss(200)
    exact = np.log(top(stats.norm.pdf(5 * nodes - 4, 2.5 * nodes[:, None] - 2) * 5 * weights))
    assert_covers(trainer(process.killed(lambda x: x[:, 0] > 1)).fit(0.0, seconds=60), exact, 0.01)


def test_a_changed_condition_is_another_problem():
    problems = [
        trainer(free(1, lambda x, end=end: tf.abs(x[:, 0]) > end)).problem for end in (1, 2)
    ]
    details = [
        trainer(free(1, lambda x, end=end: tf.abs(x[:, 0]) > end))._parts.details for end in (1, 2)
    ]
    assert (problems[0], details[0]) != (problems[1], details[1])


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: ld.MarkovChain(RATINGS), ReducibleError, "absorbing=labels"),
        (lambda: ld.MarkovChain(RATINGS, absorbing=[5]), InputError, "not a state"),
        (lambda: ld.MarkovChain(RATINGS, x0=2, absorbing=[2]), InputError, "x0 is a state where"),
        (lambda: ld.MarkovChain(RATINGS, absorbing=[0, 1, 2]), InputError, "Every state"),
        (lambda: ld.IID(tfd.Normal(0.0, 1.0)).killed(lambda x: x > 1), InputError, "KernelChain"),
        (lambda: free(1, [1.0]), TypeError, "must be a function"),
        (lambda: trainer(free(1, lambda x: x[:, 0] < 1)), InputError, "true at x0"),
        (lambda: trainer(free(2, lambda x: x > 1)), FunctionError, "shape"),
        (lambda: trainer(free(1, lambda x: x[:, 0] + 0.5)), FunctionError, "True or False"),
        (
            lambda: trainer(free(1, lambda x: tf.floor(x[:, 0]) == 1)).log_survival(1),
            FunctionError,
            "compar",
        ),
        (lambda: trainer(interval()).fit(0.0, epochs=5), InputError, "default fit"),
        (lambda: trainer(interval()).log_survival(1, start=3.0), InputError, "paths end"),
        (lambda: ld.exact.scgf(interval(), ld.Observable(f=1.0), 1.0), InputError, "killed"),
    ],
)
def test_what_is_refused(make, error, message):
    with pytest.raises(error, match=message):
        make()
