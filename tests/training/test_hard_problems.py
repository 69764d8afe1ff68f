"""Textbook problems on default settings. References are published or exact, to the digits shown."""

import warnings

import numpy as np
import pytest
import tensorflow as tf
from cases import tfd
from scipy.stats import special_ortho_group

import ldstop_tf as ld
from benchmarks.problems import problem

slow = pytest.mark.slow
FIRST = ld.Observable(lambda x: x[:, 0])
TURN = special_ortho_group.rvs(5, random_state=1)
WELL = {-0.2: 0.1916608, 0.05: 0.04716524, 0.2: 0.1916608}
COLD_RING = {1: 1.771383e-5, 3: 0.28702056, 6: 2.51141028}


def spring(f, noise=1.0):
    return ld.Diffusion(lambda x: -x, noise, 0.0), ld.Observable(f)


def hidden_well():
    def drift(x):
        y = x @ TURN
        return (np.eye(5)[0] * (2 * y - y**3) - y) @ TURN.T

    return ld.Diffusion(drift, 0.3, -TURN[:, 0]), ld.Observable(lambda x: (x @ TURN)[:, 0])


def cold_ring():
    return ld.Diffusion(lambda x: 0.5 + tf.sin(x), 0.3, 0.0, period=2 * np.pi), ld.Observable(g=1.0)


def square_root():
    return ld.Diffusion(lambda x: 0.2 - x, tf.sqrt, 0.2), FIRST


def toggle_switch():
    def moves(x):
        rates = tf.concat([30 / (1 + (x[:, ::-1] / 6) ** 3), x], axis=1)
        return x[:, None] + np.vstack([np.eye(2), -np.eye(2)]), rates

    return ld.LocalJumpProcess(moves, [0, 30]), FIRST


def gene_expression():
    taken, given = [[0, 0], [1, 0], [1, 0], [0, 1]], [[1, 0], [0, 0], [1, 1], [0, 0]]
    network = ld.models.ReactionNetwork(taken, given, [2, 1, 5, 0.2], [2, 50])
    return network, network.count(1)


def schlogl():
    return ld.models.ReactionNetwork(
        [0, 1, 2, 3], [1, 0, 3, 2], [200, 3.5, 0.015, 1e-4 / 6], 90
    ), FIRST


def jam():
    process = ld.models.Exclusion(16, 8)
    return process, process.current()


PROBLEMS = {
    "deep double well": (lambda: (ld.Diffusion(lambda x: x - x**3, 0.3, -1.0), FIRST), WELL),
    "hidden double well": (hidden_well, WELL),
    "low-noise quartic": (
        lambda: (
            ld.Diffusion(lambda x: -(x**3), 0.02**0.5, 0.0),
            ld.Observable(lambda x: x * (x + 1)),
        ),
        {-1: 0.1212036, 1: 0.3975427},
    ),
    "occupation time": (
        lambda: spring(lambda x: tf.cast((x > 1) & (x < 2), x.dtype)),
        {-2: -0.082151, 5: 2.629727},
    ),
    "cubic observable": (lambda: spring(lambda x: x**3), {-0.01: np.inf, 0.2: np.inf}),
    "cold ring": (cold_ring, COLD_RING),
    "square root": (square_root, {-1: 0.2 * (1 - 3**0.5), 0.3: 0.2 * (1 - 0.4**0.5), 0.6: np.inf}),
    "gene expression": (gene_expression, {-0.05: -1.0, 0.01: 5 / 7, 0.04: np.inf}),
    "toggle switch": (toggle_switch, {-0.05: -0.014150153, 0.05: 1.5762496}),
    "Schlögl": (schlogl, {-0.001: -0.0867632, 0.001: 0.55976408}),
    "jam": (jam, {-0.5: -0.96402758, -0.1: -0.38353743}),
    "g that does not repeat": (
        lambda: (ld.Diffusion(0.0, 1.0, 0.0, period=2 * np.pi), ld.Observable(g=lambda x: x)),
        {0.05: (0.05 * np.pi) ** 2 / 2},
    ),
    "walls that the drift makes": (
        lambda: (
            ld.Diffusion(lambda x: -5 * x / (1 - x**2), 1.0, 0.0),
            ld.Observable(lambda x: x**2),
        ),
        {0.01: 7.6929075e-4},  # Rayleigh–Ritz on polynomials, with the weight (1 − x²)⁵
    ),
    "small units": (lambda: spring(lambda x: tf.exp(-((x / 1e-6) ** 2)), 1e-6), {0.5: 0.3615643}),
    "power-law tail": (
        lambda: (ld.Diffusion(lambda x: 1 - x, lambda x: 0.8 * x, 1.0), FIRST),
        {0.05: np.inf},
    ),
}


def fit(parts, k, sampled=False, control=None, **options):
    trainer = ld.LDSTOPTrainer(*parts, control, seed=0)
    trainer.compile(sampled=sampled)
    with warnings.catch_warnings(action="ignore", category=ld.errors.LDSTOPWarning):
        return trainer, trainer.fit(list(k), verbose=0, **options)


def assert_covered(result, exact, rtol, digits=0.0):
    assert set(result.status) == {"ok"}, result
    np.testing.assert_allclose(result.scgf, exact, rtol=rtol)
    assert np.all(np.abs(result.scgf - exact) <= 3 * result.scgf_err + digits * np.abs(exact)), (
        result
    )


@pytest.mark.parametrize("name", PROBLEMS)
def test_by_default(name):
    make, answers = PROBLEMS[name]
    result, exact = fit(make(), answers)[1], np.array(list(answers.values()))
    assert list(result.status) == ["ok" if value < np.inf else "diverged" for value in exact]
    np.testing.assert_allclose(result.scgf, np.where(exact < np.inf, exact, np.nan), rtol=1e-5)
    assert all(result.method)


@pytest.mark.parametrize("seed", [0, 1, 3, 4, 5, 6, 9, pytest.param(2, marks=slow)])
@pytest.mark.slow
def test_generated_problems(seed):
    case = problem(seed)
    result, truth = fit((case.process, case.observable), case.k)[1], case.reference()
    assert set(result.status) == {"ok"}
    np.testing.assert_allclose(result.scgf, truth.scgf, rtol=1e-3)
    assert np.all(np.abs(result.scgf - truth.scgf) < 5 * np.hypot(result.scgf_err, truth.scgf_err))
    assert np.all(np.abs(result.a - truth.a) < 5 * np.hypot(result.a_err, truth.a_err))


@slow
def test_the_hidden_well_by_sampling():
    assert_covered(fit(hidden_well(), WELL, sampled=True)[1], list(WELL.values()), 2e-3, 1e-6)


@pytest.mark.slow
def test_sampling_leaves_the_well_of_x0():
    result = fit(PROBLEMS["deep double well"][0](), [0.2], sampled=True)[1]
    assert_covered(result, WELL[0.2], 1e-3, 1e-6)
    assert "walkers" in result.method[0] or "populations" in result.method[0]
    assert result.bound[0] <= result.scgf[0] + 3 * result.bound_err[0]


@slow
def test_a_cold_ring_by_sampling_is_right_or_says_not():
    result = fit(cold_ring(), COLD_RING, sampled=True)[1]
    assert list(result.status[1:]) == ["ok", "ok"]
    off = np.abs(result.scgf - list(COLD_RING.values())) - 3 * result.scgf_err
    assert np.all(off[result.status == "ok"] < 1e-8)


@slow
def test_a_jam_by_sampling_is_right_or_says_not():
    result = fit(jam(), [-0.5], sampled=True)[1]
    assert result.status[0] != "ok" or abs(result.scgf[0] + 0.96402758) < 3 * result.scgf_err[0]


@slow
def test_the_error_on_a_plane_of_spins_holds_the_bias_of_the_control():
    def bonds(x):
        spins = 2 * x - 1
        return tf.reduce_sum(spins * (tf.roll(spins, 1, 1) + tf.roll(spins, 1, 2)), [1, 2])

    result = fit((ld.SpinFlips(1.0, np.zeros((6, 6))), ld.Observable(bonds)), [1 / 3])[1]
    assert_covered(result, 2.410902435, 1e-3)
    assert result.bound[0] < result.scgf[0] - 5 * result.scgf_err[0]


@slow
def test_the_error_of_refine_holds_the_time_step():
    trainer, result = fit(square_root(), [0.3], control=ld.controls.NeuralPotential(quadratic=True))
    assert_covered(trainer.refine(result, verbose=0), 0.2 * (1 - 0.4**0.5), 1e-2)


@pytest.mark.filterwarnings("ignore::ldstop_tf.errors.ConvergenceWarning")
def test_refine_does_not_clear_what_it_cannot_see():
    rare = ld.Observable(lambda x: x[:, 1] + 20 * tf.cast(x[:, 0] > 5, x.dtype))
    trainer, result = fit((ld.IID(tfd.Normal([0.0, 0.0], 1.0)), rare), [1.0])
    for found in (result, trainer.refine(result, horizon=20, verbose=0)):
        assert found.status[0] != "ok" or abs(found.scgf[0] - 5.442) < 3 * found.scgf_err[0] + 1e-3
