"""Diffusions summed on grids, against formulas, spectral methods and published digits."""

from typing import NamedTuple

import keras
import numpy as np
import pytest
import tensorflow as tf
from scipy import integrate, linalg, optimize, special

import ldstop_tf as ld
from ldstop_tf.controls.grids import GridPotential
from ldstop_tf.core.solving import Outcome
from ldstop_tf.core.space import Space
from ldstop_tf.processes.fields import Fields
from ldstop_tf.sampling.grid import grid_solver

TURN = np.array([[np.cos(0.6), -np.sin(0.6)], [np.sin(0.6), np.cos(0.6)]])
TRANSVERSE = np.array([[1.0, 1.0], [-1.0, 1.0]])
CORRELATED = np.array([[1.0, 0.0], [0.5, 0.9]])
RING = 2 * np.pi
slow = pytest.mark.slow


def fields(drift, noise, x0, f=None, g=None, period=None):
    return Fields(ld.Diffusion(drift, noise, x0, period=period), ld.Observable(f, g), "float64")


def stages(problem, k, start=(), share=1e-7):
    return list(grid_solver(problem).stages(k, np.array(start), lambda scgf: share * abs(scgf)))


def solve(problem, k, **options):
    *early, last = stages(problem, k, **options)
    assert all(stage.outcome is Outcome.REFINING for stage in early)
    return last


def first(x):
    return x[:, 0]


def square(x):
    return x[:, 0] ** 2


def window(x):
    return tf.cast((x[:, 0] > 1) & (x[:, 0] < 2), x.dtype)


def spring(x):
    return -x


def double_well(x):
    return x - x**3


def turned_well(x):
    y = x @ TURN
    return tf.stack([double_well(y[:, 0]), -y[:, 1]], axis=1) @ TURN.T


def circulation(x):
    return 2 * tf.stack([-x[:, 1], x[:, 0]], axis=1)


def quadratic(k):
    return (1 - np.sqrt(1 - 2 * k)) / 2


def transverse(k):
    return 1 - np.sqrt(1 - 4 * k * (1 + k))


def schroedinger(potential, variance, low, high, size=500):
    """The top eigenvalue of ½ variance ∂² + potential, in the sinc basis."""
    x, step = np.linspace(low, high, size, retstep=True)
    n = np.arange(1, size)
    second = linalg.toeplitz(np.append(-(np.pi**2) / 3, -2 * (-1.0) ** n / n**2)) / step**2
    return linalg.eigvalsh(variance / 2 * second + np.diag(potential(x)))[-1]


def polynomial_wells(drift, noise, f, reach=2.5):
    slope = drift.deriv()
    return lambda k: schroedinger(
        lambda x: k * f(x) - drift(x) ** 2 / (2 * noise**2) - slope(x) / 2, noise**2, -reach, reach
    )


def cold_ring(k, noise=0.3):
    """F = ½ + sin x and g = 1, in Fourier modes."""
    slope = 1j * np.arange(-60, 61) + k
    sine = (np.eye(121, k=-1) - np.eye(121, k=1)) / 2j
    return linalg.eigvals(np.diag(slope / 2 + noise**2 * slope**2 / 2) + sine * slope).real.max()


def occupation(k):
    """Of 1 < x < 2 by a spring: parabolic cylinder functions, matched at the two ends."""

    def pair(order, x, way):
        value, slope = special.pbdv(order, way * np.sqrt(2) * x)
        return np.array([value, way * slope])

    def mismatch(scgf):
        inner = [np.column_stack([pair(k - scgf, x, way) for way in (1, -1)]) for x in (1, 2)]
        across = inner[1] @ np.linalg.solve(inner[0], pair(-scgf, 1, -1))
        return np.linalg.det([across, pair(-scgf, 2, 1)])

    return optimize.brentq(mismatch, *((2.4, 2.9) if k > 0 else (-0.2, -0.01)), xtol=1e-14)


X = np.polynomial.Polynomial([0.0, 1.0])
DEEP = polynomial_wells(X - X**3, 0.3, X)
THREE_WELLS = -X * (X**2 - 0.3) * (X + 1.5) * (X - 1.2)


class Case(NamedTuple):
    problem: object
    scgf: object
    ks: tuple
    tolerance: float = 1e-6


CASES = {
    "spring": Case(lambda: fields(spring, 1, 0, square), quadratic, (-50, 1e-4, 0.499)),
    "double well": Case(lambda: fields(double_well, 0.3, -1, first), DEEP, (0.05, -0.2)),
    "three wells": Case(
        lambda: fields(lambda x: -x * (x**2 - 0.3) * (x + 1.5) * (x - 1.2), 0.15, -1.5, first),
        polynomial_wells(THREE_WELLS, 0.15, X, 2.0),
        (0.02,),
    ),
    "quartic, from far up": Case(
        lambda: fields(lambda x: -(x**3), 0.02**0.5, 1e4, lambda x: first(x) + square(x)),
        polynomial_wells(-(X**3), 0.02**0.5, X + X**2),
        (-1, 1),
    ),
    "occupation": Case(lambda: fields(spring, 1, 0, window), occupation, (-2, 5)),
    "far bump": Case(
        lambda: fields(spring, 1, 0, lambda x: tf.exp(-((first(x) - 12) ** 2))),
        lambda k: schroedinger(lambda x: k * np.exp(-((x - 12) ** 2)) + (1 - x**2) / 2, 1, -6, 18),
        (100,),
    ),
    "cold ring": Case(
        lambda: fields(lambda x: 0.5 + tf.sin(x), 0.3, 0, g=1.0, period=RING), cold_ring, (1, 3, 6)
    ),
    "g that does not repeat": Case(
        lambda: fields(0.0, 1, 0, g=lambda x: x, period=RING),
        lambda k: (np.pi * k) ** 2 / 2,
        (0.05,),
    ),
    "square root, from 0": Case(
        lambda: fields(lambda x: 0.2 - x, tf.sqrt, 0, first),
        lambda k: 0.4 * quadratic(k),
        (-2, 0.3, 0.499),
    ),
    "logistic": Case(
        lambda: fields(lambda x: x * (1 - x), lambda x: x / 2, 1, first),
        lambda k: (7 * k + k**2) / 8,
        (-0.2, 0.5),
    ),
    "noise that outgrows the drift": Case(
        lambda: fields(lambda x: x - x**2, lambda x: x * tf.sqrt(x), 1, first),
        lambda k: 1.5 - np.sqrt(2.25 - 2 * k),
        (0.7,),
    ),
    "radius": Case(
        lambda: fields(lambda x: 0.5 / x - x, 1, 1, square), lambda k: 2 * quadratic(k), (0.3,)
    ),
    "pole of f at a wall": Case(
        lambda: fields(lambda x: 3 / x - x, 1, 1, lambda x: 1 / square(x)),
        lambda k: 2.5 - np.sqrt(6.25 - 2 * k),
        (-2, 2),
    ),
    "step in the drift": Case(
        lambda: fields(lambda x: -tf.sign(x), 1, 0.3, lambda x: tf.abs(first(x))),
        lambda k: optimize.brentq(
            lambda scgf: np.dot(
                special.airy((1 + 2 * scgf) / (-2 * k) ** (2 / 3))[:2], [1, (-2 * k) ** (1 / 3)]
            ),
            -1,
            0,
            xtol=1e-14,
        ),
        (-1,),
    ),
    "transverse": Case(
        lambda: fields(lambda x: -x @ TRANSVERSE.T, 1, [0, 0], g=circulation), transverse, (-0.3,)
    ),
    "turned well": Case(
        lambda: fields(turned_well, 0.3, -TURN[:, 0], lambda x: first(x @ TURN)), DEEP, (0.05,)
    ),
    "oblique window": Case(
        lambda: fields(spring, 1, [0, 0], lambda x: window(x @ TURN)), occupation, (5,), 5e-5
    ),
    "stiff and oblique": Case(
        lambda: fields(
            lambda x: -x @ (TURN * [1, 300] @ TURN.T), 1, [50, 3], lambda x: square(x @ TURN)
        ),
        quadratic,
        (0.3,),
    ),
    "cylinder": Case(
        lambda: fields(
            lambda x: tf.stack([0.5 + tf.sin(x[:, 0]), tf.cos(x[:, 0]) - x[:, 1]], axis=1),
            CORRELATED,
            [0, 0],
            g=[1.0, 0.0],
            period=[RING, None],
        ),
        lambda k: cold_ring(k, 1.0),
        (1,),
    ),
    "correlated torus": Case(
        lambda: fields(lambda x: 0.5 + tf.sin(x), CORRELATED, [0, 0], g=[1.0, 0.0], period=RING),
        lambda k: cold_ring(k, 1.0),
        (1,),
    ),
}
CYCLIC = (np.roll(np.eye(3), 1, 0) - np.roll(np.eye(3), -1, 0)) / 2
SLOW_CASES = {
    "transverse, far out": CASES["transverse"]._replace(ks=(-1.15, 0.15)),
    "two square roots": Case(
        lambda: fields(lambda x: [0.2, 2] - x, tf.sqrt, [1, 1], lambda x: x[:, 0] + x[:, 1]),
        lambda k: 4.4 * quadratic(k),
        (0.3,),
        1e-5,
    ),
    "three coupled coordinates": Case(
        lambda: fields(lambda x: -x - x @ CYCLIC.T, 1, [0, 0, 0], g=lambda x: -2 * x @ CYCLIC.T),
        lambda k: 1 - np.sqrt(1 - 3 * k * (1 + k)),
        (-0.3, 0.15),
        1e-3,
    ),
    "a well among three": Case(
        lambda: fields(
            lambda x: tf.concat([turned_well(x[:, :2]), -x[:, 2:]], axis=1),
            0.3,
            [0, 0, 0],
            lambda x: first(x[:, :2] @ TURN),
        ),
        DEEP,
        (0.2,),
        1e-3,
    ),
}


@pytest.mark.parametrize("name", [*CASES, *(pytest.param(name, marks=slow) for name in SLOW_CASES)])
def test_answers_are_right_and_their_errors_cover(name):
    case = (CASES | SLOW_CASES)[name]
    problem = case.problem()
    for k in case.ks:
        found, scgf, step = solve(problem, k), case.scgf(k), 1e-3 * min(abs(k), abs(0.5 - k) or 1)
        a = np.dot([case.scgf(k + n * step) for n in (-2, -1, 1, 2)], [1, -8, 8, -1]) / (12 * step)
        assert found.outcome is Outcome.SETTLED
        assert found.scgf == pytest.approx(scgf, rel=case.tolerance)
        assert found.scgf_err < 10 * case.tolerance * abs(scgf)
        assert abs(found.scgf - scgf) < 3 * found.scgf_err + 1e-11
        assert abs(found.a - a) < 3 * found.a_err + 1e-10 / step
        assert abs(found.rate - (k * a - scgf)) < 3 * found.rate_err + 1e-10 * abs(k) / step


def test_three_dimensions():
    problem = fields(spring, 1, [0, 0, 0], lambda x: first(x) + x[:, 2])
    found = solve(problem, 0.3, share=1e-2)
    assert found.outcome is Outcome.SETTLED
    assert abs(found.scgf - 0.09) < 3 * found.scgf_err < 3e-3


@pytest.mark.parametrize(
    ("problem", "a", "curvature"),
    [
        (lambda: fields(spring, 1, 0, square), 0.5, 0.5),
        (lambda: fields(lambda x: 1 - x, lambda x: 0.8 * x, 1, first), 1.0, 0.64 / 0.68),
        (lambda: fields(lambda x: -5 * x / (1 - x**2), 1, 0, square), 1 / 13, 4 * 168 / 169 / 3315),
        (lambda: fields(lambda x: -x @ TRANSVERSE.T, 1, [0, 0], g=circulation), 2.0, 8.0),
    ],
    ids=["spring", "power law", "walls", "transverse"],
)
def test_cumulants_at_zero(problem, a, curvature):
    found = solve(problem(), 0.0)
    assert (found.outcome, found.scgf, found.scgf_err, found.rate) == (Outcome.SETTLED, 0, 0, 0)
    assert abs(found.a - a) < 3 * found.a_err < 1e-5 * a
    assert abs(found.curvature - curvature) < 3 * found.curvature_err < 1e-4 * curvature


def test_a_flat_bottom_is_not_a_wall():
    def drift(x):
        return -tf.sign(x) * tf.cast(tf.abs(x) > 1, x.dtype)

    found = solve(fields(drift, 1, 0, square), 0.0)
    assert found.outcome is Outcome.SETTLED
    assert abs(found.a - 19 / 18) < 3 * found.a_err < 1e-5


def test_wells_are_weighed_across_a_barrier_of_fifty():
    x = np.linspace(-1.6, 1.6, 40_001)
    law = np.exp(200 * (x**2 / 2 - x**4 / 4 + 0.004 * x))
    law /= integrate.simpson(law, x=x)
    a = integrate.simpson(x * law, x=x)
    left, right = (
        integrate.cumulative_simpson(((x - a) * law)[::way], dx=x[1] - x[0], initial=0)[::way]
        for way in (1, -1)
    )
    curvature = integrate.simpson(400 * np.where(x < 0, left, right) ** 2 / law, x=x)
    found = solve(fields(lambda x: double_well(x) + 0.004, 0.1, -1, first), 0.0)
    assert found.outcome is Outcome.SETTLED
    assert abs(found.a - a) < 3 * found.a_err < 1e-5
    assert abs(found.curvature - curvature) < 3 * found.curvature_err < 1e-4 * curvature


def test_a_phase_that_only_fine_grids_favour_is_not_missed():
    """A narrow bump in one well, just past where it beats a constant in the other."""

    def f(x, xp=tf):
        return 4 * xp.exp(-(((x - 1) / 0.03) ** 2)) + 1.5 / (1 + xp.exp(20 * x))

    def scgf(k, low):
        drift = X - X**3
        merit = -(drift**2) / 0.045 - drift.deriv() / 2
        return schroedinger(lambda x: k * f(x, np) + merit(x), 0.0225, low, 1.8)

    k = optimize.brentq(lambda k: scgf(k, 0.0) - 1.5 * k, 0.05, 5) + 1e-5
    found = solve(fields(double_well, 0.15, -1, lambda x: f(first(x))), k)
    assert found.outcome is Outcome.SETTLED
    assert found.scgf == pytest.approx(scgf(k, 0.0), rel=1e-6)
    assert found.a > 1.6


@pytest.mark.parametrize(
    ("problem", "k"),
    [
        (lambda: fields(spring, 1, 0, square), 0.5001),
        (lambda: fields(spring, 1, 0, lambda x: first(x) ** 3), -1e-6),
        (lambda: fields(spring, 1, 0, lambda x: tf.exp(first(x))), 0.01),
        (lambda: fields(lambda x: 1 - x, lambda x: 0.8 * x, 1, first), 0.05),
        (lambda: fields(lambda x: 0.2 - x, tf.sqrt, 0.2, first), 0.51),
        (lambda: fields(lambda x: 3 / x - x, 1, 1, lambda x: 1 / square(x)), 3.2),
        (lambda: fields(lambda x: -x @ TRANSVERSE.T, 1, [0, 0], g=circulation), 0.21),
        (lambda: fields(lambda x: -x @ TRANSVERSE.T, 1, [0, 0], square), 0.84),  # the edge is 0.828
        (
            lambda: fields(
                lambda x: x * [0, -1],
                1,
                [0, 0],
                g=lambda x: x[:, ::-1] * [1, 0],
                period=[RING, None],
            ),
            1.01,
        ),
    ],
)
def test_infinite(problem, k):
    assert solve(problem(), k).outcome is Outcome.INFINITE


@pytest.mark.parametrize(
    "problem",
    [
        lambda: fields(0.0, 1, 0, lambda x: tf.tanh(first(x))),
        lambda: fields(1.0, 1, 0, g=1.0),
        lambda: fields(tf.sin, 1, 0, g=1.0),
        lambda: fields(lambda x: x**3 / 9 - x, 1, 0, lambda x: tf.tanh(first(x))),
        lambda: fields(spring, tf.sqrt, 0.2, first),
        lambda: fields(spring, lambda x: 1 + tf.cast(x > 0.3, x.dtype), 0, first),
    ],
    ids=["free", "sliding", "lattice", "leaking well", "absorbed", "step in the noise"],
)
def test_unresolved(problem):
    assert solve(problem(), 0.3).outcome is Outcome.UNRESOLVED


def test_declined():
    def disc(x):
        return -5 * x / (1 - tf.reduce_sum(x**2, axis=1, keepdims=True))

    assert grid_solver(fields(spring, 1, np.zeros(4), first)) is None
    assert grid_solver(fields(lambda x: -x @ TRANSVERSE, [0, 1], [0, 0], first)) is None
    assert grid_solver(fields(disc, 1, [0, 0], first)) is None


@pytest.mark.parametrize(
    ("length", "time", "unit"), [([1e-6], 1e6, 1e6), ([1e6], 1e-6, 1e-6), ([1e-6, 1e6], 1e3, 1.0)]
)
def test_units_and_origin_do_not_matter(length, time, unit):
    length = np.array(length)
    drift, way = (double_well, np.eye(1)) if len(length) == 1 else (turned_well, TURN)
    problem = fields(
        lambda x: drift(x / length - 1e3) * length / time,
        0.3 * length / time**0.5,
        0 * length,
        lambda x: first((x / length - 1e3) @ way) * unit / time,
    )
    found = solve(problem, 0.2 / unit)
    assert found.outcome is Outcome.SETTLED
    assert found.scgf * time == pytest.approx(DEEP(0.2), rel=1e-6)


def test_stages_depend_on_their_arguments_alone():
    problem = fields(double_well, 0.3, -1, window)
    used = grid_solver(problem)
    far = list(used.stages(-3.0, np.zeros(0), lambda scgf: 1e-3))[-1]
    again = used.stages(0.4, far.weights, lambda scgf: 1e-7 * abs(scgf))
    for one, other in zip(again, stages(problem, 0.4, far.weights), strict=True):
        np.testing.assert_equal(one, other)


def potential_of(problem, solution=None):
    potential, periods = GridPotential(), tuple(problem.periods.tolist())
    potential.attach(Space("continuous", problem.x0.shape, periods=periods), problem.x0[None], 0)
    if solution is not None:
        potential.set_flat(solution.weights)
    return potential


@pytest.mark.parametrize("name", ["double well", "cold ring", "turned well", "cylinder"])
def test_the_potential_makes_the_local_scgf_constant(name):
    problem, k = CASES[name].problem(), CASES[name].ks[-1]
    found = solve(problem, k)
    potential, x = potential_of(problem, found), tf.constant(found.states)
    noise = problem.noise(x)
    matrix = np.diag(noise) if noise.ndim == 1 else noise.numpy()
    force = (potential.force(x) + k * problem.g(x)).numpy()
    local = k * problem.f(x) + potential.curvature(x, noise) / 2
    local += np.sum(force * (problem.drift(x) + force @ matrix @ matrix.T / 2), axis=1)
    assert len(found.weights) < 100_000
    assert np.sqrt(np.mean((local - found.scgf) ** 2)) < 3e-3 * abs(found.scgf)
    np.testing.assert_allclose(potential(x + 3 * problem.periods), potential(x), atol=1e-9)


@pytest.mark.parametrize(
    ("problem", "k"),
    [
        (lambda: fields(spring, 1, 0, square), 0.45),
        (lambda: fields(spring, 1, 0, g=lambda x: x), 3.0),
        (lambda: fields(lambda x: -x @ TRANSVERSE.T, 1, [0, 0], g=circulation), 0.1),
    ],
)
def test_the_driven_process_comes_back_from_far_outside(problem, k):
    problem = problem()
    found = solve(problem, k, share=1e-4)
    potential = potential_of(problem, found)

    @tf.function
    def step(x):
        return x + 0.02 * (problem.drift(x) + k * problem.g(x) + potential.force(x))

    x = tf.constant(np.random.default_rng(0).normal(0, 1e3, (50, len(problem.x0))))
    for _ in range(1500):
        x = step(x)
    assert np.abs(x).max() < np.abs(found.states).max()


def test_the_potential_is_saved_and_traced_for_any_size(tmp_path):
    problem = CASES["cylinder"].problem()
    found = solve(problem, 1.0, share=1e-3)
    potential, x = potential_of(problem), tf.constant(3 * found.states)
    assert not np.any(potential(x))

    def force(flat, x):
        with potential.holding(flat):
            return potential.force(x)

    module = tf.Module()
    shapes = [tf.TensorSpec(shape, tf.float64) for shape in ([None], [None, 2])]
    module.force = tf.function(force, input_signature=shapes)
    tf.saved_model.save(module, str(tmp_path / "export"))
    potential.set_flat(found.weights)
    exported = tf.saved_model.load(str(tmp_path / "export")).force(found.weights, x)
    np.testing.assert_allclose(exported, potential.force(x), atol=1e-12)
    potential.save(tmp_path / "potential.keras")
    np.testing.assert_array_equal(
        keras.saving.load_model(tmp_path / "potential.keras")(x), potential(x)
    )
