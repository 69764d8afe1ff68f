"""`refine` reaches λ from a poor control, for every kind of process."""

import cases
import numpy as np
import pytest
import tensorflow as tf
from cases import tfd

import ldstop_tf as ld
from ldstop_tf import controls
from ldstop_tf.errors import ConvergenceWarning

pytestmark = pytest.mark.filterwarnings("ignore::ldstop_tf.errors.ConvergenceWarning")


class Flat(controls.Potential):
    """With it, `refine` is plain cloning."""

    def call(self, x):
        return tf.zeros_like(tf.reshape(x, [tf.shape(x)[0], -1])[:, 0], tf.float64)


def wide_normal():
    return controls.Family(tfd.Normal, fixed=["scale"], loc=0.0, scale=1.5)


def normal():
    return cases.Case(ld.IID(tfd.Normal(0.0, 1.0)), None, lambda k: k**2 / 2)


@pytest.mark.parametrize(
    ("make", "control", "k", "step_bias"),
    [
        (normal, wide_normal, 0.5, 0.0),
        (cases.small_chain, Flat, 0.6, 0.0),
        pytest.param(cases.three_states, Flat, -0.8, 0.0, marks=pytest.mark.slow),
        pytest.param(lambda: cases.ising(6), Flat, 0.3, 0.0, marks=pytest.mark.slow),
        (cases.ornstein_uhlenbeck, Flat, -1.0, 2e-3),
    ],
    ids=["iid", "chain", "jump", "lattice", "diffusion"],
)
def test_refinement_removes_the_gap(make, control, k, step_bias):
    case = make()
    trainer = case.trainer(control())
    result = trainer.fit(k, verbose=0)
    refined = trainer.refine(result, walkers=1024, rtol=2e-3, verbose=0)
    exact = case.exact(k)
    assert exact - result.scgf > 10 * refined.scgf_err
    assert abs(refined.scgf - exact) < 4 * refined.scgf_err + step_bias
    assert abs(refined.a - case.slope(k)) < 4 * refined.a_err + step_bias
    assert refined.status == "ok"
    assert refined.bound == result.scgf
    assert refined.gap == refined.scgf - result.scgf
    assert 8 < refined.ess <= 1024


def test_newton_finds_the_best_member_of_a_family_that_is_too_wide():
    result = normal().fit(0.5, wide_normal())
    assert result.a == pytest.approx(0.5, abs=0.06)
    assert abs(result.scgf - (0.125 - 0.625 + np.log(1.5))) < 4 * result.scgf_err + 2e-3


def test_refinement_of_a_control_that_is_not_a_potential():
    case = cases.three_states()
    trainer = case.trainer()
    trainer.compile("score")
    result = trainer.fit(1.0, epochs=2, trajectories=64, horizon=32, verbose=0)
    refined = trainer.refine(result, rtol=1e-3, verbose=0)
    assert case.exact(1.0) - result.scgf > 10 * refined.scgf_err
    assert abs(refined.scgf - case.exact(1.0)) < 4 * refined.scgf_err


def test_small_populations_are_not_trusted():
    trainer = cases.three_states().trainer(Flat())
    result = trainer.fit([1.0, 3.0], verbose=0)
    with pytest.warns(ConvergenceWarning, match="too small to trust"):
        refined = trainer.refine(result, 3.0, walkers=4, horizon=200, verbose=0)
    assert list(refined.k) == [3.0]
    assert refined.status == "unconverged"


def test_an_exact_control_is_left_as_it_is():
    trainer = cases.small_chain().trainer()
    result = trainer.fit([-1.0, 1.0], verbose=0)
    refined = trainer.refine(result, verbose=0)
    np.testing.assert_array_equal(refined.scgf, result.scgf)
    assert not refined.gap.any()


@pytest.mark.slow
def test_walkers_that_need_far_more_jumps_are_run_to_the_end():
    rates = np.array([[0, 1, 0, 0], [1, 0, 0.02, 0], [0, 1, 0, 300], [0, 0, 300, 0]])
    f, k = np.array([0, 1, 2, 2.0]), 0.2
    exact = np.linalg.eigvals(rates + np.diag(k * f - rates.sum(axis=1))).real.max()
    trainer = ld.LDSTOPTrainer(ld.JumpProcess(rates), ld.Observable(f), Flat(), seed=0)
    refined = trainer.refine(trainer.fit(k, verbose=0), horizon=200, verbose=0)
    assert abs(refined.scgf - exact) < 4 * refined.scgf_err < 0.05 * exact
