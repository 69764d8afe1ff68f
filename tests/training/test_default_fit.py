"""What goes with the default fit: its methods, budget, checkpoints and driven processes."""

import cases
import keras
import numpy as np
import pytest
import tensorflow as tf
from cases import tfd
from scipy import stats
from workflows import CtrlC, assert_identical, compiled

import ldstop_tf as ld
from ldstop_tf.core.clock import Clock
from ldstop_tf.core.faults import Fault
from ldstop_tf.core.point import Point
from ldstop_tf.training import phases, trainer

pytestmark = pytest.mark.filterwarnings("ignore::ldstop_tf.errors.ConvergenceWarning")


def sampling(case):
    made = case.trainer()
    made.compile(jit_compile=False, sampled=True)
    return made


@pytest.mark.parametrize(("make", "far"), [(cases.double_well, 6.0), (cases.birth_and_death, 300)])
def test_a_summed_result_simulates_exports_and_is_left_alone_by_refine(make, far, tmp_path):
    case, k = make(), 0.3
    made = case.trainer()
    result = made.fit([0.0, k], verbose=0)
    assert abs(result.scgf[1] - case.scgf(k)) < 3 * result.scgf_err[1] + 1e-11 < 1e-5
    assert_identical(refined := made.refine(result, verbose=0), result)
    assert np.isnan(refined.ess).all()
    result.save(tmp_path / "result")
    driven = ld.Result.load(tmp_path / "result").driven(k)
    averages = driven.simulate(400, 300 if far > 10 else 30, seed=0).observable
    assert averages.mean() == pytest.approx(driven.a, abs=4 * averages.std() / 20 + 0.01 * driven.a)
    driven.export(tmp_path / "export")
    paths = tf.saved_model.load(tmp_path / "export").simulate(
        np.full((8, 1), far * 1.0), 2000, [0, 0]
    )
    assert np.abs(paths["states"][:, -1]).max() < far / 2
    made.control.save(tmp_path / "control.keras")
    control = keras.saving.load_model(tmp_path / "control.keras")
    np.testing.assert_array_equal(control(np.ones((1, 1))), made.control(np.ones((1, 1))))
    assert case.fit(-k, control).scgf[0] == pytest.approx(case.scgf(-k), rel=1e-6)


def test_sampled_forbids_the_sums_of_a_matrix_and_a_choice_keeps_the_bound():
    case = cases.three_states()
    result, summed = sampling(case).fit(0.7, verbose=0), case.fit(0.7)
    assert "walkers" in result.method[0] and np.isnan(result.scgf_lower[0])
    for found in (result, summed):
        assert abs(found.scgf[0] - case.scgf(0.7)) < 3 * found.scgf_err[0] < 1e-3
    chosen = case.fit(0.7, ld.controls.TablePotential())
    assert chosen.method[0].startswith("bound of") and chosen.scgf_err[0] == 0


def test_a_sampled_sweep_resumes_from_within_its_search(tmp_path):
    made, k = sampling(cases.ising(4)), [0.4]
    history = keras.callbacks.History()
    whole = made.fit(k, callbacks=[history, count := CtrlC()], verbose=0)
    checkpoint = ld.callbacks.Checkpoint(tmp_path, seconds=0)
    with pytest.raises(KeyboardInterrupt):
        made.fit(k, callbacks=[checkpoint, CtrlC(epochs=count.epochs - 1)], verbose=0)
    again = made.fit(k, callbacks=[checkpoint], verbose=0)
    assert count.epochs > len(history.epoch)
    np.testing.assert_allclose([again.scgf, again.a], [whole.scgf, whole.a], rtol=1e-9)


def test_a_budget_keeps_the_best_so_far_and_a_checkpoint_goes_on(monkeypatch, tmp_path):
    now = [0.0]
    monkeypatch.setattr(trainer.replicas, "shared_time", lambda strategy: lambda: now[0])
    tick = keras.callbacks.LambdaCallback(on_k_end=lambda *_: now.__setitem__(0, now[0] + 6))
    case, k, checkpoint = cases.ring(), [0.1, 0.2, 0.3], ld.callbacks.Checkpoint(tmp_path)
    with pytest.warns(ld.errors.ConvergenceWarning, match="time ran out"):
        result = case.fit(k, seconds=10, callbacks=[checkpoint, tick])
    assert list(result.status) == ["ok", "ok", "unconverged"]
    assert_identical(case.fit(k, callbacks=[checkpoint]), case.fit(k))


def test_a_share_of_the_time_that_is_not_used_stays_for_later():
    now = [0.0]
    clock = Clock(10, lambda: now[0])
    with clock.share(0.3):
        now[0] = 4
        assert clock.is_out
    assert clock.left == 6 and not Clock().is_out


def test_refine_resumes_from_a_checkpoint(tmp_path):
    made = compiled(cases.small_chain(), "score")
    checkpoint = ld.callbacks.Checkpoint(tmp_path)
    result = made.fit(
        [0.1, 0.2], epochs=2, trajectories=64, horizon=8, callbacks=[checkpoint], verbose=0
    )
    options = {"walkers": 16, "populations": 4, "horizon": 20, "verbose": 0}
    with pytest.raises(KeyboardInterrupt):
        made.refine(result, callbacks=[checkpoint, CtrlC(points=1)], **options)
    resumed = made.refine(result, callbacks=[checkpoint, count := CtrlC()], **options)
    assert count.points == 1
    np.testing.assert_allclose(resumed.scgf, made.refine(result, **options).scgf, rtol=1e-9)
    with pytest.raises(ld.errors.CheckpointError, match="walkers"):
        made.refine(result, callbacks=[checkpoint], **{**options, "walkers": 32})


def test_an_observable_that_differs_only_in_a_rare_region_is_another_problem(tmp_path):
    def above(level):
        return ld.Observable(lambda x: tf.cast(x > level, x.dtype))

    made, checkpoint = (
        ld.LDSTOPTrainer(ld.IID(tfd.Normal(0.0, 1.0)), above(3), seed=0),
        ld.callbacks.Checkpoint(tmp_path),
    )
    first = made.fit(1.0, callbacks=[checkpoint], verbose=0)
    made.observable = above(4)
    second = made.fit(1.0, verbose=0)
    assert second.scgf[0] == pytest.approx(np.log1p(np.expm1(1) * stats.norm.sf(4)), rel=1e-6)
    for attempt in (
        lambda: first.merge(second),
        lambda: made.refine(first),
        lambda: made.fit(1.0, callbacks=[checkpoint]),
    ):
        with pytest.raises(ValueError, match="observable"):
            attempt()


def test_a_point_below_a_tangent_is_wrong_beyond_its_errors_only():
    far = Point(2.0, scgf=3.0, scgf_err=0.0, a=2.0, a_err=0.01)
    assert phases.highest_tangent(Point(1.0, scgf=0.9, scgf_err=0.001), [far]) is far
    assert phases.highest_tangent(Point(1.0, scgf=0.99, scgf_err=0.001), [far]) is None


@pytest.mark.slow
def test_an_average_over_epochs_checks_that_the_walkers_mix():
    process = ld.Diffusion(lambda x: -1e-4 * x, 1.0, 300.0)
    made = compiled(
        cases.Case(process, ld.Observable(lambda x: x[:, 0]), None),
        "pathwise",
        keras.optimizers.SGD(1e-9),
    )
    result = made.fit(1e-9, epochs=6, trajectories=64, horizon=0.2, average_last=4, verbose=0)
    assert Fault.NOT_MIXED in result.points[0].faults
