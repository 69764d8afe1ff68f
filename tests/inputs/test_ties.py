"""Counts that lie exactly on a threshold fall on the side that NumPy gives them."""

import numpy as np
import pytest
import tensorflow as tf

import ldstop_tf as ld
from ldstop_tf.processes.rule import Rule


@pytest.mark.parametrize(
    "f",
    [
        lambda x: 1.0 * (x.mean(axis=1) > 0.3),
        lambda x: 1.0 * (2 * (x.sum(axis=1) / 10) - 1 <= 0.2),
        lambda x: np.floor(49 * x[:, 0] / 49),
        ld.per_state(lambda x: 1.0 * (np.mean(x) > 0.7)),
    ],
    ids=["mean", "quotient", "floor", "per state"],
)
@pytest.mark.parametrize("jit", [False, True])
def test_compiled_quotients_are_those_of_numpy(f, jit):
    rule = Rule(ld.SpinFlips(1.0, np.zeros(10)), ld.Observable(f), "float64")
    states = np.tri(11, 10, -1)
    compiled = tf.function(rule.f, autograph=False, jit_compile=jit)
    np.testing.assert_array_equal(compiled(tf.constant(states)), f(states))
