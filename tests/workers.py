"""What each process of `test_distributed` runs: `python workers.py DIRECTORY JOB...`.

With TF_CONFIG it is one of several workers, and otherwise it has two logical devices. A strategy
must be made before TensorFlow first computes, which is why this is not done inside pytest.
"""

import json
import os
import signal
import sys
from pathlib import Path

import tensorflow as tf


def make_strategy():
    if "TF_CONFIG" in os.environ:
        return tf.distribute.MultiWorkerMirroredStrategy()
    cpu = tf.config.list_physical_devices("CPU")[0]
    tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 2)
    return tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])


STRATEGY = make_strategy() if __name__ == "__main__" else tf.distribute.get_strategy()

import cases  # noqa: E402
import keras  # noqa: E402
import numpy as np  # noqa: E402
from workflows import CtrlC, Power  # noqa: E402

import ldstop_tf as ld  # noqa: E402
from ldstop_tf._backend.runtime import Runtime  # noqa: E402

CHAIN, K, RATE = cases.small_chain(), [-0.5, 0.5], 1.0
NEAR = [-0.1, 0.1]  # reached with no steps between
WORKER = json.loads(os.environ.get("TF_CONFIG", "{}")).get("task", {}).get("index", 0)


def trainer_for(strategy, gradient="newton", optimizer=None, control=None, seed=0, jit=False):
    with strategy.scope():
        trainer = CHAIN.trainer(control and control(), seed)
    trainer.compile(gradient, optimizer, jit_compile=jit)
    return trainer


def score(strategy, callbacks=()):
    trainer = trainer_for(strategy, "score", keras.optimizers.SGD(RATE))
    return trainer.fit(NEAR, 16, 511, 16, 8, callbacks=list(callbacks), verbose=0)


def estimates(strategy, callbacks=()):
    """The control V = θx² is limited, so Newton's estimate has noise and `refine` has work."""
    trainer = trainer_for(strategy, control=Power, jit=True)
    newton = trainer.fit(K, trajectories=255, verbose=0)
    refined = trainer.refine(newton, walkers=64, horizon=200, verbose=0)
    return {"newton": newton, "refine": refined, "score": score(strategy, callbacks)}


PAPER = {"epochs": 30, "trajectories": 255, "horizon": 2, "average_last": 10}
OTHERS = {
    "diffusion": (cases.ornstein_uhlenbeck, "newton", ld.controls.QuadraticPotential, {}),
    "lattice": (lambda: cases.ising(4), "newton", ld.controls.PairPotential, {}),
    "iid": (cases.exponential, "newton", lambda: None, {}),
    "pathwise": (cases.ornstein_uhlenbeck, "pathwise", ld.controls.LinearDrift, PAPER),
    "adjoint": (cases.ornstein_uhlenbeck, "adjoint", ld.controls.LinearDrift, PAPER),
    "actor_critic": (cases.three_states, "actor_critic", lambda: None, {**PAPER, "horizon": 32}),
}


def others(directory):
    """The other kinds of process, and the other gradients."""
    for name, (case, gradient, control, options) in OTHERS.items():
        with STRATEGY.scope():
            trainer = case().trainer(control())
        trainer.compile(gradient)
        result = trainer.fit(-0.3, verbose=0, **options)
        if trainer.is_chief:
            result.save(directory / name)


def newer_routes(strategy):
    """A sampled plane of spins, trapped particles, and a sampled probability."""
    spins = ld.LatticeProcess({"0>1": 1.0, "1>0": 1.0}, np.zeros((3, 3)))
    gas = ld.models.Particles(lambda r: r**2 / 2, [[0.0], [1.0]], external=lambda x: -x, dt=0.01)
    with strategy.scope():
        trainers = [
            ld.LDSTOPTrainer(spins, spins.count({"00": 1, "11": 1}), seed=0),
            ld.LDSTOPTrainer(gas, gas.pair_sum(lambda r: r**2), seed=0),
            CHAIN.trainer(),
        ]
    for trainer in trainers:
        trainer.compile(sampled=True)
    return {
        "plane": trainers[0].fit(0.3, rtol=1e-3, verbose=0),
        "gas": trainers[1].fit(-0.5, rtol=1e-2, verbose=0),
        "tail": trainers[2].log_probability(40, below=0.6, verbose=0),
    }


def newer(directory):
    for name, found in newer_routes(STRATEGY).items():
        found.save(directory / f"{name}{WORKER}")


def steps(strategy):
    """The weights after two known gradients, with an optimiser that has variables of its own."""
    optimizer = keras.optimizers.SGD(0.5, momentum=0.5)
    trainer = trainer_for(strategy, "score", optimizer, ld.controls.TablePotential)
    for _ in range(2):
        trainer.apply_gradients([np.arange(3.0)])
    return trainer.control.get_flat()


def draws(strategy):
    """Rows and their noise, through the runtime that every simulation uses."""

    def build(compiled):
        def run(rows, seed):
            noise = tf.random.stateless_normal(rows.shape, seed, dtype=tf.float64)
            return {"rows": rows, "noise": noise}, {"total": tf.reduce_sum(noise)}

        return run

    kernel = Runtime(strategy, False).kernel("draws", build, 2000, 1)
    by_row, sums = kernel(np.arange(2000.0), 0)
    return {**by_row, **sums}


def refusal(function):
    try:
        function()
    except ValueError as error:
        return str(error)
    return "accepted"


def whole(directory):
    """Each worker is given its own directory, so that the test sees who wrote what."""
    own, written = directory / f"worker{WORKER}", directory / f"written{WORKER}"
    own.mkdir()
    written.mkdir()
    callbacks = [
        ld.callbacks.Checkpoint(written / "checkpoints"),
        ld.callbacks.TensorBoard(written / "logs"),
        keras.callbacks.CSVLogger(written / "epochs.csv"),
    ]
    for name, result in estimates(STRATEGY, callbacks).items():
        result.save(own / name)
    np.savez(own / "draws.npz", **draws(STRATEGY))
    notes = {
        "seed": trainer_for(STRATEGY, seed=None).seed,
        "own seed": refusal(lambda: trainer_for(STRATEGY, seed=WORKER).fit(K, verbose=0)),
        "own checkpoint": refusal(lambda: score(STRATEGY, callbacks[:1])),
    }
    np.save(own / "steps.npy", steps(STRATEGY))
    with STRATEGY.scope():  # as many scripts have it: all in the scope, and the chief alone saves
        trainer = CHAIN.trainer()
        result = trainer.fit(K, verbose=0)
        if trainer.is_chief:
            result.save(own / "table")
            ld.Result.load(own / "table").driven(0.5).export(own / "export")
            trainer.control.save(own / "control.keras")
    (own / "notes.json").write_text(json.dumps(notes))


class Kill(ld.callbacks.Callback):
    def on_epoch_end(self, epoch, logs=None):
        if WORKER == 1 and logs["k"] < 0 and epoch == 10:
            os.kill(os.getpid(), signal.SIGKILL)


def killed(directory):
    score(STRATEGY, [ld.callbacks.Checkpoint(directory / "shared", seconds=0), Kill()])


def restarted(directory):
    counter = CtrlC()
    result = score(STRATEGY, [ld.callbacks.Checkpoint(directory / "shared"), counter])
    result.save(directory / f"restarted{WORKER}")
    (directory / f"epochs{WORKER}").write_text(str(counter.epochs))


if __name__ == "__main__":
    for job in sys.argv[2:]:
        globals()[job](Path(sys.argv[1]))
