"""Problems that mislead a sum or a search: heavy tails, poles, wide cells and lost digits."""

import numpy as np
import pytest
import tensorflow as tf
from scipy import linalg, optimize, special, stats

import ldstop_tf as ld
from ldstop_tf._backend.distributions import tfd
from ldstop_tf.core.faults import Fault

pytestmark = pytest.mark.filterwarnings("ignore::ldstop_tf.errors.LDSTOPWarning")

POSITION = ld.Observable(f=lambda x: x[:, 0])


def shot_noise():
    return ld.Diffusion(lambda x: -x, 0.0, 1.0, jumps=lambda x: ((x + 1)[:, None], 2 + 0 * x))


def hawkes():
    return ld.Diffusion(lambda x: 1 - x, 0.0, 1.0, jumps=lambda x: ((x + 0.5)[:, None], x))


def fitted(process, observable, k):
    return ld.LDSTOPTrainer(process, observable, seed=0).fit(k, verbose=0).points[0]


def assert_covers(point, scgf):
    k, h = point.k, 1e-4
    a = (8 * (scgf(k + h) - scgf(k - h)) - (scgf(k + 2 * h) - scgf(k - 2 * h))) / (12 * h)
    assert point.status == "ok"
    assert abs(point.scgf - scgf(k)) < 3 * point.scgf_err
    assert abs(point.a - a) < 3 * point.a_err + 1e-10


@pytest.mark.parametrize(
    "law, f, k, scgf",
    [
        (
            stats.cauchy(),
            lambda x: np.log(np.abs(x)),
            0.5,
            lambda k: -np.log(np.cos(np.pi * k / 2)),
        ),
        (stats.pareto(2.0), np.log, 1.5, lambda k: np.log(2 / (2 - k))),
        (tfd.Zipf(3.0), tf.math.log, 0.5, lambda k: np.log(special.zeta(3 - k) / special.zeta(3))),
        (tfd.Zipf(3.0), tf.math.log, -1, lambda k: np.log(special.zeta(3 - k) / special.zeta(3))),
    ],
    ids=["Cauchy", "Pareto", "Zipf", "Zipf, tilted inward"],
)
def test_a_power_law_tail_is_in_the_error(law, f, k, scgf):
    point = fitted(ld.IID(law), ld.Observable(f=f), k)
    assert_covers(point, scgf)
    assert point.scgf_err < 1e-6


def test_independent_draws_are_not_said_to_mix_slowly():
    point = fitted(ld.IID(stats.gamma(0.05)), ld.Observable(f=np.log), -0.06)
    assert point.status != "ok"
    assert Fault.NOT_MIXED not in point.faults


@pytest.mark.parametrize("k", [-3, 2])
def test_shot_noise_obeys_campbell_s_theorem(k):
    assert_covers(fitted(shot_noise(), POSITION, k), lambda k: 2 * np.expm1(k))


def test_a_hawkes_process_diverges_only_past_its_edge():
    """λ is the smaller root of λ = exp(k + λ/2) − 1, which exists up to k = ln 2 − 1/2."""
    count = ld.Observable(jump=1.0)
    assert_covers(
        fitted(hawkes(), count, 0.1),
        lambda k: -1 - 2 * special.lambertw(-np.exp(k - 0.5) / 2).real,
    )
    assert fitted(hawkes(), count, 0.25).status == "diverged"


def test_a_pole_near_hardy_s_constant():
    """The eigenfunction is a power of x, so grids converge as a small power of their spacing."""
    process = ld.Diffusion(lambda x: 1 / x - x, 1.0, 1.0)
    point = fitted(process, ld.Observable(f=lambda x: x[:, 0] ** -2.0), 0.124)
    assert_covers(point, lambda k: 0.5 - np.sqrt(0.25 - 2 * k))


def test_a_strong_tilt_of_jumps_stays_on_a_grid():
    def jumps(x):
        return np.stack([x + 1, x - 0.5], axis=1), np.hstack([0.5 + 0 * x, 1 + 0 * x])

    point = fitted(ld.Diffusion(lambda x: -x, 0.5, 0.0, jumps=jumps), POSITION, -4)
    assert "grid" in point.method
    assert_covers(point, lambda k: k**2 / 8 + np.expm1(k) / 2 + np.expm1(-k / 2))


def test_flips_of_sign_leave_the_square_alone():
    """Near the edge the box is so wide that the first grids have a phase of their own."""
    process = ld.Diffusion(lambda x: -x, 1.0, 0.0, jumps=lambda x: (-x[:, None], 3 + 0 * x))
    point = fitted(process, ld.Observable(f=lambda x: x[:, 0] ** 2), 0.49)
    assert point.status == "ok"
    assert point.scgf == pytest.approx((1 - 0.02**0.5) / 2, abs=3 * point.scgf_err)


def test_a_fixed_point_that_repels_is_no_phase():
    """With disasters, ∫x dt is T + N ln 0.7 less a boundary term, and N is Poisson."""
    process = ld.Diffusion(
        lambda x: x * (1 - x), 0.0, 0.5, jumps=lambda x: (0.7 * x[:, None], 1 + 0 * x)
    )
    (point,) = ld.LDSTOPTrainer(process, POSITION, seed=0).fit(-1, seconds=15, verbose=0).points
    assert point.status != "ok" or abs(point.scgf - (1 / 0.7 - 2)) < 4 * point.scgf_err


def test_the_average_of_a_log_normal_price_has_no_exponential_moment():
    price = ld.Diffusion(lambda x: 0.05 * x, lambda x: 0.2 * x, 1.0)
    found = ld.LDSTOPTrainer(price, POSITION, seed=0).log_mgf([0.5, -0.5], 1.0, verbose=0)
    assert found.value[0] == np.inf
    # By Jensen's inequality it is above k times the mean, and the variance is small.
    assert 0 < found.value[1] + 0.5 * np.expm1(0.05) / 0.05 < 0.01


@pytest.mark.parametrize("centre", [1.0, 1.37, 1.81])
def test_a_drift_whose_second_derivative_jumps(centre):
    """At k = 0 the law is exp(−2U), whose mean is an integral."""

    def energy(x):
        return x**2 / 2 - np.maximum(1 - (x - centre) ** 2 / 0.04, 0) ** 3

    def force(x):
        return -x - 150 * (x - centre) * np.maximum(1 - (x - centre) ** 2 / 0.04, 0) ** 2

    x = np.linspace(-8, 8, 1_600_001)
    point = fitted(ld.Diffusion(force, 1.0, 0.0), POSITION, 0.0)
    assert point.status == "ok"
    assert abs(point.a - special.softmax(-2 * energy(x)) @ x) < 3 * point.a_err + 1e-12


@pytest.mark.parametrize(
    "process, end",
    [
        (ld.Diffusion(0.3, np.sqrt, 1.0), 0.0),
        (ld.Diffusion(0.25, np.sqrt, 1.0), 1e-3),
        (ld.Diffusion(lambda x: 0.45 / x, 1.0, 1.0), 0.0),
    ],
    ids=["square root", "near its zero", "Bessel"],
)
def test_a_singular_end_is_named(process, end):
    trainer = ld.LDSTOPTrainer(process.killed(lambda x: x[:, 0] <= end), seed=0)
    assert (
        Fault.of(trainer.log_survival(2.0, seconds=5, verbose=0).reasons[0]) is Fault.SINGULAR_END
    )


def test_an_end_with_no_push_is_regular():
    """Four times Feller's diffusion is a squared Bessel process of dimension 0."""
    process = ld.Diffusion(0.0, np.sqrt, 1.0).killed(lambda x: x[:, 0] <= 0)
    found = ld.LDSTOPTrainer(process, seed=0).log_survival(2.0, verbose=0)
    assert found.status == "ok"
    assert found.value == pytest.approx(np.log(-np.expm1(-1)), abs=3 * found.error[0])


def test_hardy_s_bound_at_a_finite_time():
    """The Hartman–Watson law gives the mean inside it."""
    process = ld.Diffusion(lambda x: 1 / x, 1.0, 1.0)
    trainer = ld.LDSTOPTrainer(process, ld.Observable(f=lambda x: x[:, 0] ** -2.0), seed=0)
    found = trainer.log_mgf([0.124, 0.13], 1.0, seconds=20, verbose=0)

    y = np.linspace(0, 12, 100_001)
    density = y**1.5 * np.exp(-(1 + y**2) / 2) * special.iv(np.sqrt(0.25 - 2 * 0.124), y)
    assert abs(found.value[0] - np.log(np.trapezoid(density, y))) < 4 * found.error[0]
    assert found.value[1] == np.inf


def test_the_square_of_a_count_has_no_exponential_moment():
    """Reaching n in time costs n ln n."""
    network = ld.models.ReactionNetwork([[0], [1]], [[1], [0]], [2.0, 1.0], [0])
    trainer = ld.LDSTOPTrainer(network, ld.Observable(f=lambda x: x[:, 0] ** 2))
    found = trainer.log_mgf([0.005, -0.005], 1.0, verbose=0)
    assert found.value[0] == np.inf
    assert found.status[1] == "ok"


def test_a_cusp_of_the_potential_is_no_wall():
    """The process is symmetric, so λ is even and not negative."""
    process = ld.Diffusion(lambda x: -x - 0.5 * x / np.abs(x) ** 1.5, 1.0, 0.5)
    (point,) = ld.LDSTOPTrainer(process, POSITION, seed=0).fit(-1, seconds=5, verbose=0).points
    assert point.status != "ok" or point.scgf > 0


def test_a_force_from_a_difference_quotient_does_not_vanish_far_away():
    def energy(x):
        return x**2 / 2 + np.cos(x)

    process = ld.Diffusion(lambda x: (energy(x - 1e-6) - energy(x + 1e-6)) / 2e-6, 1.0, 0.2)
    (point,) = ld.LDSTOPTrainer(process, POSITION, seed=0).fit(0.7, seconds=8, verbose=0).points
    exact = fitted(ld.Diffusion(lambda x: np.sin(x) - x, 1.0, 0.2), POSITION, 0.7)
    assert point.status != "diverged"
    assert point.status != "ok" or abs(point.scgf - exact.scgf) < 4 * point.scgf_err + 1e-8


def test_rates_from_a_difference_of_energies_do_not_level_off_far_away():
    def moves(x):
        y = np.stack([x + 1, x - 1], axis=1)
        return y, np.exp(-(y[:, :, 0] ** 2 - x**2) / 40)

    n = np.arange(-150, 151.0)
    up, down = np.exp(-(2 * n + 1) / 40), np.exp((2 * n - 1) / 40)
    exact = linalg.eigvalsh_tridiagonal(0.1 * n - up - down, np.sqrt(up[:-1] * down[1:]))[-1]
    trainer = ld.LDSTOPTrainer(ld.LocalJumpProcess(moves, [0]), POSITION, seed=0)
    (point,) = trainer.fit(0.1, seconds=8, verbose=0).points
    assert point.status != "diverged"
    assert point.status != "ok" or abs(point.scgf - exact) < 4 * point.scgf_err + 1e-10


def test_an_overflow_of_f_is_no_divergence():
    """ln cosh x is below x, so λ is finite up to k = 1."""
    point = fitted(ld.IID(stats.expon()), ld.Observable(f=lambda x: np.log(np.cosh(x))), 0.99)
    assert point.status != "diverged"


def test_a_threshold_in_a_rate_is_in_the_error():
    """A counter with a dead time τ, for which the renewal equation is k = τλ + ln(1 + λ/3)."""
    process = ld.Diffusion(
        1.0, 0.0, 0.0, jumps=lambda x: (0 * x[:, None], np.where(x > 1.013, 3.0, 0.0))
    )

    def scgf(k):
        return optimize.brentq(lambda s: 1.013 * s + np.log1p(s / 3) - k, -2, 5, xtol=1e-15)

    assert_covers(fitted(process, ld.Observable(jump=1.0), 1.0), scgf)
