"""Expressions against the functions that they were read from."""

import numpy as np
import pytest
import tensorflow as tf
from scipy.stats import special_ortho_group

import ldstop_tf as ld
from ldstop_tf.inputs.lifting import lifted
from ldstop_tf.structure import expression_of

SIZE = 5
TURN = special_ortho_group.rvs(SIZE, random_state=0)
TABLE = np.random.default_rng(0).normal(size=(4, 3))
WEIGHT = tf.Variable(np.arange(1.0, 6.0))


def code(x):
    return tf.cast(x > 0, tf.int32) + 2 * tf.cast(tf.roll(x, 1, 1) > 0, tf.int32)


def force(x):
    with tf.GradientTape() as tape:
        tape.watch(x)
        energy = tf.reduce_sum(tf.tanh(x[:, 1:] - x[:, :-1]) ** 2 + tf.sqrt(1 + x[:, 1:] ** 2))
    return -tape.gradient(energy, x)


FUNCTIONS = {
    "polynomial": lambda x: x - x**3 + np.roll(x, 1, axis=1) * x,
    "rotated": lambda x: np.tanh(x @ TURN) @ TURN.T,
    "window": lambda x: 0.01 * x[:, 1] + ((x[:, 0] > 0.2) & (x[:, 0] <= 0.9)),
    "bumps": lambda x: np.exp(-((x - 1) ** 2) / 0.1) + 1 / (1 + x**2) + np.sqrt(np.abs(x)),
    "kinks": lambda x: np.clip(x, -0.3, 0.5) + np.sign(x) + np.floor(2 * x) + x % 0.7,
    "where": lambda x: np.where(x > 0, np.sin(3 * x), np.cos(x) / (2 + x**2)),
    "reductions": lambda x: x.max(axis=1) + x.min(axis=1) * x.prod(axis=1) + x.var(axis=1),
    "all and any": lambda x: 1.0 * np.all(x > -1, axis=1) + 2.0 * np.any(x > 1, axis=1),
    "norm": lambda x: tf.norm(x, axis=1) + tf.atan2(x[:, 0], x[:, 1]),
    "einsum": lambda x: np.einsum("bi,ij,bj->b", x, TURN, x),
    "cumsum": lambda x: np.cumsum(x, axis=1) ** 2,
    "table": lambda x: tf.gather(TABLE, code(x)),
    "table by rows": lambda x: tf.gather_nd(TABLE, tf.stack([code(x), code(x) % 3], -1)),
    "one hot": lambda x: tf.one_hot(code(x), 4, dtype=x.dtype),
    "padding": lambda x: tf.pad(x, [[0, 0], [1, 2]])[:, ::2],
    "variable": lambda x: x * WEIGHT,
    "nested": tf.function(lambda x: tf.sigmoid(x) * WEIGHT),
    "gradient": force,
    "complex": lambda x: tf.abs(tf.reduce_mean(tf.exp(1j * tf.cast(x, tf.complex128)), 1)),
    "convolution": lambda x: tf.nn.conv1d(x[:, :, None], TABLE[0, :, None, None], 1, "SAME"),
    "per state": ld.per_state(lambda x: x[0] * np.sum(x**2) + 2.0**x),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_bounds_are_those_of_the_function(name):
    function, random = lifted(FUNCTIONS[name]), np.random.default_rng(1)
    expression = expression_of(function, [SIZE])
    x = random.normal(size=(400, SIZE))
    values = np.reshape(function(tf.constant(x)), (len(x), -1))
    np.testing.assert_allclose(expression(x), values, rtol=1e-11, atol=1e-12)

    reach = 10 ** random.uniform(-3, 1, (len(x), 1)) * random.uniform(size=(2, *x.shape))
    low, high = expression.bounds(x - reach[0], x + reach[1])
    assert np.all((low - 1e-11 <= values) & (values <= high + 1e-11))
    low, high = expression.bounds(x - 1e-9, x + 1e-9)
    assert np.max(high - low) < 1e-5


@pytest.mark.parametrize(
    "function, read",
    [
        (lambda x: (x @ TURN @ TURN.T)[:, 2] ** 3, [2]),
        (lambda x: 1e-30 * x[:, 4] + (x[:, 0] > 1e9), [0, 4]),
        (lambda x: np.sin(x).sum(axis=1) - np.sin(x[:, 1:]).sum(axis=1), [0]),
        (lambda x: (x**3 * [0, 1, 0, 0, 0]).sum(axis=1), [1]),
        (lambda x: tf.sort(x[:, 1:3])[:, 0], [1, 2]),
    ],
)
def test_what_an_output_reads(function, read):
    assert expression_of(lifted(function), [SIZE]).outputs_read.indices.tolist() == read


def test_an_unknown_operation_proves_no_bound():
    expression = expression_of(lambda x: tf.sort(x)[:, 0], [SIZE])
    low, high = expression.bounds(np.zeros((1, SIZE)), np.ones((1, SIZE)))
    assert (low.item(), high.item()) == (-np.inf, np.inf)


def test_detail_is_the_height_of_what_samples_could_miss():
    def f(x):
        return 50 * x**3 + 2.0 * (np.abs(x - 0.33) < 1e-6) + 3 * np.exp(-(((x - 1.4) / 1e-4) ** 2))

    edges = np.arange(4.0)[:, None]
    heights = expression_of(lifted(f), [1]).detail(edges[:-1], edges[1:])
    np.testing.assert_allclose(heights[:, 0], [2, 3, 0], atol=1e-9)
