"""Grids of k, and the adaptive and concurrent schedules against exact answers."""

import cases
import keras
import numpy as np
import pytest
from workflows import SQUARE, Power, Spring, compiled

import ldstop_tf as ld
from ldstop_tf.errors import ConvergenceWarning, DivergenceWarning
from ldstop_tf.schedules import Adaptive, Concurrent

CHAIN = cases.small_chain()
KINK = np.log(0.9 / 0.5)


def two_phases(link=1e-4):
    """Staying in state 0 gives λ = ln 0.9, and in state 1 λ = k + ln 0.5. They cross at `KINK`."""
    matrix = np.array([[0.9, link, 0.1 - link], [link, 0.5, 0.5 - link], [0.5, 0.5, 0.0]])
    f = np.array([0.0, 1.0, -30.0])
    return cases.Case(
        ld.MarkovChain(matrix),
        ld.Observable(f=f),
        lambda k: np.log(cases.top_eigenvalue(matrix * np.exp(k * f))),
    )


def test_k_grid_has_no_rounding_drift():
    assert list(ld.k_grid(-0.3, 0.3, 0.1)) == [-0.3, -0.2, -0.1, 0.0, 0.1, 0.2, 0.3]
    assert list(ld.k_grid(0, 1, 0.4)) == [0.0, 0.4, 0.8]


def test_a_list_is_fitted_outward_and_reported_in_order():
    begun = []
    watcher = keras.callbacks.LambdaCallback(on_k_begin=lambda k, logs: begun.append(k))
    result = CHAIN.fit([0.7, -1, 0.1, -0.2, 0.7], callbacks=[watcher])
    assert begun == [0.1, 0.7, -0.2, -1.0]
    assert list(result.k) == [-1.0, -0.2, 0.1, 0.7]
    np.testing.assert_allclose(result.scgf, CHAIN.exact(result.k), atol=1e-12)


def test_adaptive_closes_in_on_a_transition():
    case, first = two_phases(), [0.4, 0.6, 0.8, 1.0]
    result = case.fit(Adaptive(first, extra=12))
    assert len(result) == 16
    assert set(first) < set(result.k)
    assert set(result.status) == {"ok"}
    np.testing.assert_allclose(result.scgf, case.exact(result.k), atol=1e-11)
    np.testing.assert_allclose(result.a, case.slope(result.k, 1e-7), atol=1e-6)
    assert np.interp(0.5, result.a, result.k) == pytest.approx(KINK, abs=1e-4)
    assert np.sum(abs(result.k - KINK) < 0.01) >= 8  # an even grid of 16 would have at most one


def test_adaptive_stops_at_its_resolution():
    result = CHAIN.fit(Adaptive([-2.0, 2.0], extra=100, resolution=0.2))
    slopes = CHAIN.slope(result.k)
    assert 6 <= len(result) <= 12
    assert np.diff(slopes).max() <= 0.2 * np.ptp(slopes)
    constant = CHAIN._replace(observable=ld.Observable(f=[3.0, 3.0, 3.0]))
    assert list(constant.fit(Adaptive([-2.0, 2.0])).k) == [-2.0, 2.0]


def test_adaptive_adds_nothing_past_the_edge_of_the_domain():
    case = cases.exponential()
    with pytest.warns(DivergenceWarning):
        result = compiled(case).fit(Adaptive([0.0, 0.8, 1.5], extra=2), verbose=0)
    assert list(result.k) == [0.0, 0.4, 0.6, 0.8, 1.5]
    np.testing.assert_allclose(result.scgf[:-1], case.exact(result.k[:-1]), atol=1e-6)


def test_concurrent_is_one_polynomial_and_improves_with_its_degree():
    k, worst = ld.k_grid(-0.5, 0.5, 0.1), {}
    for degree in (3, 8):
        result = CHAIN.fit(Concurrent(k, degree))
        weights = np.array([point.weights for point in result.points])
        fitted = np.vander(k, degree + 1) @ np.polyfit(k, weights, degree)
        np.testing.assert_allclose(weights, fitted, atol=1e-10)
        shortfall = CHAIN.exact(k) - result.scgf
        assert np.all(shortfall > -1e-13)
        assert np.all(result.gap > shortfall - 1e-13)
        worst[degree] = shortfall.max()
    assert worst[8] < 1e-7 and 100 * worst[8] < worst[3] < 1e-3


def test_concurrent_says_so_where_a_transition_defeats_it():
    case, k = two_phases(), ld.k_grid(0.1, 1.0, 0.1)
    with pytest.warns(ConvergenceWarning):
        result = case.fit(Concurrent(k, degree=2), epochs=10)
    ok, exact = result.status == "ok", case.exact(k)
    np.testing.assert_allclose(result.scgf[ok], exact[ok], rtol=0.02)
    assert np.all((result.scgf_lower <= exact + 1e-12) & (exact <= result.scgf_upper + 1e-12))


def test_concurrent_with_a_diffusion():
    k = ld.k_grid(-0.3, 0.3, 0.1)
    trainer = compiled(cases.Case(Spring(), SQUARE, None), control=Power())
    result = trainer.fit(Concurrent(k, degree=5), trajectories=64, verbose=0)
    assert set(result.status) == {"ok"}
    np.testing.assert_allclose(result.scgf, (1 - np.sqrt(1 - 2 * k)) / 2, atol=1e-4)


def test_concurrent_with_the_papers_gradient():
    k = ld.k_grid(-0.3, 0.3, 0.1)
    trainer = compiled(CHAIN, "score", keras.optimizers.SGD(1.0))
    result = trainer.fit(Concurrent(k, degree=3), 60, 512, 16, verbose=0)
    exact = CHAIN.exact(k)
    gain = exact - k * CHAIN.slope(0.0)  # what training has to find
    assert set(result.status) == {"ok"}
    assert np.all(result.scgf <= exact + 4 * result.scgf_err + 1e-12)
    assert np.all(result.scgf >= exact - 0.05 * gain - 4 * result.scgf_err - 1e-12)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ld.k_grid(1, 0, 0.1), "Swap them"),
        (lambda: ld.k_grid(0, 1, 1e-9), "larger step"),
        (lambda: Adaptive([0.5]), "at least two"),
        (lambda: Concurrent([0.5], degree=0), "degree"),
        (lambda: Concurrent([]), "list of numbers"),
    ],
)
def test_bad_schedules_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
