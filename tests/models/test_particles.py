"""Particles with any pair energy, their lists of neighbours and their potential."""

import functools
import itertools
import warnings

import keras
import numpy as np
import pytest
import tensorflow as tf
from PIL import Image
from scipy import linalg

import ldstop_tf as ld
from ldstop_tf._backend import calculus
from ldstop_tf._backend.neighbours import Neighbours
from ldstop_tf.controls import MessagePotential
from ldstop_tf.errors import InputError, SizeError
from ldstop_tf.models import ActiveBrownian, Particles

slow = pytest.mark.slow


def soft(r):
    return 3 * tf.maximum(1 - r, 0) ** 3


def trap(x):
    return -x


def scattered(count, dimensions, side, seed=0):
    return np.random.default_rng(seed).uniform(0, side, (count, dimensions))


def separations(x, box):
    apart, sides = x[..., None, :, :] - x[..., :, None, :], np.where(np.array(box) > 0, box, 1e9)
    return apart - sides * np.rint(apart / sides)


def assert_covers(result, exact, rtol):
    assert set(result.status) == {"ok"}
    np.testing.assert_allclose(result.scgf, exact, rtol=rtol)
    assert np.all(np.abs(result.scgf - exact) <= 3 * result.scgf_err + 1e-12)


@pytest.mark.parametrize("box", [(90.0,), (14.0, 17.0), (2.5, 0.0), (7.0, 0.0, 7.0)])
def test_cell_lists_find_the_pairs_within_reach(box):
    x = np.random.default_rng(0).uniform(-1, 2, (2, 200, len(box))) * np.where(box, box, 20)
    neighbours = Neighbours(200, box, 1.0, 1.5)
    partners = neighbours(tf.unstack(tf.constant(x), axis=2))
    square = np.sum(separations(x, box) ** 2, axis=3)
    assert neighbours.is_listed
    found = np.sum(partners.counts * (1 + partners.square), axis=2)
    np.testing.assert_allclose(found, np.sum((square < 1) * (1 + square), axis=2) - 1, atol=1e-9)


def test_lists_that_overflow_are_named():
    process = Particles(soft, scattered(150, 2, 20), 20, cutoff=1.0)
    checks = process.make_dynamics(process.current(), "float64").checks
    checks.inspect(process.x0[None])
    assert np.isnan(process.drift(tf.constant(process.x0[None] / 20))).any()
    with pytest.raises(SizeError, match="most_density"):
        checks.inspect(process.x0[None] / 20)


@pytest.mark.parametrize(("count", "box"), [(5, (2.5, 2.5, 2.5)), (150, (20.0, 0.0))])
def test_the_drift_is_the_sum_of_the_forces(count, box):
    x0 = scattered(count, len(box), box[0])
    process = Particles(
        soft,
        x0,
        [side or None for side in box],
        0.3,
        lambda x: -x * np.equal(box, 0) / 9,
        2.0,
        1.0,
        1.0,
    )
    apart = separations(x0, box)
    r = np.linalg.norm(apart, axis=2) + 9 * np.eye(count)
    force = -np.sum((9 * np.maximum(1 - r, 0) ** 2 / r)[..., None] * apart, axis=1)
    facing = process.x0.reshape(count, -1)[:, len(box) :]
    facing = np.hstack([np.cos(facing), np.sin(facing)]) if len(box) == 2 else facing
    drift, _, f, _ = process.tabulate(process.pair_sum(lambda r: 1 / r), process.x0[None])
    expected = force + 2 * facing - x0 * np.equal(box, 0) / 9
    np.testing.assert_allclose(process.positions(drift)[0], expected, atol=1e-10)
    assert f[0] == pytest.approx(np.triu(1 / r, 1).sum())


def test_many_active_discs_feel_the_forces_of_few():
    process = ActiveBrownian(300)
    x = process.x0 + np.random.default_rng(0).normal(0, 0.25, 900)
    apart = separations(process.positions(x), [process.box] * 2)
    r = np.clip(np.linalg.norm(apart, axis=2) + 9 * np.eye(300), 0.8, 2 ** (1 / 6))
    force = -np.sum((48 * r**-14 - 24 * r**-8)[..., None] * apart, axis=1)
    found = process.positions(process.drift(tf.constant(x[None])).numpy()[0])
    far = r.min(axis=1) > 0.8  # nearer than that, the force has a floor
    expected = force + 10 * np.column_stack([np.cos(x[2::3]), np.sin(x[2::3])])
    assert np.abs(force[far]).max() > 10
    np.testing.assert_allclose(found[far], expected[far], atol=1e-8)


def with_random_weights(process, control):
    ld.LDSTOPTrainer(process, process.current(), control, seed=0)
    random = np.random.default_rng(1)
    x = process.x0 + random.normal(0, 0.3, (2, len(process.x0)))
    assert not np.any(control.value(tf.constant(x)))
    control.adapt(x, None)
    weights = control.get_flat()
    weights[: control.parameters] += random.normal(0, 0.3, control.parameters)
    control.set_flat(weights)
    return x


@pytest.mark.parametrize(
    ("count", "dimensions", "options"),
    [
        (3, 1, {"external": trap, "speed": 1.0}),
        (4, 2, {"box": 3.0, "speed": 1.0}),
        (3, 3, {"external": trap, "speed": 1.0}),
        (70, 1, {"box": 140.0, "cutoff": 1.0, "most_density": 1.0}),
    ],
)
@pytest.mark.parametrize("channels", [0, 3])
def test_the_potential_has_the_right_derivatives_and_ignores_labels(
    channels, count, dimensions, options
):
    x0 = scattered(count, dimensions, options.get("box", 2.0))
    process, control = Particles(soft, x0, diffusivity=0.7, **options), MessagePotential(channels)
    x, noise = with_random_weights(process, control), tf.constant(process.noise)
    assert control.neighbours.is_listed == (count > 64)
    force = functools.partial(calculus.gradient, control.value)
    np.testing.assert_allclose(control.force(tf.constant(x)), force(tf.constant(x)), atol=1e-9)
    general = calculus.divergence(force, tf.constant(x), noise)
    np.testing.assert_allclose(control.curvature(tf.constant(x), noise), general, rtol=1e-8)
    relabelled = x.reshape(2, count, -1)[:, ::-1].reshape(2, -1)
    np.testing.assert_allclose(control(relabelled), control(x), rtol=1e-10)


def test_the_potential_is_stored(tmp_path):
    process, control = Particles(soft, scattered(4, 2, 3), 3.0, speed=1.0), MessagePotential(2)
    x = with_random_weights(process, control)
    control.save(tmp_path / "control.keras")
    np.testing.assert_array_equal(
        keras.saving.load_model(tmp_path / "control.keras")(x), control(x)
    )
    other = Particles(soft, scattered(4, 2, 3), 4.0, speed=1.0)
    with pytest.raises(InputError, match="other particles"):
        ld.LDSTOPTrainer(other, other.current(), control)
    with pytest.raises(InputError, match="is for ld.models.Particles"):
        ld.LDSTOPTrainer(ld.Diffusion(trap, 1.0, 0.0), ld.Observable(g=1.0), MessagePotential())


def calogero(count, a, k, length=1.0, time=1.0, x0=None):
    """The process, the observable, k and λ, in other units."""
    x0 = np.linspace(-1, 1, count) if x0 is None else x0
    process = Particles(
        lambda r: -a * length**2 / time * tf.math.log(r),
        length * x0[:, None],
        diffusivity=0.5 * length**2 / time,
        external=lambda x: -x / time,
    )
    exact = (a - 0.5 - np.sqrt((a - 0.5) ** 2 - np.array(k))) * count * (count - 1) / 2
    return process, process.pair_sum(lambda r: r**-2), np.array(k) * length**2 / time, exact / time


@pytest.mark.slow
def test_a_log_gas_in_other_units_from_one_point(tmp_path):
    *parts, k, exact = calogero(4, 2.5, [1.0], 1e-4, 1e3, np.zeros(4))
    result = ld.LDSTOPTrainer(*parts, seed=0).fit(k, verbose=0)
    assert_covers(result, exact, 1e-3)
    result.save(tmp_path / "result")
    driven = ld.Result.load(tmp_path / "result").driven(k[0])
    assert len(driven.plot(path=tmp_path / "paths.png").axes) == 2
    driven.export(tmp_path / "export")
    overlapping = tf.zeros([2, 4], tf.float64)
    states = tf.saved_model.load(tmp_path / "export").simulate(overlapping, 300, [0, 1])["states"]
    assert np.diff(np.sort(states[:, -1])).min() > 1e-5 and np.abs(states).max() < 1e-3


@slow
def test_twenty_particles_that_repel():
    *parts, k, exact = calogero(20, 3.0, [-2.0, 2.0])
    assert_covers(ld.LDSTOPTrainer(*parts, seed=0).fit(k, verbose=0), exact, 1e-3)


@slow
def test_springs_in_three_dimensions():
    process, k = (
        Particles(lambda r: r**2 / 2, scattered(5, 3, 1), diffusivity=0.4),
        np.array([-1, 2]),
    )
    result = ld.LDSTOPTrainer(process, process.pair_sum(tf.square), seed=0).fit(k, verbose=0)
    # 12 relative modes of stiffness 5, and Σ r² is 5 times the sum of their squares.
    assert_covers(result, 6 * (5 - np.sqrt(25 - 4 * 0.4 * 5 * k)), 1e-6)


@slow
def test_the_current_of_a_free_swimmer_in_three_dimensions():
    process, k = Particles(None, [[0, 0, 0]], 5.0, 0.5, None, 2.0, 1.5), 0.6
    degree = np.arange(12.0)
    cosine = np.diag(degree[1:] / np.sqrt(4 * degree[1:] ** 2 - 1), 1)
    turning = np.diag(-1.5 * degree * (degree + 1)) + 2 * k * (cosine + cosine.T)
    result = ld.LDSTOPTrainer(process, process.current(2), seed=0).fit(k, rtol=1e-3, verbose=0)
    assert_covers(result, 0.5 * k**2 + linalg.eigvalsh(turning)[-1], 3e-3)


@slow
def test_three_soft_particles_on_a_ring_against_a_grid():
    def pair(r):
        return 1 + tf.cos(r)

    def pairs(x):
        return [x[:, i] - x[:, j] for i, j in itertools.combinations(range(3), 2)]

    process, k = Particles(pair, [[0], [1], [2]], 2 * np.pi, 0.8, dt=0.015), [-0.7, 0.7]
    noise = np.sqrt(1.6) * np.array([[1, 0, -1], [0, 1, -1]])

    def relative(y):
        one, other, both = tf.sin(y[:, 0]), tf.sin(y[:, 1]), tf.sin(y[:, 0] - y[:, 1])
        return tf.stack([2 * one + other + both, 2 * other + one - both], 1)

    f = ld.Observable(lambda y: sum(tf.cos(2 * r) for r in pairs(tf.pad(y, [[0, 0], [0, 1]]))))
    exact = ld.exact.scgf(ld.Diffusion(relative, noise, [1, 2], period=2 * np.pi), f, k)
    trainer = ld.LDSTOPTrainer(process, process.pair_sum(lambda r: tf.cos(2 * r)), seed=0)
    assert_covers(trainer.fit(k, rtol=3e-3, verbose=0), exact, 5e-3)


@pytest.mark.slow
def test_steep_discs_that_start_on_top_of_each_other_part_and_are_drawn(tmp_path):
    process = Particles(lambda r: r**-24, np.zeros((5, 2)), 4.0, speed=3.0, cutoff=1.5)
    trainer = ld.LDSTOPTrainer(process, process.active_work(), ld.controls.ParticlePotential(), 0)
    trainer.compile(jit_compile=False)
    with warnings.catch_warnings(action="ignore", category=ld.errors.ConvergenceWarning):
        result = trainer.fit(-0.1, epochs=1, trajectories=8, horizon=20 * process.dt, verbose=0)
    driven = result.driven(-0.1)
    last = driven.simulate(8, 300 * process.dt, 0, process.x0).states[:, -1]
    r = np.linalg.norm(separations(process.positions(last), [4, 4]), axis=3) + 9 * np.eye(5)
    assert r.min() > 0.85
    driven.animate(tmp_path / "discs.gif", 100 * process.dt, frames=4)
    with Image.open(tmp_path / "discs.gif") as gif:
        assert gif.n_frames == 4
    with pytest.raises(InputError, match=r"\.gif"):
        driven.animate(tmp_path / "discs.mp4")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((soft, [0, 1], 3.0), r"x\[:, None\]"),
        ((soft, np.eye(2), [3, 3, 3]), "3 sides"),
        ((soft, np.eye(2)), "Nothing holds"),
        ((soft, np.eye(2), 3.0, 1.0, None, 0.0, None, 2.0), "half the box"),
        ((lambda r: -1 / r, np.eye(2), 3.0), "collapse"),
        ((lambda r: tf.cast(r < 1, r.dtype), np.eye(2), 3.0), "no slope"),
        ((lambda r: tf.sqrt(r - 2), np.eye(2), 3.0), "NaN or infinite"),
        ((soft, np.eye(2), None, 1.0, lambda x: x[:, 0]), "`external` returned shape"),
        ((tf.reduce_sum, np.eye(2), 3.0), "`pair` .* returned shape"),
    ],
)
def test_what_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Particles(*arguments)
