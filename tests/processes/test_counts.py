"""Processes on one unbounded count, against formulas and truncated generators."""

import numpy as np
import pytest
import tensorflow as tf
from scipy import linalg

import ldstop_tf as ld
from ldstop_tf.errors import DivergenceWarning, InputError


def truncated_scgf(up, down, ks):
    """λ of the count. A birth-and-death generator is similar to a symmetric one."""
    up = np.append(up[:-1], 0)
    n, coupling = np.arange(len(up)), np.sqrt(up[:-1] * down[1:])
    return np.array([linalg.eigvalsh_tridiagonal(k * n - up - down, coupling)[-1] for k in ks])


def assert_within_errors(result, exact):
    assert set(result.status) == {"ok"}
    assert np.all(abs(result.scgf - exact) < 4 * result.scgf_err)


def test_a_queue_whose_rates_have_a_kink():
    def moves(x):
        return tf.stack([x + 1, x - 1], axis=1), tf.concat([2 + 0 * x, tf.minimum(x, 3)], axis=1)

    k, n = [-1.0, -0.1], np.arange(300.0)
    exact = truncated_scgf(2 + 0 * n, np.minimum(n, 3), k)
    queue, length = ld.LocalJumpProcess(moves, [1]), ld.Observable(lambda x: x[:, 0])
    trainer = ld.LDSTOPTrainer(queue, length, seed=0)
    result = trainer.fit(k, verbose=0)
    np.testing.assert_allclose(result.scgf, exact, rtol=1e-5)
    assert_within_errors(result, exact)
    assert_within_errors(trainer.refine(result, verbose=0), exact)


def test_a_spline_refuses_two_counts():
    network = ld.models.ReactionNetwork([[1, 0], [0, 1]], [[0, 1], [1, 0]], [1, 1], x0=[2, 2])
    with pytest.raises(InputError, match="Use CountPotential"):
        ld.LDSTOPTrainer(network, network.count(0), ld.controls.SplinePotential()).fit(0.1)


def walk(x0, up, down):
    def moves(x):
        rates = [tf.cast(rate(x), x.dtype) for rate in (up, down)]
        return tf.stack([x + 1, x - 1], axis=1), tf.concat(rates, axis=1)

    return ld.LocalJumpProcess(moves, [x0])


@pytest.mark.parametrize(
    ("make", "k", "infinite"),
    [
        (lambda: ld.models.ReactionNetwork([0, 1], [1, 0], [500.0, 1.0], x0=500), -0.3, False),
        (lambda: ld.models.ReactionNetwork([0, 1], [1, 0], [500.0, 1.0], x0=500), 1.2, True),
        (lambda: walk(600, lambda x: 0.5 + 0 * x, lambda x: x > 0), -0.3, False),
        (lambda: walk(600, lambda x: 0.5 + 0 * x, lambda x: x != 0), -0.3, False),
        (lambda: walk(600, lambda x: 0.5 + 0 * x, lambda x: x > 0), 0.3, True),
        (lambda: walk(0, lambda x: x < 700, lambda x: x > 0), 0.3, False),
        (lambda: walk(0, lambda x: x < 0, lambda x: 0.5 + 0 * x), -0.3, True),
    ],
)
def test_the_search_for_an_infinite_scgf_stops_at_walls(make, k, infinite):
    trainer = ld.LDSTOPTrainer(make(), ld.Observable(lambda x: x[:, 0]))
    assert trainer._simulator.dynamics.search.diverges(k) == infinite


@pytest.mark.slow
@pytest.mark.parametrize("control", [lambda: None, ld.controls.CountPotential])
def test_birth_and_death(control):
    k = np.array([-1.0, -0.3, 0.3, 0.6])
    network = ld.models.ReactionNetwork([0, 1], [1, 0], [5.0, 1.0], x0=5)
    trainer = ld.LDSTOPTrainer(network, network.count(), control(), seed=0)
    with pytest.warns(DivergenceWarning):
        result = trainer.fit([*k, 1.2], verbose=0)
    np.testing.assert_allclose(result.scgf[:-1], 5 * k / (1 - k), rtol=1e-5)
    assert list(result.status) == ["ok"] * 4 + ["diverged"]


@pytest.mark.slow
def test_large_counts_are_not_taken_for_divergence():
    k = np.array([-0.3, 0.3])
    network = ld.models.ReactionNetwork([0, 1], [1, 0], [500.0, 1.0], x0=500)
    result = ld.LDSTOPTrainer(network, network.count(), seed=0).fit(k, verbose=0)
    np.testing.assert_allclose(result.scgf, 500 * k / (1 - k), rtol=1e-5)
    assert set(result.status) == {"ok"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("x0", "k"), [(2, [-0.1, -0.02, 0.02, 0.1]), (35, [-0.3, -0.05, -0.01, 0.05, 0.3])]
)
def test_bistable_network_from_either_basin(x0, k):
    constants, n = [6.0, 3.6, 0.45, 0.01], np.arange(200.0)
    up = constants[0] + constants[2] * n * (n - 1)
    down = constants[1] * n + constants[3] * n * (n - 1) * (n - 2)
    assert np.count_nonzero(np.diff(np.sign(up[:-1] - down[1:]))) == 3  # two peaks, one valley
    exact = truncated_scgf(up, down, k)
    network = ld.models.ReactionNetwork([0, 1, 2, 3], [1, 0, 3, 2], constants, x0=x0)
    trainer = ld.LDSTOPTrainer(network, network.count(), seed=0)
    result = trainer.fit(k, verbose=0)
    for estimates in (result, trainer.refine(result, verbose=0)):
        np.testing.assert_allclose(estimates.scgf, exact, rtol=1e-3)
        assert_within_errors(estimates, exact)
