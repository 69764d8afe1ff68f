"""Finite times where an answer could mislead: short budgets, large offsets and rare escape."""

import itertools

import numpy as np
import pytest
import tensorflow as tf
from scipy import integrate, special, stats
from training.test_finite_times import (
    CHAIN,
    FLIPS,
    SQUARE,
    assert_covers,
    chain_totals,
    occupation_tail,
    spring,
    spring_square,
    spring_tail,
    trainer,
)

import ldstop_tf as ld
from ldstop_tf._backend import replicas
from ldstop_tf._backend.distributions import tfd
from ldstop_tf.core.faults import Fault
from ldstop_tf.errors import ConvergenceWarning, DivergenceWarning, InputError


@pytest.fixture
def busy(monkeypatch):
    """Every look at the clock takes a quarter of a second."""
    ticks = itertools.count(step=0.25)
    monkeypatch.setattr(replicas, "shared_time", lambda strategy: lambda: next(ticks))


def brownian_square(k, horizon=1.0):
    """Cameron and Martin's formula."""
    return -np.log(np.cos(np.sqrt(2 * np.asarray(k) + 0j) * horizon).real) / 2


@pytest.mark.parametrize("seconds", [None, 5])
def test_brownian_motion_up_to_its_edge(busy, seconds):
    made, k = trainer(ld.Diffusion(0.0, 1.0, 0.0), SQUARE), [-5.0, 1.2, 1.2337]
    assert_covers(made.log_mgf(k, 1, seconds=seconds), brownian_square(k), 1e-8)
    with pytest.warns(DivergenceWarning):  # past π²/8, also where the formula is real again
        assert list(made.log_mgf([1.2338, 20.0], 1).status) == ["diverged"] * 2


@pytest.mark.parametrize("seconds", [None, 5])
def test_sampled_weights_that_no_control_tames_are_not_ok(busy, seconds):
    with pytest.warns(ConvergenceWarning):
        found = trainer(ld.Diffusion(0.0, 1.0, 0.0), SQUARE, True).log_mgf(1.2, 1, seconds=seconds)
    assert Fault.of(found.reasons[0]) is (Fault.OUT_OF_TIME if seconds else Fault.MAY_BE_INFINITE)


def test_a_control_that_there_was_no_time_to_train_is_not_trusted_or_kept(busy):
    made = trainer(spring(), SQUARE, sampled=True)
    for seconds in (2, 5):
        with pytest.warns(ConvergenceWarning, match="time ran out"):
            assert "populations" in made.log_mgf(0.48, 10, seconds=seconds).method[0]
    assert_covers(made.log_mgf(0.48, 10, atol=0.005), spring_square(0.48, 10), 0.01)


def test_the_area_of_a_planar_brownian_motion():
    area = ld.Observable(g=lambda x: tf.stack([-x[:, 1], x[:, 0]], axis=1) / 2)
    found = trainer(ld.Diffusion(0.0, 1.0, [0.0, 0.0]), area).log_mgf([0.5, 1.5], 2)
    assert_covers(found, -np.log(np.cos([0.5, 1.5])), 1e-10)  # Lévy's formula


@pytest.mark.parametrize(("length", "time"), [(1.0, 1.0), (1e-6, 1e6), (1e6, 1e-6)])
def test_a_linear_diffusion_in_any_units_and_from_any_start(length, time):
    made, unit = trainer(spring(0.0, length, time), SQUARE), 1 / (length**2 * time)
    horizons = np.array([1e-3, 3.0, 500.0])
    assert_covers(made.log_mgf(0.4 * unit, horizons * time), spring_square(0.4, horizons), 1e-8)

    # The total of g = x is the change of x²/2, and x is normal at both ends.
    ends = trainer(spring(0.0, length, time), ld.Observable(g=lambda x: x / length**2))
    covariance = np.array([[1, np.exp(-2)], [np.exp(-2), 1]]) / 2
    exact = -np.log(np.linalg.det(np.eye(2) - covariance @ np.diag([-1.5, 1.5]))) / 2
    assert_covers(ends.log_mgf(1.5, 2 * time, start="stationary"), exact, 1e-9)


def test_an_unstable_linear_diffusion_in_four_dimensions():
    random = np.random.default_rng(0)
    drift, noise = random.normal(size=(2, 4, 4))
    shift, weights, x0 = random.normal(size=(3, 4))
    process = ld.Diffusion(lambda x: x @ drift.T + shift, noise, x0)
    observable = ld.Observable(f=lambda x: tf.reduce_sum(x * weights, axis=1), g=shift)

    def moments(time, both):  # of x, with the total as a fifth coordinate
        mean, covariance = both[:5], both[5:].reshape(5, 5)
        slope = np.pad(np.vstack([drift, weights + shift @ drift]), [(0, 0), (0, 1)])
        kicks = np.vstack([noise, shift @ noise])
        spreading = slope @ covariance + covariance @ slope.T + kicks @ kicks.T
        return np.append(slope @ mean + np.append(shift, shift @ shift), spreading)

    end = integrate.solve_ivp(moments, (0, 2), np.pad(x0, (0, 26)), rtol=1e-12, atol=1e-12).y[:, -1]
    found = trainer(process, observable).log_mgf(0.3, 2)
    assert found.value[0] == pytest.approx(0.3 * end[4] + 0.3**2 * end[-1] / 2, rel=1e-9)


def shifted_case(name, offset):
    """The problem, a horizon, a threshold less the offset, and ln P."""
    if name == "coin":
        coin = ld.IID(tfd.Bernoulli(probs=np.float64(0.5))), ld.Observable(f=lambda x: x + offset)
        return coin, 1000, 0.6, stats.binom.logsf(599, 1000, 0.5)
    if name == "chain":
        totals, law = chain_totals([0.1, 0.2, 0.7], 30)
        chain = ld.MarkovChain(CHAIN, x0=0), ld.Observable(f=offset + np.array([0.1, 0.2, 0.7]))
        return chain, 30, 0.5, np.log(law[totals > 15 - 1e-7].sum())
    if name == "killed":
        alive = ld.MarkovChain(CHAIN, x0=0, absorbing=[2]), ld.Observable(f=offset + np.arange(3.0))
        return alive, 20, 1.0, np.log(0.3 * 0.6**19)
    if name == "occupation":
        flips = ld.JumpProcess(FLIPS, x0=1), ld.Observable(f=[offset, offset + 1])
        return flips, 5, 0.9, occupation_tail(0.9, 5)
    if name == "jumps":
        counted = ld.JumpProcess(FLIPS), ld.Observable(f=offset, g=1.0)
        return counted, 50, 2.0, stats.poisson.logsf(99, 50)
    return (spring(), ld.Observable(f=lambda x: x[:, 0] + offset)), 10, 1.0, spring_tail(1, 10)


@pytest.mark.parametrize("name", ["coin", "chain", "killed", "occupation", "jumps", "diffusion"])
@pytest.mark.parametrize(
    ("offset", "sampled"), [(1e5, False), pytest.param(-1e8, True, marks=pytest.mark.slow)]
)
def test_an_offset_changes_no_probability(name, offset, sampled):
    problem, horizon, a, exact = shifted_case(name, offset)
    found = trainer(*problem, sampled).log_probability(horizon, offset + a, atol=0.03)
    assert_covers(found, exact, 0.1 if sampled else 1e-3)


def test_an_offset_hides_neither_the_ends_of_the_range_nor_a_killed_path():
    rare = trainer(ld.MarkovChain([[0.99, 0.01]] * 2), ld.Observable(f=[1e7, 1e7 + 1]))
    found = rare.log_probability(100, above=1e7 + np.array([0.0, 0.01, 1.0, 1.01]))
    assert_covers(found, [0, np.log1p(-(0.99**100)), 100 * np.log(0.01), -np.inf], 1e-4)

    problem, horizon, a, exact = shifted_case("killed", -1e7)
    assert_covers(trainer(*problem, True).log_probability(horizon, a - 1e7, atol=0.03), exact, 0.1)


def test_a_long_horizon_moves_no_threshold():
    steps, heads = 10**8, 50_020_000
    coin = trainer(ld.MarkovChain([[0.5, 0.5]] * 2), ld.Observable(f=[0, 1]))
    found = coin.log_probability(steps, above=heads / steps)
    assert_covers(found, stats.binom.logsf(heads - 1, steps, 0.5), 1e-4)


def test_an_offset_only_shifts_a_fit():
    k, offset = 0.5, 1e8
    for problem, scgf, a in (
        (shifted_case("coin", offset)[0], np.logaddexp(0, k) - np.log(2), special.expit(k)),
        ([ld.IID(stats.expon(offset))], -np.log1p(-k), 1 / (1 - k)),
        (shifted_case("jumps", offset)[0], np.expm1(k), np.exp(k)),
    ):
        found = trainer(*problem).fit(k, verbose=0)
        shifted = found.scgf[0] - k * offset, found.a[0] - offset, found.rate[0]
        assert found.status[0] == "ok"
        np.testing.assert_allclose(shifted, (scgf, a, k * a - scgf), atol=1e-6)


def well_in_five_dimensions():
    def drift(x):
        return tf.concat([x[:, :1] - x[:, :1] ** 3, -2 * x[:, 1:]], axis=1)

    process = ld.Diffusion(drift, 0.1**0.5, [-1.0, 0, 0, 0, 0])
    return trainer(process.killed(lambda x: x[:, 0] >= 0.5))


def survival_in_one_dimension(horizon):
    """On a grid. The other four coordinates do not act on the first."""
    process = ld.Diffusion(lambda x: x - x**3, 0.1**0.5, -1.0).killed(lambda x: x[:, 0] >= 0.5)
    return trainer(process).log_survival(horizon).value[0]


def test_an_escape_that_the_error_swamps_is_not_ok_and_never_negative(busy):
    made, exact = well_in_five_dimensions(), survival_in_one_dimension(2)
    for seed in range(3):
        with pytest.warns(ConvergenceWarning, match="survival from 1"):
            found = made.log_survival(2, seconds=3, seed=seed)
        assert found.value[0] <= 0
        assert abs(found.value[0] - exact) < 3 * found.error[0]


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [2, 6])
def test_with_enough_paths_it_is_resolved(horizon):
    exact = survival_in_one_dimension(horizon)
    found = well_in_five_dimensions().log_survival(horizon, rtol=0.25)
    print(found, exact)
    assert_covers(found, exact, -0.7 * exact)


def test_a_nearly_certain_event_has_no_probability_above_one():
    made = trainer(ld.JumpProcess(FLIPS), ld.Observable(g=1.0), sampled=True)
    found = [made.log_probability(50, above=0.1, seed=seed, atol=0.01) for seed in range(5)]
    for each in found:
        assert each.value[0] <= 0
        assert_covers(each, stats.poisson.logsf(4, 50), 0.01)


def test_an_event_that_is_not_reached_is_blamed_on_the_true_cause(busy):
    made = trainer(ld.JumpProcess(FLIPS), ld.Observable(g=1.0), sampled=True)
    with pytest.raises(InputError, match="too many to sample"):
        made.sample_paths(1e8, above=0.9)
    with pytest.warns(ConvergenceWarning, match="too many to sample"):
        made.log_probability(1e8, above=0.9)
    with pytest.raises(InputError, match="time ran out"):
        made.sample_paths(10, above=8, seconds=2)
    with pytest.warns(ConvergenceWarning, match="time ran out"):
        assert "populations" in made.log_probability(10, above=8, seconds=2).method[0]


@pytest.mark.slow
def test_one_that_a_full_search_does_not_reach_may_be_impossible():
    alternating = trainer(ld.MarkovChain(FLIPS), ld.Observable(f=[0, 1]), sampled=True)
    with pytest.warns(ConvergenceWarning, match="may be impossible"):
        alternating.log_probability(10, above=0.8)
