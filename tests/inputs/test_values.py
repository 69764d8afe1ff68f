import networkx as nx
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from ldstop_tf.errors import FunctionError, InputError
from ldstop_tf.inputs.markov import read_transitions
from ldstop_tf.inputs.values import locate_state, move_values, state_values

STATES = ["a", "b", "c"]
VALUES = np.array([4.0, 5.0, 7.0])
P = np.array([[0.1, 0.9, 0.0], [0.2, 0.3, 0.5], [0.0, 0.7, 0.3]])
CHAIN = read_transitions(pd.DataFrame(P, STATES, STATES))
G = np.arange(9.0).reshape(3, 3)


@pytest.mark.parametrize(
    ("states", "label", "position"),
    [
        (STATES, "b", 1),
        (range(3), np.int64(2), 2),
        (range(3), tf.constant(1), 1),
        (range(3), 2.0, 2),
        (["2", "1"], 1, 1),
        (["0", 0], 0, 1),
        ([(0, 0), (0, 1)], (0, 1), 1),
        ([(0, 0), (0, 1)], [0, 1], 1),
    ],
)
def test_locate_state(states, label, position):
    assert locate_state(states, label) == position


@pytest.mark.parametrize(("states", "label"), [(STATES, 0), (range(3), -1), (range(3), {})])
def test_an_unknown_start_is_refused(states, label):
    with pytest.raises(InputError, match="not a state"):
        locate_state(states, label)


@pytest.mark.parametrize(
    ("f", "expected"),
    [
        (None, [0, 0, 0]),
        (2, [2, 2, 2]),
        ([4, 5, 7], VALUES),
        (VALUES, VALUES),
        (VALUES[:, None], VALUES),
        (tf.constant([4.0, 5.0, 7.0]), VALUES),
        ({"c": 7, "a": 4, "b": 5, "extra": np.nan}, VALUES),
        (pd.Series([7, 4, 5], list("cab")), VALUES),
        (pd.DataFrame({"f": [7, 4, 5]}, list("cab")), VALUES),
        (nx.Graph(["ba", "bc"]).degree, [1, 2, 1]),
        (nx.MultiDiGraph(["ba", "bc", "bc"]).in_degree, [1, 0, 2]),
        (lambda x: VALUES[x], VALUES),
        (lambda x: tf.gather(VALUES, x), VALUES),
        (lambda x: np.sin(x), np.sin([0, 1, 2])),
        (lambda x: x**2 * 0.5, [0, 0.5, 2]),
        (lambda x: x * np.float64(0.5), [0, 0.5, 1]),
        (lambda x: x == 2, [0, 0, 1]),
        (lambda x: x.numpy(), [0, 1, 2]),
        (lambda x: tf.cast(x, tf.float32)[:, None], [0, 1, 2]),
    ],
)
def test_state_values(f, expected):
    values = state_values(f, STATES)
    assert values.dtype == np.float64
    assert not np.shares_memory(values, VALUES)
    assert_array_equal(values, np.array(expected, float), strict=True)


def test_text_labels_stand_for_numbers_unless_both_are_states():
    assert_array_equal(state_values({"1": 5, "0": 4}, range(2)), [4, 5])
    with pytest.raises(InputError, match="no value.*'0'"):
        state_values({0: 1}, [0, "0"])


def test_powers_of_large_indices_do_not_overflow():
    assert state_values(lambda x: x**2 / 2, range(100_001))[-1] == 5e9


def pairs(x):
    return tf.stack([x, x], axis=1)


@pytest.mark.parametrize(
    ("f", "error", "message"),
    [
        ({"a": 1, "c": 2}, InputError, "no value for 1 of the 3 states: 'b'"),
        ([1, 2], InputError, r"\(2,\).*3 states"),
        (G, InputError, "goes in `g`"),
        ([1, np.nan, 2], InputError, "nan at state 'b'"),
        (pairs, FunctionError, r"`f` \(pairs\).*\(3, 2\).*\(3,\)"),
        (tf.reduce_sum, FunctionError, r"shape \(\)"),
        (lambda x: 1 if x else 0, FunctionError, "`where`"),
        (lambda x: None, FunctionError, "returned None"),
        (lambda x: np.log(x), FunctionError, "-inf at state 'a'"),
    ],
)
def test_bad_state_values_are_refused(f, error, message):
    with pytest.raises(error, match=message):
        state_values(f, STATES)


@pytest.mark.parametrize(
    "g",
    [
        G.tolist(),
        tf.constant(G, tf.float32),
        sparse.coo_matrix(G),
        sparse.dok_array(G),
        sparse.csr_matrix(G).todense(),
        np.where(P > 0, G, np.nan),
        pd.DataFrame(G, STATES, STATES).loc[list("bca"), list("cab")],
        pd.DataFrame(G, STATES, STATES).assign(extra=np.inf),
        lambda x, y: 3 * x + y,
        lambda x, y: G[x, y],
    ],
)
def test_move_values(g):
    assert_array_equal(move_values(g, CHAIN), G[P > 0], strict=True)


def test_constant_move_values():
    assert_array_equal(move_values(None, CHAIN), np.zeros(7), strict=True)
    assert_array_equal(move_values(1, CHAIN), np.ones(7), strict=True)


def test_entropy_production_ignores_forbidden_moves():
    with np.errstate(all="ignore"):
        g = np.log(P / P.T)
    assert_allclose(move_values(g, CHAIN), g[P > 0])


@pytest.mark.parametrize(
    ("g", "message"),
    [
        (np.where(G == 1, np.inf, G), "inf on the move from state 'a' to state 'b'"),
        (VALUES, "goes in `f`"),
        (np.ones((2, 2)), r"\(2, 2\).*\(3, 3\)"),
        (pd.DataFrame(G), "no row"),
        (lambda x: x, "positional argument"),
    ],
)
def test_bad_move_values_are_refused(g, message):
    with pytest.raises(InputError, match=message):
        move_values(g, CHAIN)
