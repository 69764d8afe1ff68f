"""Probabilities and moment generating functions at finite times, against formulas."""

import itertools

import numpy as np
import pytest
import tensorflow as tf
from scipy import integrate, linalg, sparse, special, stats

import ldstop_tf as ld
from ldstop_tf._backend import ranges
from ldstop_tf._backend.distributions import tfd
from ldstop_tf._numerics.ledger import Budget, Ledger
from ldstop_tf._numerics.propagation import Propagator, _Task
from ldstop_tf.errors import ConvergenceWarning, DivergenceWarning, InputError

POSITION, SQUARE = ld.Observable(f=lambda x: x[:, 0]), ld.Observable(f=lambda x: x[:, 0] ** 2)
CHAIN = np.array([[0.5, 0.3, 0.2], [0.1, 0.6, 0.3], [0.4, 0.0, 0.6]])
FLIPS = [[0.0, 1.0], [1.0, 0.0]]


def trainer(process, observable=None, sampled=False):
    made = ld.LDSTOPTrainer(process, observable, seed=0)
    made.compile(sampled=sampled)
    return made


def assert_covers(estimate, exact, within):
    exact = np.broadcast_to(exact, len(estimate))
    finite = np.isfinite(exact)
    assert list(estimate.status) == ["ok"] * len(estimate), estimate
    np.testing.assert_array_equal(estimate.value[~finite], exact[~finite])
    miss = np.abs(estimate.value[finite] - exact[finite])
    assert np.all(miss <= 3.5 * estimate.error[finite] + 1e-12 * (1 + np.abs(exact[finite]))), miss
    assert np.all(miss <= within), miss


def spring(x0=0.0, length=1.0, time=1.0):
    return ld.Diffusion(lambda x: -x / time, length / time**0.5, x0 * length, dt=0.01 * time)


def spring_tail(a, horizon, x0=0.0, start_variance=0.0):
    memory = -np.expm1(-horizon)
    variance = horizon - 2 * memory - np.expm1(-2 * horizon) / 2 + start_variance * memory**2
    return stats.norm.logsf(a * horizon, x0 * memory, np.sqrt(variance))


def spring_square(k, horizon):
    root = np.sqrt(1 - 2 * np.asarray(k) + 0j)
    return (horizon - np.log(np.cosh(root * horizon) + np.sinh(root * horizon) / root)).real / 2


def chain_totals(values, steps):
    """Every total from state 0, and its probability."""
    law = {(0, 0.0): 1.0}
    for _ in range(steps):
        later = {}
        for ((x, total), p), y in itertools.product(law.items(), range(3)):
            key = y, round(total + values[y], 9)
            later[key] = later.get(key, 0.0) + p * CHAIN[x, y]
        law = later
    return np.array([(total, p) for (_, total), p in law.items()]).T


def occupation_tail(a, horizon):
    """Of the share of time that a symmetric two-state process spends where it starts."""

    def density(s):
        root = 2 * np.sqrt(s * (horizon - s))
        return special.i0(root) + np.sqrt(s / (horizon - s)) * special.i1(root)

    return np.log1p(integrate.quad(density, a * horizon, horizon)[0] if a < 1 else 0) - horizon


TAILS = {
    "draws": (
        lambda: [ld.IID(tfd.Exponential(np.float64(1)))],
        100,
        3,
        stats.gamma.logsf(300, 100),
    ),
    "jumps": (
        lambda: [ld.JumpProcess(FLIPS), ld.Observable(g=1.0)],
        50,
        3,
        stats.poisson.logsf(149, 50),
    ),
    "diffusion": (lambda: [spring(), POSITION], 30, 2, spring_tail(2, 30)),
}


@pytest.mark.parametrize("name", TAILS)
@pytest.mark.parametrize(
    ("sampled", "atol"),
    [(False, None), (True, 0.03), pytest.param(True, None, marks=pytest.mark.slow)],
)
def test_a_far_tail(name, sampled, atol):
    problem, horizon, a, exact = TAILS[name]
    found = trainer(*problem(), sampled=sampled).log_probability(horizon, above=a, atol=atol)
    assert_covers(found, exact, 4 * atol if atol else 0.02 if sampled else 1e-4)
    assert ("populations" in found.method[0]) == sampled


@pytest.mark.parametrize("sampled", [False, True])
def test_the_mgf_of_a_diffusion_is_finite_past_the_edge_for_a_while(sampled):
    k, horizon = [-1.0, 0.3, 0.3, 0.6], np.array([5.0, 1.0, 20.0, 2.0])
    found = trainer(spring(), SQUARE, sampled).log_mgf(k, horizon)
    assert_covers(found, spring_square(k, horizon), 4e-3 if sampled else 1e-5)


def test_an_infinite_mgf_is_diverged():
    cube, draws = ld.Observable(f=lambda x: x[:, 0] ** 3), ld.IID(tfd.Exponential(1.0))
    for made, k in (
        (trainer(spring(), SQUARE), 2),
        (trainer(spring(), cube), 0.01),
        (trainer(draws), 2),
    ):
        with pytest.warns(DivergenceWarning):
            found = made.log_mgf(k, 5)
        assert (found.value[0], found.status[0]) == (np.inf, "diverged")


def test_the_mgf_of_a_stiff_jump_process_at_any_horizon():
    rates = np.array([[0, 1e5, 0], [2e5, 0, 0.5], [0.3, 0, 0]])
    tilted = rates * np.exp(0.7e-5) - np.diag(rates.sum(axis=1) - 0.7 * np.arange(3))
    horizons = [1e-6, 1.0, 30.0]
    exact = [np.log(linalg.expm(tilted * each)[0].sum()) for each in horizons]
    made = trainer(ld.JumpProcess(rates, x0=0), ld.Observable(f=[0, 1, 2], g=1e-5))
    np.testing.assert_allclose(made.log_mgf(0.7, horizons).value, exact, atol=1e-7)


def test_the_three_propagators_agree_with_the_matrix_exponential():
    random = np.random.default_rng(0)
    rates, gains = random.uniform(size=(2, 6, 6)) * (1 - np.eye(6))
    f, loss, omegas = random.normal(size=6), random.uniform(size=6), np.array([0.5, 2.0])
    ledger = Ledger.of_rows(np.tile(np.arange(6), (6, 1)), rates, gains, f, loss, True)
    exact = [
        linalg.expm(3 * (rates * np.exp(z * gains) + np.diag(z * f - loss - rates.sum(1))))[0].sum()
        for z in 0.4 + 1j * np.append(0, omegas)
    ]
    propagator = Propagator(ledger, np.eye(6)[0], Budget(1e12))
    for method in (propagator._squared, propagator._stepped, propagator._rational):
        with np.errstate(all="ignore"):
            found = method(_Task(0.4, omegas, 3.0, 0.0, 20.0, 1e-9))
        np.testing.assert_allclose(np.exp(found[0]) * np.append(1, found[1]), exact, rtol=1e-7)


def test_a_potential_that_spans_thousands_keeps_its_digits():
    size = 400
    walk = sparse.diags_array([0.5, 0.5], offsets=[-1, 1], shape=(size, size)).tolil()
    walk[0, 0] = walk[-1, -1] = 0.5
    logs = np.zeros(size)
    for _ in range(150):
        padded = np.pad(logs + np.arange(size), 1, "edge")
        logs = np.logaddexp(padded[:-2], padded[2:]) - np.log(2)
    made = trainer(ld.MarkovChain(walk, x0=0), ld.Observable(f=np.arange(size)))
    assert made.log_mgf(1.0, 150).value[0] == pytest.approx(logs[0], rel=1e-12)


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)])
def test_thresholds_that_a_chain_can_equal(dtype):
    totals, law = chain_totals([0.1, 0.2, 0.7], 30)
    made = trainer(ld.MarkovChain(CHAIN, x0=0), ld.Observable(f=np.array([0.1, 0.2, 0.7], dtype)))
    a = np.array([0.0, 0.1, 0.12, 0.3, 0.4, 19 / 30, 0.7, 0.71])
    above, below = (way * (totals - 30 * a[:, None]) > -1e-7 for way in (1, -1))
    for asked, holds in (
        ({"above": a}, above),
        ({"below": a}, below),
        ({"above": a, "below": a}, above & below),
    ):
        with np.errstate(divide="ignore"):
            assert_covers(made.log_probability(30, **asked), np.log(holds @ law), 1e-4)


def test_values_with_no_common_step_are_sampled_and_their_ties_count():
    totals, law = chain_totals([0, 1, np.pi], 12)
    made, a = trainer(ld.MarkovChain(CHAIN, x0=0), ld.Observable(f=[0, 1, np.pi])), [2.5, np.pi]
    exact = [np.log(law[totals > 12 * each - 1e-7].sum()) for each in a]
    assert_covers(made.log_probability(12, above=a, atol=0.01), exact, 0.04)


def test_an_occupation_time_has_an_atom_at_its_end():
    horizons, a = [1, 5, 5, 5, 50], [0.7, 0.2, 0.9, 1.0, 0.9]
    found = trainer(ld.JumpProcess(FLIPS, x0=1), ld.Observable(f=[0, 1])).log_probability(
        horizons, a
    )
    assert_covers(found, list(map(occupation_tail, a, horizons)), 1e-3)
    assert set(found.method) == {"sums over all states"}


@pytest.mark.parametrize("sampled", [False, True])
def test_impossible_and_certain_events(sampled):
    jumps = trainer(ld.JumpProcess(FLIPS), ld.Observable(g=1.0), sampled)
    assert list(jumps.log_probability(5, above=[-np.inf, 0], below=[-0.1, np.inf]).value) == [
        -np.inf,
        0,
    ]
    inside = ld.Observable(f=lambda x: tf.cast(x[:, 0] > 1, x.dtype))
    for made in (trainer(spring(), inside, sampled), trainer(ld.IID(tfd.Uniform()), None, sampled)):
        found = made.log_probability(5, above=[1.01, 0.0])
        assert (list(found.value), list(found.error)) == ([-np.inf, 0], [0, 0])
    assert trainer(spring(), SQUARE, sampled).log_probability(5, below=-1e-9).value[0] == -np.inf


def test_ranges_hold_the_values_of_a_function():
    x = tf.constant(np.random.default_rng(0).normal(0, 5, (2000, 3)))
    for function, expected in (
        (lambda x: 2 - tf.reduce_sum(tf.cos(x) ** 2, axis=1) / 3, (1, 2)),
        (lambda x: tf.where(x[:, 0] > 0, tf.tanh(x[:, 1]), -tf.abs(x[:, 2])), (-np.inf, 1)),
        (lambda x: x[:, 0] * x[:, 1], ranges.ANY),
        (lambda x: 1 / (1 + tf.square(x[:, 0])), (0, 1)),
    ):
        low, high = ranges.range_of(function, ranges.ANY, x)
        assert (low, high) == pytest.approx(expected)
        assert low <= np.min(function(x)) and np.max(function(x)) <= high


def test_draws_on_a_lattice_and_in_small_units():
    coin = trainer(ld.IID(tfd.Bernoulli(probs=np.float64(0.3))))
    exact = [
        special.logsumexp(stats.binom.logpmf(range(n, 1001), 1000, 0.3)) for n in (310, 700, 1000)
    ]
    assert_covers(coin.log_probability(1000, above=[0.31, 0.7, 1]), exact, 1e-6)
    tiny, counts = trainer(ld.IID(tfd.Normal(np.float64(0), 1e-6))), np.array([1, 2, 400])
    assert_covers(tiny.log_probability(counts, above=2e-6), stats.norm.logsf(2 * counts**0.5), 1e-6)


@pytest.mark.parametrize(("length", "time"), [(1.0, 1.0), (1e-6, 1e6), (1e6, 1e-6)])
def test_a_diffusion_in_any_units_on_both_sides(length, time):
    a = np.array([-0.5, 0.3, 2.0])
    found = trainer(spring(1.0, length, time), POSITION).log_probability(8 * time, above=a * length)
    assert_covers(found, spring_tail(a, 8.0, 1.0), 1e-4)


@pytest.mark.parametrize("sampled", [False, True])
def test_other_starts(sampled):
    made, options = (
        trainer(spring(), POSITION, sampled),
        {"above": 2, "atol": 0.03 if sampled else None},
    )
    within = 0.1 if sampled else 1e-4
    assert_covers(
        made.log_probability(2, start="stationary", **options), spring_tail(2, 2, 0, 0.5), within
    )
    mixed = np.logaddexp(spring_tail(2, 2, -1), spring_tail(2, 2, 0.5)) - np.log(2)
    assert_covers(made.log_probability(2, start=[-1.0, 0.5], **options), mixed, within)


def test_a_current_on_a_ring_and_a_process_with_no_stationary_state():
    ring = trainer(ld.Diffusion(1.0, 0.5, 0.0, period=6.0), ld.Observable(g=1.0))
    assert_covers(ring.log_probability(20, below=0), stats.norm.logcdf(0, 20, 5**0.5), 1e-4)
    free = trainer(ld.Diffusion(0.0, 1.0, 0.0), POSITION)
    assert_covers(free.log_mgf(0.5, 3), 0.5**2 * 3**3 / 6, 1e-4)


def test_unbounded_counts():
    process = ld.models.ReactionNetwork([[0], [1]], [[1], [0]], [2.0, 1.0], [0])
    k = np.array([0.5, 2.0])
    exact = 2 * k / (1 - k) * (3 + np.expm1(-3 * (1 - k)) / (1 - k))
    assert_covers(trainer(process, POSITION).log_mgf(k, 3), exact, 1e-5)


def aligned_spins(sites):
    process = ld.LatticeProcess({"0>1": 1.0, "1>0": 1.0}, np.arange(sites) // 2 % 2)
    return process, process.count({"00": 1, "11": 1, "01": -1, "10": -1})


@pytest.mark.parametrize("sampled", [False, True])
def test_a_lattice_agrees_with_the_matrix_exponential(sampled):
    states = np.arange(2**12)
    spins = 2 * (states[:, None] >> np.arange(12) & 1) - 1
    flips = sum(sparse.csr_array((np.ones(2**12), (states, states ^ 1 << i))) for i in range(12))
    tilted = flips + sparse.diags_array(0.5 * np.sum(spins * np.roll(spins, 1, 1), 1) - 12)
    exact = np.log(sparse.linalg.expm_multiply(3 * tilted, np.ones(2**12))[0b110011001100])
    assert_covers(
        trainer(*aligned_spins(12), sampled).log_mgf(0.5, 3), exact, 0.01 if sampled else 1e-9
    )


@pytest.mark.slow
def test_a_tiny_probability_on_a_long_lattice():
    found = trainer(*aligned_spins(100)).log_probability(10, above=30, seconds=280)
    assert found.status[0] == "ok" and found.error[0] < 0.1 and found.value[0] < np.log(1e-30)


@pytest.mark.slow
def test_a_kernel_chain():
    made = trainer(ld.KernelChain(lambda x: tfd.Normal(x / 2, np.float64(1)), 0.0), POSITION)
    spread = np.linalg.norm(2 * (1 - 0.5 ** np.arange(1, 21)))
    assert_covers(
        made.log_probability(20, above=3, atol=0.03), stats.norm.logsf(60, 0, spread), 0.1
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ldstop_tf.errors.ConvergenceWarning")
def test_between_two_wells_it_is_right_or_says_so():
    process = ld.Diffusion(lambda x: x - x**3, 0.3, -1.0)
    random, x, total = np.random.default_rng(0), np.full(200_000, -1.0), 0.0
    for _ in range(1000):
        kick, push = 0.3 * 0.02**0.5 * random.standard_normal(len(x)), (x - x * x * x) * 0.02
        y = x + push + kick
        y += ((y - y * y * y) * 0.02 - push) / 2
        x, total = y, total + (x + y) * 0.01
    hits = np.sum(total >= 0)
    summed = trainer(process, POSITION).log_probability(20, above=0)
    assert summed.value[0] == pytest.approx(np.log(hits / len(x)), abs=4 / hits**0.5)
    for noise, horizon in ((0.3, 20), (0.2, 20), (0.2, 100)):
        process = ld.Diffusion(lambda x: x - x**3, noise, -1.0)
        summed = trainer(process, POSITION).log_probability(horizon, above=0, seconds=60)
        found = trainer(process, POSITION, True).log_probability(horizon, above=0, seconds=30)
        print(summed, found)
        if found.status[0] == "ok":
            assert abs(found.value[0] - summed.value[0]) <= 3 * np.hypot(found.error, summed.error)


def coverage_case(name, horizon):
    """With a relaxation time of about 1."""
    if name == "chain":
        totals, law = chain_totals([0, 1, 2], horizon)
        process = ld.MarkovChain(CHAIN, x0=0), ld.Observable(f=[0, 1, 2])
        return process, 1.7, np.log(law[totals > 1.7 * horizon - 1e-7].sum())
    if name == "jumps":
        process = ld.JumpProcess(np.divide(FLIPS, 2), x0=1), ld.Observable(f=[0, 1])
        return process, 0.95, occupation_tail(0.95, horizon / 2)
    a = 2.0 if horizon == 1 else 0.7
    return (spring(), POSITION), a, spring_tail(a, horizon)


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [1, 50])
@pytest.mark.parametrize("name", ["chain", "jumps", "diffusion"])
def test_two_errors_cover_the_truth(name, horizon):
    process, a, exact = coverage_case(name, horizon)
    made = trainer(*process, sampled=True)
    found = [
        made.log_probability(horizon, a, atol=0.06, seed=seed, verbose=0) for seed in range(100)
    ]
    covered = np.mean([abs(each.value[0] - exact) <= 2 * each.error[0] for each in found])
    print(name, horizon, covered)
    assert covered >= 0.9 and all(each.status[0] == "ok" for each in found)


@pytest.fixture(scope="module")
def counted():
    return trainer(ld.JumpProcess(FLIPS), ld.Observable(g=1.0), sampled=True)


def test_thresholds_share_a_run_and_a_seed_repeats(counted, capsys):
    first, second = (counted.log_probability(10, above=[2.0, 2.1], atol=0.05, seed=3) for _ in "12")
    assert_covers(first, stats.poisson.logsf([19, 20], 10), 0.2)
    assert first.k[0] == first.k[1] and "2/2" in capsys.readouterr().out
    np.testing.assert_array_equal(first.value, second.value)


def test_it_reuses_what_fit_has_learned_and_leaves_it_alone():
    made = trainer(ld.JumpProcess(FLIPS), ld.Observable(g=1.0), sampled=True)
    result, weights = made.fit([0.5, np.log(3), 1.5]), made.control.get_flat()
    found = made.log_probability(20, above=3, atol=0.05)
    assert found.k[0] == pytest.approx(np.log(3), rel=0.01) and made.result is result
    assert set(made._finite().guides.known) <= {0.0, *result.k, found.k[0]}
    np.testing.assert_array_equal(made.control.get_flat(), weights)


def test_paths_have_the_conditioned_law(counted):
    paths = counted.sample_paths(10, above=2.5, trajectories=400)
    jumps, counts = np.count_nonzero(np.diff(paths.states), axis=1), np.arange(25, 80)
    law = special.softmax(stats.poisson.logpmf(counts, 10))
    np.testing.assert_allclose(paths.observable * 10, jumps)
    assert np.all(paths.times[:, -1] == 10) and np.all(np.diff(paths.times) >= 0)
    spread = np.sqrt(law @ counts**2 - (law @ counts) ** 2)
    assert jumps.min() == 25 and jumps.mean() == pytest.approx(law @ counts, abs=4 * spread / 20)
    with pytest.raises(InputError, match="No path"):
        counted.sample_paths(10, below=-1)


def test_paths_of_a_diffusion_follow_the_conditioned_mean():
    paths = trainer(spring(), POSITION).sample_paths(2.0, above=1.5, trajectories=200)
    t = paths.times[0]
    np.testing.assert_allclose(t, np.linspace(0, 2, 201), atol=1e-12)
    np.testing.assert_allclose(np.trapezoid(paths.states[:, :, 0], t) / 2, paths.observable)
    covariance = (np.exp(-np.abs(t - t[:, None])) - np.exp(-t - t[:, None])) / 2
    with_total = np.trapezoid(covariance, t)
    mean = with_total / np.trapezoid(with_total, t) * 2 * paths.observable.mean()
    assert paths.observable.min() >= 1.5 - 1e-6
    np.testing.assert_allclose(paths.states.mean(axis=0)[:, 0], mean, atol=4 * 0.5 / 200**0.5)


def test_an_estimate_prints_plots_and_is_stored(tmp_path):
    found = trainer(ld.JumpProcess(FLIPS), ld.Observable(g=1.0)).log_probability(50, [2, 2.5, 3])
    found.save(tmp_path / "tail")
    found.to_csv(tmp_path / "tail.csv")
    loaded = ld.Estimate.load(tmp_path / "tail")
    assert (
        repr(loaded) == repr(found)
        and "-67.81608" in repr(found)
        and "<table>" in found._repr_html_()
    )
    assert list(loaded.to_dataframe()["above"]) == [2, 2.5, 3]
    a, curve = loaded.plot(path=tmp_path / "tail.png").axes[0].lines[-1].get_data()
    assert a.min() <= 2.05 and a.max() >= 2.95
    np.testing.assert_allclose(curve, -50 * (a * np.log(a) - a + 1), rtol=1e-3)


def test_when_time_runs_out_it_says_so(counted):
    with pytest.warns(ConvergenceWarning, match="time ran out"):
        assert counted.log_probability(10, above=3, seconds=1e-9).status[0] == "unconverged"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda t: t.log_probability(5), "no event"),
        (lambda t: t.log_probability(5, above=2, below=1), "larger than"),
        (lambda t: t.log_probability(2.5, above=1), "whole number"),
        (lambda t: t.log_probability(5, above=np.nan), "NaN"),
        (lambda t: t.log_mgf([1, 2], [1, 2, 3]), "do not go together"),
        (lambda t: t.log_mgf(1, 0), "positive"),
        (lambda t: t.log_mgf(1, 3, start="nowhere"), "not a state"),
        (lambda t: t.log_survival(5), "Nothing kills"),
        (lambda t: t.sample_paths([1, 2], above=1), "one horizon"),
    ],
)
def test_bad_questions_are_refused(call, message):
    with pytest.raises(InputError, match=message):
        call(trainer(ld.MarkovChain(CHAIN), ld.Observable(f=[0, 1, 2])))
