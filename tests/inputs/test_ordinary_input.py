"""Matrices and laws as people hold them."""

import io
import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import ldstop_tf as ld
from ldstop_tf.errors import ConvergenceWarning, InputError, InputWarning, ReducibleError
from ldstop_tf.inputs.other_laws import from_scipy

WEATHER = np.array([[0.9, 0.1], [1.0, 0.0]])


def dense(process):
    return process.labelled.matrix.toarray()


def csv(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_rounding_below_zero_is_zero(dtype):
    clean = np.array([[0, 0.3, 0.7], [0.5, 0.5, 0], [0.2, 0.1, 0.7]], dtype)
    noisy = np.where(clean == 0, -np.finfo(dtype).eps, clean)
    np.testing.assert_array_equal(dense(ld.MarkovChain(noisy)), dense(ld.MarkovChain(clean)))
    assert dense(ld.JumpProcess(1e9 * (noisy - np.eye(3, dtype=dtype)))).min() == 0
    with pytest.raises(InputError, match="negative"):
        ld.MarkovChain(noisy - 1e-4 * np.eye(3))


def test_labels_match_whatever_their_case_unless_that_is_ambiguous():
    chain = ld.MarkovChain(csv("state, Light Rain, Sun\nsun,.1,.9\nlight  rain,0,1"), x0="SUN")
    np.testing.assert_array_equal(dense(chain), WEATHER)
    with pytest.raises(InputError, match="not a state"):
        ld.MarkovChain(pd.DataFrame(WEATHER, ["AA", "aa"], ["AA", "aa"]), x0="Aa")


@pytest.mark.parametrize(
    "make",
    [
        lambda: csv("a,b\n9/10,1/10\n1,0"),
        lambda: csv("s;a;b\na;0,9;0,1\nb;1,0;0", sep=";"),
        lambda: csv("a,b\n90%,10 %\n100%,0%"),
        lambda: csv("a,b\n0.9,0.1\n1,"),
        lambda: [["9/10", 0.1], [1, 0]],
        lambda: [[0.9, 0.1], [1, None]],
    ],
)
def test_typed_and_empty_cells_give_one_warning(make):
    with pytest.warns(InputWarning) as caught:
        np.testing.assert_allclose(dense(ld.MarkovChain(make())), WEATHER, rtol=1e-15)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ld.MarkovChain([[0.9, 0.1], [np.nan, np.nan]]), "never have been left"),
        (lambda: ld.MarkovChain([[0.9, 0.1], [0.5, np.nan]]), "NaN from state 1 to state 1"),
        (lambda: ld.JumpProcess(csv("a;b\n0;1,250\n2;0", sep=";")), "'1,250'"),
        (lambda: ld.MarkovChain({"a": 1.0}), "dict of where it leads"),
        (lambda: ld.MarkovChain.from_sequence("a"), "no transition"),
        (lambda: ld.MarkovChain.from_sequence([[0, 1], [1, 0]]), r"\*sequences"),
        (lambda: ld.IID(stats.gamma), "parameters"),
        (lambda: ld.IID(stats.gamma(-1)), "out of range"),
        (lambda: ld.IID(stats.levy()), "levy has no known form"),
        (lambda: ld.IID([1.0, np.nan]), "NaN"),
        (lambda: ld.IID(np.ones((5, 2))), "each one number"),
    ],
)
def test_what_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_a_dict_of_dicts():
    rows = {"sun": {"rain": 0.1, "sun": 0.9}, "rain": {"sun": 1}}
    assert ld.MarkovChain(rows).states == ["sun", "rain"]
    assert ld.largest_class({"fog": {"sun": 1}, **rows}) == rows
    clearing = ld.Observable(g={"rain": {"sun": 1}})
    result = ld.LDSTOPTrainer(ld.MarkovChain(rows), clearing).fit(1.0, verbose=0)
    assert result.scgf[0] == pytest.approx(np.log((0.9 + (0.81 + 0.4 * np.e) ** 0.5) / 2))


def test_a_chain_from_sequences():
    chain = ld.MarkovChain.from_sequence("aaab", pd.Series(["b", "a", None, "b", "b"]))
    assert chain.states == ["a", "b"]
    np.testing.assert_allclose(dense(chain), [[2 / 3, 1 / 3], [0.5, 0.5]])
    with pytest.raises(ReducibleError, match="no way out: 2"):
        ld.MarkovChain.from_sequence(np.array([0, 1, 0, 2]))
    assert ld.MarkovChain.from_sequence([0, 1, 0, 2], absorbing=2).ends


CONTINUOUS = {
    (): "norm laplace logistic cauchy gumbel_r uniform expon halfnorm rayleigh",
    (0.7,): "t triang gamma chi2 invgamma invgauss lognorm weibull_min pareto",
    (0.5, 2.0): "truncnorm beta",
    (3,): "erlang",
}
LAWS = [
    *(
        getattr(stats, name)(*shapes, -0.3, scale=1.7)
        for shapes, names in CONTINUOUS.items()
        for name in names.split()
    ),
    *(stats.poisson(mu=2), stats.binom(7, 0.3), stats.bernoulli(0.3, loc=1), stats.geom(0.2)),
    *(stats.nbinom(3, 0.4), stats.randint(1, 7), stats.hypergeom(20, 7, 12)),
    stats.rv_discrete(values=([-1, 0.5], [0.3, 0.7])),
]


@pytest.mark.parametrize("law", LAWS)
def test_a_scipy_law_keeps_its_density(law):
    x = law.ppf([0.01, 0.2, 0.5, 0.9, 0.999]).astype(float)
    expected = law.logpdf(x) if hasattr(law, "logpdf") else law.logpmf(x)
    np.testing.assert_allclose(from_scipy(law).log_prob(x), expected, 1e-7, 1e-7)


@pytest.mark.parametrize(
    ("law", "exact"),
    [
        (stats.expon(), np.log(1 / 0.8)),
        (stats.geom(0.6), np.log(0.6 * np.exp(0.2) / (1 - 0.4 * np.exp(0.2)))),
    ],
)
def test_a_scipy_law_is_fitted(law, exact):
    assert ld.LDSTOPTrainer(ld.IID(law)).fit(0.2, verbose=0).scgf[0] == pytest.approx(exact)


def test_data_carry_their_noise_and_say_where_they_run_out():
    data, k = np.random.default_rng(0).normal(size=5000), np.array([0.5, 4.0])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        result = ld.LDSTOPTrainer(ld.IID(pd.Series(data))).fit(k, verbose=0)
    np.testing.assert_allclose(result.scgf, special.logsumexp(k[:, None] * data, 1, 1 / 5000))
    assert list(result.status) == ["ok", "unconverged"] and "5,000 data" in str(caught[-1].message)
    assert result.scgf_err[0] == pytest.approx((np.expm1(0.25) / 5000) ** 0.5, rel=0.1)
    assert abs(result.rate[0] - 0.125) < 3 * result.rate_err[0] < 0.05


@pytest.mark.parametrize("options", [{}, {"index_col": 0}])
@pytest.mark.parametrize(
    "text",
    [
        "from,sun,né,\nsun,0.9,0.1,\nné,1,0,\n",
        "from,sun,né\nsun,0.9,0.1\n,,\nné,1,0\n,,\n",
        "from,sun,ne\u0301\nsun,0.9,0.1\nné,1,0\n",
    ],
)
def test_blank_lines_and_the_form_of_an_accent_change_nothing(text, options):
    process = ld.MarkovChain(csv(text, **options))
    assert list(process.states) == ["sun", "né"]
    np.testing.assert_array_equal(dense(process), WEATHER)


def walk_on(text, weight=None):
    edges = csv("source,target,weight\n" + text)
    return ld.MarkovChain.random_walk(nx.from_pandas_edgelist(edges, edge_attr=True), weight)


@pytest.mark.parametrize("twin", ["Zoë ", "zoë", "Zoe\u0308"])
def test_nodes_that_look_alike_are_pointed_out(twin):
    with pytest.warns(InputWarning, match="look alike"):
        assert len(walk_on(f"Al,Zoë,1\n{twin},Al,1\n").states) == 3


def test_an_empty_cell_is_no_node():
    with pytest.raises(InputError, match="NaN as a node"):
        walk_on("Al,Bo,1\nBo,,1\n")


def test_weights_are_read_as_the_cells_of_a_matrix_are():
    np.testing.assert_allclose(
        dense(walk_on('a,b,1/4\na,c,"0,75"\n', "weight"))[0], [0, 0.25, 0.75]
    )
