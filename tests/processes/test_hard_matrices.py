"""Newton's method on listed states, where floating point is strained."""

import subprocess
import sys

import cases
import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from precise import cumulants
from scipy import linalg, sparse, special

import ldstop_tf as ld
from ldstop_tf._numerics import elimination

pytestmark = pytest.mark.filterwarnings("error::ldstop_tf.errors.LDSTOPWarning")

SMALL = np.array([[0.2, 0.8, 0.0], [0.3, 0.3, 0.4], [0.5, 0.1, 0.4]])
PATH = np.eye(5, k=1) + np.eye(5, k=-1)


def fit(process, k, f=None, g=None):
    return ld.LDSTOPTrainer(process, ld.Observable(f, g), seed=0).fit(k, verbose=0)


def estimates(point):
    return [point.scgf, point.a, point.rate, point.curvature]


def assert_precise(matrix, f, k, g=0.0, timed=False):
    matrix, f = np.array(matrix, float), np.array(f, float)
    process = ld.JumpProcess(matrix) if timed else ld.MarkovChain(matrix)
    for point in fit(process, k, f, g).points:
        exact = cumulants(matrix, f, g, point.k, timed)
        # What rounding the observable in its last bits would change.
        size = 1e-14 * (np.abs(f).max() + np.abs(g).max())
        rounding = np.array([1e-60, size, size * abs(point.k) + 1e-60, size**2 * 1e12])
        assert np.all(np.abs(estimates(point) - exact) <= 1e-7 * np.abs(exact) + rounding)
        assert point.scgf_lower - 1e-60 <= exact[0] <= point.scgf_upper + 1e-60


@pytest.mark.parametrize("leak", [1e-6, 1e-15])
def test_nearly_disconnected(leak):
    assert_precise([[1 - leak, leak], [leak, 1 - leak]], [0, 1], [-1, 0, leak, 1e-3, 50])
    pairs = [[0, 1, 0, 0], [1, 0, leak, 0], [0, leak, 0, 2], [0, 0, 2, 0]]
    assert_precise(pairs, [0, 1, 1, 0], [0, leak, 50], timed=True)


def test_a_rare_state_takes_over():
    matrix = [[0.5, 0.5 - 1e-15, 1e-15], [0.5, 0.5, 0], [0.1, 0, 0.9]]
    assert_precise(matrix, [0, 0.1, 1], [0, 0.1, 0.112, 1])


def test_periodic_and_single_states():
    assert_precise([[0, 1], [1, 0]], [0, 1], [-1000, 0, 1, 1e6])
    assert_precise([[1]], [2], [-1, 0, 1])


@pytest.mark.parametrize(("scale", "shift"), [(1e6, 0), (1e-6, 0), (1, 1e6)])
def test_observables_of_any_size(scale, shift):
    assert_precise(SMALL, scale * np.array([0, 1, 2.5]) + shift, [-1, 0, 1e-6, 1])


def test_two_equal_hubs():
    assert_precise(PATH, [1, 0, 0, 0, 1], [10, 1e6], timed=True)
    assert_precise((PATH + np.diag([1, 0, 0, 0, 1])) / 2, [1, 0, 0, 0, 1], [5, 20, 1e3])


@pytest.mark.parametrize("seed", range(8))
def test_fifteen_orders_of_magnitude(seed):
    random, size, timed = np.random.default_rng(seed), 4, seed % 2 == 0
    allowed = (random.random((size, size)) < 0.4) | np.roll(np.eye(size, dtype=bool), 1, 1)
    matrix = allowed * 10 ** random.uniform(-8, 7, (size, size))
    matrix = matrix * (1 - np.eye(size)) if timed else matrix / matrix.sum(1, keepdims=True)
    f, g = random.normal(size=size), random.normal(size=(size, size)) * (seed < 4)
    assert_precise(matrix, f, [-30, 0, 1e-4, 2], g, timed)


def birth_and_death(energy):
    """Rates whose stationary law is exp(−energy)."""
    rise = np.diff(energy)
    return sparse.diags_array([np.exp(rise / 2), np.exp(-rise / 2)], offsets=[-1, 1]).tocsr()


def two_wells(size, barrier):
    x = np.linspace(-1.3, 1.3, size)
    return x, barrier * (x**2 - 1) ** 2 + 0.5 * x


def symmetric_scgf(rates, f, k):
    """λ and a of a birth-and-death process, from its symmetric form."""
    couplings, last = np.sqrt(rates.diagonal(1) * rates.diagonal(-1)), len(f) - 1
    value, vector = linalg.eigh_tridiagonal(
        k * f - rates.sum(axis=1), couplings, select="i", select_range=(last, last)
    )
    return value[0], vector[:, 0] ** 2 @ f


@pytest.mark.parametrize(("size", "barrier"), [(60, 50), (3000, 20), (3000, 200)])
def test_wells_too_deep_for_lu_get_their_true_weights(size, barrier):
    x, energy = two_wells(size, barrier)
    rates, law = birth_and_death(energy), special.softmax(-energy)
    result = fit(ld.JumpProcess(rates), [-0.1, 0, 0.1], x)
    mean, flux = law @ x, law * (x - law @ x)
    through = np.where(x[:-1] < 0, np.cumsum(flux)[:-1], np.cumsum(flux[::-1])[::-1][1:])
    variance = 2 * np.sum(through**2 / (law[:-1] * rates.diagonal(1)))
    assert_allclose([result.a[1], result.point(0).curvature], [mean, variance], rtol=1e-8)
    for point in result.points[::2]:
        assert_allclose([point.scgf, point.a], symmetric_scgf(rates, x, point.k), rtol=1e-8)


def test_wells_too_deep_for_floating_point_are_not_ok():
    x, energy = two_wells(500, 1000)
    with pytest.warns(ld.errors.ConvergenceWarning, match="weakly linked"):
        result = fit(ld.JumpProcess(birth_and_death(energy)), [0, 0.1], x)
    assert list(result.status) == ["unconverged", "ok"]


def test_a_long_biased_chain_whose_potential_spans_thousands():
    size = 2000
    rates, f = birth_and_death(np.arange(size) * 1.0), np.arange(size) / size
    for point in fit(ld.JumpProcess(rates), [-1, 0.1, 1], f).points:
        assert_allclose([point.scgf, point.a], symmetric_scgf(rates, f, point.k), rtol=1e-8)


@pytest.mark.parametrize("transposed", [False, True])
def test_elimination_agrees_with_a_dense_solve(transposed):
    random, size = np.random.default_rng(0), 300
    rates = random.random((size, size)) * (random.random((size, size)) < 0.005)
    rates = (rates + np.roll(np.eye(size), 1, 1)) * (1 - np.eye(size))
    killing, source = random.random(size), random.normal(size=size)
    matrix = np.diag(killing + rates.sum(axis=1)) - rates
    answer = elimination.factorise(sparse.csr_array(rates), killing)(source, transposed)
    assert_allclose((matrix.T if transposed else matrix) @ answer, source, atol=1e-12)


def assert_exact(result, exact):
    assert_allclose(result.scgf, exact, rtol=0, atol=1e-8)
    slack = 1e-13 * (1 + np.abs(exact))  # the reference's own rounding
    assert np.all((result.scgf_lower - slack <= exact) & (exact <= result.scgf_upper + slack))


def assert_stochastic(result, values):
    for k in values:
        matrix = result.driven(k).transition_matrix()
        assert matrix.data.min() >= 0
        assert_allclose(matrix.sum(axis=1), 1, rtol=1e-12)


@pytest.mark.parametrize(
    "seed", [1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 21))]
)
def test_random_graphs(seed):
    case = cases.graph_walk(seed)
    result = case.fit(ld.k_grid(-0.5, 0.5, 0.025))
    assert_exact(result, case.exact(result.k))
    assert_stochastic(result, result.k)


def test_three_states():
    case = cases.three_states()
    result = case.fit(ld.k_grid(-2, 2, 0.1))
    assert_exact(result, case.exact(result.k))
    assert_allclose(result.a, case.slope(result.k), atol=1e-8)


@pytest.mark.slow
def test_power_grid(data_dir):
    graph = nx.read_edgelist(data_dir / "out.opsahl-powergrid", comments="%")
    result = fit(ld.MarkovChain.random_walk(graph), ld.k_grid(-0.5, 0.5, 0.025), graph.degree)
    adjacency = nx.to_scipy_sparse_array(graph, dtype=float)
    degree, exact = adjacency.sum(axis=1), []
    for k in result.k:
        root = sparse.diags_array(np.exp(k * degree / 2) / np.sqrt(degree))
        top = sparse.linalg.eigsh(root @ adjacency @ root, 1, which="LA", v0=degree, ncv=60)[0]
        exact.append(np.log(top[0]))
    assert_exact(result, np.array(exact))
    assert_stochastic(result, result.k)


@pytest.mark.slow
def test_a_grid_of_ninety_thousand_states():
    x = np.linspace(-1, 1, 300)
    line = birth_and_death(3 * x**2)
    process = ld.JumpProcess(sparse.kronsum(line, line))
    for point in fit(process, [-1e-3, 0.01], np.add.outer(x, x).ravel()).points:
        exact = 2 * np.array(symmetric_scgf(line, x, point.k))
        assert_allclose([point.scgf, point.a], exact, rtol=1e-8)


MILLION = """
import resource, numpy as np, ldstop_tf as ld
from scipy import sparse
size, k = 10**6, 0.2
here, random = np.arange(size), np.random.default_rng(0)
ends = np.r_[here, here], np.r_[(here + 1) % size, random.permutation(size)]
links = sparse.csr_array((np.ones(2 * size), ends))
links = links + links.T
f = np.sin(2 * np.pi * here / size)
result = ld.LDSTOPTrainer(ld.MarkovChain.random_walk(links), ld.Observable(f)).fit(k, verbose=0)
peak = resource.getrusage(resource.RUSAGE_SELF)
root = sparse.diags_array(np.exp(k * f / 2) / 2)
top, vector = sparse.linalg.eigsh(root @ links @ root, 1, which="LA", v0=np.ones(size))
print(result.scgf[0] - np.log(top[0]), result.a[0] - vector[:, 0] ** 2 @ f, peak.ru_maxrss)
print(result.status[0])
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory in Linux's units")
def test_a_million_states_with_shortcuts_fit_in_four_gigabytes():
    output = subprocess.check_output([sys.executable, "-c", MILLION], text=True)
    scgf_error, a_error, kilobytes, status = output.split()
    assert status == "ok"
    assert max(abs(float(scgf_error)), abs(float(a_error))) < 1e-8
    assert int(kilobytes) * 1024 < 4e9
