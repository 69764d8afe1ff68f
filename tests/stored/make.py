"""Writes one small file of each stored format: `python tests/stored/make.py VERSION`.

Users hold files like these, so a released version's directory is never written again. When a
format changes, raise its version number and add a directory.
"""

import contextlib
import sys
from pathlib import Path

import keras
import numpy as np
import pandas as pd
import tensorflow as tf

import ldstop_tf as ld

MATRIX = np.array([[0.7, 0.3], [0.4, 0.6]])
K = [-0.5, 0.0, 0.3]
FITS = {
    "newton": {},
    "score": {"epochs": 30, "trajectories": 64, "horizon": 32},
}


def chain(gradient="newton"):
    labels = ["dry", "wet"]
    process = ld.MarkovChain(pd.DataFrame(MATRIX, labels, labels))
    trainer = ld.LDSTOPTrainer(process, ld.Observable(f={"dry": 0, "wet": 1}), seed=0)
    optimizer = keras.optimizers.Adam(0.02) if gradient == "score" else None
    trainer.compile(gradient, optimizer, jit_compile=False)
    return trainer


def spring(control):
    process = ld.Diffusion(lambda x: -x, 1.0, 0.0)
    trainer = ld.LDSTOPTrainer(process, ld.Observable(f=lambda x: x[:, 0] ** 2), control, seed=0)
    trainer.compile(jit_compile=False)
    return trainer


def ring():
    process = ld.Diffusion(lambda x: 1.5 + tf.sin(x), 1.0, 0.0, period=2 * np.pi)
    trainer = ld.LDSTOPTrainer(process, ld.Observable(g=1.0), seed=0)
    trainer.compile(jit_compile=False)
    return trainer


def write_ring(directory):
    ring().fit(K[-1], callbacks=[ld.callbacks.Checkpoint(directory / "ring")]).save(
        directory / "ring.ldstop"
    )
    min((directory / "ring").iterdir()).unlink()


def write_others(directory):
    chain().log_probability(2, above=[0.25, 2.0]).save(directory / "estimate.ldstop")
    both = ld.Observable.stack(ld.Observable(f=[0, 1]), ld.Observable(g=np.eye(2)))
    ld.LDSTOPTrainer(ld.MarkovChain(MATRIX), both).fit([K[-1], 0.1]).save(
        directory / "joint.ldstop"
    )


def interrupt(epoch, logs):
    if logs["k"] == K[0] and epoch == 2:
        raise KeyboardInterrupt


def main(directory):
    directory.mkdir()
    write_ring(directory)
    write_others(directory)
    chain().fit(K).save(directory / "chain.ldstop")
    for gradient, options in FITS.items():
        callbacks = [
            ld.callbacks.Checkpoint(directory / gradient, seconds=0),
            keras.callbacks.LambdaCallback(on_epoch_begin=interrupt),
        ]
        with contextlib.suppress(KeyboardInterrupt):
            chain(gradient).fit(K, callbacks=callbacks, **options)
        min((directory / gradient).iterdir()).unlink()
    trainer = spring(ld.controls.QuadraticPotential())
    result = trainer.fit(K[-1], trajectories=64)
    result.save(directory / "spring.ldstop")
    result.driven(K[-1]).export(directory / "export")
    trainer.control.save(directory / "control.keras")


if __name__ == "__main__":
    main(Path(__file__).parent / sys.argv[1])
