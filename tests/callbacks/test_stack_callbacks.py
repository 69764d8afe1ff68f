"""To callbacks, the fit of a stack of observables is one sweep whose k are tuples."""

import csv
import json

import keras
import numpy as np
import pytest

import ldstop_tf as ld
from ldstop_tf.errors import CheckpointError

RATES = np.array([[0, 2, 1], [1, 0, 3], [2, 1, 0]], float)
F = np.array([[0, 1, 0], [0, 0, 1]], float)
K = [(0.5, 0.2), (0.0, 0.0), (-0.3, 0.4)]


def trainer(rates=RATES):
    both = ld.Observable.stack(*(ld.Observable(f=f) for f in F))
    return ld.LDSTOPTrainer(ld.JumpProcess(rates), both, seed=0)


def exact(k, rates=RATES):
    return np.linalg.eigvals(rates + np.diag(np.dot(k, F) - rates.sum(axis=1))).real.max()


class Watcher(ld.callbacks.Callback):
    def __init__(self):
        super().__init__()
        self.events, self.trainers, self.losses, self.ends = [], set(), {}, {}

    def on_sweep_begin(self, logs=None):
        self.events.append("begin")

    def on_k_begin(self, k, logs=None):
        self.events.append(("k", k))

    def on_epoch_end(self, epoch, logs=None):
        assert self.events[-1] == ("k", logs["k"])
        self.trainers.add(self.trainer)
        self.losses.setdefault(logs["k"], []).append(logs["loss"])

    def on_k_end(self, k, logs=None):
        self.events.append(("done", k, len(self.trainer.result)))
        self.ends[k] = logs

    def on_sweep_end(self, logs=None):
        self.events.append("end")


def test_callbacks_see_the_trainer_and_each_k(tmp_path):
    own, watcher = trainer(), Watcher()
    log = keras.callbacks.CSVLogger(tmp_path / "log.csv")
    result = own.fit(K, callbacks=[watcher, log], verbose=0)

    order = [K[1], K[0], K[2]]
    each = [event for n, k in enumerate(order) for event in (("k", k), ("done", k, n + 1))]
    assert watcher.events == ["begin", *each, "end"] and watcher.trainers == {own}
    assert result.k.tolist() == [list(k) for k in K]
    for k, a in zip(K, result.a, strict=True):
        assert watcher.ends[k]["scgf"] == pytest.approx(exact(k), abs=1e-9)
        np.testing.assert_array_equal(watcher.ends[k]["a"], a)

    with open(tmp_path / "log.csv") as file:
        logged = [tuple(json.loads(row["k"].strip('"'))) for row in csv.DictReader(file)]
    assert logged == [k for k in order for _ in watcher.losses[k]]


@pytest.mark.parametrize(("hook", "kept"), [("on_k_end", 1), ("on_epoch_end", 0)])
def test_stop_sweep_keeps_the_finished_points(hook, kept):
    own, stopper = trainer(), ld.callbacks.Callback()
    setattr(stopper, hook, lambda *_: setattr(own, "stop_sweep", True))
    result = own.fit([K[0], K[2]], callbacks=[stopper], verbose=0)
    np.testing.assert_allclose(result.scgf, [exact(K[0])][:kept], atol=1e-9)
    assert len(result) == kept and len(own.fit([K[0], K[2]], verbose=0)) == 2


@pytest.mark.filterwarnings("ignore::ldstop_tf.errors.ConvergenceWarning")
def test_keras_callbacks_steer_each_k():
    watcher = Watcher()
    early = keras.callbacks.EarlyStopping("loss", min_delta=1e9, patience=1, mode="min")
    trainer().fit([K[0], K[2]], callbacks=[watcher, early], verbose=0)
    assert [len(losses) for losses in watcher.losses.values()] == [2, 2]


@pytest.mark.parametrize("k", [(2.0, -1.0), (2.01, -1.0)])
def test_start_from_takes_the_nearest_weights(tmp_path, k):
    old, new = tmp_path / "old", tmp_path / "new"
    trainer().fit([(-1.0, 2.0), (2.0, -1.0)], callbacks=[ld.callbacks.Checkpoint(old)], verbose=0)

    def epochs(*callbacks):
        watcher = Watcher()
        watcher.on_epoch_begin = lambda epoch, logs: first.setdefault(
            len(callbacks), watcher.trainer.control.get_flat()
        )
        result = trainer(1.001 * RATES).fit([k], callbacks=[watcher, *callbacks], verbose=0)
        assert result.scgf[0] == pytest.approx(exact(k, 1.001 * RATES), abs=1e-9)
        return result.points[0].weights

    first = {}
    solution = epochs()
    epochs(ld.callbacks.Checkpoint(new, start_from=old))
    cold, warm = (np.ptp((first[n] - solution)[:3]) for n in (0, 1))
    assert warm < cold / 3


def test_start_from_a_directory_with_no_stack_is_refused(tmp_path):
    checkpoint = ld.callbacks.Checkpoint(tmp_path / "new", start_from=tmp_path / "missing")
    with pytest.raises(CheckpointError, match="holds no checkpoint"):
        trainer().fit(K, callbacks=[checkpoint], verbose=0)
