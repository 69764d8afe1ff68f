"""The step that updates only nearby rates, against the rule itself and matrix exponentials."""

import itertools

import numpy as np
import pytest
import tensorflow as tf
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

import ldstop_tf as ld
from ldstop_tf.core.settings import Settings


def walkers_of(process, observable, control=None, count=64):
    trainer = ld.LDSTOPTrainer(process, observable, control, seed=0)
    walkers = trainer._parts.job(Settings(), 0, False).mean
    walkers.populate(count)
    size = len(trainer.control.get_flat())
    return walkers, np.random.default_rng(1).normal(0, 0.03, size)


def beside(x):
    return sum(tf.roll(x, step, axis) for axis in (1, 2) for step in (1, -1))


def three_species(shape):
    rules = {"10>01": 1.0, "01>10": 0.3, "12>21": 0.7, "20>02": 0.4, "1>2": 0.2, "2>0": 0.3}
    process = ld.LatticeProcess(rules, np.zeros(shape), False, {"0>1": 0.8}, {"1>0": 0.5})
    current = process.current({"10>01": 1, "01>10": -1}, axis=1, left={"0>1": 2})
    return process, ld.Observable(f=process.count({"12": 0.5, "2": -0.3}).f, g=current.g)


def facilitated(side):
    process = ld.SpinFlips(lambda x: beside(x) * (0.3 + 0.4 * x), np.eye(side))
    return process, ld.Observable(f=lambda x: tf.reduce_sum(x * tf.roll(x, 1, 2), [1, 2]), g=1.0)


def exclusion(shape):
    process = ld.LatticeProcess({"10>01": 1.0, "01>10": 0.5}, np.indices(shape).sum(0) % 2)
    return process, process.count({"11": 1})


@pytest.mark.parametrize(
    ("problem", "control", "has_blocks"),
    [
        (lambda: facilitated(5), lambda: ld.controls.ConvPotential(), False),
        (lambda: exclusion((3, 4, 2)), lambda: None, False),
        (lambda: three_species((12, 14)), lambda: ld.controls.DeepLatticePotential(0, 1, 1), True),
    ],
    ids=["functions", "three axes", "blocks"],
)
def test_what_is_carried_stays_that_of_the_state(problem, control, has_blocks):
    walkers, weights = walkers_of(*problem(), control())
    found = walkers._snapshots(walkers.states, weights, 0.3, 100)
    states = found["states"].reshape(-1, *found["states"].shape[2:])
    assert (walkers.stepper._blocks > 1) == has_blocks
    assert len(np.unique(states, axis=0)) > len(states) / 2
    expected = walkers.local(states, weights, 0.3).scgf
    np.testing.assert_allclose(found["scgf"].ravel(), expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("scattering", [3, 0], ids=["whole", "blocks"])
def test_weights_and_observable_follow_the_matrix_exponential(scattering, monkeypatch):
    monkeypatch.setattr("ldstop_tf.processes.local_step._SCATTERING", scattering)
    (process, observable), k, time = three_species((2, 3)), 0.2, 2.0
    walkers, weights = walkers_of(process, observable, count=20_000)
    states = np.array(list(itertools.product(range(3), repeat=6)), float).reshape(-1, 2, 3)
    following, rates, f, g = process.tabulate(observable, states)
    targets = following.reshape(*rates.shape, 6) @ 3 ** np.arange(5, -1, -1)
    places = np.indices(rates.shape)[0].ravel(), targets.astype(int).ravel()

    def moment(k):
        tilted = sparse.csr_array(((rates * np.exp(k * g)).ravel(), places))
        tilted += sparse.diags_array(k * f - rates.sum(axis=1))
        return expm_multiply(time * tilted, np.ones(len(states)))[0]

    before = walkers.local(walkers.states, weights, k).potential
    run = walkers.run_for(time, 16, weights, k)
    shares = np.exp(run.log_weight + before - walkers.local(walkers.states, weights, k).potential)
    slope = (moment(k + 1e-4) - moment(k - 1e-4)) / 2e-4
    assert (walkers.stepper._blocks > 1) == (not scattering)
    for found, exact in ((shares, moment(k)), (shares * run.realised, slope)):
        error = found.std() / np.sqrt(len(found))
        assert abs(found.mean() - exact) < 4 * error < 0.15 * exact


def test_a_rule_that_its_probes_misread_is_stepped_in_full():
    start = np.indices((6, 6)).sum(axis=0) % 2
    special = start.copy()
    special[0, 0] = 1

    def rates(x):
        is_special = tf.reduce_all(x == special, [1, 2], keepdims=True)
        return tf.ones_like(x) + 3 * tf.cast(is_special, x.dtype)

    walkers, weights = walkers_of(ld.SpinFlips(rates, start), ld.Observable(g=1.0), count=256)
    assert walkers.stepper is not None
    walkers.stride = 1
    assert walkers.sample(weights, 0.1).is_finite
    assert walkers.stepper is None


def test_an_observable_of_long_range_has_no_tables():
    process = ld.SpinFlips(1.0, np.eye(6))
    square = ld.Observable(f=lambda x: tf.reduce_sum(x, [1, 2]) ** 2)
    assert walkers_of(process, square)[0].stepper is None
