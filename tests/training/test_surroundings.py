"""What users' Keras, terminals and files may be like."""

import contextlib
import io
import zipfile

import keras
import numpy as np
import pytest
import tensorflow as tf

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
