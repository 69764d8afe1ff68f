import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from ldstop_tf.errors import InputError, ReducibleError
from ldstop_tf.inputs.classes import largest_class, largest_class_states
from ldstop_tf.inputs.markov import read_rates, read_walk

LEAKY = np.array([[1, 0, 0], [0.5, 0.25, 0.25], [0, 1, 0]])
RATES = np.array([[0, 0, 0], [5.0, 0, 2], [0, 3, 0]])


@pytest.mark.parametrize(
    "container", [np.array, pd.DataFrame, sparse.coo_matrix, sparse.csc_array, sparse.dok_array]
)
@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (LEAKY, [[0.5, 0.5], [1, 0]]),
        (RATES, [[0, 2], [3, 0]]),
        (RATES - np.diag([0, 7, 3]), [[-2, 2], [3, -3]]),
    ],
)
def test_a_matrix_is_mended_and_keeps_its_container(container, given, expected):
    kept = largest_class(container(given))
    assert type(kept) is type(container(given))
    assert_allclose(kept.toarray() if sparse.issparse(kept) else kept, expected)
    assert largest_class_states(container(given)) == [1, 2]


def test_rates_that_sum_to_one_are_not_renormalised_by_the_offered_line():
    rates = np.eye(5)[[1, 0, 3, 4, 2]]
    rates[2] = [0.5, 0, 0, 0.5, 0]
    with pytest.raises(ReducibleError, match='kind="rates"'):
        read_rates(rates)
    assert_allclose(largest_class(rates, kind="rates"), rates[2:, 2:])


def test_a_graph_keeps_its_order_and_attributes():
    graph = nx.MultiDiGraph()
    graph.add_weighted_edges_from([("z", "a", 1), ("a", "z", 2), ("a", "m", 1), ("m", "a", 0)])
    kept = largest_class(graph, "weight")
    assert type(kept) is nx.MultiDiGraph
    assert list(kept.edges(data="weight")) == [("z", "a", 1), ("a", "z", 2)]
    assert len(graph) == len(largest_class(graph)) == 3


def test_of_equal_classes_the_closed_one_is_kept():
    graph = nx.DiGraph([(0, 1), (1, 0), (1, 2), (2, 3), (3, 2)])
    assert largest_class_states(graph) == [2, 3]


@pytest.mark.parametrize("function", [largest_class, read_walk])
def test_a_graph_without_cycles_has_nothing_to_keep(function):
    with pytest.raises(ReducibleError, match="never returns.*no way out: 2"):
        function(nx.path_graph(3, nx.DiGraph))


def test_a_misspelt_kind_is_refused():
    with pytest.raises(InputError, match="'rate'.*'rates'"):
        largest_class(RATES, kind="rate")
