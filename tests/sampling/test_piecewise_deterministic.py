"""Jumps with no noise between them, against renewal theory and closed forms."""

import numpy as np
import pytest
from scipy import integrate, optimize

import ldstop_tf as ld

COUNT = ld.Observable(jump=1.0)


def renewals(hazard, x0=0.0, origin=0.0, speed=1.0):
    """The state is `origin` plus `speed` times the time since the last jump."""

    def jumps(x):
        return 0 * x[:, None] + origin, hazard((x - origin) / speed)

    return ld.Diffusion(speed, 0.0, x0, jumps=jumps)


def renewal_scgf(k, survival):
    """The root of e^k E[e^(−λτ)] = 1, where τ is the wait."""

    def excess(scgf):
        weight = integrate.quad(lambda t: np.exp(-scgf * t) * survival(t), 0, 40, epsabs=1e-14)[0]
        return 1 - scgf * weight - np.exp(-k)

    return optimize.brentq(excess, -3, 20, xtol=1e-14)


def assert_right(process, observable, k, exact, precision=1e-5):
    result = ld.LDSTOPTrainer(process, observable, seed=0).fit(k, verbose=0)
    assert set(result.status) == {"ok"} and all("grid" in method for method in result.method)
    assert np.all(np.abs(result.scgf - exact) <= 4 * result.scgf_err + 1e-12)
    assert np.all(result.scgf_err <= precision)
    return result


@pytest.mark.parametrize(
    ("x0", "origin", "speed"), [(0.0, 0.0, 1.0), (2.5, 0.0, 1.0), (0.3, 0.7, -2.0)]
)
def test_a_wait_of_three_exponential_stages(x0, origin, speed):
    k = np.array([-1.0, 0.0, 0.5, 2.0])
    process = renewals(lambda t: (t**2 / 2) / (1 + t + t**2 / 2), x0, origin, speed)
    result = assert_right(process, COUNT, k, np.expm1(k / 3))
    assert np.all(np.abs(result.a - np.exp(k / 3) / 3) <= 4 * result.a_err)


def test_a_jump_that_lands_within_the_grid():
    """The start lies before the point of return, whose place in its cell then varies."""
    k = np.array([-1.0, 0.5, 2.0])
    process = renewals(lambda t: (t**2 / 2) / (1 + t + t**2 / 2), x0=-3.0)
    assert_right(process, COUNT, k, np.expm1(k / 3))


@pytest.mark.parametrize("shape", [2.0, 1.5])
def test_rates_that_are_negative_or_nan_where_no_path_goes(shape):
    process, k = renewals(lambda t: shape * t ** (shape - 1)), [-0.5, 1.0]
    exact = [renewal_scgf(each, lambda t: np.exp(-(t**shape))) for each in k]
    assert_right(process, COUNT, k, exact, precision=1e-3)


def test_a_flow_that_runs_to_the_end_of_the_reachable_states():
    """Shot noise, for which λ = e^k − 1. The observable is large where no path goes."""
    process = ld.Diffusion(lambda x: -x, 0.0, 1.0, jumps=lambda x: (x[:, None] + 1, 1 + 0 * x))
    k = np.array([-1.0, 0.5])
    assert_right(process, ld.Observable(f=lambda x: np.abs(x[:, 0])), k, np.expm1(k))


def test_a_fixed_point_that_no_path_reaches_is_no_phase():
    """Paths stay in [0, 1), where f = 0. At x = 2 a path would gain k and lose only 1."""
    process = ld.Diffusion(
        lambda x: (1 - x) * (1.5 - x) * (2 - x),
        0.0,
        0.5,
        jumps=lambda x: (0 * x[:, None], 1 + 0 * x),
    )
    observable = ld.Observable(f=lambda x: 1.0 * (x[:, 0] > 1.7), jump=0.1)
    assert_right(process, observable, [3.0], np.expm1(0.3))
