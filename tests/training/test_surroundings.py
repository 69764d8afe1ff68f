"""What users' Keras, terminals and files may be like."""

import configparser
import contextlib
import io
import re
import warnings
import zipfile
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp

import ldstop_tf as ld
from ldstop_tf._io.text import printable
from ldstop_tf.callbacks import line
from ldstop_tf.errors import FormatError, InputError


def chain():
    process = ld.MarkovChain({"é→": {"é→": 0.7, "b": 0.3}, "b": {"é→": 1}})
    return ld.LDSTOPTrainer(process, ld.Observable(f=[0, 1]), seed=0)


def test_another_keras_backend_is_named(monkeypatch):
    monkeypatch.setattr(keras.backend, "backend", lambda: "torch")
    with pytest.raises(InputError, match="KERAS_BACKEND=tensorflow"):
        chain()


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_tables_print_on_any_stream(encoding):
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    with contextlib.redirect_stdout(stream):
        assert printable("λ ≥ 0") == "lambda >= 0"
        result = chain().fit(0.5)
        print(result, result.driven(0.5).occupation())
        print(chain().log_probability(4, above=0.25), flush=True)
    assert b"\\u2192" in stream.buffer.getvalue()


def test_a_file_that_unpacks_to_far_more_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "result", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("manifest.json", " " * 2**25 + "{}")
    with pytest.raises(FormatError, match="unpack"):
        ld.Result.load(tmp_path / "result")


class Attending(ld.controls.Potential):
    def __init__(self):
        super().__init__()
        self.attention = keras.layers.MultiHeadAttention(1, 2)

    def call(self, x):
        return tf.reduce_sum(self.attention(x[:, :, None], x[:, :, None]), axis=(1, 2))


def test_a_seed_reaches_the_layers_that_other_layers_make():
    process, square = ld.Diffusion(tf.negative, 1.0, [0.0, 0.0]), ld.Observable(g=1.0)
    first, same, other = (
        ld.LDSTOPTrainer(process, square, Attending(), seed=seed).control.get_flat()
        for seed in (0, 0, 1)
    )
    assert np.array_equal(first, same) and not np.array_equal(first, other)


def test_a_loss_scale_changes_no_step():
    def fitted(wrap):
        trainer = chain()
        trainer.compile("score", wrap(keras.optimizers.SGD(0.1)), jit_compile=False)
        with pytest.warns(ld.errors.ConvergenceWarning):
            return trainer.fit(2.0, epochs=3, trajectories=16, horizon=8, verbose=0).points[0]

    plain, scaled = fitted(lambda inner: inner), fitted(keras.optimizers.LossScaleOptimizer)
    np.testing.assert_allclose(scaled.weights, plain.weights, rtol=1e-5)


def test_the_time_left_leaves_out_the_first_point(monkeypatch, capsys):
    times = iter([0, 100, 110, 130, 140])
    monkeypatch.setattr(line, "time", type("Clock", (), {"monotonic": lambda: next(times)}))
    progress = line.ProgressLine(4, 2)
    for _ in range(4):
        progress.finish("x")
    ends = [each.split("x  ")[1] for each in capsys.readouterr().out.splitlines()]
    assert ends == ["1:40", "1:50, 0:20 left", "2:10, 0:15 left", "2:20"]


def on_another_device(values, moved):
    return tf.math.nextafter(values, tf.constant(np.inf, values.dtype)) if moved else values


SINGLE = {
    "diffusion": lambda r, c: ld.Diffusion(lambda x: r(tf.sin(x) - c * x), 1.0, 0.3),
    "iid": lambda r, c: ld.IID(tfp.distributions.Normal(0.0, c)),
    "kernel": lambda r, c: ld.KernelChain(
        lambda x: tfp.distributions.Normal(r(tf.sin(c * x)), 1.0), [0.3]
    ),
    "rule": lambda r, c: ld.SpinFlips(lambda x: r(tf.exp(c * tf.roll(x, 1, 1))), np.ones(5)),
}


@pytest.mark.parametrize("kind", SINGLE)
def test_one_ulp_of_single_precision_is_the_same_problem(kind):
    def result(moved, parameter=1.3):
        def rounded(values):
            return on_another_device(values, moved)

        waves = ld.Observable(
            f=lambda x: rounded(tf.reduce_sum(tf.cos(tf.reshape(x, [tf.shape(x)[0], -1])), 1))
        )
        trainer = ld.LDSTOPTrainer(SINGLE[kind](rounded, parameter), waves, dtype="float32")
        settings = {"fingerprints": trainer._parts.details}
        return ld.Result([], problem=trainer.problem, settings=settings)

    here, there = result(False), result(True)
    assert here.problem != there.problem and len(here.merge(there)) == 0
    with pytest.raises(InputError, match="differ in .*process"):
        here.merge(result(False, 1.301))


def test_a_checkpoint_resumes_after_one_ulp(tmp_path):
    def fitted(moved, dt=0.01):
        process = ld.Diffusion(lambda x: -on_another_device(tf.tanh(x), moved), 1.0, 0.0, dt)
        trainer = ld.LDSTOPTrainer(process, ld.Observable(g=1.0), seed=0, dtype="float32")
        trainer.compile(jit_compile=False)
        saving = ld.callbacks.Checkpoint(tmp_path)
        return trainer.fit(0.0, 1, 16, 0.1, callbacks=[saving], verbose=0)

    with warnings.catch_warnings(action="ignore"):
        assert np.array_equal(fitted(False).points[0].walkers, fitted(True).points[0].walkers)
    with pytest.raises(ld.errors.CheckpointError, match="another process"):
        fitted(True, 0.0100001)


def test_what_tensorflow_and_tfp_leave_out_is_declared():
    declared = configparser.ConfigParser()
    declared.read(Path(__file__).parents[2] / "setup.cfg")
    assert "tensorflow[and-cuda]" in declared["options.extras_require"]["gpu"]
    assert re.search(r'setuptools.*>="3.12"', declared["options"]["install_requires"])
