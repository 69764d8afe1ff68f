"""Bad input gets an error that names the cause and the remedy, before any training."""

import tracemalloc
import warnings

import cases
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from cases import tfd

import ldstop_tf as ld
from ldstop_tf.errors import FunctionError, ReducibleError, SizeError, TimeStepError

CHAIN = np.array([[0.2, 0.8], [0.4, 0.6]])


class NoTraining(ld.LDSTOPTrainer):
    def train_step(self, k):
        pytest.fail("training began")


def start(process, f=None, g=None, control=None, gradient="newton", **options):
    observable = ld.Observable(f, g) if f is not None or g is not None else None
    trainer = NoTraining(process, observable, control, seed=0)
    trainer.compile(gradient)
    trainer.fit(options.pop("k", 0.1), verbose=0, **options)


def first(x):
    return x[:, 0]


def plane(drift=tf.negative, noise=1.0, **options):
    return ld.Diffusion(drift, noise, [1.0, 2.0], **options)


def steps(weights):
    return lambda x: (tf.stack([x + 1, x - 1], axis=1), tf.stack(weights(x), axis=1))


QUEUE = steps(lambda x: [1 + 0 * x, x])


@pytest.mark.parametrize(
    ("kind", "matrix", "message"),
    [
        (ld.MarkovChain, CHAIN.T, "columns.*transpose"),
        (ld.MarkovChain, 100 * CHAIN, "percent.*/ 100"),
        (ld.MarkovChain, CHAIN - np.eye(2), "generator.*JumpProcess"),
        (ld.JumpProcess, CHAIN, "chain.*MarkovChain"),
        (ld.MarkovChain, [[1.2, -0.2], [0.5, 0.5]], "negative.*from state 0 to state 1"),
        (ld.JumpProcess, [[0, np.nan], [1, 0]], "(?i)nan"),
        (ld.MarkovChain, CHAIN[:1], r"square"),
        (ld.MarkovChain, pd.DataFrame(CHAIN, ["a", "b"], ["a", "c"]), "row: 'b'.*column: 'c'"),
        (ld.MarkovChain, [[0.5, 0.5], [0, 1]], "no way out: 1.*ld.largest_class"),
        (ld.JumpProcess, [[0, 1], [0, 0]], "Add the moves.*no way out: 1"),
    ],
)
def test_matrices(kind, matrix, message):
    with pytest.raises(ValueError, match=message):
        start(kind(matrix), [0, 1])


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: start(plane(first), first), r"`drift` \(first\).*\(7,\).*\(7, 2\)"),
        (lambda: start(plane(tf.transpose), first), r"`drift`.*\(2, 7\).*\(7, 2\)"),
        (lambda: start(plane(), tf.square), r"`f`.*\(7, 2\).*\(7,\)"),
        (lambda: start(plane(), tf.reduce_sum), r"`f`.*shape \(\).*\(7,\).*axis"),
        (lambda: start(plane(), tf.math.reduce_std), r"`f`.*shape \(\).*\(7,\).*axis"),
        (lambda: start(plane(), g=first), r"`g`.*\(7,\).*\(7, 2\)"),
        (lambda: start(plane(noise=tf.transpose), first), r"`noise`.*\(2, 7\).*\(7, 2"),
        (lambda: start(plane(noise=lambda x: [x, x]), first), r"`noise`.*\(7, 2"),
        (lambda: start(plane(lambda x: np.unwrap(x)), first), r"`drift`.*\(7, 2\).*np.unwrap"),
        (lambda: start(plane(), lambda x: x.numpy()[:, 0]), r"(?s)`f`.*\.numpy is not"),
        (lambda: start(plane(), lambda x: 1.0 if x[0, 0] > 0 else 0.0), r"`f`.*np.where"),
        (lambda: start(plane(), lambda x: None), r"`f`.*None"),
        (lambda: start(plane(), lambda x: tf.math.log(x[:, 0] - 5)), r"`f` is NaN.*x0"),
        (lambda: start(plane(period=1.0), first), r"`drift` does not repeat"),
        (lambda: start(plane(lambda x: tf.reduce_mean(x, 0) - 2 * x), first), r"`drift`.*batch"),
        (lambda: start(plane(), lambda x: x[:, 0] / tf.norm(x)), r"`f`.*batch"),
        (lambda: start(plane(lambda x: tf.roll(x, 1, 0) - 2 * x), first), r"`drift`.*batch"),
        (lambda: start(ld.IID(tfd.Normal(0, 1)), np.spacing), r"`f` \(spacing\).*not covered"),
        (lambda: start(ld.IID(tfd.Normal([0, 0], 1)), tf.square), r"`f`.*\(7, 2\).*\(7,\)"),
        (lambda: start(ld.MarkovChain(CHAIN), lambda x: np.ones(3)), r"`f`.*\(3,\).*\(2,\)"),
        (lambda: start(ld.LocalChain(lambda x: x, 0), g=1), r"`moves`.*a pair"),
        (lambda: start(ld.LocalChain(lambda x: (x + 1, x[:3]), 0), g=1), r"weights.*\(3,\)"),
        (lambda: start(ld.LocalJumpProcess(QUEUE, 0), g=lambda x: x), r"`g`.*\(7,\).*\(7, 2\)"),
        (lambda: start(ld.SpinFlips(first, np.zeros(4)), g=1), r"`rates`.*\(7,\).*\(7, 4\)"),
        (
            lambda: start(ld.SpinFlips(lambda x: 1 + tf.roll(x, 1, 0), np.zeros(4)), g=1),
            r"`rates`.*batch",
        ),
        (lambda: start(ld.LocalChain(steps(lambda x: [1 + 0 * x] * 2), 0), g=1), "sum to 2"),
        (lambda: start(ld.LocalJumpProcess(steps(lambda x: [3 - 2 * x, x]), 0), g=1), "negative"),
    ],
)
def test_functions(attempt, message):
    with pytest.raises(FunctionError, match=message):
        attempt()


@pytest.mark.parametrize(
    "process",
    [
        ld.LocalJumpProcess(steps(lambda x: [x, 2 * x]), 5),
        ld.LocalChain(
            lambda x: (tf.stack([x, tf.maximum(x - 1, 0)], 1), 0.5 + 0 * x[:, None] * [1, 1]), 3
        ),
        ld.SpinFlips(lambda x: x, np.ones(3)),
    ],
)
def test_a_rule_that_reaches_a_state_with_no_way_out(process):
    with pytest.raises(ReducibleError, match=r"state \[?0.*no way out.*Add a move"):
        start(process, g=1.0)


@pytest.mark.parametrize(
    ("law", "family", "parameters"),
    [
        (tfd.Exponential(1.0), tfd.Normal, {"loc": 9.0, "scale": 1.0}),
        (tfd.Normal(9.0, 1.0), tfd.Gamma, {"concentration": 9.0, "rate": 1.0}),
        (tfd.Uniform(0.0, 1.0), tfd.Uniform, {"low": 0.0, "high": 0.999}),
        (tfd.Poisson(1.0), tfd.Exponential, {"rate": 1.0}),
        (tfd.Poisson(1.0), tfd.Binomial, {"total_count": 20.0, "probs": 0.05}),
        (tfd.Binomial(20.0, probs=0.05), tfd.Poisson, {"rate": 1.0}),
    ],
)
def test_a_control_with_another_support(law, family, parameters):
    with pytest.raises(ValueError, match=f"support.*{family.__name__}.*{type(law).__name__}"):
        start(ld.IID(law), control=ld.controls.Family(family, **parameters))


@pytest.mark.parametrize("gradient", ["pathwise", "adjoint"])
@pytest.mark.parametrize("process", [ld.IID(tfd.Poisson(1.0)), ld.MarkovChain(CHAIN)])
def test_a_pathwise_gradient_on_a_discrete_law(process, gradient):
    with pytest.raises(ValueError, match=r'discrete.*gradient="score"'):
        start(process, lambda x: x, gradient=gradient)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: start(plane(), first, gradient="pathwize"), "Did you mean 'pathwise'"),
        (lambda: start(plane(), first, epoch=3), "epoch"),
        (lambda: start(plane(), first, epochs=0), "epochs must be"),
        (lambda: start(plane(), first, horizon=-1), "horizon must be positive"),
        (lambda: start(plane(), first, k=np.nan), "finite"),
        (lambda: ld.controls.Family(tfd.Normal, loc=0.0, scael=1.0), "scael"),
        (lambda: plane(dt=0), "dt must be positive"),
        (lambda: plane(period=[1, 2, 3]), "3 entries"),
        (lambda: start(plane(noise=[1, 2, 3]), first), r"\(3,\).*2 coordinates"),
        (lambda: start(plane()), "needs an observable"),
        (lambda: start(ld.IID(tfd.Normal([0, 0], 1))), "not one number"),
        (lambda: ld.IID(tfd.Normal), "tfd.Exponential"),
        (lambda: start(ld.IID(tfd.Exponential(-1.0))), "(?i)rate.*positive"),
        (lambda: ld.SpinFlips(1.0, [1, -1]), "zeros and ones"),
    ],
)
def test_options(attempt, message):
    with pytest.raises((TypeError, ValueError), match=message):
        attempt()


@pytest.mark.parametrize("x0", [10.0, 0.0])
def test_a_large_time_step_is_blamed(x0):
    with pytest.raises(TimeStepError if x0 else ValueError, match=r"dt = 0\.1 is too large"):
        start(ld.Diffusion(lambda x: -(x**3), 1 + 9 * (x0 == 0), x0, dt=0.1), first)


@pytest.mark.slow
def test_slow_mixing_is_right_or_unconverged():
    process, k = ld.Diffusion(lambda x: -0.01 * x, 1.0, 50.0), np.array([-0.01, 0, 1e-3])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ld.errors.ConvergenceWarning)
        result = cases.Case(process, ld.Observable(first), None).fit(k)
    right = np.abs(result.scgf - 5000 * k**2) <= 4 * result.scgf_err + 1e-7
    right &= np.abs(result.a - 1e4 * k) <= 4 * result.a_err + 1e-4
    assert np.all(np.where(result.status == "ok", right, result.status == "unconverged"))


@pytest.mark.parametrize(
    "attempt",
    [
        lambda: start(plane(), first, trajectories=10**10),
        lambda: start(plane(), first, horizon=1e12),
        lambda: start(plane(), first, gradient="pathwise", horizon=2e6),
        lambda: start(ld.IID(tfd.Normal(0, 1)), trajectories=10**6, horizon=10**8),
        lambda: start(ld.IID(tfd.Normal(0, 1)), gradient="score", horizon=10**12),
        lambda: start(ld.SpinFlips(1.0, np.zeros((1000, 1000))), g=1.0),
        lambda: start(ld.Diffusion(tf.negative, 1.0, np.zeros(10**5)), first),
        lambda: ld.k_grid(0, 1, 1e-12),
    ],
)
def test_size_limits_come_before_the_memory(attempt):
    tracemalloc.start()
    try:
        with pytest.raises(SizeError, match="limit"):
            attempt()
        assert tracemalloc.get_traced_memory()[1] < 2e8
    finally:
        tracemalloc.stop()
