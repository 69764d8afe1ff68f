"""The examples that hold functions of the state, with those in NumPy or in TensorFlow."""

import time

import numpy as np
import tensorflow as tf

import ldstop_tf as ld


def ring(is_numpy):
    """That of the README and of `workflow.py`."""
    sin = np.sin if is_numpy else tf.sin
    process = ld.Diffusion(lambda x: 1.5 + sin(x), 1.0, 0.0, period=2 * np.pi)
    return ld.LDSTOPTrainer(process, ld.Observable(g=1.0), seed=0).fit(ld.k_grid(-4, 1, 0.25))


def extinction(is_numpy):
    equal = np.equal if is_numpy else tf.equal
    network = ld.models.ReactionNetwork([[1], [1], [2]], [[2], [0], [1]], [2, 1, 1 / 80], [80])
    return ld.LDSTOPTrainer(network.killed(lambda x: equal(x[:, 0], 0)), seed=0).fit(0.0)


def transverse_diffusion(is_numpy):
    matmul, stack = (np.matmul, np.stack) if is_numpy else (tf.matmul, tf.stack)
    matrix = np.array([[1.0, -1.0], [1.0, 1.0]])
    process = ld.Diffusion(lambda x: -matmul(x, matrix), 1.0, [0.0, 0.0])
    work = ld.Observable(g=lambda x: 2 * stack([-x[:, 1], x[:, 0]], axis=1))
    trainer = ld.LDSTOPTrainer(process, work, ld.controls.NeuralDrift(), seed=0)
    trainer.compile("pathwise")
    return trainer.fit(-0.05, epochs=10, trajectories=400, horizon=4, average_last=5)


def trapped_gas(is_numpy):
    log, square = (np.log, np.square) if is_numpy else (tf.math.log, tf.square)
    start = np.linspace(-1, 1, 3)[:, None]
    process = ld.models.Particles(lambda r: -3 * log(r), start, None, 0.5, lambda x: -x)
    trainer = ld.LDSTOPTrainer(process, process.pair_sum(lambda r: 1 / square(r)), seed=0)
    return trainer.fit(-2.0, epochs=5)


def fitted(name, form):
    start = time.perf_counter()
    result = globals()[name](form == "numpy")
    return {"seconds": time.perf_counter() - start, "scgf": list(result.scgf)}
