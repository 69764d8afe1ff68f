"""Input as users hold it gives the clean result, from the process to the end of `fit`."""

import cases
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from cases import top_eigenvalue
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.io import mmread

import ldstop_tf as ld

pytestmark = pytest.mark.filterwarnings("error::ldstop_tf.errors.LDSTOPWarning")

K = [-1.0, 0.5]
FORMATS = ("bsr", "coo", "csc", "csr", "dia", "dok", "lil")
CHAIN = np.array([[0.25, 0.75, 0.0], [0.25, 0.25, 0.5], [0.5, 0.125, 0.375]])
F = np.array([0.0, 1.0, 4.0])


def fit(process, f=None, g=None, k=K):
    return ld.LDSTOPTrainer(process, ld.Observable(f, g), seed=0).fit(k, verbose=0)


def assert_chain(result, weights=CHAIN, f=F, g=0.0):
    matrix = weights / weights.sum(axis=1, keepdims=True)
    exact = [np.log(top_eigenvalue(matrix * np.exp(k * (f + g)))) for k in result.k]
    assert_allclose(result.scgf, exact, rtol=1e-10)


def with_zeros_and_duplicates(matrix):
    rows, columns = np.tile(np.indices(matrix.shape).reshape(2, -1), 2)
    return sparse.coo_array((matrix[rows, columns] / 2, (rows, columns)))


def shuffled_frame(matrix):
    return pd.DataFrame(matrix, columns=["0", "1", "2"])[["2", "0", "1"]]


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    "hold",
    [
        np.ndarray.tolist,
        np.float32,
        np.matrix,
        tf.constant,
        tf.sparse.from_dense,
        sparse.csc_matrix,
        *(getattr(sparse, f"{form}_array") for form in FORMATS),
        with_zeros_and_duplicates,
        shuffled_frame,
    ],
)
def test_containers(hold):
    g = np.arange(9.0).reshape(3, 3) / 4
    assert_chain(fit(ld.MarkovChain(hold(CHAIN)), F, hold(g)), g=g)
    generator = CHAIN - np.eye(3)
    exact = [top_eigenvalue(generator + k * np.diag(F)) for k in K]
    assert_allclose(fit(ld.JumpProcess(hold(generator)), F).scgf, exact)


@pytest.mark.parametrize("dtype", [int, bool, np.uint8])
def test_a_periodic_chain_of_whole_numbers(dtype):
    result = fit(ld.MarkovChain(np.array([[0, 1], [1, 0]], dtype)), np.array([0, 1], dtype))
    assert_allclose([result.scgf / K, result.a, result.rate + 0.5], 0.5)


def test_a_graph_with_every_feature():
    graph = nx.MultiDiGraph()
    edges = [("a", (1, 2), 1), ("a", (1, 2), 2), ((1, 2), 7, 1), (7, 7, 4), (7, "a", 0.5)]
    graph.add_weighted_edges_from([*edges, ((1, 2), "a", 3)])
    process = ld.MarkovChain.random_walk(graph, "weight", x0=(1, 2))
    result = fit(process, {7: 4, "a": 0, (1, 2): 1})
    assert list(process.states) == ["a", (1, 2), 7]
    assert_chain(result, np.array([[0, 3, 0], [3, 0, 1], [0.5, 0, 4]]))


@pytest.mark.parametrize("matrix", [np.full((3, 3), 0.33333), CHAIN * [[0.9998], [1], [1.0001]]])
def test_rounded_rows_give_one_warning_in_all(matrix):
    with pytest.warns(ld.errors.InputWarning, match="renormalised") as caught:
        result = fit(ld.MarkovChain(matrix), F)
    assert [w.filename for w in caught if w.category is ld.errors.InputWarning] == [__file__]
    assert_chain(result, matrix)


def test_forbidden_moves_stay_forbidden():
    result = fit(ld.MarkovChain(CHAIN), g=lambda x, y: np.log(CHAIN[x, y]))
    assert_chain(result, f=0.0, g=np.log(np.where(CHAIN > 0, CHAIN, 1)))
    assert np.array_equal(result.driven(0.5).transition_matrix().toarray() > 0, CHAIN > 0)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: np.array([0, 1, 4])[x],
        lambda x: np.square(x)[:, None],
        lambda x: tf.cast(x, tf.float32) ** 2,
        pd.Series({2: 4, 0: 0, 1: 1}),
    ],
)
def test_observables_on_listed_states(f):
    assert_chain(fit(ld.MarkovChain(CHAIN, x0=1), f))


@pytest.mark.parametrize(
    "case", [cases.small_chain, cases.exponential, cases.birth_and_death, cases.ornstein_uhlenbeck]
)
def test_a_constant_observable(case):
    result = fit(case().process, f=3.0)
    assert_allclose([result.scgf / K, result.a, result.rate + 3], 3, rtol=1e-9)


@pytest.mark.parametrize("size", [1e-6, 1e6])
@pytest.mark.parametrize(
    "case", [pytest.param(cases.birth_and_death, marks=pytest.mark.slow), cases.ornstein_uhlenbeck]
)
def test_sampled_observables_of_any_size(case, size):
    case, k = case(), np.array([-1.0, 0.3])
    result = fit(case.process, lambda x: size * case.observable.f(x), k=k / size)
    assert_allclose(result.scgf, case.exact(k), rtol=1e-5)
    assert_allclose(result.a / size, case.slope(k), rtol=1e-3)


def test_functions_that_return_float32_or_a_column_with_a_scalar_start():
    process = ld.Diffusion(lambda x: -tf.cast(x[:, 0], tf.float32), 1, x0=0)
    result = fit(process, lambda x: tf.cast(x, tf.float32) ** 2, k=[-1, 0.3])
    assert_allclose(result.scgf, cases.ornstein_uhlenbeck().exact(result.k), rtol=1e-5)


@pytest.mark.slow
def test_a_rule_that_returns_float32_with_a_scalar_start():
    def moves(x):
        x = tf.cast(x, tf.float32)
        return tf.stack([x + 1, x - 1], axis=1), tf.stack([3 + 0 * x, x], axis=1)

    result = fit(ld.LocalJumpProcess(moves, 0), lambda x: tf.cast(x, tf.float32)[:, None])
    assert_allclose(result.scgf, cases.birth_and_death().exact(K), rtol=1e-5)


def test_labels_stay_text_in_files_plots_and_notebooks(tmp_path):
    labels = ["=1+1", r"$\nonsense$", "<b>"]
    occupation = (
        fit(ld.MarkovChain(pd.DataFrame(CHAIN, labels, labels)), F).driven(0.5).occupation()
    )
    occupation.to_csv(tmp_path / "states.csv")
    assert pd.read_csv(tmp_path / "states.csv")["state"].tolist() == ["'=1+1", *labels[1:]]
    (axes,) = occupation.plot(path=tmp_path / "states.png").axes
    assert r"\$\nonsense\$" in [text.get_text() for text in axes.get_yticklabels()]
    html = occupation._repr_html_()
    assert "&lt;b&gt;" in html and "<b>" not in html and "$\\" not in html


def test_a_batch_as_large_as_the_dimension():
    rates = np.arange(1.0, 8.0)
    process = ld.Diffusion(lambda x: -rates * x, np.sqrt(rates), np.zeros(7))
    trainer = ld.LDSTOPTrainer(process, ld.Observable(lambda x: tf.reduce_sum(x, 1)), seed=0)
    result = trainer.fit(0.5, trajectories=7, verbose=0)
    assert_allclose(result.scgf, np.sum(1 / rates) / 8, rtol=1e-6)
    drift = result.driven(0.5).drift(np.eye(7))
    assert_allclose(drift, 0.5 - np.diag(rates), atol=1e-4)


def test_les_miserables():
    graph = nx.les_miserables_graph()
    result = fit(ld.MarkovChain.random_walk(graph), graph.degree, k=[-0.5, -0.1, 0.1, 0.5])
    assert_allclose(result.scgf, [-1.0965729644, -0.4936635173, 1.5967356220, 11.4095674874])


def test_dolphins(data_dir):
    graph = nx.read_edgelist(data_dir / "out.dolphins", comments="%")
    result = fit(ld.MarkovChain.random_walk(graph), graph.degree, k=[-0.5, -0.1, 0.1, 0.5])
    assert_allclose(result.scgf, [-1.5437572243, -0.5810729521, 0.7543659470, 4.3690839632])


def test_power_grid(data_dir):
    graph = nx.read_edgelist(data_dir / "out.opsahl-powergrid", comments="%")
    result = fit(ld.MarkovChain.random_walk(graph), graph.degree, k=[-0.5, -0.1, 0.1, 0.5])
    assert_allclose(result.scgf, [-0.9220828382, -0.2234893664, 0.7971119886, 5.2411023210])


def test_chesapeake(data_dir):
    adjacency = mmread(data_dir / "chesapeake.mtx")
    result = fit(ld.MarkovChain.random_walk(adjacency), adjacency.sum(axis=1))
    assert_chain(result, adjacency.toarray(), adjacency.toarray().sum(axis=1))


def test_the_food_web_cut_to_its_largest_class(data_dir):
    path = data_dir / "foodweb-baydry.konect"
    graph = nx.read_weighted_edgelist(path, comments="%", create_using=nx.DiGraph)
    with pytest.raises(ld.errors.ReducibleError, match="ld.largest_class"):
        ld.MarkovChain.random_walk(graph, "weight")
    process = ld.MarkovChain.random_walk(ld.largest_class(graph, "weight"), "weight")
    result = fit(process, graph.out_degree, k=[-0.1, 0.05])
    degree = np.array([graph.out_degree[node] for node in process.states])
    assert_chain(result, nx.to_numpy_array(graph, process.states), degree)


def test_the_ratings_without_default(data_dir):
    ratings = pd.read_csv(data_dir / "JLT.csv")
    with pytest.raises(ld.errors.ReducibleError, match="no way out: 7"):
        ld.MarkovChain(ratings)
    result = fit(ld.MarkovChain(ld.largest_class(ratings)), lambda x: x)
    assert_chain(result, ratings.to_numpy()[:7, :7], np.arange(7))


def test_the_supermarket_is_refused(data_dir):
    with pytest.raises(ValueError, match="entrance.*checkout"):
        ld.MarkovChain(pd.read_csv(data_dir / "supermarket.csv", sep=";", index_col=0))
