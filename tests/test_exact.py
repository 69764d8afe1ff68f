"""The reference solvers against formulas, on NumPy stand-ins that offer only what they may use."""

from types import SimpleNamespace

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from ldstop_tf import exact
from ldstop_tf.errors import ConvergenceWarning, InputError, ReducibleError, SizeError
from ldstop_tf.inputs.markov import read_rates, read_transitions, read_walk

pytestmark = pytest.mark.filterwarnings("error")

TRANSVERSE = np.array([[1.0, 1.0], [-1.0, 1.0]])


def observe(f=None, g=None):
    return SimpleNamespace(f=f, g=g)


def listed(labelled, continuous_time=False):
    return SimpleNamespace(labelled=labelled, continuous_time=continuous_time)


def local(moves, x0, continuous_time=True):
    def tabulate(observable, x):
        following, weights = moves(x)
        f = observable.f(x) if observable.f else np.zeros(len(x))
        return following, weights, f, np.full(weights.shape, observable.g or 0.0)

    x0 = np.asarray(x0, float)
    return SimpleNamespace(moves=moves, x0=x0, continuous_time=continuous_time, tabulate=tabulate)


def diffusion(drift, noise, x0, periods=0.0):
    size = len(x0)

    def tabulate(observable, x):
        sigma = noise(x) if callable(noise) else np.tile(np.atleast_2d(noise), (len(x), 1, 1))
        f = observable.f(x) if observable.f else np.zeros(len(x))
        return drift(x), sigma, f, observable.g(x) if observable.g else np.zeros(x.shape)

    periods = np.zeros(size) + periods
    return SimpleNamespace(drift=drift, x0=np.array(x0, float), periods=periods, tabulate=tabulate)


def first(x):
    return x[:, 0]


def last_squared(x):
    return x[:, -1] ** 2


def ornstein_uhlenbeck_scgf(k):
    return (1 - np.sqrt(1 - 2 * np.asarray(k))) / 2


def top_eigenvalue(matrix):
    return np.linalg.eigvals(matrix).real.max()


@pytest.mark.parametrize(
    ("file", "expected"),
    [
        (None, [-1.0965729644, -0.4936635173, 1.5967356220, 11.4095674874]),
        ("out.dolphins", [-1.5437572243, -0.5810729521, 0.7543659470, 4.3690839632]),
        ("out.opsahl-powergrid", [-0.9220828382, -0.2234893664, 0.7971119886, 5.2411023210]),
    ],
)
def test_walks_on_real_networks(request, file, expected):
    graph = nx.les_miserables_graph()
    if file:
        graph = nx.read_edgelist(request.getfixturevalue("data_dir") / file, comments="%")
    values = exact.scgf(listed(read_walk(graph)), observe(graph.degree), [-0.5, -0.1, 0.1, 0.5])
    assert_allclose(values, expected, rtol=0, atol=1e-10)


def test_three_states():
    process, observable = listed(read_rates((1 - np.eye(3)) / 2), True), observe([0, 1, 2])
    assert_allclose(exact.scgf(process, observable, [-2, 0, 1]), [-0.7946965999, 0, 1.3892285591])
    assert type(exact.scgf(process, observable, 1)) is float


@pytest.mark.parametrize("seed", range(20))
def test_random_matrices_agree_with_dense_eigenvalues(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(2, 12)
    rates = rng.lognormal(0, 2, (size, size)) * (rng.random((size, size)) < 0.3)
    rates = (rates + np.roll(np.eye(size), 1, axis=1)) * (1 - np.eye(size))
    f, g, k = rng.normal(size=size), rng.normal(size=(size, size)), rng.normal(0, 2)
    generator = rates * np.exp(k * g) + np.diag(k * f - rates.sum(axis=1))
    chain = rates / rates.sum(axis=1, keepdims=True) * np.exp(k * (f + g))
    jump_value = exact.scgf(listed(read_rates(rates), True), observe(f, g), k)
    chain_value = exact.scgf(listed(read_walk(rates)), observe(f, g), k)
    assert jump_value == pytest.approx(top_eigenvalue(generator), rel=1e-9, abs=1e-10)
    assert chain_value == pytest.approx(np.log(top_eigenvalue(chain)), rel=1e-9, abs=1e-10)


@pytest.mark.parametrize("size", [1, 2, 3, 500])
@pytest.mark.parametrize("k", [-3.0, 1e-6, 5000.0])
def test_a_periodic_chain_gives_the_mean_even_where_exp_overflows(size, k):
    cycle = listed(read_transitions(np.roll(np.eye(size), 1, axis=1)))
    f = np.arange(size) % 7 + 1.0
    assert exact.scgf(cycle, observe(f), k) == pytest.approx(k * f.mean(), rel=1e-11, abs=1e-14)


def test_nearly_disconnected_chain():
    leak, k = 1e-6, 1e-6
    process = listed(read_transitions([[1 - leak, leak], [leak, 1 - leak]]))
    root = (1 - leak) * np.cosh(k) + np.hypot((1 - leak) * np.sinh(k), leak)
    assert exact.scgf(process, observe([-1, 1]), k) == pytest.approx(np.log(root), rel=1e-7)


def test_a_long_biased_segment_whose_eigenvalue_is_ill_conditioned():
    size, k = 1000, -1.0
    rates = sparse.diags_array([np.full(size - 1, 1.0), np.full(size - 1, 4.0)], offsets=[-1, 1])
    symmetric = np.exp(k) * np.sqrt((rates * rates.T).toarray()) - np.diag(rates.sum(axis=1))
    value = exact.scgf(listed(read_rates(rates), True), observe(g=1.0), k)
    assert value == pytest.approx(np.linalg.eigvalsh(symmetric)[-1], rel=1e-10)


def spin_flips(sites):
    return local(lambda x: (np.abs(x[:, None] - np.eye(sites)), np.ones(x.shape)), np.zeros(sites))


def bonds(x):
    return np.sum((2 * x - 1) * np.roll(2 * x - 1, 1, axis=1), axis=1)


@pytest.mark.parametrize("sites", [4, 12])
def test_ising_chain(sites):
    k = np.array([0.25, 1.0, 3.0])
    angles = (2 * np.arange(sites)[:, None] + 1) * np.pi / sites
    expected = np.sqrt(1 + k**2 - 2 * k * np.cos(angles)).sum(axis=0) - sites
    assert_allclose(exact.scgf(spin_flips(sites), observe(bonds), k), expected, rtol=1e-10)


def test_a_local_chain_with_moves_that_coincide():
    coin = local(
        lambda x: (np.tile([0.0, 1, 1], (len(x), 1)), np.full((len(x), 3), 1 / 3)), 0, False
    )
    assert exact.scgf(coin, observe(lambda x: x), 2) == pytest.approx(np.log((1 + 2 * np.e**2) / 3))


def birth_and_death(birth):
    return local(lambda x: (x[:, None] + [[1], [-1]], np.c_[np.full(len(x), birth), x]), [1])


def test_truncated_birth_and_death():
    k = np.array([-2, 0.3, 0.7])
    values = exact.scgf(birth_and_death(3.0), observe(first), k, max_count=200)
    assert_allclose(values, 3 * k / (1 - k), rtol=1e-10)
    with pytest.warns(ConvergenceWarning, match="k = 1.2: .*max_count"):
        exact.scgf(birth_and_death(3.0), observe(first), [0.3, 1.2], max_count=200)


def test_rules_that_cannot_be_listed_are_refused():
    with pytest.raises(SizeError, match="more than 1,000 states"):
        exact.scgf(spin_flips(64), observe(bonds), 1, max_states=1000)
    with pytest.raises(SizeError, match="max_count"):
        exact.scgf(birth_and_death(3.0), observe(first), 0.5)
    with pytest.raises(ReducibleError, match=r"\[0\.\], which has no way out"):
        exact.scgf(birth_and_death(0.0), observe(first), 0.5)


@pytest.mark.parametrize("solver", [exact.scgf, exact.scgf_riccati, exact.scgf_grid])
def test_ornstein_uhlenbeck(solver):
    k = [-2, 0.1, 0.48]
    values = solver(diffusion(np.negative, 1.0, [0]), observe(last_squared), [*k, 0.6])
    assert_allclose(values, [*ornstein_uhlenbeck_scgf(k), np.inf], rtol=1e-7)


def test_riccati_on_the_edge_itself():
    value = exact.scgf(diffusion(np.negative, 1.0, [0]), observe(last_squared), 0.5)
    assert value == pytest.approx(0.5, abs=1e-6)


def test_the_grid_does_not_mistake_a_hilltop_for_a_well():
    process = diffusion(lambda x: x - x**3 / 100, 0.2, [0])
    assert exact.scgf(process, observe(first), -0.1) == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize(("length", "time", "x0"), [(1e-4, 1e-3, 0), (1e3, 100, 0), (0.5, 100, 50)])
def test_the_grid_finds_the_units(length, time, x0):
    process = diffusion(lambda x: -x / time, length / np.sqrt(time), [x0])
    value = exact.scgf_grid(process, observe(lambda x: last_squared(x / length) / time), 0.3)
    assert value == pytest.approx(ornstein_uhlenbeck_scgf(0.3) / time, rel=1e-7)


def test_ring():
    ring = diffusion(lambda x: 1.5 + np.sin(x), 1.0, [0], 2 * np.pi)
    values = exact.scgf(ring, observe(g=np.ones_like), [-1.5, -0.5, 1, -4])
    assert_allclose(values, [-0.45878621, -0.38796184, 1.84588652, 1.84588652], atol=1e-8)


def test_the_stratonovich_integral_of_a_gradient_vanishes():
    ring = diffusion(np.sin, lambda x: 2 + np.cos(x)[..., None], [0], 2 * np.pi)
    assert exact.scgf(ring, observe(g=np.cos), 1.3) == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("root", [np.sqrt, lambda x: np.sqrt(np.maximum(x, 0))])
def test_multiplicative_noise(root):
    process, k = diffusion(lambda x: 2 - x, lambda x: root(x)[..., None], [2]), [-2, 0.2, 0.45]
    values = exact.scgf(process, observe(first), [*k, 0.6])
    assert_allclose(values, [*4 * ornstein_uhlenbeck_scgf(k), np.inf], rtol=1e-6)


@pytest.mark.parametrize(("noise", "k"), [(0.7, -1.0), (0.7, 0.1), (0.12, -0.5)])
def test_double_well_against_its_schrodinger_operator(noise, k):
    size, spread = 500, noise**2
    x, step = np.linspace(-3, 3, size, retstep=True)
    apart = np.subtract.outer(np.arange(size), np.arange(size))
    sinc_second = np.where(apart, -2 * (-1.0) ** apart / np.maximum(apart**2, 1), -(np.pi**2) / 3)
    potential = k * x - (x - x**3) ** 2 / (2 * spread) - (1 - 3 * x**2) / 2
    expected = np.linalg.eigvalsh(spread / 2 * sinc_second / step**2 + np.diag(potential))[-1]
    value = exact.scgf(diffusion(lambda x: x - x**3, noise, [1]), observe(first), k)
    assert value == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(("solver", "rtol"), [(exact.scgf, 1e-12), (exact.scgf_grid, 1e-4)])
def test_transverse_diffusion(solver, rtol):
    process, k = diffusion(lambda x: -x @ TRANSVERSE.T, np.eye(2), [0, 0]), np.array([-1.15, 0.1])
    work = observe(g=lambda x: 2 * x[:, ::-1] * [-1, 1])
    assert_allclose(solver(process, work, k), 1 - np.sqrt(1 - 4 * k * (1 + k)), rtol=rtol)
    assert exact.scgf(process, work, 0.3) == np.inf


@pytest.mark.parametrize(("solver", "rtol"), [(exact.scgf, 1e-12), (exact.scgf_grid, 1e-4)])
def test_degenerate_noise(solver, rtol):
    process = diffusion(lambda x: x @ [[0, -1], [1, -1]], [[0.0], [1.0]], [0, 0])
    values = solver(process, observe(last_squared), [-1, 0.3])
    assert_allclose(values, ornstein_uhlenbeck_scgf([-1, 0.3]), rtol=rtol)


def test_fifty_coupled_coordinates():
    size, k = 50, 0.15
    shift = np.roll(np.eye(size), 1, axis=1)
    M = np.eye(size) + (shift - shift.T) / 2
    process = diffusion(lambda x: -x @ M.T, np.eye(size), np.zeros(size))
    sines = np.sin(2 * np.pi * np.arange(size) / size)
    expected = np.sum(1 - np.sqrt(1 - 4 * k * (1 + k) * sines**2)) / 2
    assert exact.scgf(process, observe(g=lambda x: -x @ (M - M.T).T), k) == pytest.approx(expected)


def test_affine_parts_and_correlated_noise_agree_between_the_solvers():
    process = diffusion(lambda x: [1, -0.5] - x @ TRANSVERSE.T, [[1, 0], [0.6, 0.7]], [0, 0])
    observable = observe(
        f=lambda x: x[:, 0] * x[:, 1] - x[:, 1] + 2, g=lambda x: x @ [[0.3, 1], [0, -0.2]] + [1, 2]
    )
    expected = exact.scgf_riccati(process, observable, -0.2)
    assert exact.scgf_grid(process, observable, -0.2) == pytest.approx(expected, rel=1e-4)


def test_a_cylinder_of_independent_coordinates():
    process = diffusion(
        lambda x: np.c_[1.5 + np.sin(x[:, 0]), -x[:, 1]], np.eye(2), [0, 0], [2 * np.pi, 0]
    )
    value = exact.scgf(process, observe(last_squared, lambda x: 0 * x + [1, 0]), -0.5)
    assert value == pytest.approx(-0.38796184 + ornstein_uhlenbeck_scgf(-0.5), rel=1e-5)


def test_brownian_motion_with_drift():
    process = diffusion(lambda x: 0 * x + 3, 2.0, [0])
    assert exact.scgf(process, observe(g=np.ones_like), 0.5) == pytest.approx(1.5 + 0.5)


@pytest.mark.parametrize(
    ("options", "message"), [({"bounds": (-1, 1)}, "Widen"), ({"points": 16}, "coarser grid")]
)
def test_a_poor_grid_is_reported(options, message):
    with pytest.warns(ConvergenceWarning, match=message):
        exact.scgf(diffusion(lambda x: x - x**3, 0.7, [1]), observe(first), 0.5, **options)


@pytest.mark.parametrize(
    ("drift", "noise", "observable", "message"),
    [
        (lambda x: -x - 1e-9 * x**3, 1.0, observe(first), "drift is not linear"),
        (np.negative, lambda x: np.sqrt(x)[..., None], observe(first), "noise depends"),
        (np.negative, 1.0, observe(lambda x: np.abs(x[:, 0])), "`f` is not quadratic"),
        (np.negative, 1.0, observe(g=np.sin), "`g` is not linear"),
        (np.positive, 1.0, observe(first), "no stationary state"),
    ],
)
def test_riccati_refuses_what_it_cannot_solve(drift, noise, observable, message):
    with pytest.raises(InputError, match=message):
        exact.scgf_riccati(diffusion(drift, noise, [1]), observable, 0.1)


def test_other_refusals():
    process, observable = diffusion(np.negative, 1.0, [0]), observe(first)
    with pytest.raises(InputError, match="finite number"):
        exact.scgf(process, observable, np.nan)
    with pytest.raises(InputError, match="low below high"):
        exact.scgf(process, observable, 1, bounds=(1, -1))
    with pytest.raises(SizeError, match="limit"):
        exact.scgf(process, observable, 1, points=10**9)
    with pytest.raises(InputError, match="no stationary state"):
        exact.scgf(diffusion(np.tanh, 1.0, [0]), observable, 1)
    with pytest.raises(InputError, match="not linear"):
        exact.scgf(diffusion(np.sin, np.eye(3), [0, 0, 0]), observable, 1)
    with pytest.raises(InputError, match="independent draws"):
        exact.scgf(object(), observable, 1)
