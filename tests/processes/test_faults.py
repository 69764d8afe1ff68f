"""Inputs that once gave a wrong number with confidence, and their neighbours."""

import functools

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from numpy import exp, log
from numpy.testing import assert_allclose
from scipy import stats

import ldstop_tf as ld
from ldstop_tf._backend.distributions import log_density
from ldstop_tf.core.faults import Fault
from ldstop_tf.core.point import Point
from ldstop_tf.errors import ConvergenceWarning, InputError
from ldstop_tf.processes.walls import g_jumps

tfd, tfb = tfp.distributions, tfp.bijectors
pytestmark = pytest.mark.filterwarnings("error::ldstop_tf.errors.LDSTOPWarning")
slow = functools.partial(pytest.param, marks=pytest.mark.slow)


def dynamics(process, f=None, g=None):
    return process.make_dynamics(ld.Observable(f, g) if f or g else None, "float64")


def first(x):
    return x[:, 0]


def square(x):
    return x[:, 0] ** 2


def above(edge):
    return lambda x: tf.cast(tf.reshape(x, [tf.shape(x)[0], -1])[:, 0] > edge, x.dtype)


# IID laws


def halves(*parts):
    return tfd.Mixture(tfd.Categorical(probs=[0.5, 0.5]), list(parts))


def moved(law, shift, scale):
    return tfd.TransformedDistribution(law, tfb.Chain([tfb.Shift(shift), tfb.Scale(scale)]))


TOUCHING = halves(tfd.Uniform(-1.0, 0.0), tfd.Exponential(1.0))
COIN = moved(tfd.Bernoulli(probs=0.25, dtype=tf.float32), -1.0, 2.0)


def touching(k):
    return (-np.expm1(-k) / k + 1 / (1 - k)) / 2


LAWS = {  # each with E[exp(k x)]
    "touching": (TOUCHING, touching),
    "coin": (COIN, lambda k: exp(k) / 4 + 3 * exp(-k) / 4),
    "normal and exponential": (
        halves(tfd.Normal(0.0, 1.0), tfd.Exponential(1.0)),
        lambda k: (exp(k**2 / 2) + 1 / (1 - k)) / 2,
    ),
    "nested": (
        halves(TOUCHING, moved(tfd.Gamma(2.0, 1.0), 3.0, -0.5)),
        lambda k: (touching(k) + exp(3 * k) / (1 + k / 2) ** 2) / 2,
    ),
    "same family": (
        tfd.MixtureSameFamily(tfd.Categorical(probs=[0.5, 0.5]), tfd.Exponential([1.0, 4.0])),
        lambda k: (1 / (1 - k) + 4 / (4 - k)) / 2,
    ),
    "scaled counts": (
        moved(tfd.Poisson(2.0), 0.25, -0.75),
        lambda k: exp(k / 4 + 2 * np.expm1(-0.75 * k)),
    ),
    "atom and density": (
        halves(tfd.Deterministic(0.0), tfd.Exponential(1.0)),
        lambda k: (1 + 1 / (1 - k)) / 2,
    ),
    "rounded atoms": (
        moved(tfd.FiniteDiscrete([0.5, 3.0], probs=[0.5, 0.5]), 1.0, 0.25),
        lambda k: (exp(1.125 * k) + exp(1.75 * k)) / 2,
    ),
}
K = np.array([-0.5, 0.5])


def truth(mgf):
    return log(mgf(K)), log(mgf(K + 1e-20j)).imag / 1e-20


def some(quick):
    return pytest.mark.parametrize("name", [n if n in quick else slow(n) for n in LAWS])


@pytest.mark.parametrize("name", LAWS)
def test_sums_keep_to_the_support(name):
    law, mgf = LAWS[name]
    made = dynamics(ld.IID(law))
    for k, *expected in zip(K, *truth(mgf), strict=True):
        sums = made.quadrature.at(k)
        assert sums.resolved
        assert sums.contained
        assert not made.search.diverges(k)
        assert np.all(np.abs(sums.values[:2] - expected) <= 3 * sums.errors[:2])
    assert made.search.diverges(1.1) == (name not in ("coin", "scaled counts", "rounded atoms"))


@some(quick={"touching", "coin"})
def test_composite_laws_by_default(name):
    law, mgf = LAWS[name]
    result, (scgf, a) = ld.LDSTOPTrainer(ld.IID(law), seed=0).fit(K, verbose=0), truth(mgf)
    assert set(result.status) == {"ok"}
    assert_allclose([result.scgf, result.a], [scgf, a], atol=1e-9)
    draws = result.driven(0.5).simulate(1000, 4, seed=0).states[:, 1:]
    assert abs(draws.mean() - a[1]) < 4 * draws.std() / np.sqrt(draws.size)
    assert np.isfinite(log_density(law, tf.constant(draws.ravel()))).all()


@some(quick={"normal and exponential"})
@pytest.mark.slow
def test_composite_laws_by_draws_alone(name, monkeypatch):
    monkeypatch.setattr("ldstop_tf.processes.quadrature.Quadrature.at", None)
    law, mgf = LAWS[name]
    trainer = ld.LDSTOPTrainer(ld.IID(law), seed=0)
    trainer.compile(sampled=True)
    result, (scgf, a) = trainer.fit(K, verbose=0), truth(mgf)
    assert set(result.status) == {"ok"}
    assert np.all(np.abs(result.scgf - scgf) < 4 * result.scgf_err)
    assert np.all(np.abs(result.a - a) < 4 * result.a_err)
    assert result.scgf_err.max() < 5e-3


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_sum_does_not_depend_on_the_units(unit):
    made = dynamics(ld.IID(tfd.Gamma(np.float64(0.5), 1 / unit)))
    assert_allclose(made.quadrature.at(0.5 / unit).values[:2], [log(2) / 2, unit], rtol=1e-10)


def test_log_densities_are_minus_infinity_outside_the_support():
    x = tf.constant([-2.0, -1.0, 0.5, 1.0], tf.float64)
    expected = (stats.uniform.pdf(x, -1) + stats.expon.pdf(x)) / 2
    assert_allclose(exp(log_density(TOUCHING, x)), expected, rtol=1e-6)
    assert_allclose(exp(log_density(COIN, x)), [0, 0.75, 0, 0.25], rtol=1e-6)
    pair = tfd.Independent(tfd.Exponential([1.0, 1.0]), 1)
    assert_allclose(log_density(pair, tf.constant([[1.0, 2.0], [1.0, -2.0]])), [-3, -np.inf])


@pytest.mark.slow
def test_an_exact_control_has_an_error_that_covers_its_difference_in_k():
    means, weights = np.array([[0.0, 1.0], [3.0, -1.0]]), np.array([0.9, 0.1])
    law = tfd.MixtureSameFamily(
        tfd.Categorical(probs=weights), tfd.MultivariateNormalDiag(means, np.ones((2, 2)))
    )
    result = ld.LDSTOPTrainer(ld.IID(law), ld.Observable(first), seed=0).fit(K, verbose=0)
    scgf, a = truth(lambda k: exp(k**2 / 2) * (0.9 + 0.1 * exp(3 * k)))
    assert set(result.status) == {"ok"}
    assert np.all(np.abs(result.scgf - scgf) <= 3 * result.scgf_err)
    assert np.all(np.abs(result.a - a) <= 3 * result.a_err)


# Fingerprints


def spring(drift=lambda x: -x, noise=1.0, x0=0.0):
    return ld.Diffusion(drift, noise, x0)


def queue(limit=np.inf):
    def moves(x):
        rates = [tf.cast(x < limit, x.dtype), 2 * tf.cast(x > 0, x.dtype)]
        return tf.stack([x + 1, x - 1], 1), tf.concat(rates, 1)

    return ld.LocalJumpProcess(moves, [0.0])


def autoregression(limit=np.inf):
    return ld.KernelChain(lambda x: tfd.Normal(tf.minimum(x / 2, limit), 1.0), [0.0])


@pytest.mark.parametrize(
    "process", [lambda: ld.IID(tfd.Normal(0.0, 1.0)), spring, queue, autoregression]
)
def test_observables_that_differ_in_a_rare_region_are_told_apart(process):
    one, same, other = (dynamics(process(), above(e)).fingerprint() for e in (3e4, 3e4, 3.001e4))
    assert one == same
    assert one[:3] == other[:3]
    assert one.observable_detail != other.observable_detail


@pytest.mark.parametrize(
    "process",
    [
        lambda edge: ld.IID(halves(tfd.Normal(0.0, 1.0), tfd.Uniform(edge, 1e5))),
        lambda edge: spring(lambda x: -tf.minimum(x, edge)),
        queue,
        autoregression,
    ],
)
def test_so_are_processes(process):
    one, other = (dynamics(process(edge), above(0.5)).fingerprint() for edge in (3e4, 4e4))
    assert one.process_detail != other.process_detail


def test_a_detail_follows_a_variable_but_not_an_ulp_or_the_spelling():
    def detail(f):
        return dynamics(spring(), f).fingerprint().observable_detail

    edge = tf.Variable(3e4, dtype=tf.float64)
    before = detail(above(edge))
    edge.assign(3.001e4)
    assert detail(above(edge)) != before
    assert detail(lambda x: 0.3 * square(x)) == detail(lambda x: (0.1 + 0.2) * first(x * x))


# Controls that belong to another space


def ring(period):
    return ld.Diffusion(0.0, 1.0, 0.0, period=period)


class OwnFourier(ld.controls.FourierPotential):
    pass


@pytest.mark.parametrize("kind", [ld.controls.FourierPotential, OwnFourier])
def test_a_control_for_another_period_is_refused(kind):
    control = kind(4)
    dynamics(ring(2 * np.pi), first).steer(control, 0)
    dynamics(ring(2 * np.pi), square).steer(control, 0)
    with pytest.raises(InputError, match=r"built for the periods.*Make a new control"):
        dynamics(ring(2.0), first).steer(control, 0)


def test_a_control_with_a_symmetry_that_the_problem_lacks_is_refused():
    control, spins = ld.controls.PairPotential(), ld.SpinFlips(tf.ones_like, np.zeros(4))
    dynamics(spins, lambda x: tf.reduce_sum(x, axis=1)).steer(control, 0)
    with pytest.raises(InputError, match="translation symmetry"):
        dynamics(spins, first).steer(control, 0)


def test_a_table_for_the_other_kind_of_time_is_refused():
    control, observable = ld.controls.TransitionTable(), ld.Observable([0.0, 1.0])
    ld.LDSTOPTrainer(ld.MarkovChain([[0, 1.0], [1.0, 0]]), observable, control)
    with pytest.raises(InputError, match="built for discrete time"):
        ld.LDSTOPTrainer(ld.JumpProcess([[0, 1.0], [1.0, 0]]), observable, control)


def test_a_tilted_law_that_lacks_a_rare_part_is_refused():
    def law(rare):
        parts = [tfd.Uniform(0.0, 1.0), tfd.Uniform(rare, rare + 0.5), tfd.Uniform(2.0, 3.0)]
        return ld.IID(tfd.Mixture(tfd.Categorical(probs=[0.5, 1e-7, 0.5 - 1e-7]), parts))

    control = ld.controls.Tilted()
    dynamics(law(0.0)).steer(control, 0)
    with pytest.raises(InputError, match="Make a new control"):
        dynamics(law(1.0)).steer(control, 0)


# Diffusions


@pytest.mark.parametrize(
    ("drift", "f"),
    [
        (lambda x: -x, lambda x: tf.exp(-square(x / 1e-6))),
        (lambda x: -x, above(1e9)),
        (lambda x: x - x**3 / 1e12, first),
        (lambda x: -x - 1e-30 * x**3, square),
        (tf.function(lambda x: -tf.minimum(x, 1e20)), square),
    ],
)
def test_no_feature_is_too_small_or_far_to_be_seen(drift, f):
    made = dynamics(spring(drift, 1e-6), f)
    assert not made.fields.is_linear_quadratic()
    assert made.traits.observable_varies


def test_linear_diffusions_are_known_however_they_are_written():
    matrix = tf.constant(np.eye(50, k=1) - 2 * np.eye(50))

    def downhill(x):
        with tf.GradientTape() as tape:
            tape.watch(x)
            energy = tf.reduce_sum(x**2) / 2
        return -tape.gradient(energy, x)

    for drift in (
        lambda x: x @ matrix + 1,
        tf.function(lambda x: tf.einsum("ij,bj->bi", matrix, x)),
        lambda x: tf.roll(x, 1, axis=1) - 2 * x - 0 * x**3,
        downhill,
    ):
        process = spring(drift, x0=np.zeros(50))
        made = dynamics(process, lambda x: tf.norm(x, axis=1) ** 2, lambda x: x[:, ::-1])
        assert made.fields.is_linear_quadratic()
    assert not dynamics(spring(), lambda x: 0 * first(x) + 1).traits.observable_varies


def walled(x):
    return -5 * x / (1 - x**2)


@pytest.mark.parametrize(
    ("process", "f", "infinite"),
    [
        (spring(walled), square, False),
        (spring(lambda x: walled(x / 1e-6) * 1e-6, 1e-6), square, False),
        (
            spring(lambda x: 1 / (x + 3e3) ** 2 - 1 / (x - 7e3) ** 2 - x),
            lambda x: square(x) ** 2,
            False,
        ),
        (spring(lambda x: -tf.tan(x)), square, False),
        (spring(lambda x: -x / 100 - x**3 / 1e30), square, False),
        (spring(lambda x: -x * x[:, ::-1] ** 2, x0=[0.0, 0.0]), lambda x: abs(first(x)), False),
        (spring(lambda x: 1 / x - x, x0=1.0), lambda x: -(first(x) ** 3), False),
        (spring(lambda x: 1 / x - x, x0=1.0), lambda x: first(x) ** 3, True),
        (spring(lambda x: -x / (1 + x**2)), square, True),
        (spring(), lambda x: first(x) ** 3, True),
    ],
)
def test_the_far_field_counts_only_where_walkers_can_be_held(process, f, infinite):
    assert dynamics(process, f).search.diverges(0.01) == infinite


@pytest.mark.parametrize(
    ("process", "low", "high"),
    [
        (spring(walled), -1, 1),
        (spring(lambda x: 1 - x, tf.sqrt, 1.0), 0, np.inf),
        (spring(lambda x: 1 - x, lambda x: 0.8 * x, 1.0), 0, np.inf),
    ],
)
def test_no_state_is_put_behind_a_wall(process, low, high):
    search, random = dynamics(process, first).search, np.random.default_rng(0)
    states = random.uniform(0.1, 0.9, (512, 1))
    for far in (search.scattered(states, random), search.tail_states(states, random)):
        assert low < far.min() < 0.1
        assert 0.9 < far.max() < high


@pytest.mark.slow
@pytest.mark.parametrize(
    ("process", "f", "k", "scgf"),
    [
        (ld.Diffusion(walled, 1.0, 0.0, dt=1e-3), square, 0.01, 7.6929075e-4),
        (spring(noise=1e-6), lambda x: tf.exp(-square(x / 1e-6)), 0.5, 0.3615643),
    ],
)
def test_sampled_diffusions_that_were_called_infinite(process, f, k, scgf):
    control = ld.controls.NeuralPotential(quadratic=True)
    result = ld.LDSTOPTrainer(process, ld.Observable(f), control, seed=0).fit(k, verbose=0)
    assert list(result.status) == ["ok"]
    assert_allclose(result.scgf, scgf, rtol=1e-3)


@pytest.mark.parametrize(
    ("process", "g", "jumps"),
    [
        (ring(2 * np.pi), lambda x: x, True),
        (ring(1e-6), lambda x: x**2, True),
        (spring(), lambda x: x + tf.sign(x - 0.5), True),
        (ring(2 * np.pi), lambda x: 1 + tf.sin(x), False),
        (ring(2 * np.pi), lambda x: abs(x - np.pi), False),
        (spring(), lambda x: tf.tanh(30 * x), False),
        (spring(x0=[0.0, 0.0]), lambda x: x * tf.sign(x[:, ::-1] - 0.5), False),
    ],
)
def test_a_jump_of_g_along_the_noise_is_found(process, g, jumps):
    states = np.random.default_rng(0).uniform(size=(256, len(process.x0)))
    made = dynamics(process, g=g)
    assert g_jumps(made.fields, states * (process.periods[0] or 1)) == jumps
    summed = Point(1.0, scgf=1.0, rate=1.0, local_variance=0.0, walkers=states)
    assert made.checks.doubted(None, summed).status == "ok"


@pytest.mark.slow
def test_samples_of_a_g_that_does_not_repeat_are_not_ok():
    observable, control = ld.Observable(g=lambda x: x), ld.controls.FourierPotential(4)
    with pytest.warns(ConvergenceWarning):
        result = ld.LDSTOPTrainer(ring(2 * np.pi), observable, control, seed=0).fit(0.05, verbose=0)
    assert Fault.of(result.reasons[0]) is Fault.G_JUMPS
