"""An interrupted sweep, resumed, is the uninterrupted one to the last bit."""

import signal
import subprocess
import sys
import time
from pathlib import Path

import cases
import keras
import numpy as np
import pytest
from workflows import SQUARE, CtrlC, Power, Spring, assert_identical, compiled, lazy_walk

import ldstop_tf as ld
from ldstop_tf.callbacks import Checkpoint
from ldstop_tf.schedules import Adaptive, Concurrent

pytestmark = pytest.mark.filterwarnings("ignore::ldstop_tf.errors.ConvergenceWarning")

K = [-0.2, 0.0, 0.3]
SHORT = {"epochs": 4, "trajectories": 64, "horizon": 8, "average_last": 3}
BRIEF = {**SHORT, "horizon": 0.08}
SPRING = cases.Case(Spring(), SQUARE, None)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def resumed(make, directory, interruptions, k, callbacks=list, **options):
    """Run with each interruption in turn and then to the end. Also gives the epochs that ran."""
    for interruption in interruptions:
        given = [*callbacks(), interruption, Checkpoint(directory, seconds=0)]
        with pytest.raises(KeyboardInterrupt):
            make().fit(k, callbacks=given, verbose=0, **options)
    last = CtrlC()
    given = [*callbacks(), last, Checkpoint(directory, seconds=0)]
    result = make().fit(k, callbacks=given, verbose=0, **options)
    return result, sum(callback.epochs for callback in [*interruptions, last])


def check(make, directory, k, callbacks=list, **options):
    counter = CtrlC()
    whole = make().fit(k, callbacks=[*callbacks(), counter], verbose=0, **options)
    part = max(2, counter.epochs // 4)
    stops = [CtrlC(epochs=1), CtrlC(epochs=part + 1), CtrlC(epochs=part), CtrlC(points=1)]
    result, epochs = resumed(make, directory, stops, k, callbacks, **options)
    assert_identical(result, whole)
    assert epochs == counter.epochs + 3  # only the interrupted epochs ran twice
    return whole


@pytest.mark.parametrize(
    ("case", "gradient", "control", "options"),
    [
        (cases.small_chain, "newton", None, {}),
        (cases.three_states, "newton", None, {}),
        (cases.exponential, "newton", None, {}),
        (lambda: SPRING, "newton", Power, {}),
        slow(cases.exponential, "pathwise", None, SHORT),
        (cases.small_chain, "actor_critic", None, SHORT),
        slow(cases.three_states, "score", None, {"epochs": 4, "trajectories": 64, "horizon": 8}),
        slow(lambda: SPRING, "adjoint", ld.controls.LinearDrift, BRIEF),
        slow(lambda: cases.ising(4), "newton", None, SHORT),
        slow(lambda: cases.ising(4), "score", None, SHORT),
        slow(cases.birth_and_death, "newton", ld.controls.SplinePotential, {}),
        slow(cases.birth_and_death, "actor_critic", None, SHORT),
        slow(
            lambda: lazy_walk()._replace(observable=ld.Observable(g=[1, 0, 0])),
            "score",
            None,
            SHORT,
        ),
        slow(cases.bernoulli, "score", None, SHORT),
        slow(cases.ring, "newton", lambda: ld.controls.FourierPotential(32), {}),
        slow(lambda: SPRING, "pathwise", ld.controls.NeuralDrift, BRIEF),
        slow(lambda: SPRING, "actor_critic", None, BRIEF),
    ],
)
def test_each_process_and_gradient(case, gradient, control, options, tmp_path):
    trainer = compiled(case(), gradient, control=control and control())
    check(lambda: trainer, tmp_path, K, **options)


@pytest.mark.slow
def test_a_new_trainer_takes_the_stored_seed_and_optimiser(tmp_path):
    def make(seed=None):
        return compiled(cases.small_chain(), "score", keras.optimizers.Adam(0.05), seed=seed)

    result, _ = resumed(make, tmp_path, [CtrlC(epochs=4)], K, **SHORT)
    assert_identical(result, make(result.settings["seed"]).fit(K, verbose=0, **SHORT))


@pytest.fixture(scope="module")
def noisy():
    return compiled(cases.small_chain(), "score", keras.optimizers.Adam(0.1))


@pytest.mark.parametrize("concurrent", [False, slow(True)])
def test_the_counters_of_keras_callbacks_are_resumed(noisy, concurrent, tmp_path):
    def callbacks():
        return [
            keras.callbacks.EarlyStopping("loss", patience=5, restore_best_weights=not concurrent),
            keras.callbacks.ReduceLROnPlateau("loss", factor=0.5, patience=2),
            keras.callbacks.LearningRateScheduler(lambda epoch, rate: 0.99 * rate),
        ]

    k, options = Concurrent(K) if concurrent else K, {**SHORT, "epochs": 100}
    result = check(lambda: noisy, tmp_path, k, callbacks, **options)
    assert 5 < len(result.history[0.3]["loss"]) < 100


def test_the_concurrent_schedule_with_newton(tmp_path):
    k = Concurrent(ld.k_grid(-0.3, 0.3, 0.1), degree=4)
    check(cases.small_chain().trainer, tmp_path, k)


def test_the_adaptive_schedule(tmp_path):
    schedule, make = Adaptive([-1.0, 1.0], extra=6), cases.small_chain().trainer
    whole = check(make, tmp_path / "epochs", schedule)
    result, _ = resumed(make, tmp_path / "points", [CtrlC(points=4), CtrlC(points=1)], schedule)
    assert len(whole) == 8
    assert_identical(result, whole)


@pytest.mark.filterwarnings("ignore::ldstop_tf.errors.DivergenceWarning")
def test_unreported_steps_and_the_edge_of_the_domain(tmp_path):
    trainer = compiled(cases.exponential())
    result = check(lambda: trainer, tmp_path, [-3.0, 0.9, 1.5])
    assert list(result.status) == ["ok", "ok", "diverged"]


def test_stop_sweep_and_go_on(noisy, tmp_path):
    def stop(epoch, logs):
        noisy.stop_sweep = logs["k"] == 0.3 and epoch == 1

    callbacks = [Checkpoint(tmp_path, 0), keras.callbacks.LambdaCallback(on_epoch_end=stop)]
    assert list(noisy.fit(K, callbacks=callbacks, verbose=0, **SHORT).k) == [0.0]
    result = noisy.fit(K, callbacks=callbacks[:1], verbose=0, **SHORT)
    assert_identical(result, noisy.fit(K, verbose=0, **SHORT))


SCRIPT = """
import sys
import cases, keras
import ldstop_tf as ld

class Tell(ld.callbacks.Callback):
    def on_epoch_end(self, epoch, logs=None):
        print(flush=True)

callbacks = [ld.callbacks.Checkpoint(sys.argv[1], seconds=0), Tell()]
if sys.argv[2] == "actor_critic":
    trainer = cases.three_states().trainer()
    trainer.compile("actor_critic", keras.optimizers.Adam(0.02), jit_compile=False)
    result = trainer.fit(ld.k_grid(-0.5, 0.5, 0.1), 50, 64, 8, 10, callbacks, verbose=0)
else:  # a network, compiled with XLA anew in each process
    trainer = cases.transverse().trainer(ld.controls.NeuralPotential((6,)))
    result = trainer.fit([-0.2, -0.1, 0.05], 20, 64, callbacks=callbacks, verbose=0)
result.save(sys.argv[1] + ".ldstop")
"""


@pytest.mark.slow
@pytest.mark.parametrize(("gradient", "kills"), [("actor_critic", 20), ("newton", 2)])
def test_kills_at_random_moments(gradient, kills, tmp_path):
    def start(name):
        command = [sys.executable, "-c", SCRIPT, str(tmp_path / name), gradient]
        return subprocess.Popen(command, cwd=Path(__file__).parents[1], stdout=subprocess.PIPE)

    random = np.random.default_rng(0)
    for _ in range(kills):
        with start("killed") as run:
            for _ in range(random.integers(1, 30)):
                assert run.stdout.readline()
            time.sleep(random.uniform(0, 0.03))  # into an epoch, or into the writing of a file
            run.kill()
        assert run.returncode == -signal.SIGKILL
    epochs = {}
    for name in ("killed", "whole"):
        with start(name) as run:
            epochs[name] = len(run.stdout.readlines())
        assert run.returncode == 0
    assert 0 < epochs["killed"] < epochs["whole"] - 5 * kills
    assert_identical(*(ld.Result.load(tmp_path / f"{name}.ldstop") for name in epochs))
    assert len(list((tmp_path / "killed").iterdir())) == 2
