"""Real files, read as their users would read them."""

import re
from types import SimpleNamespace

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.io import mmread

from ldstop_tf.errors import InputError, ReducibleError
from ldstop_tf.inputs.classes import largest_class
from ldstop_tf.inputs.markov import read_transitions, read_walk
from ldstop_tf.inputs.values import state_values

pytestmark = pytest.mark.filterwarnings("error::ldstop_tf.errors.InputWarning")


def run_offered_line(error, chain, **variables):
    line = re.search(r"`(ld\.[^`]*)`", str(error)).group(1)
    return eval(
        line, {"ld": SimpleNamespace(largest_class=largest_class, MarkovChain=chain)}, variables
    )


def test_dolphins_give_the_known_scgf(data_dir):
    graph = nx.read_edgelist(data_dir / "out.dolphins", comments="%")
    walk = read_walk(graph)
    tilted = walk.matrix.toarray() * np.exp(0.5 * state_values(graph.degree, walk.states))
    assert np.log(np.linalg.eigvals(tilted).real.max()) == pytest.approx(4.3690839632, abs=1e-9)


def test_power_grid(data_dir):
    walk = read_walk(nx.read_edgelist(data_dir / "out.opsahl-powergrid", comments="%"))
    assert (len(walk.states), walk.matrix.nnz) == (4941, 2 * 6594)


def test_matrix_market_pattern(data_dir):
    adjacency = mmread(data_dir / "chesapeake.mtx")
    dense = adjacency.toarray()
    assert_allclose(read_walk(adjacency).matrix.toarray(), dense / dense.sum(axis=1)[:, None])
    with pytest.raises(InputError, match="random_walk"):
        read_transitions(adjacency)


@pytest.mark.parametrize("weight", [None, "weight"])
def test_food_web_has_sinks_and_the_offered_line_works(data_dir, weight):
    graph = nx.read_weighted_edgelist(
        data_dir / "foodweb-baydry.konect", comments="%", create_using=nx.DiGraph
    )
    with pytest.raises(ReducibleError, match="26 communicating") as caught:
        read_walk(graph, weight)
    assert all(repr(node) in str(caught.value) for node, out in graph.out_degree if out == 0)
    walk = run_offered_line(caught.value, SimpleNamespace(random_walk=read_walk), graph=graph)
    assert set(walk.states) == max(nx.strongly_connected_components(graph), key=len)
    assert state_values(graph.degree, walk.states).shape == (103,)


@pytest.mark.parametrize(
    "read", [pd.read_csv, lambda path: np.loadtxt(path, delimiter=",", skiprows=1)]
)
def test_ratings_have_an_absorbing_state_and_the_offered_line_works(data_dir, read):
    ratings = read(data_dir / "JLT.csv")
    with pytest.raises(ReducibleError, match="no way out: 7") as caught:
        read_transitions(ratings)
    chain = run_offered_line(caught.value, read_transitions, transitions=ratings)
    solvent = np.asarray(ratings)[:7, :7]
    assert_allclose(chain.matrix.toarray(), solvent / solvent.sum(axis=1, keepdims=True))


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("JLT.csv", {"index_col": 0}, "without `index_col`"),
        ("JLT.csv", {"header": None}, "without `header=None`"),
        ("supermarket.csv", {}, "sep=';'"),
        ("supermarket.csv", {"index_col": 0}, "sep=';'"),
        ("supermarket.csv", {"sep": ";"}, "row: 'entrance'.*column: 'checkout'"),
        ("supermarket.csv", {"sep": ";", "index_col": 0}, "row: 'entrance'.*column: 'checkout'"),
        ("out.dolphins", {"sep": "\t", "comment": "%", "header": None}, "edge list"),
    ],
)
def test_misread_tables_get_the_right_message(data_dir, name, options, message):
    with pytest.raises(InputError, match=message):
        read_transitions(pd.read_csv(data_dir / name, **options))
