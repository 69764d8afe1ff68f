"""The paper's five examples with its gradients, at its settings."""

import cases
import keras
import numpy as np
import pytest
from cases import tfd

import ldstop_tf as ld
from ldstop_tf import controls

pytestmark = pytest.mark.filterwarnings("ignore::ldstop_tf.errors.ConvergenceWarning")


def fit(case, control, gradient, rate, k, **settings):
    trainer = case.trainer(control)
    trainer.compile(gradient, keras.optimizers.Adagrad(rate, initial_accumulator_value=0.0))
    return trainer.fit(k, verbose=0, **settings)


def assert_median_error(case, result, most):
    tilted = np.abs(case.exact(result.k)) > 1e-12
    errors = np.abs(result.scgf[tilted] / case.exact(result.k[tilted]) - 1)
    print(f"relative error: median {np.median(errors):.1e}, worst {errors.max():.1e}")
    assert np.median(errors) <= most


def fit_exponential(control, k):
    sizes = {"epochs": 100, "horizon": 10_000, "average_last": 25}
    return fit(cases.exponential(), control, "pathwise", 0.05, k, **sizes)


@pytest.mark.slow
def test_exponential():
    result = fit_exponential(controls.Family(tfd.Exponential, rate=1.0), ld.k_grid(-2, 0.7, 0.05))
    assert_median_error(cases.exponential(), result, 2e-3)


@pytest.mark.slow
def test_log_normal_control_stays_below():
    control = controls.Family(tfd.LogNormal, loc=0.0, scale=1.0)
    result = fit_exponential(control, ld.k_grid(-2, 0.7, 0.05))
    shortfall = cases.exponential().exact(result.k) - result.scgf
    assert np.all(shortfall > 10 * result.scgf_err)
    # The least KL divergence of a log-normal from any exponential law.
    assert np.median(shortfall) == pytest.approx(1 - np.log(2 * np.pi) / 2, abs=3e-3)


def test_bernoulli():
    case, control = cases.bernoulli(), controls.Family(tfd.Bernoulli, probs=0.5)
    sizes = {"epochs": 25, "horizon": 10_000, "average_last": 10}
    result = fit(case, control, "score", 0.02, ld.k_grid(-3, 3, 0.2), **sizes)
    assert_median_error(case, result, 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("gradient", ["score", "actor_critic"])
def test_graph_walk(gradient):
    case, k = cases.graph_walk(), ld.k_grid(-0.5, 0.5, 0.025)
    sizes = {"epochs": 100, "trajectories": 1000, "horizon": 150, "average_last": 20}
    result = fit(case, controls.TransitionTable(), gradient, 0.025, k, **sizes)
    assert_median_error(case, result, 2e-3)


@pytest.mark.slow
def test_three_states():
    case, k = cases.three_states(), ld.k_grid(-2, 2, 0.1)
    sizes = {"epochs": 100, "trajectories": 1000, "horizon": 50, "average_last": 50}
    assert_median_error(case, fit(case, controls.RateTable(), "score", 0.05, k, **sizes), 2e-3)


@pytest.mark.slow
def test_transverse_diffusion():
    case, k = cases.transverse(), [-0.3, -0.2, -0.1, 0.1]
    sizes = {"epochs": 50, "trajectories": 2000, "horizon": 15, "average_last": 35}
    result = fit(case, controls.NeuralDrift((16, 16)), "pathwise", 0.015, k, **sizes)
    assert_median_error(case, result, 3e-2)
