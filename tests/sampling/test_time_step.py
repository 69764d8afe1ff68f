"""The time step of a diffusion: its measured bias, the driven process's steps, and failures."""

import numpy as np
import pytest
import tensorflow as tf

import ldstop_tf as ld
from ldstop_tf.core.faults import Fault
from ldstop_tf.errors import FunctionError

pytestmark = pytest.mark.filterwarnings("ignore::ldstop_tf.errors.ConvergenceWarning")

X = ld.Observable(f=lambda x: x[:, 0])
SQUARE = ld.Observable(f=lambda x: x[:, 0] ** 2)


def fit(process, observable, k, gradient="newton", control=None, sampled=True, **settings):
    trainer = ld.LDSTOPTrainer(process, observable, control, seed=0)
    trainer.compile(gradient, sampled=sampled)
    return trainer.fit(k, verbose=0, **settings)


def ornstein_uhlenbeck(x0=0.0, **options):
    return ld.Diffusion(lambda x: -x, 1.0, x0, **options)


def anharmonic_chain(dt):
    """Four masses, the outer two in baths at temperature 1, so that every ⟨p²⟩ is 1."""
    friction = np.array([1.0, 0, 0, 1])

    def drift(z):
        q, p = z[:, :4], z[:, 4:]
        stretch = tf.pad(q, [[0, 0], [0, 1]]) - tf.pad(q, [[0, 0], [1, 0]])
        tension = stretch + stretch**3
        return tf.concat([p, tension[:, 1:] - tension[:, :-1] - friction * p], axis=1)

    return ld.Diffusion(drift, np.append(np.zeros(4), np.sqrt(2 * friction)), np.zeros(8), dt)


@pytest.mark.parametrize("dt", [None, pytest.param(0.005, marks=pytest.mark.slow)])
def test_steps_that_heat_a_chain_are_named_or_in_the_error(dt):
    point = fit(anharmonic_chain(dt), ld.Observable(f=lambda z: z[:, 5] ** 2), 0.0).points[0]
    if dt is None:
        assert point.faults[0] is Fault.TIME_STEP_BIAS
    else:
        assert abs(point.a - 1) < 2 * point.a_err < 0.3


def test_the_error_is_the_bias_of_eulers_steps_with_a_drift_control():
    """Euler's steps give ⟨x²⟩ = 1 / (2 − dt), which is 0.0263 too much."""
    process = ornstein_uhlenbeck(dt=0.1)
    point = fit(process, SQUARE, 0.0, "pathwise", trajectories=1000, epochs=1).points[0]
    assert point.status == "ok"
    assert point.a_err == pytest.approx(1 / 1.9 - 0.5, rel=0.1)
    assert abs(point.a - 0.5) < 1.5 * point.a_err


@pytest.mark.slow
def test_the_bias_of_one_jump_a_step():
    """With resets to 0 at the rate 2, ⟨|x|⟩ = ∫ 2e^(−2t) √((1 − e^(−2t)) / π) dt."""
    process = ornstein_uhlenbeck(dt=0.05, jumps=lambda x: (0 * x[:, None], 2 + 0 * x))
    control = ld.controls.QuadraticPotential()
    distance = ld.Observable(f=lambda x: np.abs(x[:, 0]))
    point = fit(process, distance, [0.0], control=control, trajectories=2000).points[0]
    assert point.status == "ok" and abs(point.a - 2 / 3 / np.pi**0.5) < 2 * point.a_err < 0.04


@pytest.mark.slow
def test_the_bias_of_populations_that_are_killed():
    """The slowest mode is 1 − 2x², which vanishes at ±1/√2 and decays at the rate 2."""
    process = ornstein_uhlenbeck(dt=0.04).killed(lambda x: np.abs(x[:, 0]) > 0.5**0.5)
    point = fit(process, X, 0.0).points[0]
    assert abs(point.scgf + 2) < 3 * point.scgf_err < 0.3


def test_a_stiff_driven_process_keeps_its_mean_its_times_and_its_export(tmp_path):
    """The driven drift is −√(1 − 2k) x, for which whole steps would give 14% too much."""
    fit(ornstein_uhlenbeck(), SQUARE, -300.0, sampled=False).save(tmp_path / "result")
    driven = ld.Result.load(tmp_path / "result").driven(-300.0)
    driven.export(tmp_path / "export")
    model = tf.saved_model.load(tmp_path / "export")

    exported = model.simulate(model.typical_states, 100, [0, 1])
    for paths in (driven.simulate(256, 1.0, seed=0), exported):
        np.testing.assert_allclose(paths["times"][0], np.arange(101) * 0.01)
        means = np.mean(np.square(paths["states"])[:, 10:, 0], axis=1)
        assert abs(means.mean() - 0.5 / 601**0.5) < 4 * means.std() / len(means) ** 0.5


def test_a_driven_process_in_a_narrow_window():
    window = ld.Observable(f=lambda x: 1.0 * ((x[:, 0] > 5) & (x[:, 0] < 5.2)))
    driven = fit(ornstein_uhlenbeck(), window, 40.0, sampled=False).driven(40.0)
    means = driven.simulate(1000, 1.0, seed=0).observable
    assert abs(means.mean() - 0.6198) < 4 * means.std() / len(means) ** 0.5 < 0.015


def test_a_given_step_stays_whole_where_the_control_adds_no_stiffness():
    driven = fit(ornstein_uhlenbeck(dt=0.5), X, 1.0, sampled=False).driven(1.0)
    steps = driven.simulate(4000, 0.5, seed=0, x0=3.0).states[:, 1, 0]
    assert abs(steps.mean() - 2.0) < 4 * (0.5 / 4000) ** 0.5  # shorter steps give 2.21


def test_a_blow_up_from_the_time_step_is_no_infinite_scgf():
    process = ld.Diffusion(lambda x: -x - (x / 4) ** 41, 1.0, 0.0, dt=0.1)
    control = ld.controls.QuadraticPotential()
    point = fit(process, X, 8.0, control=control).points[0]
    assert point.status == "unconverged" and point.faults == [Fault.COARSE_STEP]


def test_an_observable_with_no_value_is_named():
    root = ld.Observable(f=lambda x: np.sqrt(x[:, 0]))
    with pytest.raises(FunctionError, match=r"`f` is NaN at the state \[-") as raised:
        fit(ornstein_uhlenbeck(1.0), root, 0.5)
    assert "dt" not in str(raised.value)


def test_so_is_one_that_only_the_driven_process_finds():
    process = ld.Diffusion(lambda x: 5 - x, 1.0, 5.0)
    root = ld.Observable(f=lambda x: np.sqrt(x[:, 0]))
    point = fit(process, root, -30.0, control=ld.controls.QuadraticPotential()).points[0]
    assert point.status == "unconverged" and point.reason.startswith("`f` is NaN")


@pytest.mark.parametrize("k", [0.5, ld.schedules.Concurrent([0.5], 1)], ids=["one", "concurrent"])
def test_a_nan_gradient_is_no_infinite_scgf(k):
    process = ld.Diffusion(lambda x: -x - np.where(x > 0, np.sqrt(x) ** 3, 0), 1.0, 0.0)
    point = fit(process, X, k, "pathwise", ld.controls.LinearDrift(), horizon=0.5).points[0]
    assert point.status == "unconverged" and point.faults == [Fault.NAN_GRADIENT]


def test_the_picture_of_an_unconverged_point_says_so():
    result = fit(ornstein_uhlenbeck(), X, 1.0, sampled=False)
    doubted = result.with_points([result.points[0].doubted(Fault.UNSETTLED)])
    for each, is_marked in ((result, False), (doubted, True)):
        titles = [axes.get_title() for axes in each.driven(1.0).plot(0.1).axes]
        assert any("Driven (unconverged)" in title for title in titles) == is_marked
