"""Using one trainer again: after a fit, after `compile`, and after the process has changed."""

import cases
import keras
import numpy as np
import pytest
import tensorflow as tf
from workflows import SQUARE, Power, Spring, assert_identical, compiled

import ldstop_tf as ld

pytestmark = pytest.mark.filterwarnings("ignore::ldstop_tf.errors.ConvergenceWarning")

CHAIN = cases.small_chain()
SHORT = {"epochs": 3, "trajectories": 64, "horizon": 8, "average_last": 2, "verbose": 0}


def test_a_later_fit_repeats_the_first_and_leaves_it_alone():
    trainer = CHAIN.trainer()
    first = trainer.fit([0.5], verbose=0)
    trainer.fit([-2.0, 0.5], epochs=1, verbose=0)
    fresh = CHAIN.fit([0.5])
    assert_identical(first, fresh)
    matrices = [result.driven(0.5).transition_matrix().toarray() for result in (first, fresh)]
    np.testing.assert_array_equal(*matrices)
    assert_identical(trainer.fit([0.5], verbose=0), fresh)


def test_weights_set_between_fits_are_the_start():
    trainer = CHAIN.trainer()
    trainer.fit(0.5, verbose=0)
    trainer.set_weights([np.array([0.0, 1.0, 0.0])])
    assert trainer.fit(0.0, verbose=0).history[0.0]["K"][0] > 0.01


@pytest.mark.parametrize(
    "control", [lambda: None, pytest.param(ld.controls.TablePotential, marks=pytest.mark.slow)]
)
def test_compile_after_fit_equals_a_new_trainer(control):
    trainer, optimizer = CHAIN.trainer(control()), keras.optimizers.Adam(0.1)
    newton = trainer.fit(0.2, verbose=0)
    trainer.compile("score", optimizer, jit_compile=False)
    score = trainer.fit(0.2, **SHORT)
    assert_identical(trainer.fit(0.2, **SHORT), score)
    assert trainer._runtime.traces == 1
    assert_identical(compiled(CHAIN, "score", optimizer, control()).fit(0.2, **SHORT), score)
    trainer.compile("newton")
    assert_identical(trainer.fit(0.2, verbose=0), newton)
    assert score.driven(0.2).transition_matrix().shape == (3, 3)


@pytest.mark.parametrize("variable", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_changed_parameter_is_followed_and_earlier_results_keep_theirs(variable, tmp_path):
    process = Spring(tf.Variable(1.0) if variable else 1.0)
    control = ld.controls.QuadraticPotential() if variable else Power()
    trainer = compiled(cases.Case(process, SQUARE, None), control=control)
    soft = trainer.fit(0.3, trajectories=64, verbose=0)
    if variable:
        process.stiffness.assign(2.0)
    else:
        process.stiffness = 2.0
    stiff = trainer.fit(0.3, trajectories=64, verbose=0)
    control.power = 4
    soft.save(tmp_path / "soft")
    for result, gamma in ((soft, 1), (ld.Result.load(tmp_path / "soft"), 1), (stiff, 2)):
        root = np.sqrt(gamma**2 - 0.6)
        assert result.scgf[0] == pytest.approx((gamma - root) / 2, rel=1e-6)
        assert result.driven(0.3).drift([2.0])[0, 0] == pytest.approx(-2 * root, rel=1e-6)
    soft.driven(0.3).export(tmp_path / "export")
    paths = tf.saved_model.load(tmp_path / "export").simulate(np.array([[1e9]]), 1, [0, 0])
    assert paths["states"].numpy()[0, 1, 0] / 1e9 == pytest.approx(
        1 - 0.01 * np.sqrt(0.4), rel=1e-7
    )


@pytest.mark.slow
def test_a_changed_observable_is_followed_with_the_default_control_and_an_optimiser():
    observable = ld.Observable(f=[0.0, 0.0, 1.0])
    trainer = compiled(CHAIN._replace(observable=observable), "score", keras.optimizers.Adam(0.1))
    trainer.fit(0.2, **SHORT)
    observable.f = CHAIN.observable.f
    fresh = compiled(CHAIN, "score", keras.optimizers.Adam(0.1))
    assert_identical(trainer.fit(0.2, **SHORT), fresh.fit(0.2, **SHORT))
