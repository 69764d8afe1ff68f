"""Diffusions with default settings, against formulas and spectral solutions."""

import cases
import keras
import numpy as np
import pytest
import tensorflow as tf
from scipy import linalg

import ldstop_tf as ld
from ldstop_tf import controls
from ldstop_tf.errors import DivergenceWarning

slow = pytest.mark.slow


def errors_of(case, result):
    errors = np.abs(result.scgf - case.exact(result.k))
    print(f"error: median {np.median(errors):.1e}, worst {errors.max():.1e}")
    assert set(result.status) == {"ok"}
    return errors


def fit_past_the_edge(case, inside, outside, control=None):
    with pytest.warns(DivergenceWarning, match=f"between k = .* and k = {outside}") as caught:
        result = case.fit([*inside, outside], control)
    assert len([w for w in caught if issubclass(w.category, ld.errors.LDSTOPWarning)]) == 1
    assert result.status[-1] == "diverged"
    assert np.isnan([result.scgf[-1], result.a[-1], result.rate[-1]]).all()
    return ld.Result(result.points[:-1], origin=result.origin)


@pytest.mark.parametrize("control", [None, pytest.param(controls.NeuralPotential, marks=slow)])
def test_transverse_diffusion(control):
    case, k = cases.transverse(), ld.k_grid(-1.15, 0.15, 0.05)
    errors = errors_of(case, fit_past_the_edge(case, k, 0.3, control and control()))
    assert np.median(errors) <= 2e-5
    assert errors.max() <= 1e-3


def test_ornstein_uhlenbeck():
    case = cases.ornstein_uhlenbeck()
    result = fit_past_the_edge(case, [-2.0, 0.0, 0.3, 0.45], 0.6)
    assert errors_of(case, result).max() < 1e-9
    np.testing.assert_allclose(result.a, case.slope(result.k), rtol=1e-6)
    assert result.typical_value == pytest.approx(0.5, rel=1e-6)
    assert abs(result.asymptotic_variance - 0.5) < 4 * result.asymptotic_variance_err < 0.05


@pytest.mark.parametrize(
    ("make", "k"),
    [
        (cases.ring, [-1.5, -0.5, 1.0]),
        (cases.degenerate_noise, [-1.0, 0.3]),
        (cases.multiplicative_noise, [-0.3, 0.2]),
        pytest.param(cases.multiplicative_noise, ld.k_grid(-1, 0.4, 0.1), marks=slow),
    ],
)
def test_other_spaces_and_noises(make, k):
    case = make()
    result = case.fit(k)
    assert errors_of(case, result).max() < 1e-6
    np.testing.assert_array_less(np.abs(result.a - case.slope(result.k)), 4 * result.a_err + 1e-3)


@slow
def test_double_well():
    case = cases.double_well()
    assert errors_of(case, case.fit(ld.k_grid(-1, 1, 0.1))).max() < 1e-6


@pytest.mark.parametrize(("rate", "length"), [(1e4, 1e-5), (1e-3, 1e4)])
def test_any_units(rate, length):
    process = ld.Diffusion(lambda x: -rate * x, length * rate**0.5, 0.0, dt=0.01 / rate)
    k = np.array([-1.0, 0.3])
    observable = ld.Observable(f=lambda x: x[:, 0] ** 2)
    result = ld.LDSTOPTrainer(process, observable, seed=0).fit(k * rate / length**2, verbose=0)
    np.testing.assert_allclose(result.scgf, rate * (1 - np.sqrt(1 - 2 * k)) / 2, rtol=1e-8)


@slow
def test_more_parameters_than_samples():
    case, control = cases.ring(), controls.NeuralPotential((32, 32))
    result = case.fit([-0.5, 0.5], control, trajectories=64)
    assert control.parameters > 64 * 10
    assert errors_of(case, result).max() < 1e-4


def test_own_float32_model():
    model = keras.Sequential([keras.Input((1,)), keras.layers.Dense(1, kernel_initializer="zeros")])
    process = ld.Diffusion(lambda x: -x, 1.0, 0.0)
    case = cases.Case(process, ld.Observable(f=lambda x: x[:, 0]), lambda k: k**2 / 2)
    assert errors_of(case, case.fit([-1.0, 0.5], controls.Potential(model))).max() < 1e-5


def test_single_precision():
    case = cases.transverse()
    result = case.trainer(dtype="float32").fit([-0.5, 0.1], verbose=0)
    assert result.scgf.dtype == np.float64
    assert errors_of(case, result).max() < 1e-5


@slow
def test_stratonovich_correction_with_varying_noise():
    """In one dimension g∘dX is a difference, and adds nothing to λ. Read as Itô it would."""
    plain = cases.multiplicative_noise()
    observable = ld.Observable(f=lambda x: x[:, 0], g=lambda x: tf.math.rsqrt(1 + x))
    case = plain._replace(observable=observable)
    assert errors_of(case, case.fit(-0.3)).max() < 1e-6


@slow
def test_a_drift_that_walls_off_zero_is_not_judged_by_the_far_side():
    k, step = -0.1, 0.01
    x = step * np.arange(1, 6000)
    well = ((3 / x - 1) ** 2 - 3 / x**2) / 2  # of the equivalent Schrödinger operator
    hopping = np.full(len(x) - 1, 0.5 / step**2)
    exact = linalg.eigvalsh_tridiagonal(k * x - well - 1 / step**2, hopping)[-1]
    process = ld.Diffusion(lambda x: 3 / x - 1, 1.0, x0=[3.0], dt=0.01)
    trainer = ld.LDSTOPTrainer(process, ld.Observable(lambda x: x[:, 0]), seed=0)
    with pytest.warns(DivergenceWarning):
        result = trainer.fit([k, 0.1], verbose=0)
    assert list(result.status) == ["ok", "diverged"]
    assert abs(result.scgf[0] - exact) < 1e-4
