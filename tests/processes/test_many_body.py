"""Many-body systems with default settings, against formulas and sparse diagonalisation."""

import itertools
import warnings

import numpy as np
import pytest
import tensorflow as tf
from scipy import sparse
from scipy.sparse.linalg import eigs

import ldstop_tf as ld
from ldstop_tf.errors import ConvergenceWarning


def fit_and_refine(process, observable, k, control=None):
    trainer = ld.LDSTOPTrainer(process, observable, control, seed=0)
    with warnings.catch_warnings():  # a limited control may ask for the refinement that follows
        warnings.simplefilter("ignore", ConvergenceWarning)
        result = trainer.fit(k, verbose=0)
    refined = trainer.refine(result, verbose=0)
    assert set(refined.status) == {"ok"}
    return result, refined


def assert_is_lower_bound(result, exact):
    assert np.all(result.scgf <= exact + 4 * result.scgf_err + 1e-12 * np.abs(exact))


def diagonalise(states, moves, ks, f=lambda state: 0.0):
    """λ at each k. `moves` yields (next state, rate, g)."""
    index = {state: i for i, state in enumerate(states)}
    table = [(index[x], index[y], rate, g) for x in states for y, rate, g in moves(x) if rate]
    rows, columns, rates, g = map(np.array, zip(*table, strict=True))
    escape, values = np.bincount(rows, rates), np.array([f(state) for state in states])
    answers = []
    for k in ks:
        generator = sparse.coo_array((rates * np.exp(k * g), (rows, columns)))
        generator = generator + sparse.diags_array(k * values - escape)
        answers.append(eigs(generator, 1, which="LR", v0=np.ones(len(states)), ncv=60)[0][0].real)
    return np.array(answers)


def flipped(state, *sites):
    return tuple(1 - n if i in sites else n for i, n in enumerate(state))


TWELVE_SITES = list(itertools.product((0, 1), repeat=12))


def bonds(x):
    spins = 2 * x - 1
    axes = list(range(1, x.shape.rank))
    return sum(tf.reduce_sum(spins * tf.roll(spins, 1, axis), axes) for axis in axes)


@pytest.mark.slow
def test_ising_chain():
    k, angles = np.arange(1, 6)[:, None] / 4, (2 * np.arange(64) + 1) * np.pi / 64
    exact = np.sqrt(1 + k**2 - 2 * k * np.cos(angles)).sum(axis=1) - 64
    process = ld.SpinFlips(1.0, np.zeros(64))
    result, refined = fit_and_refine(process, ld.Observable(f=bonds), k.ravel())
    np.testing.assert_allclose(result.scgf, exact, rtol=1e-2)
    np.testing.assert_allclose(refined.scgf, exact, rtol=1e-3)
    assert_is_lower_bound(result, exact)


@pytest.mark.slow
def test_tasep():
    exact = np.array([0.65190897, 2.96694092, 25.14339500])  # from the Bethe ansatz
    process = ld.models.Exclusion(48, 24)
    result, refined = fit_and_refine(process, process.current(), [0.05, 0.2, 1.0])
    np.testing.assert_allclose(result.scgf, exact, rtol=1e-2)
    np.testing.assert_allclose(refined.scgf, exact, rtol=1e-3)
    assert_is_lower_bound(result, exact)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "boundary", "offsets"),
    [
        (ld.models.East, "excited", [-1]),
        (ld.models.East, "periodic", [-1]),
        (ld.models.FredricksonAndersen, "periodic", [-1, 1]),
    ],
)
def test_constrained_models_on_both_sides_of_the_transition(model, boundary, offsets):
    c, k = 0.3, [-0.5, -0.1, 0.1, 0.5]

    def moves(state):
        for i, n in enumerate(state):
            around = [
                state[(i + d) % 12] if boundary == "periodic" or 0 <= i + d < 12 else 1
                for d in offsets
            ]
            yield flipped(state, i), sum(around) * (1 - c if n else c), 1.0

    states = TWELVE_SITES[1:] if boundary == "periodic" else TWELVE_SITES
    process = model(12, c, boundary)
    _, refined = fit_and_refine(process, process.activity(), k)
    np.testing.assert_allclose(refined.scgf, diagonalise(states, moves, k), rtol=1e-9)


@pytest.mark.slow
def test_open_exclusion():
    def moves(state):
        yield flipped(state, 0), *((0.1, -1) if state[0] else (0.7, 1))
        yield flipped(state, 11), *((0.6, 1) if state[11] else (0.2, -1))
        for i in range(11):
            if state[i] != state[i + 1]:
                yield flipped(state, i, i + 1), *((1.0, 1) if state[i] else (0.3, -1))

    k = [-0.3, -0.1, 0.1, 0.5]
    process = ld.models.Exclusion(
        12, left=0.3, enter_left=0.7, leave_left=0.1, leave_right=0.6, enter_right=0.2
    )
    _, refined = fit_and_refine(process, process.current(), k)
    np.testing.assert_allclose(refined.scgf, diagonalise(TWELVE_SITES, moves, k), rtol=1e-9)


@pytest.mark.slow
def test_spins_in_two_dimensions():
    def f(state):
        spins = 2 * np.reshape(state, (3, 4)) - 1
        return np.sum(spins * (np.roll(spins, 1, 0) + np.roll(spins, 1, 1)))

    k = [-0.3, 0.15, 0.3, 0.6]
    exact = diagonalise(TWELVE_SITES, lambda x: [(flipped(x, i), 1.0, 0) for i in range(12)], k, f)
    _, refined = fit_and_refine(ld.SpinFlips(1.0, np.zeros((3, 4))), ld.Observable(f=bonds), k)
    np.testing.assert_allclose(refined.scgf, exact, rtol=1e-9)


@pytest.mark.slow
def test_fifty_coupled_coordinates():
    shift, k = np.roll(np.eye(50), 1, axis=1), np.array([-0.75, -0.5, -0.25, 0.1])
    sines = np.sin(2 * np.pi * np.arange(50) / 50)
    exact = np.sum(1 - np.sqrt(1 - 4 * np.outer(k * (1 + k), sines**2)), axis=1) / 2
    process = ld.models.LinearDiffusion(np.eye(50) + (shift - shift.T) / 2)
    result = ld.LDSTOPTrainer(process, process.entropy_production(), seed=0).fit(k, verbose=0)
    np.testing.assert_allclose(result.scgf, exact, rtol=1e-3)


@pytest.mark.slow
def test_free_active_particles():
    process = ld.models.ActiveBrownian(4, speed=2.0, diffusivity=0.5, repulsion=0)
    k = np.array([-0.7, 0.4])
    result, refined = fit_and_refine(process, process.active_work(), k)
    for found in (result, refined):
        np.testing.assert_allclose(found.scgf, 4 * 8 * k * (1 + k), rtol=1e-9)
        np.testing.assert_allclose(found.a, 4 * 8 * (1 + 2 * k), rtol=1e-6)
        assert list(found.status) == ["ok", "ok"]


class Untrained(ld.controls.Potential):
    def call(self, x):
        return 0 * x[:, 0]


@pytest.fixture(scope="module")
def repelling_particles():
    """The untrained, trained and refined results."""
    process, k = ld.models.ActiveBrownian(16), -0.03
    plain = ld.LDSTOPTrainer(process, process.active_work(), Untrained(), seed=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        untrained = plain.fit(k, epochs=2, horizon=1.0, verbose=0)
    results = (
        untrained,
        *fit_and_refine(process, process.active_work(), k, process.default_potential()),
    )
    print(*results, sep="\n")
    return results


@pytest.mark.slow
def test_repelling_active_particles(repelling_particles):
    untrained, result, refined = repelling_particles
    gain, gap = result.scgf - untrained.scgf, refined.scgf - result.scgf
    assert gain > 10 * np.hypot(result.scgf_err, untrained.scgf_err)
    assert gap > -4 * np.hypot(result.scgf_err, refined.scgf_err)
    assert result.status == refined.status == "ok"


@pytest.mark.slow
@pytest.mark.xfail(strict=True, reason="A pair potential closes about half.")
def test_training_closes_most_of_the_gap_for_repelling_particles(repelling_particles):
    untrained, result, refined = repelling_particles
    assert refined.scgf - result.scgf < (result.scgf - untrained.scgf) / 4
