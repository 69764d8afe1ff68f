"""Chains given by a tfp kernel, against formulas and dense eigenvalues."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from cases import Case, tfd, top_eigenvalue
from scipy import optimize, stats
from workflows import CtrlC, assert_identical

import ldstop_tf as ld

slow = pytest.mark.slow
SQUARE, MEAN = ld.Observable(f=lambda x: x[:, 0] ** 2), ld.Observable(f=lambda x: x[:, 0])
MATRIX = np.array([[0.2, 0.8, 0.0], [0.3, 0.3, 0.4], [0.5, 0.1, 0.4]])


def autoregression(memory=0.5, unit=1.0):
    def scgf(k):
        b = 1 + memory**2 - 2 * k * unit**2
        return -np.log((b + np.sqrt(b**2 - 4 * memory**2)) / 2) / 2

    return Case(ld.KernelChain(lambda x: tfd.Normal(memory * x, unit), 0.0), SQUARE, scgf)


def three_values():
    process = ld.KernelChain(
        lambda x: tfd.Categorical(probs=tf.gather(MATRIX, tf.cast(x, tf.int32))), 0
    )
    tilt = np.arange(3) + np.not_equal.outer(range(3), range(3))
    observable = ld.Observable(MEAN.f, lambda x, y: tf.cast(x[:, 0] != y[:, 0], x.dtype))
    return Case(process, observable, lambda k: np.log(top_eigenvalue(MATRIX * np.exp(k * tilt))))


def branching():
    def scgf(k):
        slope = optimize.fixed_point(lambda s: k + np.expm1(s) / 2, 0.0)
        return 3 * np.expm1(slope)

    return Case(ld.KernelChain(lambda x: tfd.Poisson(3 + x / 2), 0), MEAN, scgf)


def on_a_grid(density, f, low, high):
    x, step = np.linspace(low, high, 1201, retstep=True)
    x = x[1:] - step / 2
    return lambda k: np.log(top_eigenvalue(density(x[:, None], x) * step * np.exp(k * f(x))))


def positive():
    process = ld.KernelChain(lambda x: tfd.Gamma(3 + x / (1 + x), 2.0), 5.0)
    density = lambda x, y: stats.gamma.pdf(y, 3 + x / (1 + x), scale=0.5)  # noqa: E731
    return Case(process, MEAN, on_a_grid(density, lambda x: x, 0, 20))


def bounded():
    process = ld.KernelChain(lambda x: tfd.Beta(3 + 4 * x, 4.0), 0.9)
    density = lambda x, y: stats.beta.pdf(y, 3 + 4 * x, 4)  # noqa: E731
    return Case(process, MEAN, on_a_grid(density, lambda x: x, 0, 1))


def nonlinear(f=MEAN.f, on_grid=lambda x: x):
    process = ld.KernelChain(lambda x: tfd.Normal(tf.sin(2 * x), 0.7), 3.0)
    density = lambda x, y: stats.norm.pdf(y, np.sin(2 * x), 0.7)  # noqa: E731
    return Case(process, ld.Observable(f), on_a_grid(density, on_grid, -6, 6))


def linear(size):
    matrix = 0.3 * np.eye(size) + 0.4 * np.eye(size, k=1)
    process = ld.KernelChain(lambda x: tfd.MultivariateNormalDiag(x @ matrix.T), np.zeros(size))
    response = np.linalg.inv(np.eye(size) - matrix)[0]
    return Case(process, MEAN, lambda k: k**2 * response @ response / 2)


def assert_solved(case, k):
    result = case.fit(k)
    assert set(result.status) == {"ok"}, result
    np.testing.assert_allclose(result.scgf, case.exact(k), rtol=1e-3)
    np.testing.assert_allclose(result.a, case.slope(k), rtol=1e-2)


@pytest.mark.slow
def test_the_autoregression_up_to_and_past_its_edge():
    case, k = autoregression(), [-1.0, -0.2, 0.05, 0.12]
    with pytest.warns(ld.errors.DivergenceWarning):
        result = case.fit([*k, 0.126, 0.3])
    assert list(result.status) == ["ok"] * 4 + ["diverged"] * 2
    np.testing.assert_allclose(result.scgf[:4], case.exact(k), rtol=1e-3)
    # The driven process is an autoregression too, with the variance e^(2λ).
    driven, variance = result.driven(0.05), np.exp(2 * case.scgf(0.05))
    exact, law = stats.norm(variance, np.sqrt(variance)), driven.kernel([2.0])
    np.testing.assert_allclose(law.log_prob([[0.5]]), exact.logpdf(0.5), atol=1e-3)
    fast = driven.simulate(3000, 1, seed=0, x0=2.0).states[:, 1]
    for draws in (fast, law.sample(3000, seed=(0, 1))):
        assert stats.kstest(np.ravel(draws), exact.cdf).pvalue > 1e-3
    assert case.process.kernel(2.0).mean().numpy() == 1


@pytest.mark.parametrize(
    ("make", "k"),
    [
        (three_values, [-0.7, 0.5]),
        (branching, [-0.3, 0.1]),
        pytest.param(lambda: autoregression(-0.8, 1e-3), [-2e5, 1.5e4], marks=slow),
        pytest.param(positive, [-1.0, 0.7], marks=slow),
        pytest.param(bounded, [-3.0, 2.0], marks=slow),
        pytest.param(nonlinear, [-0.5, 1.0], marks=slow),
        pytest.param(lambda: linear(2), [0.3], marks=slow),
    ],
)
def test_other_kernels(make, k):
    assert_solved(make(), k)


@slow
@pytest.mark.filterwarnings("ignore::ldstop_tf.errors.ConvergenceWarning")
@pytest.mark.parametrize(
    "make",
    [lambda: linear(4), lambda: nonlinear(lambda x: tf.cast(x > 1, x.dtype), lambda x: x > 1)],
)
def test_noisy_sums_give_a_bound_that_refine_corrects(make):
    case = make()
    trainer = case.trainer()
    result = trainer.fit(0.4, verbose=0)
    assert result.scgf[0] < case.scgf(0.4) + 4 * result.scgf_err[0]
    refined = trainer.refine(result, walkers=64, horizon=200, verbose=0)
    assert refined.scgf[0] == pytest.approx(case.scgf(0.4), abs=4 * refined.scgf_err[0])


@pytest.mark.parametrize(
    ("kernel", "observable", "finite", "infinite"),
    [
        (lambda x: tfd.Normal(-x / 2, 1.0), SQUARE, 0.124, 0.126),
        (lambda x: tfd.Poisson(3 + x / 2), MEAN, 0.19, 0.2),  # the edge is ln 2 − ½
        (lambda x: tfd.StudentT(4.0, x / 2, 1.0), MEAN, 0.0, -0.01),
        (lambda x: tfd.Exponential(1 + tf.exp(-x)), MEAN, -50.0, 1.1),
    ],
)
def test_the_edge_of_the_domain(kernel, observable, finite, infinite):
    search = ld.KernelChain(kernel, 1.0).make_dynamics(observable, "float64").search
    assert (search.diverges(finite), search.diverges(infinite)) == (False, True)


class AtFixedWeights(ld.LDSTOPTrainer):
    def train_step(self, k):
        gradient, logs = self.compute_gradients(0.08)
        self.seen.append(np.concatenate([part.ravel() for part in gradient]))
        self.stop_sweep = len(self.seen) == 30
        return logs


# The truncated score is the gradient of the stationary loss, and the pathwise one that of a path's.
@pytest.mark.parametrize(
    ("gradient", "counted"), [("pathwise", slice(200)), ("score", slice(-1, None))]
)
def test_gradients_agree_with_finite_differences(gradient, counted):
    def moments(weights, mean=0.0, variance=0.0):
        """With x′ = (½ + slope) x + shift + e^stretch times a unit normal."""
        slope, shift, stretch = weights
        for _ in range(300):
            yield mean, variance
            mean, variance = (
                (0.5 + slope) * mean + shift,
                (0.5 + slope) ** 2 * variance + np.exp(2 * stretch),
            )

    def loss(moved):
        slope, shift, stretch = moved
        mean, variance = np.transpose(list(moments(moved, *list(moments(weights))[-1])))
        kl = (
            (slope * mean + shift) ** 2 + slope**2 * variance + np.expm1(2 * stretch)
        ) / 2 - stretch
        return np.mean((kl[:-1] - 0.08 * (mean**2 + variance)[1:])[counted])

    case, weights = autoregression(), np.array([-0.3, 0.5, -0.2])
    trainer = AtFixedWeights(case.process, case.observable, seed=0)
    trainer.compile(gradient)
    control, trainer.seen = trainer.control, []
    control.trend.assign([[weights[0], 0.0]])
    control.network.offset.assign(weights[1:])
    trainer.fit(0.0, epochs=31, trajectories=500, horizon=200, verbose=0)
    samples = np.array(trainer.seen)[3:, [0, -2, -1]]
    exact = (
        np.array([loss(weights + step) - loss(weights - step) for step in 1e-5 * np.eye(3)]) / 2e-5
    )
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    assert error.max() < 0.03 * np.abs(exact).max()
    np.testing.assert_array_less(np.abs(samples.mean(axis=0) - exact), 4 * error)


@slow
@pytest.mark.parametrize(
    ("make", "gradient", "k"),
    [
        (autoregression, "pathwise", 0.05),
        (three_values, "score", 0.3),
        (branching, "actor_critic", -0.1),
    ],
)
def test_the_papers_gradients_learn(make, gradient, k):
    case = make()
    trainer = case.trainer()
    trainer.compile(gradient, keras.optimizers.Adam(0.005))
    result = trainer.fit(k, epochs=80, trajectories=256, horizon=32, verbose=0)
    assert result.status[0] == "ok"
    assert result.scgf[0] == pytest.approx(
        case.scgf(k), abs=4 * result.scgf_err[0] + 0.01 * result.rate[0]
    )


def test_checkpoints_tensorboard_and_export_come_with_the_core(tmp_path):
    case, k = three_values(), [0.2, 0.4]
    trainer, checkpoint = case.trainer(), ld.callbacks.Checkpoint(tmp_path / "run", seconds=0)
    whole = trainer.fit(k, callbacks=[ld.callbacks.TensorBoard(tmp_path / "logs")], verbose=0)
    with pytest.raises(KeyboardInterrupt):
        trainer.fit(k, callbacks=[checkpoint, CtrlC(epochs=4)], verbose=0)
    assert_identical(trainer.fit(k, callbacks=[checkpoint], verbose=0), whole)
    assert any((tmp_path / "logs" / "k=0.4000").iterdir())
    whole.save(tmp_path / "result")
    ld.Result.load(tmp_path / "result").driven(0.4).export(tmp_path / "export")
    states = (
        tf.saved_model.load(tmp_path / "export")
        .simulate(np.zeros((400, 1)), 120, [0, 0])["states"]
        .numpy()[:, 20:, 0]
    )
    averages = np.mean(states[:, 1:] + (states[:, 1:] != states[:, :-1]), axis=1)
    assert averages.mean() == pytest.approx(case.slope(0.4)[0], abs=4 * averages.std() / 20)


@pytest.mark.parametrize(
    ("kernel", "options", "message"),
    [
        (lambda x: x / 2, {}, "must return a tfp distribution"),
        (lambda x: tfd.Normal(tf.reduce_sum(x), 1.0), {}, "first axis is the batch"),
        (lambda x: tfd.Normal(x, -1.0), {}, "out of range"),
        (
            lambda x: tfd.Normal(x / 2, 1.0),
            {"control": ld.controls.LinearDrift()},
            "Give a potential",
        ),
        (lambda x: tfd.Poisson(1 + x / 2), {}, "reparameterised"),
        (lambda x: tfd.Uniform(x / 2, x / 2 + 1), {}, "no parameter that can change"),
    ],
)
def test_refusals(kernel, options, message):
    with pytest.raises(ld.errors.InputError, match=message):
        ld.LDSTOPTrainer(ld.KernelChain(kernel, 1.0), MEAN, **options).compile("pathwise")
