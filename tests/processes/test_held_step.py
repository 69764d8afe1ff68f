"""Steps of hard particles with the control's force and the lists held."""

import numpy as np
import tensorflow as tf

import ldstop_tf as ld
from ldstop_tf.core.settings import Settings


def walkers_of(particles, count):
    process = ld.models.ActiveBrownian(particles, density=0.5)
    trainer = ld.LDSTOPTrainer(process, process.active_work(), seed=0)
    walkers = trainer._parts.job(Settings(), 0, False).mean
    walkers.populate(count)
    return process, walkers, np.random.default_rng(0).normal(0, 0.2, trainer.control.parameters)


def test_the_weights_undo_the_control():
    """E[exp kTA] is the same under any control."""
    _, walkers, weights = walkers_of(4, 4096)
    start, k, found = walkers.states, -0.05, []
    for own in (0 * weights, weights):
        walkers.states = start
        before = walkers.local(start, own, k).potential
        run = walkers.run_for(0.06, 300, own, k)
        found.append(
            np.exp(run.log_weight + before - walkers.local(walkers.states, own, k).potential)
        )
    error = np.hypot(*np.std(found, axis=1)) / np.sqrt(4096)
    assert walkers.stepper is not None
    assert found[1].std() > 1.5 * found[0].std()
    assert abs(found[0].mean() - found[1].mean()) < 4 * error < 0.1 * found[0].mean()


def test_held_lists_miss_no_force():
    process, walkers, _ = walkers_of(300, 1)
    random = np.random.default_rng(0)
    x = process.x0 + random.normal(0, 0.12, (3, process.x0.size))
    later = tf.constant(x + random.uniform(-0.08, 0.08, x.shape))
    assert walkers.stepper._is_listed
    assert np.abs(process.drift(later)).max() > 2 * process.speed
    held = walkers.stepper._drift_near(tf.constant(x))
    np.testing.assert_allclose(held(later), process.drift(later), atol=1e-9)


def test_the_pair_potential_is_the_same_by_either_route(monkeypatch):
    found = []
    for most in (100, 0):
        monkeypatch.setattr("ldstop_tf.controls.particles._MOST_BY_PRODUCTS", most)
        process, walkers, weights = walkers_of(9, 1)
        control, noise = walkers.simulator.control, tf.constant(process.noise)
        control.set_flat(weights)
        x = tf.constant(process.x0 + np.random.default_rng(0).normal(0, 0.3, (2, 27)))
        parts = control.value(x), control.force(x), control.curvature(x, noise)
        found.append(np.concatenate([np.ravel(part) for part in parts]))
    np.testing.assert_allclose(*found, rtol=1e-9, atol=1e-12)
