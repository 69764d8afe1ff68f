import subprocess
import sys

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from ldstop_tf.errors import InputError, InputWarning, ReducibleError
from ldstop_tf.inputs.markov import read_rates, read_transitions, read_walk

pytestmark = pytest.mark.filterwarnings("error::ldstop_tf.errors.InputWarning")

P = np.array([[0.1, 0.9, 0.0], [0.2, 0.3, 0.5], [0.7, 0.0, 0.3]])
W = np.array([[0.0, 2.0, 0.0], [1.0, 0.0, 3.0], [5.0, 4.0, 0.0]])
GENERATOR = W - np.diag(W.sum(axis=1))
FORMATS = ("csr", "csc", "coo", "lil", "dok", "bsr", "dia")
CONTAINERS = {
    "list": np.ndarray.tolist,
    "float32": lambda a: a.astype(np.float32),
    "matrix": lambda a: sparse.csr_matrix(a).todense(),
    "tensor": lambda a: tf.constant(a, tf.float32),
    "variable": lambda a: tf.Variable(a),
    "sparse tensor": lambda a: tf.sparse.from_dense(a),
    "frame": pd.DataFrame,
    "nullable frame": lambda a: pd.DataFrame(a).convert_dtypes(),
    "sparse frame": lambda a: pd.DataFrame(a).astype(pd.SparseDtype(float, 0.0)),
    **{f"{f}_{k}": getattr(sparse, f"{f}_{k}") for f in FORMATS for k in ("array", "matrix")},
}


@pytest.mark.parametrize("container", CONTAINERS.values(), ids=CONTAINERS)
def test_every_container_gives_the_same_matrix(container):
    for read, given, expected in [
        (read_transitions, P, P),
        (read_rates, W, W),
        (read_rates, GENERATOR, W),
        (read_walk, W, W / W.sum(axis=1, keepdims=True)),
    ]:
        labelled = read(container(given))
        assert isinstance(labelled.matrix, sparse.csr_array)
        assert labelled.matrix.dtype == np.float64
        assert labelled.matrix.has_canonical_format
        assert labelled.matrix.nnz == np.count_nonzero(expected)
        assert list(labelled.states) == [0, 1, 2]
        assert_allclose(labelled.matrix.toarray(), expected, rtol=1e-6)


@pytest.mark.parametrize("dtype", [int, bool, np.uint8])
def test_periodic_chain_of_integers(dtype):
    labelled = read_transitions(np.array([[0, 1], [1, 0]], dtype))
    assert_array_equal(labelled.matrix.toarray(), [[0, 1], [1, 0]])
    assert labelled.states == range(2)


def test_duplicates_and_stored_zeros_are_cleaned_on_a_copy():
    data, indices = [0.5, 0.0, 0.5, 0.75, 0.25], [1, 0, 1, 1, 0]
    given = sparse.csr_array((data, indices, [0, 3, 5]))
    matrix = read_transitions(given).matrix
    assert (matrix.data.tolist(), matrix.indices.tolist()) == ([1, 0.25, 0.75], [1, 0, 1])
    assert (given.data.tolist(), given.indices.tolist()) == (data, indices)
    assert not np.shares_memory(matrix.data, given.data)


def test_a_million_states_stay_sparse():
    states = np.arange(10**6)
    ring = sparse.coo_array((np.ones(states.size), (states, np.roll(states, 1))))
    for read in (read_transitions, read_rates, read_walk):
        assert read(ring).matrix.nnz == states.size


@pytest.mark.parametrize(
    ("frame", "states"),
    [
        (pd.DataFrame(P, list("abc"), list("abc"))[list("cab")], list("abc")),
        (pd.DataFrame(P, columns=list("012"))[list("201")], [0, 1, 2]),
        (pd.DataFrame(P, columns=list("abc")), list("abc")),
        (pd.DataFrame(P, index=list("abc")), list("abc")),
        (pd.DataFrame(P, list("abc"), list("abc")).reset_index(), list("abc")),
        (pd.DataFrame(P, [5, 3, 4], list("534"))[list("345")].reset_index(), [5, 3, 4]),
    ],
)
def test_frames_are_aligned_by_label(frame, states):
    labelled = read_transitions(frame)
    assert labelled.states == states
    assert_allclose(labelled.matrix.toarray(), P)


@pytest.mark.parametrize("given", [np.full((3, 3), 0.33333), [[0.4998, 0.5], [0.3, 0.7001]]])
def test_rounded_rows_are_renormalised_with_one_warning(given):
    with pytest.warns(InputWarning, match="renormalised") as caught:
        matrix = read_transitions(given).matrix
    assert [warning.filename for warning in caught] == [__file__]
    assert_allclose(matrix.sum(axis=1), 1, rtol=1e-15)


def test_tiny_entries_survive():
    slow = [[1 - 1e-6, 1e-6], [1e-6, 1 - 1e-6]]
    assert_allclose(read_transitions(slow).matrix.toarray(), slow, rtol=1e-15)
    rates = np.array([[0, 1e-9, 1e6], [1e-9, 0, 0], [1e6, 0, 0]])
    assert_array_equal(read_rates(rates - np.diag(rates.sum(axis=1))).matrix.toarray(), rates)


def test_stochastic_rates_with_a_zero_diagonal_are_rates():
    rates = (1 - np.eye(3)) / 2
    assert_array_equal(read_rates(rates).matrix.toarray(), rates)


@pytest.mark.parametrize(
    ("given", "message"), [(GENERATOR + 1e-4 * np.eye(3), "recomputed"), (W + np.eye(3), "ignored")]
)
def test_a_diagonal_that_does_not_balance_is_reported(given, message):
    with pytest.warns(InputWarning, match=message):
        assert_array_equal(read_rates(given).matrix.toarray(), W)


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
@pytest.mark.parametrize("weight", [None, "flow"])
def test_graphs_agree_with_networkx(kind, weight):
    graph = kind()
    edges = [(0, "0", 2), ("0", (1, 2), 3), ((1, 2), 0, 0.5), (0, 0, 4), (0, "0", 7)]
    graph.add_weighted_edges_from(edges, weight="flow")
    graph.add_edge("0", 0)
    adjacency = nx.to_numpy_array(graph, weight=weight)
    labelled = read_walk(graph, weight)
    assert labelled.states == [0, "0", (1, 2)]
    assert_allclose(labelled.matrix.toarray(), adjacency / adjacency.sum(axis=1, keepdims=True))


@pytest.mark.parametrize(
    ("read", "given", "message"),
    [
        (read_transitions, P.T, "columns .* transpose"),
        (read_transitions, [[0.999, 0.002], [0.001, 0.998]], "transpose"),
        (read_transitions, 100 * P, "percentages.*/ 100"),
        (read_transitions, 100 * P.T, "percentages.*T / 100"),
        (read_transitions, GENERATOR, "generator.*JumpProcess"),
        (read_transitions, W, "state 2 sums to 9.*random_walk"),
        (read_transitions, [[0.5, 0.5], [0, 0]], "state 1 sums to 0.*largest_class"),
        (read_transitions, [[1.1, -0.1], [0.5, 0.5]], "negative.*from state 0 to state 1"),
        (read_transitions, [[0.5, 0.5], [np.nan, 0.6]], "NaN from state 1 to state 0"),
        (read_transitions, P[:2], r"square.*\(2, 3\)"),
        (read_transitions, [], "square"),
        (read_transitions, [[1], [0.5, 0.5]], "different lengths"),
        (read_transitions, P + 0j, "complex"),
        (read_transitions, "chain.csv", "read it first"),
        (read_transitions, {"a": [1]}, "dict of where"),
        (read_transitions, nx.path_graph(3), "random_walk"),
        (read_transitions, pd.DataFrame(P, list("aab"), list("abc")), "repeats the labels 'a'"),
        (read_transitions, pd.DataFrame(P, [0, 1, 2], [0, 1, 3]), "row: 2.*column: 3"),
        (read_transitions, pd.DataFrame([[0, "one"], [1, 0]]), "'one' in row 0, column 1"),
        (read_rates, P, "chain.*MarkovChain"),
        (read_rates, GENERATOR.T, "transpose"),
        (read_rates, GENERATOR - np.diag([0, 1, 0]), "state 1 sums to -1"),
        (read_rates, -GENERATOR, "negative entry -2 from state 0 to state 1"),
        (read_rates, [[0, np.inf], [1, 0]], "inf from state 0 to state 1"),
        (read_walk, -W, "negative"),
        (read_walk, np.ones((9, 2)), "edge list"),
        (read_walk, nx.Graph(), "no nodes"),
    ],
)
def test_refusals_name_the_cause_and_the_remedy(read, given, message):
    with pytest.raises(InputError, match=message):
        read(given)


def test_bad_weights_are_refused():
    graph = nx.Graph([("a", "b", {"weight": -1})])
    with pytest.raises(InputError, match="'wieght'.*attributes are: 'weight'"):
        read_walk(graph, "wieght")
    with pytest.raises(InputError, match="from 'a' to 'b'.*-1"):
        read_walk(graph, "weight")
    with pytest.raises(InputError, match="only a networkx graph"):
        read_walk(W, "weight")


@pytest.mark.parametrize("read", [read_transitions, read_rates, read_walk])
def test_reducible_processes_are_refused(read):
    frame = pd.DataFrame([[0, 1, 0], [1, 0, 0], [1, 0, 0]], list("abc"), list("abc"))
    with pytest.raises(ReducibleError, match=r"2 states: 'c'.*ld\.largest_class\("):
        read(frame)


def test_reading_a_matrix_does_not_need_pandas_or_networkx():
    script = (
        "import sys; sys.modules.update(pandas=None, networkx=None);"
        "from ldstop_tf.inputs import markov, values;"
        "values.move_values([[0, 1], [2, 0]], markov.read_transitions([[0, 1], [1, 0]]))"
    )
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)
