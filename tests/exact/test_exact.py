"""The reference solvers against formulas."""

import cases
import networkx as nx
import numpy as np
import pytest
import tensorflow as tf
from cases import top_eigenvalue
from numpy.testing import assert_allclose
from scipy import sparse

import ldstop_tf as ld
from ldstop_tf import Diffusion, Observable, exact
from ldstop_tf.errors import ConvergenceWarning, InputError, ReducibleError, SizeError

pytestmark = pytest.mark.filterwarnings(
    "error::ldstop_tf.errors.LDSTOPWarning", "error::RuntimeWarning"
)

TRANSVERSE = np.array([[1.0, 1.0], [-1.0, 1.0]])


def first(x):
    return x[:, 0]


def last_squared(x):
    return x[:, -1] ** 2


def ornstein_uhlenbeck_scgf(k):
    return (1 - np.sqrt(1 - 2 * np.asarray(k))) / 2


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
    values = exact.scgf(
        ld.MarkovChain.random_walk(graph), Observable(graph.degree), [-0.5, -0.1, 0.1, 0.5]
    )
    assert_allclose(values, expected, rtol=0, atol=1e-10)


def test_three_states():
    process, observable = ld.JumpProcess((1 - np.eye(3)) / 2), Observable([0, 1, 2])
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
    jump_value = exact.scgf(ld.JumpProcess(rates), Observable(f, g), k)
    chain_value = exact.scgf(ld.MarkovChain.random_walk(rates), Observable(f, g), k)
    assert jump_value == pytest.approx(top_eigenvalue(generator), rel=1e-9, abs=1e-10)
    assert chain_value == pytest.approx(np.log(top_eigenvalue(chain)), rel=1e-9, abs=1e-10)


@pytest.mark.parametrize("size", [1, 2, 3, 500])
@pytest.mark.parametrize("k", [-3.0, 1e-6, 5000.0])
def test_a_periodic_chain_gives_the_mean_even_where_exp_overflows(size, k):
    cycle = ld.MarkovChain(np.roll(np.eye(size), 1, axis=1))
    f = np.arange(size) % 7 + 1.0
    assert exact.scgf(cycle, Observable(f), k) == pytest.approx(k * f.mean(), rel=1e-11, abs=1e-14)


def test_nearly_disconnected_chain():
    leak, k = 1e-6, 1e-6
    process = ld.MarkovChain([[1 - leak, leak], [leak, 1 - leak]])
    root = (1 - leak) * np.cosh(k) + np.hypot((1 - leak) * np.sinh(k), leak)
    assert exact.scgf(process, Observable([-1, 1]), k) == pytest.approx(np.log(root), rel=1e-7)


def test_a_long_biased_segment_whose_eigenvalue_is_ill_conditioned():
    size, k = 1000, -1.0
    rates = sparse.diags_array([np.full(size - 1, 1.0), np.full(size - 1, 4.0)], offsets=[-1, 1])
    symmetric = np.exp(k) * np.sqrt((rates * rates.T).toarray()) - np.diag(rates.sum(axis=1))
    value = exact.scgf(ld.JumpProcess(rates), Observable(g=1.0), k)
    assert value == pytest.approx(np.linalg.eigvalsh(symmetric)[-1], rel=1e-10)


@pytest.mark.parametrize("sites", [4, 12])
def test_ising_chain(sites):
    case, k = cases.ising(sites), [0.25, 1.0, 3.0]
    assert_allclose(exact.scgf(case.process, case.observable, k), case.exact(k), rtol=1e-10)


def test_a_local_chain_with_moves_that_coincide():
    def moves(x):
        zeros = 0 * tf.stack([x, x, x], axis=1)
        return zeros + np.array([0.0, 1.0, 1.0]), zeros + 1 / 3

    value = exact.scgf(ld.LocalChain(moves, 0), Observable(lambda x: x), 2)
    assert value == pytest.approx(np.log((1 + 2 * np.e**2) / 3))


def birth_and_death(birth):
    return ld.LocalJumpProcess(cases.birth_and_death(birth).process.moves, [1])


def test_truncated_birth_and_death():
    k = np.array([-2, 0.3, 0.7])
    values = exact.scgf(birth_and_death(3.0), Observable(first), k, max_count=200)
    assert_allclose(values, 3 * k / (1 - k), rtol=1e-10)
    with pytest.warns(ConvergenceWarning, match="k = 1.2: .*max_count"):
        exact.scgf(birth_and_death(3.0), Observable(first), [0.3, 1.2], max_count=200)


def test_rules_that_cannot_be_listed_are_refused():
    with pytest.raises(SizeError, match="more than 1,000 states"):
        exact.scgf(ld.SpinFlips(1.0, np.zeros(64)), Observable(g=1), 1, max_states=1000)
    with pytest.raises(SizeError, match="max_count"):
        exact.scgf(birth_and_death(3.0), Observable(first), 0.5)
    with pytest.raises(ReducibleError, match=r"\[0\.\], which has no way out"):
        exact.scgf(birth_and_death(0.0), Observable(first), 0.5)


@pytest.mark.parametrize("solver", [exact.scgf, exact.scgf_riccati, exact.scgf_grid])
def test_ornstein_uhlenbeck(solver):
    k = [-2, 0.1, 0.48]
    values = solver(Diffusion(tf.negative, 1.0, [0]), Observable(last_squared), [*k, 0.6])
    assert_allclose(values, [*ornstein_uhlenbeck_scgf(k), np.inf], rtol=1e-7)


def test_riccati_on_the_edge_itself():
    value = exact.scgf(Diffusion(tf.negative, 1.0, [0]), Observable(last_squared), 0.5)
    assert value == pytest.approx(0.5, abs=1e-6)


def test_the_grid_does_not_mistake_a_hilltop_for_a_well():
    process = Diffusion(lambda x: x - x**3 / 100, 0.2, [0])
    assert exact.scgf(process, Observable(first), -0.1) == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize(("length", "time", "x0"), [(1e-4, 1e-3, 0), (1e3, 100, 0), (0.5, 100, 50)])
def test_the_grid_finds_the_units(length, time, x0):
    process = Diffusion(lambda x: -x / time, length / np.sqrt(time), [x0])
    value = exact.scgf_grid(process, Observable(lambda x: last_squared(x / length) / time), 0.3)
    assert value == pytest.approx(ornstein_uhlenbeck_scgf(0.3) / time, rel=1e-7)


def test_ring():
    ring = Diffusion(lambda x: 1.5 + tf.sin(x), 1.0, [0], period=2 * np.pi)
    values = exact.scgf(ring, Observable(g=1.0), [-1.5, -0.5, 1, -4])
    assert_allclose(values, [-0.45878621, -0.38796184, 1.84588652, 1.84588652], atol=1e-8)


def test_the_stratonovich_integral_of_a_gradient_vanishes():
    ring = Diffusion(tf.sin, lambda x: 2 + tf.cos(x)[..., None], [0], period=2 * np.pi)
    assert exact.scgf(ring, Observable(g=tf.cos), 1.3) == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("root", [tf.sqrt, lambda x: tf.sqrt(tf.maximum(x, 0))])
def test_multiplicative_noise(root):
    process, k = Diffusion(lambda x: 2 - x, lambda x: root(x)[..., None], [2]), [-2, 0.2, 0.45]
    values = exact.scgf(process, Observable(first), [*k, 0.6])
    assert_allclose(values, [*4 * ornstein_uhlenbeck_scgf(k), np.inf], rtol=1e-6)


@pytest.mark.parametrize(("noise", "k"), [(0.7, -1.0), (0.7, 0.1), (0.12, -0.5)])
def test_double_well_against_its_schrodinger_operator(noise, k):
    size, spread = 500, noise**2
    x, step = np.linspace(-3, 3, size, retstep=True)
    apart = np.subtract.outer(np.arange(size), np.arange(size))
    sinc_second = np.where(apart, -2 * (-1.0) ** apart / np.maximum(apart**2, 1), -(np.pi**2) / 3)
    potential = k * x - (x - x**3) ** 2 / (2 * spread) - (1 - 3 * x**2) / 2
    expected = np.linalg.eigvalsh(spread / 2 * sinc_second / step**2 + np.diag(potential))[-1]
    value = exact.scgf(Diffusion(lambda x: x - x**3, noise, [1]), Observable(first), k)
    assert value == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(("solver", "rtol"), [(exact.scgf, 1e-12), (exact.scgf_grid, 1e-4)])
def test_transverse_diffusion(solver, rtol):
    process, k = Diffusion(lambda x: -x @ TRANSVERSE.T, np.eye(2), [0, 0]), np.array([-1.15, 0.1])
    work = Observable(g=lambda x: 2 * x[:, ::-1] * [-1, 1])
    assert_allclose(solver(process, work, k), 1 - np.sqrt(1 - 4 * k * (1 + k)), rtol=rtol)
    assert exact.scgf(process, work, 0.3) == np.inf


@pytest.mark.parametrize(("solver", "rtol"), [(exact.scgf, 1e-12), (exact.scgf_grid, 1e-4)])
def test_degenerate_noise(solver, rtol):
    process = Diffusion(lambda x: x @ [[0, -1], [1, -1]], [[0.0], [1.0]], [0, 0])
    values = solver(process, Observable(last_squared), [-1, 0.3])
    assert_allclose(values, ornstein_uhlenbeck_scgf([-1, 0.3]), rtol=rtol)


def test_fifty_coupled_coordinates():
    size, k = 50, 0.15
    shift = np.roll(np.eye(size), 1, axis=1)
    M = np.eye(size) + (shift - shift.T) / 2
    process = Diffusion(lambda x: -x @ M.T, np.eye(size), np.zeros(size))
    sines = np.sin(2 * np.pi * np.arange(size) / size)
    expected = np.sum(1 - np.sqrt(1 - 4 * k * (1 + k) * sines**2)) / 2
    assert exact.scgf(process, Observable(g=lambda x: -x @ (M - M.T).T), k) == pytest.approx(
        expected
    )


def test_affine_parts_and_correlated_noise_agree_between_the_solvers():
    process = Diffusion(lambda x: [1, -0.5] - x @ TRANSVERSE.T, [[1, 0], [0.6, 0.7]], [0, 0])
    observable = Observable(
        f=lambda x: x[:, 0] * x[:, 1] - x[:, 1] + 2, g=lambda x: x @ [[0.3, 1], [0, -0.2]] + [1, 2]
    )
    expected = exact.scgf_riccati(process, observable, -0.2)
    assert exact.scgf_grid(process, observable, -0.2) == pytest.approx(expected, rel=1e-4)


def test_a_cylinder_of_independent_coordinates():
    process = Diffusion(
        lambda x: tf.stack([1.5 + tf.sin(x[:, 0]), -x[:, 1]], 1),
        np.eye(2),
        [0, 0],
        period=[2 * np.pi, None],
    )
    value = exact.scgf(process, Observable(last_squared, lambda x: 0 * x + [1, 0]), -0.5)
    assert value == pytest.approx(-0.38796184 + ornstein_uhlenbeck_scgf(-0.5), rel=1e-5)


def test_brownian_motion_with_drift():
    process = Diffusion(lambda x: 0 * x + 3, 2.0, [0])
    assert exact.scgf(process, Observable(g=1.0), 0.5) == pytest.approx(1.5 + 0.5)


@pytest.mark.parametrize(
    ("options", "message"), [({"bounds": (-1, 1)}, "Widen"), ({"points": 16}, "coarser grid")]
)
def test_a_poor_grid_is_reported(options, message):
    with pytest.warns(ConvergenceWarning, match=message):
        exact.scgf(Diffusion(lambda x: x - x**3, 0.7, [1]), Observable(first), 0.5, **options)


@pytest.mark.parametrize(
    ("drift", "noise", "observable", "message"),
    [
        (lambda x: -x - 1e-9 * x**3, 1.0, Observable(first), "drift is not linear"),
        (tf.negative, lambda x: tf.sqrt(x)[..., None], Observable(first), "noise depends"),
        (tf.negative, 1.0, Observable(lambda x: tf.abs(x[:, 0])), "`f` is not quadratic"),
        (tf.negative, 1.0, Observable(g=tf.sin), "`g` is not linear"),
        (tf.identity, 1.0, Observable(first), "no stationary state"),
    ],
)
def test_riccati_refuses_what_it_cannot_solve(drift, noise, observable, message):
    with pytest.raises(InputError, match=message):
        exact.scgf_riccati(Diffusion(drift, noise, [1]), observable, 0.1)


def test_other_refusals():
    process, observable = Diffusion(tf.negative, 1.0, [0]), Observable(first)
    with pytest.raises(InputError, match="finite number"):
        exact.scgf(process, observable, np.nan)
    with pytest.raises(InputError, match="low below high"):
        exact.scgf(process, observable, 1, bounds=(1, -1))
    with pytest.raises(SizeError, match="limit"):
        exact.scgf(process, observable, 1, points=10**9)
    with pytest.raises(InputError, match="no stationary state"):
        exact.scgf(Diffusion(tf.tanh, 1.0, [0]), observable, 1)
    with pytest.raises(InputError, match="not linear"):
        exact.scgf(Diffusion(tf.sin, np.eye(3), [0, 0, 0]), observable, 1)
    with pytest.raises(InputError, match="independent draws"):
        exact.scgf(cases.exponential().process, None, 1)
