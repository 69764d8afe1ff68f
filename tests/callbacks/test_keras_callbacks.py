"""Keras's own callbacks, the order of the hooks, and overriding `train_step`."""

import csv
import warnings

import cases
import keras
import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from workflows import compiled

import ldstop_tf as ld

pytestmark = pytest.mark.filterwarnings("ignore::ldstop_tf.errors.ConvergenceWarning")

CHAIN = cases.small_chain()
SHORT = {"trajectories": 64, "horizon": 8, "average_last": 2, "verbose": 0}


@pytest.fixture(scope="module")
def noisy():
    return compiled(CHAIN, "score", keras.optimizers.SGD(0.5))


def test_hooks_come_in_order_with_each_epochs_own_logs():
    events, logged = [], []
    names = ["train_begin", "sweep_begin", "k_begin", "epoch_begin", "k_end", "sweep_end"]
    hooks = {f"on_{name}": lambda *_, name=name: events.append(name) for name in names}
    callback = keras.callbacks.LambdaCallback(
        on_epoch_end=lambda epoch, logs: logged.append((epoch, logs)),
        on_train_end=lambda logs: events.append("train_end"),
        **hooks,
    )
    result = CHAIN.fit([0.5, -0.5], epochs=2, callbacks=callback)
    each_k = ["k_begin", "epoch_begin", "epoch_begin", "k_end"]
    assert events == ["train_begin", "sweep_begin", *each_k * 2, "sweep_end", "train_end"]
    assert [(epoch, logs["k"]) for epoch, logs in logged] == [
        (0, 0.5),
        (1, 0.5),
        (0, -0.5),
        (1, -0.5),
    ]
    for epoch, logs in logged:
        assert logs["loss"] == pytest.approx(logs["K"] - logs["k"] * logs["A"])
        for name in ("loss", "A", "K", "local_variance"):
            assert logs[name] == result.history[logs["k"]][name][epoch]


def test_early_stopping_ends_each_k_and_restores_its_best_weights(noisy):
    weights = {}

    def keep(epoch, logs):
        weights[logs["k"], epoch] = noisy.control.get_flat()

    callbacks = [
        keras.callbacks.EarlyStopping("loss", patience=3, restore_best_weights=True),
        keras.callbacks.LambdaCallback(on_epoch_end=keep),
    ]
    result = noisy.fit([-0.2, 0.2], epochs=200, callbacks=callbacks, **SHORT)
    for k, history in result.history.items():
        best = history["loss"].argmin()
        assert len(history["loss"]) == best + 4
        np.testing.assert_array_equal(result.point(k).weights, weights[k, best])


def test_the_learning_rate_schedule_starts_again_at_each_k(noisy):
    rates, weights = [], []

    def keep(epoch, logs):
        rates.append(logs["learning_rate"])
        weights.append(noisy.control.get_flat())

    callbacks = [
        keras.callbacks.LearningRateScheduler(lambda epoch, rate: rate / 2 if epoch < 2 else 0.0),
        keras.callbacks.LambdaCallback(on_epoch_end=keep),
    ]
    noisy.fit([0.1, 0.2], epochs=3, callbacks=callbacks, **SHORT)
    assert rates == [0.25, 0.125, 0.0] * 2
    assert not np.array_equal(weights[0], weights[1])
    np.testing.assert_array_equal(weights[1], weights[2])
    assert float(noisy.optimizer.learning_rate) == 0.5


def test_the_learning_rate_scales_newtons_steps():
    frozen = keras.callbacks.LearningRateScheduler(lambda epoch: 0.0)
    loss = CHAIN.fit(0.5, epochs=3, callbacks=[frozen]).history[0.5]["loss"]
    assert np.ptp(loss) == 0


def test_csv_logger_and_history_hold_the_whole_sweep(tmp_path):
    history = keras.callbacks.History()
    callbacks = [keras.callbacks.CSVLogger(tmp_path / "log.csv"), history]
    result = CHAIN.fit([0.2, 0.4], epochs=3, callbacks=callbacks)
    with (tmp_path / "log.csv").open() as file:
        rows = list(csv.DictReader(file))
    losses = [*result.history[0.2]["loss"], *result.history[0.4]["loss"]]
    assert [(row["k"], row["epoch"]) for row in rows] == [
        (k, e) for k in ("0.2", "0.4") for e in "012"
    ]
    assert [float(row["loss"]) for row in rows] == losses == history.history["loss"]


class Spoiled(ld.LDSTOPTrainer):
    def train_step(self, k):
        logs = super().train_step(k)
        return {**logs, "loss": np.nan} if k > 0.25 else logs


@pytest.mark.parametrize("schedule", [list, ld.schedules.Concurrent])
def test_terminate_on_nan_ends_that_k_only(schedule):
    trainer, k = Spoiled(CHAIN.process, CHAIN.observable), schedule([-0.2, 0.2, 0.3])
    result = trainer.fit(k, callbacks=[keras.callbacks.TerminateOnNaN()], verbose=0)
    assert list(result.status) == ["ok", "ok", "unconverged"]
    np.testing.assert_allclose(result.scgf[:2], CHAIN.exact([-0.2, 0.2]), atol=1e-12)
    if hasattr(keras.callbacks.TerminateOnNaN(), "raise_error"):  # older versions lack it
        with pytest.raises(RuntimeError, match="NaN"):
            trainer.fit(k, callbacks=[keras.callbacks.TerminateOnNaN(raise_error=True)], verbose=0)


def test_a_train_step_of_ones_own_reaches_the_history_and_tensorboard(tmp_path):
    class Clipped(ld.LDSTOPTrainer):
        def train_step(self, k):
            gradients, logs = self.compute_gradients(k)
            before = self.control.get_flat()
            self.apply_gradients([keras.ops.clip(gradient, -1e-3, 1e-3) for gradient in gradients])
            return {**logs, "moved": keras.ops.max(abs(self.control.get_flat() - before))}

    board = ld.callbacks.TensorBoard(tmp_path)
    result = Clipped(CHAIN.process, CHAIN.observable).fit(0.5, callbacks=[board], verbose=0)
    history = result.history[0.5]
    assert history["moved"].max() == pytest.approx(1e-3)
    np.testing.assert_allclose(result.scgf, CHAIN.exact(0.5), atol=1e-12)
    events = EventAccumulator(str(tmp_path / "k=0.5000")).Reload()
    for name in ("moved", "loss", "A", "K", "local_variance"):
        values = [event.value for event in events.Scalars(f"each_k/{name}")]
        np.testing.assert_array_equal(values, history[name].astype(np.float32))
    assert len(events.Scalars("each_k/scaled_loss")) == len(history["loss"])


def test_a_train_step_must_return_the_logs():
    class Forgetful(ld.LDSTOPTrainer):
        def train_step(self, k):
            super().train_step(k)

    with pytest.raises(TypeError, match="train_step must return the logs"):
        Forgetful(CHAIN.process, CHAIN.observable).fit(0.5, verbose=0)


def test_keras_callbacks_that_cannot_work_name_the_one_that_does(tmp_path):
    with warnings.catch_warnings(action="ignore"):
        saver = keras.callbacks.ModelCheckpoint(tmp_path / "model.keras")
    with pytest.raises(TypeError, match="Use ld.callbacks.Checkpoint"):
        CHAIN.fit(0.5, callbacks=[saver])
    with pytest.raises(TypeError, match="Use ld.callbacks.TensorBoard"):
        CHAIN.fit(0.5, callbacks=[keras.callbacks.TensorBoard(tmp_path)])
    stopper = keras.callbacks.EarlyStopping("loss", restore_best_weights=True)
    with pytest.raises(ValueError, match="restore_best_weights"):
        CHAIN.fit(ld.schedules.Concurrent([0.5]), callbacks=[stopper])
