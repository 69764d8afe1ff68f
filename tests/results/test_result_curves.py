from math import nan

import numpy as np
import pytest
from made_up_points import exact_scgf, made_up_point, made_up_result

from ldstop_tf.core.point import Point
from ldstop_tf.errors import ConvergenceWarning, InputError
from ldstop_tf.results.result import Result


def test_interpolation_is_of_fourth_order():
    k, a = np.linspace(-1, 0.5, 301), np.linspace(0.5, 2, 301)

    def errors(count):
        result = made_up_result(np.linspace(-1, 0.5, count))
        scgf_error = np.abs(result.scgf_at(k) - exact_scgf(k)).max()
        return np.array([scgf_error, np.abs(result.rate_at(a) - (a - 1 - np.log(a))).max()])

    assert (errors(61) < 1e-7).all()
    assert (errors(31) / errors(61) > 12).all()


def test_a_number_gives_a_number_and_a_point_gives_itself():
    result = made_up_result([0.5])
    assert isinstance(result.scgf_at(0.5), float)
    assert result.scgf_at(0.5) == result.scgf[0]
    assert result.rate_at([[2.0]]).tolist() == [[result.rate[0]]]


@pytest.mark.parametrize("kink", [0.101, 0.11, 0.15, 0.19, 0.2])
def test_a_kink_gives_a_convex_curve_above_the_tangents(kink):
    def scgf(k):
        return np.maximum(k, 5 * k - 4 * kink)

    points = []
    for k in (0.0, 0.1, 0.2, 0.3):
        a = 1.0 if k < kink else 5.0
        points.append(Point(k, scgf=scgf(k), a=a, rate=k * a - scgf(k)))
    k, a = np.linspace(0, 0.3, 601), np.linspace(1, 5, 101)
    curve, rate = Result(points).scgf_at(k), Result(points).rate_at(a)
    assert (np.diff(curve, 2) > -1e-12).all() and (np.diff(rate, 2) > -1e-12).all()
    assert (curve > scgf(k) - 1e-12).all()
    np.testing.assert_allclose(curve, scgf(k), atol=0.06)
    np.testing.assert_allclose(rate, kink * (a - 1), atol=0.06)


def test_noise_that_puts_a_out_of_order_does_no_harm():
    points = [
        Point(k, scgf=k * a - 0.69, a=a, rate=0.69) for k, a in [(8, 1), (9, 0.999), (10, 1.001)]
    ]
    np.testing.assert_allclose(Result(points).rate_at([0.9995, 1.0005]), 0.69)


def test_nothing_is_extrapolated_or_taken_across_a_diverged_point():
    points = [made_up_point(k) for k in (0.1, 0.2, 0.4, 1.5)] + [Point(0.3, "diverged")]
    result = Result(points, origin=made_up_point(0))
    for k in (0.05, 0.5, nan, [0.15, 2.0]):
        with pytest.raises(InputError, match="outside the range.*0.1 to 0.4"):
            result.scgf_at(k)
    with pytest.raises(InputError, match="diverged"):
        result.scgf_at(0.25)
    with pytest.raises(InputError, match="diverged"):
        result.rate_at(1.4)
    with pytest.raises(InputError, match="no estimates"):
        made_up_result([2]).scgf_at(2)


def test_the_origin_is_a_node_between_the_two_sides():
    result = made_up_result([-0.5, 0.5], origin=made_up_point(0))
    assert result.rate_at(result.typical_value) == 0


def test_an_unconverged_neighbour_gives_a_warning():
    result = Result([made_up_point(0.1), made_up_point(0.2, status="unconverged")])
    with pytest.warns(ConvergenceWarning, match="k = 0.2"):
        result.scgf_at(0.15)


def with_curvature(k, curvature, curvature_err, error=0.0):
    origin = made_up_point(0, error, curvature=curvature, curvature_err=curvature_err)
    return made_up_result(k, error, origin=origin)


def test_an_exact_curvature_is_kept():
    result = with_curvature(np.arange(-3, 4) * 0.01, 1.0, 0.0)
    assert (result.typical_value, result.typical_value_err) == (1, 0)
    assert (result.asymptotic_variance, result.asymptotic_variance_err) == (1, 0)


@pytest.mark.parametrize("steps", [range(-5, 6), range(1, 8)])
def test_precise_neighbours_replace_a_noisy_curvature(steps):
    result = with_curvature(np.array(steps) * 0.025, 1.05, 0.05, error=1e-8)
    assert abs(result.asymptotic_variance - 1) < 2 * result.asymptotic_variance_err < 1e-3


@pytest.mark.parametrize(
    ("k", "curvature", "error"),
    [
        ([-9, -6, -3], 1.05, 0),
        ([-0.02, -0.01, 0.01, 0.02], 1.05, 0.01),
        ([-0.02, -0.01, 0.01, 0.02], 3.0, 0),
        ([0.01], 1.05, 0),
    ],
    ids=["far", "noisy", "at odds", "few"],
)
def test_poor_neighbours_do_not(k, curvature, error):
    assert with_curvature(k, curvature, 0.05, error).asymptotic_variance == curvature


def test_without_an_origin():
    with pytest.raises(InputError, match="k = 0"):
        _ = made_up_result([0.5]).typical_value
