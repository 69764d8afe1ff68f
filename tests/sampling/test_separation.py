"""Diffusions whose variables separate in hidden coordinates, and their coupled neighbours."""

import numpy as np
import pytest
import tensorflow as tf
from scipy.stats import special_ortho_group

import ldstop_tf as ld
from ldstop_tf.processes.fields import Fields
from ldstop_tf.sampling.grid import separated_solver

FRAME = special_ortho_group.rvs(4, random_state=2) * [1e-3, 2e-3, 5e-3, 1e-3]
RATES = np.array([0.0, 1.0, 2.0, 3.0])


def hidden(f, coupling=lambda y: 0.0):
    """The deep double well, beside three springs, in sheared coordinates of small units."""

    def natural(x):
        return (x - 0.01) @ np.linalg.inv(FRAME).T

    def drift(x):
        y = natural(x)
        return (np.eye(4)[0] * (y - y**3) - RATES * y + coupling(y)) @ FRAME.T

    process = ld.Diffusion(drift, 0.3 * FRAME, 0.01 - FRAME[:, 0])
    return process, ld.Observable(lambda x: f(natural(x)))


def test_the_parts_add_up_and_drive_the_whole(tmp_path):
    k = 0.2
    parts = hidden(lambda y: y[:, 0] + y[:, 2] + y[:, 3] ** 2 + 5)
    result = ld.LDSTOPTrainer(*parts, seed=0).fit(k, verbose=0)
    springs = (0.3 * k / 2) ** 2 / 2 + (3 - np.sqrt(9 - 2 * 0.09 * k)) / 2
    assert result.status[0] == "ok" and "3 of 4 independent parts" in result.method[0]
    assert result.scgf[0] == pytest.approx(0.1916608 + springs + 5 * k, abs=1e-7)
    result.save(tmp_path / "result")
    driven = ld.Result.load(tmp_path / "result").driven(k)
    pushed = np.linalg.solve(FRAME, driven.drift(0.01 + FRAME[:, 0])[0])
    np.testing.assert_allclose(pushed[1:], [0, 0.09 * k / 2, 0], atol=1e-6)
    averages = driven.simulate(200, 10.0, seed=0).observable
    assert averages.mean() == pytest.approx(driven.a, abs=4 * averages.std() / np.sqrt(200))


@pytest.mark.parametrize(
    "parts",
    [
        hidden(lambda y: y[:, 0], lambda y: 1e-4 * tf.sin(tf.roll(y, 1, 1))),
        hidden(lambda y: tf.reduce_sum(y, 1) ** 2),
        hidden(lambda y: tf.cast(tf.reduce_min(y, 1) > 0.5, y.dtype)),
    ],
    ids=["weakly in the drift", "in f", "in a corner"],
)
def test_coupled_variables_are_not_taken_apart(parts):
    assert separated_solver(Fields(*parts, "float64")) is None
