"""Linear diffusions by default, against the Hamiltonian's eigenvalues and closed forms."""

import cases
import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

import ldstop_tf as ld

pytestmark = pytest.mark.filterwarnings("ignore::ldstop_tf.errors.DivergenceWarning")


def drawn(seed, x_unit=1.0, t_unit=1.0):
    """Not reversible, with an offset, a noise of any rank, and every term of f and g."""
    random = np.random.default_rng(seed)
    size = random.integers(1, 6)
    turn, root, bend, curl = random.normal(size=(4, size, size))
    pull = turn - turn.T + root @ root.T / size + 0.3 * np.eye(size)
    noise = random.normal(size=(size, random.integers(1, size + 1)))
    centre, slope, push = random.normal(size=(3, size))
    process = ld.Diffusion(
        lambda x: (centre * x_unit - x) @ pull.T / t_unit,
        noise * x_unit / t_unit**0.5,
        np.zeros(size),
        dt=1e-3 * t_unit,
    )
    observable = ld.Observable(
        f=lambda x: tf.reduce_sum(x / x_unit * (x / x_unit @ bend + slope), 1) / t_unit,
        g=lambda x: (x / x_unit @ curl + push) / x_unit,
    )
    return process, observable


def check(seed, x_unit, t_unit):
    k = np.array([-3, -0.2, -0.01, 0, 1e-6, 0.01, 0.2, 3])
    trainer = ld.LDSTOPTrainer(*drawn(seed, x_unit, t_unit))
    result, exact = trainer.fit(k, verbose=0), ld.exact.scgf_riccati(*drawn(seed), k)
    assert result.status.tolist() == np.where(exact < np.inf, "ok", "diverged").tolist()
    finite = exact < np.inf
    assert_allclose(result.scgf[finite] * t_unit, exact[finite], rtol=1e-9, atol=1e-12)
    below, here, above = ld.exact.scgf_riccati(*drawn(seed), 1e-4 * np.array([-1, 0, 1]))
    assert result.typical_value * t_unit == pytest.approx(
        (above - below) / 2e-4, rel=1e-3, abs=1e-4
    )
    bend = (above - 2 * here + below) / 1e-8
    assert result.asymptotic_variance * t_unit == pytest.approx(bend, rel=1e-3)
    assert trainer._runtime.traces == 0
    return trainer, result


@pytest.mark.parametrize(
    ("seed", "x_unit", "t_unit"), [(0, 1, 1), (1, 1e6, 1e-6), (2, 1e-6, 1e6), (3, 1, 1)]
)
def test_any_linear_problem_in_any_units(seed, x_unit, t_unit):
    trainer, result = check(seed, x_unit, t_unit)
    # The weights make the simulator's own local SCGF constant.
    point, simulator = result.point(0.01), trainer._simulator
    with simulator.control.holding(tf.constant(point.weights)):
        x = tf.constant(3 * point.walkers)
        local = simulator.at(tf.constant(0.01, tf.float64)).local(x, simulator.terms(x))
    assert_allclose(local.scgf, point.scgf, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(100, 160))
def test_many_linear_problems(seed):
    check(seed, *10.0 ** np.random.default_rng(seed).integers(-6, 7, 2))


@pytest.mark.parametrize("centre", [0.0, 1e6])
def test_errors_cover_rounding_up_to_the_edge(centre):
    process = ld.Diffusion(lambda x: centre - x, 1.0, centre)
    square = ld.Observable(lambda x: (x[:, 0] - centre) ** 2)
    k = np.array([-1e8, -1, 1e-9, 0.4, 0.5 - 1e-7])
    result, root = ld.LDSTOPTrainer(process, square).fit(k, verbose=0), np.sqrt(1 - 2 * k)
    assert np.all(np.abs(result.scgf - k / (1 + root)) <= 3 * result.scgf_err)
    assert np.all(np.abs(result.a - 0.5 / root) <= 3 * result.a_err)
    assert np.all(result.scgf_err < 1e-5 * np.abs(result.scgf))


def test_the_driven_process_and_refine_follow():
    case = cases.transverse()
    trainer = case.trainer()
    result = trainer.fit([-0.5, 0.1], verbose=0)
    paths = result.driven(0.1).simulate(200, 10, seed=0).observable
    assert paths.mean() == pytest.approx(case.slope(0.1)[0], abs=4 * paths.std() / 200**0.5)
    assert np.array_equal(trainer.refine(result, verbose=0).scgf, result.scgf)
    assert isinstance(trainer.control, ld.controls.QuadraticPotential)


@pytest.mark.filterwarnings("ignore::ldstop_tf.errors.ConvergenceWarning")
def test_the_edge_itself_is_left_to_walkers():
    process, square = ld.Diffusion(np.negative, 1.0, 0.0), ld.Observable(lambda x: x[:, 0] ** 2)
    result = ld.LDSTOPTrainer(process, square, seed=0).fit([0, 0.4, 0.5], seconds=8, verbose=0)
    assert ["Gaussian" in each for each in result.method] == [True, True, False]
    assert result.status[2] != "ok" or abs(result.scgf[2] - 0.5) < 3 * result.scgf_err[2]


@pytest.mark.parametrize("turned", [False, True])
def test_a_coordinate_that_sums_one_baths_noise(turned):
    """Visco's formula for the heat, here with the edge at k = 0.5415."""
    axes = np.random.default_rng(0).normal(size=(3, 3)) if turned else np.eye(3)
    pull, to_plain = np.array([[0, 1, 0], [-1, -1.5, 0], [0, 0, 0]]), np.linalg.inv(axes)
    noise = axes @ [[0, 0], [2, 1], [2, 0]]
    process = ld.Diffusion(lambda y: y @ (axes @ pull @ to_plain).T, noise, np.zeros(3))
    heat = ld.Observable(
        f=lambda y: -((y @ to_plain[1]) ** 2), g=lambda y: (y @ to_plain[1])[:, None] * to_plain[2]
    )
    k = np.array([-0.5, 0.2, 0.45, 0.6])
    result = ld.LDSTOPTrainer(process, heat).fit(k, verbose=0)
    exact = 0.75 - np.sqrt(2.25 - 2 * k[:3] * (1 + 2 * k[:3])) / 2
    assert result.status.tolist() == ["ok", "ok", "ok", "diverged"]
    assert np.all(np.abs(result.scgf[:3] - exact) <= 3 * result.scgf_err[:3] + 1e-15)
    assert np.all(result.scgf_err[:3] < 1e-10)


@pytest.mark.parametrize("spring", [0.0, 2.0])
def test_the_current_of_a_free_dumbbell(spring):
    process = ld.Diffusion(lambda x: 0.3 + spring * (x[:, ::-1] - x), 1.0, [0.0, 1.0])
    result = ld.LDSTOPTrainer(process, ld.Observable(g=[1.0, 0.0])).fit([-1.0, 2.0], verbose=0)
    assert_allclose(result.scgf, 0.3 * result.k + result.k**2 / (4 if spring else 2), rtol=1e-12)
